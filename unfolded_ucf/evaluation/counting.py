"""Counting the real multiplications that a method executes, by watching its tensor operations.

A complex product counts as 4 and a division as 1. Factorisations get their textbook counts.
Padding and masks are counted, as they are executed; logarithms, roots and the like are not.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from unfolded_ucf.methods.method import Method
from unfolded_ucf.problem.downlink import Downlink

COUNTED_ROWS = 3
_PRODUCTS = ("mul", "div", "addcmul")
_MATMULS = ("mm", "bmm", "mv", "dot", "addmm", "baddbmm")
_FACTORISATIONS = ("eigh", "solve_ex", "inv_ex", "pinv", "cholesky_ex", "solve_triangular")


def _cost(*operands: Any) -> int:
    """Count the real multiplications in one product of these operands' entries."""
    return 2 ** sum(isinstance(x, Tensor) and x.is_complex() for x in operands)


def _count(name: str, arguments: tuple[Any, ...], result: Any) -> float:
    if name in _PRODUCTS:
        real = result.is_floating_point() or result.is_complex()
        return result.numel() * _cost(*arguments[-2:]) * real
    if name == "reciprocal" or (name == "pow" and isinstance(arguments[1], int)):
        return result.numel()
    if name in _MATMULS:
        return result.numel() * arguments[-2].shape[-1] * _cost(*arguments[-2:])
    if name.removeprefix("linalg_") not in _FACTORISATIONS:
        return 0
    matrix = arguments[0]
    n, m = sorted(matrix.shape[-2:])
    columns = arguments[1].shape[-1] if "solve" in name else 0
    each = {
        "linalg_eigh": 4.5 * n**3,  # symmetric QR, with eigenvectors
        "linalg_solve_ex": n**3 / 3 + n**2 * columns,
        "linalg_inv_ex": n**3,
        "linalg_cholesky_ex": n**3 / 6,
        "linalg_solve_triangular": n**2 / 2 * columns,
        "linalg_pinv": 4 * m * n**2 + 10 * n**3,  # a thin SVD, and one product
    }[name]
    return each * matrix.shape[:-2].numel() * _cost(matrix, matrix)


class _Counter(TorchDispatchMode):
    total = 0.0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        self.total += _count(func.overloadpacket.__name__.strip("_"), args, result)
        return result


def count_multiplications(work: Callable[[], object]) -> float:
    """Run `work`, eagerly, and return its real multiplications."""
    with torch.no_grad(), _Counter() as counter:
        work()
    return counter.total


def multiplications_per_row(method: Method, downlink: Downlink) -> float:
    """Average over the first rows, each by itself, as a batch would pad each to the busiest."""
    rows = [downlink.take(slice(n, n + 1)) for n in range(min(COUNTED_ROWS, len(downlink.h)))]
    with torch.compiler.set_stance("force_eager"):
        method = replace(method, use_kernel=False)
        return sum(count_multiplications(partial(method, row)) for row in rows) / len(rows)
