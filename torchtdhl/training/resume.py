"""Go on with stored conditions, once the user's code is known to be what they began with."""

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from torch import nn

from torchtdhl.engines.notices import telling_of_compiling
from torchtdhl.errors import InputError
from torchtdhl.models.model import Parts
from torchtdhl.options.checks import check_execution
from torchtdhl.options.conditions import Condition
from torchtdhl.settings.parts import PARTS, usual_name
from torchtdhl.settings.schema import EXECUTION, Settings
from torchtdhl.settings.validation import shown, with_changes
from torchtdhl.settings.values import EngineName
from torchtdhl.storage.config import CONFIG
from torchtdhl.storage.manifest import read_run_condition, read_sweep
from torchtdhl.storage.run import Run
from torchtdhl.training.messages import speaker
from torchtdhl.training.scheduling.active_run import RunRequest
from torchtdhl.training.scheduling.cluster import cluster_pool
from torchtdhl.training.scheduling.placement import choose_engine, offers_gpu, why_not_fused
from torchtdhl.training.sweep import Sweep, run_sweep
from torchtdhl.training.train import train_run
from torchtdhl.usercode.check import check_is_the_stored_code, check_users_code
from torchtdhl.usercode.identity import (
    is_part,
    other_parts_error,
    part_names,
)

AnyCondition = TypeVar("AnyCondition", bound=Condition)


def resume_run(folder: Path, scheduler: Any, quiet: bool, keywords: dict[str, Any]) -> Run:
    if (folder / "conditions").is_dir() and not (folder / CONFIG).exists():
        raise InputError(f"{folder} holds a reproduction. To go on, call `reproduce` as before.")
    with telling_of_compiling(quiet):
        stored = [read_run_condition(folder)]
        (condition,) = ready_to_resume(folder, stored, keywords, scheduler is not None, quiet)
        return train_run(RunRequest(folder, condition), scheduler, quiet)


def resume_sweep(folder: Path, scheduler: Any, quiet: bool, keywords: dict[str, Any]) -> Sweep:
    stored = read_sweep(folder)
    for index, condition in enumerate(stored):
        # In an older sweep, only the runs that were started have a record of their code.
        if (folder / condition.name / CONFIG).exists():
            identity = read_run_condition(folder / condition.name).stored_identity
            stored[index] = replace(condition, stored_identity=identity)
    with telling_of_compiling(quiet):
        conditions = ready_to_resume(folder, stored, keywords, scheduler is not None)
        with cluster_pool(scheduler) as cluster:
            return run_sweep(folder, conditions, cluster, scheduler, quiet, new=False)


def ready_to_resume(
    folder: Path,
    stored: Sequence[AnyCondition],
    keywords: Mapping[str, Any],
    remote: bool,
    quiet: bool = True,
) -> list[AnyCondition]:
    """The conditions with the user's code again, and with an engine for this machine.

    `keywords` has that code, and any changes to where the work runs.
    """
    changes = {name: value for name, value in keywords.items() if value is not None}
    offered = {}
    for name, value in list(changes.items()):
        if name in ("model", *PARTS) or isinstance(value, nn.Module | list | tuple):
            offered[usual_name(name)] = _offered_code(folder, stored, usual_name(name), value)
            del changes[name]
    _check_all_are_offered(folder, stored, offered)
    conditions = []
    for condition in stored:
        condition = replace(condition, parts=_matching_code(folder, condition, offered))
        settings = _checked_against_stored_code(folder, condition)
        settings = settings_for_resume(settings, changes, condition.parts, remote, quiet)
        conditions.append(replace(condition, settings=settings))
    return conditions


def _offered_code(folder: Path, stored: Sequence[Condition], name: str, given: Any) -> list[Any]:
    offered = list(given) if isinstance(given, list | tuple) else [given]
    offered = [part for part in offered if part is not None]
    if not all(is_part(name, part) for part in offered):
        raise InputError(
            f"{name} = {shown(given)} cannot change on resuming; only {', '.join(EXECUTION)} can. "
            f"Pass {name} only if the work used one of your own, and then as it was passed before."
        )
    was_used = any(name in each.stored_identity.get("modules", {}) for each in stored)
    if offered and not was_used:
        raise InputError(f"{folder} used no {name} of your own, so leave it out.")
    return offered


def _check_all_are_offered(
    folder: Path, stored: Sequence[Condition], offered: dict[str, list[Any]]
) -> None:
    used: dict[str, dict[str, None]] = defaultdict(dict)
    for condition in stored:
        for name, printed in condition.stored_identity.get("modules", {}).items():
            used[name][printed] = None
    for name, several in used.items():
        given = {part_names({name: part})[name] for part in offered.get(name, [])}
        if len(several) > 1 and not several.keys() <= given:
            listed = ", ".join(several)
            raise InputError(f"{folder} used several of your own. Pass {name}=[{listed}] again.")


def _matching_code(folder: Path, condition: Condition, offered: dict[str, list[Any]]) -> Parts:
    """Those of the offered modules and models that the condition was made with."""
    used, candidates, problems = condition.stored_identity.get("modules", {}), [], []
    for name, printed in used.items():
        alike = [
            part for part in offered.get(name, []) if part_names({name: part})[name] == printed
        ]
        if not alike:
            raise other_parts_error(used, folder)
        candidates.append(alike)
    for combination in itertools.product(*candidates):
        parts = dict(zip(used, combination, strict=True))
        try:
            check_is_the_stored_code(condition.settings, parts, condition.stored_in(folder))
        except InputError as error:
            problems.append(error)
        else:
            return parts
    raise problems[0]


def _checked_against_stored_code(folder: Path, condition: Condition) -> Settings:
    """Refuse to go on with other edits than the work began with."""
    settings, parts = condition.settings, condition.parts
    check_users_code(settings, parts, condition.stored_in(folder))
    could_be_miscompiled = settings.began_before_format_3 and (parts or condition.code["edited"])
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
