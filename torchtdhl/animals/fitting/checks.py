"""What a fit settles about each condition before any work: its engine, and its free numbers."""

from dataclasses import replace

import numpy as np

from torchtdhl.animals.fitting.animals import Animals
from torchtdhl.animals.fitting.free import FitCondition, is_module_number
from torchtdhl.animals.fitting.simulator import Request, job_for
from torchtdhl.errors import InputError
from torchtdhl.settings.schema import EXECUTION, Settings
from torchtdhl.training.messages import speaker
from torchtdhl.training.scheduling.jobs import Hooks, compute_threads
from torchtdhl.training.scheduling.placement import choose_engine


def with_engine(condition: FitCondition, remote: bool, quiet: bool) -> FitCondition:
    """The engine must serve at both ends of the ranges, and in their middle."""
    size = len(condition.ranges)
    chosen: list[Settings] = []
    for share in (0.5, 0, 1) if size else (0.5,):
        settings, parts = condition.model_at(condition.values_at([share] * size))
        say = speaker(quiet or bool(chosen))
        chosen.append(choose_engine(settings, parts, remote, say))
    batched = [settings for settings in chosen if settings.engine == "torch"]
    common = batched[0] if batched else chosen[0]
    execution = {name: getattr(common, name) for name in (*EXECUTION, "engine", "tf32")}
    return replace(condition, settings=replace(condition.settings, **execution))


def check_module_numbers_have_effect(condition: FitCondition, animals: Animals) -> None:
    """If a module uses a number only in `__init__`, setting it later changes nothing."""
    device = condition.settings.device if condition.settings.device.startswith("cuda:") else "cpu"
    for dimension, free in enumerate(condition.ranges):
        if not is_module_number(free.name):
            continue
        means = []
        for end in (0, 1):
            point = [end if other == dimension else 0.5 for other in range(len(condition.ranges))]
            request = Request(np.array(point), ("check",), np.arange(2), all_measures=True)
            # As for a cluster, the job is sized without asking for a GPU on this machine.
            job = job_for(condition, request, animals, remote=True)
            with compute_threads(1, tf32=False):
                measured = job.run(device, Hooks())
            assert measured is not None
            means.append(measured.means)
        if np.array_equal(means[0], means[1], equal_nan=True) and not np.isnan(means[0]).all():
            raise InputError(
                f"free.{free.name} changes nothing: agents do exactly the same at both ends of its "
                "range. The module should read that attribute in build or forward, and not only "
                "in __init__."
            )
