"""An AP with more chains than users needs only as many dimensions as there are users.

Power outside the span of its channels reaches nobody. So the layers work on the coordinates in an
orthonormal basis of that span, which each AP finds once, from its own channels.
"""

import torch
from torch import Tensor

from unfolded_ucf.base.arithmetic import energy
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.power_limit import PER_AP

DEPENDENT = 1e-12
"""A channel adds no direction if stronger ones span all but this share of its power."""


def in_users_subspace(downlink: Downlink) -> tuple[Downlink, Tensor | None]:
    """Return the problem in each AP's basis B [row, AP, basis vector, chain], and B; z = y B.

    B is that of Gram and Schmidt, from the strongest channel down: L⁻¹H, for the Cholesky factor L
    of H Hᴴ. The series converges faster in that order. There is no B if it would save nothing, or
    if each antenna has a limit, under which the other directions are of use.
    """
    receivers, chains = downlink.flat_h.shape[2:]
    if chains <= receivers or downlink.power_limit is not PER_AP:
        return downlink, None
    h = downlink.flat_h.to(torch.complex128)
    power = energy(h)[..., None]
    order = power.detach().argsort(dim=2, descending=True, stable=True)
    unit = (h * (power + 1e-60).rsqrt()).take_along_dim(order, 2)
    floor = DEPENDENT * torch.eye(receivers, dtype=h.dtype, device=h.device)
    root = torch.linalg.cholesky_ex(unit @ unit.mH + floor).L
    basis = torch.linalg.solve_triangular(root, unit, upper=False)
    # The floor leaves traces where there should be zeros, which the series' D⁻¹ would magnify.
    basis = basis * (energy(basis.detach()) > 0.5)[..., None]
    is_spanning = torch.arange(receivers, device=h.device) <= order.argsort(2)
    reduced = (h @ basis.mH * is_spanning).unflatten(2, downlink.h.shape[2:4])
    return downlink._replace(h=reduced.to(downlink.h.dtype)), basis.to(downlink.h.dtype)
