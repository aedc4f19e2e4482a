"""The real arrays beside the channels: the serving mask, the weights, and variances.

Each has some of the channels' own axes, in any order, and holds along those that it lacks.
"""

import glob
import math
import re
from collections.abc import Iterator, Sequence
from itertools import permutations
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_ucf.base import limits
from unfolded_ucf.base.errors import InputError, warn
from unfolded_ucf.files.axes import Axes, completed, fault
from unfolded_ucf.files.catalogue import Catalogue
from unfolded_ucf.files.layout import EVERYONE, Layout
from unfolded_ucf.files.stored import Stored, listed

_LOOKS_LIKE = {"serving": "a serving mask", "weights": "the users' weights"}


class Place(NamedTuple):
    """An axis that a companion may have. Drop n is at n · times // over, modulo the length."""

    name: str
    length: int
    of_channels: int
    """Its number among the channels' axes."""
    over: int = 1
    times: int = 1
    merged: bool = False
    """Whether it stands for all the channels' axes of drops together."""


class Companion(NamedTuple):
    """One way to read such an array: a place for each of its axes that is longer than 1."""

    layout: Layout
    places: tuple[Place, ...]

    def read(self, start: int, stop: int, users: slice = EVERYONE) -> Tensor:
        """For the channels' drops start … stop − 1: [drop, AP, user], or [drop, 1, user]."""
        drop = torch.arange(start, stop, device="cpu")
        own = torch.zeros_like(drop)
        for place in self.places:
            if place.name in ("drop", "time"):
                own = own * place.length + drop * place.times // place.over % place.length
        first = int(own.min())
        return self.layout.read(first, int(own.max()) + 1, users)[own - first, 0, :, :, 0, 0]


