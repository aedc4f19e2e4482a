"""The Neumann series that stands in for a matrix inverse."""

from collections.abc import Callable, Sequence

from torch import Tensor


def neumann(
    apply: Callable[[Tensor], Tensor],
    target: Tensor,
    scale: Tensor,
    betas: Sequence[Tensor | float],
    momenta: Sequence[Tensor] | None = None,
) -> Tensor:
    """Approximate Z⁻¹b by products with Z. `apply` is x ↦ Zx, `target` is b and `scale` is D⁻¹.

    x = δ = β_0 D⁻¹b; then for s = 1 … t: δ = β_s D⁻¹(b − Zx) + m_s δ, and x += δ.
    With equal β, no momentum and D = I, that is the paper's (25): β Σ_{s≤t} (I − βZ)^s b.
    """
    x = delta = betas[0] * scale * target
    for term, beta in enumerate(betas[1:]):
        correction = beta * scale * (target - apply(x))
        delta = correction if momenta is None else correction + momenta[term] * delta
        x = x + delta
    return x
