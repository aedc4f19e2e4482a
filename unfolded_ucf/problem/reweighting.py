"""Any objective as a run of weighted sum-rates, whose weights follow the users' rates."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_ucf.problem.objectives import TINY, Objective

MAX_PRIORITY = 3.0
"""With this cap, in nepers, a user far behind catches up slowly, and does not starve the rest."""
BROADCAST_MEANS = 3
"""To set the weights, each user sends its rate, and gets this many means over the users back."""


class FairnessWeights(NamedTuple):
    """The weights ω that a layer or an iteration gives the users. Each field is [row, user]."""

    log_weights: Tensor
    """ln ω, with ω of mean 1 over the users that count."""
    priority: Tensor
    """Each user's latest `Objective.log_priority`, less the mean one."""
    counted: Tensor
    """1 for a user that counts, else 0."""

    @staticmethod
    def of(weights: Tensor) -> "FairnessWeights":
        """Start from the users' own weights."""
        counted = (weights > 0).to(weights.dtype)
        return FairnessWeights((weights + TINY).log() * counted, torch.zeros_like(weights), counted)

    @property
    def weights(self) -> Tensor:
        return self.log_weights.exp() * self.counted

    def resumed(self, own: Tensor) -> "FairnessWeights":
        """Keep these weights, but start from the users' `own` in a row where others count now."""
        fresh = FairnessWeights.of(own)
        is_same = (fresh.counted == self.counted).all(-1, keepdim=True)
        return FairnessWeights._make(a.where(is_same, b) for a, b in zip(self, fresh, strict=True))

    def prioritised(
        self, objective: Objective, rates: Tensor, own: Tensor, is_known: Tensor | None = None
    ) -> "FairnessWeights":
        """Set the priorities that follow from these rates, under the users' `own` weights.

        A user whose rate is not known gets the mean priority of the others.
        """
        counted = self.counted if is_known is None else self.counted * is_known
        priority = objective.log_priority(rates, own.to(rates.dtype))
        priority = priority.to(self.priority.dtype) * counted
        priority = (priority - priority.sum(-1, keepdim=True) / _count(counted)) * counted
        if objective.forgetting == 1:  # then priorities add up from layer to layer
            priority = priority * (1 + (priority / MAX_PRIORITY).square()).rsqrt()
        return self._replace(priority=priority)

    def updated(self, forgetting: Tensor | float, step: Tensor | float) -> "FairnessWeights":
        """Set ln ω ← forgetting · ln ω + step · priority, of mean 1 and at least about 1e-6."""
        log = forgetting * self.log_weights + step * self.priority
        total = log.masked_fill(self.counted == 0, -1e4).logsumexp(-1, keepdim=True)
        log = (log - total + _count(self.counted).log()).clamp_min(-14) * self.counted
        return self._replace(log_weights=log)


def _count(counted: Tensor) -> Tensor:
    return counted.sum(-1, keepdim=True).clamp_min(1)
