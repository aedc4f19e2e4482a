"""From a stored array with named axes to [drop, AP, user, antenna]."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.files.formats import Index, Stored

STANDARD = ("drop", "ap", "user", "antenna")
AXES = (*STANDARD, "ap*antenna", "_", "re_im")


class Layout:
    """Reads ranges of drops. `shape` is [drop, AP, user, antenna].

    `name` is for messages. `matlab` allows trailing axes of length 1 to be missing, and `antennas`
    splits an `ap*antenna` axis.
    """

    def __init__(
        self, array: Stored, axes: Sequence[str], name: str, matlab: bool, antennas: int | None
    ) -> None:
        self.array, self.axes = array, list(axes)
        self._subject = f"{name} has shape {list(array.shape)} and channels.axes=[{','.join(axes)}]"
        self._complete_axes(matlab)
        self._sizes = array.shape + (1,) * (len(self.axes) - len(array.shape))
        self._check_lengths()
        size = dict(zip(self.axes, self._sizes, strict=True))
        if "ap*antenna" in size:
            if antennas is None or size["ap*antenna"] % antennas:
                raise self._error(
                    f"set scenario.antennas to each AP's count, a divisor of {size['ap*antenna']}"
                )
            size.update(ap=size["ap*antenna"] // antennas, antenna=antennas)
        self._drop_axes = self._where("drop")
        drops = math.prod(self._sizes[axis] for axis in self._drop_axes)
        self.shape = (drops, size.get("ap", 1), size["user"], size["antenna"])

    def read(self, start: int, stop: int) -> np.ndarray:
        """Drops start … stop − 1, as complex128."""
        order = [axis for name in ("drop", "user", "ap", "antenna") for axis in self._where(name)]
        order += self._where("ap*antenna") + self._where("_") + self._where("re_im")
        _, aps, users, antennas = self.shape
        pieces = []
        for box in _boxes(start, stop, [self._sizes[axis] for axis in self._drop_axes]):
            chosen = dict(zip(self._drop_axes, box, strict=True))
            piece = self.array.read(
                tuple(chosen.get(axis, slice(None)) for axis in range(len(self.array.shape)))
            )
            piece = piece.reshape(piece.shape + (1,) * (len(order) - piece.ndim)).transpose(order)
            piece = piece.astype(np.complex128)
            if "re_im" in self.axes:
                piece = piece[..., 0] + 1j * piece[..., 1]
            pieces.append(piece.reshape(-1, users, aps, antennas).swapaxes(1, 2))
        return np.ascontiguousarray(np.concatenate(pieces))

    def _where(self, name: str) -> list[int]:
        return [axis for axis, label in enumerate(self.axes) if label == name]

    def _error(self, fix: str) -> InputError:
        return InputError(f"{self._subject}: {fix}")

    def _complete_axes(self, matlab: bool) -> None:
        axes, shape = self.axes, self.array.shape
        if self.array.cells and "ap" not in axes and "ap*antenna" not in axes:
            axes.insert(0, "ap")
        if self.array.cells and axes[0] not in ("ap", "drop"):
            raise self._error("the cells are the first axis, so name that one ap or drop")
        spare_pair = len(shape) == len(axes) + 1 and shape[-1] == 2
        if spare_pair and not self.array.is_complex and "re_im" not in axes:
            axes.append("re_im")
        if len(shape) > len(axes) or (len(shape) < len(axes) and not matlab):
            raise self._error(f"name all {len(shape)} axes, with {', '.join(AXES)}")
        names = [part for name in axes for part in name.split("*")]
        twice = any(names.count(name) > 1 for name in ("ap", "user", "antenna", "re_im"))
        if twice or "user" not in names or "antenna" not in names:
            raise self._error("name user and antenna once each, and ap once at most")

    def _check_lengths(self) -> None:
        for axis, (name, size) in enumerate(zip(self.axes, self._sizes, strict=True)):
            if size == 0:
                raise self._error(f"axis {axis} is empty, so save the channels again")
            if name == "_" and size != 1:
                raise self._error(
                    f"axis {axis} is marked _ but has length {size}. If those are a user's "
                    "antennas, keep or combine them into one: users here have a single antenna"
                )
            if name == "re_im" and (size != 2 or self.array.is_complex):
                raise self._error("re_im must be an axis of length 2 in a real array")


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
