"""Every part can be replaced, and whatever learns is a pathway."""

import inspect

import numpy as np
import pytest
import torch
from helpers import QUIET, run_engine, stage, train, trials_bytes
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import torchtdhl
from torchtdhl import InputError, analysis, circuit
from torchtdhl.animals.fitting.free import without_learning
from torchtdhl.engines.batched.engine import TorchEngine
from torchtdhl.models.build import build_agent
from torchtdhl.models.pathways import plastic_buffers
from torchtdhl.models.stages import load_weights
from torchtdhl.options.resolve import resolve
from torchtdhl.settings.parts import PARTS, usual_name
from torchtdhl.usercode.check import check_users_code

SHORT = {"max_time": 1.5, "probe_time": 1, "goal_radius": 0.6, "sessions": 1}


class Stripes(nn.Module):
    def forward(self, position):
        return torch.cat([position.sin(), position.cos(), (3 * position).cos()], dim=1)


class CueParity(nn.Module):
    def forward(self, cue):
        return torch.stack([cue % 2 == 0, cue % 2 == 1], dim=1).float()


class Counter(torchtdhl.PopulationModule):
    """It counts its calls, with no thought for probes."""

    def build(self, context):
        self.register_per_agent("calls", torch.zeros(len(context.population), 1), "plastic")

    def forward(self, inputs):
        self.calls += 1
        return inputs


class CallsItsPart(circuit.Agent):
    def find_features(self, inputs, noise=None):
        return super().find_features(self.relay(inputs), noise)


class WithRelay(torchtdhl.models.Classic):
    agent_class = CallsItsPart

    def build(self, context):
        return super().build(context, relay=Counter())


def test_the_table_has_every_part_that_an_agent_takes():
    arguments = inspect.signature(circuit.Agent.__init__).parameters.values()
    taken = {usual_name(each.name) for each in arguments if each.default is None}
    assert taken - {"generator"} == PARTS.keys() - {"activation", "body"}


@pytest.mark.parametrize(
    "part",
    [
        {"place_cells": circuit.PlaceCells()},
        {"cue_cells": circuit.CueCells()},
        {"actor": circuit.Actor()},
        {"critic": circuit.Critic()},
        {"td_error": circuit.TDError()},
    ],
    ids=lambda part: min(part),
)
def test_a_standard_part_that_is_passed_in_changes_nothing(part, tmp_path):
    usual = train(tmp_path / "usual", engine="torch", **SHORT)
    assert trials_bytes(train(tmp_path / "own", engine="torch", **SHORT, **part)) == trials_bytes(
        usual
    )


def test_any_modules_serve_as_place_and_cue_cells(tmp_path):
    parts = {"place_cells": Stripes(), "cue_cells": CueParity()}
    run = train(tmp_path, model="classic", engine="torch", **SHORT, **parts)
    assert run.weights()["actor.weight"].shape == (6 + 2, 40)
    recording = analysis.record_probe(run, cue=2, start=(0.1, 0.2), **parts)
    expected = [*Stripes()(torch.tensor([[0.1, 0.2]]))[0], 1, 0]
    np.testing.assert_allclose(recording.activity["senses"][0], expected)


def test_a_stage_remaps_and_silences_any_place_cells(tmp_path):
    stages = [stage(), stage("new", after="train", remap=True, silence={"place_cells": 0.5})]
    run = train(tmp_path, stages=stages, engine="torch", place_cells=Stripes(), **SHORT)
    place, cue = torch.tensor([[0.1, 0.2]]), torch.tensor([1])
    before, after = (
        run.agent(0, name, place_cells=Stripes()).senses(place, None, cue)[0, :6]
        for name in ("train", "new")
    )
    assert (after == 0).sum() == 3
    assert set(after[after != 0].tolist()) < set(before.tolist())
    assert (after[after != 0] != before[after != 0]).any()


class MovingFields(circuit.Agent):
    def after_trial(self):
        self.place_cells.centres += 0.01


class PlasticFields(torchtdhl.models.Classic):
    agent_class = MovingFields

    def build(self, context):
        agent = super().build(context)
        cells = agent.place_cells
        cells.register_per_agent("centres", cells.centres * 0.5, "plastic")
        return agent