class Companions:
    """Finds the arrays beside these `channels`, of so many APs."""

    def __init__(self, file: Catalogue, channels: Layout, aps: int) -> None:
        self.file, self.channels, axes = file, channels, channels.axes
        of_drops, self.count = axes.where("drop"), axes.length("drop")
        first = (of_drops or axes.where("subcarrier") or [0])[0]
        self.places = [Place("drop", self.count, first, merged=True)] * (len(of_drops) > 1)
        for number, axis in enumerate(of_drops):
            inner = math.prod(axes.sizes[later] for later in of_drops[number + 1 :])
            self.places.append(Place(axes.names[axis], axes.sizes[axis], axis, over=inner))
        if (band := axes.length("subcarrier")) > 1:  # saved when each subcarrier was a drop
            self.places.append(Place("drop", self.count * band, first, times=band, merged=True))
        of_aps = (axes.where("ap") or axes.where("ap*antenna") or [0])[0]
        self.places += [
            Place("ap", aps, of_aps),
            Place("user", axes.length("user"), axes.where("user")[0]),
        ]

    def readings(
        self, kind: str, asked: str | None, names: Sequence[str] | None, usual: Sequence[str] = ()
    ) -> list[Companion]:
        """Each way to read the array of `channels.<kind>_key`, the one to use first; or none."""
        beside = (
            self.file.beside(name, self.channels.key) for name in ([asked] if asked else usual)
        )
        key = next(filter(None, beside), asked)
        if asked == "none" or key is None:
            if names:
                raise InputError(
                    f"channels.{kind}_axes describes no array: set channels.{kind}_key"
                )
            if asked is None and kind in _LOOKS_LIKE:
                self._warn_of_unused(kind)
            return []
        array = self.file.array(key, f"{kind}_key")
        found = list(self._fitting(key, array, kind))
        start = f"{self.file.name(key)} has shape {list(array.shape)}"
        lengths = {"drop": self.count} | {
            p.name: p.length for p in self.places[-2:] if p.name in self._needed(kind)
        }
        wanted = f"[{', '.join(lengths)}] = {list(lengths.values())}"
        if names:
            axes = completed(names, array.shape, True, array.matlab)
            long = [name for name, size in zip(*axes, strict=False) if size > 1]
            # "drop" also names a time, where that is the only one that fits.
            found = [c for c in found if [p.name for p in c.places] == long] or [
                c for c in found if [p.name.replace("time", "drop") for p in c.places] == long
            ]
            if fault(axes, False, ()) or not found:
                raise InputError(
                    f"{start}, and channels.{kind}_axes={axes} does not make it {wanted}: name "
                    "its axes in order"
                )
            return found[:1]
        if not found:
            raise InputError(
                f"{start}: give {wanted} in any order, with or without the drop axis; "
                f"or check channels.axes; or ignore it with channels.{kind}_key=none"
            )
        return self._likeliest_first(found, start, kind)

    def _needed(self, kind: str) -> tuple[str, ...]:
        return ("user",) if kind == "weights" else ("ap", "user")

    def _fitting(self, key: str, array: Stored, kind: str) -> Iterator[Companion]:
        """Every placing of its axes that fits their lengths, the standard order first."""
        long = [axis for axis, size in enumerate(array.shape) if size != 1]
        needed = {p for p in self.places if p.name in self._needed(kind) and p.length > 1}
        # Weights have the APs' axis only if they are stored with each AP's channels.
        shared = [
            axis for axis in range(min(array.cells, self.channels.array.cells)) if axis in long
        ]
        allowed = [
            p for p in self.places if p in needed or p.name != "ap" or p.of_channels in shared
        ]
        for places in permutations([p for p in allowed if p.length > 1], len(long)):
            placed = dict(zip(long, places, strict=True))
            of_drops = [p for p in places if p.name in ("drop", "time")]
            if (
                all(array.shape[axis] == place.length for axis, place in placed.items())
                and needed <= set(places)
                and not (len(of_drops) > 1 and any(p.merged for p in of_drops))
            ):
                names = tuple(
                    placed[axis].name if axis in placed else "_" for axis in range(len(array.shape))
                )
                yield Companion(
                    Layout(key, self.file.name(key), array, Axes(names, array.shape)), places
                )

    def _likeliest_first(self, found: list[Companion], start: str, kind: str) -> list[Companion]:
        """Where several fit, a container shared with the channels decides, then the standard."""
        array = found[0].layout.array
        shared = sum(size > 1 for size in array.shape[: array.cells]) * (
            array.cells == self.channels.array.cells
        )
        found = [
            c for c in found if all(p.of_channels < array.cells for p in c.places[:shared])
        ] or found
        found = list({str(c.layout.axes): c for c in reversed(found)}.values())[::-1]
        standard = [c for c in found if [*c.places] == sorted(c.places, key=self.places.index)]
        own = [c for c in found if [*c.places] == sorted(c.places, key=lambda p: p.of_channels)]
        if len(found) > 1 and not (standard or own):
            fits = " and ".join(str(c.layout.axes) for c in found[:2])
            raise InputError(f"{start}, which fits {fits}: set channels.{kind}_axes")
        first = (standard or own or found)[0]
        if own and first not in own:
            warn(
                f"{start}, and is read as {first.layout.axes}. That is a guess, as it also fits "
                f"transposed, in the channels' order {own[0].layout.axes}: confirm or correct it "
                f"with channels.{kind}_axes"
            )
        if any(place.times > 1 for place in first.places):
            warn(
                f"{start}, an entry for each subcarrier, and a drop takes its first: "
                "to use all, set channels.subcarriers_as_drops=true"
            )
        return [first, *(other for other in found if other is not first)]

    def _warn_of_unused(self, kind: str) -> None:
        for key, entry in listed(self.file.contents).items():
            words = re.split(r"[\W\d_]+", key.rpartition("/")[2].lower())
            if {kind, kind.removesuffix("s")} & set(words) or (
                kind == "serving" and self._is_mask(key, entry)
            ):
                family = re.sub(r"\d+", "*", key) if glob.has_magic(self.channels.key) else key
                warn(
                    f"{self.file.name(key)} looks like {_LOOKS_LIKE[kind]}, and is not used: "
                    f"set channels.{kind}_key={family}, or channels.{kind}_key=none"
                )
                return

    def _is_mask(self, key: str, entry: Stored | str) -> bool:
        if isinstance(entry, str) or entry.is_complex:
            return False
        for reading in self._fitting(key, entry, "serving"):
            first = reading.read(0, 1, slice(limits.USERS))
            return bool(((first == 0) | (first == 1)).all() and first.any())
        return False
