"""Each animal's mean of each measure in each session, and the yardstick that gaps are held to."""

import logging
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchtdhl._base.randomness import generator
from torchtdhl._base.text import counted
from torchtdhl.analysis.path_measures import MEASURES
from torchtdhl.errors import InputError
from torchtdhl.settings.schema import Settings

log = logging.getLogger("torchtdhl")
ALL = "all"
USUAL_MEASURES = ("latency_s", "speed_m_per_s", "mean_distance_m", "near_wall_s")
FEWEST_ANIMALS, FEWEST_IN_A_GROUP, ENOUGH_FOR_INTERVALS, MAX_GROUPS = 4, 3, 8, 12
_LONG_TAIL_SKEWNESS = 2.0
# A session's SD counts as at least this share of the measure's usual one.
_LEAST_SD = 0.25


def sessions_of(task: Settings) -> list[tuple[str, int]]:
    return [(stage.name, n) for stage in task.stages for n in range(1, stage.sessions + 1)]


def mean_of_known(values: np.ndarray) -> np.ndarray:
    """The mean of what is not NaN. Unlike NumPy's, it does not warn if there is nothing."""
    is_known = ~np.isnan(values)
    counts = is_known.sum(axis=0)
    return np.where(is_known, values, 0).sum(axis=0) / np.where(counts, counts, np.nan)


def sd_of_known(values: np.ndarray) -> np.ndarray:
    counts = (~np.isnan(values)).sum(axis=0)
    squares = mean_of_known((values - mean_of_known(values)) ** 2)
    return np.sqrt(squares * counts / np.where(counts > 1, counts - 1, np.nan))


def session_means(
    subjects: np.ndarray,
    sessions: np.ndarray,
    values: np.ndarray,
    log_offsets: np.ndarray,
    shape: tuple[int, int],
) -> np.ndarray:
    """From [trials, measures] to [subjects, measures, sessions], for animals and agents alike.

    A measure whose offset is not NaN is averaged as log(value + offset). Missing trials are left
    out. `shape` has the numbers of subjects and sessions.
    """
    is_logged, values = ~np.isnan(log_offsets), values.copy()
    values[:, is_logged] = np.log(values[:, is_logged] + log_offsets[is_logged])
    is_known = ~np.isnan(values)
    sums, counts = np.zeros((2, *shape, values.shape[1]))
    np.add.at(sums, (subjects, sessions), np.where(is_known, values, 0))
    np.add.at(counts, (subjects, sessions), is_known)
    return (sums / np.where(counts, counts, np.nan)).swapaxes(1, 2)


def yardstick(means: np.ndarray) -> np.ndarray:
    """The SD between subjects, as [measures, sessions]. It is NaN where nothing can be compared.

    If every animal runs out of time on the first day, that day must not outweigh all the others.
    """
    sd = sd_of_known(means)
    with warnings.catch_warnings(action="ignore"):
        usual = np.nanmedian(np.where(sd > 1e-12, sd, np.nan), axis=1, keepdims=True)
    return np.maximum(sd, _LEAST_SD * usual)


@dataclass(frozen=True)
class FitTarget:
    """Some animals to come close to.

    `means` and `residuals` are [animals, fitted measures, sessions], and `sd` lacks the animals.
    """

    name: str
    means: np.ndarray
    sd: np.ndarray
    # How animals differ from their group's mean, for resampling.
    residuals: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        return mean_of_known(self.means)

    def distance(self, agents: np.ndarray, animals: np.ndarray | None = None) -> np.ndarray:
        """The root mean square gap, in SDs. `agents` is [..., measures, sessions]."""
        animals = self.mean if animals is None else animals
        is_compared = ~np.isnan(animals / self.sd)
        gaps = ((agents - animals) / self.sd)[..., is_compared]
        distance = np.sqrt((gaps**2).mean(axis=-1))
        return np.where(np.isnan(distance), np.inf, distance)

    def resampled_mean(self, random: np.random.Generator) -> np.ndarray:
        """The mean that another sample of as many animals might have had."""
        drawn = self.residuals[random.integers(len(self.residuals), size=len(self.means))]
        return self.mean + np.nan_to_num(mean_of_known(drawn))


def residuals_of(means: np.ndarray) -> np.ndarray:
    """They are widened a little, as a sample lies closer to its own mean than to the true one."""
    return (means - mean_of_known(means)) * np.sqrt(len(means) / max(len(means) - 1, 1))


def halves_of(target: FitTarget, groups: Sequence[str], seed: int) -> tuple[FitTarget, FitTarget]:
    """A random split, with half of each group on either side."""
    shuffled = generator(seed, None, "fit", "halves").permutation(len(groups))
    in_order = sorted(shuffled, key=lambda animal: groups[animal])
    first, second = (
        FitTarget(name, means, target.sd, residuals_of(means))
        for name, means in (
            ("first half", target.means[in_order[0::2]]),
            ("second half", target.means[in_order[1::2]]),
        )
    )
    return first, second


def can_be_compared(halves: tuple[FitTarget, FitTarget]) -> bool:
    """Whether both halves have some measure in the same session."""
    first, second = halves
    return not np.isnan((first.mean - second.mean) / first.sd).all()


