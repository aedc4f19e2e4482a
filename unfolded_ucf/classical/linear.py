"""Precoders in closed form. Each maps single-antenna users to z [drop, AP, user, chain]."""

import torch
from torch import Tensor

from unfolded_ucf.base.arithmetic import energy
from unfolded_ucf.classical.active_aps import ActiveAps, find_active_aps
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.power_limit import PER_AP, normalised


def mrt(downlink: Downlink) -> Tensor:
    """Maximum-ratio transmission: z_i ∝ h_i, with one factor per AP that gives it full power."""
    aps = find_active_aps(downlink)
    return _at_full_power(aps.own, aps, downlink)


def zf(downlink: Downlink) -> Tensor:
    """Local zero forcing: each AP nulls its served users, and gives each the same power."""
    aps = find_active_aps(downlink)
    z = _zero_forcing(aps.own) * aps.valid[..., None]
    return _at_full_power(z, aps, downlink)


def rzf(downlink: Downlink, equal_power: bool = False) -> Tensor:
    """Local regularised ZF: z_i ∝ (Σ_k h_k h_kᴴ + n_l I)⁻¹ h_i, the sum over all users.

    One factor per AP gives it full power, which favours weak users. With `equal_power`, each of its
    users gets the same, which gives a higher sum-rate.
    """
    aps = find_active_aps(downlink)
    matrix = aps.covariance(torch.ones_like(aps.h.real[..., 0]))
    diagonal = matrix.diagonal(dim1=1, dim2=2)
    # From about 140 dB of SNR, n_l alone would be lost in rounding and leave the matrix singular.
    ridge = torch.maximum(aps.valid.sum(-1, keepdim=True), 1e-14 * diagonal.real.sum(-1, True))
    z = torch.linalg.solve(matrix + torch.diag_embed(ridge.expand_as(diagonal)), aps.own.mT).mT
    z = normalised(z, energy(z)[..., None]) if equal_power else z
    return _at_full_power(z, aps, downlink)


def central_zf(downlink: Downlink) -> Tensor:
    """Centralised ZF: one processor knows all channels, and every active AP serves every user.

    Streams get the same power, scaled until the busiest AP is at its limit. This ignores the
    clusters, so it does not solve the same problem as the other methods.
    """
    active = downlink.serving.any(-1)[..., None, None]
    h = (downlink.flat_h * active).to(torch.complex128)
    z = _zero_forcing(h.transpose(1, 2).flatten(2)).unflatten(2, (h.shape[1], -1)).transpose(1, 2)
    z = z * active  # the pseudo-inverse leaves rounding errors at idle APs
    busiest = downlink.power_limit.usage(z).amax(-1)
    return normalised(z, busiest[:, None, None, None]).to(downlink.h.dtype)


def _at_full_power(z: Tensor, aps: ActiveAps, downlink: Downlink) -> Tensor:
    return downlink.power_limit.fit(aps.dense(PER_AP.exhaust(z), downlink))


def _zero_forcing(h: Tensor) -> Tensor:
    """Find unit rows z_i with h_kᴴ z_i = 0 for k ≠ i; by least squares where there are none."""
    strength = energy(h)[..., None]
    # Unit rows make the rank test blind to path loss; its threshold is above float32's rounding.
    z = torch.linalg.pinv(normalised(h, strength).conj(), rtol=1e-6).mT * (strength > 0)
    return normalised(z, energy(z)[..., None])
