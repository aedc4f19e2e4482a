"""Named axes: every array from outside, in a file or in a call, is put in order by these."""

import math
from collections.abc import Sequence
from itertools import combinations, product
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_ucf.base.errors import InputError

ORDER = ("drop", "subcarrier", "ap", "user", "user_antenna", "antenna")
"""Every array of channels is given these axes, in this order."""
STANDARD = {4: ("drop", "ap", "user", "antenna"), 5: ("drop", *ORDER[2:])}
"""Our own files have these axes, if they have four or five."""
AXES = (*ORDER, "time", "path", "ap*antenna", "_", "re_im")
MASK_AXES = ("drop", "time", "ap", "user", "_")
_ONCE = (*ORDER[1:], "re_im")
_STANDS_FOR = {"time": "drop"}
"""Times are drops that share their geometry."""


class Axes(NamedTuple):
    """A name and a length for each axis of an array. Trailing lengths of 1 may not be stored."""

    names: tuple[str, ...]
    sizes: tuple[int, ...]

    def __str__(self) -> str:
        return f"[{','.join(self.names)}]"

    def where(self, name: str) -> list[int]:
        """Return the positions of the axes that merge, in order, into the one of that name."""
        return [n for n, own in enumerate(self.names) if _STANDS_FOR.get(own, own) == name]

    def length(self, name: str) -> int:
        """Return the length of that axis once it is merged, or 1 if there is none."""
        return math.prod(self.sizes[axis] for axis in self.where(name))

    @property
    def merged_shape(self) -> tuple[int, ...]:
        """The lengths of the axes of `ORDER`."""
        return tuple(map(self.length, ORDER))

    def renamed(self, **new: str) -> "Axes":
        """Return these axes with some names replaced, as in `renamed(subcarrier="time")`."""
        return self._replace(names=tuple(new.get(name, name) for name in self.names))

    def arrange(self, piece: Tensor, antennas: int | None = None) -> Tensor:
        """Give the array, or a slice, the axes of `ORDER`. `antennas` splits `ap*antenna`."""
        piece = piece.reshape(*piece.shape, *[1] * (len(self.names) - piece.ndim))
        inner = ("ap", "ap*antenna", "antenna", "_", "path", "re_im")
        groups = list(map(self.where, ("drop", "subcarrier", "user", "user_antenna", *inner)))
        merged = [math.prod(piece.shape[axis] for axis in group) for group in groups]
        *lengths, aps, both, each, _, paths, parts = merged
        piece = piece.permute(*(axis for group in groups for axis in group))
        piece = piece.reshape(*lengths, aps * both * each, paths, parts)
        piece = torch.complex(*piece.unbind(-1)) if parts == 2 else piece[..., 0]
        piece = piece.sum(-1) if paths > 1 else piece[..., 0]
        return piece.unflatten(4, (-1, antennas or each)).permute(0, 1, 4, 2, 3, 5)


def completed(names: Sequence[str], shape: Sequence[int], is_complex: bool, matlab: bool) -> Axes:
    """Add the names that may be left out: a last `re_im`, and MATLAB's trailing 1s."""
    names, sizes = list(names), list(shape)
    if len(sizes) == len(names) + 1 and sizes[-1] == 2 and not is_complex and "re_im" not in names:
        names.append("re_im")
    if matlab:
        names += ["_"] * (len(sizes) - len(names)) * (math.prod(sizes[len(names) :]) == 1)
        sizes += [1] * (len(names) - len(sizes))
    return Axes(tuple(names), tuple(sizes))


def fault(axes: Axes, is_complex: bool, needed: Sequence[str] = ("user", "antenna")) -> str | None:
    """Say why these names cannot be the array's, or return None if they can."""
    if len(axes.names) != len(axes.sizes):
        return f"name all {len(axes.sizes)} axes"
    parts = [part for name in axes.names for part in name.split("*")]
    if any(parts.count(name) > 1 for name in _ONCE) or not set(needed) <= set(parts):
        return f"name {' and '.join(needed)} once, and only drop, time, path and _ more often"
    for axis, (name, size) in enumerate(zip(*axes, strict=True)):
        if name == "_" and size != 1:
            return f"axis {axis} is marked _ but has length {size}"
        if name == "re_im" and (size != 2 or is_complex):
            return "re_im must be an axis of length 2 in a real array"
    return None


def checked(
    axes: Axes, is_complex: bool, subject: str, key: str = "channels.axes", cells: int = 0
) -> Axes:
    """Return the channels' axes if they fit, and otherwise refuse with the nearest that would."""
    start = f"{subject} has shape {list(axes.sizes)}"
    if 0 in axes.sizes:
        raise InputError(f"{start}, with an empty axis: save the channels again")
    if not (problem := fault(axes, is_complex)):
        return axes
    if (swapped := uplink(axes)) and not fault(swapped, is_complex):
        fix = f"if this is an uplink, with the APs as receivers, set {key}={swapped}"
    elif near := nearest(_with_user_antennas(axes), is_complex, cells):
        fix = f"the nearest that fits is {key}={near}"
    else:
        fix = f"the names are {', '.join(AXES)}"
    raise InputError(f"{start} and {key}={axes}: {problem}; {fix}")


def uplink(axes: Axes) -> Axes | None:
    """If users have more antennas than APs, as in an uplink, return the axes with ends swapped."""
    axes = _with_user_antennas(axes)
    names, sizes = axes
    if len(names) != len(sizes) or not {"ap", "user", "antenna", "user_antenna"} <= set(names):
        return None
    if axes.length("user_antenna") <= axes.length("antenna"):
        return None
    return axes.renamed(user="ap", ap="user", user_antenna="antenna", antenna="user_antenna")


def _with_user_antennas(axes: Axes) -> Axes:
    """Take an axis that is marked _ right after the users', but is longer, for their antennas."""
    names = list(axes.names)
    for axis in range(1, min(len(names), len(axes.sizes))):
        if names[axis - 1 : axis + 1] == ["user", "_"] and axes.sizes[axis] > 1:
            names[axis] = "user_antenna"
    return axes._replace(names=tuple(names))


def nearest(axes: Axes, is_complex: bool, cells: int = 0) -> Axes | None:
    """Find the names that fit the shape and keep the order of these, with the fewest changes.

    An axis that is missing is likeliest to be one of the first `cells`.
    """
    count, given = len(axes.sizes), [name for name in axes.names if name != "_"]
    innermost = [name.rpartition("*")[2] for name in given]
    given += [name for name in ("user", "antenna") if name not in innermost]
    if max(count, len(given)) > 9:
        return None
    fillers = ["_" if length == 1 else "drop" for length in axes.sizes]
    for end in (0, -1) if count and not is_complex and "re_im" not in given else ():
        if axes.sizes[end] == 2 and "re_im" not in fillers:
            fillers[end] = "re_im"
    scored = []
    for size in range(1, min(count, len(given)) + 1):
        for kept, positions in product(combinations(given, size), combinations(range(count), size)):
            placed = dict(zip(positions, kept, strict=True))
            names = tuple(placed.get(axis, fillers[axis]) for axis in range(count))
            added = [axis for axis in range(count) if axis not in placed and names[axis] == "drop"]
            changes = len(given) - size + sum(0.9 if axis < cells else 1 for axis in added)
            changes += 0.5 * ("ap" in given and "ap" not in kept)
            moved = sum(a != b for a, b in zip(names, axes.names, strict=False))
            if not fault(proposal := Axes(names, axes.sizes), is_complex):
                scored.append((changes + 0.01 * (1 + moved) * (names != STANDARD[4]), proposal))
    return min(scored)[1] if scored else None
