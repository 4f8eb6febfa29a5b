from itertools import count

import numpy as np
import pytest
import torch
from helpers import AGREEMENT, EVERY_KEY, run_engine, stage, train, trials_bytes
from hypothesis import given, settings
from hypothesis import strategies as st

from torchtdhl.engines.batched.engine import TorchEngine
from torchtdhl.engines.batched.simulation import Simulation
from torchtdhl.engines.fused.engine import FusedEngine
from torchtdhl.engines.learner import Learner
from torchtdhl.engines.noise import numpy_noise
from torchtdhl.engines.records import AgentRecord
from torchtdhl.models.build import build_agent
from torchtdhl.options.resolve import read_options, resolve
from torchtdhl.world.protocol import Schedule

SHORT = {"max_time": 3.2, "probe_time": 1.5, "goal_radius": 0.55, "learning_rate": 1e-3}
TRANSIENT = {"transient_cue": True, "cue_duration": 0.5}
SPARSE = {"hidden_units": 200, "connection_probability": 0.01, "goal_radius": 0.7}
LESIONS = [
    stage(),
    stage(
        "lesion",
        after="train",
        remap=True,
        silence={"hidden": 0.5, "place_cells": 0.3},
        freeze="critic",
    ),
    stage("later", after="lesion", probes=1),
]
EVERY_KEY_OPTIONS = read_options(EVERY_KEY) | {"learning_rate": 1e-4}
ENGINES = [FusedEngine, TorchEngine]


def short(**options):
    size = {} if options.get("model") == "classic" else {"hidden_units": 100}
    return resolve({"stages": [stage(sessions=2)], **SHORT, **size, **options})


@pytest.mark.thorough_after(3)
@pytest.mark.agreement
@pytest.mark.parametrize(
    "options",
    [
        {"stages": LESIONS},
        {"stages": LESIONS, "rate_maps": np.random.default_rng(0).random((20, 5, 8)) - 0.2},
        EVERY_KEY_OPTIONS,
        EVERY_KEY_OPTIONS | {"whole_move": False, "td_scheme": "backward", "model": "linear"},
        {"stages": LESIONS, "model": "linear", "td_scheme": "backward"},
        {
            "model": "expanded",
            "bump": True,
            "stages": [stage(sessions=3, silence={"bump": 0.5, "hidden": 0.2})],
        },
        {"model": "classic", **TRANSIENT},
        {"model": "reservoir", "stages": LESIONS, "threshold": 1, "start_noise": 0.2},
        {
            "model": "reservoir",
            "activation": "linear",
            "td_scheme": "backward",
            "shared_reservoir": False,
            "learning_rate": 1e-4,
            **TRANSIENT,
        },
        {"activation": "phi_b", "threshold": 0.5, "td_scheme": "backward", **TRANSIENT},
        {"activation": "phi_b", "threshold": 1.5, "stages": LESIONS, "learning_rate": 1e-4},
        {"activation": "leaky_relu", "bump": False, **TRANSIENT},
        # Layers large enough to be folded
        {"stages": LESIONS, "hidden_units": 400, "learning_rate": 2e-4},
        {"activation": "leaky_relu", "hidden_units": 300, "learning_rate": 2e-4},
        {"activation": "phi_b", "threshold": 0.5, "hidden_units": 300, "learning_rate": 1e-4},
        {
            "hidden_units": 300,
            "learning_rate": 2e-4,
            "bump": False,
            "goal_radius": 0.7,
            **TRANSIENT,
        },
        {"model": "reservoir", "stages": LESIONS, "threshold": 1, **SPARSE},
        {"model": "reservoir", "shared_reservoir": False, "threshold": 1, **SPARSE},
        {
            "activation": "softplus",
            "actor_units": 50,
            "start_noise": 0.2,
            "place_cells_per_side": 9,
        },
        {
            "activation": "phi_b",
            "threshold": -1,
            "excitatory_inputs": 30,
            "standardise_weights": True,
        },
        {
            "arena": {"shape": "circle", "size": 2},
            "probes": [2],
            "probe_plasticity": True,
            "cue_cells": 70,
        },
        {"actor_subtracts_mean": True, "actor_units": 50},
        {"cue_cells": 0, "hidden_units": 300, "learning_rate": 2e-4},
        {"cue_cells": 0, "activation": "tanh"},
        {"cue_cells": 0, "model": "classic"},
    ],
    ids=lambda options: "-".join(options),
)
def test_engines_agree_step_for_step(options):
    (fused, fused_record), (batched, batched_record) = (
        run_engine(e, short(**options)) for e in ENGINES
    )
    assert len(fused) == len(batched) == short(**options).trials_per_agent
    for ours, theirs in zip(fused, batched, strict=True):
        np.testing.assert_allclose(ours.steps, theirs.steps, atol=AGREEMENT)
    assert any(row.rewarded for row in fused_record.rows)
    for name, weights in batched_record.weights.items():
        for key, expected in weights.items():
            assert np.abs(expected).max() > 0
            np.testing.assert_allclose(
                fused_record.weights[name][key], expected, atol=AGREEMENT * np.abs(expected).max()
            )


