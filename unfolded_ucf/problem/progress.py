"""How far a network with exits has taken each row, and whether that was far enough."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_ucf.base.errors import warn

STRONG_DB, STRONG_COST = 14, 0.02
"""A row is unfinished under such interference, if leaks cost it this share."""
OVERWHELMING_DB = 25
"""Under this much it always is, as most of its users have been given up."""
LAST_LAYERS, LAST_COST = 90, 0.08
"""So is a row that has run out of layers, at such a cost."""


class Progress(NamedTuple):
    """The fields are [row], and the shares are of the row's objective."""

    layers: Tensor
    """The number of layers that have run."""
    leak_cost: Tensor
    """The share that it would gain if no stream interfered."""
    improvement: Tensor
    """The share that it gained in the last block; 1 if that began from the start."""
    interference_db: Tensor
    """The interference and noise that its users hear, in dB over the noise, on average."""


def joined(parts: Sequence[Progress | None]) -> Progress | None:
    """Join the progress of successive rows, if their method reports any."""
    known = [part for part in parts if part]
    return Progress(*map(torch.cat, zip(*known, strict=True))) if known else None


def is_unfinished(layers: Any, leak_cost: Any, improvement: Any, interference_db: Any) -> Any:
    """Tell, from numbers or arrays of a `Progress`, which rows may be far from the best rate.

    The cost alone says little, since at the optimum of a crowded network it is large too. Under
    strong interference, though, local optima lie far apart.
    """
    has_run_out = (layers >= LAST_LAYERS) & (leak_cost > LAST_COST)
    is_strong = (interference_db > STRONG_DB) & (leak_cost > STRONG_COST)
    return has_run_out | is_strong | (interference_db > OVERWHELMING_DB)


def warn_of_unfinished(count: int, rows: int) -> None:
    """Warn if so many of the rows are unfinished."""
    if count:
        warn(
            f"the network left {count:,} of {rows:,} drop(s) unfinished, with users under strong "
            "interference, and may be far from the best rate: run the method lbfgs too, with "
            'lbfgs.iterations=1000 (options={"iterations": 1000} in the library), and keep the '
            "better"
        )
