"""What is maximised, as a function of the users' rates. docs/problems.md has the reasons.

Rates and weights are [drop, user], and a value is [drop]. A user of weight 0 does not count.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from unfolded_ucf.base.errors import InputError, first_line
from unfolded_ucf.base.precision import in_transform

SHARPNESS = 200.0
"""At this sharpness, a soft minimum is within 1% of the minimum of 8 users."""
TINY = 1e-30


class Objective:
    """One definition of what is maximised, for the loss, the layers, the solvers and the report."""

    name: str
    label: str
    forgetting, step_size = 0.5, 0.5
    """The factors of `FairnessWeights.updated`, before any training."""
    is_nonsmooth = False
    """Whether it has no gradient at its optimum, so that `smooth` only stands in for it."""

    def __call__(self, rates: Tensor, weights: Tensor) -> Tensor:
        """Return the value, which rises with each rate."""
        raise NotImplementedError

    def __reduce__(self) -> tuple[Callable[[str], "Objective"], tuple[str]]:
        """Objectives are compared by identity, so a copied or pickled network keeps this one."""
        return _named, (self.name,)

    def smooth(self, rates: Tensor, weights: Tensor, sharpness: float = SHARPNESS) -> Tensor:
        """Return the differentiable value that training and L-BFGS climb."""
        return self(rates, weights)

    def describe(self, weighted: bool) -> str:
        """Name the value for a table or an axis."""
        return "weighted " * weighted + self.label

    def log_priority(self, rates: Tensor, weights: Tensor) -> Tensor:
        """Return the logarithm of each user's priority: by default ln(∂ value / ∂ rate)."""
        raise NotImplementedError


class SumRate(Objective):
    """Σ_k w_k R_k. Its slopes are the weights themselves, which only a highest rate changes."""

    name, label = "sum_rate", "sum-rate"

    def __call__(self, rates: Tensor, weights: Tensor) -> Tensor:
        return (rates * weights).sum(-1)

    def log_priority(self, rates: Tensor, weights: Tensor) -> Tensor:
        return (weights + TINY).log()


class ProportionalFair(Objective):
    """The weighted geometric mean, whose logarithm is Σ_k w_k ln R_k / Σ_k w_k."""

    name, label = "proportional_fair", "geometric mean"
    forgetting, step_size = 0.0, 1.0

    def __call__(self, rates: Tensor, weights: Tensor) -> Tensor:
        return _mean((rates + TINY).log(), weights).exp() * weights.any(-1)

    def log_priority(self, rates: Tensor, weights: Tensor) -> Tensor:
        return (weights + TINY).log() - _with_floor(rates, weights).log()


class MaxMin(Objective):
    """min_k R_k / w_k, with weights of mean 1: twice the weight asks for twice the rate."""

    name, label = "max_min", "least rate"
    forgetting, step_size = 1.0, 0.4
    is_nonsmooth = True

    def __call__(self, rates: Tensor, weights: Tensor) -> Tensor:
        shares = self._shares(rates, weights).masked_fill(weights == 0, torch.inf)
        return shares.amin(-1).where(weights.any(-1), 0)

    def smooth(self, rates: Tensor, weights: Tensor, sharpness: float = SHARPNESS) -> Tensor:
        """Return (Σ_k (R_k / w_k)^−s)^(−1/s), which nears the minimum from below as s grows."""
        exponents = -sharpness * (self._shares(rates, weights) + TINY).log()
        total = exponents.masked_fill(weights == 0, -1e30).logsumexp(-1)
        return (-total.where(weights.any(-1), 0) / sharpness).exp() * weights.any(-1)

    def log_priority(self, rates: Tensor, weights: Tensor) -> Tensor:
        """A minimum has no slope to follow. This is the SINR that a user lacks of its share.

        The share is w_k times the geometric mean of all R / w.
        """
        shares = _with_floor(self._shares(rates, weights), weights)
        level = _mean(shares.log(), weights > 0).exp()[..., None]
        unit = unit_mean(weights).where(weights > 0, 1)
        return _log_sinr(level * unit) - _log_sinr(shares * unit)

    def _shares(self, rates: Tensor, weights: Tensor) -> Tensor:
        return rates / unit_mean(weights).where(weights > 0, 1)


