"""Reading some drops and users of a stored array whose axes are known."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_ucf.files.axes import Axes
from unfolded_ucf.files.stored import Index, StoredArray

ALL = slice(None)


class Layout(NamedTuple):
    """An array, its `key` in the file, its `name` for messages, and its axes.

    `antennas` splits `ap*antenna`, and only every `stride`th subcarrier is read.
    """

    key: str
    name: str
    array: StoredArray
    axes: Axes
    antennas: int | None = None
    stride: int = 1

    def read(self, start: int, stop: int, users: slice = ALL) -> Tensor:
        """Read drops start … stop − 1, with the axes of `ORDER`, in float64 or complex128."""
        drop_axes, pieces = self.axes.where("drop"), []
        for box in _boxes(start, stop, [self.axes.sizes[axis] for axis in drop_axes]):
            chosen = dict(zip(drop_axes, box, strict=True))
            chosen |= dict.fromkeys(self.axes.where("user"), users)
            chosen |= dict.fromkeys(self.axes.where("subcarrier"), slice(None, None, self.stride))
            at = tuple(chosen.get(axis, ALL) for axis in range(len(self.array.shape)))
            piece = np.array(self.array.read(at), complex if self.array.is_complex else float)
            pieces.append(self.axes.arrange(torch.from_numpy(piece), self.antennas))
        return pieces[0].contiguous() if len(pieces) == 1 else torch.cat(pieces)


class ChannelAxis(NamedTuple):
    """An axis of the channels, at `position` among theirs, which a side array may have too.

    Along an axis of drops, drop n has the index n · entries_per_drop // drops_per_entry % length.
    A `merged` axis stands for all the channels' axes of drops together.
    """

    name: str
    length: int
    position: int
    drops_per_entry: int = 1
    entries_per_drop: int = 1
    merged: bool = False


class SideArray(NamedTuple):
    """Side information on the channels: a serving mask, the users' weights, or a variance.

    Its axes that are longer than 1 are the channels' `shared_axes`. It holds along all others.
    """

    layout: Layout
    shared_axes: tuple[ChannelAxis, ...]

    def read(self, start: int, stop: int, users: slice = ALL) -> Tensor:
        """Read it for the channels' drops start … stop − 1: [drop, AP or 1, user]."""
        drop = torch.arange(start, stop, device="cpu")
        own = torch.zeros_like(drop)
        for axis in self.shared_axes:
            if axis.name in ("drop", "time"):
                index = drop * axis.entries_per_drop // axis.drops_per_entry
                own = own * axis.length + index % axis.length
        first = int(own.min())
        return self.layout.read(first, int(own.max()) + 1, users)[own - first, 0, :, :, 0, 0]


def _boxes(start: int, stop: int, sizes: Sequence[int]) -> Iterator[Index]:
    """Cut the range [start, stop) of a flattened array of these sizes into a few boxes in order."""
    if not sizes:
        yield ()
        return
    inner = math.prod(sizes[1:])
    while start < stop:
        row, offset = divmod(start, inner)
        rows = max(1, (stop - start) // inner if offset == 0 else 1)
        end = min(stop, (row + rows) * inner)
        for rest in _boxes(offset, min(inner, end - row * inner), sizes[1:]):
            yield (slice(row, row + rows), *rest)
        start = end
