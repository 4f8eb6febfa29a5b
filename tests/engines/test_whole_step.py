"""A user's modules in a compiled step, beside the same modules on the torch engine."""

import random
import time

import numpy as np
import pytest
import torch
from helpers import AGREEMENT, QUIET, run_engine, stage, train, trials_bytes
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from plain_loop import plain_loop_over_the_step
from torch import nn
from torch.distributions import Normal
from written_modules import SHORT, Written, assert_engines_agree, hebb

import torchtdhl
from torchtdhl import circuit
from torchtdhl.circuit.gating import Scaling, apply_rule
from torchtdhl.engines.batched.engine import TorchEngine
from torchtdhl.engines.fused.engine import FusedEngine
from torchtdhl.engines.fused.whole_step import engine as whole_step
from torchtdhl.engines.fused.whole_step.elementwise import ELEMENTWISE
from torchtdhl.engines.fused.whole_step.machine_code import _compiled
from torchtdhl.engines.learner import Learner
from torchtdhl.engines.make import make_engine
from torchtdhl.engines.records import AgentRecord
from torchtdhl.examples import EligibilityTraceRule
from torchtdhl.options.resolve import resolve
from torchtdhl.training.scheduling.placement import choose_engine, why_not_fused
from torchtdhl.usercode.check import check_users_code
from torchtdhl.world.protocol import Schedule


def everything(self, weight, pre, post, td_error):
    self.before.lerp_(pre, 0.3)
    self.after = 0.5 * self.after + post
    self.mean += 0.1 * (td_error - self.mean)
    self.tag.mul_(0.9).add_(hebb(self.before, self.after, td_error - self.mean).mT)
    rate = torch.where((td_error > 0) & ~(td_error > 5), 1.0, 0.3)[:, None, None]
    weight.mul_(0.999).add_(rate * self.tag.mT * self.gain[:, :, None] * 1e-3).clamp_(-0.01, 0.01)


def adapting(self, drive):
    rates = (drive - self.fatigue - self.bias).relu()
    self.fatigue.lerp_(rates, 0.1)
    return rates


def soft_bound(self, weight, pre, post, td_error):
    weight += hebb(pre.tanh(), post, td_error) * (1 - weight.abs())


def moving_bound(self, weight, *factors):
    self.bound -= 0.001
    weight.add_(hebb(*factors)).clamp_(max=self.bound[:, None, None])


def clipped_from_outside(self, weight, pre, post, td_error):
    """The naive weights lie outside the bounds, so silent rows do change, once."""
    self.trace.lerp_(pre, 0.3)
    weight.add_(hebb(self.trace, post, td_error)).clamp_(1e-4, 3e-4)


def clipped_softly(_, weight, pre, post, td_error):
    weight.add_(hebb(pre, post, td_error.tanh())).clamp_(1e-4, 3e-4)


def oja(_, weight, pre, post, td_error):
    weight += 1e-3 * post[:, None, :] * (pre[:, :, None] - post[:, None, :] * weight)


EVERYTHING = Written(
    everything,
    before=("state", "u"),
    after=("state", "a"),
    mean=("plastic", ""),
    tag=("plastic", "au"),
    gain=("fixed", "u"),
)
DECAY = Written(lambda _, w, pre, td: w.add_(1e-4 * pre * td[:, None] - 0.01 * w + 1e-5))
TRACE = {"actor_rule": EligibilityTraceRule(0.5)}


