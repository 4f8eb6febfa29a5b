"""A user's modules as generated code, beside the same modules on the torch engine."""

import numpy as np
import pytest
import torch
from helpers import run_engine, stage, train, trials_bytes
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import torchtdhl
from torchtdhl.engines.batched.engine import TorchEngine
from torchtdhl.engines.fused.engine import FusedEngine
from torchtdhl.engines.fused.generated.generate import _compiled, source_of
from torchtdhl.engines.fused.generated.graph import Shortcuts
from torchtdhl.engines.fused.generated.trace import trace
from torchtdhl.examples import EligibilityTraceRule
from torchtdhl.models.build import build_agent
from torchtdhl.options.resolve import resolve
from torchtdhl.scheduling.placement import choose_engine, why_not_fused

STAGES = [
    stage(sessions=2),
    stage("drug", after="train", silence={"hidden": 0.3}, settings={"learning_rate": 5e-4}),
    stage("probe", after="drug", probes=1),
]
SHORT = {"max_time": 2.4, "probe_time": 1, "goal_radius": 0.6, "learning_rate": 1e-3}


class Written(torchtdhl.PopulationModule):
    """`buffers` gives each one's role and its shape, from the numbers of units and actions."""

    def __init__(self, function, **buffers):
        super().__init__()
        self.function, self.wanted = function, buffers

    def build(self, context):
        sizes = {"u": context.inputs, "a": context.settings.actor_units}
        for name, (role, axes) in self.wanted.items():
            shape = [sizes[axis] for axis in axes]
            values = context.population.draw(name, lambda rng, shape=shape: rng.random(shape))
            self.register_per_agent(name, values * (role != "state"), role)

    def forward(self, *arguments):
        return self.function(self, *arguments)


def hebb(pre, post, td_error):
    return 1e-4 * torch.einsum("a,ai,aj->aij", td_error, pre, post)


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


def assert_engines_agree(parts, **options):
    size = {} if options.get("model") == "classic" else {"hidden_units": 100}
    run = resolve({"stages": STAGES, **SHORT, **size, **options})
    assert why_not_fused(run, parts) is None
    (fused, ours), (batched, theirs) = (
        run_engine(engine, run, parts=parts) for engine in (FusedEngine, TorchEngine)
    )
    assert len(fused) == len(batched) == run.trials_per_agent
    for one, other in zip(fused, batched, strict=True):
        np.testing.assert_allclose(one.steps, other.steps, atol=2e-3, rtol=1e-3)
    for name, weights in theirs.weights.items():
        assert ours.weights[name].keys() == weights.keys()
        for key, expected in weights.items():
            allowed = 2e-3 * np.abs(expected).max()
            np.testing.assert_allclose(ours.weights[name][key], expected, atol=allowed, err_msg=key)


@pytest.mark.parametrize(
    ("parts", "options"),
    [
        ({"activation": nn.GELU()}, {}),
        ({"activation": nn.GELU(), **TRACE}, {"model": "reservoir"}),
        ({"activation": Written(adapting, fatigue=("state", "u"), bias=("fixed", "u"))}, {}),
        (TRACE, {"td_scheme": "backward"}),
        (TRACE, {"model": "linear"}),
        (TRACE, {"activation": "phi_b", "threshold": 0.5, "learning_rate": 1e-4}),
        ({"actor_rule": Written(soft_bound)}, {"activation": "phi_b", "threshold": 0.5}),
        ({"actor_rule": EVERYTHING, "critic_rule": DECAY}, {"actor_units": 50}),
        ({"actor_rule": EVERYTHING, "critic_rule": DECAY}, {"model": "expanded"}),
    ],
)
def test_engines_agree_on_own_modules(parts, options):
    assert_engines_agree(parts, **options)


