"""On a GPU, the next block runs while the host reads the last one."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import stage
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchtdhl.engines.batched.engine import TorchEngine
from torchtdhl.engines.batched.simulation import Simulation
from torchtdhl.engines.learner import Learner
from torchtdhl.engines.records import AgentRecord
from torchtdhl.models.build import build_agent
from torchtdhl.options.resolve import resolve
from torchtdhl.world.protocol import Schedule

STAGES = [
    stage(sessions=2, probes=[2], guide=True),
    stage("lesion", silence={"hidden": 0.3}, remap=True),
]
BRIEF = {"max_time": 6, "probe_time": 2, "goal_radius": 0.4, "hidden_units": 24}
CASES = {
    "nonlinear": {"learning_rate": 1e-3},
    "backward": {"td_scheme": "backward", "probe_plasticity": True, "learning_rate": 1e-3},
    "reservoir": {"model": "reservoir", "transient_cue": True, "bump": True},
    "one shot": {"model": "one_shot", "navigation_share": 0.5},
    "table": {"model": "one_shot", "association": "table"},
    "diverging": {"learning_rate": 1e6},
}


class OverlappingEngine(TorchEngine):
    def _overlaps(self):
        return True


class TurnTakingEngine(TorchEngine):
    def _overlaps(self):
        return False


def learners_for(settings, agents):
    return [Learner(AgentRecord(agent), Schedule(settings, agent)) for agent in range(agents)]


def records_from(engine, options, device="cpu"):
    stages = STAGES[:1] if options.get("association") == "table" else STAGES
    brief = {name: value for name, value in BRIEF.items() if name != "hidden_units"}
    settings = resolve({"stages": stages, **(BRIEF if len(stages) > 1 else brief), **options})
    learners = learners_for(settings, 4)
    list(engine(settings, build_agent(settings, range(4)), learners, device=device).run())
    return [learner.record.snapshot() for learner in learners]


def assert_same_results(records, expected_records, tolerance):
    for record, expected in zip(records, expected_records, strict=True):
        assert record.diverged == expected.diverged
        np.testing.assert_allclose(record.rows, expected.rows, rtol=tolerance, atol=tolerance)
        for stage_name, weights in expected.weights.items():
            for name, values in weights.items():
                learned = record.weights[stage_name][name]
                np.testing.assert_allclose(learned, values, rtol=tolerance, atol=tolerance)


@pytest.mark.thorough_after(1)
@pytest.mark.parametrize("case", CASES)
def test_results_do_not_depend_on_the_overlap(case, monkeypatch):
    # As in the one-pass step. The size of a batch can change how a product rounds.
    monkeypatch.setattr(Simulation, "shrinks", False)
    overlapped, in_turn = (
        records_from(engine, CASES[case]) for engine in (OverlappingEngine, TurnTakingEngine)
    )
    assert_same_results(overlapped, in_turn, tolerance=0)
    assert any(record.diverged for record in in_turn) == (case == "diverging")


def test_a_batch_shrinks_while_blocks_overlap(monkeypatch):
    sizes, shrink = [], TorchEngine._shrink
    in_turn = records_from(TurnTakingEngine, CASES["nonlinear"])
    monkeypatch.setattr(TorchEngine, "_shrink", lambda self: sizes.append(1) or shrink(self))
    assert_same_results(records_from(OverlappingEngine, CASES["nonlinear"]), in_turn, 1e-4)
    assert sizes


@pytest.mark.cuda
def test_results_do_not_depend_on_the_overlap_on_a_gpu():
    overlapped, in_turn = (
        records_from(engine, CASES["nonlinear"], "cuda")
        for engine in (TorchEngine, TurnTakingEngine)
    )
    assert_same_results(overlapped, in_turn, tolerance=0)


class NoWaiting(TorchDispatchMode):
    """A GPU's queue is emptied by reading a value, which `meta` refuses, or by a blocking copy."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        leaves = tree_leaves((args, kwargs, result))
        devices = {leaf.device.type for leaf in leaves if isinstance(leaf, torch.Tensor)}
        assert len(devices) < 2 or kwargs.get("non_blocking"), func
        return result


@pytest.mark.parametrize("case", ["nonlinear", "reservoir", "one shot"])
def test_the_host_waits_only_for_the_results_of_the_block_before_last(case):
    events = []

    class MetaEngine(OverlappingEngine):
        def _download(self, results):
            block = events.count("queue")
            events.append("queue")
            # Every trial ends in its first block.
            arrays = {name: np.zeros(values.shape, "f") for name, values in results.items()}
            return SimpleNamespace(wait=lambda: events.append(block) or arrays)

    options = {"stages": [stage(sessions=9)], "tensorboard": False, **BRIEF, **CASES[case]}
    settings = resolve(options)
    agent, learners = build_agent(settings, range(2)), learners_for(settings, 2)
    engine = MetaEngine(settings, agent, learners, lambda *_: torch.Tensor.normal_, "meta")
    engine.run_block = lambda: None
    trials = engine.run()
    # Entering a stage may wait.
    next(trials)
    with NoWaiting():
        assert len(list(trials)) == 2 * 9 * 2 - 1
    assert events[:7] == ["queue", "queue", 0, "queue", 1, "queue", 2]
