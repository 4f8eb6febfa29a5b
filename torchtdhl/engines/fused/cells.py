"""Kernels for the small populations: place cells, cue cells, membranes and the bump."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchtdhl.circuit.bump import BumpAttractor
from torchtdhl.circuit.cue_cells import CueCells
from torchtdhl.circuit.membrane import Membrane
from torchtdhl.circuit.place_cells import PlaceCells, SpatialCells
from torchtdhl.circuit.rate_map_cells import RateMapCells
from torchtdhl.circuit.senses import Senses
from torchtdhl.engines.fused.activations import WIDTH, bounded_exp
from torchtdhl.engines.fused.compile import kernel, stands_in_for
from torchtdhl.engines.fused.lanes import load, store
from torchtdhl.engines.fused.layers import aligned_zeros, list_nonzero, padded, project, tiled
from torchtdhl.settings.schema import BUMP_UNITS_PER_CUE

ZERO, HALF, ONE = np.float32(0), np.float32(0.5), np.float32(1)


class Neurons(NamedTuple):
    """A `Membrane` and its rates. `drive` is scratch space."""

    units: int
    first_noise: int
    alpha: np.float32
    noise_scale: np.float32
    start_noise: np.float32
    potential: np.ndarray
    rates: np.ndarray
    drive: np.ndarray


class Bump(NamedTuple):
    """`output` and `listed` are scratch space."""

    neurons: Neurons
    lateral: np.ndarray
    alive: np.ndarray
    cue_drive: np.float32
    output: np.ndarray
    listed: np.ndarray


class Inputs(NamedTuple):
    """`Senses`: the vector u in `rates`, and what it is computed from."""

    place_cells: int
    cue_cells: int
    fields: np.ndarray
    exponent_scale: np.float32
    # Rate maps [y, x, cells] in the fields' stead.
    maps: np.ndarray | None
    arena_size: np.float32
    cue_gain: np.float32
    bump: Bump | None
    rates: np.ndarray
    listed: np.ndarray


def neurons_of(membrane: Membrane | None, first_noise: int, slot: int) -> Neurons:
    if membrane is None:
        return Neurons(0, first_noise, ZERO, ZERO, ZERO, *aligned_zeros(3, 0))
    noise_scale = float(membrane.noise_scale[slot])
    constants = np.array([membrane.alpha, noise_scale, membrane.start_noise], np.float32)
    # Room for whole tiles and for whole strips.
    arrays = aligned_zeros(3, padded(membrane.units) + padded(1))
    return Neurons(membrane.units, first_noise, *constants, *arrays)


def _bump_of(bump: BumpAttractor, first_noise: int, slot: int) -> Bump:
    return Bump(
        neurons_of(bump.membrane, first_noise, slot),
        tiled(bump.lateral.numpy()),
        bump.alive[slot].numpy().copy(),
        np.float32(bump.drive),
        aligned_zeros(bump.units),
        np.zeros(bump.units, dtype=np.uint32),
    )


def inputs_of(senses: Senses, first_bump_noise: int, slot: int = 0) -> Inputs:
    cells, bump = senses.place_cells, senses.bump
    place_cells, size = senses.place_units, padded(senses.units)
    assert isinstance(cells, SpatialCells)
    fields, maps, exponent_scale = aligned_zeros(3, 0), None, 0.0
    if isinstance(cells, RateMapCells):
        maps = (cells.table[..., cells.order[slot]] * cells.alive[slot]).contiguous().numpy()
    else:
        assert isinstance(cells, PlaceCells)
        fields, exponent_scale = aligned_zeros(3, padded(place_cells, WIDTH)), -0.5 / cells.width**2
        fields[:2, :place_cells] = cells.centres[slot].numpy().T
        fields[2, :place_cells] = cells.alive[slot].numpy()
    return Inputs(
        place_cells,
        senses.cue_units,
        fields,
        np.float32(exponent_scale),
        maps,
        np.float32(cells.arena_size),
        np.float32(senses.cue_cells.get_buffer("gain")),
        None if bump is None else _bump_of(bump, first_bump_noise, slot),
        aligned_zeros(size),
        np.zeros(size, dtype=np.uint32),
    )


@kernel
def reset(neurons: Neurons, noise: np.ndarray) -> None:
    for unit in range(neurons.units):
        neurons.potential[unit] = neurons.start_noise * noise[neurons.first_noise + unit]
        neurons.rates[unit] = 0


@stands_in_for(Membrane)
@kernel
def integrate(neurons: Neurons, noise: np.ndarray) -> None:
    """One step under `drive`, and then ReLU."""
    draws = noise[neurons.first_noise :]
    for unit in range(neurons.units):
        target = neurons.drive[unit] + neurons.noise_scale * draws[unit]
        potential = neurons.potential[unit] + neurons.alpha * (target - neurons.potential[unit])
        neurons.potential[unit] = potential
        neurons.rates[unit] = ZERO if potential < 0 else potential


@kernel
def _between(coordinate: Any, size: Any, bins: int) -> Any:
    place = (coordinate / size + HALF) * np.float32(bins) - HALF
    place = min(place, np.float32(bins - 1)) if place > 0 else ZERO
    first = min(int(place), bins - 2)
    return first, place - np.float32(first)


@stands_in_for(RateMapCells)
@kernel
def _interpolate(
    maps: np.ndarray | None, inputs: Inputs, x: float, y: float, place_visible: bool
) -> None:
    if maps is None:
        return
    column, east = _between(x, inputs.arena_size, maps.shape[1])
    row, north = _between(y, inputs.arena_size, maps.shape[0])
    for cell in range(inputs.place_cells):
        lower, upper = maps[row, column, cell], maps[row + 1, column, cell]
        lower += east * (maps[row, column + 1, cell] - lower)
        upper += east * (maps[row + 1, column + 1, cell] - upper)
        inputs.rates[cell] = (lower + north * (upper - lower)) * place_visible


@kernel
def _read_bump(bump: Bump | None, out: np.ndarray) -> int:
    """Returns the number of its units."""
    if bump is None:
        return 0
    for unit in range(bump.neurons.units):
        out[unit] = bump.neurons.rates[unit]
    return bump.neurons.units


@stands_in_for(Senses, PlaceCells, CueCells)
@kernel
def sense(inputs: Inputs, x: float, y: float, place_visible: bool, cue: int) -> int:
    """Also lists the inputs that are not zero, and returns how many they are."""
    fields, rates = inputs.fields, inputs.rates
    stride = fields.shape[1]
    for start in range(0, stride, WIDTH):
        east, north = load(fields, start, WIDTH) - x, load(fields, stride + start, WIDTH) - y
        field = bounded_exp((east * east + north * north) * inputs.exponent_scale)
        store(rates, start, field * load(fields, 2 * stride + start, WIDTH) * place_visible)
    _interpolate(inputs.maps, inputs, x, y, place_visible)
    first_bump = inputs.place_cells + inputs.cue_cells
    for index in range(inputs.place_cells, first_bump):
        rates[index] = 0
    if cue and inputs.cue_cells:
        rates[inputs.place_cells + cue - 1] = inputs.cue_gain
    bump_units = _read_bump(inputs.bump, rates[first_bump:])
    return list_nonzero(rates, first_bump + bump_units, inputs.listed)


@kernel
def reset_bump(bump: Bump | None, noise: np.ndarray) -> None:
    if bump is not None:
        reset(bump.neurons, noise)


@stands_in_for(BumpAttractor)
@kernel
def step_bump(bump: Bump | None, cue: int, noise: np.ndarray) -> None:
    if bump is None:
        return
    neurons, output = bump.neurons, bump.output
    for unit in range(neurons.units):
        x = max(neurons.potential[unit], ZERO)
        output[unit] = (math.sqrt(x + x - HALF) if x > HALF else x * x) * bump.alive[unit]
    rows = bump.listed[: list_nonzero(output, neurons.units, bump.listed)]
    project(bump.lateral, ONE, output, rows, neurons.drive)
    if cue:
        for unit in range(BUMP_UNITS_PER_CUE * (cue - 1), BUMP_UNITS_PER_CUE * cue):
            neurons.drive[unit] += bump.cue_drive
    integrate(neurons, noise)
    for unit in range(neurons.units):
        neurons.rates[unit] *= bump.alive[unit]
