"""The classical methods' view of a problem: one row per AP that serves someone, over all drops."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_ucf.base import limits
from unfolded_ucf.problem.downlink import Downlink


class ActiveAps(NamedTuple):
    """The APs that serve anyone, each with its links, padded to the busiest AP's count.

    Precoders in this layout are [active AP, link, chain], and zero on padding.
    """

    h: Tensor
    """The channels [active AP, user, chain], in complex128, which inverses at these SNRs need."""
    drop: Tensor
    ap: Tensor
    stream: Tensor
    """The user that each link serves, [active AP, link]."""
    valid: Tensor
    """False on padding, [active AP, link]."""
    own: Tensor
    """Each link's channel to its own user, [active AP, link, chain]."""

    def take(self, index: slice | Tensor) -> "ActiveAps":
        """Select some of the APs."""
        return ActiveAps._make(part[index] for part in self)

    def rows(self) -> Tensor:
        """Return each link's row in an array of [drop · user, ...]: [active AP, link]."""
        return self.drop[:, None] * self.h.shape[1] + self.stream

    def gains(self, z: Tensor) -> Tensor:
        """Return g = h_kᴴ z_i, [active AP, link, user]."""
        return (z.conj() @ self.h.mT).conj().resolve_conj()

    def covariance(self, weight: Tensor) -> Tensor:
        """Return Σ_k weight_k h_k h_kᴴ [active AP, chain, chain], for weights [active AP, user]."""
        return (self.h * weight[..., None]).mT @ self.h.conj()

    def sparse(self, z: Tensor) -> Tensor:
        """Put precoders [drop, AP, user, chain] in this layout."""
        return z[self.drop[:, None], self.ap[:, None], self.stream].to(self.h.dtype)

    def dense(self, z: Tensor, downlink: Downlink) -> Tensor:
        """Return precoders as [drop, AP, user, chain], in the problem's precision."""
        index = (self.drop[:, None], self.ap[:, None], self.stream)
        return torch.zeros_like(downlink.flat_h).index_put(index, z.to(downlink.h.dtype))


def find_active_aps(downlink: Downlink) -> ActiveAps:
    """List the active APs of a problem with single-antenna users, by drop and then by number."""
    h, serving = downlink.flat_h, downlink.serving
    drop, ap = serving.any(-1).nonzero(as_tuple=True)
    # Digital beams exceed the chains that the scenario has checked.
    limits.check_drop(h.shape[1] * h.shape[3] ** 2, "APs × chains²", "use fewer APs or beams")
    valid, stream = serving[drop, ap].byte().topk(max(1, int(serving.sum(-1).max())))
    h = h[drop, ap].to(torch.complex128)
    own = h.gather(1, stream[..., None].expand(-1, -1, h.shape[-1])) * valid[..., None]
    return ActiveAps(h, drop, ap, stream, valid.bool(), own)
