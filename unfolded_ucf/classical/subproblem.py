"""One AP's part of a WSMSE iteration: z = (H + λI)⁻¹ b at power 1 or less, the paper's (19)-(26).

`eigh` has no usable gradient where eigenvalues repeat, as the zeros of a low-rank H do. So the
decomposition and the search for λ stay out of the graph, and gradients come from implicit
differentiation: a step whose value is zero and whose derivative is the true one.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_ucf.base.arithmetic import energy, squared
from unfolded_ucf.classical.series import neumann

RANK_TOLERANCE = 1e-12
"""Eigenvalues under this share of the largest count as zero."""


class LowRank(NamedTuple):
    """Each AP's matrix H, and its low-rank form J₁ Σ₁ J₁ᴴ: the paper's (20) and (21)."""

    matrix: Tensor
    values: Tensor
    """The eigenvalues in ascending order, [AP, chain], with exact zeros off the range of H."""
    vectors: Tensor

    def take(self, index: slice) -> "LowRank":
        """Select some of the APs."""
        return LowRank._make(part[index] for part in self)

    def apply(self, x: Tensor, lam: Tensor) -> Tensor:
        """Return (H + λI) x, for rows x [AP, link, chain] and λ [AP, 1]."""
        return x @ self.matrix.mT + lam[..., None] * x

    def coordinates(self, x: Tensor) -> Tensor:
        """Return Jᴴx, which is x in the basis of the eigenvectors."""
        return x @ self.vectors.conj()

    def solve(self, target: Tensor, lam: Tensor) -> Tensor:
        """Return J₁ (Σ₁ + λI)⁻¹ J₁ᴴ b, the paper's (22): (H + λI)⁻¹ b for b in the range of H."""
        kappa = self.values + lam.detach()

        def inverse(x: Tensor, kept: Tensor) -> Tensor:
            gain = kept / torch.where(kept, kappa, 1)
            return (self.coordinates(x) * gain[:, None]) @ self.vectors.mT

        x = inverse(target.detach(), self.values > 0)
        if not (target.requires_grad or self.matrix.requires_grad or lam.requires_grad):
            return x
        residual = target - self.apply(x, lam)
        return x + inverse(residual - residual.detach(), kappa > RANK_TOLERANCE * kappa[:, -1:])


def decompose(matrix: Tensor) -> LowRank:
    """Compute the eigendecomposition of H [AP, chain, chain]."""
    values, vectors = torch.linalg.eigh(matrix.detach())
    kept = values > (RANK_TOLERANCE * values[:, -1:]).clamp_min(1e-60)
    return LowRank(matrix, values * kept, vectors)


def find_multiplier(h: LowRank, target: Tensor) -> Tensor:
    """Find the least λ ≥ 0, [AP, 1], at which the exact solution's power is at most 1."""
    with torch.no_grad():
        kept = h.values > 0
        lam = _bisect(torch.where(kept, h.values, 1), squared(h.coordinates(target)).sum(1) * kept)
    if not (target.requires_grad or h.matrix.requires_grad):
        return lam
    x = h.solve(target, lam)
    power = energy(x).sum(-1, keepdim=True)
    with torch.no_grad():
        slope = 2 * (x.conj() * h.solve(x.detach(), lam)).real.sum((1, 2))[:, None]
    return lam + (lam > 0) * (power - power.detach()) / torch.where(slope > 0, slope, 1)


def _bisect(values: Tensor, energies: Tensor) -> Tensor:
    """Find the least λ ≥ 0 with p(λ) = Σ_n energies_n / (values_n + λ)² ≤ 1.

    No term can exceed 1 at the root, and one must reach 1/R, which brackets it. A few halvings
    come near, and Newton's method on p^(−1/2), which is concave and almost straight, finishes from
    below in a tenth of the steps that more halvings would take.
    """
    root = energies.sqrt()
    low = (root - values).amax(-1, keepdim=True).clamp_min(0)
    width = (root * energies.shape[-1] ** 0.5 - values).amax(-1, keepdim=True).clamp_min(0) - low
    for _ in range(4):
        width = width / 2
        over = (root / (values + (low + width))).square().sum(-1, keepdim=True) > 1
        low = torch.addcmul(low, over, width)
    for _ in range(50):
        kappa = values + low
        terms = (root / kappa).square()
        power = terms.sum(-1, keepdim=True)
        excess = (power.sqrt() - 1).clamp_min(0)
        if not (excess > 1e-12).any():
            break
        low = low + excess * power / (terms / kappa).sum(-1, keepdim=True).clamp_min(1e-300)
    return low


def series_solve(h: LowRank, target: Tensor, lam: Tensor, factors: Tensor) -> Tensor:
    """Sum the paper's (25), with β = 2 / (κ_max + κ_min) of (26) times one factor per term."""
    values = h.values
    if h.matrix.requires_grad:
        quotients = (h.vectors.conj() * (h.matrix @ h.vectors)).real.sum(1)
        values = values + (quotients - quotients.detach())
    largest = values[:, -1:]
    smallest = torch.where(h.values > 0, values, largest).amin(-1, keepdim=True)
    active = h.values[:, -1:] > 0
    beta = 2 * active / torch.where(active, largest + smallest + 2 * lam, 1)
    return neumann(lambda x: h.apply(x, lam), target, beta[..., None], factors.unbind())
