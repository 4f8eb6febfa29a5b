import copy
import inspect
from functools import partial, wraps

import numpy as np
import pytest
import torch
from helpers import stage, train

from torchtdhl import InputError, analysis, circuit
from torchtdhl.examples import EligibilityTraceRule
from torchtdhl.models.build import build_agent
from torchtdhl.options.resolve import resolve
from torchtdhl.population import BuildContext, Population
from torchtdhl.settings.schema import Settings

POSITION, CUE, SCALAR = torch.tensor([[0.1, 0.2], [-0.3, 0.5]]), torch.tensor([1, 3]), torch.ones(2)
RATES = torch.linspace(0, 1, 10).view(2, 5)


def built(kind):
    """For a module that gets its sizes from `build`."""

    @wraps(kind, updated=())
    def make(**numbers):
        module = kind(**numbers)
        module.build(BuildContext(Population(0, (0, 1)), Settings(actor_units=5), 5))
        return module

    return make


# How to make each module for two agents, and what to call it with.
MODULES = {
    "PlaceCells": (partial(circuit.PlaceCells, agents=2), [POSITION]),
    "CueCells": (circuit.CueCells, [CUE]),
    "FeedforwardLayer": (partial(circuit.FeedforwardLayer, 5, 7, agents=2), [RATES]),
    "Reservoir": (partial(circuit.Reservoir, 5, 7, "linear", agents=2), [RATES]),
    "BumpAttractor": (partial(circuit.BumpAttractor, agents=2), [CUE]),
    "Actor": (partial(circuit.Actor, 5, agents=2), [RATES]),
    "Critic": (partial(circuit.Critic, 5, agents=2), [RATES]),
    "TDError": (partial(circuit.TDError, agents=2), [SCALAR, SCALAR]),
    "TwoFactorRule": (circuit.TwoFactorRule, [RATES, RATES, SCALAR]),
    "ThreeFactorRule": (circuit.ThreeFactorRule, [torch.ones(2, 5, 5), RATES, RATES, SCALAR]),
    "SequentialRule": (built(circuit.SequentialRule), [torch.ones(2, 5, 5), RATES, RATES, SCALAR]),
    "RewardOnset": (built(circuit.RewardOnset), [SCALAR, SCALAR]),
    "Coordinates": (partial(circuit.Coordinates, 5, agents=2), [RATES, POSITION]),
    "GoalMemory": (partial(circuit.GoalMemory, 5, agents=2), [RATES, POSITION, SCALAR]),
    "Navigate": (circuit.Navigate, [torch.ones(2, 3), POSITION]),
    "Agent": (partial(circuit.Agent, 7, agents=2), [POSITION, CUE, SCALAR]),
}
NOISY = ["Reservoir", "BumpAttractor", "Actor", "Agent", "GoalMemory"]


def call(name, module, dtype=torch.float32):
    inputs = [x.to(dtype, copy=True) if x.is_floating_point() else x for x in MODULES[name][1]]
    output = module(*inputs)
    return inputs[0] if output is None else output[0] if isinstance(output, tuple) else output


def test_every_public_module_is_covered():
    assert set(MODULES) == set(circuit.__all__) - {"Response"}


@pytest.mark.parametrize("name", MODULES)
def test_a_module_behaves_as_those_of_torch_nn(name):
    module = MODULES[name][0]()
    first = call(name, module)
    kept, twin = first.clone(), copy.deepcopy(module)
    assert torch.equal(call(name, twin), call(name, module))
    assert torch.equal(first, kept)
    fresh = MODULES[name][0]()
    fresh.load_state_dict(module.state_dict())
    torch.testing.assert_close(fresh.state_dict(), module.state_dict())
    assert call(name, module.to(torch.float64), torch.float64).dtype == torch.float64
    assert not first.requires_grad
    assert not list(module.parameters())
    assert all(buffer.is_meta for buffer in module.to("meta").buffers())


@pytest.mark.parametrize("name", MODULES)
def test_numbers_are_printed_and_checked(name):
    make, inputs = MODULES[name]
    for argument, parameter in inspect.signature(make).parameters.items():
        if type(parameter.default) in (int, float):
            assert f"{argument}={parameter.default}" in repr(make())
            with pytest.raises(InputError, match=f"{name}: {argument} = nan"):
                make(**{argument: float("nan")})
    for index, values in enumerate(inputs):
        with pytest.raises(InputError, match=r"should be a tensor of shape \["):
            make()(*inputs[:index], values[None], *inputs[index + 1 :])


@pytest.mark.parametrize("name", NOISY)
def test_own_noise_follows_the_seed_alone(name):
    def output(**source):
        return call(name, MODULES[name][0](**source))

    before = torch.get_rng_state()
    assert torch.equal(output(seed=1), output(seed=1))
    assert not torch.equal(output(seed=1), output(seed=2))
    one, same, other = (output(generator=torch.Generator().manual_seed(s)) for s in (1, 1, 2))
    assert torch.equal(one, same)
    assert not torch.equal(one, other)
    assert torch.equal(torch.get_rng_state(), before)


