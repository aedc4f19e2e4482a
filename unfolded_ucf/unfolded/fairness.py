"""How a network serves a fair objective: before each layer, each user sets its own weight."""

import math

import torch
from torch import Tensor, nn

from unfolded_ucf.problem.objectives import Objective
from unfolded_ucf.problem.reweighting import FairnessWeights
from unfolded_ucf.unfolded import feature_scaling
from unfolded_ucf.unfolded.mlp import Mlp


class Reweighting(nn.Module):
    """Learned ρ and τ for one layer, which each user's MLP shifts."""

    def __init__(
        self, objective: Objective, hidden: int | None, generator: torch.Generator
    ) -> None:
        super().__init__()
        untrained = [objective.keep, math.log(objective.gain)]
        self.steps = nn.Parameter(torch.tensor(untrained, device="cpu"))
        self.mlp = Mlp(5, hidden, 2, generator) if hidden else None

    def forward(
        self, now: FairnessWeights, last_need: Tensor, rates: Tensor, cluster: Tensor
    ) -> FairnessWeights:
        """The new weights. All are [drop, user]."""
        keep, log_gain = self.steps.unbind()
        if self.mlp is not None:
            more_keep, more_gain = self.mlp(
                now.need,
                last_need,
                now.log_weights / 2,
                feature_scaling.RATE(rates + 1e-3),
                feature_scaling.CLUSTER(cluster),
            )
            keep, log_gain = keep + more_keep, log_gain + more_gain
        return now.moved(keep, log_gain.exp())

    def learned(self) -> dict[str, float]:
        """The parameters by name, the MLP's aside."""
        keep, log_gain = self.steps.tolist()
        return {"weights_keep": keep, "weights_gain": math.exp(log_gain)}
