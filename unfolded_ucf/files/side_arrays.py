"""Finding the arrays beside the channels, such as a serving mask, and which axes each has."""

import glob
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, permutations
from typing import Any

from unfolded_ucf.base import limits
from unfolded_ucf.base.errors import InputError
from unfolded_ucf.files.axes import Axes, completed, mismatch
from unfolded_ucf.files.catalogue import Catalogue
from unfolded_ucf.files.layout import ChannelAxis, Layout, SideArray
from unfolded_ucf.files.options import FileOptions
from unfolded_ucf.files.stored import Entry, Padding, StoredArray, candidates

_FOUND_UNASKED = {"serving": "a serving mask", "weights": "the users' weights"}
_VARIANCES = ("variance", "error")
_OWN_AXIS = {"weights": "user", "noise": "user", "power": "ap"}
"""These kinds have one of those two axes. The others have both."""
RADIO_KEYS = {"power": "power_w", "noise": "noise_dbm"}
"""The arrays of these kinds are called as the scenario keys that they stand in for."""


@dataclass
class SideArrayFinder:
    """Finds the side arrays of these `channels`, and matches their axes by their lengths."""

    file: Catalogue
    options: FileOptions
    channels: Layout
    guesses: list[str]

    def find(self, kind: str) -> list[SideArray]:
        """List each way to read the array of `channels.<kind>_key`, the likeliest first."""
        asked, names = getattr(self.options, f"{kind}_key"), getattr(self.options, f"{kind}_axes")
        preset_key = self.options.tool.serving_key if kind == "serving" else None
        wanted = [asked] if asked or kind not in _FOUND_UNASKED else [preset_key, kind]
        keys = (self.file.key_near(name, self.channels.key) for name in wanted if name)
        key = next(filter(None, keys), asked)
        if asked == "none" or key is None:
            if names:
                fix = f"set channels.{kind}_key"
                raise InputError(f"channels.{kind}_axes describes no array: {fix}")
            if asked is None and kind in _FOUND_UNASKED:
                self._note_unused(kind)
            return []
        array = self.file.array(key, f"{kind}_key")
        subject = f"{self.file.name(key)} has shape {list(array.shape)}"
        lengths = {"drop": self.channels.axes.length("drop")}
        lengths |= {axis.name: axis.length for axis in self._required(kind)}
        shape = f"[{', '.join(lengths)}] = {list(lengths.values())}"
        if names:
            axes = completed(names, array.shape, True, array.matlab)
            found = [] if mismatch(axes, False, False) else self._as_named(key, array, axes, kind)
            if not found:
                problem = f"channels.{kind}_axes={axes} does not make it {shape}"
                raise InputError(f"{subject}, and {problem}: name its axes in order")
            return found[:1]
        found = list(self._readings(key, array, kind))
        if array.dimensions and (named := _with_names(found, Axes(array.dimensions, array.shape))):
            return named[:1]
        if kind in _VARIANCES and (broadcast := self._broadcast(key, array, found, kind)):
            return [broadcast]
        if not found:
            like = f" or a shape that broadcasts to {list(self.channels.stored_axes.sizes)};"
            raise InputError(
                f"{subject}: give {shape} in any order, with or without the drop axis;"
                f"{like * (kind in _VARIANCES)} or check channels.axes; or ignore it with "
                f"channels.{kind}_key=none"
            )
        return self._likeliest_first(found, subject, kind)

    def find_radio(self, kind: str, given: Mapping[str, Any]) -> SideArray | None:
        """Find the APs' powers or the users' noises. One that nobody asked for yields to a key."""
        name, asked = RADIO_KEYS[kind], getattr(self.options, f"{kind}_key")
        keys = [f"scenario.{key}" for key in (name, "snr_db") if key in given]
        if asked not in (None, "none") and keys not in ([], ["scenario.noise_dbm"]):
            raise InputError(f"channels.{kind}_key and {keys[0]} both set the SNR: give one")
        key = None if asked else self.file.key_near(name, self.channels.key)
        entry = self.file.contents.get(key or name)
        if key is None or not isinstance(entry, StoredArray):
            return next(iter(self.find(kind)), None)
        if math.prod(entry.shape) == 1:
            if not keys:
                self.guesses.append(
                    f"{self.file.name(key)} is not used, as it is one number: give it as "
                    f"scenario.{name}, or set channels.{kind}_key=none"
                )
            return next(iter(self.find(kind)), None)
        if not keys and not entry.is_complex and any(self._readings(key, entry, kind)):
            changes: dict[str, Any] = {f"{kind}_key": key}
            return replace(self, options=replace(self.options, **changes)).find(kind)[0]
        reason = f"{keys[0]} is set" if keys else f"it is not [drop, {_OWN_AXIS[kind]}]"
        fix = f"set channels.{kind}_key=none"
        self.guesses.append(f"{self.file.name(key)} is not used, as {reason}: to say so, {fix}")
        return None

    def _as_named(self, key: str, array: StoredArray, axes: Axes, kind: str) -> list[SideArray]:
        """List the readings that agree with the axes that the user named."""
        if found := _with_names(list(self._readings(key, array, kind)), axes):
            return found
        required = {axis.positions[0] for axis in self._required(kind) if axis.length > 1}
        for merged in (False, True):
            positions = _positions(axes, self.channels.named_axes, merged)
            is_complete = kind in _VARIANCES or required <= set(chain(*positions))
            if is_complete and (reading := self._along(key, array, positions)):
                return [reading]
        return []

    def _broadcast(
        self, key: str, array: StoredArray, by_lengths: list[SideArray], kind: str
    ) -> SideArray | None:
        """Read a variance as its own tool would broadcast it, unless `by_lengths` is likelier.

        NumPy aligns the last axes of two arrays, and MATLAB the first.
        """
        stored, rank = self.channels.stored_axes, len(array.shape)
        numbers = iter(range(len(self.channels.axes.names)))
        positions = [[next(numbers) for _ in name.split("*")] for name in stored.names]
        if stored.names[-1] == "re_im" and rank < len(positions):
            positions.pop()
        first = rank if array.matlab else array.cell_axes
        aligned = positions[:first] + positions[first:][first - rank :] * (first < rank)
        reading = self._along(key, array, aligned + [[]] * (rank - len(aligned)))
        if not reading or (rank > len(positions) and not array.matlab):
            return None
        is_aligned = rank >= len(positions)
        if by_lengths:
            agrees = is_aligned and _with_names(by_lengths, reading.layout.axes)
            return reading if agrees or array.shape == stored.sizes else None
        if not is_aligned and any(stored.sizes.count(size) > 1 for size in {*array.shape} - {1}):
            self.guesses.append(
                f"{reading.layout.name}, of shape {list(array.shape)}, is read as "
                f"{reading.layout.stored_axes}. That is a guess, as other axes of the channels "
                f"are as long: confirm or correct it with channels.{kind}_axes"
            )
        return reading

    def _along(self, key: str, array: StoredArray, positions: list[list[int]]) -> SideArray | None:
        """Read each axis as the product of the channels' axes at its positions, if that fits."""
        ours = self.channels.axes.renamed(re_im="path")  # the variances of the two parts add up
        groups = [group * (size != 1) for group, size in zip(positions, array.shape, strict=False)]
        if tuple(math.prod(ours.sizes[n] for n in group) for group in groups) != array.shape:
            return None
        named = self.channels.named_axes.renamed(re_im="path").names
        names = tuple("*".join(named[n] for n in group) or "_" for group in groups)
        parts = [[(ours.names[n], ours.sizes[n]) for n in group] or [("_", 1)] for group in groups]
        split = Axes(*zip(*chain(*parts), strict=True)) if parts else Axes((), ())
        layout = Layout.of(key, self.file.name(key), array, Axes(names, array.shape), split)
        return SideArray(layout._replace(steps=self.channels.steps), ours, tuple(chain(*groups)))

    @cached_property
    def _channel_axes(self) -> list[ChannelAxis]:
        """The axes that a side array may have, in the standard order: drops, times, APs, users.

        Its one axis of drops may run over all of the channels', and over their times and band too.
        """
        axes, named = self.channels.axes, self.channels.named_axes.names

        def axis(name: str, positions: Sequence[int]) -> ChannelAxis:
            return ChannelAxis(name, math.prod(axes.sizes[n] for n in positions), (*positions,))

        drops, times, band = map(axes.where, ("drop", "time", "subcarrier"))
        found = [axis("drop", drops)] * (len(drops) > 1)
        found += [axis(named[n], [n]) for n in drops + times]
        found += [axis("drop", sorted(drops + times))] * (len(drops + times) > 1 and bool(times))
        found += [axis("drop", sorted(drops + times + band))] * (axes.length("subcarrier") > 1)
        return [*found, axis("ap", axes.where("ap")), axis("user", axes.where("user"))]

    def _required(self, kind: str) -> list[ChannelAxis]:
        return [
            axis for axis in self._channel_axes[-2:] if _OWN_AXIS.get(kind, axis.name) == axis.name
        ]

    def _readings(self, key: str, array: StoredArray, kind: str) -> Iterator[SideArray]:
        """Yield every assignment of axes that fits the lengths, the standard order first."""
        long = [position for position, size in enumerate(array.shape) if size != 1]
        required, rank = {a for a in self._required(kind) if a.length > 1}, len(array.shape)
        # Weights have the APs' axis only if they are stored with each AP's channels.
        cells = [n for n in long if n < min(array.cell_axes, self.channels.array.cell_axes)]
        allowed = [
            axis
            for axis in self._channel_axes
            if axis.length > 1
            and (axis in required or axis.name != "ap" or axis.positions[0] in cells)
            and (axis in required or axis.name != "user")
        ]
        for shared in permutations(allowed, len(long)):
            fits = [axis.length for axis in shared] == [array.shape[n] for n in long]
            taken = [n for axis in shared for n in axis.positions]
            if fits and required <= set(shared) and len(taken) == len(set(taken)):
                along = dict(zip(long, shared, strict=True))
                positions = [[*along[n].positions] if n in long else [] for n in range(rank)]
                if reading := self._along(key, array, positions):
                    yield reading._replace(shared_axes=shared)

    def _likeliest_first(self, found: list[SideArray], subject: str, kind: str) -> list[SideArray]:
        """Let a container shared with the channels decide, and after that the standard order."""
        array = found[0].layout.array
        if (cells := array.cell_axes) == self.channels.array.cell_axes:
            count = sum(size > 1 for size in array.shape[:cells])
            alike = [r for r in found if all(a.positions[0] < cells for a in r.shared_axes[:count])]
            found = alike or found
        found = list({str(r.layout.stored_axes): r for r in reversed(found)}.values())[::-1]
        standard = [r for r in found if _ascends([*map(self._channel_axes.index, r.shared_axes)])]
        as_channels = [r for r in found if _ascends([a.positions[0] for a in r.shared_axes])]
        if len(found) > 1 and not (standard or as_channels):
            fits = " and ".join(str(reading.layout.stored_axes) for reading in found[:2])
            raise InputError(f"{subject}, which fits {fits}: set channels.{kind}_axes")
        first = (standard or as_channels or found)[0]
        if as_channels and first not in as_channels:
            self.guesses.append(
                f"{subject}, and is read as {first.layout.stored_axes}. That is a guess, as it "
                f"also fits transposed, in the channels' order {as_channels[0].layout.stored_axes}"
                f": confirm or correct it with channels.{kind}_axes"
            )
        if first.layout.axes.length("subcarrier") > 1 and kind not in _VARIANCES:
            self.guesses.append(
                f"{subject}, an entry for each subcarrier, and a drop takes its first: "
                "to use all, set channels.subcarriers_as_drops=true"
            )
        return [first, *(other for other in found if other is not first)]

    def _note_unused(self, kind: str) -> None:
        """Point out the first array that looks like a mask or weights, by name or by values."""
        for key, entry in candidates(self.file.contents).items():
            words = re.split(r"[\W\d_]+", key.rpartition("/")[2].lower())
            has_name = kind in words or kind.removesuffix("s") in words
            if has_name or (kind == "serving" and self._is_mask(key, entry)):
                pattern = re.sub(r"\d+", "*", key) if glob.has_magic(self.channels.key) else key
                self.guesses.append(
                    f"{self.file.name(key)} looks like {_FOUND_UNASKED[kind]}, and is not used: "
                    f"set channels.{kind}_key={pattern}, or channels.{kind}_key=none"
                )
                return

    def _is_mask(self, key: str, entry: Entry) -> bool:
        if isinstance(entry, str) or entry.is_complex or entry.padding != Padding():
            return False
        for reading in self._readings(key, entry, "serving"):
            first = reading.read(0, 1, slice(limits.USERS))
            return bool(((first == 0) | (first == 1)).all() and first.any())
        return False


def _positions(axes: Axes, channels: Axes, merged: bool) -> list[list[int]]:
    """List the positions of the channels' axes that each of these named axes runs over.

    A name takes the next axis of its kind; or if `merged`, all of them, as `drop` takes the times.
    """
    positions: list[list[int]] = []
    for product, size in zip(*axes, strict=True):
        positions.append([])
        for name in product.split("*") if size > 1 else ():
            name = "time" if name == "subcarrier" and not channels.where(name) else name
            along = channels.where(name)
            along = sorted(along + channels.where("time")) if name == "drop" else along
            free = [n for n in along if n not in chain(*positions)]
            positions[-1] += free if merged else [n for n in free if channels.names[n] == name][:1]
    return positions


def _with_names(found: list[SideArray], axes: Axes) -> list[SideArray]:
    """Keep the readings with these axes. `drop` also names a time, if nothing else fits."""
    long = [name for name, size in zip(*axes, strict=False) if size > 1]
    exact = [r for r in found if [axis.name for axis in r.shared_axes] == long]
    loose = [r for r in found if [a.name.replace("time", "drop") for a in r.shared_axes] == long]
    return exact or loose


def _ascends(numbers: list[int]) -> bool:
    return numbers == sorted(numbers)
