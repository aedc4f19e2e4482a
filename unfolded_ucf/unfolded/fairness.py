"""How a network serves a fair objective: before each layer, each user sets its own weight."""

import math

import torch
from torch import Tensor, nn

from unfolded_ucf.problem.objectives import Objective
from unfolded_ucf.problem.reweighting import FairnessWeights
from unfolded_ucf.unfolded import feature_scaling as scaled
from unfolded_ucf.unfolded.mlp import Mlp


class Reweighting(nn.Module):
    """The learned factors of `FairnessWeights.updated` for one layer, which a user's MLP shifts."""

    def __init__(self, objective: Objective, hidden: int, generator: torch.Generator) -> None:
        super().__init__()
        untrained = [objective.forgetting, math.log(objective.step_size)]
        self.steps = nn.Parameter(torch.tensor(untrained, device="cpu"))
        self.mlp = Mlp(5, hidden, 2, generator) if hidden else None

    def forward(
        self, now: FairnessWeights, last_priority: Tensor, rates: Tensor, cluster: Tensor
    ) -> FairnessWeights:
        """Return the new weights. Each tensor is [drop, user]."""
        forgetting, log_step = self.steps.unbind()
        if self.mlp is not None:
            shifts = self.mlp(
                priority=now.priority,
                last_priority=last_priority,
                weight=now.log_weights / 2,
                rate=scaled.RATE(rates + 1e-3),
                cluster=scaled.CLUSTER(cluster),
            )
            forgetting, log_step = forgetting + shifts[0], log_step + shifts[1]
        return now.updated(forgetting, log_step.exp())

    def learned(self) -> dict[str, float]:
        """Return the parameters by name, without the MLP's."""
        forgetting, log_step = self.steps.tolist()
        return {"weights_keep": forgetting, "weights_gain": math.exp(log_step)}
