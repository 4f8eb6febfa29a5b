"""What can be shown about the CUDA path with no GPU, and then what needs one."""

import logging
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch
from helpers import run_engine, stage, train
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from traces import TRACES, check_trace

from torchtdhl import Model
from torchtdhl._base.torch_state import can_read_values
from torchtdhl.circuit import ThreeFactorRule, TwoFactorRule
from torchtdhl.circuit.ring import small_product
from torchtdhl.engines.batched.engine import TorchEngine
from torchtdhl.engines.batched.replay import BlockRunner
from torchtdhl.engines.batched.simulation import Simulation
from torchtdhl.examples import EligibilityTraceRule
from torchtdhl.models.build import build_agent
from torchtdhl.models.stages import enter_stage
from torchtdhl.options.resolve import resolve
from torchtdhl.world.protocol import Schedule


class NoCritic(Model):
    has_critic = False


WALL = {"shape": "circle", "walls": [{"from": [-0.3, -0.4], "to": [0.3, -0.4]}]}
SPARSE = {"model": "reservoir", "hidden_units": 200, "connection_probability": 0.01}
CASES = {
    "nonlinear": ({"task": "6pa"}, {}),
    "expanded": ({"task": "1pa", "model": "expanded", "td_scheme": "backward"}, {}),
    "reservoir": ({"task": "6pa-transient", "model": "reservoir", "arena": WALL}, {}),
    "sparse": ({"task": "6pa", **SPARSE}, {}),
    "sparse, each its own": ({"task": "6pa", "shared_reservoir": False, **SPARSE}, {}),
    "one shot": ({"task": "6pa", "model": "one_shot", "navigation_share": 0.5}, {}),
    "table": ({"task": "dmp", "model": "one_shot", "association": "table"}, {}),
    "rate maps": ({"task": "6pa", "rate_maps": [[[0, 1], [2, 3]]]}, {}),
    "no critic": ({"task": "6pa", "model": NoCritic()}, {"model": NoCritic()}),
    "body": ({"task": "6pa", "cruise_speed": 0.3, "arena": WALL, "landmarks": True}, {}),
    "own rule": ({"task": "6pa"}, {"actor_rule": EligibilityTraceRule()}),
}


def simulation_for(case, device):
    options, parts = CASES[case]
    settings = resolve({"hidden_units": 32} | options)
    simulation = Simulation(settings, build_agent(settings, [0, 1, 2], parts)).to(device)
    enter_stage(
        simulation.agent, 1, settings, 1, resolve({"stages": [stage(remap=True)]}).stages[0]
    )
    simulation.begin_trial(torch.arange(3, device=device), [Schedule(settings, 0)[0]] * 3)
    return simulation