@pytest.mark.parametrize("engine", ENGINES)
@settings(max_examples=4)
@given(seed=st.integers(0, 999), scheme=st.sampled_from(["forward", "backward"]))
def test_probes_and_freezes_change_no_weight(engine, seed, scheme):
    stages = [
        stage(),
        stage("probe", after="train", probes=1),
        stage("frozen", after="train", freeze="actor"),
    ]
    weights = run_engine(
        engine, short(stages=stages, seed=seed, td_scheme=scheme, goal_radius=0.6)
    )[1].weights
    for key, trained in weights["train"].items():
        np.testing.assert_array_equal(weights["probe"][key], trained)
        assert np.array_equal(weights["frozen"][key], trained) == (key == "actor.weight")


@pytest.mark.parametrize("engine", ENGINES)
def test_a_branch_does_not_depend_on_its_siblings(engine):
    both = [stage(), stage("a", after="train"), stage("b", after="train")]
    with_sibling, alone = (run_engine(engine, short(stages=s))[1] for s in (both, both[::2]))
    np.testing.assert_array_equal(
        with_sibling.weights["b"]["actor.weight"], alone.weights["b"]["actor.weight"]
    )


@pytest.mark.parametrize("model", ["classic", "expanded", "linear", "nonlinear", "reservoir"])
def test_nothing_requires_a_gradient(model):
    options = short(model=model, bump=True)
    simulation = Simulation(options, build_agent(options, [0, 1]))
    with torch.enable_grad():
        assert not simulation(simulation.noise[:, 0]).requires_grad
    assert not list(simulation.parameters())
    assert not any(buffer.requires_grad for buffer in simulation.buffers())


def test_agents_in_a_batch_do_not_wait_for_or_affect_each_other():
    options = short(model="reservoir", shared_reservoir=False, max_time=20, threshold=1)
    learners = [Learner(AgentRecord(agent), Schedule(options, agent)) for agent in range(4)]
    finished = list(
        TorchEngine(options, build_agent(options, [0, 1, 2, 3]), learners, numpy_noise(0)).run()
    )
    assert all(learner.record.idle_steps < 16 * 4 for learner in learners)
    alone = run_engine(TorchEngine, options, agent=3)[0]
    together = [trial for trial in finished if trial.agent == 3]
    np.testing.assert_allclose(together[0].steps[:20], alone[0].steps[:20], atol=1e-3)
    assert [result.trial for result in together] == [result.trial for result in alone]


def test_reservoir_weights():
    def recurrent(**options):
        return build_agent(
            short(model="reservoir", hidden_units=400, **options), [0, 1]
        ).hidden.recurrent

    sparse = recurrent(connection_probability=0.2)
    assert float((sparse != 0).float().mean()) == pytest.approx(0.2, abs=0.01)
    assert float(sparse[sparse != 0].var()) == pytest.approx(1 / 80, rel=0.05)
    assert not torch.equal(*recurrent(shared_reservoir=False))
    exact, rounded = (
        run_engine(TorchEngine, short(model="reservoir", reservoir_precision=p, max_time=0.5))[0]
        for p in ("float32", "bfloat16")
    )
    np.testing.assert_allclose(rounded[0].steps[:, :2], exact[0].steps[:, :2], atol=0.01)


@pytest.mark.thorough
@settings(max_examples=4)
@given(stop_after=st.integers(1, 150))
def test_fused_reservoirs_go_on_alone_as_they_would_have_together(stop_after):
    options = short(model="reservoir", stages=LESIONS, threshold=1, start_noise=0.2, bump=True)

    def advance(records, stop=lambda: False):
        learners = [Learner(record, Schedule(options, record.agent)) for record in records]
        list(
            FusedEngine(options, build_agent(options, [r.agent for r in records]), learners).run(
                stop
            )
        )
        return [record.snapshot() for record in records]

    blocks = count()
    whole = advance([AgentRecord(agent) for agent in range(3)])
    stopped = advance([AgentRecord(a) for a in range(3)], lambda: next(blocks) == stop_after)
    for expected, record in zip(whole, stopped, strict=True):
        np.testing.assert_equal(vars(advance([record])[0]), vars(expected))


@pytest.mark.thorough_after(1)
@pytest.mark.parametrize("model", ["nonlinear", "linear", "reservoir"])
def test_an_agent_is_the_same_in_any_population(model, tmp_path):
    def rows_of_agent_1(agents, workers, seed=0):
        run = train(
            tmp_path / f"{agents}-{workers}-{seed}",
            model=model,
            engine="fused",
            agents=agents,
            workers=workers,
            seed=seed,
            probes=[2],
        )
        return [line for line in trials_bytes(run).splitlines() if line.startswith(b"1,")]

    rows = rows_of_agent_1(2, 1)
    assert len(rows) == 12
    assert rows == rows_of_agent_1(5, 1) == rows_of_agent_1(5, 2) == rows_of_agent_1(2, 2)
    assert rows != rows_of_agent_1(2, 1, seed=1)