UNARY = [
    *(torch.tanh, torch.sigmoid, torch.relu, torch.abs, torch.neg, torch.sin, torch.erf),
    *(nn.SiLU(), nn.Mish(), nn.ELU(), nn.Softplus(), nn.LeakyReLU(), nn.Hardswish(), nn.SELU()),
    *(nn.GELU("tanh"), nn.Softsign(), nn.Softshrink(), nn.LogSigmoid(), nn.ReLU6(), nn.PReLU()),
    lambda x: x.clamp(-0.5, 0.7) ** 2,
    lambda x: (1 + x.abs()).log().sqrt(),
    lambda x: (x.abs() + 0.1) ** 0.7,
    lambda x: (-x.square()).exp(),
]
BINARY = [
    *(torch.add, torch.sub, torch.mul, torch.maximum, torch.minimum),
    lambda a, b: a / (1 + b * b),
    lambda a, b: torch.where(a > 0, a * b, 0.3 * a),
    lambda a, b: torch.lerp(a, b, 0.25),
]


def expressions(inputs):
    """Functions of a list of tensors."""
    return st.recursive(
        st.integers(0, inputs - 1).map(lambda index: lambda x: x[index]),
        lambda inner: (
            st.builds(lambda f, a: lambda x: f(a(x)), st.sampled_from(UNARY), inner)
            | st.builds(
                lambda f, a, b: lambda x: f(a(x), b(x)), st.sampled_from(BINARY), inner, inner
            )
        ),
        max_leaves=5,
    )


def random_modules_agree(activation, change, traced):
    def rule(self, weight, pre, post, td_error):
        x = [weight, pre[:, :, None], post[:, None], td_error[:, None, None], self.trace]
        self.trace.lerp_((traced(x) * x[1]).tanh().expand_as(weight), 0.3)
        weight += 1e-4 * (change(x) * self.trace).tanh()

    parts = {
        "activation": Written(lambda _, drive: activation([drive]).tanh()),
        "actor_rule": Written(rule, trace=("state", "ua")),
    }
    assert_engines_agree(parts, hidden_units=70)


RANDOM = given(expressions(1), expressions(5), expressions(5))
test_random_modules_agree = settings(max_examples=3)(RANDOM(random_modules_agree))


@pytest.mark.slow
@settings(max_examples=15)
@RANDOM
def test_many_random_modules_agree(activation, change, traced):
    random_modules_agree(activation, change, traced)


def test_every_listed_operator_gives_the_modules_numbers():
    def all_of_them(_, x):
        return sum(f(x) for f in UNARY) + sum(f(x, x.cos()) for f in BINARY) + x.floor() * x.sign()

    run = resolve({"task": "1pa", "hidden_units": 2000})
    assert why_not_fused(run, {"activation": Written(all_of_them)}) is None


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
        (Written(lambda _, w, *rates: w.add_(hebb(*rates)).clamp_(min=0.1)), Shortcuts.NONE),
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
        (Written(fading), "plain attribute rate"),
    ],
)
def test_what_cannot_be_compiled_says_why(activation, words, caplog):
    run, parts = {"task": "1pa", "hidden_units": 30, "device": "cpu"}, {"activation": activation}
    assert choose_engine(resolve(run), parts).engine == "torch"
    (warning,) = (line for line in caplog.messages if line.startswith("Using the slower"))
    assert words in warning
    with pytest.raises(torchtdhl.InputError, match=words):
        choose_engine(resolve(run | {"engine": "fused"}), parts)


def test_eligibility_time_is_the_example_rule(tmp_path):
    setting = train(tmp_path / "setting", eligibility_time=0.5)
    module = train(tmp_path / "module", **TRACE)
    assert setting.settings.engine == module.settings.engine == "fused"
    assert trials_bytes(setting) == trials_bytes(module) != trials_bytes(train(tmp_path / "none"))
    for path in (setting.path / "summary.json", *setting.path.glob("agents/*1.safetensors")):
        path.unlink()
    assert trials_bytes(torchtdhl.resume(setting.path, quiet=True)) == trials_bytes(module)
