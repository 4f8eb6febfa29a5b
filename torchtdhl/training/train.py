"""Train one population."""

import os
from pathlib import Path
from typing import Any

from torchtdhl.engines.notices import telling_of_compiling
from torchtdhl.options.conditions import Condition
from torchtdhl.options.resolve import PROVENANCE, resolve
from torchtdhl.settings.files import read_toml
from torchtdhl.storage.folders import PathLike, claim, new_folder
from torchtdhl.storage.run import Run, load
from torchtdhl.training.messages import closing_lines, opening_line, speaker
from torchtdhl.training.scheduling.active_run import RunRequest
from torchtdhl.training.scheduling.cluster import cluster_pool
from torchtdhl.training.scheduling.dispatch import train_all
from torchtdhl.training.scheduling.interrupts import resume_command
from torchtdhl.training.scheduling.placement import choose_engine
from torchtdhl.training.scheduling.sizes import check_disk
from torchtdhl.usercode.identity import check_same_parts, split_parts


def train(
    task: PathLike | None = None,
    *,
    out: PathLike | None = None,
    config: PathLike | None = None,
    scheduler: Any = None,
    quiet: bool = False,
    **settings: Any,
) -> Run:
    """Train a population of agents on a task, and store the run.

    Args:
        task: The name of a built-in task, such as "6pa", or the path of a task file. It may be left
            out if `config` or the setting `stages` describes the task.
        out: A new or empty folder. By default it is a dated one under runs/.
        config: A settings file, such as the config.toml of an earlier run.
        scheduler: The address of a Dask scheduler, or a Client. By default this machine does the
            work.
        quiet: Whether to print only warnings.
        **settings: Any of the manual's settings, in seconds and metres. They win over `config`.
            The name of a part, such as `actor_rule` or `place_cells`, takes a module of your own.
            `model` also takes a `Model`, whose settings and further parts are then keywords too.

    Returns:
        The finished run.

    Raises:
        InputError: If a setting cannot be used. Nothing has been written by then.

    Example:
        >>> run = torchtdhl.train("1pa", model="classic", agents=4, quiet=True)
        >>> latency = run.trials.groupby("session")["latency_s"].mean()
        >>> bool(latency[9] < latency[1])
        True
    """
    options, parts = split_parts(settings)
    for source in (config, task):
        path = Path(source if isinstance(source, str | os.PathLike) else "").expanduser()
        stored = read_toml(path).get(PROVENANCE) if os.path.isfile(path) else None
        if isinstance(stored, dict) and stored.get("modules"):
            check_same_parts(stored, parts, f"The run of {path}")
    resolved = resolve({**options, "task": task}, config)
    folder = new_folder(out, f"{resolved.task}-{resolved.model}")
    with telling_of_compiling(quiet):
        resolved = choose_engine(resolved, parts, scheduler is not None, speaker(quiet))
        check_disk(folder, [resolved])
        request = RunRequest(folder, Condition(folder.name, resolved, parts), new=True)
        return train_run(request, scheduler, quiet, dated=out is None)


def train_run(request: RunRequest, scheduler: Any, quiet: bool, dated: bool = False) -> Run:
    condition = request.condition
    with cluster_pool(scheduler) as cluster:
        if dated:
            request.folder = claim(request.folder)
        how_to_resume = resume_command(request.folder, scheduler, [condition])
        if not quiet:
            print(opening_line(condition.settings, cluster is not None), flush=True)
            if edited := condition.code["edited"]:
                print(f"With edits to {', '.join(edited)}.", flush=True)
        failures = train_all([request], cluster, quiet, how_to_resume)
    if failures:
        raise failures[request.folder]
    run = load(request.folder)
    if not quiet:
        print(closing_lines(run))
    return run
