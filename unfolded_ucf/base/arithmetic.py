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


def eigenvectors(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """A Hermitian matrix's eigenvalues, largest first and with no gradient, and unit columns.

    torch's own gradient is infinite where eigenvalues repeat, as the zeros of a low rank do. Ours
    is first-order perturbation, v_j += Σ_i v_i v_iᴴ dA v_j / (λ_j − λ_i), which passes over such
    pairs. Each column's largest entry is real and positive, so that it is the same on any device.
    """
    values, vectors = (x.flip(-1) for x in torch.linalg.eigh(matrix.detach()))
    if matrix.requires_grad:
        gap = values[..., None, :] - values[..., None]
        apart = gap.abs() > 1e-9 * values[..., :1, None]
        change = vectors.mH @ (matrix - matrix.detach()) @ vectors
        vectors = vectors + vectors @ (change * torch.where(apart, 1 / gap, 0))
    largest = vectors.gather(-2, squared(vectors.detach()).argmax(-2, keepdim=True))
    return values, vectors * largest.sgn().conj()
