"""The Triton kernel: a step's only pass over the weights."""

import triton
import triton.language as tl


@triton.jit
def _activate(x: tl.tensor, threshold: tl.tensor, leak: tl.tensor, NAME: tl.constexpr) -> tl.tensor:
    """`Activation.forward`. NaN stays NaN."""
    decayed = tl.exp(-tl.abs(x))
    if NAME == "relu" or NAME == "phi_a":
        x = tl.where(x <= threshold, 0.0, x)
    elif NAME == "phi_b":
        x = tl.where(x <= threshold, threshold, x)
    elif NAME == "leaky_relu":
        x = tl.where(x <= 0, x * leak, x)
    elif NAME == "elu":
        x = tl.where(x <= 0, decayed - 1, x)
    elif NAME == "softplus":
        x = tl.where(x <= 0, 0.0, x) + tl.log(1 + decayed)
    elif NAME == "sigmoid":
        x = tl.where(x <= 0, decayed, 1.0) / (1 + decayed)
    elif NAME == "tanh":
        square = decayed * decayed
        x = tl.where(x <= 0, square - 1, 1 - square) / (1 + square)
    return x


@triton.jit
def one_pass(
    working: tl.tensor,
    step: tl.tensor,
    inputs: tl.tensor,
    input_weight: tl.tensor,
    alive: tl.tensor,
    older: tl.tensor,
    previous: tl.tensor,
    actor: tl.tensor,
    critic: tl.tensor,
    actor_factors: tl.tensor,
    critic_factor: tl.tensor,
    partials: tl.tensor,
    weight_scale: tl.tensor,
    gain: tl.tensor,
    threshold: tl.tensor,
    leak: tl.tensor,
    INPUTS: tl.constexpr,
    UNITS: tl.constexpr,
    OUTPUTS: tl.constexpr,
    ACTIVATION: tl.constexpr,
    COPIES: tl.constexpr,
    FLUSH: tl.constexpr,
    TILE: tl.constexpr,
    COLUMNS: tl.constexpr,
    CHUNK: tl.constexpr,
) -> None:
    """For one tile of one agent's units: find h, apply the pending update, and read out.

    The update is the factors times `older`, the presynaptic rates that go with them. `partials`
    gets the tile's share of h·W, h·w and h·`previous`. With FLUSH, only the update is made.
    """
    tile, agent = tl.program_id(0), tl.program_id(1).to(tl.int64)
    if not FLUSH:
        # Counting here saves a launch.
        if tile == 0:
            number = tl.load(step + agent)
            tl.debug_barrier()
            tl.store(step + agent, number + 1)
        if tl.load(working + agent) == 0:
            return
    unit, column = tile * TILE + tl.arange(0, TILE), tl.arange(0, COLUMNS)
    real, real_column, at = unit < UNITS, column < OUTPUTS, agent * UNITS + unit

    h = tl.zeros([TILE], tl.float32)
    if not FLUSH:
        if COPIES:
            h = tl.load(inputs + agent * INPUTS + unit % INPUTS)
        else:
            for first in range(0, INPUTS, CHUNK):
                row = first + tl.arange(0, CHUNK)
                u = tl.load(inputs + agent * INPUTS + row, mask=row < INPUTS, other=0.0)
                where = input_weight + (agent * INPUTS + row[:, None]) * UNITS + unit[None, :]
                levels = tl.load(where, mask=(u != 0)[:, None] & real[None, :], other=0)
                h += tl.sum(levels.to(tl.float32) * u[:, None], axis=0)
            h = gain * _activate(h * weight_scale, threshold, leak, ACTIVATION)
        h *= tl.load(alive + at, mask=real, other=0.0)

    gated = tl.load(actor_factors + agent * OUTPUTS + column, mask=real_column, other=0.0)
    pre = tl.load(older + at, mask=real, other=0.0)
    before = tl.load(previous + at, mask=real, other=0.0)
    w = tl.load(critic + at, mask=real, other=0.0) + pre * tl.load(critic_factor + agent)
    changed = pre * tl.sum(tl.abs(gated), axis=0) != 0
    rows = actor + at[:, None] * OUTPUTS + column[None, :]
    weights = tl.load(rows, mask=(changed | (h != 0))[:, None] & real_column[None, :], other=0.0)
    weights += pre[:, None] * gated[None, :]

    # Several threads may load one element, so none stores until all have loaded.
    tl.debug_barrier()
    tl.store(rows, weights, mask=changed[:, None] & real_column[None, :])
    tl.store(critic + at, w, mask=real)
    if not FLUSH:
        tl.store(older + at, before, mask=real)
        tl.store(previous + at, h, mask=real)
        sums = partials + (agent * tl.num_programs(0) + tile) * (OUTPUTS + 2)
        tl.store(sums + column, tl.sum(weights * h[:, None], axis=0), mask=real_column)
        tl.store(sums + OUTPUTS, tl.sum(w * h, axis=0))
        tl.store(sums + OUTPUTS + 1, tl.sum(before * h, axis=0))
