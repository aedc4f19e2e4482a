"""How far a network with exits has taken each row, and whether that was far enough."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_ucf.base.errors import warn


class Progress(NamedTuple):
    """What a network with exits knows of each row's result. The fields are [row]."""

    layers: Tensor
    """The number of layers that have run."""
    unfinished: Tensor
    """Whether the row may be far from the best rate."""
    leak_cost: Tensor
    """The share of its objective that it would gain if no stream interfered."""
    interference_db: Tensor
    """The interference and noise that its users hear, in dB over the noise, on average."""


def joined(parts: Sequence[Progress | None]) -> Progress | None:
    """Join the progress of successive rows, if their method reports any."""
    known = [part for part in parts if part]
    return Progress(*map(torch.cat, zip(*known, strict=True))) if known else None


def warn_of_unfinished(count: int, rows: int) -> None:
    """Warn if so many of the rows are unfinished."""
    if count:
        warn(
            f"the network left {count:,} of {rows:,} drop(s) unfinished, with users under strong "
            "interference, and may be far from the best rate: run the method lbfgs too, with "
            'lbfgs.iterations=1000 (options={"iterations": 1000} in the library), and keep the '
            "better"
        )