@pytest.mark.thorough_after(2)
@pytest.mark.parametrize(
    ("parts", "options"),
    [
        ({"activation": nn.GELU()}, {}),
        ({"activation": nn.GELU(), **TRACE}, {"model": "reservoir"}),
        ({"activation": Written(adapting, fatigue=("state", "u"), bias=("fixed", "u"))}, {}),
        (TRACE, {"td_scheme": "backward"}),
        (TRACE, {"model": "linear"}),
        (TRACE, {"hidden_units": 300, "learning_rate": 2e-4}),
        ({"actor_rule": Written(clipped_from_outside, trace=("state", "u"))}, {"actor_units": 50}),
        ({"actor_rule": Written(clipped_softly)}, {"activation": "phi_a", "threshold": 2}),
        (TRACE, {"activation": "phi_b", "threshold": 0.5, "learning_rate": 1e-4}),
        ({"actor_rule": Written(soft_bound)}, {"activation": "phi_b", "threshold": 0.5}),
        ({"actor_rule": EVERYTHING, "critic_rule": DECAY}, {"actor_units": 50}),
        ({"actor_rule": EVERYTHING, "critic_rule": DECAY}, {"model": "expanded"}),
        ({"activation": nn.Softmax(1), "hidden_rule": Written(oja)}, {}),
        ({"activation": nn.GELU()}, {"model": "one_shot", "navigation_share": 0.5}),
        (
            {"activation": nn.GELU()},
            {"model": "one_shot", "association": "table", "navigation_share": 0.5},
        ),
        ({"activation": nn.GELU()}, {"bump": True, "transient_cue": True, "cue_duration": 0.3}),
        ({"activation": nn.GELU()}, {"rate_maps": np.random.default_rng(0).random((9, 5, 5))}),
        ({"activation": nn.GELU()}, {"landmarks": True, "whole_move": True, "max_speed": 0.3}),
        (TRACE, {"model": "reservoir", "hidden_units": 400, "connection_probability": 0.01}),
    ],
)
def test_engines_agree_on_own_modules(parts, options):
    assert_engines_agree(parts, **options)


def test_the_check_beside_the_module_spans_a_rewarded_trial(monkeypatch):
    """Only a trace that has built up over many steps passes 15, so random steps would not do."""

    def late(self, weight, pre, post, td_error):
        self.age += 1
        weight += (self.age > 15)[:, None, None] * hebb(pre, post, td_error).sin()

    run, parts = resolve({"task": "1pa", "hidden_units": 30}), {}
    parts["actor_rule"] = Written(late, age=("state", ""))
    assert why_not_fused(run, parts) is None
    monkeypatch.setitem(ELEMENTWISE, "sin", ELEMENTWISE["neg"])
    assert "does not give the same" in why_not_fused(run, parts)


def test_a_sweep_over_numbers_compiles_once_and_traces_once_for_each_run(tmp_path, monkeypatch):
    traced, compiled_step = [], whole_step.CompiledStep
    monkeypatch.setattr(
        whole_step, "CompiledStep", lambda *a: traced.append(1) or compiled_step(*a)
    )
    _compiled.cache_clear()
    grid = {"eligibility_time": [0.2, 0.5], "actor_noise": [0.1, 0.3]}
    description = {"stages": [stage()], "model": "classic", "agents": 3, "grid": grid, **SHORT}
    assert not torchtdhl.sweep(description, out=tmp_path, workers=1, **QUIET).failures
    assert _compiled.cache_info().misses == 1
    assert len(traced) == 4


class Noisy(torchtdhl.PopulationModule):
    def build(self, context):
        bias = context.population.draw("bias", lambda rng: rng.random(context.inputs))
        self.register_per_agent("bias", bias, "fixed")

    def forward(self, drive):
        return nn.functional.dropout(drive.relu(), 0.3) + self.bias * torch.randn_like(drive)


def test_draws_depend_on_neither_batch_nor_workers_nor_a_resume(tmp_path):
    parts = {"activation": Noisy()}
    run = train(tmp_path / "three", agents=3, workers=2, **parts)
    assert run.settings.engine == "fused"
    alone = train(tmp_path / "one", agents=1, workers=1, **parts)
    assert trials_bytes(run).startswith(trials_bytes(alone))
    # All agents in one engine, which is stopped after every trial.
    learners = [Learner(AgentRecord(agent), Schedule(run.settings, agent)) for agent in (2, 1)]
    while not all(learner.finished for learner in learners):
        learners = [Learner(learner.record, learner.schedule) for learner in learners]
        trials = make_engine(run.settings, learners, parts).run()
        for _ in zip(range(7), trials, strict=False):
            pass
    for learner in learners:
        found = learner.record.weights["train"]["actor.weight"]
        np.testing.assert_array_equal(found, run.weights(learner.record.agent)["actor.weight"])


