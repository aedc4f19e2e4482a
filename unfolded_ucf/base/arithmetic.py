"""A few formulas on tensors that every stage needs."""

from collections.abc import Callable

import torch
from torch import Tensor

from unfolded_ucf.base.precision import in_transform


def squared(x: Tensor) -> Tensor:
    """Return |x|² of each entry. This is faster than `abs().square()`, and smooth at zero."""
    return x.real.square() + x.imag.square()


def energy(x: Tensor) -> Tensor:
    """Return ‖x‖² over the last axis: complex [..., n] → real [...]."""
    return squared(x).sum(-1)


def real_inner(x: Tensor, y: Tensor) -> Tensor:
    """Return Re xᴴy over the last axis: complex [..., n] twice → real [...]."""
    return torch.linalg.vecdot(torch.view_as_real(x).flatten(-2), torch.view_as_real(y).flatten(-2))


def value_and_gradient(
    function: Callable[..., Tensor], x: Tensor, *constants: Tensor
) -> tuple[Tensor, Tensor]:
    """Return function(x, *constants), which is [drop], and its gradient in x, in any grad mode.

    For a complex x, the gradient's two parts are those in x's two parts.
    """
    if in_transform():
        value, backward = torch.func.vjp(lambda x: function(x, *constants), x.detach())[:2]
        return value.detach(), backward(torch.ones_like(value))[0].detach()
    with torch.inference_mode(False), torch.enable_grad():
        x, *rest = (t.clone() if t.is_inference() else t.detach() for t in (x, *constants))
        value = function(x.requires_grad_(), *rest)
        (gradient,) = torch.autograd.grad(value.sum(), x)
    return value.detach(), gradient


def eigenvectors(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return a Hermitian matrix's eigenvalues [..., n] and unit eigenvectors, as columns.

    The eigenvalues come largest first, and have no gradient. torch's gradient of the vectors is
    infinite where eigenvalues repeat, as the zeros of a low rank do. Ours is the first-order
    perturbation v_j += Σ_i v_i v_iᴴ dA v_j / (λ_j − λ_i), which passes over such pairs. Each
    column's largest entry is real and positive, so that it is the same on any device.
    """
    values, vectors = (x.flip(-1) for x in torch.linalg.eigh(matrix.detach()))
    if matrix.requires_grad:
        gap = values[..., None, :] - values[..., None]
        apart = gap.abs() > 1e-9 * values[..., :1, None]
        change = vectors.mH @ (matrix - matrix.detach()) @ vectors
        vectors = vectors + vectors @ (change * torch.where(apart, 1 / gap, 0))
    largest = vectors.gather(-2, squared(vectors.detach()).argmax(-2, keepdim=True))
    return values, vectors * largest.sgn().conj()
