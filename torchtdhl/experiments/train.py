"""Train one population, or continue one."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from torchtdhl.circuit.custom import Parts
from torchtdhl.circuit.identity import check_same_parts
from torchtdhl.errors import InputError
from torchtdhl.experiments.messages import closing_lines, opening_line
from torchtdhl.experiments.own_modules import check_parts, split_parts
from torchtdhl.scheduling.active_run import RunRequest
from torchtdhl.scheduling.dispatch import train_all
from torchtdhl.scheduling.interrupts import resume_command
from torchtdhl.scheduling.placement import placed
from torchtdhl.scheduling.pools import cluster_pool
from torchtdhl.scheduling.sizes import check_disk
from torchtdhl.settings.checks import check_execution
from torchtdhl.settings.files import read_toml
from torchtdhl.settings.resolve import PROVENANCE, resolve
from torchtdhl.settings.schema import EXECUTION, Settings
from torchtdhl.settings.validation import validated
from torchtdhl.storage.config import read_config
from torchtdhl.storage.folders import PathLike, claim, new_folder
from torchtdhl.storage.run import Run, load


def train(
    task: PathLike | None = None,
    *,
    out: PathLike | None = None,
    config: PathLike | None = None,
    scheduler: Any = None,
    quiet: bool = False,
    **settings: Any,
) -> Run:
    """Train agents on a built-in task or a task file, store the run, and return it.

    `settings` are those of docs/settings.md, and win over the file `config`. `hidden_layer`,
    `activation`, `actor_rule` and `critic_rule` also take a module of your own. `scheduler` is
    a Dask address or Client. Bad input raises InputError before anything is written.
    """
    options, parts = split_parts(settings)
    resolved = placed(
        resolve({**options, "task": task}, config), bool(parts), scheduler is not None
    )
    for source in (config, task):
        path = Path(source or "").expanduser()
        if path.is_file() and (stored := read_toml(path).get(PROVENANCE, {})).get("modules"):
            check_same_parts(stored, parts, f"The run of {path}")
    folder = new_folder(out, f"{resolved.task}-{resolved.model}")
    check_disk(folder, [resolved])
    check_parts(resolved, parts)
    return _train(
        RunRequest(folder, resolved, parts, new=True), scheduler, quiet, dated=out is None
    )


def resume_run(
    folder: Path, scheduler: Any, quiet: bool, changes: dict[str, Any], parts: Parts
) -> Run:
    settings, provenance = read_config(folder)
    check_same_parts(provenance, parts, folder)
    settings = moved(settings, changes, bool(parts), scheduler is not None)
    return _train(RunRequest(folder, settings, parts), scheduler, quiet)


def moved(settings: Settings, changes: dict[str, Any], custom: bool, remote: bool) -> Settings:
    """A stored run's settings, for another device or number of workers."""
    for name in changes.keys() - EXECUTION:
        raise InputError(f"{name} cannot change on resuming; only {', '.join(EXECUTION)} can.")
    settings = validated(vars(replace(settings, workers=None) if remote else settings) | changes)
    check_execution(settings)
    return placed(
        replace(settings, tf32=settings.tf32 and settings.device != "cpu"), custom, remote
    )


def _train(request: RunRequest, scheduler: Any, quiet: bool, dated: bool = False) -> Run:
    with cluster_pool(scheduler) as cluster:
        if dated:
            request.folder = claim(request.folder)
        how_to_resume = resume_command(request.folder, scheduler)
        if request.parts:
            how_to_resume = f"torchtdhl.resume({str(request.folder)!r}), with your modules"
        if not quiet:
            print(opening_line(request.settings, cluster is not None), flush=True)
        failures = train_all([request], cluster, quiet, how_to_resume)
    if failures:
        raise failures[request.folder]
    run = load(request.folder)
    if not quiet:
        print(closing_lines(run))
    return run
