"""A trial's noise: rows of standard normal draws, one to start with and then one per step."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchtdhl._base.randomness import generator, stream_key
from torchtdhl.world.protocol import Trial

# Fills a contiguous float32 array [rows, width] with the trial's next rows.
NoiseStream = Callable[[np.ndarray | Tensor], object]
# Opens the stream of an agent's trial.
NoiseSource = Callable[[int, Trial], NoiseStream]


def _purpose(trial: Trial) -> tuple[str | int, ...]:
    return "noise", trial.stage.name, trial.session, trial.number


def numpy_noise(seed: int) -> NoiseSource:
    """On the CPU. The draws do not depend on how many rows are taken at a time."""

    def open_stream(agent: int, trial: Trial) -> NoiseStream:
        rng = generator(seed, agent, *_purpose(trial))

        def fill(out: np.ndarray | Tensor) -> object:
            if isinstance(out, np.ndarray):
                return rng.standard_normal(out=out, dtype=np.float32)
            return out.copy_(torch.from_numpy(rng.standard_normal(out.shape, dtype=np.float32)))

        return fill

    return open_stream


def torch_noise(seed: int, device: torch.device) -> NoiseSource:
    """Drawn on the device, so that a reservoir's noise never crosses the bus."""

    def open_stream(agent: int, trial: Trial) -> NoiseStream:
        key = stream_key(seed, agent, *_purpose(trial))
        rng = torch.Generator(device).manual_seed(key % 2**63)
        return lambda out: torch.as_tensor(out).normal_(generator=rng)

    return open_stream
