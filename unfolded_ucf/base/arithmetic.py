"""Two formulas on complex tensors that every stage needs."""

from torch import Tensor


def squared(x: Tensor) -> Tensor:
    """|x|², elementwise. Faster than `abs().square()`, and smooth at zero."""
    return x.real.square() + x.imag.square()


def energy(x: Tensor) -> Tensor:
    """‖x‖² over the last axis."""
    return squared(x).sum(-1)