class OnlyMeta(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        assert all(tensor.is_meta for tensor in tensors), func
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("case", CASES)
def test_the_step_runs_on_the_meta_device(case):
    simulation = simulation_for(case, "meta")
    before = list(simulation.buffers())
    with OnlyMeta():
        tick = simulation(simulation.noise[:, 0])
    assert tick.shape == (3, 9)
    assert list(map(id, before)) == list(map(id, simulation.buffers()))


@pytest.mark.thorough
@pytest.mark.parametrize("case", ["nonlinear", "reservoir", "sparse", "body"])
def test_the_step_is_one_graph(case):
    eager, traced = simulation_for(case, "cpu"), simulation_for(case, "cpu")
    step = torch.compile(traced, fullgraph=True, backend="eager")
    for noise in torch.randn(
        3, *eager.noise[:, 0].shape, generator=torch.Generator().manual_seed(0)
    ):
        torch.testing.assert_close(step(noise), eager(noise))


class TapeCapture(TorchDispatchMode):
    """A CUDA graph's contract on the CPU: a fixed list of operators on fixed memory, no Python."""

    def __init__(self, simulation):
        super().__init__()
        self.simulation, self.tape = simulation, []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        assert func is not torch.ops.aten._local_scalar_dense.default
        result = func(*args, **(kwargs or {}))
        if not func.is_view:
            self.tape.append(
                (func, args, kwargs or {}, None if func._schema.is_mutable else result)
            )
        return result

    def warm_up(self, block):
        block()

    def record(self, block):
        saved = [(buffer, buffer.clone()) for buffer in self.simulation.buffers()]
        with self:
            block()
        for buffer, values in saved:
            buffer.copy_(values)
        return self.replay

    def replay(self):
        for func, args, kwargs, memory in self.tape:
            result = func(*args, **kwargs)
            if memory is not None:
                memory.copy_(result)


class ReplayingEngine(TorchEngine):
    def _capture(self):
        return TapeCapture(self.simulation)


QUICK = ("relu_backward", "transient_bump_reservoir")


@pytest.mark.thorough
@pytest.mark.parametrize(
    "path",
    [pytest.param(p, id=p.stem, marks=[] if p.stem in QUICK else pytest.mark.slow) for p in TRACES],
)
def test_replayed_blocks_follow_the_traces(path):
    check_trace(path, ReplayingEngine)


@pytest.mark.thorough
def test_replayed_blocks_move_a_body_as_the_modules_do():
    task = {"stages": [stage()], "model": "classic", "max_time": 5, "arena": WALL}
    settings = resolve(task | {"cruise_speed": 0.6, "speed_time": 0.3, "wall_push": -0.5})
    replayed, eager = (run_engine(each, settings)[0] for each in (ReplayingEngine, TorchEngine))
    assert len(replayed) == len(eager) == 2
    for found, expected in zip(replayed, eager, strict=True):
        torch.testing.assert_close(found.steps, expected.steps, rtol=0, atol=0)


def test_a_failed_capture_falls_back_to_eager(caplog):
    class Failing(TapeCapture):
        def record(self, block):
            raise RuntimeError("operation not permitted when stream is capturing")

    simulation = simulation_for("nonlinear", "cpu")
    run_block = BlockRunner(simulation, Failing(simulation))
    run_block()
    run_block()
    assert simulation.world.steps.tolist() == [32] * 3
    assert "No CUDA graph is used, as its capture failed" in caplog.text
    assert "not permitted when stream is capturing" in run_block.why_no_graph


class FadingRule(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = 0.01

    def forward(self, weight, pre, td_error):
        self.rate *= 0.97
        weight.add_(self.rate)


def test_a_module_that_changes_a_plain_attribute_is_not_replayed(caplog):
    settings = resolve({"stages": [stage()], "hidden_units": 8, "max_time": 6})
    replayed, eager = (
        run_engine(engine, settings, parts={"critic_rule": FadingRule()})[1].weights["train"]
        for engine in (ReplayingEngine, TorchEngine)
    )
    assert (replayed["critic.weight"] == eager["critic.weight"]).all()
    assert "changes the plain attribute agent.critic_rule.rate" in caplog.text


def test_a_module_with_a_hook_is_not_replayed(caplog):
    simulation, calls = simulation_for("nonlinear", "cpu"), []
    simulation.agent.td_error.register_forward_hook(lambda *_: calls.append(1))
    run_block = BlockRunner(simulation, TapeCapture(simulation))
    run_block()
    run_block()
    assert len(calls) == 32
    assert "would not call a module's forward hook" in caplog.text


def test_a_replayed_block_computes_an_edited_rule(monkeypatch):
    usual_forward = TwoFactorRule.forward

    def with_drift(self, weight, pre, td_error):
        usual_forward(self, weight, pre, 0 * td_error)
        weight.add_(2**-10)

    monkeypatch.setattr(TwoFactorRule, "forward", with_drift)
    settings = resolve(
        {"stages": [stage(sessions=2, probes=2)], "hidden_units": 8, "max_time": 4, "probe_time": 2}
    )
    _, record = run_engine(ReplayingEngine, settings)
    training_steps = sum(row.steps for row in record.rows if not row.probe)
    assert (record.weights["train"]["critic.weight"] == training_steps * 2**-10).all()


def test_out_of_memory_halves_the_chunk(tmp_path, monkeypatch, caplog):
    run_block = Simulation.run_block

    def small_device(self):
        if len(self.closing) > 2:
            raise torch.OutOfMemoryError
        run_block(self)

    monkeypatch.setattr(Simulation, "run_block", small_device)
    run = train(tmp_path, engine="torch", agents=5, sessions=1, max_time=1)
    assert run.finished
    assert len(run.trials) == 30
    assert "with 5 agents: trying 3" in caplog.text
    assert "trying 2" in caplog.text


def test_rounding_does_not_change_while_another_thread_compiles():
    generator = torch.Generator().manual_seed(0)
    rates, matrix = (torch.randn(*shape, generator=generator) for shape in ((8, 40), (40, 40)))
    meanwhile = []

    def backend(graph_module, inputs):
        with ThreadPoolExecutor(1) as other:
            meanwhile.append(other.submit(small_product, rates, matrix).result())
            meanwhile.append(other.submit(can_read_values, rates).result())
        return graph_module.forward

    compiled = torch.compile(small_product, backend=backend, fullgraph=True)(rates, matrix)
    assert not torch.equal(compiled, rates @ matrix)
    assert torch.equal(meanwhile[0], rates @ matrix)
    assert meanwhile[1]


@pytest.mark.cuda
@pytest.mark.parametrize("path", TRACES, ids=lambda path: path.stem)
def test_traces_on_a_gpu(path, caplog):
    with caplog.at_level(logging.WARNING):
        check_trace(path, partial(TorchEngine, device="cuda"))
    assert not [record for record in caplog.records if record.name == "torchtdhl"]


@pytest.mark.cuda
def test_an_edit_counts_on_a_gpu(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(ThreeFactorRule, "forward", lambda *_: None)
    weights = train(tmp_path, device="cuda", goal_radius=0.5).weights()
    assert "one-pass step is not used, as ThreeFactorRule in circuit/rules.py is" in caplog.text
    assert weights["critic.weight"].any()
    assert not weights["actor.weight"].any()


@pytest.mark.cuda
@pytest.mark.parametrize("one_pass", [True, False])
@pytest.mark.parametrize("cuda_graphs", [True, False])
def test_training_on_a_gpu(cuda_graphs, one_pass, tmp_path, caplog):
    ways = {"cuda_graphs": cuda_graphs, "one_pass": one_pass}
    run = train(tmp_path, "1pa", small=False, agents=16, device="cuda", **ways)
    assert not [record for record in caplog.records if record.name == "torchtdhl"]
    latency = run.trials.groupby("session")["latency_s"].mean()
    assert latency[9] < 0.6 * latency[1]
