"""What an AP uses of its power limit, as a smooth function of its links' precoders.

Links are [drop, stream, member], and `ap` has the number of each one's AP.
"""

import torch
from torch import Tensor

from unfolded_ucf.base.arithmetic import real_inner, squared
from unfolded_ucf.problem.antenna_limit import AntennaLimit, moved_weights
from unfolded_ucf.problem.power_limit import PowerLimit

FIRST_EXPONENT, LAST_EXPONENT, GROWTH = 8.0, 96.0, 2.5
"""The q of `AntennaPower` grows by this factor each time that it tightens."""
WEIGHT_STEP = 0.5


class ApPower:
    """u = Σ‖y‖² over the AP's links."""

    def __init__(self, ap: Tensor, aps: int) -> None:
        self.ap, self.aps = ap, aps

    def __call__(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return u [drop, AP] for precoders y [drop, stream, member, chain], and ∂u/∂y*."""
        return ap_sum(real_inner(y, y), self.ap, self.aps), y

    def tighten(self, y: Tensor) -> bool:
        """Do nothing, as u is exact."""
        return False


class AntennaPower(ApPower):
    """u = (mean of μ_n p_n^q)^(1/q), which stands in for the largest of the antennas' p_n.

    This is a method of multipliers. Moving μ_n by p_n^q leaves weight only on the antennas with the
    largest p_n, so u reaches it while q stays moderate, and the function well conditioned.
    """

    def __init__(self, ap: Tensor, aps: int, limit: AntennaLimit, like: Tensor) -> None:
        super().__init__(ap, aps)
        self._drop = torch.arange(len(ap), device=ap.device)[:, None, None]
        self._beams = limit.beams[self._drop, ap].to(like.dtype)
        self._weights, self._exponent = limit.even_weights(like), FIRST_EXPONENT

    def __call__(self, y: Tensor) -> tuple[Tensor, Tensor]:
        (w, each), q = self._at_antennas(y), self._exponent
        largest = each.amax(-1, keepdim=True)
        usage = (self._weights * (each / largest) ** q).mean(-1, True) ** (1 / q)
        slope = self._weights * (each / largest / usage) ** (q - 1)
        outward = self._beams @ (w * slope[self._drop, self.ap]).conj()[..., None]
        return (usage * largest)[..., 0], outward[..., 0].conj()

    def tighten(self, y: Tensor) -> bool:
        """Move the weights μ by what the antennas send of y."""
        each, q = self._at_antennas(y)[1], self._exponent
        self._weights = moved_weights(self._weights, (each / each.amax(-1, True)) ** q, WEIGHT_STEP)
        self._exponent = min(GROWTH * q, LAST_EXPONENT)
        return True

    def _at_antennas(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return each link's w [..., antenna], and p [drop, AP, antenna]."""
        w = (y[..., None, :] @ self._beams)[..., 0, :]
        return w, ap_sum(squared(w), self.ap, self.aps) * w.shape[-1] + 1e-30


def link_power(limit: PowerLimit, ap: Tensor, aps: int, like: Tensor) -> ApPower:
    """Return the function for that limit, in the precision of `like`."""
    return (
        AntennaPower(ap, aps, limit, like) if isinstance(limit, AntennaLimit) else ApPower(ap, aps)
    )


def ap_sum(values: Tensor, ap: Tensor, aps: int) -> Tensor:
    """Sum values [drop, stream, member, ...] over each AP's links: [drop, AP, ...]."""
    flat = values.flatten(1, 2)
    index = ap.view(*flat.shape[:2], *[1] * (flat.ndim - 2)).expand_as(flat)
    return flat.new_zeros(len(flat), aps, *flat.shape[2:]).scatter_add_(1, index, flat)