def test_a_remap_shuffles_learned_fields_once(tmp_path):
    still = {"freeze": "place_cells", "sessions": 2}
    stages = [
        stage(),
        stage("new", after="train", remap=True, **still),
        stage("on", after="new", **still),
    ]
    options = SHORT | {"sessions": None, "stages": stages, "engine": "torch"}
    run = torchtdhl.train(out=tmp_path, model=PlasticFields(), agents=1, **QUIET, **options)
    first, new, last = (run.weights(0, s["name"])["place_cells.centres"] for s in stages)
    np.testing.assert_allclose(first, circuit.PlaceCells().grid * 0.5 + 0.02, atol=1e-6)
    assert not np.array_equal(first, new)
    assert sorted(first.tolist()) == sorted(new.tolist())
    np.testing.assert_array_equal(new, last)
    np.testing.assert_array_equal(run.weights()["senses.place_cells.centres"], last)


def test_a_further_part_is_stored_frozen_and_silenced_by_its_name(tmp_path):
    stages = [
        stage(),
        stage("frozen", after="train", freeze="relay"),
        stage("silent", after="train", silence={"relay": 1}),
    ]
    run = torchtdhl.train(
        out=tmp_path, model=WithRelay(), stages=stages, engine="torch", agents=2, **QUIET, **SHORT
    )
    first, frozen, silent = (run.weights(1, each["name"]) for each in stages)
    steps = run.trials.query("agent == 1").groupby("stage")["steps"].sum()
    assert first["relay.calls"] == frozen["relay.calls"] == steps["train"]
    assert not np.array_equal(first["actor.weight"], frozen["actor.weight"])
    assert silent["relay.calls"] == steps["train"] + steps["silent"]
    np.testing.assert_array_equal(first["actor.weight"], silent["actor.weight"])
    assert torchtdhl.load(tmp_path).stage("silent").silence.of_parts == {"relay": 1}


def test_a_part_that_is_passed_beside_a_model_wins(tmp_path):
    run = torchtdhl.train(
        "1pa",
        out=tmp_path,
        model=WithRelay(),
        relay=nn.Identity(),
        engine="torch",
        agents=1,
        **QUIET,
        **SHORT,
    )
    assert "relay.calls" not in run.weights()


def test_a_sweep_compares_parts_and_resumes_with_them(tmp_path):
    cells = [Stripes(), circuit.PlaceCells(3)]
    grid = {"task": "1pa", "model": "classic", "agents": 1, "grid": {"place_cells": cells}}
    result = torchtdhl.sweep(grid, out=tmp_path, engine="torch", **QUIET, **SHORT)
    assert list(result.results["place_cells"]) == [repr(module) for module in cells]
    runs = [torchtdhl.load(tmp_path / name) for name in result.results["condition"]]
    assert [len(run.weights()["critic.weight"]) for run in runs] == [6 + 18, 9 + 18]
    with pytest.raises(InputError, match=r"Pass place_cells=\[Stripes"):
        torchtdhl.resume(tmp_path, place_cells=cells[0])
    assert torchtdhl.resume(tmp_path, place_cells=cells, quiet=True).results.equals(result.results)


class SkipsLesions(circuit.Agent):
    def find_features(self, inputs, noise=None):
        return self.hidden(inputs)


class Noiseless(circuit.Actor):
    def respond(self, drive, noise):
        return self.rates.copy_(drive.relu())


class Skipping(torchtdhl.Model):
    agent_class = SkipsLesions


@pytest.mark.parametrize(
    ("options", "in_stage", "words"),
    [
        ({"actor_rul": circuit.ThreeFactorRule()}, {}, "Did you mean 'actor_rule'"),
        ({"actor": Stripes()}, {}, "instance of torchtdhl.circuit.Actor"),
        ({"place_cells": Stripes}, {}, r"write place_cells=Stripes\(\)"),
        ({"place_cells": nn.Flatten(0)}, {}, r"should give \[agents, units\]"),
        ({}, {"freeze": "actr"}, "Did you mean 'actor'"),
        ({}, {"silence": {"hiden": 0.5}}, "Did you mean 'hidden'"),
        ({"model": Skipping()}, {"silence": {"hidden": 0.5}}, "silence.hidden would make no"),
        ({"actor": Noiseless()}, {"settings": {"actor_noise": 1}}, "actor_noise would make no"),
    ],
)
def test_what_would_be_ignored_is_refused(options, in_stage, words, tmp_path):
    with pytest.raises(InputError, match=words):
        train(tmp_path / "run", stages=[stage(**in_stage)], **options)
    assert not (tmp_path / "run").exists()


