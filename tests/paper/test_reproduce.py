import math
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import cli, train
from scipy import stats

from torchtdhl.paper.conditions import RECIPES, REDUCED_AGENTS
from torchtdhl.paper.distractor import distract
from torchtdhl.paper.evidence import Evidence
from torchtdhl.paper.report import CLAIMS, FIGURES, judged
from torchtdhl.paper.reproduce import reproduce
from torchtdhl.paper.verdicts import (
    AGREES,
    DIFFERS,
    UNDECIDED,
    Claim,
    Estimate,
    difference,
    mean_of,
    near,
    overall,
)
from torchtdhl.settings.resolve import resolve


def toy(options):
    options = options | {
        "sessions": 5,
        "probes": [2, 3, 4],
        "max_time": 6,
        "probe_time": 1,
        "tensorboard": False,
    }
    if options["task"] == "6pa-transient":
        options |= {"cue_duration": 0.2, "max_time": 1}
    if options.get("model") not in ("classic", "control"):
        options |= {"expansion_ratio": None, "hidden_units": 24}
    return options


def test_every_recipe_is_valid_and_every_figure_has_claims():
    for recipes in RECIPES.values():
        assert all(resolve(recipe.options).stages for recipe in recipes.values())
    assert {claim.figure for claim in CLAIMS} == set(FIGURES) == set(RECIPES)
    assert len({claim.words for claim in CLAIMS}) == len(CLAIMS)


def test_intervals():
    first, second = pd.Series([1.0, 2, 4, 8, np.nan]), pd.Series([0.0, 1, 1])
    assert mean_of(first)[1:3] == pytest.approx(
        stats.ttest_1samp(first[:4], 0).confidence_interval()
    )
    welch = stats.ttest_ind(first[:4], second, equal_var=False).confidence_interval()
    assert difference(first, second)[1:3] == pytest.approx(welch)


@pytest.mark.parametrize(
    ("durations", "verdict"),
    [
        ([12.9, 13, 13.1], AGREES),
        ([29, 30, 31], DIFFERS),
        ([5, 13, 21], UNDECIDED),
        ([13, 13], UNDECIDED),
    ],
)
def test_a_verdict_follows_the_data(durations, verdict):
    (claim,) = (claim for claim in CLAIMS if claim.paper == "13 s")
    evidence = SimpleNamespace(final_duration=lambda _: pd.Series(durations))
    assert overall([case["verdict"] for case in judged(claim, evidence)]) == verdict


@pytest.mark.parametrize(
    "figures", [["3"], pytest.param([], marks=pytest.mark.slow)], ids=["figure 3", "all"]
)
def test_the_pipeline_at_toy_size(figures, tmp_path, capsys):
    assert reproduce(figures, tmp_path, adapt=toy, agents=3, device="cpu") == {}
    assert "to finish: roughly" in capsys.readouterr().out.splitlines()[0]
    rows = [
        line
        for line in (tmp_path / "reproduction.md")
        .read_text("utf-8")
        .partition("## Method")[2]
        .splitlines()
        if line.startswith("| ")
    ]
    assert len(rows) == len(CLAIMS) + len(FIGURES)
    assert any("not run" in row for row in rows) == bool(figures)
    # Trials of at most 6 s contradict the plateau at 110 s.
    assert all(row.endswith("| **differs** |") for row in rows if "| 110 s |" in row)
    assert len(list(tmp_path.glob("reproduction/*.png"))) == len(figures or FIGURES)


@pytest.mark.parametrize(
    ("device", "has_gpu", "engine"),
    [("cpu", True, "fused"), ("auto", False, "fused"), ("auto", True, None), ("cuda", True, None)],
)
def test_a_reduced_reproduction_keeps_the_size_of_each_agent(
    device, has_gpu, engine, tmp_path, monkeypatch
):
    monkeypatch.setattr("torchtdhl.scheduling.placement.usable_gpus", lambda: ["cuda:0"] * has_gpu)
    asked = []

    def noted(options):
        asked.append(options)
        raise InterruptedError

    with pytest.raises(InterruptedError):
        reproduce(["s2"], tmp_path, adapt=noted, reduced=True, device=device)
    assert asked[0].pop("engine", None) == engine
    changed = {"agents": 8, "reservoir_precision": "bfloat16"}
    full = RECIPES["s2"]["transient-reservoir"].options
    assert asked == [full | changed | {"figures": False, "device": device}]
    assert set(REDUCED_AGENTS) <= {name for recipes in RECIPES.values() for name in recipes}
    assert not set(REDUCED_AGENTS) & {name for key in "1234" for name in RECIPES[key]}


@pytest.mark.slow
def test_a_reduced_reproduction_runs_its_reservoirs(tmp_path):
    def alone(options):
        return toy(options) | {"agents": 1}

    assert reproduce(["s2"], tmp_path, quiet=True, adapt=alone, reduced=True, device="cpu") == {}


def test_training_on_leaves_the_earlier_probe_as_it_was(tmp_path):
    """Figure 5 reads both of the widest layer's results from one run."""
    short = train(tmp_path / "short", sessions=3, probes=[3]).trials
    long = train(tmp_path / "long", sessions=6, probes=[3, 6]).trials
    pd.testing.assert_frame_equal(long[long["session"] <= 3].reset_index(drop=True), short)


def test_a_diverged_agent_has_learned_no_pair(tmp_path):
    run = train(tmp_path, learning_rate=1e25, probes=[2])
    assert run.diverged == [0, 1]
    assert list(Evidence({"run": run}).pairs("run")) == [0, 0]


def test_bad_requests_write_nothing(tmp_path):
    assert cli("reproduce", "7", "--out", tmp_path / "a") == 2
    assert cli("reproduce", "1", "--agents", 0, "--out", tmp_path / "a") == 2
    assert cli("reproduce", "1", "--agents", 3, "--reduced", "--out", tmp_path / "a") == 2
    assert not list(tmp_path.iterdir())


def test_the_bump_holds_unless_the_distractor_is_overwhelming():
    assert distract(0, 1, runs=3).held.mean() > 0.8
    assert distract(5, 5, runs=3).held.mean() < 0.2


def test_ties_and_the_papers_spread_widen_an_interval():
    claim = Claim("5", "", "", "", near(16, 0.5), None, step=1)
    tie = Estimate(16, 16, 16, 4)
    assert claim.widened(tie).low == pytest.approx(16 - (1 - 0.025**0.25))
    assert claim.band.judge(claim.widened(tie)) == UNDECIDED
    assert claim.agents_needed(tie) == 6
    vague = Claim("5", "", "", "", near(16, 0.5), None, paper_sd=2)
    assert vague.widened(Estimate(16, 15.7, 16.3, 40)).high == pytest.approx(16.706, abs=0.001)
    assert math.isnan(vague.agents_needed(Estimate(16, 15.7, 16.3, 40)))
