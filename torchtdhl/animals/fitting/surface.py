"""A smooth surface through noisy simulations: the agents' mean measures at any settings.

The best of many noisy simulations is partly the luckiest. The surface averages over neighbours,
and knows how sure it is. It is a Gaussian process for each measure, shared by the sessions.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial import KDTree
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Kernel, Matern, WhiteKernel

from torchtdhl.animals.fitting.animals import FitTarget

# Gaps beyond this many SDs are compressed, so that wild settings do not roughen the whole surface.
_COMPRESSED_FROM = 2.0
_SIMULATIONS_FOR_KERNELS, _SESSIONS_FOR_KERNELS = 300, 6
_DRAWS_AT_ONCE = 25


class SimulatedPoint(NamedTuple):
    """`mean` and its standard `error` are [measures, sessions]."""

    point: np.ndarray
    mean: np.ndarray
    error: np.ndarray
    # An agent diverged, or the agents lack a fitted measure.
    has_failed: bool


def without_failures(simulations: Sequence[SimulatedPoint]) -> list[SimulatedPoint]:
    return [simulation for simulation in simulations if not simulation.has_failed]


def nearest_has_failed(simulations: Sequence[SimulatedPoint], points: np.ndarray) -> np.ndarray:
    """For each point, whether the simulation nearest to it failed."""
    _, nearest = KDTree([simulation.point for simulation in simulations]).query(points)
    return np.array([simulation.has_failed for simulation in simulations])[nearest]


class Smoother:
    """Learns once how fast each measure changes along each setting, and then makes surfaces."""

    def __init__(
        self, simulations: Sequence[SimulatedPoint], animals: FitTarget, random: np.random.Generator
    ) -> None:
        self._centre, self._sd = animals.mean, animals.sd
        self.is_compared = ~np.isnan(self._centre / self._sd)
        sound = without_failures(simulations)
        chosen = [sound[i] for i in random.permutation(len(sound))[:_SIMULATIONS_FOR_KERNELS]]
        self._kernels: list[Kernel] = []
        for points, values, noise in self._by_measure(chosen):
            kernel = ConstantKernel(1.0, (1e-3, 1e2)) * Matern(
                np.full(points.shape[1], 0.5), (0.05, 100), nu=2.5
            ) + WhiteKernel(0.01, (1e-4, 1))
            some_sessions = values[:, :: math.ceil(values.shape[1] / _SESSIONS_FOR_KERNELS)]
            process = GaussianProcessRegressor(kernel, alpha=noise)
            # A length that ends at its bound is that of a setting without effect: no fault.
            with warnings.catch_warnings(action="ignore"):
                process.fit(points, some_sessions - some_sessions.mean(axis=0))
            self._kernels.append(process.kernel_)

    def surface(self, simulations: Sequence[SimulatedPoint]) -> "Surface":
        processes, levels = [], []
        for kernel, (points, values, noise) in zip(
            self._kernels, self._by_measure(simulations), strict=True
        ):
            levels.append(values.mean(axis=0))
            process = GaussianProcessRegressor(kernel, alpha=noise, optimizer=None)
            processes.append(process.fit(points, values - levels[-1]))
        return Surface(self, processes, levels)

    def expanded(self, measure: int, values: np.ndarray) -> np.ndarray:
        """From a process's compressed gaps, over the compared sessions, to the measure's values."""
        sessions = self.is_compared[measure]
        gaps = _COMPRESSED_FROM * np.sinh(values / _COMPRESSED_FROM)
        return self._centre[measure, sessions] + gaps * self._sd[measure, sessions]

    def _by_measure(
        self, simulations: Sequence[SimulatedPoint]
    ) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The points, the compressed gaps, and the variance of their noise."""
        points = np.array([simulation.point for simulation in simulations])
        gaps = (np.array([simulation.mean for simulation in simulations]) - self._centre) / self._sd
        errors = np.array([simulation.error for simulation in simulations]) / self._sd
        compressed = _COMPRESSED_FROM * np.arcsinh(gaps / _COMPRESSED_FROM)
        # The error of a mean of one agent is not known, and is taken as one SD.
        noise = np.nan_to_num(errors, nan=1) ** 2 / (1 + (gaps / _COMPRESSED_FROM) ** 2)
        return [
            (points, compressed[:, measure, sessions], noise[:, measure, sessions].mean(axis=1))
            for measure, sessions in enumerate(self.is_compared)
        ]


class Surface(NamedTuple):
    smoother: Smoother
    processes: list[GaussianProcessRegressor]
    levels: list[np.ndarray]

    def mean(self, points: np.ndarray) -> np.ndarray:
        """[points, measures, sessions]"""
        return self.as_measures([self._mean(index, points) for index in range(len(self.levels))])

    def sampler(self, points: np.ndarray) -> "Sampler":
        means, roots = [], []
        for index, process in enumerate(self.processes):
            # The kernel without its noise. `predict` would copy the covariance for each session.
            smooth = process.kernel_.k1
            known = solve_triangular(process.L_, smooth(process.X_train_, points), lower=True)
            covariance = smooth(points) - known.T @ known
            roots.append(np.linalg.cholesky(covariance + 1e-6 * np.eye(len(points))))
            means.append(self._mean(index, points))
        return Sampler(self, means, roots)

    def _mean(self, measure: int, points: np.ndarray) -> np.ndarray:
        return (
            self.processes[measure].predict(points).reshape(len(points), -1) + self.levels[measure]
        )

    def as_measures(self, compressed: list[np.ndarray]) -> np.ndarray:
        is_compared = self.smoother.is_compared
        values = np.full((len(compressed[0]), *is_compared.shape), np.nan)
        for measure, gaps in enumerate(compressed):
            values[:, measure, is_compared[measure]] = self.smoother.expanded(measure, gaps)
        return values


class Sampler(NamedTuple):
    """Draws surfaces that agree with the simulations as well as the mean surface does."""

    surface: Surface
    means: list[np.ndarray]
    roots: list[np.ndarray]

    def draws(self, count: int, random: np.random.Generator) -> Iterator[np.ndarray]:
        """Each is [points, measures, sessions]. One product serves a batch, which is faster."""
        for first in range(0, count, _DRAWS_AT_ONCE):
            size = min(_DRAWS_AT_ONCE, count - first)
            batches = []
            for mean, root in zip(self.means, self.roots, strict=True):
                points, sessions = mean.shape
                noise = root @ random.standard_normal((points, size * sessions))
                batches.append(mean[:, None] + noise.reshape(points, size, sessions))
            for draw in range(size):
                yield self.surface.as_measures([batch[:, draw] for batch in batches])
