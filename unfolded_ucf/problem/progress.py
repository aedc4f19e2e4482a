"""How far a network with exits has taken each row, and whether that was far enough."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_ucf.base import limits
from unfolded_ucf.base.errors import warn

SMALL_LOSS = 0.01
"""A row that loses less than this share to interference is finished."""
SMALL_GAIN = 0.003
"""One whose objective moved by less than this share in a block gets no more layers either."""


class Progress(NamedTuple):
    """The fields are [row], and the shares are of the row's objective."""

    layers: Tensor
    """The number of layers that have run."""
    loss: Tensor
    """The share that it would gain if no stream interfered."""
    gain: Tensor
    """The share that it gained in the last block; 1 if that began from the start."""
    interference_db: Tensor
    """The interference and noise that its users hear, in dB over the noise, on average."""


def joined(parts: Sequence[Progress | None]) -> Progress | None:
    """Join the progress of successive rows, if their method reports any."""
    known = [part for part in parts if part]
    return Progress(*map(torch.cat, zip(*known, strict=True))) if known else None


def is_unfinished(layers: Any, loss: Any, gain: Any, interference_db: Any) -> Any:
    """Tell, from numbers or arrays of a `Progress`, which rows may be far from the best rate.

    Loss alone says little, since at the optimum of a crowded network it is large too. Under strong
    interference, though, local optima lie far apart; also where its victims have been given up.
    """
    has_run_out = (layers > limits.LAYERS - 10) & (loss > 0.08)
    return has_run_out | (interference_db > 40) | ((interference_db > 11) & (loss > 0.02))


def warn_of_unfinished(count: int, rows: int) -> None:
    """Warn if so many of the rows are unfinished."""
    if count:
        warn(
            f"the network left {count:,} of {rows:,} drop(s) unfinished, with users under strong "
            "interference, and may be far from the best rate: compare with the method lbfgs, at "
            "1,000 iterations"
        )
