"""Fingerprints, by which a checkpoint knows the channels that it was trained on."""

import torch
from torch import Tensor


def fingerprints(h: Tensor) -> Tensor:
    """Hash each drop's times and subcarriers to 64 bits each, [drop, row]; 0 where all is zero.

    The hashes are the same in any file format and either convention. A drop has been seen if any of
    its rows has, so it is also known by another part of its band or of its times.
    """
    return torch.cat([_hashed(rows) for rows in h.flatten(0, 1).split(64)]).view(h.shape[:2])


def user_fingerprints(h: Tensor) -> Tensor:
    """Hash each user's channels from all APs, on a drop's first row: [drop, user]."""
    return _hashed(h[:, 0].transpose(1, 2).flatten(0, 1)).view(len(h), -1)


def _hashed(rows: Tensor) -> Tensor:
    parts = torch.view_as_real(rows.to(torch.complex64).contiguous())
    bits = parts.abs().flatten(1).view(torch.int32).long()
    position = torch.arange(1, bits.shape[1] + 1, device=rows.device)
    mixed = (bits + position * 0x2545F4914F6CDD1D) * 0x5851F42D4C957F2D  # wraps, as a hash should
    return ((mixed ^ (mixed >> 29)) * 0x14057B7EF767814F).sum(1) * bits.any(1)
