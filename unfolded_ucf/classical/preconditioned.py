"""The objective as a function with no constraint and an even curvature, for L-BFGS to climb.

Tensors here are [drop, stream, member, ...]: one entry for each link of `cluster_members`.
"""

from functools import partial

import torch
from torch import Tensor

from unfolded_ucf.base import limits
from unfolded_ucf.base.arithmetic import eigenvectors, real_inner, value_and_gradient
from unfolded_ucf.classical.link_power import ap_sum, link_power
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.link_layout import cluster_members, largest_cluster
from unfolded_ucf.problem.receivers import Covariances, own_gains, parts_in_power, rates_of_gains

RIDGE = 5.0
"""The ridge, in units of an AP's damping ρ. Crowded networks like less, and sparse ones more."""
SOFT_MINIMUM = 5.0
"""The sharpness of a minimum at which every user still has a say in the preconditioner."""
LEAST_SLACK = 1e-8
"""With no unused power at the start, the gradient would never ask an AP to send less."""


def ridge_for(damping: Tensor) -> Tensor:
    """Return each AP's ridge from its damping ρ, both [drop, AP]."""
    # An AP whose users have no weight has no damping, and a drop may have none at all.
    return RIDGE * damping + 1e-4 * damping.amax(1, keepdim=True) + 1e-30


def inverse_root(matrix: Tensor, ridge: Tensor) -> Tensor:
    """Return C with C Cᴴ = (matrix + ridge · I)⁻¹. The ridge [..., 1] is added in place."""
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    diagonal += ridge + 1e-12 * diagonal.real.sum(-1, keepdim=True)
    eye = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    return torch.linalg.solve_triangular(torch.linalg.cholesky(matrix, upper=True), eye, upper=True)


