"""What users with several antennas receive, and the rates and combiners that follow.

G_ki holds the gains of user i's streams at user k's antennas. Coherent, G adds up over the APs; if
not, G Gᴴ does. These small matrices span the whole range of SNRs, so they are always complex128.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_ucf.base.arithmetic import eigenvectors, energy, squared
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.problem import Problem
from unfolded_ucf.problem.rates import rate, single_antenna_rates, split_powers

SQUARINGS = 4
"""A noncoherent stream's combiner is the principal eigenvector of a matrix, from its 16th power."""


class Received(NamedTuple):
    """Covariances at each user's antennas."""

    own: Tensor
    """Of each of its streams, [row, user, stream, Q, Q]."""
    rest: Tensor
    """N_k = noise · I + Σ_{i≠k} G_ki G_kiᴴ, [row, user, Q, Q]."""

    @staticmethod
    def of(gains: Tensor, noise: Tensor | float = 1.0) -> "Received":
        """From gains [row, user, user antenna, user · stream, part], whose parts add in power."""
        return _with_noise(*_covariances(gains), noise)

    def total(self) -> Tensor:
        """T_k = N_k + G_kk G_kkᴴ."""
        return _definite(self.rest + self.own.sum(2))

    def rates(self) -> Tensor:
        """log2 det T_k − log2 det N_k, [row, user]."""
        total, rest = (
            torch.linalg.cholesky(x).diagonal(dim1=-2, dim2=-1).real
            for x in (self.total(), self.rest)
        )
        return (total / rest).log().sum(-1).clamp_min(0) * (2 / math.log(2))

    def combiners(self, coherent: bool) -> Tensor:
        """Unit u [row, user, stream, Q] with the highest SINR in uᴴy; zero for a silent stream.

        That is the principal eigenvector of the stream's covariance over that of all else.
        Coherent, this has rank 1, and each of its columns points as the MMSE receiver T⁻¹g does.
        """
        others = 1 - torch.eye(self.own.shape[2], dtype=self.own.dtype, device=self.own.device)
        all_else = self.rest[:, :, None] + torch.einsum("st,dktqp->dksqp", others, self.own)
        matrix = torch.linalg.solve(_definite(all_else), self.own)
        for _ in range(0 if coherent else SQUARINGS):
            matrix = _unit(matrix.flatten(-2)).view_as(matrix)
            matrix = matrix @ matrix
        column = energy(matrix.detach().mT).argmax(-1)[..., None, None]
        return _unit(matrix.take_along_dim(column, -1)[..., 0])


def receive(h: Tensor, z: Tensor, coherent: bool, noise: Tensor | float = 1.0) -> Received:
    """What users get of precoders z [row, AP, user · stream, chain] through a `Downlink`'s h."""
    if coherent:
        return Received.of(_joint_gains(h, z), noise)
    # Pieces of APs, or the gains would hold APs × users² numbers a row.
    aps = max(1, 2**21 // (h[:, 0, :, :, 0].numel() * z.shape[2]))
    pieces = zip(h.split(aps, 1), z.split(aps, 1), strict=True)
    parts = [_covariances(torch.einsum("dlkqn,dlin->dkqil", a.conj(), b)) for a, b in pieces]
    own, others = (torch.stack(column).sum(0) for column in zip(*parts, strict=True))
    return _with_noise(own, others, noise)


def best_combiners(downlink: Downlink, z: Tensor, noise: float = 1.0) -> Tensor:
    """`Received.combiners` for these precoders."""
    return receive(downlink.h, z, downlink.coherent, downlink.noise(z, noise)).combiners(
        downlink.coherent
    )


def rates_on(h: Tensor, z: Tensor, coherent: bool, noise: Tensor | float = 1.0) -> Tensor:
    """Rates [row, user], for the arguments of `receive`."""
    if h.shape[3] == 1:  # the same formula, at a fraction of the cost
        return single_antenna_rates(h[:, :, :, 0], z, coherent, noise)
    return receive(h, z, coherent, noise).rates().to(z.real.dtype)


def user_rates(problem: Problem | Downlink, z: Tensor) -> Tensor:
    """Rates [row, user] of precoders z [row, AP, user · stream, chain]; errors count as noise."""
    downlink = Downlink.of(problem)
    return rates_on(downlink.h, z, downlink.coherent, downlink.noise(z))


def rates_of_gains(gains: Tensor, noise: float) -> Tensor:
    """The same from the gains of `Received.of`."""
    if gains.shape[2] == 1:
        return rate(*split_powers(squared(gains[:, :, 0]).sum(-1), noise))
    return Received.of(gains, noise).rates()


def separated(downlink: Downlink, z: Tensor, noise: float = 1.0) -> Tensor:
    """z with each user's streams turned so that their combiners part them, strongest first.

    The unitary turn makes G_kkᴴ N_k⁻¹ G_kk diagonal. It changes no rate and no AP's power, and the
    streams' own rates then add up to the user's. Noncoherent streams have no such turn.
    """
    if downlink.streams == 1 or not downlink.coherent:
        return z
    gains = _joint_gains(downlink.h, z)
    own = own_gains(gains)[..., 0].to(torch.complex128)
    _, turn = eigenvectors(
        own.conj() @ torch.linalg.solve(Received.of(gains, downlink.noise(z, noise)).rest, own.mT)
    )
    # Unused streams are exactly zero, and rounding must not mix anything into them.
    turn = turn * downlink.modes.any(-1)[:, :, None]
    by_user = z.unflatten(2, (-1, downlink.streams))
    return torch.einsum("dlksn,dkst->dlktn", by_user, turn.to(z.dtype)).flatten(2, 3)


def _joint_gains(h: Tensor, z: Tensor) -> Tensor:
    return torch.einsum("dlkqn,dlin->dkqi", h.conj(), z)[..., None]


def own_gains(gains: Tensor) -> Tensor:
    """G_kk, [row, user, stream, user antenna, part]."""
    by_user = gains.unflatten(3, (gains.shape[1], -1))
    return by_user.diagonal(dim1=1, dim2=3).permute(0, 4, 2, 1, 3)


def _covariances(gains: Tensor) -> tuple[Tensor, Tensor]:
    """Of each own stream, and of all others together. Subtracting the first would cancel."""
    gains, (_, users, _, streams, _) = gains.to(torch.complex128), gains.shape
    user, stream = (torch.arange(count, device=gains.device) for count in (users, streams))
    is_other = user[:, None] != stream // (streams // users)
    own, others = own_gains(gains), (gains * is_other[:, None, :, None]).flatten(3)
    return own @ own.mH, others @ others.mH


def _with_noise(own: Tensor, others: Tensor, noise: Tensor | float) -> Received:
    eye = torch.eye(others.shape[-1], dtype=others.dtype, device=others.device)
    each = noise[..., None, None] if isinstance(noise, Tensor) else noise
    return Received(own, _definite(others + each * eye))


def _definite(matrix: Tensor) -> Tensor:
    """From about 140 dB of SNR, the noise alone would be lost in rounding."""
    diagonal = matrix.detach().diagonal(dim1=-2, dim2=-1).real
    lost = (1e-14 * diagonal.sum(-1, keepdim=True) - 1).clamp_min(0)
    return matrix + torch.diag_embed(lost.expand_as(diagonal))


def _unit(x: Tensor) -> Tensor:
    return x * (energy(x)[..., None] + 1e-40).rsqrt()
