"""The time course of a reward."""

import math

import numpy as np

from torchtdhl.settings.schema import Settings


def reward_course(settings: Settings) -> np.ndarray:
    """The rate of a unit reward: 0, then its value in each step from arrival on (Eqs. 3–5).

    r = (decay − rise) / (τ_decay − τ_rise), where both start at 1 and shrink by 1 − Δt/τ a step.
    The course is the same in every trial, so it is tabulated once, in float64, where the sum
    that ends a trial does not depend on rounding. A network that learns by gradient gets the whole
    reward in the step of arrival.
    """
    dt, rise, decay = settings.dt, settings.reward_rise, settings.reward_decay
    if settings.anatomy.learns_by_gradient:
        return np.array([0, 1 / dt])
    left_over = (1 - settings.reward_consumed) * (decay - rise) / decay
    count = math.ceil(-math.log(left_over) * decay / dt) + 1
    if not any(stage.guide for stage in settings.stages):
        limits = (settings.in_stage(stage).step_limit(probe=False) for stage in settings.stages)
        count = min(count, max(settings.step_limit(probe=False), *limits))
    steps = np.arange(count + 1)
    shares = ((1 - dt / decay) ** steps - (1 - dt / rise) ** steps) / (decay - rise)
    return shares[: np.searchsorted(np.cumsum(shares) * dt, settings.reward_consumed) + 1]
