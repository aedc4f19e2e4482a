"""Reading some drops and users of a stored array with named axes."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_ucf.files.axes import Axes
from unfolded_ucf.files.stored import Index, Stored

EVERYONE = slice(None)


class Layout(NamedTuple):
    """An array, its `key`, its `name` for messages, and its axes.

    `antennas` splits `ap*antenna`, and only every `stride`th subcarrier is read.
    """

    key: str
    name: str
    array: Stored
    axes: Axes
    antennas: int | None = None
    stride: int = 1

    def read(self, start: int, stop: int, users: slice = EVERYONE) -> Tensor:
        """Drops start … stop − 1 with the axes of `ORDER`, in float64 or complex128."""
        drop_axes, pieces = self.axes.where("drop"), []
        for box in _boxes(start, stop, [self.axes.sizes[axis] for axis in drop_axes]):
            chosen = dict(zip(drop_axes, box, strict=True))
            chosen |= dict.fromkeys(self.axes.where("user"), users)
            chosen |= dict.fromkeys(self.axes.where("subcarrier"), slice(None, None, self.stride))
            at = tuple(chosen.get(axis, slice(None)) for axis in range(len(self.array.shape)))
            piece = np.array(self.array.read(at), complex if self.array.is_complex else float)
            pieces.append(self.axes.arrange(torch.from_numpy(piece), self.antennas))
        return pieces[0].contiguous() if len(pieces) == 1 else torch.cat(pieces)


def _boxes(start: int, stop: int, sizes: Sequence[int]) -> Iterator[Index]:
    """The range [start, stop) of a flattened array of these sizes, as a few boxes, in order."""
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
