"""A limit on each antenna's power, and how it becomes the usual one. See docs/problems.md.

With the weights μ_n of an AP's antennas, of mean 1, the single constraint Σ_n μ_n p_n ≤ N is
zᴴ A z ≤ 1 over its streams, for A = Fᴴ diag(μ) F and its beams F. With A = L Lᴴ, that is the usual
limit on Lᴴ z, whose channels are L⁻¹ h. At the right μ, the optimum keeps every p_n ≤ 1.
"""

import torch
from torch import Tensor

from unfolded_ucf.base.arithmetic import energy, squared
from unfolded_ucf.base.precision import unrounded
from unfolded_ucf.problem.power_limit import PowerLimit

LARGEST_MOVE = 1.5
"""In one step, ln μ moves by at most this times the step's size."""
LEAST_WEIGHT = 1e-3
"""An antenna under its limit would get the weight 0, and make A singular."""
DUAL_STEPS = 60


class AntennaLimit(PowerLimit):
    """Each of an AP's N antennas sends at most 1 / N of its power.

    `beams` are each AP's as rows, [row, AP, chain, antenna], and zero for an idle chain.
    """

    def __init__(self, beams: Tensor) -> None:
        self.beams = beams

    def take(self, index: slice | Tensor) -> "AntennaLimit":
        return AntennaLimit(self.beams[index])

    def antenna_usage(self, z: Tensor) -> Tensor:
        """Return p_n = N Σ_i |w_in|², the share of its limit that each antenna uses."""
        w = unrounded(torch.matmul, z, self.beams.to(z.dtype))
        return squared(w).sum(-2) * w.shape[-1]

    def usage(self, z: Tensor) -> Tensor:
        return self.antenna_usage(z).amax(-1)

    def fit(self, z: Tensor) -> Tensor:
        return self.enforce(z)

    def largest_gain(self, gradient: Tensor) -> Tensor:
        """Bound it from above by ‖L⁻¹g‖, at weights that come close to making that least."""
        weights = self.even_weights(gradient)
        for _ in range(DUAL_STEPS):
            root = self.root(weights)
            seen = torch.linalg.solve_triangular(root, gradient.mT, upper=False)
            z = torch.linalg.solve_triangular(root.mH, seen, upper=True).mT
            weights = moved_weights(weights, self.antenna_usage(z), 0.5)
        return energy(seen.flatten(-2)).sqrt()

    def even_weights(self, like: Tensor) -> Tensor:
        """Return μ = 1, [row, AP, antenna], in the precision of `like`."""
        return like.real.new_ones(self.beams[..., 0, :].shape)

    def root(self, weights: Tensor) -> Tensor:
        """Return the lower triangle L [row, AP, chain, chain], which is 1 for an idle chain."""
        beams = self.beams.to(weights.dtype.to_complex())
        matrix = unrounded(torch.matmul, beams.conj() * weights[..., None, :], beams.mT)
        return torch.linalg.cholesky(matrix + torch.diag_embed(~beams.any(-1)))


def moved_weights(weights: Tensor, usage: Tensor, step: float) -> Tensor:
    """Multiply each μ_n by (p_n / the weighted mean of p)^step, and scale them to mean 1."""
    excess = (usage + 1e-12) / ((weights * usage).mean(-1, keepdim=True) + 1e-12)
    weights = weights * (step * excess.log().clamp(-LARGEST_MOVE, LARGEST_MOVE)).exp()
    return (weights / weights.mean(-1, keepdim=True)).clamp_min(LEAST_WEIGHT)
