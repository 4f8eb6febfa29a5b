"""Train one population, or continue one."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchtdhl.engines.notices import telling_of_compiling
from torchtdhl.errors import InputError
from torchtdhl.models.model import Parts
from torchtdhl.options.checks import check_execution
from torchtdhl.options.resolve import PROVENANCE, resolve
from torchtdhl.settings.files import read_toml
from torchtdhl.settings.schema import EXECUTION, Settings
from torchtdhl.settings.validation import with_changes
from torchtdhl.settings.values import EngineName
from torchtdhl.storage.config import read_config
from torchtdhl.storage.folders import PathLike, claim, new_folder
from torchtdhl.storage.run import Run, load
from torchtdhl.training.messages import closing_lines, opening_line, speaker
from torchtdhl.training.scheduling.active_run import RunRequest
from torchtdhl.training.scheduling.cluster import cluster_pool
from torchtdhl.training.scheduling.dispatch import train_all
from torchtdhl.training.scheduling.interrupts import resume_call, resume_command
from torchtdhl.training.scheduling.placement import choose_engine, offers_gpu, why_not_fused
from torchtdhl.training.scheduling.sizes import check_disk
from torchtdhl.usercode.check import check_parts
from torchtdhl.usercode.edits.record import check_same_code, code_record
from torchtdhl.usercode.edits.sample import has_edits, sample_modules
from torchtdhl.usercode.identity import check_same_model, check_same_parts, split_parts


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
            `hidden_layer`, `activation`, `actor_rule`, `critic_rule` and `hidden_rule` take a
            module of your own. `model` also takes a `Model`, whose settings are then keywords too.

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
        request = RunRequest(folder, resolved, parts, new=True)
        return _train(request, scheduler, quiet, dated=out is None)


def resume_run(
    folder: Path, scheduler: Any, quiet: bool, changes: dict[str, Any], parts: Parts
) -> Run:
    settings, provenance = read_config(folder)
    check_same_parts(provenance, parts, folder)
    if settings.has_user_model:
        check_same_model(settings, parts["model"], folder)
    with telling_of_compiling(quiet):
        settings = checked_against_stored_code(folder, settings, parts)
        settings = settings_for_resume(settings, changes, parts, scheduler is not None, quiet)
        return _train(RunRequest(folder, settings, parts), scheduler, quiet)


def checked_against_stored_code(folder: Path, settings: Settings, parts: Parts) -> Settings:
    """Refuse to go on with other edits than a run began with."""
    provenance = read_config(folder)[1]
    check_parts(settings, parts, has_edits(settings))
    code = code_record(sample_modules(settings, parts))
    check_same_code(provenance, code, folder)
    could_be_miscompiled = settings.began_before_format_3 and (parts or code["edited"])
    if could_be_miscompiled and settings.engine == "fused" and why_not_fused(settings, parts):
        # The fused engine then took no notice of edits, and compiled more than it had traced.
        return replace(settings, engine="auto")
    return settings


def settings_for_resume(
    settings: Settings, changes: dict[str, Any], parts: Parts, remote: bool, quiet: bool
) -> Settings:
    """A stored run's settings, for another device or number of workers."""
    if fixed := changes.keys() - EXECUTION:
        name = min(fixed)
        raise InputError(f"{name} cannot change on resuming; only {', '.join(EXECUTION)} can.")
    was_on_gpu = settings.device.startswith("cuda")
    settings = with_changes(settings, {"workers": None} | changes if remote else changes)
    check_execution(settings)
    if was_on_gpu and not settings.device.startswith("cuda"):
        # The engine and the chunks were chosen for the GPU.
        settings = replace(settings, tf32=False, chunk_size=changes.get("chunk_size"))
        if settings.chunk_size is None and why_not_fused(settings, parts) is None:
            engine: EngineName = "auto" if offers_gpu(settings.device, remote) else "fused"
            settings = replace(settings, engine=engine)
    settings = replace(settings, tf32=settings.tf32 and settings.device != "cpu")
    return choose_engine(settings, parts, remote, speaker(quiet))


def _train(request: RunRequest, scheduler: Any, quiet: bool, dated: bool = False) -> Run:
    with cluster_pool(scheduler) as cluster:
        if dated:
            request.folder = claim(request.folder)
        how_to_resume = resume_command(request.folder, scheduler)
        if request.parts:
            how_to_resume = resume_call(request.folder, request.parts)
        if not quiet:
            print(opening_line(request.settings, cluster is not None), flush=True)
            if edited := request.code["edited"]:
                print(f"With edits to {', '.join(edited)}.", flush=True)
        failures = train_all([request], cluster, quiet, how_to_resume)
    if failures:
        raise failures[request.folder]
    run = load(request.folder)
    if not quiet:
        print(closing_lines(run))
    return run