def test_an_index_that_leaves_its_range_late_in_a_trial_is_an_error(tmp_path):
    def looks_up(self, drive):
        self.age += 1
        return drive * self.table.gather(1, self.age.long()[:, None])

    activation = Written(looks_up, age=("state", ""), table=("fixed", "a"))
    with pytest.raises(IndexError, match=r"out of range \(test_whole_step.py, line"):
        train(tmp_path, activation=activation, engine="fused", goal_radius=0.01)


class Gains:
    in_a_class = 1.0


GAINS = {}


@pytest.mark.parametrize("place", ["class", "global", "closure"])
def test_a_number_that_changes_between_trials_is_not_compiled_in(place, tmp_path, monkeypatch):
    monkeypatch.setattr(Gains, "in_a_class", 1.0)
    monkeypatch.setitem(GAINS, "gain", 1.0)
    in_closure = 1.0

    class Tiring(circuit.Agent):
        def find_features(self, inputs, noise=None):
            self.seen.fill_(Gains.in_a_class * GAINS["gain"] * in_closure)
            return super().find_features(inputs, noise)

        def measures(self):
            return {"seen": self.seen}

        def after_session(self):
            nonlocal in_closure
            self.nights += 1
            if self.nights == 2 and place == "class":
                Gains.in_a_class = 0.5
            elif self.nights == 2 and place == "global":
                GAINS["gain"] = 0.5
            elif self.nights == 2:
                in_closure = 0.5

    class Model(torchtdhl.models.Classic):
        agent_class = Tiring

        def build(self, context):
            agent = super().build(context)
            for name in ("seen", "nights"):
                agent.register_per_agent(name, torch.zeros(len(context.population)), "plastic")
            return agent

    options = {"model": Model(), "agents": 1, "max_time": 2, "stages": [stage(sessions=3)]}
    run = torchtdhl.train(out=tmp_path, **options, **QUIET)
    assert run.settings.engine == "fused"
    assert run.trials["seen"].dropna().tolist() == [1, 1, 0.5]


@pytest.mark.parametrize(("dim", "is_warned"), [(None, True), (1, False)])
def test_a_sum_over_agents_is_warned_of(dim, is_warned, caplog):
    activation = Written(lambda _, x: x / x.abs().sum(dim, keepdim=True))
    choose_engine(resolve({"task": "1pa", "hidden_units": 30}), {"activation": activation})
    assert ("depends on the other agents" in caplog.text) == is_warned


def test_a_mean_of_rewards_is_warned_of_and_poisson_spikes_are_not(caplog):
    class Scaled(torch.nn.Module):
        def forward(self, reward, td_error):
            return td_error / (1 + reward.mean())

    settings = resolve({"task": "1pa", "hidden_units": 30})
    check_users_code(settings, {"activation": Written(lambda _, x: torch.poisson(x.relu()))})
    assert "depends on the other agents" not in caplog.text
    check_users_code(settings, {"third_factor": Scaled()})
    assert "depends on the other agents" in caplog.text


def test_a_rules_counter_advances_once_a_step_at_any_rate():
    class Counting(torchtdhl.PopulationModule):
        def forward(self, weight, pre, td_error):
            self.steps += 1

    rule = Counting()
    rule.register_per_agent("steps", torch.zeros(4, dtype=torch.int64), "plastic")
    rates, ones = torch.tensor([0, 0.5, 1, 5]), torch.ones(4, 1)
    apply_rule(rule, rates, torch.ones(4), ones, ones, scaling=Scaling.CHANGE_THEN_RULE)
    assert rule.steps.tolist() == [0, 1, 1, 1]


def test_a_nan_and_a_change_through_data_compile():
    def rule(_, weight, pre, post, td_error):
        change = hebb(pre, post, td_error)
        weight.data += torch.where(change.abs() < 1e9, change, float("nan"))
        weight.data = weight.data.clamp(max=0.01)

    assert_engines_agree({"actor_rule": Written(rule)})


def test_an_infinite_weight_in_a_silent_row_counts_as_divergence(tmp_path):
    def poisons(_, weight, pre, post, td_error):
        weight[:, 0] += torch.where(td_error > 1, torch.inf, 0.0)[:, None]

    activation = Written(lambda _, drive: drive.relu() * (torch.arange(96) > 0))
    run = train(tmp_path, activation=activation, actor_rule=Written(poisons), goal_radius=0.6)
    assert (run.settings.engine, run.diverged) == ("fused", [0, 1])


