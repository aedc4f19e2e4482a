"""A user's channel file as numbered drops."""

import fnmatch
import math
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_ucf.base import limits
from unfolded_ucf.base.errors import InputError, warn
from unfolded_ucf.base.storage import check_unpacked, reading
from unfolded_ucf.channels.drops import Drops, check_channels, checked_mask, checked_weights
from unfolded_ucf.channels.scenario import DRAWING_KEYS, Scenario
from unfolded_ucf.files.formats import (
    Contents,
    Stored,
    describe,
    join_parts,
    open_file,
    stack_cells,
)
from unfolded_ucf.files.layout import STANDARD, Layout
from unfolded_ucf.files.options import FileOptions
from unfolded_ucf.files.presets import PRESETS


class ChannelFile:
    """The drops of one file. `scenario` is the `given` keys, with the sizes taken from the file."""

    def __init__(
        self,
        options: FileOptions,
        given: Mapping[str, Any],
        opener: Callable[[Path], Contents] = open_file,
    ) -> None:
        self.options, self.path = options, Path(str(options.path)).expanduser()
        self._preset = PRESETS.get(options.preset or "", {})
        self._contents = opener(self.path)
        self._matlab = self.path.suffix.lower() == ".mat"
        self.key, array = self._find_channels()
        self.name = f"{self.key!r} in {self.path}"
        axes = options.axes or self._preset.get("axes") or self._standard_axes(array)
        self.layout = Layout(array, axes, self.name, self._matlab, given.get("antennas"))
        if not array.is_complex and "re_im" not in self.layout.axes:
            warn(f"{self.name} is real: if it has an imaginary part, set channels.imag_key")
        self.conjugate = options.conjugate
        if self.conjugate is None:
            self.conjugate = self._preset.get("conjugate", False)
        self.count, aps, users, _ = self.layout.shape
        if self.count > limits.DROPS:
            raise InputError(f"{self.name} is over the limit of {limits.DROPS:,} drops: split it")
        self.scenario = self._fit_scenario(given)
        self.serving = self._extra("serving", checked_mask, (self.count, aps, users))
        self.weights = self._extra("weights", checked_weights, (self.count, users))
        if self.serving is not None and {"cluster", "cluster_size"} & set(given):
            raise InputError(
                f"{self.path} has a serving mask, so scenario.cluster and scenario.cluster_size "
                "would do nothing: unset them, or ignore the mask with channels.serving_key=none"
            )

    def read(self, start: int, stop: int) -> Drops:
        """Drops start … stop − 1, in complex128 and with y = hᴴx."""
        with reading(self.path, "a channel file"), np.errstate(invalid="ignore"):
            h = torch.from_numpy(self.layout.read(start, stop))
        if self.options.subcarriers:
            h = h * math.sqrt(self.options.subcarriers)
        check_channels(h, self.scenario, self.name, start)
        rest = Drops(h, self.serving, self.weights).take(slice(start, stop))
        return rest._replace(h=h.conj_physical() if self.conjugate else h)

    def split(self, name: str) -> range:
        """The drops of a split. They are runs, since neighbouring drops are often alike."""
        held = max(1, round(self.options.held_out * self.count))
        first, second = self.count - 2 * held, self.count - held
        if name != "all" and first < 1:
            raise InputError(
                f"{self.name} has {self.count} drops, too few to hold out validation and test "
                "drops: give at least 3, or lower channels.held_out"
            )
        ends = {"train": (0, first), "validation": (first, second), "test": (second, self.count)}
        return range(*ends.get(name, (0, self.count)))

    def _entry(self, key: str, option: str) -> Stored:
        entry = self._contents.get(key)
        if entry is None and (names := fnmatch.filter(self._contents, key)):
            names.sort(key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(12), name))
            entry = stack_cells([self._contents[name] for name in names])
        if entry is None:
            raise InputError(
                f"{self.path} has no array {key!r}: set channels.{option}. "
                f"It holds {describe(self._contents)}"
            )
        return self._usable(key, entry)

    def _usable(self, key: str, entry: Stored | str) -> Stored:
        if isinstance(entry, str):
            raise InputError(f"cannot use {key!r} in {self.path} {entry}: save one numeric array")
        return entry

    def _find_channels(self) -> tuple[str, Stored]:
        options = self.options
        beside = ("serving", "weights", options.serving_key, options.weights_key)
        candidates = [
            name
            for name, entry in self._contents.items()
            if name not in beside
            and (
                entry != "(not numbers)" if isinstance(entry, str) else math.prod(entry.shape) != 1
            )
        ]
        named = [key for key in (self._preset.get("key"), "h") if key in self._contents]
        if not (options.key or named or len(candidates) == 1):
            raise InputError(
                f"it is not clear which array of {self.path} is the channels: set channels.key. "
                f"It holds {describe(self._contents)}"
            )
        key = options.key or (named or candidates)[0]
        array = self._entry(key, "key")
        if options.imag_key:
            array = self._usable(key, join_parts(array, self._entry(options.imag_key, "imag_key")))
        return key, array

    def _standard_axes(self, array: Stored) -> tuple[str, ...]:
        """The standard layout is our own files', so another tool's array must name its axes."""
        ours = self.key.lower() in ("h", "arr_0")
        parts = not array.is_complex and array.shape[-1:] == (2,)
        if len(array.shape) != 4 + parts or array.cells or not (ours or self.options.key):
            raise InputError(
                f"the axes of {self.name}, of shape {list(array.shape)}, are not known: name them, "
                f"as in channels.axes=[{','.join(STANDARD)}], or set channels.preset to one of "
                f"{', '.join(PRESETS)}"
            )
        if not ours:
            warn(f"{self.name} is read as [{', '.join(STANDARD)}]: if not so, set channels.axes")
        return STANDARD

    def _fit_scenario(self, given: Mapping[str, Any]) -> Scenario:
        sizes = dict(zip(("aps", "users", "antennas"), self.layout.shape[1:], strict=True))
        for key, value in given.items():
            if key in DRAWING_KEYS:
                raise InputError(f"scenario.{key} would do nothing with channels.path: unset it")
            if sizes.get(key, value) != value:
                raise InputError(
                    f"scenario.{key}={value}, but {self.name} has {sizes[key]}: "
                    "unset it, or check channels.axes"
                )
        noise = {key: value for key, value in self._preset.items() if key == "noise_dbm"}
        try:
            Scenario.build(sizes)
        except InputError as error:
            raise InputError(
                f"{self.name} is too large, or channels.axes is wrong: {error}"
            ) from error
        return Scenario.build(noise | dict(given) | sizes)

    def _extra(self, kind: str, check: Any, shape: tuple[int, ...]) -> Tensor | None:
        """The serving mask or the weights, if the file has them."""
        option = f"{kind}_key"
        key = getattr(self.options, option)
        if key is None:
            key = next((k for k in (self._preset.get(option), kind) if k in self._contents), "none")
        if key == "none":
            return None
        array = self._entry(key, option)
        check_unpacked(math.prod(array.shape) * 8, self.path)
        with reading(self.path, "a channel file"):
            values = array.whole()
        if values.dtype != bool:
            values = values.astype(complex if array.is_complex else float)
        if self._matlab:  # it has no vectors, and drops trailing axes of length 1
            for full in (shape, shape[1:]):
                if values.size == math.prod(full) and values.shape[0] == full[0] and full[-1] == 1:
                    values = values.reshape(full)
            if kind == "weights" and values.shape == (shape[1], 1):
                values = values[:, 0]
        return check(torch.from_numpy(values.copy()), shape, f"{key!r} in {self.path}")
