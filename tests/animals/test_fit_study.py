"""A small version of the study of a fit's intervals, on real agents."""

import numpy as np
import pytest
from helpers import QUIET, ROOT

import torchtdhl
from benchmarks import fit_study
from torchtdhl.options.resolve import read_options

pytestmark = pytest.mark.slow
FREE = {"learning_rate": [0.005, 0.2], "actor_noise": [0.08, 1.2], "actor_speed": [4, 60]}
# Those of the full study. With all nine, the ridge's intervals are too narrow at this budget, as
# docs/fitting-method.md reports.
MEASURES = ["latency_s", "speed_m_per_s", "mean_distance_m", "near_wall_s"]


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder, task = tmp_path_factory.mktemp("study"), read_options(ROOT / "examples" / "fit.toml")
    del task["free"]
    task["stages"][0]["record"] = [1, 2, 3]
    truth = {"learning_rate": 0.04, "actor_noise": 0.3, "actor_speed": 15, "agents": 12}
    groups = [
        torchtdhl.train(out=folder / name, seed=seed, **task, **truth, **QUIET)
        for seed, name in enumerate("ab", start=1)
    ]
    description = task | {"free": FREE, "measures": MEASURES}
    return torchtdhl.fit(description, groups, out=folder / "fit", **QUIET)


@pytest.fixture(scope="module")
def inference(result):
    with fit_study.reopened(result.path, result.path.with_name("log")) as reopened:
        yield reopened


def test_only_the_product_of_speed_and_noise_is_fixed(result):
    notes = result.estimates.query("group == 'all'").set_index("setting")["note"]
    for name in ("actor_noise", "actor_speed"):
        assert notes[name] == "not fixed by these data; actor_noise × actor_speed is fixed"
    product = result.combinations.query("group == 'all'").iloc[0]
    assert 3 < product["low"] < product["high"] < 7
    assert result.calibration["covered"].mean() >= 0.8


def test_intervals_hold_the_truth_with_and_without_a_misfit(inference):
    table = fit_study.coverage(inference, 12)
    print(table.groupby(["misfit", "setting"]).agg({"covered": "mean", "width": "median"}))
    assert table["data_set"].nunique() == 12
    # Of 36 intervals, 90% would hold under three quarters in one study of 200.
    assert table.groupby("misfit")["covered"].mean().min() >= 0.75
    assert np.median(table.query("setting == 'learning_rate' and not misfit")["width"]) < 0.3


def test_equal_groups_are_seldom_called_different_and_unequal_ones_often(inference):
    assert fit_study.group_tests(inference, 40, differ=False)["found"].sum() <= 4
    different = fit_study.group_tests(inference, 6, differ=True)
    assert different["its_setting_listed"].sum() >= 4
