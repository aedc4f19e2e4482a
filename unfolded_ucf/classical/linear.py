"""One-shot precoders. Each maps a `Problem` to z [drop, AP, user, chain]."""

import torch
from torch import Tensor

from unfolded_ucf.base.arithmetic import energy
from unfolded_ucf.classical.active_aps import find_active_aps, full_power, unit
from unfolded_ucf.problem.problem import Problem


def mrt(problem: Problem) -> Tensor:
    """z_i ∝ h_i, with one factor per AP that gives it full power."""
    stations = find_active_aps(problem)
    return stations.dense(full_power(stations.own), problem)


def zf(problem: Problem) -> Tensor:
    """Local zero forcing: each AP nulls its served users, and gives each the same power."""
    stations = find_active_aps(problem)
    z = _zero_forcing(stations.own) * stations.valid[..., None]
    return stations.dense(full_power(z), problem)


def rzf(problem: Problem, equal_power: bool = False) -> Tensor:
    """Local regularised ZF: z_i ∝ (Σ_k h_k h_kᴴ + n_l I)⁻¹ h_i, the sum over all users.

    One factor per AP gives it full power, which favours weak users. With `equal_power`, each of its
    users gets the same, which gives a higher sum-rate.
    """
    stations = find_active_aps(problem)
    matrix = stations.covariance(torch.ones_like(stations.h.real[..., 0]))
    diagonal = matrix.diagonal(dim1=1, dim2=2)
    # From about 140 dB of SNR, n_l alone would be lost in rounding and leave the matrix singular.
    ridge = torch.maximum(stations.valid.sum(-1, keepdim=True), 1e-14 * diagonal.real.sum(-1, True))
    z = torch.linalg.solve(matrix + torch.diag_embed(ridge.expand_as(diagonal)), stations.own.mT).mT
    return stations.dense(full_power(unit(z, energy(z)[..., None]) if equal_power else z), problem)


def central_zf(problem: Problem) -> Tensor:
    """Centralised ZF: one processor knows all channels, and every active AP serves every user.

    Streams get the same power, scaled until the busiest AP is at its limit. This ignores the
    clusters, so it does not solve the same problem as the other methods.
    """
    active = problem.serving.any(-1)[..., None, None]
    h = (problem.h * active).to(torch.complex128)
    z = _zero_forcing(h.transpose(1, 2).flatten(2)).unflatten(2, (h.shape[1], -1)).transpose(1, 2)
    z = z * active  # the pseudo-inverse leaves rounding errors at idle APs
    return unit(z, energy(z).sum(-1).amax(-1)[:, None, None, None]).to(problem.h.dtype)


def _zero_forcing(h: Tensor) -> Tensor:
    """Unit rows z_i with h_kᴴ z_i = 0 for k ≠ i, from rows h_k; least squares where none exist."""
    strength = energy(h)[..., None]
    # Unit rows make the rank test blind to path loss; its threshold is above float32's rounding.
    z = torch.linalg.pinv(unit(h, strength).conj(), rtol=1e-6).mT * (strength > 0)
    return unit(z, energy(z)[..., None])
