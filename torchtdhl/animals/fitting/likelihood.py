"""How likely the means of some samples of animals are, if agents' means are given."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from torchtdhl.animals.fitting.animals import ENOUGH_FOR_INTERVALS, LEAST_SD, Sample

# The range of the misfit, in SDs: whatever no setting can remove.
LEAST_MISFIT, MOST_MISFIT = 0.05, 3.0
_SHRINKAGE = 0.3
# A model that gets a measure wrong in one session tends to get it wrong in the others too.
_MISFIT_SHARED_BY_SESSIONS = 0.5


class Likelihood:
    """The means are Gaussian about the agents', with the covariance of sampling plus a misfit.

    The `samples` share their misfit. `own_variances` has the emulator's for each of them, and
    `everyone` has all animals, which lend a small sample their spread.
    """

    def __init__(
        self, samples: Sequence[Sample], own_variances: Sequence[np.ndarray], everyone: Sample
    ) -> None:
        self._samples = samples
        self._is_known = [~np.isnan(sample.mean / sample.sd) for sample in samples]
        blocks = []
        for sample, is_known, variance in zip(samples, self._is_known, own_variances, strict=True):
            in_sds = np.nan_to_num(variance / sample.sd**2)[is_known]
            blocks.append(_covariance_of_mean(sample, everyone, is_known) + np.diag(in_sds))
        fixed = scipy.linalg.block_diag(*blocks)
        measures, sessions = np.hstack([np.nonzero(is_known) for is_known in self._is_known])
        same_measure = measures[:, None] == measures
        same_session = sessions[:, None] == sessions
        share = _MISFIT_SHARED_BY_SESSIONS
        misfit = same_measure * (share + (1 - share) * same_session)
        # Both covariances are diagonal in this basis, so any size of misfit is cheap to try.
        self._of_misfit, self._basis = scipy.linalg.eigh(misfit, fixed)

    def log(self, agents: Sequence[np.ndarray], misfits: np.ndarray) -> np.ndarray:
        """Up to a constant. `agents` has an array [points, measures, sessions] for each sample."""
        gaps = [
            ((means - sample.mean) / sample.sd)[:, is_known]
            for means, sample, is_known in zip(agents, self._samples, self._is_known, strict=True)
        ]
        variances = 1 + misfits[:, None] ** 2 * self._of_misfit.clip(0)
        squares = (np.hstack(gaps) @ self._basis) ** 2
        return -0.5 * (squares / variances + np.log(variances)).sum(axis=1)


def misfit_at(shares: np.ndarray, least: float = LEAST_MISFIT) -> np.ndarray:
    return least * (MOST_MISFIT / least) ** shares


def _covariance_of_mean(sample: Sample, everyone: Sample, is_known: np.ndarray) -> np.ndarray:
    """In SDs, over the cells that are known."""
    if len(sample.means) >= ENOUGH_FOR_INTERVALS:
        parts = [sample]
    else:
        parts = [everyone.of(everyone.groups == group) for group in np.unique(everyone.groups)]
    residuals = np.vstack([((p.means - p.mean) / sample.sd)[:, is_known] for p in parts])
    freedom = ((~np.isnan(residuals)).sum(axis=0) - len(parts)).clip(1)
    # A variance from few animals may be too small by chance. This widens it as Student's t does.
    scaled = np.nan_to_num(residuals) / np.sqrt((freedom - 2).clip(1))
    covariance = (1 - _SHRINKAGE) * scaled.T @ scaled
    np.fill_diagonal(covariance, np.maximum((scaled**2).sum(axis=0), (2 * LEAST_SD) ** 2))
    # Few animals cannot show how many cells vary together, and some mixes of cells then seem
    # far steadier than they are.
    animals, cells = residuals.shape
    covariance *= max(1, cells / animals)
    counts = np.sqrt((~np.isnan(sample.means)).sum(axis=0)[is_known])
    return covariance / counts / counts[:, None]
