"""Does the bump keep its cue when another one is shown? (Fig. 6B)"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
import torch

from torchtdhl._base.torch_state import standard_arithmetic
from torchtdhl.circuit.bump import BumpAttractor
from torchtdhl.options.resolve import resolve
from torchtdhl.population import Population
from torchtdhl.settings.schema import BUMP_UNITS_PER_CUE

CUES, ONSET_S, TRIAL_S, JUDGED_S = 6, 30.0, 60.0, 5.0
# The paper gives neither. This is a brief showing of another cue, as strong as a real one.
LENGTH_S, STRENGTH = 1.0, 1.0
LENGTHS_S, STRENGTHS = (0.0, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0), (0.25, 0.5, 1.0, 2.0)


@dataclass(frozen=True)
class Outcome:
    """`rates` is [step, run, cue, unit] and `held` is [run, cue]."""

    rates: np.ndarray
    held: np.ndarray


@standard_arithmetic()
def distract(length_s: float, strength: float, runs: int = 30, seed: int = 0) -> Outcome:
    """Show each cue for 5 s and, at 30 s, one of the other five at `strength` times the drive.

    The bump held if, over the last 5 s of 60, its cue's units are the most active of any cue's
    and the distractor's are under half as active.
    """
    settings = resolve({"task": "6pa-transient"})
    steps, units = round(TRIAL_S / settings.dt), settings.bump_units
    population = Population(seed, tuple(range(runs)))
    noise = population.draw("bump noise", lambda rng: rng.standard_normal((CUES, steps + 1, units)))
    noise = noise.view(runs * CUES, steps + 1, units)
    shift = population.draw("distractors", lambda rng: rng.integers(1, CUES, CUES)).long().ravel()
    cue = torch.arange(CUES).repeat(runs)
    other = (cue + shift) % CUES

    bump = BumpAttractor(agents=runs * CUES)
    bump.membrane.potential.copy_(bump.membrane.start_noise * noise[:, 0])
    distraction = (other[:, None] + 1 == bump.preferred) * (strength * bump.drive)
    onset = round(ONSET_S / settings.dt)
    distracted = range(onset, onset + round(length_s / settings.dt))
    rates = torch.empty(steps, runs * CUES, units)
    for step in range(steps):
        shown = cue + 1 if step <= settings.hold_steps else torch.zeros_like(cue)
        rates[step] = bump(shown, noise[:, step + 1], distraction if step in distracted else None)

    late = rates[-round(JUDGED_S / settings.dt) :].mean(dim=0)
    by_cue, rows = late.view(runs * CUES, -1, BUMP_UNITS_PER_CUE).sum(dim=2), torch.arange(len(cue))
    held = (by_cue.argmax(dim=1) == cue) & (by_cue[rows, other] < by_cue[rows, cue] / 2)
    return Outcome(rates.view(steps, runs, CUES, units).numpy(), held.view(runs, CUES).numpy())


def distractor_table(runs: int = 30) -> pd.DataFrame:
    """For each length and strength, each run's share of cues held, in percent."""
    shares = {
        (length, strength): 100 * distract(length, strength, runs).held.mean(axis=1)
        for length, strength in product(LENGTHS_S, STRENGTHS)
    }
    return pd.DataFrame(shares).rename_axis(columns=["length_s", "strength"])
