"""Small networks that predict what agents do at any settings, far faster than a simulation.

They are a statistical tool, and no part of a model, so they learn by autograd.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchtdhl._base.torch_state import standard_arithmetic
from torchtdhl.animals.fitting.animals import Sample, mean_of_known
from torchtdhl.animals.fitting.simulator import Simulated

_NETWORKS, _UNITS, _BATCH = 4, 64, 128
_LEARNING_RATE, _WEIGHT_DECAY = 1e-2, 0.03
# In SDs from the animals' mean. Only that a point is so far away matters, and not how far.
_FURTHEST = 1e3
_NEAREST_POINTS = 40


class Prediction(NamedTuple):
    """`means` is [points, measures, sessions]. `log_survival` is of one agent not diverging."""

    means: np.ndarray
    log_survival: np.ndarray


class Emulator:
    """It is most exact near `sample`. `groups` has the group of each real animal.

    Groups may have lived different lives, so each has an offset of its own.
    """

    def __init__(
        self,
        simulations: Sequence[Simulated],
        sample: Sample,
        groups: np.ndarray,
        steps: int,
        key: int,
    ) -> None:
        self._centre, self._sd = sample.mean, sample.sd
        self._is_in_group = np.eye(groups.max() + 1)[groups]
        self._points = np.array([each.point for each in simulations])
        means = np.array([mean_of_known(each.means) for each in simulations])
        counts = np.array([(~np.isnan(each.means)).sum(axis=0) for each in simulations])
        gaps = ((means - self._centre) / self._sd).reshape(len(means), -1)
        arrays = (
            self._points,
            [self._shares(each.lives) for each in simulations],
            np.nan_to_num(gaps).clip(-_FURTHEST, _FURTHEST),
            np.where(np.isnan(gaps), 0, counts.reshape(gaps.shape)) / max(counts.max(), 1),
            [each.diverged.mean() for each in simulations],
        )
        with standard_arithmetic(), torch.enable_grad():
            self._train(
                [torch.tensor(np.array(a), dtype=torch.float32) for a in arrays], steps, key
            )

    def predict(self, points: np.ndarray, lives: np.ndarray) -> Prediction:
        """The mean of agents that live these lives."""
        gaps, log_survival = self._of_each_network(points, lives)
        return Prediction(self._centre + self._sd * gaps.mean(axis=0), log_survival.mean(axis=0))

    def own_variance(self, sample: Sample) -> np.ndarray:
        """How far the networks disagree near the sample, as [measures, sessions]."""
        gaps, _ = self._of_each_network(self._points, sample.lives)
        distances = sample.distance(self._centre + self._sd * gaps.mean(axis=0))
        nearest = distances.argsort(kind="stable")[: min(_NEAREST_POINTS, 1 + len(distances) // 8)]
        return gaps[:, nearest].var(axis=0, ddof=1).mean(axis=0) * self._sd**2

    def _shares(self, lives: np.ndarray) -> np.ndarray:
        return self._is_in_group[lives].mean(axis=0) - self._is_in_group.mean(axis=0)

    def _of_each_network(self, points: np.ndarray, lives: np.ndarray) -> tuple[np.ndarray, ...]:
        with standard_arithmetic(), torch.no_grad():
            inputs = torch.tensor(points, dtype=torch.float32).expand(_NETWORKS, -1, -1)
            shares = torch.tensor(self._shares(lives), dtype=torch.float32)
            gaps, divergence = self._forward(inputs, shares[None, None])
            log_survival = functional.logsigmoid(-divergence)
        shape = (_NETWORKS, len(points), *self._centre.shape)
        return gaps.numpy().reshape(shape).astype(float), log_survival.numpy().astype(float)

    def _forward(self, points: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
        """The gaps in SDs, and the log odds of diverging. The first dimension is the network."""
        activity = 4 * (points - 0.5)
        for weight, bias in self._layers[:-1]:
            activity = functional.silu(torch.baddbmm(bias, activity, weight))
        weight, bias = self._layers[-1]
        output = torch.baddbmm(bias, activity, weight)
        # Through sinh, a network can be exact near the animals and still reach far from them.
        gaps = torch.sinh((output[..., 1:] + shares @ self._group_offsets).clamp(-9, 9))
        return gaps, 4 * output[..., 0] - 4

    def _train(self, tensors: list[Tensor], steps: int, key: int) -> None:
        points, shares, gaps, weights, diverged = tensors
        random = torch.Generator().manual_seed(key % 2**63)
        self._layers = []
        sizes = (points.shape[1], _UNITS, _UNITS, 1 + gaps.shape[1])
        for inputs, outputs in itertools.pairwise(sizes):
            weight = torch.randn(_NETWORKS, inputs, outputs, generator=random) / inputs**0.5
            bias = torch.randn(_NETWORKS, 1, outputs, generator=random)
            self._layers.append((weight, 0.3 * bias))
        for values in self._layers[-1]:
            values *= 0.1
        self._group_offsets = torch.zeros(_NETWORKS, shares.shape[1], gaps.shape[1])
        trained = [self._group_offsets, *itertools.chain(*self._layers)]
        optimiser = torch.optim.AdamW(
            [values.requires_grad_() for values in trained], weight_decay=_WEIGHT_DECAY, fused=True
        )
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, _LEARNING_RATE, total_steps=steps)
        # Each network weighs the points in its own way, so their spread includes the agents' noise.
        emphasis = torch.empty(_NETWORKS, len(points)).exponential_(generator=random)
        batches = torch.multinomial(emphasis + 1, steps * _BATCH, True, generator=random)
        for batch in batches.split(_BATCH, dim=1):
            predicted, divergence = self._forward(points[batch], shares[batch])
            # Scaled by the prediction, and not by the noisy gap, so that the mean stays unbiased.
            errors = (predicted - gaps[batch]) / (1 + predicted.detach() ** 2).sqrt()
            misses = functional.huber_loss(errors, 0 * errors.detach(), "none", delta=3.0)
            loss = (weights[batch] * misses).mean()
            loss += 0.3 * functional.binary_cross_entropy_with_logits(divergence, diverged[batch])
            optimiser.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(trained, 0.5, foreach=True)
            optimiser.step()
            schedule.step()
