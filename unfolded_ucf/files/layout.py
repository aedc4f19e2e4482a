"""Reading some drops and users of a stored array whose axes are known."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_ucf.files.axes import Axes
from unfolded_ucf.files.containers import check_padding
from unfolded_ucf.files.stored import Index, StoredArray, unflattened

ALL = slice(None)


class Layout(NamedTuple):
    """An array, its `key` in the file, its `name` for messages, and its axes.

    The file has it with the `stored_axes`. In `array` and `axes`, products such as `ap*antenna`
    are split into their factors. Only every `stride`th subcarrier is read.
    """

    key: str
    name: str
    array: StoredArray
    axes: Axes
    stored_axes: Axes
    stride: int = 1

    @classmethod
    def of(cls, key: str, name: str, array: StoredArray, stored_axes: Axes, axes: Axes) -> "Layout":
        """Lay out an array as the file has it, given its axes before and after they are split."""
        check_padding(array, stored_axes.names, name)
        sizes = iter(axes.sizes)
        lengths = [[next(sizes) for _ in product.split("*")] for product in stored_axes.names]
        return cls(key, name, unflattened(array, lengths), axes, stored_axes)

    def read(self, start: int, stop: int, users: slice = ALL) -> Tensor:
        """Read drops start … stop − 1, with the axes of `ORDER`, in float64 or complex128."""
        drop_axes, pieces = self.axes.where("drop"), []
        for box in _boxes(start, stop, [self.axes.sizes[axis] for axis in drop_axes]):
            chosen = dict(zip(drop_axes, box, strict=True))
            chosen |= dict.fromkeys(self.axes.where("user"), users)
            chosen |= dict.fromkeys(self.axes.where("subcarrier"), slice(None, None, self.stride))
            at = tuple(chosen.get(axis, ALL) for axis in range(len(self.array.shape)))
            piece = np.array(self.array.read(at), complex if self.array.is_complex else float)
            pieces.append(self.axes.arrange(torch.from_numpy(piece)))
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

    It has the channels' `shared_axes`, and holds along those that it lacks. A variance may also
    have their axes of antennas, subcarriers and paths.
    """

    layout: Layout
    shared_axes: tuple[ChannelAxis, ...]

    def read(self, start: int, stop: int, users: slice = ALL) -> Tensor:
        """Read it for the channels' drops start … stop − 1, with the axes of `ORDER`."""
        drop = torch.arange(start, stop, device="cpu")
        own = torch.zeros_like(drop)
        for axis in self.shared_axes:
            if axis.name in ("drop", "time"):
                index = drop * axis.entries_per_drop // axis.drops_per_entry
                own = own * axis.length + index % axis.length
        first = int(own.min())
        return self.layout.read(first, int(own.max()) + 1, users)[own - first]

    def per_link(self, values: Tensor) -> Tensor:
        """Average what `read` gave over the band and all antennas: [drop, AP, user]."""
        by_antenna = values.mean((1, 5))
        if not self.layout.array.padding.axes:
            return by_antenna.mean(-1)
        return by_antenna.sum(-1) / (by_antenna != 0).sum(-1).clamp_min(1)  # padding is no antenna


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