# Each of these may be part of a random step. `h` is the step's hidden rates, [agents, 24].
COMPILING = {
    "in place": lambda a, h: a.x.mul_(0.5).add_(h),
    "replaced": lambda a, h: setattr(a, "y", 0.7 * a.y + a.x.tanh()),
    "swapped": lambda a, h: vars(a)["_buffers"].update(x=a.y, y=a.x),
    "data": lambda a, h: setattr(a.x, "data", 0.5 * a.x + h),
    "view": lambda a, h: a.x[:, ::2].add_(a.y[:, 1::2]),
    "shifted": lambda a, h: a.y[:, 1:].copy_(a.y[:, :-1].clone()),
    "rolled": lambda a, h: a.x.copy_(a.x.roll(1, 1) + h),
    "view of the rates": lambda a, h: h.view(-1, 4, 6).mT[:, 0].mul_(a.x[:, :4].sigmoid()),
    "outer product": lambda a, h: a.m.add_(0.01 * h[:, :, None] * a.x.tanh()[:, None]),
    "decay": lambda a, h: a.m.mul_(0.99),
    "clipped": lambda a, h: a.m.clamp_(-0.02, 0.03),
    "symmetric": lambda a, h: a.m.copy_((a.m + a.m.mT) / 2),
    "read": lambda a, h: h.add_(torch.einsum("ai,aij->aj", h, a.m).tanh().relu()),
    "normalised": lambda a, h: a.m.div_(1 + a.m.abs().sum(2, keepdim=True)),
    "written row": lambda a, h: a.m.__setitem__((torch.arange(len(h)), a.age % 24), 0.1 * h),
    "counts": lambda a, h: a.age.add_(1),
    "cumulated": lambda a, h: a.y.copy_(h.cumsum(1) / 24 - a.y.softmax(1)),
    "the actor's": lambda a, h: a.actor.weight.mul_(0.99),
}
FALLING_BACK = {
    "counter": lambda a, h: setattr(a, "calls", a.calls + 1) or h.mul_(1 + a.calls % 2),
    "branch": lambda a, h: h.mul_(2) if h.sum() > 20 else None,
}


def model_with(habits):
    class Random(circuit.Agent):
        calls = 0

        def find_features(self, inputs, noise=None):
            rates = super().find_features(inputs, noise)
            for habit in habits:
                (COMPILING | FALLING_BACK)[habit](self, rates)
            return rates + 0.1 * self.y.tanh().relu()

    class Model(torchtdhl.Model):
        agent_class, hidden_units = Random, 24

        def build(self, context):
            agent, size = super().build(context), len(context.population)
            for name in ("x", "y"):
                agent.register_per_agent(name, torch.zeros(size, 24), "state")
            agent.register_per_agent("age", torch.zeros(size, dtype=torch.int64), "state")
            agent.register_per_agent("m", torch.full((size, 24, 24), 0.05), "plastic")
            return agent

    return Model()


def assert_step_is_as_in_a_plain_loop(habits):
    model = model_with(habits)
    run = resolve({"stages": [stage(sessions=3, probes=[2])], "model": model, **SHORT})
    reason = why_not_fused(run, {"model": model})
    assert (reason is None) == (set(habits) <= COMPILING.keys()), reason
    if "counter" in habits:
        # A count in Python also counts the steps that the torch engine waits.
        return
    trials, record = run_engine(TorchEngine if reason else FusedEngine, run, parts={"model": model})
    moves, weights = plain_loop_over_the_step(run, {"model": model}, trials)
    np.testing.assert_allclose(np.vstack([t.steps[:, 2:4] for t in trials]), moves, atol=AGREEMENT)
    assert weights["actor.weight"].any()
    for name, expected in weights.items():
        allowed = AGREEMENT * np.abs(expected).max()
        np.testing.assert_allclose(
            record.weights["train"][name], expected, atol=allowed, err_msg=name
        )


RANDOM_STEPS = st.lists(st.sampled_from(list(COMPILING)), min_size=3, max_size=10)


