import math
import re
import shutil
from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, cli, train
from scipy import stats

import torchtdhl
from torchtdhl.analysis import probe_scores
from torchtdhl.options.resolve import resolve
from torchtdhl.paper.catalogue import CLAIMS, FIGURES
from torchtdhl.paper.conditions import CHANGES, RECIPES, REDUCED_AGENTS, with_seed
from torchtdhl.paper.distractor import distract
from torchtdhl.paper.evidence import Evidence
from torchtdhl.paper.page import write_report
from torchtdhl.paper.tables import judged
from torchtdhl.paper.variants import VARIANTS, Variant
from torchtdhl.paper.verdicts import (
    AGREES,
    DIFFERS,
    UNDECIDED,
    Band,
    Claim,
    Estimate,
    difference,
    mean_of,
    near,
    overall,
)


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


@pytest.fixture
def adapt(monkeypatch):
    """Alter the options of each of the reproduction's conditions."""
    return lambda change: monkeypatch.setattr(
        "torchtdhl.paper.reproduce.resolve", lambda options: resolve(change(options))
    )


def test_every_recipe_is_valid_and_every_figure_has_claims():
    for recipes in RECIPES.values():
        assert all(resolve(recipe.options).stages for recipe in recipes.values())
    assert {claim.figure for claim in CLAIMS} == set(FIGURES) == set(RECIPES) - {"variants"}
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
def test_the_pipeline_at_toy_size(figures, adapt, tmp_path, capsys):
    adapt(toy)
    result = torchtdhl.reproduce(figures, out=tmp_path, agents=3, device="cpu")
    assert result == torchtdhl.Reproduction(tmp_path / "reproduction.md", failures={})
    assert "to finish: roughly" in capsys.readouterr().out.splitlines()[0]
    rows = [
        line
        for line in (tmp_path / "reproduction.md")
        .read_text("utf-8")
        .partition("## Figure 1")[2]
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
    device, has_gpu, engine, adapt, tmp_path, monkeypatch
):
    monkeypatch.setattr(
        "torchtdhl.training.scheduling.placement.usable_gpus", lambda: ["cuda:0"] * has_gpu
    )
    monkeypatch.setattr(
        "torchtdhl.paper.reproduce.choose_engine", lambda settings, remote: settings
    )
    asked = []

    def noted(options):
        asked.append(options)
        if len(asked) == 3:
            raise InterruptedError
        return options

    adapt(noted)
    with pytest.raises(InterruptedError):
        torchtdhl.reproduce("s2", out=tmp_path, reduced=True, device=device)
    assert [options.pop("engine", None) for options in asked] == [engine] * 3
    assert [options.pop("seed", 0) for options in asked] == [0, 1, 2]
    changed = {"agents": 8, "reservoir_precision": "bfloat16"}
    full = RECIPES["s2"]["transient-reservoir"].options
    assert asked == [full | changed | {"figures": False, "device": device}] * 3
    assert set(REDUCED_AGENTS) <= {name for recipes in RECIPES.values() for name in recipes}
    for key in "1234":
        for name, recipe in RECIPES[key].items():
            assert REDUCED_AGENTS.get(name, recipe.agents) >= recipe.agents


@pytest.mark.slow
def test_a_reduced_reproduction_runs_its_reservoirs(adapt, tmp_path):
    adapt(lambda options: toy(options) | {"agents": 1})
    result = torchtdhl.reproduce("s2", out=tmp_path, quiet=True, reduced=True, device="cpu")
    assert not result.failures


def test_training_on_leaves_the_earlier_probe_as_it_was(tmp_path):
    """Figure 5 reads both of the widest layer's results from one run."""
    short = train(tmp_path / "short", sessions=3, probes=[3]).trials
    long = train(tmp_path / "long", sessions=6, probes=[3, 6]).trials
    pd.testing.assert_frame_equal(long[long["session"] <= 3].reset_index(drop=True), short)


def test_a_diverged_agent_has_learned_no_pair(tmp_path):
    run = train(tmp_path, learning_rate=1e25, probes=[2])
    assert run.diverged == [0, 1]
    assert list(Evidence({"run": run}).pairs("run")) == [0, 0]


@pytest.mark.slow
def test_runs_from_several_folders_are_combined(adapt, tmp_path, capsys):
    adapt(toy)

    def figure_4(out, agents=3, **options):
        out = tmp_path / out
        assert not torchtdhl.reproduce(4, out=out, agents=agents, device="cpu", **options).failures
        return pd.read_csv(out / "reproduction/figure-4-claims.csv")

    def stored(name, **changes):
        options = toy({"task": "6pa", "model": "classic"}) | {"figures": False, "quiet": True}
        return torchtdhl.train(out=tmp_path / name, **options | changes).path

    first, alone = tmp_path / "first", figure_4("first")
    before = {path: path.read_bytes() for path in first.rglob("*") if path.is_file()}
    pd.testing.assert_frame_equal(figure_4("again", combine=first), alone)
    assert not list((tmp_path / "again/conditions").iterdir())

    larger = stored("larger", agents=5, workers=1)
    figure_4("combined", combine=[first, larger])
    assert f"6pa-classic: using {larger}" in capsys.readouterr().out
    runs = pd.read_csv(tmp_path / "combined/reproduction/figure-4-runs.csv").set_index("run")
    assert runs["agents"].to_dict() == dict.fromkeys(RECIPES["4"], 3) | {"6pa-classic": 5}
    assert before == {path: path.read_bytes() for path in first.rglob("*") if path.is_file()}

    figure_4("partly", combine=[larger])
    assert len(list((tmp_path / "partly/conditions").iterdir())) == len(RECIPES["4"]) - 1

    unfinished = shutil.copytree(larger, tmp_path / "unfinished")
    (unfinished / "summary.json").unlink()
    for unusable in (
        stored("other seed", agents=3, seed=1),
        stored("other noise", agents=3, actor_noise=0.3),
        stored("too few", agents=2),
        stored("own rule", agents=3, actor_rule=torchtdhl.circuit.ThreeFactorRule(0.1)),
        unfinished,
        tmp_path / "missing",
    ):
        with pytest.raises(torchtdhl.InputError, match="has no run that these figures can use"):
            figure_4("refused", combine=[first, unusable])
    with patch.object(torchtdhl.circuit.TDError, "forward", lambda self, value, reward: reward):
        edited = stored("edited", agents=3)
    with pytest.raises(torchtdhl.InputError, match="was trained with other code"):
        figure_4("refused", combine=[edited])
    assert not (tmp_path / "refused").exists()