def test_a_setting_of_a_replaced_part_gets_a_warning(tmp_path, caplog):
    train(tmp_path, actor=circuit.Actor(), actor_speed=5, engine="torch", **SHORT)
    assert "actor_speed does not reach your own actor" in caplog.text


@pytest.mark.parametrize("setting", [{"actor_speed": 5}, {"start_noise": 1}, {"actor_noise": 1}])
def test_a_part_from_a_models_build_is_warned_of_only_what_it_ignores(setting, caplog):
    class Noisy(torchtdhl.models.Classic):
        def build(self, context):
            return super().build(context, actor=circuit.Actor(noise=context.settings.actor_noise))

    check_users_code(resolve({"task": "1pa", "model": Noisy(), **setting}), {"model": Noisy()})
    (name,) = setting
    assert (f"{name} does not reach your own actor" in caplog.text) == (name != "actor_noise")


def test_misspelt_methods_and_defaults_get_a_warning(caplog):
    class Sleeper(circuit.Agent):
        def after_sesion(self):
            self.actor.weight *= 0.9

    class Slip(torchtdhl.models.Classic):
        agent_class, learning_rte = Sleeper, 0.1

    check_users_code(resolve({"task": "1pa", "model": Slip()}), {"model": Slip()})
    assert "after_sesion has no effect. Did you mean 'after_session'?" in caplog.text
    assert "learning_rte has no effect. Did you mean 'learning_rate'?" in caplog.text


def test_own_place_cells_have_their_lesions_wherever_they_are_called(tmp_path):
    class Ramp(torch.nn.Module):
        def forward(self, position):
            return 0 * position[:, :1] + torch.arange(1.0, 11) / 10

    stages = [stage(remap=True, silence={"place_cells": 0.3})]
    run = train(tmp_path, model="classic", place_cells=Ramp(), **SHORT | {"stages": stages})
    agent, position = run.agent(0, place_cells=Ramp()), torch.zeros(1, 2)
    rates = agent.place_cells(position)[0]
    assert (rates == 0).sum() == 3
    assert (rates[rates > 0].diff() < 0).any()
    assert torch.equal(rates, agent.senses(position, None, torch.tensor([1]))[0, :10])


@pytest.mark.parametrize(("name", "size"), [("count", 5), ("other", 1)])
def test_stored_weights_do_not_fill_another_buffer(name, size):
    agent = circuit.Agent(hidden_units=4)
    stored = {"actor.weight": np.ones((4, 40)), "critic.weight": np.ones(4), "count": np.ones(1)}
    agent.register_per_agent(name, torch.zeros(1, size), "plastic")
    with pytest.raises(InputError, match=rf"model's {name} has the shape \[{size}\]"):
        load_weights(agent, 0, stored)


def test_a_generator_that_an_agent_keeps_gives_each_agent_its_own_draws(tmp_path):
    class Dreamer(circuit.Agent):
        def measures(self):
            return {"dream": self.rng.random(1), "noise": self.actor.membrane.draw(1)[:, 0]}

    class Dreaming(torchtdhl.Model):
        agent_class = Dreamer

        def build(self, context):
            agent = super().build(context)
            agent.rng = np.random.default_rng(0)
            return agent

    options = SHORT | {"stages": [stage(sessions=2)], "sessions": 2}
    draws = train(tmp_path, model=Dreaming(), **options).trials[["dream", "noise"]].dropna()
    assert list(draws.nunique()) == [4, 4]


def test_a_model_starts_from_a_built_in_one(caplog):
    class Bare(torchtdhl.Model):
        hidden_units = None

    own, classic = (resolve({"task": "1pa", "model": model}) for model in (WithRelay(), "classic"))
    assert (own.learning_rate, own.features) == (classic.learning_rate, classic.features)
    assert not caplog.text
    resolve({"task": "1pa", "model": Bare()})
    assert "keeps the learning_rate of a wide one" in caplog.text


def test_weights_that_build_assigns_are_each_agents_own(tmp_path):
    start = torch.rand(40, 96).T * 1e-3
    before = start.clone()

    def trained(name, assign):
        class Pretrained(torchtdhl.Model):
            def build(self, context):
                agent = super().build(context)
                agent.actor.weight = assign(len(context.population))
                return agent

        return trials_bytes(train(tmp_path / name, model=Pretrained(), workers=1, **SHORT))

    right = trained("copied", lambda agents: start.repeat(agents, 1, 1))
    assert trained("viewed", lambda agents: start.expand(agents, -1, -1)) == right
    assert torch.equal(start, before)


