"""Edit a copy of the package, as a researcher would edit a clone, and train with it."""

import json
import os
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT, train, trials_bytes
from torch import nn

import torchtdhl
from torchtdhl import InputError, circuit

HEBBIAN_LINE = "weight.mT.baddbmm_(gated[:, :, None], pre[:, None, :], alpha=self.step_size)"
OPTIONS = {"agents": 1, "sessions": 2, "probes": [2], "max_time": 4, "learning_rate": 1e-3}
SCRIPT = """
import json, sys, torchtdhl
assert torchtdhl.__file__.startswith(sys.argv[1]), torchtdhl.__file__
from helpers import train
train(sys.argv[1] + "/run", **json.loads(sys.argv[2]))
"""

pytestmark = pytest.mark.thorough


class Clone:
    def __init__(self, folder):
        self.folder = folder
        skipped = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / "torchtdhl", folder / "torchtdhl", ignore=skipped)

    def edit(self, file, old, new):
        path = self.folder / "torchtdhl" / file
        source = path.read_text("utf-8")
        assert source.count(old) == 1
        path.write_text(source.replace(old, new), "utf-8")

    def python(self, *arguments):
        path = os.pathsep.join(map(str, [self.folder, ROOT / "tests"]))
        return subprocess.run(
            [sys.executable, *map(str, arguments)],
            cwd=self.folder,
            env=os.environ | {"PYTHONPATH": path},
            capture_output=True,
            text=True,
        )

    def train(self, **options):
        """The run, and what was said on standard error."""
        done = self.python("-c", SCRIPT, self.folder, json.dumps(OPTIONS | options))
        assert done.returncode == 0, done.stderr
        return torchtdhl.load(self.folder / "run"), done.stderr


@pytest.fixture
def clone(tmp_path):
    return Clone(tmp_path / "clone")


class DecayingRule(circuit.ThreeFactorRule):
    def forward(self, weight, pre, post, td_error):
        super().forward(weight, pre, post, td_error)
        weight.mul_(1 - 1e-5)


class Capped(nn.Module):
    def forward(self, drive):
        return nn.functional.threshold(drive, 0.0, 0.0).clamp_max(2)


def test_an_edited_rule_and_activation_are_compiled_as_a_users_own_are(clone, tmp_path):
    clone.edit("circuit/rules.py", HEBBIAN_LINE, f"{HEBBIAN_LINE}\n        weight.mul_(1 - 1e-5)")
    clone.edit("circuit/activation.py", "self.threshold, 0.0)", "self.threshold, 0.0).clamp_max(2)")
    run, said = clone.train()
    assert (run.settings.engine, said) == ("fused", "")
    assert run.summary["edited"] == [
        "Activation in circuit/activation.py",
        "ThreeFactorRule in circuit/rules.py",
    ]
    both = train(tmp_path / "both", actor_rule=DecayingRule(1e-3), activation=Capped(), **OPTIONS)
    assert trials_bytes(run) == trials_bytes(both)
    no_decay = train(tmp_path / "no-decay", activation=Capped(), **OPTIONS)
    assert trials_bytes(run) != trials_bytes(no_decay)
    with pytest.raises(InputError, match=r"Activation in circuit/activation\.py had an edit"):
        torchtdhl.resume(run.path)


def test_edits_to_the_td_error_the_cue_cells_and_the_arena_are_compiled(clone):
    clone.edit("circuit/td_error.py", "return error", "return error * 0 + 0.25")
    clone.edit("circuit/cue_cells.py", "* self.gain", "* self.gain * 0")
    clone.edit(
        "world/arena.py", "        return target\n", "        return target.clamp_min(0.25)\n"
    )
    run, said = clone.train(model="classic")
    assert (run.settings.engine, said) == ("fused", "")
    assert len(run.summary["edited"]) == 3
    assert (run.steps()["td_error"] == 0.25).all()
    assert (run.steps()[["x", "y"]] >= 0.25).all(axis=None)
    critic = run.weights()["critic.weight"]
    assert critic[:49].any()
    assert not critic[49:].any()


def test_comments_docstrings_annotations_and_layout_are_no_edit(clone, tmp_path):
    clone.edit(
        "circuit/rules.py",
        "gated = td_error[:, None] * post",
        "gated = (  # δ·ρ\n td_error[:,None]*post\n)",
    )
    clone.edit("circuit/td_error.py", "Work out δ", "Compute δ")
    clone.edit("circuit/cue_cells.py", "cue: Tensor) -> Tensor:", "cue):")
    clone.edit("world/arena.py", "import math\n", "\n\n# A note\nimport math\n")
    run, said = clone.train()
    assert (run.settings.engine, run.summary["edited"], said) == ("fused", [], "")
    assert trials_bytes(run) == trials_bytes(train(tmp_path / "usual", **OPTIONS))


@pytest.mark.slow
def test_the_actors_rule_times_zero_teaches_the_actor_nothing(clone):
    clone.edit("circuit/rules.py", "alpha=self.step_size)", "alpha=0 * self.step_size)")
    run, _ = clone.train()
    assert run.weights()["critic.weight"].any()
    assert not run.weights()["actor.weight"].any()


@pytest.mark.slow
def test_an_edited_reward_is_the_one_that_is_paid(clone):
    clone.edit("world/reward.py", "    return shares[:", "    return -shares[:")
    stages = [{"name": "a", "sessions": 1, "record": [1], "goals": [{"cue": 1, "site": 24}]}]
    run, _ = clone.train(stages=stages, probes=None, sessions=1, goal_radius=0.79, max_time=20)
    assert run.steps()["reward"].max() == 0 > run.steps()["reward"].min()


@pytest.mark.slow
def test_a_typing_error_in_an_edit_is_reported_with_its_line_before_anything_is_written(clone):
    clone.edit("circuit/td_error.py", "return error", "return eror")
    done = clone.python("-m", "torchtdhl", "train", "1pa", "--out", "run")
    assert done.returncode == 2
    assert "'eror' is not defined (td_error.py, line" in done.stderr
    assert not (clone.folder / "run").exists()


@pytest.mark.slow
def test_the_link_is_renewed_only_once_the_kernel_follows_a_small_edit(clone):
    shutil.copytree(ROOT / "tests", clone.folder / "tests")
    shutil.copytree(ROOT / "examples", clone.folder / "examples")
    shutil.copytree(ROOT / "docs", clone.folder / "docs")
    shutil.copytree(ROOT / "benchmarks", clone.folder / "benchmarks")
    shutil.copy(ROOT / "pyproject.toml", clone.folder)
    link = clone.folder / "torchtdhl" / "usercode" / "edits" / "linked_sources.toml"
    before, command = link.read_bytes(), ("tests/link_kernels.py", "-k", "step_for_step and stages")
    clone.edit("circuit/td_error.py", "return error", "return error + 1e-4")
    assert "The engines disagree" in clone.python(*command).stdout
    assert link.read_bytes() == before
    clone.edit(
        "engines/fused/loop.py",
        "third_factor = td_error\n",
        "td_error += np.float32(1e-4)\n            third_factor = td_error\n",
    )
    done = clone.python(*command)
    assert "The engines agree" in done.stdout, done.stdout
    run, said = clone.train()
    assert (run.settings.engine, run.summary["edited"], said) == ("fused", [], "")
