import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

import torchtdhl
from torchtdhl.cli import main
from torchtdhl.engines.learner import Learner
from torchtdhl.engines.noise import numpy_noise
from torchtdhl.engines.records import AgentRecord
from torchtdhl.models.build import build_agent
from torchtdhl.world.protocol import Schedule

ROOT = Path(__file__).parents[1]
EVERY_KEY = ROOT / "examples" / "every-key.toml"
SMALL = {"agents": 2, "sessions": 2, "max_time": 8, "probe_time": 3, "goal_radius": 0.15}
# Over a few hundred steps, rounding takes the engines up to 4e-6 apart.
AGREEMENT = 3e-5
QUIET = {"quiet": True, "figures": False, "tensorboard": False, "device": "cpu"}


def train(out, task="6pa", small=True, **settings):
    defaults = dict(SMALL) if small else {}
    if small and settings.get("model") not in ("classic", "control"):
        defaults["hidden_units"] = 96
    return torchtdhl.train(task, out=out, **QUIET | defaults | settings)


def run_engine(engine, settings, agent=0, parts=None):
    """One agent on NumPy's noise, so that engines can be compared step for step."""
    learner = Learner(AgentRecord(agent), Schedule(settings, agent))
    module = build_agent(settings, [agent], parts)
    trials = list(engine(settings, module, [learner], numpy_noise(settings.seed)).run())
    return trials, learner.record


def cli(*arguments):
    """The exit status of the command line, run in this process."""
    with pytest.raises(SystemExit) as exit_:
        main([str(argument) for argument in arguments])
    return exit_.value.code


def start_cli(*arguments, **options):
    command = [sys.executable, "-m", "torchtdhl", *map(str, arguments)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    )


def stage(name="train", sessions=1, **more):
    goals = {} if "after" in more else {"goals": [{"cue": 1, "site": 16}, {"cue": 2, "site": 32}]}
    return {"name": name, "sessions": sessions, **goals, **more}


def trials_bytes(run):
    return (run.path / "trials.csv").read_bytes()


@cache
def called(kernel):
    """A kernel that only other kernels call, in a form that Python can call."""
    from torchtdhl.engines.fused.compile import entry_point

    return entry_point(kernel)
