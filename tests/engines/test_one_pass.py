"""The GPU's one-pass step, under Triton's interpreter and its compiler."""

import os
import re
import subprocess
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import stage
from traces import FOLDER, check_trace

from torchtdhl import InputError
from torchtdhl.engines.batched import one_pass, trust
from torchtdhl.engines.batched.engine import TorchEngine
from torchtdhl.engines.batched.one_pass import OnePassSimulation, inductor
from torchtdhl.engines.learner import Learner
from torchtdhl.engines.noise import numpy_noise
from torchtdhl.engines.records import AgentRecord
from torchtdhl.models.build import build_agent
from torchtdhl.options.catalogue import ALL_SETTINGS
from torchtdhl.options.resolve import resolve
from torchtdhl.world.protocol import Schedule

pytestmark = pytest.mark.thorough

triton = pytest.importorskip("triton", reason="Triton is installed only on Linux")
DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")


def uncompiled(function):
    return function


class OnePassEngine(TorchEngine):
    def _one_pass(self, agent):
        return OnePassSimulation(self.settings, agent, uncompiled).to(self.device)


def checked(compiler=uncompiled, agents=6, **options):
    """The simulation, or why it is refused."""
    settings = resolve({"task": "6pa", "hidden_units": 60, **options})
    return trust.trusted_one_pass(settings, build_agent(settings, range(agents)), DEVICE, compiler)


@pytest.fixture(autouse=True)
def _few_operations(monkeypatch):
    # The interpreter's time goes by the operation, not by the element.
    if DEVICE.type == "cpu":
        monkeypatch.setattr(one_pass, "_INPUTS_AT_ONCE", 64)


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
    monkeypatch.setattr(one_pass, "TILE", 256)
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
        {"cruise_speed": 0.3, "landmarks": True},
    ],
    ids=str,
)
def test_the_check_passes_a_sound_kernel(options):
    outcome = checked(**options)
    assert isinstance(outcome, OnePassSimulation), outcome


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("weights += pre[:, None]", "weights += before[:, None]"),
        ("tl.sum(before * h, axis=0)", "tl.sum(pre * h * 0, axis=0)"),
        ("x <= threshold, 0.0, x", "x <= threshold + 1, 0.0, x"),
        ("tl.store(critic + at, w, mask=real)", "undefined()"),
    ],
)
def test_the_check_catches_a_broken_kernel(right, wrong, tmp_path, monkeypatch):
    from torchtdhl.engines.batched import kernel

    source = Path(kernel.__file__).read_text("utf-8")
    assert right in source
    name = tmp_path.name.replace("-", "_")
    (tmp_path / f"{name}.py").write_text(source.replace(right, wrong), "utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(kernel, "one_pass", __import__(name).one_pass)
    assert re.search("differ from the modules'|undefined", checked())


def never_rewards(simulation):
    simulation.world.amount.zero_()


def never_reaches_a_goal(simulation):
    simulation.world.goal_radius_squared.zero_()


def never_ends_a_reward(simulation):
    simulation.world.reward_steps.clamp_(max=5)


def has_no_time_limit(simulation):
    simulation.world.limit.add_(1)


def never_guides(simulation):
    simulation.world.guide_to.zero_()


def learns_in_probes(simulation):
    simulation.world.probe.zero_()


def has_no_edge(simulation):
    simulation.world.arena.half_size = torch.tensor(5.0)


def has_no_walls(simulation):
    simulation.world.arena.walls.fill_(torch.nan)


def has_no_obstacles(simulation):
    simulation.world.arena.obstacles.fill_(torch.nan)


@pytest.mark.parametrize(
    ("fault", "event"),
    [
        (never_rewards, "reaches the goal"),
        (never_reaches_a_goal, "reaches the goal"),
        (never_ends_a_reward, "finishes its reward"),
        (has_no_time_limit, "(runs out of time|is guided)"),
        (never_guides, "is guided to the goal"),
        (learns_in_probes, "starts a probe"),
        (has_no_edge, "meets the edge"),
        (has_no_walls, "meets a wall"),
        (has_no_obstacles, "meets an obstacle"),
    ],
)
def test_the_check_catches_a_step_that_mishandles_one_event(fault, event):
    def miscompiled(function):
        def step(simulation):
            fault(simulation)
            function(simulation)

        return step

    arena = {
        "size": 4,
        "walls": [{"from": [-0.1, -0.5], "to": [0.1, -0.5]}],
        "obstacles": [{"centre": [0.6, 0.6], "radius": 0.05}],
    }
    outcome = checked(miscompiled, agents=8, arena=arena, stages=[stage(guide=True)])
    assert re.search(f"when an agent {event}", str(outcome))


def test_one_agent_meets_every_event_in_turn_and_is_left_as_it_was():
    def without_edge(function):
        return lambda simulation: has_no_edge(simulation) or function(simulation)

    assert "meets the edge" in checked(without_edge, agents=1, arena={"size": 4})
    simulation = checked(agents=1)
    fresh = build_agent(resolve({"task": "6pa", "hidden_units": 60}), [0]).to(DEVICE)
    torch.testing.assert_close(simulation.agent.state_dict(), fresh.state_dict(), rtol=0, atol=0)


def test_a_missing_tool_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr(trust.sysconfig, "get_paths", lambda _: {"include": str(tmp_path)})
    assert f"no Python.h in {tmp_path}" in checked()
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", "")
    assert "no C compiler" in checked()
    monkeypatch.setattr(trust, "find_spec", lambda name: None)
    assert checked() == "Triton is not installed"


def test_a_compilers_own_error_is_shown():
    def backend(graph_module, inputs):
        raise OSError("libcuda.so cannot be found")

    torch.compiler.reset()
    outcome = checked(partial(torch.compile, backend=backend, fullgraph=True))
    assert outcome == "it failed (OSError: libcuda.so cannot be found)"


def other_numbers(settings):
    """Another value for each number among the settings that leaves every shape as it is."""
    numbers = {name: getattr(settings, name, None) for name in ALL_SETTINGS}
    changed = {name: 0.8 * value for name, value in numbers.items() if isinstance(value, float)}
    return changed | {"dt": 0.05, "max_time": 100, "probe_time": 20, "seed": 5}


@pytest.mark.parametrize("task", ["6pa", pytest.param("6pa-transient", marks=pytest.mark.slow)])
def test_a_sweep_over_numbers_compiles_once(task):
    graphs = []

    def backend(graph_module, inputs):
        graphs.append(graph_module)
        return graph_module.forward

    torch.compiler.reset()
    counting = partial(torch.compile, backend=backend, fullgraph=True, dynamic=False)
    usual = resolve({"task": task, "max_speed": 0.3})
    assert isinstance(checked(counting, task=task, max_speed=0.3), OnePassSimulation)
    assert len(graphs) == 2
    changed = {}
    for name, value in other_numbers(usual).items():
        with suppress(InputError):
            resolve({"task": task, **changed, name: value})
            changed[name] = value
    assert {"learning_rate", "dt", "reward", "max_speed", "actor_noise"} <= changed.keys()
    # Passing the check also shows that the new values are the ones in use.
    outcome = checked(counting, task=task, **changed)
    assert isinstance(outcome, OnePassSimulation), outcome
    assert len(graphs) == 2


@pytest.mark.slow
def test_the_light_part_compiles():
    assert isinstance(checked(inductor, task="6pa-transient"), OnePassSimulation)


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