@settings(max_examples=4, phases=[Phase.generate])
@given(RANDOM_STEPS)
def test_a_random_step_is_as_in_a_plain_loop(habits):
    assert_step_is_as_in_a_plain_loop(habits)


def test_new_data_follows_a_tensor_into_another_buffer():
    assert_step_is_as_in_a_plain_loop(["swapped", "data", "replaced"])


@pytest.mark.thorough
@settings(max_examples=40, phases=[Phase.generate])
@given(RANDOM_STEPS, st.lists(st.sampled_from(list(FALLING_BACK)), max_size=1))
def test_many_random_steps_are_as_in_a_plain_loop(compiling, falling_back):
    assert_step_is_as_in_a_plain_loop(compiling + falling_back)


CALLS = []


def counting_in_a_global(_, drive):
    CALLS.append(1)
    return drive * (len(CALLS) > 10_000)


class CountingInItsClass(nn.Module):
    calls = 0

    def forward(self, drive):
        type(self).calls += 1
        return drive * (self.calls > 10_000)


def counting_in_a_closure():
    calls = 0

    def activation(_, drive):
        nonlocal calls
        calls += 1
        return drive * (calls > 10_000)

    return activation


def fading(self, drive):
    self.rate = getattr(self, "rate", 1) * 0.97
    return drive * self.rate


@pytest.mark.parametrize(
    ("activation", "words"),
    [
        (Written(lambda _, x: torch.fft.fft(x).abs()), "aten._fft_r2c"),
        (Written(lambda _, x: x if x.sum() > 0 else -x), "test_whole_step.py, line"),
        (Written(lambda _, x: x + (torch.manual_seed(0) is None)), "seeds PyTorch's generator"),
        (Written(lambda _, x: x * x.tolist()[0][0]), "values with tolist"),
        (Written(lambda _, x: x * float(x.numpy().max() > 1)), "values with numpy"),
        (Written(lambda _, x: x * (x.max().item() > 1)), "value into Python"),
        (Written(lambda _, x: x.clone().apply_(abs)), "values with apply_"),
        (Written(lambda _, x: x * torch.tensor([[r[0] > 99] for r in x])), "of torch.stack"),
        (Written(lambda _, x: x * x.new_tensor([[r[0] > 99] for r in x])), "of torch.stack"),
        (Written(lambda _, x: x * x[:, [(x[0, 0] > 99).long()]]), "of torch.stack"),
        (Written(lambda _, x: x * torch.linspace(0, x[0, 0].clamp(99), 30)), "linspace a tensor"),
        (Written(lambda _, x: Normal(x, 1, validate_args=True).sample()), "validate_args=False"),
        (Written(fading), "activation.rate"),
        (Written(counting_in_a_global), "global CALLS"),
        (CountingInItsClass(), "calls"),
        (Written(counting_in_a_closure()), "variable calls"),
        (Written(lambda _, x: x * random.random()), "Python's or NumPy's generator"),
        (Written(lambda _, x: x * (time.time() > 0)), "calls time.time"),
    ],
)
def test_what_cannot_be_compiled_says_why(activation, words, caplog):
    run, parts = {"task": "1pa", "hidden_units": 30, "device": "cpu"}, {"activation": activation}
    assert choose_engine(resolve(run), parts).engine == "torch"
    (warning,) = (line for line in caplog.messages if line.startswith("Using the slower"))
    assert words in warning
    with pytest.raises(torchtdhl.InputError, match=words):
        choose_engine(resolve(run | {"engine": "fused"}), parts)


@pytest.mark.thorough
def test_eligibility_time_is_the_example_rule(tmp_path):
    setting = train(tmp_path / "setting", eligibility_time=0.5)
    module = train(tmp_path / "module", **TRACE)
    assert setting.settings.engine == module.settings.engine == "fused"
    assert trials_bytes(setting) == trials_bytes(module) != trials_bytes(train(tmp_path / "none"))
    for path in (setting.path / "summary.json", *setting.path.glob("agents/*1.safetensors")):
        path.unlink()
    assert trials_bytes(torchtdhl.resume(setting.path, quiet=True)) == trials_bytes(module)
