"""A few formulas on tensors that every stage needs."""

from collections.abc import Callable

import torch
from torch import Tensor


def squared(x: Tensor) -> Tensor:
    """|x|², elementwise. Faster than `abs().square()`, and smooth at zero."""
    return x.real.square() + x.imag.square()


def energy(x: Tensor) -> Tensor:
    """‖x‖² over the last axis."""
    return squared(x).sum(-1)


def real_inner(x: Tensor, y: Tensor) -> Tensor:
    """Re xᴴy over the last axis, for complex x and y."""
    return torch.linalg.vecdot(torch.view_as_real(x).flatten(-2), torch.view_as_real(y).flatten(-2))


def with_gradient(
    function: Callable[..., Tensor], x: Tensor, *constants: Tensor
) -> tuple[Tensor, Tensor]:
    """function(x, *constants), one value a drop, and its gradient in x; whatever the grad mode.

    For a complex x, the gradient's two parts are those in x's two parts.
    """
    with torch.inference_mode(False), torch.enable_grad():
        x, *rest = (t.clone() if t.is_inference() else t.detach() for t in (x, *constants))
        value = function(x.requires_grad_(), *rest)
        (gradient,) = torch.autograd.grad(value.sum(), x)
    return value.detach(), gradient
