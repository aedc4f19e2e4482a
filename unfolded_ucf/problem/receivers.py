"""What users with several antennas receive, and the rates and combiners that follow.

G_ki holds the gains of user i's streams at user k's antennas. For the coherent share, G adds up
over the APs, and for the rest G Gᴴ does. These small matrices span the whole range of SNRs, so
they are always complex128.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_ucf.base.arithmetic import eigenvectors, energy, squared
from unfolded_ucf.base.precision import unrounded
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.hardening import joint_gains, mean_gain_and_interference
from unfolded_ucf.problem.rates import blend, rate, single_antenna_rates, split_powers

SQUARINGS = 4
"""Unless a stream is coherent, its combiner is an eigenvector of a matrix, from its 16th power."""


class Covariances(NamedTuple):
    """The covariances of what arrives at each user's Q antennas."""

    own: Tensor
    """The covariance of each of the user's own streams, [row, user, stream, Q, Q]."""
    interference: Tensor
    """Φ_k = noise · I + Σ_{i≠k} G_ki G_kiᴴ, [row, user, Q, Q]."""

    @staticmethod
    def of(gains: Tensor, noise: Tensor | float = 1.0) -> "Covariances":
        """Form them from gains [row, user, Q, user · stream, part], whose parts add in power."""
        return _with_noise(_covariances(gains), noise)

    def total(self) -> Tensor:
        """Return T_k = Φ_k + G_kk G_kkᴴ."""
        return _positive_definite(self.interference + self.own.sum(2))

    def rates(self) -> Tensor:
        """Return log2 det T_k − log2 det Φ_k, [row, user]."""
        total, interference = (
            torch.linalg.cholesky(x).diagonal(dim1=-2, dim2=-1).real
            for x in (self.total(), self.interference)
        )
        return (total / interference).log().sum(-1).clamp_min(0) * (2 / math.log(2))

    def combiners(self, share: float, successive: bool = False) -> Tensor:
        """Find unit u [row, user, stream, Q] with the highest SINR in uᴴy; 0 for a silent stream.

        That is the principal eigenvector of the stream's covariance over that of all else.
        At the coherent share 1, this has rank 1, and each column points as the MMSE receiver T⁻¹g.
        With `successive` decoding, a user's earlier streams do not interfere with its later ones.
        """
        others = 1 - torch.eye(self.own.shape[2], dtype=self.own.dtype, device=self.own.device)
        others = others.triu() if successive else others
        all_else = self.interference[:, :, None] + torch.einsum("st,dktqp->dksqp", others, self.own)
        matrix = torch.linalg.solve(_positive_definite(all_else), self.own)
        for _ in range(0 if share == 1 else SQUARINGS):
            matrix = _unit(matrix.flatten(-2)).view_as(matrix)
            matrix = matrix @ matrix
        column = energy(matrix.detach().mT).argmax(-1)[..., None, None]
        return _unit(matrix.take_along_dim(column, -1)[..., 0])


def parts_in_power(gains: Tensor, share: float, members: int) -> Tensor:
    """Turn links' gains g into parts that add in power: √χ Σ g, and then each √(1 − χ) g.

    `members` is the axis of a stream's APs, and becomes that of the parts.
    """
    if share in (0, 1):
        return gains.sum(members, keepdim=True) if share else gains
    joint = share**0.5 * gains.sum(members, keepdim=True)
    return torch.cat([joint, (1 - share) ** 0.5 * gains], members)


