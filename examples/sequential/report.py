"""Print the tables of docs/sequential.md from the runs that it lists, and draw its figure."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

import torchtdhl
from torchtdhl import analysis

RUNS = Path("runs/sequential")
OLD_GOAL = (0.6, 0.6)
CHANCE = 100 / 6
# A condition has one colour in all panels.
COLOURS = {
    "actor-critic": "black",
    "actor-critic, no hidden layer": "0.6",
    "no learning": "0.6",
    "default": "#0072B2",
    "hidden layer": "#0072B2",
    "no cue cells": "#56B4E9",
    "no hidden layer": "#CC79A7",
    "less acetylcholine": "#009E73",
    "no acetylcholine": "#D55E00",
    "hidden layer, no acetylcholine": "#D55E00",
}


def finished_run(folder):
    run = torchtdhl.load(folder)
    if not run.finished:
        raise SystemExit(f"{folder} is not finished. Run `torchtdhl resume` first.")
    return run


def runs_by_condition(sweep):
    """Each named condition of a sweep, with a run for each of its seeds."""
    description = tomllib.loads(Path(__file__).with_name(f"{sweep}.toml").read_text("utf-8"))
    names = [condition["name"] for condition in description["conditions"]]
    seeds = len(description.get("grid", {}).get("seed", [0]))
    runs = [finished_run(folder) for folder in sorted((RUNS / sweep).glob("[0-9]*"))]
    if len(runs) != len(names) * seeds:
        raise SystemExit(f"{RUNS / sweep} does not have the runs of {sweep}.toml.")
    for index, name in enumerate(names):
        yield name, runs[index * seeds : (index + 1) * seeds]


def by_agent(trials, values, columns):
    """A row for each agent, with its mean of `values` for each value of `columns`."""
    return trials.assign(value=values).pivot_table("value", "agent", columns, sort=False)


def show(title, tables, axes=None):
    """Each of `tables` has a row for each agent."""
    summaries = {
        name: pd.DataFrame({"mean": table.mean(), "sem": table.sem(), "n": table.count()})
        for name, table in tables.items()
    }
    show_intervals(title, summaries, axes)


def show_intervals(title, summaries, axes):
    """Print and draw means with their 95% intervals."""
    print(f"\n{title}")
    for name, summary in summaries.items():
        mean, margin = summary["mean"], summary["sem"] * stats.t.ppf(0.975, summary["n"] - 1)
        cells = "  ".join(f"{m:.1f} ± {e:.1f}" for m, e in zip(mean, margin, strict=True))
        print(f"  {name} (n = {summary['n'].max()}): {cells}")
        if axes is not None:
            x = np.arange(1, len(mean) + 1)
            axes.plot(x, mean, marker="o", ms=3, color=COLOURS[name], label=name)
            axes.fill_between(
                x, mean - margin, mean + margin, color=COLOURS[name], alpha=0.15, lw=0
            )


def reversal(axes):
    rewarded, old_place = {}, {}
    for name, folder in (("default", "reversal"), ("no acetylcholine", "reversal-without")):
        run = finished_run(RUNS / folder)
        rewarded[name] = by_agent(run.trials, 100 * run.trials["rewarded"], ["stage", "session"])
        steps = run.steps(stage="reversal")
        distance = np.hypot(steps["x"] - OLD_GOAL[0], steps["y"] - OLD_GOAL[1])
        steps = steps.assign(inside=distance < run.settings.goal_radius)
        trials = steps.groupby(["agent", "session", "trial"], as_index=False)["inside"].any()
        old_place[name] = by_agent(trials, 100 * trials["inside"], "session")
    show("Reversal: trials rewarded (%), by block", rewarded, axes)
    show("Reversal: trials that entered the old place (%), by block", old_place)
    axes.axvline(4.5, color="0.6", ls=":")
    axes.set(title="Reversal", xlabel="Block of five trials", ylabel="Trials rewarded (%)")


def t_maze(axes):
    first_arm, no_choice = {}, {}
    for name, (run,) in runs_by_condition("t-maze"):
        shares = analysis.choice_curve(run).query("goal == 1")
        first_arm[name] = shares.assign(mean=100 * shares["mean"], sem=100 * shares["sem"])
        no_choice[name] = by_agent(run.trials, 100.0 * run.trials["goal"].isna(), "stage")
    title = "T-maze: choices of the arm that was better at first (%), by session"
    show_intervals(title, first_arm, axes)
    show("T-maze: trials that reached neither goal (%), by stage", no_choice)
    axes.axvline(10.5, color="0.6", ls=":")
    axes.set(title="T-maze", xlabel="Session", ylabel="Choices of the first better arm (%)")
    axes.set_xticks([1, 5, 10, 15, 20])


def displaced(axes):
    first_goal, moved = {}, {}
    for name, (run,) in runs_by_condition("displaced"):
        trials = run.trials[run.trials["probe"] == 0]
        last = trials[trials["session"] == trials["session"].max()]
        latency = by_agent(last, last["latency_s"], "stage")
        first_goal[name], moved[name] = latency[["train"]], latency.drop(columns="train")
    show("Displaced: latency to the first goal in its last session (s)", first_goal)
    show("Displaced: latency in the last session (s), by sites moved", moved, axes)
    axes.set(title="Displaced goal", xlabel="Sites moved", ylabel="Last session's latency (s)")
    axes.set_xticks(range(1, 8), range(7))


def six_pairs(axes):
    ratios, learned, latency = {}, {}, {}
    for name, runs in runs_by_condition("six-pairs"):
        scores = [analysis.probe_scores(run) for run in runs]
        ratios[name] = pd.concat(by_agent(s, 100 * s["visit_ratio"], "session") for s in scores)
        learned[name] = pd.concat(by_agent(s, s["pairs_learned"], "session") for s in scores)
        last = [run.trials[run.trials["session"] > 90] for run in runs]
        latency[name] = pd.concat(by_agent(trials, trials["latency_s"], "stage") for trials in last)
    show("Six pairs: visit ratio (%), by probe", ratios, axes)
    show("Six pairs: pairs learned, by probe", learned)
    show("Six pairs: latency in the last ten sessions (s)", latency)
    axes.axhline(CHANCE, color="0.6", ls=":")
    axes.set(title="Six pairs", xlabel="Probe session", ylabel="Visit ratio (%)")
    axes.set_xticks([1, 2, 3], [10, 45, 80])


figure = Figure(figsize=(10, 8.4), dpi=110, layout="constrained")
for panel, draw in zip(
    figure.subplots(2, 2).flat, (reversal, t_maze, displaced, six_pairs), strict=True
):
    draw(panel)
    panel.set_ylim(bottom=0)
    panel.spines[["top", "right"]].set_visible(False)
    panel.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2, frameon=False)
figure.savefig(RUNS / "sequential.png")