def test_reset_clears_the_state_of_the_chosen_agents_and_keeps_weights():
    agent = circuit.Agent(7, agents=2, learning_rate=0.1)
    for _ in range(3):
        call("Agent", agent)
    learned = agent.actor.weight.clone()
    agent.reset(1)
    assert agent.actor.rates.any(dim=1).tolist() == [True, False]
    agent.reset()
    assert not agent.actor.membrane.potential.any()
    assert learned.any()
    assert torch.equal(agent.actor.weight, learned)
    with pytest.raises(InputError, match="rows from 0 to 1"):
        agent.reset([2])


def test_the_defaults_are_the_papers():
    default = circuit.Agent(agents=2, bump=circuit.BumpAttractor(agents=2))
    built = build_agent(resolve({"task": "6pa", "bump": True}), [0, 1])
    torch.testing.assert_close(default.state_dict(), built.state_dict(), rtol=0, atol=0)
    assert torch.equal(call("Agent", default), call("Agent", built))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: circuit.Agent(7, actor=circuit.Actor(8)), r"actor.weight .* \[1, 7, any\]"),
        (lambda: circuit.Agent(7, td_error=circuit.TDError(agents=3)), "td_error.previous_value"),
        (lambda: circuit.Agent(hidden=circuit.FeedforwardLayer(5, 7)), r"\[1, 67, any\]"),
        (lambda: circuit.Actor(dt=100), "dt = 100"),
        (lambda: circuit.FeedforwardLayer(activation="rulu"), "activation = 'rulu'"),
        (lambda: circuit.CueCells()(torch.tensor([19])), "cue = 19"),
    ],
)
def test_parts_that_do_not_fit_are_named(make, words):
    with pytest.raises(InputError, match=words):
        make()


@pytest.mark.thorough
def test_a_trained_agent_opens_with_its_weights_and_lesions(tmp_path):
    stages = [stage(), stage("lesion", after="train", silence={"hidden": 0.5})]
    rule = {"actor_rule": EligibilityTraceRule()}
    run = train(tmp_path, stages=stages, goal_radius=0.5, **rule)
    for name, alive in (("train", 96), (None, 48)):
        agent = run.agent(1, name, **rule)
        assert agent.hidden_alive.sum() == alive
        for key, stored in run.weights(1, name).items():
            np.testing.assert_array_equal(agent.state_dict()[key][0], stored)
    seen = analysis.record_probe(run, 1, cue=2, start=(0.1, 0.2), **rule).activity["hidden"][0]
    np.testing.assert_array_equal(
        agent.hidden(agent.senses(POSITION[:1], None, CUE[:1] + 1))[0], seen
    )
    with pytest.raises(InputError, match="other modules"):
        run.agent(1)


@pytest.mark.parametrize("name", MODULES)
def test_a_module_takes_float64(name):
    make, arguments = MODULES[name]
    doubles = [values.double() if values.is_floating_point() else values for values in arguments]
    # A rule's first argument is its weights, which it changes in place.
    if name.endswith("Rule"):
        doubles[0] = arguments[0]
    results = []
    for given in (copy.deepcopy(arguments), copy.deepcopy(doubles)):
        result = make()(*given)
        results.append(given[0] if result is None else result)
    torch.testing.assert_close(*results, check_dtype=False, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("none", [[], np.array([]), torch.zeros(2, dtype=torch.bool)], ids=str)
def test_a_reset_of_no_agents_changes_nothing(none):
    actor = circuit.Actor(5, agents=2)
    rates = actor(RATES).clone()
    actor.reset(none)
    assert rates.any()
    assert torch.equal(actor.rates, rates)


def weights_after_steps(agent):
    for _ in range(5):
        agent(POSITION, CUE, SCALAR)
    assert agent.actor.weight.any()
    return agent.actor.weight


def test_an_agent_builds_a_rule_that_needs_it():
    plain, traced = (
        weights_after_steps(circuit.Agent(agents=2, hidden_units=9, actor_rule=rule))
        for rule in (None, EligibilityTraceRule(0.1))
    )
    torch.testing.assert_close(traced, plain, atol=1e-10, rtol=1e-4)


@pytest.mark.parametrize(
    ("part", "make"),
    [
        ("hidden", partial(circuit.Reservoir, 67, 9, "linear", agents=2)),
        ("actor", partial(circuit.Actor, 9, agents=2)),
        ("critic", partial(circuit.Critic, 9, agents=2)),
        ("td_error", partial(circuit.TDError, agents=2)),
        ("bump", partial(circuit.BumpAttractor, agents=2)),
        ("actor_rule", circuit.ThreeFactorRule),
        ("critic_rule", circuit.TwoFactorRule),
    ],
)
def test_a_part_takes_the_agents_dt_unless_it_was_given_one(part, make, caplog):
    def agent_with(module):
        return circuit.Agent(agents=2, hidden_units=9, dt=0.02, **{part: module})

    taken, given = agent_with(make()), agent_with(make(dt=0.02))
    torch.testing.assert_close(*map(weights_after_steps, (taken, given)), atol=1e-12, rtol=1e-4)
    torch.testing.assert_close(taken.state_dict(), given.state_dict())
    assert not caplog.messages
    agent_with(make(dt=0.1))
    assert "5 times as fast" in caplog.text


def test_a_runs_agents_draw_their_own_noise(small_run):
    def first_potentials(index):
        actor = small_run.agent(index).actor
        actor(torch.zeros(1, 96))
        return actor.membrane.potential

    assert torch.equal(first_potentials(0), first_potentials(0))
    assert not torch.equal(first_potentials(0), first_potentials(1))
