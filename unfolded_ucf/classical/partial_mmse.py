"""The scalable precoders of Demir, Björnson and Sanguinetti (2021). See docs/methods.md.

Each is an uplink combiner v, scaled to a mean power over a drop's rows. So an AP keeps its power
only on average. With h scaled by √(P/σ²), the users' power p enters as its share of the APs' P.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from unfolded_ucf.base import limits
from unfolded_ucf.base.arithmetic import energy, squared
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.hardening import mean_over
from unfolded_ucf.problem.link_layout import cluster_members, largest_cluster
from unfolded_ucf.problem.power_limit import normalised


def lp_mmse(downlink: Downlink) -> Tensor:
    """Local partial MMSE: v_k = (p Σ (ĥ ĥᴴ + C) + I)⁻¹ ĥ_k, summed over the AP's own users.

    An AP shares its power among its users as √β.
    """

    def combiners(part: Downlink) -> Tensor:
        own = part.flat_h * part.serving[..., None]
        errors = (_error_covariance(part) * part.serving[..., None, None]).sum(2)
        return torch.linalg.solve(_loaded(own.mT @ own.conj() + errors, part), own.mT).mT

    v = _in_pieces(combiners, downlink)
    shares = (_link_gains(downlink) + 1e-30).sqrt() * downlink.serving  # √0 has no gradient
    power = shares / shares.sum(2, keepdim=True).clamp_min(1e-30)
    return _scaled(v, power, mean_over(downlink.rows_per_drop, energy(v)), downlink)


def partial_mmse(downlink: Downlink, with_errors: bool = True) -> Tensor:
    """P-MMSE: the same over the antennas of all user k's APs, and all users who share one of them.

    P-RZF leaves C out. With ω_k the largest share of E‖v_k‖² at one AP, and a_k = (ω_k Σ β)^−½ over
    its APs, v_k gets the power a_k / (the largest, over its APs, of Σ ω_i a_i over their users).
    """
    v = _in_pieces(lambda part: _joint_combiners(part, with_errors), downlink)
    at_aps, serving = mean_over(downlink.rows_per_drop, energy(v)), downlink.serving
    total = at_aps.sum(1, keepdim=True)
    largest = (at_aps.amax(1, keepdim=True) / total.clamp_min(1e-30)).clamp_min(1e-30)
    gain = _link_gains(downlink).sum(1, keepdim=True)
    a = (largest * gain).clamp_min(1e-30).rsqrt() * (total > 0)
    load = (serving * largest * a).sum(2, keepdim=True)
    return _scaled(v, a / (serving * load).amax(1, keepdim=True).clamp_min(1e-30), total, downlink)


def _joint_combiners(part: Downlink, with_errors: bool) -> Tensor:
    """Solve in the users' space: v_k = B⁻¹H (Hᴴ B⁻¹ H + I)⁻¹ e_k, with B = Σ C + I / p by AP."""
    serving, (rows, aps, users, chains) = part.serving, part.flat_h.shape
    ap = cluster_members(serving, largest_cluster(part)).mT  # [row, user, member]
    index = torch.arange(rows, device=ap.device)[:, None, None], ap.clamp_min(0)
    shares_an_ap = serving.double().mT @ serving.double() > 0  # [row, user, other user]
    counted = (ap >= 0)[..., None] & shares_an_ap[:, :, None]
    h = (part.flat_h[index] * counted[..., None]).mT  # [row, user, member, chain, other user]
    whitened = part.uplink_share * h
    if with_errors and part.error is not None:
        errors = torch.einsum("dki,dlimn->dlkmn", shares_an_ap.to(h), _error_covariance(part))
        user = torch.arange(users, device=ap.device)[:, None]
        whitened = part.uplink_share * torch.linalg.inv(_loaded(errors[*index, user], part)) @ h
    h, whitened = h.flatten(2, 3), whitened.flatten(2, 3)
    eye = torch.eye(users, dtype=h.dtype, device=h.device)
    v = whitened @ torch.linalg.solve(
        _with_unit_noise(h.mH @ whitened), eye.expand(rows, -1, -1)[..., None]
    )
    place = index[1].mT[..., None].expand(-1, -1, -1, chains)
    by_member = v.view(rows, users, -1, chains).transpose(1, 2)
    return v.new_zeros(rows, aps, users, chains).scatter_add(1, place, by_member)


def _in_pieces(combiners: Callable[[Downlink], Tensor], downlink: Downlink) -> Tensor:
    """Work in complex128, on as many rows at once as have room for all their links' channels."""
    count, aps, users, chains = downlink.flat_h.shape
    entries = users * chains * max(largest_cluster(downlink) * users, aps * chains)
    size = limits.drops_per_chunk(entries)
    parts = (downlink.take(slice(first, first + size)).double() for first in range(0, count, size))
    return torch.cat([combiners(part).to(downlink.h.dtype) for part in parts])


def _error_covariance(part: Downlink) -> Tensor:
    """Return C [row, AP, user, chain, chain]. If only its variance is known, it is white."""
    if part.error_covariance is not None:
        return part.error_covariance.to(part.h.dtype)
    return torch.diag_embed(part.error_or_zero[..., None].expand_as(part.flat_h).to(part.h.dtype))


def _loaded(matrix: Tensor, part: Downlink) -> Tensor:
    return _with_unit_noise(part.uplink_share * matrix)


def _with_unit_noise(matrix: Tensor) -> Tensor:
    """Add I; or more from about 140 dB of SNR, where that would be lost in rounding."""
    diagonal = matrix.detach().diagonal(dim1=-2, dim2=-1).real
    load = (1e-14 * diagonal.sum(-1, keepdim=True)).clamp_min(1)
    return matrix + torch.diag_embed(load.expand_as(diagonal))


def _link_gains(downlink: Downlink) -> Tensor:
    """Return β [row, AP, user], and 0 off the links. If it is not given, it is the mean power."""
    gains = downlink.variance
    if gains is None:
        powers = squared(downlink.flat_h).mean(-1) + downlink.error_or_zero
        gains = mean_over(downlink.rows_per_drop, powers)
    return gains * downlink.serving


def _scaled(v: Tensor, wanted: Tensor, power: Tensor, downlink: Downlink) -> Tensor:
    """Scale v from that mean power to the `wanted` one."""
    z = normalised(v, power[..., None]) * (wanted + 1e-30).sqrt()[..., None]
    return downlink.power_limit.fit(z.to(v.dtype))
