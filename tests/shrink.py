"""Make every run tiny, so that the manual's code can be executed as it is written."""

from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path

from torchtdhl import gym
from torchtdhl.options.resolve import resolve
from torchtdhl.training.scheduling.placement import choose_engine
from torchtdhl.training.scheduling.timing import Speed


def tiny(settings, *arguments, probes=(2,), **options):
    stages = tuple(
        replace(
            s,
            sessions=probes[-1],
            probes=probes if s.probes else (),
            record=(1,) * bool(s.record),
            goals=s.goals[:3],
            repeats=1,
        )
        for s in settings.stages
    )
    sizes = {
        "agents": 2,
        "hidden_units": 32,
        "max_time": 1.6,
        "probe_time": 1.6,
        "cue_duration": 0.2,
    }
    return choose_engine(
        replace(settings, stages=stages, figures=False, **sizes), *arguments, **options
    )


def shrink_fits(assign=setattr):
    from torchtdhl.animals.fitting import inference, plan, scoring

    assign(plan, "AGENTS_PER_CANDIDATE", 2)
    assign(scoring, "_SPLITS_OF_THE_ANIMALS_ALONE", 20)
    assign(inference.Budget, "of", classmethod(tiny_budget))


def tiny_budget(budget, condition, generations):
    from torchtdhl.animals.fitting.sampler import Effort

    points = (generations or 1) if condition.ranges else 0
    return budget(8 * points, points, 40, Effort(40, 2), 1, 2, 2 * bool(points))


def shrink_doctor(assign=setattr):
    doctor = import_module("torchtdhl.training.doctor")
    assign(doctor, "measure_speed", lambda *_, **__: Speed(1, 1))
    assign(doctor, "speeds_file", lambda: Path("speeds.json"))


def shrink(assign=setattr, probes=(2,)):
    for module in ("training.train", "training.sweep", "paper.reproduce"):
        assign(import_module(f"torchtdhl.{module}"), "choose_engine", partial(tiny, probes=probes))
    shrink_doctor(assign)
    shrink_fits(assign)
    assign(gym, "resolve", lambda options: resolve(options | {"max_time": 1}))
