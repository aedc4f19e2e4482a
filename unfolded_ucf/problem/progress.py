"""How far a network with exits has taken each row."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor


class Progress(NamedTuple):
    """The fields are [row], and the shares are of the row's objective."""

    layers: Tensor
    """The number of layers that have run."""
    loss: Tensor
    """The share that it would gain if no stream interfered."""
    gain: Tensor
    """The share that it gained in the last block, which is 1 for the first."""


def joined(parts: Sequence[Progress | None]) -> Progress | None:
    """Join the progress of successive rows, if their method reports any."""
    known = [part for part in parts if part]
    return Progress(*map(torch.cat, zip(*known, strict=True))) if known else None
