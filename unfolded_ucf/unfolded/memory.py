"""A price on interference that builds up from layer to layer. docs/network.md derives it.

A stream's APs all see its leak X to a user, and each could cancel it alone. At the full price and
curvature, each would try, and none would dare to leak where another can cancel for free. So the
force on a leak follows the price slowly where the APs are strong, and its curvature is as much
lower. That is the output step of approximate message passing.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_ucf.unfolded.links import Links

_UNTRAINED = {"bias": -5.3, "slope": 1.0, "cluster": 0.0, "keep": 1.0, "soften": 1.0}


class LeakagePenalty(NamedTuple):
    """What holds each stream's leak to each user down. Both broadcast to link gains."""

    force: Tensor
    """F, which the gradient has in place of w X."""
    curvature: Tensor
    """v, as it enters Z."""


class Memory(nn.Module):
    """θ = 1 / (1 + e^bias κ_k (w_k τ_ki)^slope M_i^cluster), where κ comes from the user's MLP.

    F ← θ w X + (1 − θ) keep F, and v ← v θ^soften.
    """

    def __init__(self) -> None:
        super().__init__()
        self.steps = nn.Parameter(torch.tensor(list(_UNTRAINED.values()), device="cpu"))

    def forward(
        self, links: Links, price: Tensor, log_kappa: Tensor, now: LeakagePenalty, earlier: Tensor
    ) -> LeakagePenalty:
        """`price` and `log_kappa` are [drop, user], and `earlier` is the last layer's force."""
        bias, slope, cluster, keep, soften = self.steps.unbind()
        log_cost = (price[..., None] * links.reach + 1e-8).log()
        logit = (
            bias + log_kappa[..., None] + slope * log_cost + cluster * links.cluster.log()[:, None]
        )
        log_theta = nn.functional.logsigmoid(-logit)[:, None, :, None]
        theta = log_theta.exp()
        force = theta * now.force + (1 - theta) * keep * earlier
        return LeakagePenalty(force, now.curvature * (soften * log_theta).exp())

    def learned(self) -> dict[str, float]:
        """The parameters by name."""
        return {
            f"memory_{name}": x for name, x in zip(_UNTRAINED, self.steps.tolist(), strict=True)
        }
