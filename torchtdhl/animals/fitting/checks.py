"""What a fit settles about each condition before any work: its engine, and the user's code."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchtdhl.animals.fitting.animals import Animals
from torchtdhl.animals.fitting.free import FitCondition, is_module_number
from torchtdhl.animals.fitting.simulator import Request, job_for
from torchtdhl.errors import InputError
from torchtdhl.settings.schema import EXECUTION, Settings
from torchtdhl.training.messages import speaker
from torchtdhl.training.scheduling.jobs import Hooks, compute_threads
from torchtdhl.training.scheduling.placement import choose_engine
from torchtdhl.training.train import settings_for_resume
from torchtdhl.usercode.edits.record import CodeRecord, check_same_code, code_record
from torchtdhl.usercode.edits.sample import sample_modules
from torchtdhl.usercode.identity import check_same_model, check_same_parts


def with_engine(condition: FitCondition, remote: bool, quiet: bool) -> FitCondition:
    """The engine must serve at both ends of the ranges, and in their middle."""
    size = len(condition.ranges)
    chosen: list[Settings] = []
    for share in (0.5, 0, 1) if size else (0.5,):
        settings, parts = condition.model_at(condition.values_at([share] * size))
        say = speaker(quiet or bool(chosen))
        chosen.append(choose_engine(settings, parts, remote, say))
    batched = [settings for settings in chosen if settings.engine == "torch"]
    return _with_execution(condition, (batched or chosen)[0])


def _with_execution(condition: FitCondition, chosen: Settings) -> FitCondition:
    execution = {name: getattr(chosen, name) for name in (*EXECUTION, "engine", "tf32")}
    return replace(condition, settings=replace(condition.settings, **execution))


def code_of(condition: FitCondition) -> CodeRecord:
    return code_record(sample_modules(condition.settings, condition.parts))


def check_module_numbers_have_effect(condition: FitCondition, animals: Animals) -> None:
    """If a module uses a number only in `__init__`, setting it later changes nothing."""
    device = condition.settings.device if condition.settings.device.startswith("cuda:") else "cpu"
    for dimension, free in enumerate(condition.ranges):
        if not is_module_number(free.name):
            continue
        means = []
        for end in (0, 1):
            point = [end if other == dimension else 0.5 for other in range(len(condition.ranges))]
            request = Request(condition.values_at(point), ("check",), all_measures=True, agents=2)
            # As for a cluster, the job is sized without asking for a GPU on this machine.
            job = job_for(condition, request, animals, remote=True)
            with compute_threads(1, tf32=False):
                summary = job.run(device, Hooks())
            assert summary is not None
            means.append(summary.mean)
        if np.array_equal(means[0], means[1], equal_nan=True) and not np.isnan(means[0]).all():
            raise InputError(
                f"free.{free.name} changes nothing: agents do exactly the same at both ends of its "
                "range. The module should read that attribute in build or forward, and not only "
                "in __init__."
            )


def condition_for_resume(
    condition: FitCondition,
    stored: Mapping[str, Any],
    offered: Mapping[str, list[Any]],
    changes: dict[str, Any],
    folder: Path,
    remote: bool,
) -> FitCondition:
    """With those of the `offered` modules and models that it was made with."""
    names, problem = list(stored.get("modules", {})), None
    for combination in itertools.product(*(offered.get(name) or [None] for name in names)):
        parts = {name: p for name, p in zip(names, combination, strict=True) if p is not None}
        try:
            check_same_parts(stored, parts, folder)
            if "model" in parts:
                free = [free.name for free in condition.ranges]
                check_same_model(condition.settings, parts["model"], folder, but_for=free)
        except InputError as error:
            problem = error
            continue
        condition = replace(condition, parts=parts)
        check_same_code(stored, code_of(condition), folder)
        chosen = settings_for_resume(condition.settings, changes, parts, remote, quiet=True)
        return _with_execution(condition, chosen)
    assert problem is not None
    raise problem
