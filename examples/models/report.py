"""Print the results, and draw the figure, of each of the gallery's sweeps under runs/gallery."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

import torchtdhl
from torchtdhl import analysis

RUNS = Path("runs/gallery")
BLUE, ORANGE, GREEN, PINK, GREY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "0.5"
LATENCY, VISIT_RATIO = "Latency (s)", "Visit ratio (%)"


def latencies(run, stage="train"):
    """A row for each agent, and a column for each training session."""
    trials = run.trials[(run.trials["stage"] == stage) & (run.trials["probe"] == 0)]
    return trials.pivot_table("latency_s", "agent", "session")


def visit_ratios(run, stage="train"):
    """A row for each agent, and a column for each probe."""
    scores = analysis.probe_scores(run)
    return 100 * scores[scores["stage"] == stage].pivot_table("visit_ratio", "agent", "session")


def margin(values):
    """Half the width of the mean's 95% interval."""
    return values.sem() * stats.t.ppf(0.975, values.count() - 1)


def say(name, values, control=None):
    """`values` and `control` have a number for each agent."""
    line = f"  {name}: {values.mean():.1f} ± {margin(values):.1f} (n = {values.count()})"
    line += f", median {values.median():.1f}"
    if control is not None and values.std() > 0:
        low, high = stats.ttest_ind(values, control, equal_var=False).confidence_interval()
        line += f", less its control: {(low + high) / 2:.1f} [{low:.1f}, {high:.1f}]"
    print(line)


def draw(axes, table, label, colour, style="-", shift=0):
    """The mean of each column, with its 95% interval."""
    x, mean = table.columns.to_numpy(float) + shift, table.mean()
    marker = "o" if len(x) < 8 else None
    axes.plot(x, mean, style, marker=marker, ms=3, color=colour, label=label)
    axes.fill_between(x, mean - margin(table), mean + margin(table), color=colour, alpha=0.15, lw=0)


def two_pathways(runs, figure):
    tasks = {"One goal": runs[:2], "Six pairs": runs[2:]}
    for axes, (task, (intact, never)) in zip(figure.subplots(1, 2), tasks.items(), strict=True):
        lesion_day = intact.stage("train").sessions
        draw(axes, latencies(intact), "intact", BLUE)
        draw(axes, latencies(intact, "sham"), None, BLUE, shift=lesion_day)
        draw(axes, latencies(intact, "lesion"), "lesion after", ORANGE, shift=lesion_day)
        draw(axes, latencies(never), "lesion before", GREY)
        draw(axes, latencies(never, "sham"), None, GREY, shift=lesion_day)
        axes.axvline(lesion_day + 1, color=GREY, ls=":")
        axes.set(title=task, xlabel="Session", ylabel=LATENCY)

        groups = {"intact": (intact, "sham"), "lesion after": (intact, "lesion")}
        groups["lesion before"] = (never, "sham")
        measure = latencies if task == "One goal" else visit_ratios
        for when, column in (("at once", 0), ("ten sessions on", -1)):
            control = measure(*groups["intact"]).iloc[:, column]
            for name, group in groups.items():
                values = measure(*group).iloc[:, column]
                say(f"{task}, {measure.__name__}, {when}, {name}", values, control)
        say(f"{task}, latency in the first session", latencies(never).iloc[:, 0])


def task_switching(runs, figure):
    layers = ("No hidden layer", "ReLU layer", "Sparse layer")
    panels = figure.subplots(1, 3, sharey=True)
    for axes, layer, both, plain in zip(panels, layers, runs[::2], runs[1::2], strict=True):
        draw(axes, visit_ratios(plain), "plain cues", GREY)
        draw(axes, visit_ratios(both), "exclusive-or", BLUE)
        axes.axhline(50, color=GREY, ls=":")
        axes.set(title=layer, xlabel="Session", ylim=(0, 102))
        control = visit_ratios(plain).iloc[:, -1]
        say(f"{layer}, plain cues", control)
        say(f"{layer}, exclusive-or", visit_ratios(both).iloc[:, -1], control)
    panels[0].set(ylabel=VISIT_RATIO)


def late_dopamine(runs, figure):
    axes, count = figure.subplots(), len(runs) // 3
    tables = [
        pd.DataFrame({run.settings.delay: latencies(run).mean(axis=1) for run in some})
        for some in (runs[:count], runs[count : 2 * count], runs[2 * count :])
    ]
    names = ("no trace", "trace of 2 s", "no learning")
    for table, name, colour in zip(tables, names, (ORANGE, BLUE, GREY), strict=True):
        draw(axes, table, name, colour)
        for delay in table:
            say(f"{name}, {delay} s", table[delay], tables[2][delay])
    axes.set(xlabel="Delay of δ (s)", ylabel="Latency over all sessions (s)")


