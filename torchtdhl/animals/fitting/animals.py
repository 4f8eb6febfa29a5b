"""Each animal's mean of each measure in each session, and the yardstick that gaps are held to."""

import logging
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torchtdhl._base.text import counted
from torchtdhl.analysis.path_measures import MEASURES
from torchtdhl.animals.fitting.lives import lives_of
from torchtdhl.errors import InputError
from torchtdhl.settings.schema import Settings

log = logging.getLogger("torchtdhl")
ALL = "all"
USUAL_MEASURES = (
    *("latency_s", "speed_m_per_s", "mean_distance_m", "near_wall_s", "path_efficiency"),
    *("heading_error_deg", "quadrant_target_share", "reached", "persistence"),
)
FEWEST_ANIMALS, FEWEST_IN_A_GROUP, ENOUGH_FOR_INTERVALS, MAX_GROUPS = 4, 3, 8, 12
_LONG_TAIL_SKEWNESS = 2.0
# A session's SD counts as at least this share of the measure's usual one.
LEAST_SD = 0.25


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
    subjects: np.ndarray, sessions: np.ndarray, values: np.ndarray, shape: tuple[int, int]
) -> np.ndarray:
    """From [trials, measures] to [subjects, measures, sessions], for animals and agents alike.

    Missing trials are left out. `shape` has the numbers of subjects and sessions.
    """
    is_known = ~np.isnan(values)
    sums, counts = np.zeros((2, *shape, values.shape[1]))
    np.add.at(sums, (subjects, sessions), np.where(is_known, values, 0))
    np.add.at(counts, (subjects, sessions), is_known)
    return (sums / np.where(counts, counts, np.nan)).swapaxes(1, 2)


def with_logarithms(values: np.ndarray, log_offsets: np.ndarray) -> np.ndarray:
    """In [..., measures], a measure whose offset is not NaN becomes log(value + offset)."""
    is_logged, values = ~np.isnan(log_offsets), values.copy()
    values[..., is_logged] = np.log(values[..., is_logged] + log_offsets[is_logged])
    return values


def yardstick(means: np.ndarray) -> np.ndarray:
    """The SD between subjects, as [measures, sessions]. It is NaN where nothing can be compared.

    If every animal runs out of time on the first day, that day must not outweigh all the others.
    """
    sd = sd_of_known(means)
    with warnings.catch_warnings(action="ignore"):
        usual = np.nanmedian(np.where(sd > 1e-12, sd, np.nan), axis=1, keepdims=True)
    return np.maximum(sd, LEAST_SD * usual)


@dataclass(frozen=True)
class Sample:
    """Some animals, real or simulated, to come close to.

    `means` is [animals, fitted measures, sessions], and `sd` is its yardstick. `lives` has each
    one's place among all the real animals, and `groups` has its group's number.
    """

    means: np.ndarray
    sd: np.ndarray
    lives: np.ndarray
    groups: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        return mean_of_known(self.means)

    def of(self, members: np.ndarray) -> "Sample":
        """Some of the animals, under the same yardstick."""
        return replace(
            self, means=self.means[members], lives=self.lives[members], groups=self.groups[members]
        )

    def distance(self, agents: np.ndarray) -> np.ndarray:
        """The root mean square gap, in SDs. `agents` is [..., measures, sessions]."""
        gaps = ((agents - self.mean) / self.sd)[..., ~np.isnan(self.mean / self.sd)]
        distance = np.sqrt((gaps**2).mean(axis=-1))
        return np.where(np.isnan(distance), np.inf, distance)

    def halves(self, random: np.random.Generator) -> tuple["Sample", "Sample"]:
        """A random split, with half of each group on either side."""
        shuffled = random.permutation(len(self.groups))
        in_order = shuffled[self.groups[shuffled].argsort(kind="stable")]
        return self.of(in_order[0::2]), self.of(in_order[1::2])


def distance_between(first: Sample, second: Sample) -> float:
    """Over the sessions that both have. It is NaN if there are none."""
    return float(np.sqrt(mean_of_known((((first.mean - second.mean) / first.sd) ** 2).ravel())))


