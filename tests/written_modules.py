"""Users' modules that are written in a line, or drawn at random."""

import numpy as np
import torch
from helpers import AGREEMENT, run_engine, stage
from hypothesis import strategies as st
from torch import nn

import torchtdhl
from torchtdhl.engines.batched.engine import TorchEngine
from torchtdhl.engines.fused.engine import FusedEngine
from torchtdhl.options.resolve import resolve
from torchtdhl.training.scheduling.placement import why_not_fused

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


def assert_engines_agree(parts, learns=True, **options):
    size = {} if options.get("model") == "classic" else {"hidden_units": 100}
    run = resolve({"stages": STAGES, **SHORT, **size, **options})
    assert why_not_fused(run, parts) is None
    (fused, ours), (batched, theirs) = (
        run_engine(engine, run, parts=parts) for engine in (FusedEngine, TorchEngine)
    )
    assert len(fused) == len(batched) == run.trials_per_agent
    for one, other in zip(fused, batched, strict=True):
        np.testing.assert_allclose(one.steps, other.steps, atol=AGREEMENT, rtol=AGREEMENT)
    if learns:
        assert np.abs(theirs.weights["train"]["actor.weight"]).max() > 0, "nothing was learned"
    for name, weights in theirs.weights.items():
        assert ours.weights[name].keys() == weights.keys()
        for key, expected in weights.items():
            allowed = AGREEMENT * np.abs(expected).max()
            np.testing.assert_allclose(ours.weights[name][key], expected, atol=allowed, err_msg=key)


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
