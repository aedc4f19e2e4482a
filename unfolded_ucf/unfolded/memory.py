"""A price on interference that builds up from layer to layer. docs/network.md derives it.

A stream's APs all see its leak X to a user, and each could cancel it alone. At the full price and
curvature, each would try, and none would dare to leak where another can cancel for free. So the
gradient of a leak's cost follows the price slowly where the APs are strong, and its curvature is
as much lower. That is the output step of approximate message passing.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_ucf.unfolded.links import Links
from unfolded_ucf.unfolded.state import Feedback

_UNTRAINED = {"bias": -5.3, "slope": 1.0, "cluster": 0.0, "keep": 1.0, "soften": 1.0}


class LeakagePenalty(NamedTuple):
    """A quadratic model of what each stream's leak to each user costs, as link gains."""

    gradient: Tensor
    """F, the slope of the cost in the leak X. Without memory it is w X, for the price w."""
    curvature: Tensor
    """v, the weight of that user's h hᴴ in the layer's matrix Z."""


class Memory(nn.Module):
    """Filters the leakage penalty over the layers: F ← θ w X + (1 − θ) keep F, and v ← v θ^soften.

    θ = 1 / (1 + e^bias κ_k (w_k τ_ki)^slope M_i^cluster), where κ comes from the user's MLP.
    """

    def __init__(self) -> None:
        super().__init__()
        self.steps = nn.Parameter(torch.tensor(list(_UNTRAINED.values()), device="cpu"))

    def forward(
        self, links: Links, feedback: Feedback, now: LeakagePenalty, earlier: Tensor
    ) -> LeakagePenalty:
        """Blend this layer's penalty with the `earlier` F, [drop, 2, user, stream]."""
        bias, slope, cluster, keep, soften = self.steps.unbind()
        log_kappa = getattr(feedback, "log_kappa", torch.zeros_like(feedback.price))[..., None]
        log_cost = (feedback.price[..., None] * links.reach + 1e-8).log()
        logit = bias + log_kappa + slope * log_cost + cluster * links.cluster.log()[:, None]
        log_theta = nn.functional.logsigmoid(-logit)[:, None, :, None]
        theta = log_theta.exp()
        gradient = theta * now.gradient + (1 - theta) * keep * earlier[:, :, :, None]
        return LeakagePenalty(gradient, now.curvature * (soften * log_theta).exp())

    def learned(self) -> dict[str, float]:
        """Return the parameters by name."""
        values = zip(_UNTRAINED, self.steps.tolist(), strict=True)
        return {f"memory_{name}": value for name, value in values}