def test_a_half_copied_run_is_not_combined(adapt, tmp_path):
    adapt(toy)
    options = toy({"task": "6pa", "model": "classic", "figures": False, "agents": 3})
    run = torchtdhl.train(out=tmp_path / "half", quiet=True, **options)
    (run.path / "agents" / "agent-00002.safetensors").unlink()
    with pytest.raises(torchtdhl.InputError, match="not whole"):
        torchtdhl.reproduce(4, agents=2, out=tmp_path / "report", combine=run.path, device="cpu")


def test_bad_requests_write_nothing(tmp_path):
    assert cli("reproduce", "1", "--report", ROOT / "README.md", "--out", tmp_path / "a") == 2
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


def test_a_condition_with_several_seeds_is_pooled(tmp_path):
    runs = {with_seed("a", n): train(tmp_path / str(n), seed=n, probes=[2]) for n in range(2)}
    pooled = Evidence(runs | {"a-no-bump": runs["a"]})
    alone = [Evidence({"a": run}) for run in runs.values()]
    assert (pooled.agents("a"), pooled.agents("a-no-bump")) == (4, 2)
    for measure in ("durations", "final_duration", "time_at_goal", "visit_ratio", "pairs"):
        values = getattr(pooled, measure)("a")
        assert values.index.is_unique
        np.testing.assert_array_equal(values, pd.concat(getattr(e, measure)("a") for e in alone))


def test_a_variant_is_judged_on_its_own_runs():
    whole = Evidence({name: recipe.options for name, recipe in RECIPES["variants"].items()})
    faithful = RECIPES["1"] | RECIPES["3"] | RECIPES["5"]
    for variant in VARIANTS:
        evidence = variant.evidence(whole)
        asked = set()
        evidence.pairs = evidence.final_duration = evidence.time_at_goal = (
            lambda name, *_, asked=asked: asked.add(name) or pd.Series([1.0, 2, 3])
        )
        assert all(judged(claim, evidence) for claim in variant.claims)
        change = CHANGES.get(variant.change, {})
        assert all(evidence.runs[name] == faithful[name].options | change for name in asked)


def test_a_variant_can_score_stored_runs_anew(tmp_path):
    run = train(tmp_path, probes=[2], probe_time=30, visit_radius=0.3)
    for cut in (0.1, 0.625):
        rescored = Variant("", [], learned_above=cut).evidence(Evidence({"run": run}))
        assert list(rescored.pairs("run")) == list(probe_scores(run, cut)["pairs_learned"])
    assert probe_scores(run, 0.1)["pairs_learned"].sum() > rescored.pairs("run").sum()


def test_an_interval_is_judged_before_it_is_cut_to_what_is_possible():
    full = Claim("5", "", "", "", near(15.2, 1), lambda _: Estimate(16, 15.5, 16.5, 8))
    (row,) = judged(replace(full, possible=Band(0, 16)), None)
    assert (row["high"], row["verdict"]) == (16, UNDECIDED)


def test_the_tally_does_not_depend_on_the_order_of_a_folders_files(tmp_path, monkeypatch):
    assets = shutil.copytree(ROOT / "docs/reproduction", tmp_path / "reproduction")
    # Figures made at different times can hold different timings of one run.
    runs = pd.read_csv(assets / "figure-4-runs.csv")
    runs.assign(core_hours=100.0).to_csv(assets / "figure-4-runs.csv", index=False)
    runs.assign(core_hours=200.0).to_csv(assets / "figure-3-runs.csv", index=False)
    tally, glob = write_report(tmp_path), type(assets).glob
    monkeypatch.setattr(type(assets), "glob", lambda *args: reversed(list(glob(*args))))
    assert write_report(tmp_path) == tally


def test_the_manual_is_what_the_stored_tables_give(tmp_path):
    shutil.copytree(ROOT / "docs/reproduction", tmp_path / "reproduction")
    tally = write_report(tmp_path)
    page = (tmp_path / "reproduction.md").read_text("utf-8")
    assert page == (ROOT / "docs/reproduction.md").read_text("utf-8")
    assert "Not looked into" not in page
    # The README may word the tally as it likes, but its numbers are those of the tables.
    readme = (ROOT / "README.md").read_text("utf-8")
    for verdict in ("agree", "differ"):
        count = rf"(\d+)\s+{verdict}"
        assert set(re.findall(count, readme)) == {re.search(count, tally)[1]}
    # A differing claim has its figures at the top, and only a link under its own figure.
    by_figure = page.partition("## Figure 1")[2].splitlines()
    differing = [row for row in by_figure if row.endswith("**differs** |")]
    assert f"{len(differing)} differ" in tally
    assert all("| see [Where we differ](#where-we-differ) |" in row for row in differing)
