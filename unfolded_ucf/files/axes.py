"""Named axes: every array from outside, in a file or in a call, is put in order by these."""

import math
from collections.abc import Collection, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_ucf.base.errors import InputError, unknown

ORDER = ("drop", "subcarrier", "ap", "user", "user_antenna", "antenna")
"""Every array of channels is given these axes. The second runs over time · subcarrier."""
STANDARD = {4: ("drop", "ap", "user", "antenna"), 5: ("drop", *ORDER[2:])}
"""Our own files have these axes, if they have four or five."""
AXES = (*ORDER, "time", "path", "row", "column", "_", "re_im")
"""An axis has one of these names, or a product of them such as `ap*antenna`."""
MASK_AXES = ("drop", "time", "subcarrier", "ap", "user", "_")
MOST_AXES = 32
_ONCE = ("subcarrier", "ap", "user", "row", "column", "re_im")
_STANDS_FOR = {"row": "antenna", "column": "antenna"}
SIZE_KEYS = {name: f"{name}s" for name in ("time", *ORDER[1:], "row", "column")}
"""These scenario keys give the lengths of these axes."""


class Axes(NamedTuple):
    """A name and a length for each axis of an array. Trailing lengths of 1 may not be stored."""

    names: tuple[str, ...]
    sizes: tuple[int, ...]

    def __str__(self) -> str:
        return f"[{','.join(self.names)}]"

    def where(self, name: str) -> list[int]:
        """Return the positions of the axes that merge, in order, into the one of that name."""
        found = [n for n, own in enumerate(self.names) if name in (own, _STANDS_FOR.get(own))]
        return sorted(found, key=lambda n: self.names[n] == "column")  # antennas count row by row

    def length(self, name: str) -> int:
        """Return the length of that axis once it is merged, or 1 if there is none."""
        return math.prod(self.sizes[axis] for axis in self.where(name))

    @property
    def merged_shape(self) -> tuple[int, ...]:
        """The lengths of the times, and of the axes of `ORDER`."""
        return tuple(map(self.length, ("time", *ORDER)))

    @property
    def grid(self) -> dict[str, int]:
        """The scenario's `rows` and `columns` if the antennas have two axes, and else nothing."""
        lengths = [self.sizes[axis] for axis in self.where("antenna")]
        return {"rows": lengths[0], "columns": lengths[1]} if len(lengths) == 2 else {}

    def with_lengths(self) -> str:
        """Spell out each axis with its length, for messages."""
        return ", ".join(f"{name}={size}" for name, size in zip(*self, strict=True))

    def renamed(self, **new: str) -> "Axes":
        """Return these axes with some names replaced, as in `renamed(time="drop")`."""
        return self._replace(names=tuple(new.get(name, name) for name in self.names))

    def arrange(self, piece: Tensor) -> Tensor:
        """Give the array, or a slice of it, the axes of `ORDER`. Products must have been split."""
        if piece.numel() == math.prod(self.sizes):  # the whole array, which may still be flat
            piece = piece.reshape(self.sizes)
        piece = piece.reshape([*piece.shape, *[1] * (len(self.names) - piece.ndim)])
        groups = [self.where(name) for name in (*ORDER, "path", "re_im")]
        groups[1] = self.where("time") + groups[1]
        merged = [math.prod(piece.shape[axis] for axis in group) for group in groups]
        piece = piece.permute([*chain(*groups), *self.where("_")]).reshape(merged)
        piece = torch.complex(*piece.unbind(-1)) if merged[-1] == 2 else piece[..., 0]
        return piece.sum(-1) if merged[-2] > 1 else piece[..., 0]


def factors(names: Sequence[str]) -> list[str]:
    """List the names, with each product such as `ap*antenna` taken apart."""
    return [factor for name in names for factor in name.split("*")]


def check_names(names: Sequence[str], key: str, known: Collection[str] = AXES) -> None:
    """Refuse the setting `key` unless each name is a known one, or a product of known ones."""
    for factor in factors(names):
        if factor not in known:
            raise unknown(key, factor, known, ", and products such as ap*user")
    if len(factors(names)) > MOST_AXES:
        raise InputError(f"{key} names over {MOST_AXES} axes, our limit: reshape the array")


def completed(names: Sequence[str], shape: Sequence[int], is_complex: bool, matlab: bool) -> Axes:
    """Add the names that may be left out: a last `re_im`, and MATLAB's trailing 1s."""
    names, sizes = list(names), list(shape)
    lacks_parts = not is_complex and "re_im" not in factors(names)
    if len(sizes) == len(names) + 1 and sizes[-1] == 2 and lacks_parts:
        names.append("re_im")
    if matlab:
        names += ["_"] * (len(sizes) - len(names)) * (math.prod(sizes[len(names) :]) == 1)
        sizes += [1] * (len(names) - len(sizes))
    return Axes(tuple(names), tuple(sizes))


