"""A highest rate, as a change to any objective. See docs/problems.md."""

import torch
from torch import Tensor
from torch.nn.functional import softplus

from unfolded_ucf.problem.objectives import MAX_MIN, SHARPNESS, Objective

CAP_SHARPNESS = 4.0
"""The smooth cap is R − softplus(s (R − cap)) / s at this s, per bit/s/Hz."""
LEAST_SLOPE = 0.01
"""A user far past the cap keeps this share of its weight, so that it is not forgotten."""


class Capped(Objective):
    """An objective of the rates min(R, `cap`). Its `smooth` form rounds that corner off."""

    forgetting, step_size = 0.75, 0.45

    def __init__(self, uncapped: Objective, cap: float) -> None:
        self.uncapped, self.cap = uncapped, cap
        self.name, self.label = uncapped.name, uncapped.label

    def __call__(self, rates: Tensor, weights: Tensor) -> Tensor:
        return self.uncapped(rates.clamp_max(self.cap), weights)

    def __reduce__(self) -> tuple[type, tuple[Objective, float]]:  # type: ignore[override]
        return Capped, (self.uncapped, self.cap)

    def smooth(self, rates: Tensor, weights: Tensor, sharpness: float = SHARPNESS) -> Tensor:
        """The corner sharpens with `sharpness`, once that is above L-BFGS's usual 500."""
        sharper = max(1, sharpness / 500)
        return self.uncapped.smooth(self._rounded(rates, sharper), weights, sharpness)

    def log_priority(self, rates: Tensor, weights: Tensor) -> Tensor:
        slope = torch.sigmoid(CAP_SHARPNESS * (self.cap - rates)) + LEAST_SLOPE
        return self.uncapped.log_priority(self._rounded(rates), weights) + slope.log()

    def _rounded(self, rates: Tensor, sharper: float = 1.0) -> Tensor:
        """Subtract the softplus, less its value at R = 0, so that no rate becomes negative."""
        sharpness, at_zero = CAP_SHARPNESS * sharper, rates.new_tensor(-self.cap)
        lost = softplus(rates - self.cap, sharpness, 50) - softplus(at_zero, sharpness)
        return (rates - lost).clamp_min(0)


def with_cap(objective: Objective, cap: float | None) -> Objective:
    """Return what to climb where no user gets more than `cap`.

    `max_min` stays as it is: the least capped share is the smaller of the least share and a
    constant, so the same precoders are best.
    """
    return objective if cap is None or objective is MAX_MIN else Capped(objective, cap)
