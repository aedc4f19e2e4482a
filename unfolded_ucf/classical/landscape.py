"""The objective as a function with no constraint and an even curvature, for L-BFGS to climb.

Tensors here are [drop, stream, slot, ...]: one entry for each link, as `find_slots` numbers them.
"""

import torch
from torch import Tensor

from unfolded_ucf.base import limits
from unfolded_ucf.base.arithmetic import energy, real_inner, squared, with_gradient
from unfolded_ucf.problem.objectives import Objective
from unfolded_ucf.problem.problem import Problem
from unfolded_ucf.problem.rates import mse_weight, rate, split_powers
from unfolded_ucf.problem.slots import count_slots, find_slots

RIDGE = 5.0
"""In units of an AP's stiffness. Less suits crowded networks, and more suits sparse ones."""
LEAST_SPARE = 1e-8
"""Unused power at the start. With none, the gradient would never ask an AP to send less."""


class Landscape:
    """Coordinates x [drop, n] around the precoders `z`, which are at x = 0.

    A link's part of x gives y = z + C x, and one more entry for each AP its spare amplitude s. The
    precoders are y / √(Σ‖y‖² + s²), summed over the AP's links, so they never exceed the power.
    C Cᴴ is the inverse of the link's Σ_{k≠i} w_k h_k h_kᴴ + RIDGE ρ I at the start, with w and ρ as
    in docs/network.md. It lengthens the steps that disturb no other user.
    """

    def __init__(self, problem: Problem, z: Tensor, objective: Objective, noise: float) -> None:
        self.problem, self.objective = problem, objective
        count, self.aps, users, chains = problem.h.shape
        limits.check_drop(
            count_slots(problem) * users * chains**2, "links × chains²", "use fewer beams"
        )
        ap = find_slots(problem.serving, count_slots(problem)).mT
        self.present, self.ap = (ap >= 0)[..., None], ap.clamp_min(0).contiguous()
        drop = torch.arange(count, device=z.device)[:, None, None]
        self.index = drop, self.ap, torch.arange(users, device=z.device)[:, None]
        self.h = problem.h.detach()[drop, self.ap] * self.present[..., None]
        self.z = z.detach()[self.index] * self.present
        self.spare = (1 - self._ap_sum(energy(self.z))).clamp_min(LEAST_SPARE).sqrt()
        self.stretch, self.spare_stretch = self._precondition(noise)

    def origin(self) -> Tensor:
        """x = 0."""
        return self.spare.new_zeros(len(self.z), 2 * self.z[0].numel() + self.aps)

    def precoders(self, x: Tensor) -> Tensor:
        """z [drop, AP, user, chain] at x."""
        z, _, _ = self._normalised(x)
        # Padding is zero, so adding it to AP 0 changes nothing.
        return self.z.new_zeros(self.problem.h.shape).index_put(self.index, z, accumulate=True)

    def __call__(self, x: Tensor, noise: float) -> tuple[Tensor, Tensor]:
        """The objective at that noise, [drop, 1], and its gradient in x."""

        def value_of(gains: Tensor, weights: Tensor) -> Tensor:
            return self.objective(rate(*_powers(gains, noise)), weights)

        z, spare, shrink = self._normalised(x)
        value, slope = with_gradient(value_of, self._gains(z), self.problem.weights)
        gradient = (slope[..., None, :] @ self.h)[..., 0, :]
        # The chain rule, back through the division by the norm and then through C.
        outward = self._ap_sum(real_inner(z, gradient))
        gradient = (gradient - self._of_ap(outward) * z) * self._of_ap(shrink)
        gradient = (gradient.conj()[..., None, :] @ self.stretch).conj().resolve_conj()
        of_spare = -outward * spare * shrink * self.spare_stretch
        return value[:, None], torch.cat([torch.view_as_real(gradient).flatten(1), of_spare], 1)

    def _normalised(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The links' precoders; and each AP's spare amplitude, and the factor that gave both."""
        move = torch.view_as_complex(x[:, : -self.aps].reshape(*self.z.shape, 2).clone())
        y = self.z + (self.stretch @ move[..., None])[..., 0]
        spare = self.spare + self.spare_stretch * x[:, -self.aps :]
        shrink = (self._ap_sum(real_inner(y, y)) + spare.square()).rsqrt()
        return y * self._of_ap(shrink), spare * shrink, shrink

    def _link_gains(self, z: Tensor) -> Tensor:
        """h_kᴴ z, [drop, stream, slot, user]. Conjugating z costs less than conjugating h."""
        return (self.h @ z.conj()[..., None])[..., 0].conj().resolve_conj()

    def _gains(self, z: Tensor) -> Tensor:
        """X, which has one slot if coherent."""
        gains = self._link_gains(z)
        return gains.sum(2, keepdim=True) if self.problem.coherent else gains

    def _precondition(self, noise: float) -> tuple[Tensor, Tensor]:
        """C for each link, and its counterpart for each AP's spare amplitude."""
        gains = self._gains(self.z)
        wanted, interference = _powers(gains, noise)
        _, weights = with_gradient(self.objective, rate(wanted, interference), self.problem.weights)
        push = (self._link_gains(self.z).conj() * gains).real.diagonal(dim1=1, dim2=3).mT
        stiffness = self._ap_sum(push.abs() * (weights / (wanted + interference))[..., None])
        # An AP whose users have no weight has no stiffness, and a drop may have none at all.
        ridge = RIDGE * stiffness + 1e-4 * stiffness.amax(1, keepdim=True) + 1e-30

        users = self.h.shape[1]
        others = 1 - torch.eye(users, dtype=ridge.dtype, device=ridge.device)
        price = (weights * mse_weight(wanted, interference))[:, None] * others
        matrix = (self.h * price[:, :, None, :, None]).mT @ self.h.conj()
        diagonal = matrix.diagonal(dim1=-2, dim2=-1)
        diagonal += self._of_ap(ridge) + 1e-12 * diagonal.real.sum(-1, keepdim=True)
        eye = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
        root = torch.linalg.cholesky(matrix, upper=True)
        stretch = torch.linalg.solve_triangular(root, eye, upper=True) * self.present[..., None]
        return stretch.contiguous(), ridge.rsqrt()

    def _ap_sum(self, values: Tensor) -> Tensor:
        """[drop, stream, slot], summed over each AP's links: [drop, AP]."""
        total = values.new_zeros(len(values), self.aps)
        return total.scatter_add_(1, self.ap.flatten(1), values.flatten(1))

    def _of_ap(self, values: Tensor) -> Tensor:
        """[drop, AP] at each link's AP: [drop, stream, slot, 1]."""
        return values.gather(1, self.ap.flatten(1)).view_as(self.present)


def _powers(gains: Tensor, noise: float) -> tuple[Tensor, Tensor]:
    return split_powers(squared(gains).sum(2).mT, noise)