class PreconditionedObjective:
    """Coordinates x [drop, n] around the precoders `z`, which are at x = 0.

    A link's part of x gives y = z + C x, and one more entry for each AP its slack amplitude s. The
    precoders are y / √(u + s²), for the share u of its limit that the AP's y use. So they keep it.
    C Cᴴ is the inverse of the link's Σ_{k≠i} w_k h_k h_kᴴ + RIDGE ρ I at the start, with w and ρ as
    in docs/network.md. It lengthens the steps that disturb no other user. For a user with an
    array, w is the matrix Φ⁻¹ − T⁻¹.
    """

    def __init__(self, downlink: Downlink, z: Tensor, noise: float) -> None:
        self.downlink, self.shape = downlink, z.shape
        (count, self.aps, streams, chains), members = z.shape, largest_cluster(downlink)
        limits.check_matrices(members * streams, chains)
        ap = cluster_members(downlink.stream_serving, members).mT
        self.present, self.ap = (ap >= 0)[..., None], ap.clamp_min(0).contiguous()
        drop = torch.arange(count, device=z.device)[:, None, None]
        self.index = drop, self.ap, torch.arange(streams, device=z.device)[:, None]
        self.h = downlink.flat_h.detach()[drop, self.ap] * self.present[..., None]
        self.z = z.detach()[self.index] * self.present
        self.power = link_power(downlink.power_limit, self.ap, self.aps, z.detach())
        self.slack = (1 - downlink.power_limit.usage(z.detach())).clamp_min(LEAST_SLACK).sqrt()
        self.preconditioner, self.slack_scale = self._precondition(noise)

    def origin(self) -> Tensor:
        """Return x = 0."""
        return self.slack.new_zeros(len(self.z), 2 * self.z[0].numel() + self.aps)

    def precoders(self, x: Tensor) -> Tensor:
        """Return the precoders z [drop, AP, stream, chain] at x."""
        # Padding is zero, so adding it to AP 0 changes nothing.
        z = self.z.new_zeros(self.shape).index_put(self.index, self._normalised(x)[0], True)
        return self.downlink.power_limit.fit(z)

    def tighten(self, x: Tensor) -> bool:
        """Bring a smooth stand-in for the power limit closer to it at x; say if there is one."""
        return self.power.tighten(self._normalised(x)[0])

    def __call__(self, x: Tensor, noise: float, sharpness: float) -> tuple[Tensor, Tensor]:
        """Return the objective at that noise and sharpness, [drop, 1], and its gradient in x."""

        def value_of(gains: Tensor, weights: Tensor) -> Tensor:
            rates = rates_of_gains(self._at_users(gains), noise)
            return self.downlink.objective.smooth(rates, weights, sharpness)

        z, outward, slack, shrink = self._normalised(x)
        value, slope = value_and_gradient(value_of, self._gains(z), self.downlink.weights)
        gradient = (self._to_links(slope)[..., None, :] @ self.h)[..., 0, :]
        # The chain rule, back through the division by the norm and then through C.
        radial = self._ap_sum(real_inner(z, gradient))
        gradient = (gradient - self._of_ap(radial) * outward) * self._of_ap(shrink)
        gradient = (gradient.conj()[..., None, :] @ self.preconditioner).conj().resolve_conj()
        of_slack = -radial * slack * shrink * self.slack_scale
        return value[:, None], torch.cat([torch.view_as_real(gradient).flatten(1), of_slack], 1)

    def _normalised(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the links' precoders and ∂u/∂z*, and each AP's slack and normalising factor."""
        move = torch.view_as_complex(x[:, : -self.aps].reshape(*self.z.shape, 2).clone())
        y = self.z + (self.preconditioner @ move[..., None])[..., 0]
        slack = self.slack + self.slack_scale * x[:, -self.aps :]
        usage, outward = self.power(y)
        shrink = (usage + slack.square()).rsqrt()
        z = y * self._of_ap(shrink)
        return z, z if outward is y else outward * self._of_ap(shrink), slack * shrink, shrink

    def _link_gains(self, z: Tensor) -> Tensor:
        """Return h_kᴴ z [drop, stream, member, user · antenna]. z is cheaper to conjugate."""
        return (self.h @ z.conj()[..., None])[..., 0].conj().resolve_conj()

    def _gains(self, z: Tensor) -> Tensor:
        """Return the links' gains as `parts_in_power`."""
        return parts_in_power(self._link_gains(z), self.downlink.coherent_share, 2)

    def _to_links(self, parts: Tensor) -> Tensor:
        """Apply the adjoint of the step from the links' gains to those parts."""
        if (share := self.downlink.coherent_share) in (0, 1):
            return parts
        return share**0.5 * parts[:, :, :1] + (1 - share) ** 0.5 * parts[:, :, 1:]

    def _at_users(self, gains: Tensor) -> Tensor:
        """Arrange gains as `Covariances.of` takes them."""
        return gains.unflatten(3, self.downlink.h.shape[2:4]).permute(0, 3, 4, 1, 2)

    def _precondition(self, noise: float) -> tuple[Tensor, Tensor]:
        """Return C for each link, and its counterpart for each AP's slack amplitude."""
        downlink, parts = self.downlink, self._gains(self.z)
        received = Covariances.of(self._at_users(parts), noise)
        soft_value = partial(downlink.objective.smooth, sharpness=SOFT_MINIMUM)
        weights = value_and_gradient(soft_value, received.rates(), downlink.weights)[1].clamp_min(0)
        inverse_total = torch.linalg.inv(received.total())
        over_total = inverse_total * weights[..., None, None]
        over_interference = torch.linalg.inv(received.interference) * weights[..., None, None]
        wanted = over_total[:, :, None] @ own_gains(self._at_users(self._to_links(parts)))
        own = own_gains(self._at_users(self._link_gains(self.z)))
        damping = self._ap_sum((own.conj() * wanted).real.sum(3).abs())
        ridge = ridge_for(damping)

        price = over_interference @ received.own.sum(2) @ inverse_total  # Φ⁻¹ − T⁻¹
        if downlink.user_antennas > 1:  # at a high SNR, rounding gives it negative eigenvalues
            values, vectors = eigenvectors((price + price.mH) / 2)
            price = (vectors * values.clamp_min(0)[..., None, :]) @ vectors.mH
        user = torch.arange(downlink.h.shape[2], device=ridge.device)
        is_other = user.repeat_interleave(downlink.streams)[:, None] != user
        price = (price[:, None] * is_other[..., None, None])[:, :, None]
        h = self.h.unflatten(3, downlink.h.shape[2:4])
        priced = price[..., 0, :, None] * h[..., :1, :]
        for antenna in range(1, downlink.user_antennas):
            priced += price[..., antenna, :, None] * h[..., antenna, None, :]
        matrix = priced.flatten(3, 4).mT @ self.h.conj()
        inverse = inverse_root(matrix, self._of_ap(ridge)) * self.present[..., None]
        return inverse.contiguous(), ridge.rsqrt()

    def _ap_sum(self, values: Tensor) -> Tensor:
        """Sum values [drop, stream, member] over each AP's links: [drop, AP]."""
        return ap_sum(values.reshape(self.ap.shape), self.ap, self.aps)

    def _of_ap(self, values: Tensor) -> Tensor:
        """Give each link its AP's entry of values [drop, AP]: [drop, stream, member, 1]."""
        return values.gather(1, self.ap.flatten(1)).view_as(self.present)
