"""How far some precoders are from a local maximum."""

import torch
from torch import Tensor

from unfolded_ucf.base.arithmetic import energy, real_inner, with_gradient
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.problem import Problem
from unfolded_ucf.problem.receivers import user_rates


def stationarity(problem: Problem | Downlink, z: Tensor) -> Tensor:
    """The share of the objective f that its gradient g still promises, [drop].

    Over all precoders z' within the power, the most that Re gᴴ(z' − z) can be is
    Σ_l (‖g_l‖ − Re z_lᴴ g_l), summed over the APs. That is the Frank-Wolfe gap, and zero exactly
    where z meets the KKT conditions. We divide it by |f|, so that it fits any size and SNR.
    """
    downlink = Downlink.of(problem).double()

    def value_of(z: Tensor, h: Tensor, weights: Tensor, *error: Tensor) -> Tensor:
        rates = user_rates(downlink._replace(h=h, error=next(iter(error), None)), z)
        return downlink.objective.smooth(rates, weights)

    z = z.detach().to(torch.complex128)
    error = [] if downlink.error is None else [downlink.error]
    value, gradient = with_gradient(value_of, z, downlink.h, downlink.weights, *error)
    gradient = (gradient * downlink.as_users().serving[..., None]).flatten(2)
    gap = (energy(gradient).sqrt() - real_inner(z.flatten(2), gradient)).sum(-1)
    return gap.clamp_min(0) / torch.where(value != 0, value.abs(), 1)
