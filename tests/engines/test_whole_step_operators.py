"""Each operator of a compiled step gives what PyTorch gives."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn
from torch.nn import functional
from written_modules import BINARY, UNARY

from torchtdhl.engines.fused.whole_step.draws import Draws
from torchtdhl.engines.fused.whole_step.machine_code import machine_code
from torchtdhl.engines.fused.whole_step.program import UncompilableError
from torchtdhl.engines.fused.whole_step.recorder import Recorder
from torchtdhl.engines.fused.whole_step.trace import tracing


@torch.no_grad()
def compiled(function, traced_on, given, key=0):
    """The function's results for `given`, and the fault, from code that was traced on others."""
    recorder = Recorder(torch.zeros(1), torch.zeros(1))
    inputs, counter = [values.clone() for values in traced_on], torch.tensor(key)
    for values in (*inputs, counter):
        recorder.declare(values, "changing")
    with tracing(recorder, counter):
        results = [values.clone() for values in function(*inputs)]
    for values in results:
        number = recorder.number_of(values)
        recorder.memories[number] = recorder.memories[number]._replace(role="changing")
    for values, new in zip((*inputs, counter), (*given, torch.tensor(key)), strict=True):
        values.copy_(new)
    code = machine_code(recorder.program)
    table = np.array([recorder.tensors[n].untyped_storage().data_ptr() for n in code.memories])
    spare = np.zeros(code.settled_words + 1, np.int64)
    code.run(table.ctypes.data, *[spare.ctypes.data] * 3, 1)
    return results, int(recorder.fault)


def arguments(seed):
    generator = torch.Generator().manual_seed(seed)
    x, matrix = torch.randn(1, 70, generator=generator), torch.randn(1, 70, 9, generator=generator)
    return x, matrix, torch.randint(70, (1, 5), generator=generator)


def changed(values, change):
    values = values.clone()
    change(values)
    return values


