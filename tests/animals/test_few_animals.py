"""Intervals hold the truth when there are fewer animals than fitted means."""

import numpy as np
import pytest

from torchtdhl.animals.fitting.animals import Sample, yardstick
from torchtdhl.animals.fitting.likelihood import Likelihood, misfit_at

# Agents' means are linear in one setting, whose true value is 0, so no emulator is needed.
VALUES, MISFITS = np.meshgrid(np.linspace(-1.5, 1.5, 121), misfit_at(np.linspace(0, 1, 8)))


def holds_the_truth(random, animals, measures, sessions):
    """As in real tracks, the measures share a few causes, and each animal has its own level."""
    causes = random.normal(size=(animals, 3, sessions)) + 0.8 * random.normal(size=(animals, 3, 1))
    means = random.normal(size=(measures, 3)) @ causes / 2
    means += 0.6 * random.normal(size=means.shape)
    sample = Sample(means, yardstick(means), np.arange(animals), np.zeros(animals, int))
    slopes = random.normal(size=(measures, 1)) + 0.6 * random.normal(size=(measures, sessions))
    likelihood = Likelihood([sample], [np.zeros_like(slopes)], sample)
    logs = likelihood.log([VALUES.reshape(-1, 1, 1) * slopes / 3], MISFITS.ravel())
    weights = np.exp(logs - logs.max())
    below_the_truth = np.average((1 - np.sign(VALUES.ravel())) / 2, weights=weights)
    return 0.05 < below_the_truth < 0.95


@pytest.mark.parametrize(("animals", "sessions"), [(5, 3), (8, 3), (12, 3), (8, 7), (37, 3)])
def test_nine_intervals_in_ten_hold_the_truth(animals, sessions):
    random = np.random.default_rng(0)
    share = np.mean([holds_the_truth(random, animals, 9, sessions) for _ in range(300)])
    assert 0.86 <= share <= 0.98
