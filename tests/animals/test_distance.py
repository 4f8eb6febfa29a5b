"""From trials to a distance, and from simulations to intervals."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchtdhl import InputError
from torchtdhl.animals.fitting.animals import Animals, FitTarget, residuals_of, yardstick
from torchtdhl.animals.fitting.estimate import FULL, estimate
from torchtdhl.animals.fitting.free import Range
from torchtdhl.animals.fitting.matching import checked_trials
from torchtdhl.animals.fitting.surface import SimulatedPoint, Smoother
from torchtdhl.animals.fitting.tables import _difference, _note, interval_of
from torchtdhl.options.resolve import resolve

TASK = resolve({"task": "1pa", "sessions": 2, "probes": [], "max_time": 2000})


def animals_with(latencies, groups=None, **options):
    """`latencies` is [animals, sessions, trials]."""
    rows = [
        ("a.csv", f"m{animal:02}", groups and groups[animal], session + 1, trial + 1, latency)
        for (animal, session, trial), latency in np.ndenumerate(latencies)
    ]
    table = pd.DataFrame(
        rows, columns=["source", "animal", "group", "session", "trial", "latency_s"]
    ).assign(stage="train", probe=0)
    return Animals(checked_trials(table, TASK), TASK, None, options.get("log_measures"))


@given(st.integers(0, 999))
def test_the_distance_is_the_rms_gap_in_sds_between_animals(seed):
    random = np.random.default_rng(seed)
    latencies = random.uniform(20, 60, (9, 2, 6))
    latencies[0, 0, :4] = latencies[1, 1] = np.nan
    animals, agents = animals_with(latencies), random.uniform(20, 60, (1, 2))
    means = pd.DataFrame(np.ma.masked_invalid(latencies).mean(axis=2).filled(np.nan))
    expected = np.sqrt((((agents[0] - means.mean()) / means.std()) ** 2).mean())
    assert animals.everyone.distance(agents) == pytest.approx(expected)
    assert animals.everyone.distance(agents * [1, np.nan]) == np.inf


def test_a_long_tail_is_compared_as_a_logarithm():
    latencies = np.random.default_rng(0).lognormal(3, 1.2, (40, 2, 6))
    animals = animals_with(latencies)
    assert animals.log_measures == ("latency_s",)
    offset = np.median(latencies) / 10
    assert animals.everyone.means[:, 0] == pytest.approx(np.log(latencies + offset).mean(axis=2))
    plain = animals_with(latencies, log_measures=[])
    assert plain.everyone.means[:, 0] == pytest.approx(latencies.mean(axis=2))


def test_a_session_in_which_all_ran_out_of_time_has_a_finite_weight():
    latencies = np.random.default_rng(0).uniform(20, 60, (6, 2, 6))
    latencies[:, 0] = 60
    ((first, second),) = animals_with(latencies).everyone.sd
    assert first == pytest.approx(second / 4)
    with pytest.raises(InputError, match="No measure differs"):
        animals_with(np.full((6, 2, 6), 60.0))


def test_halves_share_no_animal_and_small_groups_are_not_fitted_alone(caplog):
    latencies = np.random.default_rng(0).uniform(20, 60, (14, 2, 6))
    latencies[8:12] += 1000
    animals = animals_with(latencies, ["a"] * 8 + ["all"] * 4 + ["c"] * 2, log_measures=[])
    first, second = (half.means[:, 0, 0] for half in animals.halves)
    assert sorted([*first, *second]) == pytest.approx(sorted(latencies[:, 0].mean(axis=1)))
    assert (first > 1000).sum() == (second > 1000).sum() == 2
    large, small = animals.by_group
    assert (small.name, len(large.residuals), len(small.residuals)) == ("all (a group)", 8, 14)
    assert abs(small.residuals).max() < 40
    animals.warn_of_small_groups()
    assert "Group 'c' has too few animals" in caplog.text
    with pytest.raises(InputError, match="at least 4 animals"):
        animals_with(latencies[:3])


def known_model(points):
    """One measure in three sessions. It rises with the first setting, and ignores the second."""
    return 8 * points[..., None, :1] * np.array([0.5, 1, 1.5])


def estimate_at(true, seed, misfit=0):
    random = np.random.default_rng(seed)
    means = known_model(np.array([true, 0.5])) + random.normal(misfit, size=(20, 1, 3))
    target = FitTarget("", means, yardstick(means), residuals_of(means))
    error, simulations = np.full((1, 3), 0.25), []
    for point in random.uniform(size=(150, 2)):
        mean = known_model(point) + random.normal(size=(1, 3)) * error
        simulations.append(SimulatedPoint(point, mean, error, has_failed=False))
    effort = FULL._replace(new_points=400, rivals=300, resamples=200)
    return estimate(target, simulations, Smoother(simulations, target, random), effort, random)


def test_intervals_have_the_width_that_theory_gives_and_say_what_is_not_fixed():
    found, free = estimate_at(0.4, seed=0), Range("slope", 0, 1)
    _, low, high = interval_of(free, found, 0)
    standard_error = 1 / np.sqrt(20) / (8 * np.linalg.norm([0.5, 1, 1.5]))
    assert high - low == pytest.approx(2 * 1.645 * standard_error, rel=0.35)
    assert abs((low + high) / 2 - 0.4) < 3 * standard_error
    assert _note(found, 0) == ""
    assert "not fixed" in _note(found, 1)
    assert "at the high edge" in _note(estimate_at(1.2, seed=1), 0)

    other = estimate_at(0.6, seed=2)
    _, low, high, note = _difference(free, 0, found, other)
    assert 0.1 < low < high < 0.3
    assert note == "the interval leaves out 0"
    _, low, high, _ = _difference(free, 1, found, other)
    assert low < -0.3 < 0.3 < high


@given(st.floats(0, 1), st.floats(-5, 5), st.floats(0.001, 1000))
def test_a_value_stays_in_its_range(share, low, width):
    free = Range("x", low, low + width)
    assert free.low <= free.value_at(share) <= free.high
    assert Range("x", 0.01, 1).value_at(0.5) == 0.1
    assert Range("x", 10, 1000, is_whole=True).value_at(0.25) == 32


def test_a_model_that_misfits_gets_wider_intervals():
    def width(found):
        _, low, high = interval_of(Range("slope", 0, 1), found, 0)
        return high - low

    assert width(estimate_at(0.4, 0, misfit=(1, -2, 1))) > 3 * width(estimate_at(0.4, 0))