FIXED, ROW = torch.randn(70, 100, generator=torch.Generator().manual_seed(0)), torch.arange(1)
ACTIVATIONS = (
    *("CELU", "ELU", "GELU", "Hardshrink", "Hardsigmoid", "Hardswish", "Hardtanh", "LeakyReLU"),
    *("LogSigmoid", "Mish", "PReLU", "ReLU6", "SELU", "SiLU", "Softplus", "Softshrink"),
    *("Softsign", "Tanhshrink"),
)
MODULES = [getattr(nn, name)() for name in ACTIVATIONS]
MODULES += [nn.Linear(70, 3), nn.LayerNorm(70), nn.GRUCell(70, 4), nn.Softmax(1), nn.LogSoftmax(1)]
CASES = {
    "elementwise": lambda x, m, i: [*(f(x) for f in UNARY), *(f(x, x.cos()) for f in BINARY)],
    "modules": lambda x, m, i: [module(x) for module in MODULES],
    "rounding": lambda x, m, i: [
        *((3 * x).floor(), (3 * x).ceil(), (3 * x).round(), (3 * x).long(), x.sign(), x % 0.7),
        *(x // 0.3, (i - 30) // 7, (i - 30) % 7, i / 3, i.div(4, rounding_mode="trunc")),
        *(x.bfloat16().float(), x.double().exp(), x.fmod(0.4), (x > 0) + (x < 1), ~(x > 0), i**2),
        *(
            x.atan2(x + 1),
            x.abs().log2(),
            2**x,
            x.nan_to_num(),
            x.isfinite(),
            x.clamp(-x, 1 + 0 * x),
        ),
    ],
    "reductions": lambda x, m, i: [
        *(x.sum(), m.sum(1), m.sum(2, keepdim=True), m.mean((1, 2)), m.amax(1), m.amin(2)),
        *(
            m.std(1),
            m.var(2, correction=0),
            x.norm(),
            m.norm(dim=1, p=1),
            m.prod(2),
            (m > 0).sum(1),
        ),
        *(
            (m > 2).any(2),
            (m > -2).all(1),
            x.logsumexp(1),
            functional.normalize(x),
            x.max(),
            i.min(),
        ),
        *(*m.max(1), *m.min(2, keepdim=True), m.argmax(), m.argmin(1), m.softmax(1)),
        *(x.cumsum(1), m.cumsum(1), m.cumprod(2), (x > 0).cumsum(1), x.max(-x)),
    ],
    "products": lambda x, m, i: [
        *(x @ FIXED, x.relu() @ (FIXED * 64).round(), x[:, None].bmm(m), m.mT @ m, m @ m.mT),
        *(torch.einsum("ai,aij->aj", x, m), torch.einsum("a,ai,aj->aij", x[:, 0], x, m[:, 0])),
        *(
            x[0].outer(x[0]),
            x[0] @ x[0],
            m[0].T @ x[0],
            torch.baddbmm(m, x[..., None], m[:, :1], beta=0.5),
        ),
        changed(m, lambda w: w.mT.baddbmm_(m[:, 0, :, None], x.relu()[:, None], alpha=0.1)),
    ],
    "windows": lambda x, m, i: [
        *(x.median(), *m.median(1), *m.median(2, keepdim=True), x.relu().norm(p=0)),
        *(x.log().median().nan_to_num(7), torch.cdist(m[:, :5], m[:, 5:9], p=1)),
        functional.conv1d(x[:, None], m[0, :2, None, :5], padding="same"),
        functional.conv1d(m.mT, m[0, :6].view(2, 9, 3), x[0, :2], stride=2, padding=1),
        functional.conv2d(m[None], m[None, :, :3, :2], padding=(1, 0)),
    ],
    "bytes": lambda x, m, i: [
        *((x > 0).byte() * x, i.byte() * 7, i.byte() - 40, (i * 3).byte() > 130, i.byte().sum()),
        *((i * 3).byte() / 2, (i * 3).byte() // 2, (50 * x.abs()).byte(), (i * 3).byte().float()),
    ],
    "rearranging": lambda x, m, i: [
        *(x[:, 3:40:2] + 1, m.roll(3, 1), m.roll((-1, 2), (1, 2)), m.roll(5), m.flip(1), m.mT + 1),
        *(
            torch.cat([x, x[:, :3]], 1),
            torch.stack([x, -x], 2),
            x.repeat(2, 3),
            m.mT.reshape(1, -1),
        ),
        *(
            functional.pad(x, (2, 3), value=1.5),
            x.repeat_interleave(2, 1),
            m[0, :9].diagonal(),
            x.diff(),
        ),
        *(
            m[0, :9].tril(),
            changed(x, lambda y: y[:, 1:].copy_(y[:, :-1].clone())),
            x.unfold(1, 5, 3).sum(2),
        ),
        changed(m, lambda w: w[:, :9].copy_(w[:, :9].mT + 1)),
    ],
    "indexing": lambda x, m, i: [
        *(
            x.gather(1, i),
            m[ROW, i[:, 0]],
            m[:, i[0] - 70],
            m[ROW[:, None], :, i % 9],
            m.index_select(1, i[0]),
        ),
        *(x.scatter(1, i, 1.0), x.scatter_add(1, i, x[:, :9]), m.index_add(1, i[0], m[:, :5])),
        *(FIXED[i], functional.embedding(i, FIXED), m.take_along_dim(i[:, :, None], 1)),
        changed(m, lambda w: w.__setitem__((ROW, i[:, 0]), x[:, :9])),
        changed(m, lambda w: w.__setitem__(x > 0, 2.0)),
        changed(x, lambda y: y.index_put_((ROW, i[0]), x[0, :5], accumulate=True)),
        functional.one_hot(i, 70),
    ],
    "sorting": lambda x, m, i: [
        *(*x.topk(5), *m.topk(3, dim=1, largest=False), *m.sort(2), x.argsort(descending=True)),
        *x.kthvalue(7),
    ],
}


@pytest.mark.thorough_after(7)
@pytest.mark.parametrize("case", CASES)
def test_operators_give_pytorchs_numbers(case):
    found, fault = compiled(CASES[case], arguments(0), arguments(1))
    assert not fault
    with torch.no_grad():
        expected = CASES[case](*arguments(1))
    for place, pair in enumerate(zip(found, expected, strict=True)):
        torch.testing.assert_close(
            *pair, rtol=1e-5, atol=1e-5, msg=lambda text, n=place: f"{n}: {text}"
        )


def test_functions_hold_over_their_whole_range():
    special = [0, 1, -1, math.inf, -math.inf, math.nan, 88.5, 89, -87]
    sizes = torch.logspace(-30, 30, 2001)
    x = torch.cat([sizes, -sizes, torch.linspace(-80, 80, 2001), torch.tensor(special)])
    names = ("exp", "expm1", "log", "log1p", "tanh", "erf", "sigmoid", "relu", "amax", "argmax")

    def functions(x):
        return [getattr(torch, name)(x) for name in names]

    found, _ = compiled(functions, [x], [x])
    for name, one, other in zip(names, found, functions(x), strict=True):
        torch.testing.assert_close(one, other, rtol=4e-6, atol=1e-37, equal_nan=True, msg=name)


@pytest.mark.parametrize("index", [70, -71, 2**40])
@pytest.mark.parametrize(
    "use",
    [
        lambda x, i: x[:, i[0]],
        lambda x, i: x.gather(1, i),
        lambda x, i: x.clone().scatter_(1, i, 1.0),
        lambda x, i: changed(x, lambda y: y.__setitem__((ROW, i[0]), 1.0)),
    ],
)
def test_an_index_out_of_range_is_a_fault(use, index):
    x = torch.zeros(1, 70)
    assert compiled(lambda *given: [use(*given)], [x, ROW[None]], [x, ROW[None] + index])[1]


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (
            lambda x: torch.fft.fft(x).abs(),
            r"uses aten\._fft_r2c \(test_whole_step_operators.py, line",
        ),
        (lambda x: x[x > 0], "indexes by a mask"),
        (lambda x: x if x.sum() > 0 else -x, "reads a tensor's value"),
        (lambda x: FIXED.add_(1), "changes a tensor"),
        (lambda x: torch.rand(3, generator=torch.Generator()), "a generator of its own"),
    ],
)
def test_what_cannot_be_traced_is_named_with_its_line(function, words):
    with pytest.raises(UncompilableError, match=words):
        compiled(lambda x: [function(x)], [torch.ones(1, 4)], [torch.ones(1, 4)])