class Animals:
    """`means` and `sd` have all MEASURES. The samples have only those that are fitted."""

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
        if len(who) < FEWEST_ANIMALS:
            raise InputError(
                f"A fit needs at least {FEWEST_ANIMALS} animals, to hold half of them out. There "
                f"{'is' if len(who) == 1 else 'are'} {len(who)}."
            )
        groups, names = who.get_level_values(0).factorize(sort=True)
        if len(names) > MAX_GROUPS:
            raise InputError(f"There are {len(names)} groups: the limit is {MAX_GROUPS}.")
        self.group_names: list[str] = list(names)
        self.lives = lives_of(trials, subjects, task)
        places = {session: index for index, session in enumerate(self.sessions)}
        sessions = np.array(
            [places[key] for key in zip(trials["stage"], trials["session"], strict=True)]
        )
        values = trials.reindex(columns=list(MEASURES)).to_numpy(float, na_value=np.nan)
        if log_measures is None:
            log_measures = _long_tailed(values, sessions)
        self.log_measures = tuple(log_measures)
        self.log_offsets = _log_offsets(values, self.log_measures)
        values = with_logarithms(values, self.log_offsets)
        self.means = session_means(subjects, sessions, values, (len(who), len(self.sessions)))
        self.sd = yardstick(self.means)
        self.measures = self._fitted_measures(measures)
        self.measure_indices = fitted = [MEASURES.index(measure) for measure in self.measures]
        self.everyone = Sample(self.means[:, fitted], self.sd[fitted], np.arange(len(who)), groups)
        if (~np.isnan(self.everyone.means / self.everyone.sd)).any(axis=(1, 2)).sum() < 4:
            raise InputError("Too few animals have these measures to hold half of them out.")

    def by_group(self, sample: Sample) -> dict[str, Sample]:
        """The groups that are large enough for a fit of their own, if there are several."""
        if len(self.group_names) == 1:
            return {}
        has_values = (~np.isnan(sample.means / sample.sd)).any(axis=(1, 2))
        groups = {
            name: sample.of(has_values & (sample.groups == number))
            for number, name in enumerate(self.group_names)
        }
        return {name: each for name, each in groups.items() if len(each.means) >= FEWEST_IN_A_GROUP}

    def in_own_units(self, values: np.ndarray) -> np.ndarray:
        """Undo the logarithms in [MEASURES, sessions]."""
        offsets = self.log_offsets[:, None]
        is_logged = ~np.isnan(offsets)
        return np.where(is_logged, np.exp(np.where(is_logged, values, 0)) - offsets, values)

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

    def warn_of_small_groups(self) -> None:
        fitted_alone = self.by_group(self.everyone)
        for group in self.group_names if len(self.group_names) > 1 else ():
            if group not in fitted_alone:
                log.warning(
                    "Group %r has too few animals with these measures (a fit needs %d). It counts "
                    "only among all animals.",
                    group,
                    FEWEST_IN_A_GROUP,
                )
        if len(self.lives) < ENOUGH_FOR_INTERVALS:
            animals = counted(len(self.lives), "animal")
            log.warning("With only %s, the intervals are likely to be too narrow.", animals)


def _long_tailed(values: np.ndarray, sessions: np.ndarray) -> list[str]:
    """By the skewness of the trials within sessions."""
    by_session = pd.DataFrame(values, columns=list(MEASURES)).groupby(sessions)
    sd = by_session.transform("std")
    skewness = (((values - by_session.transform("mean")) / sd.where(sd > 1e-12)) ** 3).mean()
    long_tailed = [name for name in MEASURES if skewness[name] > _LONG_TAIL_SKEWNESS]
    return [name for name in long_tailed if name not in ("reached", "persistence")]


def _log_offsets(values: np.ndarray, log_measures: Sequence[str]) -> np.ndarray:
    """A tenth of the usual value, so that a zero has a logarithm."""
    offsets = np.full(len(MEASURES), np.nan)
    for index, name in enumerate(MEASURES):
        above_zero = values[values[:, index] > 0, index]
        if name in log_measures and len(above_zero):
            offsets[index] = np.median(above_zero) / 10
    return offsets