def spiking_actor(runs, figure):
    names, colours = (
        ("10 Hz", "30 Hz", "100 Hz", "300 Hz", "rates"),
        (PINK, ORANGE, GREEN, BLUE, "k"),
    )
    panels = figure.subplots(1, 2, sharey=True)
    for axes, title, some in zip(
        panels, ("Learning", "No learning"), (runs[::2], runs[1::2]), strict=True
    ):
        control = latencies(some[-1]).iloc[:, -5:].mean(axis=1)
        for run, name, colour in zip(some, names, colours, strict=True):
            draw(axes, latencies(run), name, colour)
            say(f"{title}, {name}", latencies(run).iloc[:, -5:].mean(axis=1), control)
            trials = run.trials[run.trials["probe"] == 1]
            speeds = trials["path_length_m"] / trials["duration_s"]
            say("  speed in the probe (cm/s)", 100 * speeds.groupby(trials["agent"]).mean())
        axes.set(title=title, xlabel="Session", xticks=[1, 5, 10, 15])
    panels[0].set(ylabel=LATENCY)


def replay(runs, figure):
    axes, control = figure.subplots(), runs[1]
    names = ("replay", "no replay", "no replay, best rate", "replay, no forgetting")
    for run, name, colour in zip(runs, names, (BLUE, GREY, ORANGE, GREEN), strict=True):
        draw(axes, latencies(run), name, colour)
        say(f"{name}, latency", latencies(run).mean(axis=1), latencies(control).mean(axis=1))
        say(
            f"{name}, visit ratio", visit_ratios(run).iloc[:, -1], visit_ratios(control).iloc[:, -1]
        )
    say("replay against the best rate", *(latencies(run).mean(axis=1) for run in runs[0:3:2]))
    axes.set(xlabel="Session", ylabel=LATENCY)


def place_fields(runs, figure):
    fields, densities, curves = figure.subplots(1, 3)
    control = [
        runs[0].trials.pivot_table("density_at_goal", "agent", "session"),
        latencies(runs[0]),
    ]
    for run, colour in zip(runs, (GREY, GREEN, BLUE, ORANGE, PINK), strict=True):
        name = f"$η_f$ = {run.settings.field_rate:g}"
        density = run.trials.pivot_table("density_at_goal", "agent", "session")
        for axes, table, usual in zip(
            (densities, curves), (density, latencies(run)), control, strict=True
        ):
            draw(axes, table, name if axes is densities else None, colour)
            kind = "density" if axes is densities else "latency"
            say(f"{name}, {kind}", *(each.iloc[:, -10:].mean(axis=1) for each in (table, usual)))
    densities.set(xlabel="Session", ylabel="Summed rate at the goal")
    curves.set(xlabel="Session", ylabel=LATENCY)

    # Without learning, the fields stay where they began.
    before, after = (run.weights(0)["place_cells.centres"] for run in (runs[0], runs[3]))
    fields.plot(*np.stack([before, after]).transpose(2, 0, 1), color=GREY, lw=0.6)
    fields.scatter(*before.T, s=9, facecolors="white", edgecolors=GREY, zorder=2)
    fields.scatter(*after.T, s=9, color=ORANGE, zorder=3)
    fields.scatter(*runs[0].trials[["goal_x", "goal_y"]].iloc[0], marker="*", s=90, color="k")
    fields.set(title="Centres, before and after", xlabel="x (m)", ylabel="y (m)", aspect="equal")


def successor(runs, figure):
    panels = figure.subplots(1, 2, sharey=True)
    for axes, run, name in zip(panels, runs, ("Successor features", "Place cells"), strict=True):
        at_once, explored = (
            latencies(run, f"goal {when}") for when in ("at once", "after exploring")
        )
        draw(axes, at_once, "goal at once", GREY)
        draw(axes, explored, "after exploring", BLUE)
        axes.set(title=name, xlabel="Session with the goal")
        say(
            f"{name}, at once",
            at_once.mean(axis=1),
            latencies(runs[1], "goal at once").mean(axis=1),
        )
        say(f"{name}, after exploring", explored.mean(axis=1), at_once.mean(axis=1))
    panels[0].set(ylabel=LATENCY)


def report(study):
    name = study.__name__.replace("_", "-")
    if not (RUNS / name / "results.csv").exists():
        return
    runs = [torchtdhl.load(folder) for folder in sorted((RUNS / name).glob("[0-9]*"))]
    if not all(run.finished for run in runs):
        raise SystemExit(f"{RUNS / name} is not finished. Run `torchtdhl resume` first.")
    print(f"\n{name}, with {sum(len(run.diverged) for run in runs)} diverged agents")
    figure = Figure(figsize=(8, 3.4), dpi=110, layout="constrained")
    study(runs, figure)
    legend = {}
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        if "atency" in axes.get_ylabel():
            axes.set_ylim(bottom=0)
        lines, labels = axes.get_legend_handles_labels()
        legend |= dict(zip(labels, lines, strict=True))
    figure.legend(
        legend.values(), legend.keys(), loc="outside lower center", ncols=5, frameon=False
    )
    figure.savefig(RUNS / f"{name}.png")


for each in (
    two_pathways,
    task_switching,
    late_dopamine,
    spiking_actor,
    replay,
    place_fields,
    successor,
):
    report(each)
