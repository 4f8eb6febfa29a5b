"""Draw the median animal's paths above those of fitted agents, as docs/fits.md shows them.

python docs/draw_fitted_paths.py FIT TRACKS SHEET paths.png --unit cm --origin 100 100
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import tyro
from matplotlib.figure import Figure

from torchtdhl._base.text import for_figure
from torchtdhl.analysis.paths import TrialPath
from torchtdhl.animals.fitting import folder
from torchtdhl.animals.fitting.animals import ALL, Animals
from torchtdhl.animals.fitting.free import FitCondition
from torchtdhl.animals.fitting.job import SimulationJob
from torchtdhl.animals.fitting.lives import Life
from torchtdhl.animals.gather import gather
from torchtdhl.engines.records import AgentRecord
from torchtdhl.plots.arena import draw_arena, draw_path
from torchtdhl.plots.style import colour, new_figure
from torchtdhl.training.scheduling.jobs import Hooks


def median_of(subjects: Sequence[list[TrialPath]]) -> int:
    """The place of the one whose mean latency is the median, or the faster of the middle two."""
    latencies = [np.mean([latency(path) for path in paths]) for paths in subjects]
    return int(np.argsort(latencies, kind="stable")[(len(subjects) - 1) // 2])


def latency(path: TrialPath) -> float:
    measures = path.measures()
    return measures["latency_s"] if measures["reached"] else path.settings.max_time


def agents_of(fit: Path, condition: FitCondition, life: Life, count: int) -> list[list[TrialPath]]:
    estimates = folder.read_table(fit, "estimates")
    estimates = estimates[(estimates["condition"] == condition.name) & (estimates["group"] == ALL)]
    settings, parts = condition.model_at(dict(estimates[["setting", "estimate"]].to_numpy()))
    job = SimulationJob(replace(settings, agents=count), parts, [life] * count)
    agents: list[list[TrialPath]] = [[] for _ in range(count)]
    for agent, path in job.paths([AgentRecord(n) for n in range(count)], "cpu", Hooks()):
        agents[agent].append(path)
    return agents


def draw(rows: dict[str, list[TrialPath]]) -> Figure:
    """The very first trial, and each session's last, up to the escape."""
    first, *_ = rows.values()
    last_of_session = {path.labels["session"]: path.labels["trial"] for path in first}
    shown = [(1, 1), *last_of_session.items()]
    figure = new_figure(2.1 * len(shown) + 0.3, 2.25 * len(rows))
    grid = figure.subplots(len(rows), len(shown))
    for panels, (name, paths) in zip(grid, rows.items(), strict=True):
        by_trial = {(path.labels["session"], path.labels["trial"]): path for path in paths}
        for axes, (session, trial) in zip(panels, shown, strict=True):
            path = by_trial[session, trial]
            is_searching = path.track.time - path.track.time[0] <= latency(path)
            draw_arena(axes, path.settings)
            axes.plot(*path.goals[0].position, "o", color="0.75", ms=9)
            draw_path(axes, path.track.position[is_searching], colour(paths is not first), 0.8)
            axes.set_title(f"day {session}, trial {trial}: {latency(path):.0f} s", size=9)
        where = {"transform": panels[0].transAxes, "rotation": 90, "ha": "right", "va": "center"}
        panels[0].text(-0.04, 0.5, for_figure(name), weight="bold", **where)
    return figure


def main(
    fit: Path,
    tracks: Path,
    sheet: Path,
    out: Path,
    /,
    unit: str = "m",
    origin: tuple[float, float] = (0, 0),
) -> None:
    """For a fit of one stage. Each condition has as many agents as there are animals."""
    plan, (trials, _) = folder.read_plan(fit), folder.read_animals(fit)
    lives = Animals(trials, plan.task, plan.measures, plan.log_measures).lives
    by_animal: dict[tuple[str, str], list[TrialPath]] = {}
    for path in gather(tracks, plan.task, sheet, True, {"unit": unit, "origin": origin}).paths:
        name = (path.labels.get("group", ""), path.labels["animal"])
        by_animal.setdefault(name, []).append(path)
    # The lives are in this order too.
    names = sorted(by_animal)
    median = median_of([by_animal[name] for name in names])
    print("The median animal is", names[median][1])
    rows = {"animal": by_animal[names[median]]}
    for condition in plan.conditions:
        agents = agents_of(fit, condition, lives[median], len(lives))
        rows[condition.name] = agents[median_of(agents)]
    draw(rows).savefig(out)


if __name__ == "__main__":
    tyro.cli(main)
