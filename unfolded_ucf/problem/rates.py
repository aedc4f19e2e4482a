"""The signal model, and the rates that follow from it. The true noise is 1."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from unfolded_ucf.base.arithmetic import squared


def blend(share: float, coherent: Callable[[], Tensor], local: Callable[[], Tensor]) -> Tensor:
    """Return χ · coherent() + (1 − χ) · local() for the coherent share χ, computing no more."""
    if share in (0, 1):
        return coherent() if share else local()
    return share * coherent() + (1 - share) * local()


def split_powers(received: Tensor, noise: Tensor | float = 1.0) -> tuple[Tensor, Tensor]:
    """Split powers S [drop, user, stream] into S_kk and I_k = 1 + Σ_{i≠k} S_ki, each [drop, user].

    The own term is masked out of the sum: subtracting it afterwards would cancel in float32.
    """
    index = torch.arange(received.shape[-1], device=received.device)
    own = (index[:, None] == index).to(received.dtype)
    return (received * own).sum(-1), noise + (received * (1 - own)).sum(-1)


def rate(wanted: Tensor, interference: Tensor) -> Tensor:
    """Return log2(1 + SINR), in bit/s/Hz: the paper's (9)."""
    return torch.log1p(wanted / interference) / math.log(2)


def interference_price(wanted: Tensor, interference: Tensor) -> Tensor:
    """Return the interference price w_k = α_k|μ_k|² = S_kk / (T_k I_k), with T_k = S_kk + I_k."""
    return wanted / (wanted + interference) / interference


def single_antenna_rates(h: Tensor, z: Tensor, share: float, noise: Tensor | float = 1.0) -> Tensor:
    """Compute rates [drop, user], for channels and precoders [drop, AP, user, chain].

    With g[l,k,i] = h_klᴴ z_il and the coherent share χ, S[k,i] = χ |Σ_l g|² + (1 − χ) Σ_l |g|².
    At χ = 0 that is the paper's (5). Every stream interferes, whichever AP sends it.
    """

    def in_power() -> Tensor:
        # Pieces of APs, or g would hold APs × users² numbers a drop.
        aps = max(1, 2**22 // (len(z) * z.shape[2] ** 2))
        pieces = zip(h.split(aps, 1), z.split(aps, 1), strict=True)
        return torch.stack([squared(a.conj() @ b.mT).sum(1) for a, b in pieces]).sum(0)

    received = blend(share, lambda: squared(torch.einsum("dlkn,dlin->dki", h.conj(), z)), in_power)
    return rate(*split_powers(received, noise))
