"""Any objective as a run of weighted sum-rates, whose weights follow the users' rates."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.objectives import SUM_RATE, TINY, Objective

MOST_NEED = 3.0
"""In nepers: a user far behind catches up over several layers, and does not starve the rest."""


class FairnessWeights(NamedTuple):
    """What a layer or an iteration takes for the users' weights. Each is [row, user]."""

    log_weights: Tensor
    """ln ω, with ω of mean 1 over the users that count."""
    need: Tensor
    """The latest need of each, over the mean one."""
    counted: Tensor
    """1 for a user that counts, else 0."""

    @staticmethod
    def of(weights: Tensor) -> "FairnessWeights":
        """At first, the users' own weights."""
        counted = (weights > 0).to(weights.dtype)
        return FairnessWeights((weights + TINY).log() * counted, torch.zeros_like(weights), counted)

    @property
    def weights(self) -> Tensor:
        """ω."""
        return self.log_weights.exp() * self.counted

    def needing(self, objective: Objective, rates: Tensor, weights: Tensor) -> "FairnessWeights":
        """With the need that follows from these rates, under the users' own `weights`."""
        need = objective.need(rates, weights.to(rates.dtype)).to(self.need.dtype) * self.counted
        need = (need - need.sum(-1, keepdim=True) / self._count()) * self.counted
        if objective.keep == 1:  # needs that add up from layer to layer
            need = need * (1 + (need / MOST_NEED).square()).rsqrt()
        return self._replace(need=need)

    def moved(self, keep: Tensor | float, gain: Tensor | float) -> "FairnessWeights":
        """ln ω ← ρ ln ω + τ · need, scaled to mean 1. No ω falls under about 1e-6."""
        log = keep * self.log_weights + gain * self.need
        total = log.masked_fill(self.counted == 0, -1e4).logsumexp(-1, keepdim=True)
        log = (log - total + self._count().log()).clamp_min(-14) * self.counted
        return self._replace(log_weights=log)

    def _count(self) -> Tensor:
        return self.counted.sum(-1, keepdim=True).clamp_min(1)


def reweighting_scalars(downlink: Downlink) -> int:
    """The real numbers exchanged to set the weights once: each rate, and three means back."""
    return 0 if downlink.objective is SUM_RATE else downlink.weights.shape[1] + 3
