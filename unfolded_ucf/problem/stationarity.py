"""How far some precoders are from a local maximum."""

import torch
from torch import Tensor

from unfolded_ucf.base.arithmetic import real_inner, value_and_gradient
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.hardening import mean_over
from unfolded_ucf.problem.receivers import user_rates


def stationarity(downlink: Downlink, z: Tensor) -> Tensor:
    """Return the share of the objective f that its gradient g still promises, [row].

    That is the Frank-Wolfe gap, the largest Re gᴴ(z' − z) over all z' within the power, divided by
    |f| so that it fits any size and SNR. It is zero exactly where z meets the KKT conditions.
    """

    def value_of(z: Tensor, h: Tensor, weights: Tensor, *error: Tensor) -> Tensor:
        rates = user_rates(downlink._replace(h=h, error=next(iter(error), None)), z)
        return downlink.objective.smooth(rates, weights)

    z = z.detach().to(torch.complex128)
    error = [] if downlink.error is None else [downlink.error]
    value, gradient = value_and_gradient(value_of, z, downlink.double().h, downlink.weights, *error)
    gradient = gradient * downlink.stream_serving[..., None]
    reached = real_inner(z.flatten(2), gradient.flatten(2))
    gap = downlink.power_limit.largest_gain(gradient) - reached
    promised = mean_over(downlink.fadings, gap.sum(-1)).clamp_min(0)
    return promised / torch.where(value != 0, value.abs(), 1)