def mismatch(axes: Axes, is_complex: bool, needs_user: bool = True) -> str | None:
    """Say why these names cannot be the array's, or return None if they can."""
    if len(axes.names) != len(axes.sizes):
        return f"it has {len(axes.sizes)} axes, not {len(axes.names)}"
    named = factors(axes.names)
    if repeated := [name for name in _ONCE if named.count(name) > 1]:
        return f"{repeated[0]} may be named only once"
    if needs_user and "user" not in named:
        return "no axis is named user"
    antennas = {"row", "column", "antenna"} & set(named)
    if needs_user and antennas not in (set(), {"antenna"}, {"row", "column"}):
        return "row and column go together, in place of antenna"
    for axis, (name, size) in enumerate(zip(*axes, strict=True)):
        if name == "_" and size != 1:
            return f"axis {axis} is marked _ but has length {size}"
        if name == "re_im" and (size != 2 or is_complex):
            return "re_im must be an axis of length 2 in a real array"
    return None


def checked(
    axes: Axes,
    is_complex: bool,
    subject: str,
    key: str = "channels.axes",
    cells: int = 0,
    given: Mapping[str, Any] | None = None,
) -> Axes:
    """Return the channels' axes with their products split, or refuse them if they do not fit.

    The first `cells` axes run over a container. `given` has the scenario keys that can be set,
    with None for those that were not: they give the lengths of a product's factors.
    """
    start = f"{subject} has shape {list(axes.sizes)}"
    if 0 in axes.sizes:
        raise InputError(f"{start}, with an empty axis: save the channels again")
    start += f" and {key}={axes}"
    if not mismatch(axes, is_complex):
        axes = _split_products(axes, given or {}, start, "scenario." * ("." in key))
    if not (problem := mismatch(axes, is_complex)):
        return axes
    if near := _nearest(axes, is_complex, cells):
        fix = f"the nearest that fits is {key}={near}, if you mean {near.with_lengths()}"
        if swapped := uplink(near):
            fix += f"; for an uplink, with the APs as receivers, set {key}={swapped}"
    else:
        fix = (
            f"give each axis that the array has one of the names {', '.join(AXES)}, or a product "
            "such as ap*antenna"
        )
    raise InputError(f"{start}: {problem}; {fix}")


def _split_products(axes: Axes, given: Mapping[str, Any], start: str, prefix: str) -> Axes:
    """Split each product. All its factors but one need a length from the scenario keys."""
    totals = {name: given.get(key) for name, key in SIZE_KEYS.items()} | {"re_im": 2, "_": 1}
    if totals["row"] and totals["column"]:
        totals["antenna"] = totals["antenna"] or totals["row"] * totals["column"]
    sizes = []
    for name, size in zip(*axes, strict=True):
        parts = name.split("*")
        # A key counts all antennas, also those along another axis of the same name.
        known = [(totals.get(part) or 0) // axes.length(part) for part in parts]
        unset = [part for part, length in zip(parts, known, strict=True) if not length]
        derived = known.index(0) if unset else int(parts[0] in ("re_im", "_")) % len(parts)
        others = math.prod(known[:derived] + known[derived + 1 :])
        if not others or size % others:
            lacking = reversed(parts if others else unset)
            keys = [prefix + SIZE_KEYS[part] for part in lacking if SIZE_KEYS.get(part) in given]
            count = max(1, len(unset) - 1)
            fix = f"set {' or '.join(keys)}" if count == 1 else f"set {count} of {', '.join(keys)}"
            fix = f"{fix}, so that its factors make {size}"
            fix = fix if len(keys) >= count else "reshape the array, so that each factor is an axis"
            raise InputError(f"{start}, and {name} cannot be split: {fix}")
        known[derived] = size // others
        sizes += known
    return Axes(tuple(factors(axes.names)), tuple(sizes))


def uplink(axes: Axes) -> Axes | None:
    """If users have more antennas than APs, as in an uplink, return the axes with ends swapped."""
    if not {"ap", "user", "antenna", "user_antenna"} <= set(axes.names):
        return None
    if axes.length("user_antenna") <= axes.length("antenna"):
        return None
    return axes.renamed(user="ap", ap="user", user_antenna="antenna", antenna="user_antenna")


def _nearest(axes: Axes, is_complex: bool, cells: int) -> Axes | None:
    """Find names that fit, if it is clear which axis each of the user's names is meant for.

    No name is added, removed or moved on a hunch: that would propose another network.
    """
    names, sizes = axes
    named = [name for name in names if name != "_"]
    if len(names) == len(sizes):  # every name stays, and a long _ after the users is their antennas
        after_user = [n + 1 for n in axes.where("user") if n + 1 in axes.where("_")]
        renamed = ("user_antenna" if n in after_user else name for n, name in enumerate(names))
        proposals = [tuple(renamed)] if math.prod(sizes[n] for n in after_user) > 1 else []
    else:
        proposals = [tuple(named)]
        for unnamed in ([], ["re_im"] * (not is_complex), ["drop"] * cells):
            if len(unnamed + named) == sum(size > 1 for size in sizes):
                rest = iter(unnamed + named)
                proposals.append(tuple(next(rest) if size > 1 else "_" for size in sizes))
    fitting = (Axes(proposal, sizes) for proposal in proposals)
    return next((near for near in fitting if not mismatch(near, is_complex)), None)
