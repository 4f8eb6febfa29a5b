"""Score a condition on animals that it has not seen, with fresh agents, and rank the conditions."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from torchtdhl.animals.fitting.animals import Sample, distance_between, mean_of_known
from torchtdhl.animals.fitting.inference import Inference
from torchtdhl.animals.fitting.simulator import Purpose, Request, Simulated

_SPLITS_OF_THE_ANIMALS_ALONE = 1000


class Half(NamedTuple):
    fitted: Sample
    held_out: Sample


class Rank(NamedTuple):
    """`behind` is how much further a condition is than the closest, and `error` is its SE."""

    rank: int
    behind: float
    error: float


def split_in_halves(sample: Sample, splits: int, random: np.random.Generator) -> list[Half]:
    """Each split is used both ways. Its first half is held out first."""
    halves: list[Half] = []
    for _ in range(100 * splits):
        first, second = sample.halves(random)
        if len(halves) < 2 * splits and not math.isnan(distance_between(first, second)):
            halves += [Half(second, first), Half(first, second)]
    return halves


def in_turn(lives: np.ndarray, at_least: int) -> np.ndarray:
    """Lives for so many agents or more, with each life equally often."""
    return np.tile(lives, math.ceil(at_least / len(lives)))


def held_out_distances(
    inference: Inference, halves: Sequence[Half], everyone: Sample, purpose: Purpose = ()
) -> np.ndarray:
    """Fresh agents live the held-out animals' lives, at the settings that suit the other half."""
    requests = []
    for index, half in enumerate(halves):
        of_half = (*purpose, "held out", index)
        best = inference.posterior([half.fitted], of_half, everyone=everyone).best
        lives = in_turn(half.held_out.lives, inference.budget.fresh_agents)
        requests.append(Request(best, of_half, lives))
    return distances_to(halves, inference.simulator.agents(inference.condition, requests))


def distances_to(halves: Sequence[Half], agents: Sequence[Simulated]) -> np.ndarray:
    """Only the agents that lived a held-out animal's life count."""
    distances = []
    for half, simulation in zip(halves, agents, strict=True):
        means = simulation.means[np.isin(simulation.lives, half.held_out.lives)]
        distances.append(half.held_out.distance(mean_of_known(means)))
    return np.array(distances)


def flat_mean_distance(halves: Sequence[Half]) -> float:
    """With no model: each measure's mean over all sessions."""
    distances = []
    for half in halves:
        flat = mean_of_known(half.fitted.mean.T)[:, None]
        gaps = (flat - half.held_out.mean) / half.held_out.sd
        distances.append(np.sqrt(mean_of_known(gaps.ravel() ** 2)))
    return float(np.mean(distances))


def half_against_half(sample: Sample, random: np.random.Generator) -> float:
    splits = (sample.halves(random) for _ in range(_SPLITS_OF_THE_ANIMALS_ALONE))
    return float(np.nanmedian([distance_between(*halves) for halves in splits]))


def ranks(distances: np.ndarray) -> list[Rank]:
    """`distances` is [conditions, halves]. A condition ties unless it is clearly behind.

    The halves overlap, so more of them do not make the animals more. As half of the animals are
    held out, the SD of a difference over the halves is itself about its standard error.
    """
    count, halves = distances.shape
    most_errors = stats.t.isf(0.025 / max(count - 1, 1), halves - 1)

    def difference(condition: int, leader: int) -> tuple[float, float]:
        if not np.isfinite(distances[condition]).all():
            return math.inf, 0.0
        differences = distances[condition] - distances[leader]
        return differences.mean(), differences.std(ddof=1) * math.sqrt(1 + 1 / halves)

    in_order = distances.mean(axis=1).argsort(kind="stable")
    found, leader, rank = {}, in_order[0], 1
    for place, condition in enumerate(in_order, start=1):
        behind, error = difference(condition, leader)
        if behind > most_errors * error:
            leader, rank = condition, place
        found[condition] = Rank(rank, *difference(condition, in_order[0]))
    return [found[condition] for condition in range(count)]