class Registered(Objective):
    """A user's own function of (rates, weights)."""

    def __init__(self, name: str, function: Callable[[Tensor, Tensor], Tensor]) -> None:
        self.name, self.label, self._function = name, name, function
        self._rises = False

    def __call__(self, rates: Tensor, weights: Tensor) -> Tensor:
        # Those who do not count get the highest rate, so that no minimum or logarithm sees a 0.
        rates = rates.where(weights > 0, rates.detach().amax(-1, keepdim=True)) + TINY
        flat = rates.reshape(-1, rates.shape[-1])
        own = weights.to(rates.dtype).expand_as(rates).reshape_as(flat)
        value = self._checked(flat, own)
        if not self._rises:
            if (self._checked(flat.detach() + 1, own) < value).all():
                raise self._fault("falls as the rates rise: it is maximised, so change its sign")
            self._rises = True
        return value.view(rates.shape[:-1]).where(weights.any(-1), 0)

    def _checked(self, rates: Tensor, weights: Tensor) -> Tensor:
        try:
            value = self._function(rates, weights)
        except Exception as error:
            raise self._fault(
                f"fails ({type(error).__name__}: {first_line(error)}): write it as "
                "f(rates, weights), with torch's functions"
            ) from error
        if not (isinstance(value, Tensor) and value.shape == rates.shape[:1]):
            raise self._fault(
                "must return a tensor with one value a drop: reduce over the last axis alone, as "
                "in .sum(-1)"
            )
        if rates.requires_grad and torch.is_grad_enabled() and not value.requires_grad:
            raise self._fault("has no gradient: write it with torch's functions")
        if (value.isnan() & rates.isfinite().all(-1) & weights.any(-1)).any():
            raise self._fault("gives NaN: define it for all positive rates")
        return value

    def _fault(self, text: str) -> InputError:
        return InputError(f"objective {self.name} {text}")

    def log_priority(self, rates: Tensor, weights: Tensor) -> Tensor:
        with torch.inference_mode(False), torch.enable_grad():
            at, own = _with_floor(rates.clone(), weights.clone()), weights.clone()
            if in_transform():
                slope = torch.func.grad(lambda x: self(x, own).sum())(at)
            else:
                total = self(at.requires_grad_(), own).sum()
                (slope,) = torch.autograd.grad(total, at, create_graph=rates.requires_grad)
        slope = slope.clamp_min(0)
        return (slope + 1e-3 * slope.mean(-1, keepdim=True) + TINY).log()


SUM_RATE = SumRate()
PROPORTIONAL_FAIR = ProportionalFair()
MAX_MIN = MaxMin()
OBJECTIVES: dict[str, Objective] = {o.name: o for o in (SUM_RATE, PROPORTIONAL_FAIR, MAX_MIN)}
"""By their name in `objective=`. Users' are added here."""


def _named(name: str) -> Objective:
    return OBJECTIVES[name]


def unit_mean(weights: Tensor) -> Tensor:
    """Scale weights to mean 1 over the users that count."""
    return weights / (_mean(weights, weights > 0)[..., None] + TINY)


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    total = weights.sum(-1)
    return (values * weights).sum(-1) / total.where(total > 0, 1)


def _with_floor(rates: Tensor, weights: Tensor) -> Tensor:
    """Add 1% of the mean rate, so that a user who is off for now has no boundless priority."""
    return rates + 0.01 * _mean(rates, weights > 0)[..., None] + 1e-12


def _log_sinr(rate: Tensor) -> Tensor:
    """Return ln(2^R − 1), the logarithm of the SINR that gives this rate."""
    nats = rate * math.log(2)
    return nats + (-torch.expm1(-nats)).log()