def test_draws_have_their_distributions_and_follow_their_key():
    def draws(p):
        return [
            *(torch.rand(20_000), torch.rand_like(p), torch.randn(20_000), torch.normal(p, 2.0)),
            *(
                p.bernoulli(),
                functional.dropout(p, 0.25),
                torch.poisson(p),
                torch.poisson(1000 * p),
            ),
            *(
                torch.randint(3, 7, (20_000,)),
                torch.multinomial(p[:4] * torch.arange(4), 20_000, True),
            ),
        ]

    p = [torch.full((20_000,), 0.3)]
    found, _ = compiled(draws, p, p, key=5)
    first, second, normal, shifted, coins, dropped, few, many, dice, chosen = found
    assert stats.kstest(first, "uniform").pvalue > 1e-3
    assert stats.kstest(normal, "norm").pvalue > 1e-3
    assert stats.kstest(shifted, "norm", (0.3, 2)).pvalue > 1e-3
    assert stats.pearsonr(first, second).pvalue > 1e-3
    assert stats.pearsonr(first[1:], first[:-1]).pvalue > 1e-3
    assert stats.binomtest(int(coins.sum()), 20_000, 0.3).pvalue > 1e-3
    assert dropped.unique().tolist() == pytest.approx([0, 0.4])
    assert stats.binomtest(int((dropped == 0).sum()), 20_000, 0.25).pvalue > 1e-3
    for counts, rate in ((few, 0.3), (many, 300)):
        assert (counts.mean(), counts.var()) == pytest.approx((rate, rate), rel=0.05)
    assert stats.chisquare(dice.bincount()[3:]).pvalue > 1e-3
    assert stats.chisquare(chosen.bincount()[1:], np.arange(1, 4) / 6 * 20_000).pvalue > 1e-3
    with Draws(torch.tensor(5), []):
        torch.testing.assert_close(found, draws(*p))
    assert not torch.equal(compiled(draws, p, p, key=6)[0][0], first)
    assert compiled(lambda p: [p.bernoulli()], p, [p[0] + 1])[1]
