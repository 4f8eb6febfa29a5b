"""A user's modules as generated code, beside the same modules on the torch engine."""

import random
import time

import pytest
import torch
from helpers import train, trials_bytes
from torch import nn
from written_modules import BINARY, UNARY, Written, assert_engines_agree, hebb

import torchtdhl
from torchtdhl.engines.fused.generated import operators
from torchtdhl.engines.fused.generated.generate import _compiled, source_of
from torchtdhl.engines.fused.generated.graph import Shortcuts
from torchtdhl.engines.fused.generated.trace import trace
from torchtdhl.examples import EligibilityTraceRule
from torchtdhl.models.build import build_agent
from torchtdhl.options.resolve import resolve
from torchtdhl.training.scheduling.placement import choose_engine, why_not_fused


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


@pytest.mark.thorough_after(1)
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
    ],
)
def test_engines_agree_on_own_modules(parts, options):
    assert_engines_agree(parts, **options)


def test_every_listed_operator_gives_the_modules_numbers():
    def all_of_them(_, x):
        return sum(f(x) for f in UNARY) + sum(f(x, x.cos()) for f in BINARY) + x.floor() * x.sign()

    run = resolve({"task": "1pa", "hidden_units": 2000})
    assert why_not_fused(run, {"activation": Written(all_of_them)}) is None


@pytest.mark.thorough_after(3)
@pytest.mark.parametrize(
    "name",
    [
        *("CELU", "ELU", "GELU", "Hardshrink", "Hardsigmoid", "Hardswish", "Hardtanh"),
        *("LeakyReLU", "LogSigmoid", "Mish", "PReLU", "ReLU", "ReLU6", "SELU", "SiLU"),
        *("Sigmoid", "Softplus", "Softshrink", "Softsign", "Tanh", "Tanhshrink"),
    ],
)
def test_the_elementwise_activations_of_torch_compile(name):
    run = resolve({"task": "1pa", "hidden_units": 200})
    assert why_not_fused(run, {"activation": getattr(nn, name)()}) is None


def test_the_check_beside_the_module_spans_a_rewarded_trial(monkeypatch):
    """Only a trace that has built up over many steps passes 15, so random steps would not do."""

    def late(self, weight, pre, post, td_error):
        self.age += 1
        weight += (self.age > 15)[:, None, None] * hebb(pre, post, td_error).sin()

    run, parts = resolve({"task": "1pa", "hidden_units": 30}), {}
    parts["actor_rule"] = Written(late, age=("state", ""))
    assert why_not_fused(run, parts) is None
    monkeypatch.setitem(operators.ELEMENTWISE, "sin", operators.ELEMENTWISE["neg"])
    assert "other numbers" in why_not_fused(run, parts)


def graph_of(rule):
    agent = build_agent(resolve({"task": "1pa", "hidden_units": 8}), [0], {"actor_rule": rule})
    return trace("actor_rule", agent.actor_rule, 1, 8, 40)


@pytest.mark.parametrize(
    ("rule", "shortcuts"),
    [
        (Written(lambda _, w, *rates: w.add_(hebb(*rates))), Shortcuts.LINEAR),
        (EligibilityTraceRule(), Shortcuts.LINEAR),
        (Written(soft_bound), Shortcuts.SILENT_ROWS),
        (Written(lambda _, w, pre, *rest: w.add_(hebb(pre * pre, *rest))), Shortcuts.SILENT_ROWS),
        (Written(lambda _, w, pre, *rest: w.add_(hebb(pre - 1, *rest))), Shortcuts.NONE),
        (Written(lambda _, w, *rates: w.add_(hebb(*rates)).mul_(0.99)), Shortcuts.NONE),
        (
            Written(lambda _, w, *rates: w.add_(hebb(*rates)).clamp_(min=0.1)),
            Shortcuts.CLIPPED_ROWS,
        ),
        (Written(lambda _, w, *rates: w.clamp_(-1, 1).add_(hebb(*rates))), Shortcuts.CLIPPED_ROWS),
        (Written(lambda _, w, *rates: w.add_(hebb(*rates)).mul_(0.99).relu_()), Shortcuts.NONE),
        (Written(lambda _, w, *rates: w.add_(hebb(*rates)).relu_().mul_(0.99)), Shortcuts.NONE),
        (Written(lambda _, w, pre, post, td: w.clamp_(max=td[:, None, None])), Shortcuts.NONE),
        (Written(lambda _, w, *rates: w.clamp_(max=0.5 * w)), Shortcuts.NONE),
        (Written(moving_bound, bound=("state", "")), Shortcuts.NONE),
    ],
)
def test_shortcuts_are_taken_only_where_they_are_exact(rule, shortcuts):
    assert graph_of(rule).shortcuts() == shortcuts


def test_a_rule_stores_its_weights_without_a_mask(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    compiled = _compiled.__wrapped__(source_of(graph_of(Written(soft_bound))))
    assert "maskmov" not in compiled._library.get_asm_str()


def test_source_has_none_of_the_users_names_or_numbers():
    def rule(name, rate):
        return Written(
            lambda self, w, *_: w.add_(getattr(self, name) * rate), **{name: ("fixed", "ua")}
        )

    assert source_of(graph_of(rule("import os", 0.1))) == source_of(graph_of(rule("other", 7.0)))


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
        (nn.Softmax(1), "aten._softmax"),
        (Written(lambda _, x: x - x.mean(1, keepdim=True)), "aten.mean"),
        (Written(lambda _, x: x + torch.randn_like(x)), "aten.randn_like"),
        (Written(lambda _, x: x * x[:, :1]), "aten.slice"),
        (Written(lambda _, x: x.roll(1, 1)), "aten.roll"),
        (Written(lambda _, x: x.long().float()), "aten._to_copy"),
        (Written(lambda _, x: x if x[0].tolist()[0] else -x), "aten.select"),
        (Written(lambda _, x: x * x.tolist()[0][0]), "values with tolist"),
        (Written(lambda _, x: x * float(x.numpy().max() > 1)), "values with numpy"),
        (Written(lambda _, x: x * (x.max().item() > 1)), "aten.max"),
        (Written(lambda _, x: x.clone().apply_(abs)), "values with apply_"),
        (Written(fading), "plain attribute rate"),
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