BUFFERS = ["actor.weight", "critic.weight", "own", "relay.calls", "place_cells.centres"]
CHANGES = {
    "in place": lambda owner, name: getattr(owner, name).add_(0.01),
    "replaced": lambda owner, name: setattr(owner, name, getattr(owner, name) * 0.5 + 0.01),
    "by NumPy": lambda owner, name: getattr(owner, name).numpy().fill(np.random.rand() / 10),  # noqa: NPY002
}
MOMENTS = ["every step", "first step", "fortieth step", "on reward", "after_trial"]


def ungated_model(habits):
    def act(agent, moment):
        for when, path, how in habits:
            if when == moment:
                owner, _, name = path.rpartition(".")
                CHANGES[how](agent.get_submodule(owner), name)

    class Ungated(circuit.Agent):
        def learn(self, features, reward, td_error, learning):
            self.clock += 1
            act(self, "every step")
            for moment, is_now in (
                ("first step", self.clock == 1),
                ("fortieth step", self.clock == 40),
                ("on reward", reward > 0),
            ):
                if is_now.any():
                    act(self, moment)
            super().learn(features, reward, td_error, learning)

        def after_trial(self):
            act(self, "after_trial")

    class Model(torchtdhl.models.Classic):
        agent_class = Ungated

        def build(self, context):
            agent, agents = super().build(context, relay=Counter()), len(context.population)
            agent.register_per_agent("own", torch.zeros(agents, 3), "plastic")
            agent.register_per_agent("clock", torch.zeros(agents), "state")
            agent.place_cells.register_per_agent("centres", agent.place_cells.centres, "plastic")
            return agent

    return Model()


@settings(max_examples=8)
@given(
    st.lists(
        st.tuples(*map(st.sampled_from, (MOMENTS, BUFFERS, list(CHANGES)))), min_size=1, max_size=5
    ),
    st.sets(st.sampled_from(BUFFERS), min_size=1),
)
def test_no_ungated_model_learns_in_a_probe_or_a_frozen_stage(habits, frozen):
    one_goal = {"goals": [{"cue": 1, "site": 24}], "repeats": 1}
    stages = [
        stage(**one_goal),
        stage("probe", after="train", probes=1, repeats=1),
        stage("rate 0", after="train", settings={"learning_rate": 0}, repeats=1),
        stage("frozen", after="train", freeze=[path.split(".")[0] for path in frozen], repeats=1),
    ]
    model = ungated_model(habits)
    run = resolve(
        {"model": model, "stages": stages, "max_time": 5, "probe_time": 4.5, "goal_radius": 0.79}
    )
    weights = run_engine(TorchEngine, run, parts={"model": model})[1].weights
    for name, held in (("probe", BUFFERS), ("rate 0", BUFFERS), ("frozen", frozen)):
        for path in held:
            np.testing.assert_array_equal(
                weights[name][path], weights["train"][path], f"{name}: {path}"
            )
    naive = plastic_buffers(build_agent(run, [0], {"model": model}))
    for when, path, _ in habits:
        if when in ("every step", "first step", "after_trial") and path != "place_cells.centres":
            assert not np.array_equal(weights["train"][path], naive[path][0])
    unlearned = run_engine(TorchEngine, without_learning(run), parts={"model": model})[1].weights
    for path in BUFFERS:
        np.testing.assert_array_equal(unlearned["frozen"][path], naive[path][0])


def test_the_step_uses_the_rates_that_a_subclass_returns(tmp_path):
    class Still(circuit.Actor):
        def forward(self, features, noise=None):
            return 0 * super().forward(features, noise)

    class Raised(circuit.PlaceCells):
        def forward(self, position, visible=None):
            return super().forward(position, visible) + 0.1

    parts, stages = {"actor": Still(), "place_cells": Raised()}, [stage(silence={"place_cells": 1})]
    run = train(tmp_path, stages=stages, model="classic", **SHORT, **parts)
    assert not run.weights()["actor.weight"].any()
    assert not run.weights()["critic.weight"][:49].any()


def test_a_part_that_misses_a_shared_setting_gets_a_warning(tmp_path, caplog):
    parts = {"actor": circuit.Actor(), "place_cells": circuit.PlaceCells()}
    train(tmp_path, arena={"size": 2}, membrane_time_constant=0.3, **SHORT, **parts)
    assert "default arena_size" in caplog.text
    assert "membrane_time_constant does not reach your own actor" in caplog.text
