"""The manual's table of speeds: each kind of agent on one core, beside plain PyTorch."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from benchmarks.measure import (
    Rows,
    baseline,
    reservoir_microseconds,
    speed_ratio,
    timed_training,
    training_microseconds,
)
from benchmarks.serve import ClippingRule, OwnThreeFactorRule
from torchtdhl.examples import EligibilityTraceRule

_ROUNDS = 3


SEQUENTIAL = {
    "model": "sequential",
    "acetylcholine_rate": 1e-4,
    "dopamine_rate": 0.002,
    "weight_limit": 0.002,
}
# The first 20 sessions of 6pa, unless a row says otherwise. The fastest models take all 100, so
# that their steps outweigh the start of a run.
AGENTS: dict[str, dict[str, Any]] = {
    "`nonlinear`, ReLU (the default)": {},
    "`nonlinear`, φᴬ": {"activation": "phi_a"},
    "`nonlinear`, φᴬ with the bump": {"task": "6pa-transient"},
    **{
        f"`nonlinear`, {name}": {"activation": name}
        for name in ("tanh", "elu", "softplus", "sigmoid")
    },
    # η is scaled, so that the wide layer learns at the usual pace.
    "`nonlinear`, ReLU with 81,920 units": {"hidden_units": 81920, "learning_rate": 1e-6},
    **{f"`{name}`": {"model": name, "sessions": 100} for name in ("classic", "expanded", "linear")},
    "`one_shot`": {"model": "one_shot"},
    "`one_shot`, β = 0.5": {"model": "one_shot", "navigation_share": 0.5},
    "`sequential`, no hidden layer": SEQUENTIAL | {"sessions": 100},
    "`sequential`, φᴬ": SEQUENTIAL | {"hidden_units": 8192, "activation": "phi_a"},
    "`sequential`, ReLU": SEQUENTIAL | {"hidden_units": 8192},
    "your activation: `nn.GELU()`": {"activation": torch.nn.GELU()},
    "your rule: the paper's, written out": {"actor_rule": OwnThreeFactorRule()},
    "your rule: the same, with clipping": {"actor_rule": ClippingRule()},
    "your rule: `EligibilityTraceRule`": {"actor_rule": EligibilityTraceRule()},
    "torch engine: ReLU, 32 agents": {
        "engine": "torch",
        "agents": 32,
        "sessions": 1,
        "max_time": 16,
    },
}
_SPARSE = {"connection_probability": 0.01}
# Eight agents, and how many steps each takes.
RESERVOIRS: dict[str, tuple[int, dict[str, Any]]] = {
    "torch engine: dense reservoir": (96, {"engine": "torch"}),
    "torch engine: sparse reservoir": (640, _SPARSE | {"engine": "torch"}),
    "`reservoir`, dense": (240, {"engine": "fused"}),
    "`reservoir`, dense in bfloat16": (240, {"engine": "fused", "reservoir_precision": "bfloat16"}),
    "`reservoir`, sparse": (3200, _SPARSE),
    "`reservoir`, sparse, a W_rec for each agent": (1600, _SPARSE | {"shared_reservoir": False}),
}


def speed(_: str) -> Rows:
    """The fastest round of each row, against the fastest of all the baseline's timings.

    Other work on a shared machine only ever adds time, and adds most to the baseline's. Taking the
    fastest keeps that from flattering a row, and gives all rows the same reference.
    """
    measures: dict[str, Callable[[], float]] = {}
    for name, changes in AGENTS.items():
        settings = {"engine": "fused", "sessions": 20} | changes
        # A short run first, which compiles the kernels.
        timed_training(**settings | {"sessions": 1, "max_time": 6})
        measures[name] = partial(training_microseconds, settings)
    for name, (steps, settings) in RESERVOIRS.items():
        measures[name] = partial(
            reservoir_microseconds, timed_training, steps, agents=8, **settings
        )

    baselines, times = [], defaultdict(list)
    for _round in range(_ROUNDS):
        for name, measure in measures.items():
            baselines.append(baseline())
            times[name].append(measure())
    yield (
        "plain PyTorch",
        f"{min(baselines):.0f} µs at its fastest, {max(baselines):.0f} at its slowest",
    )
    for name, rounds in times.items():
        slowest = f"; the slowest round took {max(rounds):.1f}"
        yield name, speed_ratio(min(baselines), min(rounds)) + slowest