class Animals:
    """`means` and `sd` have all MEASURES. The targets have only those that are fitted."""

    def __init__(
        self,
        trials: pd.DataFrame,
        task: Settings,
        measures: Sequence[str] | None,
        log_measures: Sequence[str] | None,
    ) -> None:
        self.sessions = sessions_of(task)
        keys = pd.MultiIndex.from_frame(trials[["group", "animal"]])
        # Sorted, so that the order of the files does not matter.
        subjects, who = keys.factorize(sort=True)
        self.group_of_each: list[str] = list(who.get_level_values(0))
        if len(who) < FEWEST_ANIMALS:
            raise InputError(
                f"A fit needs at least {FEWEST_ANIMALS} animals, to hold half of them out. There "
                f"{'is' if len(who) == 1 else 'are'} {len(who)}."
            )
        places = {session: index for index, session in enumerate(self.sessions)}
        sessions = np.array(
            [places[key] for key in zip(trials["stage"], trials["session"], strict=True)]
        )
        values = trials.reindex(columns=list(MEASURES)).to_numpy(float, na_value=np.nan)
        if log_measures is None:
            log_measures = _long_tailed(values, sessions)
        self.log_measures = tuple(log_measures)
        self.log_offsets = _log_offsets(values, self.log_measures)
        self.means = session_means(
            subjects, sessions, values, self.log_offsets, (len(who), len(self.sessions))
        )
        self.sd = yardstick(self.means)
        self.measures = self._fitted_measures(measures)
        self.measure_indices = [MEASURES.index(measure) for measure in self.measures]
        self.everyone = self._target(ALL, np.ones(len(who), bool))
        self.halves = halves_of(self.everyone, self.group_of_each, task.seed)
        sizes = pd.Series(self.group_of_each).value_counts().sort_index()
        if len(sizes) > MAX_GROUPS:
            raise InputError(f"There are {len(sizes)} groups: the limit is {MAX_GROUPS}.")
        self.group_sizes: dict[str, int] = sizes.to_dict() if len(sizes) > 1 else {}
        self.by_group = [
            self._target(group, self.members(group))
            for group, size in self.group_sizes.items()
            if size >= FEWEST_IN_A_GROUP and not np.isnan(self._in_sds(group)).all()
        ]
        if not can_be_compared(self.halves):
            raise InputError("Too few animals have these measures to hold half of them out.")

    def members(self, group: str) -> np.ndarray:
        return np.array([group in (ALL, own_group) for own_group in self.group_of_each])

    def in_own_units(self, values: np.ndarray) -> np.ndarray:
        """Undo the logarithms in [MEASURES, sessions]."""
        offsets = self.log_offsets[:, None]
        is_logged = ~np.isnan(offsets)
        return np.where(is_logged, np.exp(np.where(is_logged, values, 0)) - offsets, values)

    def _in_sds(self, group: str) -> np.ndarray:
        return (self.means[self.members(group)] / self.sd)[:, self.measure_indices]

    def _fitted_measures(self, asked: Sequence[str] | None) -> tuple[str, ...]:
        usable = [name for name, sd in zip(MEASURES, self.sd, strict=True) if (sd > 0).any()]
        if not usable:
            raise InputError("No measure differs between the animals, so none can be fitted.")
        if asked is None:
            return tuple([name for name in USUAL_MEASURES if name in usable] or usable)
        for name in asked:
            if name not in usable:
                raise InputError(
                    f"measures has {name}, which the animals lack, or all have one value of. "
                    f"They have {', '.join(usable)}. A run has more if its stages record sessions."
                )
        return tuple(asked)

    def _target(self, name: str, members: np.ndarray) -> FitTarget:
        means = self.means[:, self.measure_indices]
        residuals = residuals_of(means[members])
        if name != ALL and members.sum() < ENOUGH_FOR_INTERVALS:
            # So few say little of how animals differ. All groups together say more.
            of_groups = (means[self.members(group)] for group in self.group_sizes)
            residuals = np.concatenate([residuals_of(m) for m in of_groups if len(m) > 1])
        return FitTarget(name, means[members], self.sd[self.measure_indices], residuals)

    def warn_of_small_groups(self) -> None:
        for group in self.group_sizes.keys() - {target.name for target in self.by_group}:
            log.warning(
                "Group %r has too few animals with these measures (a fit needs %d). It counts "
                "only among all animals.",
                group,
                FEWEST_IN_A_GROUP,
            )
        if len(self.group_of_each) < ENOUGH_FOR_INTERVALS:
            animals = counted(len(self.group_of_each), "animal")
            log.warning("With only %s, the intervals are likely to be too narrow.", animals)


def _long_tailed(values: np.ndarray, sessions: np.ndarray) -> list[str]:
    """By the skewness of the trials within sessions."""
    by_session = pd.DataFrame(values, columns=list(MEASURES)).groupby(sessions)
    sd = by_session.transform("std")
    skewness = (((values - by_session.transform("mean")) / sd.where(sd > 1e-12)) ** 3).mean()
    return [name for name in MEASURES if skewness[name] > _LONG_TAIL_SKEWNESS and name != "reached"]


def _log_offsets(values: np.ndarray, log_measures: Sequence[str]) -> np.ndarray:
    """A tenth of the usual value, so that a zero has a logarithm."""
    offsets = np.full(len(MEASURES), np.nan)
    for index, name in enumerate(MEASURES):
        above_zero = values[values[:, index] > 0, index]
        if name in log_measures and len(above_zero):
            offsets[index] = np.median(above_zero) / 10
    return offsets