def receive(h: Tensor, z: Tensor, share: float, noise: Tensor | float = 1.0) -> Covariances:
    """Send precoders z [row, AP, user · stream, chain] through the channels h of a `Downlink`."""

    def in_power() -> Tensor:
        # Pieces of APs, or the gains would hold APs × users² numbers a row.
        aps = max(1, 2**21 // (h[:, 0, :, :, 0].numel() * z.shape[2]))
        pieces = zip(h.split(aps, 1), z.split(aps, 1), strict=True)
        gains = (unrounded(torch.einsum, "dlkqn,dlin->dkqil", a.conj(), b) for a, b in pieces)
        return torch.stack([*map(_covariances, gains)]).sum(0)

    return _with_noise(blend(share, lambda: _covariances(_joint_gains(h, z)), in_power), noise)


def mmse_combiners(downlink: Downlink, z: Tensor, noise: float = 1.0) -> Tensor:
    """Find each stream's combiner for precoders z: [row, user, stream, user antenna]."""
    received = receive(downlink.h, z, downlink.coherent_share, downlink.noise(z, noise))
    return received.combiners(downlink.coherent_share)


def channel_rates(h: Tensor, z: Tensor, share: float, noise: Tensor | float = 1.0) -> Tensor:
    """Compute the rates [row, user] of precoders z on the channels h of a `Downlink`."""
    if h.shape[3] == 1:  # the same formula, at a fraction of the cost
        return single_antenna_rates(h[:, :, :, 0], z, share, noise)
    return receive(h, z, share, noise).rates().to(z.real.dtype)


def user_rates(downlink: Downlink, z: Tensor) -> Tensor:
    """Compute the rates [row, user] of precoders z, with estimation errors counted as noise."""
    if downlink.hardening:
        mean, interference = hardening_terms(downlink, z)
        return rate(squared(mean), interference).to(z.real.dtype)
    return channel_rates(downlink.h, z, downlink.coherent_share, downlink.noise(z))


def hardening_terms(downlink: Downlink, z: Tensor, noise: float = 1.0) -> tuple[Tensor, Tensor]:
    """Return each user's mean gain and its interference under the bound, [row, user]."""
    gains = joint_gains(downlink.flat_h, z)
    return mean_gain_and_interference(gains, downlink.fadings, downlink.noise(z, noise))


def achieved_rates(true: Downlink, z: Tensor) -> Tensor:
    """Score z as the real radio sends it: scaled to its power limit, and up to its highest rate."""
    return true.capped(user_rates(true, true.power_limit.fit(z)))


def rates_of_gains(gains: Tensor, noise: float) -> Tensor:
    """Compute rates [row, user] from gains [row, user, user antenna, user · stream, part]."""
    if gains.shape[2] == 1:
        return rate(*split_powers(squared(gains[:, :, 0]).sum(-1), noise))
    return Covariances.of(gains, noise).rates()


def diagonalised(downlink: Downlink, z: Tensor, noise: float = 1.0) -> Tensor:
    """Rotate each user's streams so that their combiners part them, strongest first.

    The rotation makes G_kkᴴ Φ_k⁻¹ G_kk diagonal. It changes no rate and no AP's power, and the
    streams' own rates then add up to the user's. That needs wholly coherent streams.
    """
    if downlink.streams == 1 or downlink.coherent_share < 1:
        return z
    gains = _joint_gains(downlink.h, z)
    own = own_gains(gains)[..., 0].to(torch.complex128)
    interference = Covariances.of(gains, downlink.noise(z, noise)).interference
    _, rotation = eigenvectors(own.conj() @ torch.linalg.solve(interference, own.mT))
    # Unused streams are exactly zero, and rounding must not mix anything into them.
    rotation = rotation * downlink.modes.any(-1)[:, :, None]
    by_user = z.unflatten(2, (-1, downlink.streams))
    return unrounded(torch.einsum, "dlksn,dkst->dlktn", by_user, rotation.to(z.dtype)).flatten(2, 3)


def _joint_gains(h: Tensor, z: Tensor) -> Tensor:
    return unrounded(torch.einsum, "dlkqn,dlin->dkqi", h.conj(), z)[..., None]


def own_gains(gains: Tensor) -> Tensor:
    """Pick G_kk out of all gains: [row, user, stream, user antenna, part]."""
    by_user = gains.unflatten(3, (gains.shape[1], -1))
    return by_user.diagonal(dim1=1, dim2=3).permute(0, 4, 2, 1, 3)


def _covariances(gains: Tensor) -> Tensor:
    """Stack each own stream's covariance, and that of all others. A difference would cancel."""
    gains, (_, users, _, streams, _) = gains.to(torch.complex128), gains.shape
    user, stream = (torch.arange(count, device=gains.device) for count in (users, streams))
    is_other = user[:, None] != stream // (streams // users)
    own, others = own_gains(gains), (gains * is_other[:, None, :, None]).flatten(3)
    return torch.cat([own @ own.mH, (others @ others.mH)[:, :, None]], 2)


def _with_noise(stacked: Tensor, noise: Tensor | float) -> Covariances:
    own, others = stacked[:, :, :-1], stacked[:, :, -1]
    eye = torch.eye(others.shape[-1], dtype=others.dtype, device=others.device)
    each = noise[..., None, None] if isinstance(noise, Tensor) else noise
    return Covariances(own, _positive_definite(others + each * eye))


def _positive_definite(matrix: Tensor) -> Tensor:
    """Load the diagonal from about 140 dB of SNR, where the noise would be lost in rounding."""
    diagonal = matrix.detach().diagonal(dim1=-2, dim2=-1).real
    lost = (1e-14 * diagonal.sum(-1, keepdim=True) - 1).clamp_min(0)
    return matrix + torch.diag_embed(lost.expand_as(diagonal))


def _unit(x: Tensor) -> Tensor:
    return x * (energy(x)[..., None] + 1e-40).rsqrt()
