"""Keeping our arithmetic and our models out of the modes that a calling program has set."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")
_DOUBLE = {torch.float32: torch.float64, torch.complex64: torch.complex128}


def unrounded(product: Callable[..., Tensor], *operands: Any) -> Tensor:
    """Compute a matrix product, and its gradient, in at least the precision of its last operand.

    Autocast and TF32 round the inputs of single-precision products to three digits, which fills
    every null and breaks the power limit. They leave double precision alone, so we then use that.
    """
    if torch.compiler.is_compiling():  # which cannot read those settings
        return product(*operands)
    dtype, device = operands[-1].dtype, operands[-1].device.type
    backend = torch.backends.cuda if device == "cuda" else torch.backends.mkldnn
    is_autocast = device in ("cpu", "cuda") and torch.is_autocast_enabled(device)
    rounds = is_autocast or backend.matmul.fp32_precision in ("tf32", "bf16")
    if not (rounds and dtype in _DOUBLE):
        return product(*operands)
    doubles = (x.to(_DOUBLE[dtype]) if isinstance(x, Tensor) else x for x in operands)
    return product(*doubles).to(dtype)


in_transform = torch._C._are_functorch_transforms_active
"""It says whether a `torch.func` transform, such as `grad` or `vmap`, is running."""


def outside_transforms(make: Callable[[], T]) -> T:
    """Call `make`, whose tensors may be kept, as if no transform or inference mode were active."""
    if in_transform():  # a new thread starts with no transform
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(make).result()
    grad_mode = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(grad_mode):
        return make()
