"""From trials to a distance."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchtdhl import InputError
from torchtdhl.animals.fitting.animals import Animals
from torchtdhl.animals.fitting.free import Range
from torchtdhl.animals.fitting.matching import checked_trials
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
    first, second = (
        half.means[:, 0, 0] for half in animals.everyone.halves(np.random.default_rng(0))
    )
    assert sorted([*first, *second]) == pytest.approx(sorted(latencies[:, 0].mean(axis=1)))
    assert (first > 1000).sum() == (second > 1000).sum() == 2
    sizes = {name: len(group.means) for name, group in animals.by_group(animals.everyone).items()}
    assert sizes == {"a": 8, "all (a group)": 4}
    animals.warn_of_small_groups()
    assert "Group 'c' has too few animals" in caplog.text
    with pytest.raises(InputError, match="at least 4 animals"):
        animals_with(latencies[:3])


@given(st.floats(0, 1), st.floats(-5, 5), st.floats(0.001, 1000))
def test_a_value_stays_in_its_range(share, low, width):
    free = Range("x", low, low + width)
    assert free.low <= free.value_at(share) <= free.high
    assert Range("x", 0.01, 1).value_at(0.5) == 0.1
    assert Range("x", 10, 1000, is_whole=True).value_at(0.25) == round(9.5**0.75 * 1000.5**0.25)
