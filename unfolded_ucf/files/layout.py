"""Reading some drops and users of a stored array whose axes are known."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_ucf.base import limits
from unfolded_ucf.files.axes import Axes, factors
from unfolded_ucf.files.containers import check_padding
from unfolded_ucf.files.stored import Index, StoredArray, unflattened

ALL = slice(None)
_THINNED = ("time", "subcarrier")


class Layout(NamedTuple):
    """An array, its `key` in the file, its `name` for messages, and its axes.

    The file has it with the `stored_axes`. In `array` and `axes`, products such as `ap*antenna`
    are split into their factors, and in `axes` a time that counts as a drop is called one. Times
    and subcarriers are read in these `steps`.
    """

    key: str
    name: str
    array: StoredArray
    axes: Axes
    stored_axes: Axes
    steps: tuple[int, int] = (1, 1)

    @classmethod
    def of(cls, key: str, name: str, array: StoredArray, stored_axes: Axes, axes: Axes) -> "Layout":
        """Lay out an array as the file has it, given its axes before and after they are split."""
        check_padding(array, stored_axes.names, name)
        sizes = iter(axes.sizes)
        lengths = [[next(sizes) for _ in product.split("*")] for product in stored_axes.names]
        return cls(key, name, unflattened(array, lengths), axes, stored_axes)

    @property
    def named_axes(self) -> Axes:
        """The `axes`, with a time called so even if it counts as a drop."""
        return self.axes._replace(names=tuple(factors(self.stored_axes.names)))

    def thinned(self, times: int, subcarriers: int) -> "Layout":
        """Read at most so many times and subcarriers, evenly spread."""
        all_times, band = map(self.axes.length, _THINNED)
        return self._replace(steps=(math.ceil(all_times / times), math.ceil(band / subcarriers)))

    def length_read(self, name: str) -> int:
        """Return how many entries `read` gives along the axes of that name."""
        step = dict(zip(_THINNED, self.steps, strict=True)).get(name, 1)
        return math.prod(math.ceil(self.axes.sizes[axis] / step) for axis in self.axes.where(name))

    def read(self, start: int, stop: int, users: slice = ALL) -> Tensor:
        """Read drops start … stop − 1, with the axes of `ORDER`, in float64 or complex128."""
        drop_axes, pieces = self.axes.where("drop"), []
        for box in _boxes(start, stop, [self.axes.sizes[axis] for axis in drop_axes]):
            chosen = dict(zip(drop_axes, box, strict=True))
            chosen |= dict.fromkeys(self.axes.where("user"), users)
            for name, step in zip(_THINNED, self.steps, strict=True):
                chosen |= dict.fromkeys(self.axes.where(name), slice(None, None, step))
            at = tuple(chosen.get(axis, ALL) for axis in range(len(self.array.shape)))
            piece = np.array(self.array.read(at), complex if self.array.is_complex else float)
            pieces.append(self.axes.arrange(torch.from_numpy(piece)))
        return pieces[0].contiguous() if len(pieces) == 1 else torch.cat(pieces)


class ChannelAxis(NamedTuple):
    """An axis that a side array may have: the product of the channels' axes at `positions`."""

    name: str
    length: int
    positions: tuple[int, ...]


class SideArray(NamedTuple):
    """Side information on the channels: a serving mask, the users' weights, or a variance.

    It has the axes of the `channels` that are at `positions`, and holds along those that it lacks.
    If its lengths were matched with theirs, it runs over the `shared_axes`.
    """

    layout: Layout
    channels: Axes
    positions: tuple[int, ...]
    shared_axes: tuple[ChannelAxis, ...] = ()

    def read(self, start: int, stop: int, users: slice = ALL) -> Tensor:
        """Read it for the channels' drops start … stop − 1, with the axes of `ORDER`."""
        drop, sizes = torch.arange(start, stop, device="cpu"), self.channels.sizes
        own, drop_axes = torch.zeros_like(drop), self.channels.where("drop")
        for axis in (axis for axis in self.positions if axis in drop_axes):
            inner = math.prod(sizes[later] for later in drop_axes if later > axis)
            own = own * sizes[axis] + drop // inner % sizes[axis]
        first = int(own.min())
        return self.layout.read(first, int(own.max()) + 1, users)[own - first]

    def changes_with_time(self) -> bool:
        """Tell whether any drop has other values at a later time than at its first."""
        axes = self.layout.axes
        if (times := axes.length("time")) == 1:
            return False
        count = axes.length("drop")
        step = limits.drops_per_chunk(math.prod(axes.sizes) // count)
        pieces = (self.layout.read(n, min(n + step, count)) for n in range(0, count, step))
        by_time = (piece.unflatten(1, (times, -1)) for piece in pieces)
        return any((values != values[:, :1]).any() for values in by_time)

    def per_link(self, values: Tensor) -> Tensor:
        """Average what `read` gave over times, band and antennas: [drop, AP, user]."""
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
