"""The GPU's one-pass step, under Triton's interpreter and its compiler."""

import os
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import stage
from traces import FOLDER, check_trace

from torchtdhl.engines.batched import one_pass, trust
from torchtdhl.engines.batched.engine import TorchEngine
from torchtdhl.engines.batched.one_pass import OnePassSimulation, inductor
from torchtdhl.engines.learner import Learner
from torchtdhl.engines.noise import numpy_noise
from torchtdhl.models.build import build_agent
from torchtdhl.options.resolve import resolve
from torchtdhl.records import AgentRecord
from torchtdhl.world.protocol import Schedule

triton = pytest.importorskip("triton", reason="Triton is installed only on Linux")
DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")


def uncompiled(function):
    return function


class OnePassEngine(TorchEngine):
    def _one_pass(self, agent):
        return OnePassSimulation(self.settings, agent, uncompiled).to(self.device)


def checked(compiler=uncompiled, **options):
    settings = resolve({"task": "6pa", "hidden_units": 70, **options})
    return trust.trusted_one_pass(settings, build_agent(settings, [0]), DEVICE, compiler)


@pytest.mark.parametrize(
    ("name", "trials"),
    [
        ("relu", 1),
        pytest.param("relu", None, marks=pytest.mark.slow),
        *(
            pytest.param(name, 2, marks=pytest.mark.slow)
            for name in ("classic", "linear", "relu_backward", "transient_bump")
        ),
    ],
)
def test_the_kernel_follows_the_traces(name, trials, monkeypatch):
    # The interpreter's time goes by the operation, not by the element.
    monkeypatch.setattr(one_pass, "TILE", 256)
    monkeypatch.setattr(one_pass, "_INPUTS_AT_ONCE", 128)
    check_trace(FOLDER / f"{name}.npz", partial(OnePassEngine, device=DEVICE), trials)


@pytest.mark.agreement
def test_agents_whose_trials_end_apart_follow_the_modules():
    stages = [stage(silence={"hidden": 0.3})]
    options = {"max_time": 2.4, "goal_radius": 0.62, "learning_rate": 1e-3, "hidden_units": 40}
    settings, outcomes = resolve({"stages": stages, **options}), []
    for engine in (OnePassEngine, TorchEngine):
        learners = [Learner(AgentRecord(agent), Schedule(settings, agent)) for agent in (0, 1)]
        list(
            engine(settings, build_agent(settings, [0, 1]), learners, numpy_noise(0), DEVICE).run()
        )
        outcomes.append([learner.record.snapshot() for learner in learners])
    assert any(row.rewarded for record in outcomes[0] for row in record.rows)
    for ours, theirs in zip(*outcomes, strict=True):
        np.testing.assert_allclose(ours.rows, theirs.rows, atol=1e-3)


@pytest.mark.agreement
@pytest.mark.parametrize(
    "options",
    [
        *({"activation": name} for name in ("leaky_relu", "elu", "softplus", "tanh", "sigmoid")),
        {"activation": "phi_b", "threshold": 1, "standardise_weights": True},
        {"model": "expanded", "task": "6pa-transient"},
        {"model": "linear", "td_scheme": "backward"},
    ],
    ids=str,
)
def test_the_check_passes_a_sound_kernel(options, caplog):
    assert isinstance(checked(**options), OnePassSimulation)
    assert not [record for record in caplog.records if record.name == "torchtdhl"]


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("weights += pre[:, None]", "weights += before[:, None]"),
        ("tl.sum(before * h, axis=0)", "tl.sum(pre * h * 0, axis=0)"),
        ("x <= threshold, 0.0, x", "x <= threshold + 1, 0.0, x"),
        ("tl.store(critic + at, w, mask=real)", "undefined()"),
    ],
)
def test_the_check_catches_a_broken_kernel(right, wrong, tmp_path, monkeypatch, caplog):
    from torchtdhl.engines.batched import kernel

    source = Path(kernel.__file__).read_text("utf-8")
    assert right in source
    name = tmp_path.name.replace("-", "_")
    (tmp_path / f"{name}.py").write_text(source.replace(right, wrong), "utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(kernel, "one_pass", __import__(name).one_pass)
    assert checked() is None
    assert checked() is None
    (warning,) = caplog.messages
    assert "The modules run instead" in warning


def test_without_a_c_compiler_the_modules_run_and_say_why(monkeypatch, caplog):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", "")
    assert checked() is None
    assert "no C compiler" in caplog.text
    monkeypatch.setattr(trust, "find_spec", lambda name: None)
    assert checked() is None
    assert "Triton is not installed" in caplog.text


@pytest.mark.slow
def test_the_light_part_compiles(caplog):
    assert checked(inductor, task="6pa-transient") is not None
    assert not [record for record in caplog.records if record.name == "torchtdhl"]


def assemble(folder):
    """Run in a process of its own, as the interpreter is chosen when Triton is imported."""
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    from torchtdhl.engines.batched.kernel import one_pass as kernel

    settings = resolve({"task": "6pa"})
    arguments = OnePassSimulation(settings, build_agent(settings, [0]), uncompiled)
    arguments = arguments.kernel_arguments(flush=False)
    pointers = {
        torch.float32: "*fp32",
        torch.int16: "*i16",
        torch.int32: "*i32",
        torch.int64: "*i64",
    }
    constants = {name: value for name, value in arguments.items() if name.isupper()}
    signature = {
        name: "constexpr" if name in constants else pointers.get(getattr(value, "dtype", 0), "fp32")
        for name, value in arguments.items()
    }
    # As at a launch, where every tensor starts on a multiple of 16 bytes.
    aligned = {
        (kernel.arg_names.index(name),): [["tt.divisibility", 16]]
        for name, kind in signature.items()
        if kind.startswith("*")
    }
    for card in (75, 89, 90):
        source = ASTSource(kernel, signature, constants, aligned)
        compiled = triton.compile(source, target=GPUTarget("cuda", card, 32))
        Path(folder, f"{card}.cubin").write_bytes(compiled.asm["cubin"])


def test_the_kernel_compiles_without_spills(tmp_path):
    environment = {key: value for key, value in os.environ.items() if key != "TRITON_INTERPRET"}
    environment |= {"TRITON_CACHE_DIR": str(tmp_path), "PYTHONPATH": os.pathsep.join(sys.path)}
    code = f"import {__name__}; {__name__}.assemble({str(tmp_path)!r})"
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
    for card in (75, 89, 90):
        command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", tmp_path / f"{card}.cubin"]
        usage = dict(re.findall(r"([A-Z]+):(\d+)", subprocess.check_output(command, text=True)))
        assert 0 < int(usage["REG"]) < 255
        assert usage["STACK"] == usage["LOCAL"] == "0"
