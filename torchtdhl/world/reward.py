"""The time course of a reward."""

import math

import numpy as np

from torchtdhl.settings.schema import Settings


def reward_rates(settings: Settings) -> np.ndarray:
    """The reward rate in each step from arrival to the trial's end (Eqs. 3–5).

    r = (decay − rise) / (τ_decay − τ_rise), where both start at R and shrink by 1 − Δt/τ a step.
    The course is the same in every trial, so it is tabulated once, in float64, where the sum
    that ends a trial does not depend on rounding. A2C gets all of R in the step of arrival.
    """
    dt, rise, decay = settings.dt, settings.reward_rise, settings.reward_decay
    if settings.model == "a2c":
        return np.array([settings.reward / dt])
    left_over = (1 - settings.reward_consumed) * (decay - rise) / decay
    enough = math.ceil(-math.log(left_over) * decay / dt) + 1
    steps = np.arange(1, min(enough, settings.step_limit(probe=False)) + 1)
    shares = ((1 - dt / decay) ** steps - (1 - dt / rise) ** steps) / (decay - rise)
    last = np.searchsorted(np.cumsum(shares) * dt, settings.reward_consumed)
    return settings.reward * shares[: last + 1]
