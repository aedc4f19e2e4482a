"""The classical methods' view of a problem: one row per AP that serves someone, over all drops."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_ucf.base import limits
from unfolded_ucf.base.arithmetic import energy
from unfolded_ucf.problem.problem import Problem


class ActiveAps(NamedTuple):
    """Active APs, each with its served users in slots, padded to the busiest AP's count.

    Precoders in this layout are [station, slot, chain], and zero on padding.
    """

    h: Tensor
    """Complex128 [station, user, chain]. Inverses at these SNRs need the precision."""
    drop: Tensor
    ap: Tensor
    stream: Tensor
    """The user in each slot, [station, slot]."""
    valid: Tensor
    """False on padding, [station, slot]."""
    own: Tensor
    """Channels to the slots' users, [station, slot, chain]."""

    def take(self, index: slice | Tensor) -> "ActiveAps":
        """Some of the stations."""
        return ActiveAps._make(part[index] for part in self)

    def rows(self) -> Tensor:
        """Each slot's row in an array of [drop · user, ...]: [station, slot]."""
        return self.drop[:, None] * self.h.shape[1] + self.stream

    def gains(self, z: Tensor) -> Tensor:
        """g = h_kᴴ z_i, [station, slot, user]."""
        return (z.conj() @ self.h.mT).conj().resolve_conj()

    def covariance(self, weight: Tensor) -> Tensor:
        """Σ_k weight_k h_k h_kᴴ, [station, chain, chain], from weights [station, user]."""
        return (self.h * weight[..., None]).mT @ self.h.conj()

    def sparse(self, z: Tensor) -> Tensor:
        """Precoders [drop, AP, user, chain] in this layout: the inverse of `dense`."""
        return z[self.drop[:, None], self.ap[:, None], self.stream].to(self.h.dtype)

    def dense(self, z: Tensor, problem: Problem) -> Tensor:
        """Precoders as [drop, AP, user, chain], in the problem's precision."""
        index = (self.drop[:, None], self.ap[:, None], self.stream)
        return torch.zeros_like(problem.h).index_put(index, z.to(problem.h.dtype))


def find_active_aps(problem: Problem) -> ActiveAps:
    """The problem's active APs, by drop and then by number."""
    drop, ap = problem.serving.any(-1).nonzero(as_tuple=True)
    entries = problem.h.shape[1] * problem.h.shape[3] ** 2  # digital beams exceed the scenario's
    limits.check_drop(entries, "APs × chains²", "use fewer APs or beams")
    slots = max(1, int(problem.serving.sum(-1).max()))
    valid, stream = problem.serving[drop, ap].byte().topk(slots)
    h = problem.h[drop, ap].to(torch.complex128)
    own = h.gather(1, stream[..., None].expand(-1, -1, h.shape[-1])) * valid[..., None]
    return ActiveAps(h, drop, ap, stream, valid.bool(), own)


def unit(z: Tensor, power: Tensor) -> Tensor:
    """z / √power, and z itself where the power is zero."""
    return z * torch.where(power > 0, power, 1).rsqrt()


def full_power(z: Tensor) -> Tensor:
    """Scale each station's precoders to power 1."""
    return unit(z, energy(z).sum(-1)[:, None, None])
