"""The standard set of figures, and their file names."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from torchtdhl._base.text import for_file_name
from torchtdhl.analysis.learning import own_measures
from torchtdhl.analysis.maps import stored_probes
from torchtdhl.errors import InputError
from torchtdhl.plots.curves import plot_choices, plot_latency, plot_probes
from torchtdhl.plots.navigation import plot_navigation
from torchtdhl.plots.spatial import plot_maps, plot_trajectories
from torchtdhl.plots.style import save
from torchtdhl.storage.config import read_config
from torchtdhl.storage.rebuild import check_code_of
from torchtdhl.storage.run import FIGURES, Run, probe_trials


def save_figures(
    *runs: Run, out: str | os.PathLike[str] | None = None, **modules: Any
) -> list[Path]:
    """Write all of a run's figures, or a comparison of several runs, as PNG and PDF.

    Args:
        *runs: One run, or several to compare.
        out: A folder. By default it is figures/ in the first run's folder. Figures of the same name
            are replaced.
        **modules: Your own modules or `model`, for the figures that rebuild an agent. Without them,
            those figures are left out.

    Returns:
        The paths of the files.

    Example:
        >>> run = torchtdhl.train("1pa", agents=2, sessions=1, quiet=True)
        >>> sorted({path.suffix for path in plots.save_figures(run, out="figures")})
        ['.pdf', '.png']
    """
    if not runs:
        raise InputError("Give at least one run to plot.")
    folder, provenance = runs[0].path / FIGURES, read_config(runs[0].path)[1]
    if modules:
        with_code = next((run for run in runs if read_config(run.path)[1].get("modules")), runs[0])
        check_code_of(with_code.path, with_code.settings, modules)
    if out is not None:
        folder = Path(out).expanduser()
        if folder.exists() and not folder.is_dir():
            raise InputError(f"out = {str(folder)!r}: should be a folder.")
    elif len(runs) > 1:
        folder /= "versus-" + for_file_name("+".join(run.path.name for run in runs[1:]), 200)
    paths = [path for name, figure in overview(*runs) for path in save(figure, folder, name)]
    if len(runs) == 1:
        for stage in runs[0].settings.stages:
            for session in stored_probes(runs[0], stage.name):
                for kind, figure in probe_figures(runs[0], stage.name, session, in_full=True):
                    paths += save(figure, folder, probe_file(runs[0], stage.name, session, kind))
            # An agent with modules of one's own cannot be rebuilt without them.
            agent = navigating_agent(runs[0], stage.name)
            if agent is not None and (modules or not provenance.get("modules")):
                figure = plot_navigation(runs[0], agent, stage.name, **modules)
                paths += save(figure, folder, stage_file(runs[0], stage.name, "navigation"))
    return paths


def navigating_agent(run: Run, stage: str) -> int | None:
    """The first agent with a goal memory that has trials in the stage and has not diverged."""
    agents = set(run.trials["agent"][run.trials["stage"] == stage]) - set(run.diverged)
    return int(min(agents)) if agents and run.settings.anatomy.has_goal_memory else None


def overview(*runs: Run) -> Iterator[tuple[str, Figure]]:
    yield "latency", plot_latency(*runs)
    if any(run.trials["probe"].any() for run in runs):
        yield "probes", plot_probes(*runs)
    if all(run.settings.has_choices for run in runs):
        yield "choices", plot_choices(*runs)
    stages = [stage for run in runs for stage in run.settings.stages]
    if any(goal.draw == "session" for stage in stages for goal in stage.goals):
        yield "latency-by-trial", plot_latency(*runs, by="trial")
    for name in dict.fromkeys(name for run in runs for name in own_measures(run)):
        having = [run for run in runs if name in own_measures(run)]
        yield f"measure-{for_file_name(name)}", plot_latency(*having, measure=name)


def probe_figures(
    run: Run, stage: str, session: int, in_full: bool
) -> Iterator[tuple[str, Figure]]:
    first = next(probe_trials(run, stage=stage, session=session), None)
    if first is None:
        return
    example = first[0].agent
    yield "trajectories", plot_trajectories(run, stage, session, example)
    has_critic = run.settings.anatomy.has_critic
    yield "value-and-policy" if has_critic else "policy", plot_maps(run, stage, session)
    if in_full:
        yield "whole-trajectories", plot_trajectories(run, stage, session, example, whole=True)
    if in_full and has_critic:
        yield "td-error", plot_maps(run, stage, session, measure="td_error")


def probe_file(run: Run, stage: str, session: int, kind: str) -> str:
    return stage_file(run, stage, f"session-{session:03d}-{kind}")


def stage_file(run: Run, stage: str, kind: str) -> str:
    """The stage's number keeps apart names that differ only in what a file name cannot hold."""
    names = [other.name for other in run.settings.stages]
    prefix = f"{names.index(stage) + 1}-{for_file_name(stage)}-" if len(names) > 1 else ""
    return prefix + kind
