"""Fingerprints, by which a checkpoint knows the channels that it was trained on."""

import torch
from torch import Tensor


def fingerprints(h: Tensor) -> Tensor:
    """64 bits per drop, the same in any file format and either convention; 0 if it is all zero."""
    bits = torch.view_as_real(h.to(torch.complex64)).abs().flatten(1).view(torch.int32).long()
    place = torch.arange(1, bits.shape[1] + 1, device=h.device)
    mixed = (bits + place * 0x2545F4914F6CDD1D) * 0x5851F42D4C957F2D  # wraps, as a hash should
    return ((mixed ^ (mixed >> 29)) * 0x14057B7EF767814F).sum(1) * bits.any(1)


def user_fingerprints(h: Tensor) -> Tensor:
    """The same for each user's channels from all APs: [drop, user]."""
    return fingerprints(h.transpose(1, 2).flatten(0, 1).contiguous()).view(len(h), -1)
