"""The problem's constraints: power 1 at each AP, and nothing outside the clusters."""

import torch
from torch import Tensor

from unfolded_ucf.base.arithmetic import energy
from unfolded_ucf.base.errors import InputError
from unfolded_ucf.problem.downlink import Downlink


def power_cap(power: Tensor) -> Tensor:
    """The factor on an AP's precoders that brings its power down to 1: the paper's (10b)."""
    return power.clamp_min(1).rsqrt()


def check_precoders(
    name: str, z: Tensor, downlink: Downlink, links: Tensor, may_fail: bool = False
) -> None:
    """Refuse precoders that break the problem's constraints, and so would earn a false rate.

    links: who may serve whom, [row, AP, user]. may_fail: whether a row may be all NaN.
    """
    links = links.repeat_interleave(downlink.streams, -1)
    if not (
        isinstance(z, Tensor) and z.is_complex() and z.shape == (*links.shape, downlink.h.shape[-1])
    ):
        raise InputError(f"method {name} must return a complex tensor shaped like problem.h")
    with torch.no_grad():
        power = energy(z.nan_to_num(0) if may_fail else z)
        if not (power.sum(-1) <= 1 + 1e-4).all():
            raise InputError(
                f"method {name} gave an AP power {float(power.sum(-1).max()):g}: it must be finite "
                "and at most 1, so scale it down"
            )
        if power[~links].any():
            raise InputError(f"method {name} serves outside the clusters: mask by problem.serving")
