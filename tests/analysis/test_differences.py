"""The test of a difference, beside SciPy's and on groups that do not differ."""

import numpy as np
import pandas as pd
import pytest
from helpers import SMALL, cli, train
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import torchtdhl
from torchtdhl import InputError
from torchtdhl.analysis import group_difference


def table_of(groups, same_animals=False):
    """Each group is an array [animals, sessions, trials]."""
    tables = []
    for name, values in groups.items():
        animal, session, trial = np.indices(values.shape).reshape(3, -1) + 1
        animals = [f"{'m' if same_animals else name}{number}" for number in animal]
        labels = {"group": name, "animal": animals, "session": session, "trial": trial}
        tables.append(pd.DataFrame(labels | {"latency_s": values.ravel()}))
    return pd.concat(tables, ignore_index=True)


def animals(random, count, spread=0.4):
    """Latencies are skewed and capped, and an animal's trials are alike."""
    ability = random.normal(0, spread, (count, 1, 1))
    return np.minimum(60, 20 * np.exp(ability + random.normal(0, 0.6, (count, 3, 4))))


@given(seed=st.integers(0, 999), paired=st.booleans())
def test_each_pair_is_scipys_test_with_bonferronis_correction(seed, paired):
    random = np.random.default_rng(seed)
    sizes = (7, 7, 7) if paired else (5, 9, 7)
    groups = {name: animals(random, size) for name, size in zip("abc", sizes, strict=True)}
    table = table_of(groups, paired).sample(frac=1, random_state=seed)
    found = group_difference(table, "latency_s", sessions=[2, 3])
    assert list(found["paired"]) == 3 * [paired]
    for row in found.itertuples():
        first, second = (groups[name][:, 1:].mean(axis=(1, 2)) for name in (row.first, row.second))
        test = stats.ttest_ind(first, second, equal_var=False)
        if paired:
            test = stats.ttest_rel(first, second)
        assert row.difference == pytest.approx(first.mean() - second.mean())
        assert (row.low, row.high) == pytest.approx(tuple(test.confidence_interval(1 - 0.05 / 3)))
        assert row.p == pytest.approx(min(1, 3 * test.pvalue))
        cohens_d = stats.ttest_ind(first, second).statistic * np.sqrt(
            1 / len(first) + 1 / len(second)
        )
        correction = 1 - 3 / (4 * (len(first) + len(second)) - 9)
        assert row.effect_size == pytest.approx(cohens_d * correction)


@pytest.mark.thorough_after(1)
@pytest.mark.parametrize(
    ("sizes", "paired", "data_sets"),
    [
        ((8, 8), False, 100),
        ((8, 8), False, 600),
        ((6, 12, 9), False, 600),
        ((8, 8), True, 600),
    ],
)
def test_equal_groups_differ_in_one_data_set_of_twenty(sizes, paired, data_sets):
    random, false_alarms = np.random.default_rng(0), 0
    for _ in range(data_sets):
        groups = {f"g{index}-": animals(random, size) for index, size in enumerate(sizes)}
        if paired:
            ability = random.uniform(0, 30, (sizes[0], 1, 1))
            groups = {name: values + ability for name, values in groups.items()}
        found = group_difference(table_of(groups, paired), "latency_s")
        false_alarms += (found["p"] < 0.05).any()
    print(f"False alarms: {false_alarms / data_sets:.1%}")
    assert stats.binom.ppf(0.001, data_sets, 0.04) <= false_alarms
    assert false_alarms <= stats.binom.ppf(0.999, data_sets, 0.05)


def test_groups_are_compared_in_the_same_sessions_and_without_probes(caplog):
    table = table_of({"a": np.ones((3, 3, 2)), "b": np.ones((3, 2, 2))})
    table["probe"] = (table["session"] == 2) & (table["trial"] == 2)
    table["latency_s"] = 10 * table["session"] + 100 * table["probe"] * (table["group"] == "a")
    assert group_difference(table, "latency_s")["difference"].item() == 0
    assert "Only the sessions that both groups have" in caplog.text
    assert group_difference(table, "latency_s", probe=True)["difference"].item() == 100


def test_animals_without_a_value_are_warned_of_and_a_lone_animal_is_no_further_test(caplog):
    random = np.random.default_rng(0)
    table = table_of({"a": animals(random, 5), "b": animals(random, 5), "c": animals(random, 1)})
    table.loc[table["animal"] == "b1", "latency_s"] = np.nan
    of_two = group_difference(table[table["group"] != "c"], "latency_s")
    assert "In 'b', the test leaves out 1 subject" in caplog.text
    assert group_difference(table, "latency_s")["p"][0] == of_two["p"].item()


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({"group": "a"}, {}, "only one group"),
        ({"animal": None}, {}, "needs an animal"),
        ({}, {"sessions": 9}, "sessions = 9"),
        ({}, {"stage": "later"}, "no stage 'later'"),
        ({}, {"measure": "latency"}, "latency_s"),
    ],
)
def test_bad_input(change, options, words):
    table = table_of({"a": np.ones((3, 2, 2)), "b": np.ones((3, 2, 2))}).assign(**change)
    with pytest.raises(InputError, match=words):
        group_difference(table, **{"measure": "latency_s"} | options)


def test_runs_and_sweeps_count_agents(tmp_path):
    options = SMALL | {"model": "classic", "agents": 4, "probes": [], "goal_radius": 0.4}
    grid = {"task": "1pa", "grid": {"actor_noise": [0.25, 1.0]}, "figures": False, **options}
    sweep = torchtdhl.sweep(grid, out=tmp_path / "sweep", quiet=True)
    runs = [torchtdhl.load(folder) for folder in sorted((tmp_path / "sweep").glob("[0-9]*"))]
    other_seed = train(tmp_path / "other", "1pa", **options | {"seed": 1})
    first, second, third = (
        run.trials.groupby("agent")["latency_s"].mean() for run in (*runs, other_seed)
    )
    for source in (sweep, tmp_path / "sweep", runs):
        found = group_difference(source, "latency_s")
        assert found["p"].item() == pytest.approx(stats.ttest_rel(first, second).pvalue)
    found = group_difference([runs[0], other_seed], "latency_s")
    assert found["p"].item() == pytest.approx(stats.ttest_ind(first, third, equal_var=False).pvalue)


def test_compare_prints_the_test_and_draws_errors_and_probes(pool, tmp_path, capsys):
    random = np.random.default_rng(0)
    groups = {"a": animals(random, 5), "b": animals(random, 6)}
    table = table_of(groups).assign(duration_s=60.0, quadrant_target_s=24.0)
    table.to_csv(tmp_path / "table.csv", index=False)
    assert cli("compare", tmp_path / "table.csv", "--task", pool, "--out", tmp_path / "a.png") == 0
    training = [values[:, :2].mean(axis=(1, 2)) for values in groups.values()]
    assert f"{stats.ttest_ind(*training, equal_var=False).pvalue:.3g}" in capsys.readouterr().out

    curves, probes = torchtdhl.compare(table, pool, quiet=True).axes
    (_, low), (_, high) = curves.containers[0].lines[2][0].get_segments()[0]
    assert (high - low) / 2 == pytest.approx(stats.sem(groups["a"][:, 0].mean(axis=1)))
    heights = [list(line.get_ydata()) for line in probes.lines]
    assert heights == [5 * [40], 6 * [40], [25, 25]]
