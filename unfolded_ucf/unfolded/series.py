"""Step 5 of a layer: x ≈ Z⁻¹b from a few products with Z, which is never formed."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from unfolded_ucf.classical.series import neumann
from unfolded_ucf.unfolded.links import FLOOR, Links, inner


class Series(nn.Module):
    """A Neumann series of order t, with learned β_0 … β_t and momenta m_1 … m_t.

    If it is `adaptive`, each link works out its own β and m, and the learned ones multiply those.
    """

    def __init__(self, order: int, adaptive: bool) -> None:
        super().__init__()
        self.adaptive = adaptive
        self.log_beta = nn.Parameter(torch.zeros(order + 1, device="cpu"))
        momentum = 1.0 if adaptive else 0.3
        self.log_momentum = nn.Parameter(torch.full((order,), math.log(momentum), device="cpu"))

    def forward(self, links: Links, v: Tensor, ridge: Tensor, target: Tensor) -> Tensor:
        """Return x ≈ Z⁻¹ target, for Z = Σ_k v_k h_k h_kᴴ + ridge · I."""
        return (conjugate_gradients if self.adaptive else neumann)(
            lambda x: links.combine(v * links.gains(x)) + ridge * x,
            target,
            1 / (links.diagonal_bound(v) + ridge + FLOOR),
            self.log_beta.exp().unbind(),
            self.log_momentum.exp().unbind(),
        )

    def learned(self) -> dict[str, float]:
        """Return the parameters by name."""
        betas = {f"beta_{s}": x for s, x in enumerate(self.log_beta.exp().tolist())}
        momenta = enumerate(self.log_momentum.exp().tolist(), 1)
        return betas | {f"momentum_{s}": x for s, x in momenta}


def conjugate_gradients(
    apply: Callable[[Tensor], Tensor],
    target: Tensor,
    scale: Tensor,
    betas: Sequence[Tensor],
    momenta: Sequence[Tensor],
) -> Tensor:
    """Approximate Z⁻¹b by preconditioned conjugate gradients, with learned factors β and m.

    r = b and p = D⁻¹r. Then t times: α = β rᴴD⁻¹r / pᴴZp, x += αp, r −= αZp, and
    p = D⁻¹r + m (the new rᴴD⁻¹r over the old) p. The last p is added with β_t alone.
    """
    x, residual = torch.zeros_like(target), target
    direction = scale * residual
    size = inner(residual, direction)
    floor = 1e-6 * size + 1e-18  # what is left below this is rounding
    for beta, momentum in zip(betas, momenta, strict=False):
        product = apply(direction)
        alpha = beta * size / (inner(direction, product) + floor)
        x, residual = x + alpha * direction, residual - alpha * product
        scaled, before = scale * residual, size
        size = inner(residual, scaled)
        direction = scaled + momentum * size / (before + floor) * direction
    return x + betas[-1] * direction
