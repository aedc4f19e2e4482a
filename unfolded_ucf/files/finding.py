"""Which of a file's arrays are the channels, the mask and the weights, and what their axes are."""

import fnmatch
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath

from unfolded_ucf.base.errors import InputError, warn
from unfolded_ucf.files.axes import (
    ORDER,
    STANDARD,
    Axes,
    checked,
    completed,
    fault,
    fitting_orders,
    nearest,
    uplink,
)
from unfolded_ucf.files.layout import Layout
from unfolded_ucf.files.options import FileOptions
from unfolded_ucf.files.presets import NO_PRESET, PRESETS
from unfolded_ucf.files.stored import (
    Contents,
    Stored,
    describe,
    in_numeric_order,
    join_parts,
    listed,
    stack,
)

Lengths = Mapping[str, Sequence[int]]
"""The axes that an array beside the channels has, in the standard order, and each one's lengths."""


class Finder:
    """Finds the channels, as `key` and `channels`, and then the arrays beside them."""

    def __init__(
        self, contents: Contents, path: Path, options: FileOptions, antennas: int | None
    ) -> None:
        self.contents, self.path, self.options = contents, path, options
        self.preset = PRESETS.get(options.preset or "", NO_PRESET)
        self.key = options.key or self._likeliest_key()
        array = self._array(self.key, "key")
        if options.imag_key:
            parts = join_parts(array, self._array(options.imag_key, "imag_key"))
            array = self._usable(self.key, parts)
        self.name = self._name(self.key)
        axes = checked(self._axes(array), array.is_complex, self.name)
        if (swapped := uplink(axes)) and not options.axes:
            doubt = (
                f"{self.name} gives users {axes.length('user_antenna')} antennas and APs "
                f"{axes.length('antenna')}: if it is an uplink, with the APs as receivers, set "
                f"channels.axes={swapped}, and if not, channels.axes={axes}"
            )
            if axes.length("antenna") == 1 and self.preset.forms:
                raise InputError(doubt)
            warn(doubt)
        if not axes.where("ap*antenna"):
            antennas = None
        elif antennas is None or axes.length("ap*antenna") % antennas:
            raise InputError(
                f"{self.name} has shape {list(array.shape)} and channels.axes={axes}: set "
                f"scenario.antennas to each AP's count, a divisor of {axes.length('ap*antenna')}"
            )
        self.channels = _complex(Layout(self.name, array, axes, antennas), "set channels.imag_key")

    def estimate(self) -> Layout | None:
        """What the APs know, which is laid out like the channels."""
        if self.options.estimate_key is None:
            return None
        key = self._beside(self.options.estimate_key) or self.options.estimate_key
        array, shape = self._array(key, "estimate_key"), self.channels.array.shape
        if array.shape != shape or fault(self.channels.axes, array.is_complex):
            raise InputError(
                f"{self._name(key)} has shape {list(array.shape)}: "
                f"save the estimates as the channels are, {list(shape)}"
            )
        estimate = self.channels._replace(name=self._name(key), array=array)
        return _complex(estimate, "name the two X_real and X_imag")

    def readings(self, kind: str, lengths: Lengths) -> list[Layout]:
        """Each way to read the `serving` mask or the `weights`, the one to use first; or none."""
        asked, names = getattr(self.options, f"{kind}_key"), getattr(self.options, f"{kind}_axes")
        usual = [self.preset.serving_key if kind == "serving" else None, kind]
        key = next(
            filter(None, map(self._beside, filter(None, [asked] if asked else usual))), asked
        )
        if asked == "none" or key is None:
            if names:
                raise InputError(
                    f"channels.{kind}_axes describes no array: set channels.{kind}_key"
                )
            if asked is None:
                self._warn_of_unused(kind, lengths)
            return []
        array = self._array(key, f"{kind}_key")
        start = f"{self._name(key)} has shape {list(array.shape)}"
        wanted = f"[{', '.join(lengths)}] = {[sizes[-1] for sizes in lengths.values()]}"
        if names:
            orders = [completed(names, array.shape, True, array.matlab)]
            if fault(orders[0], False, ()) or any(
                orders[0].length(n) not in lengths[n] for n in lengths
            ):
                raise InputError(
                    f"{start}, and channels.{kind}_axes={orders[0]} does not make it {wanted}: "
                    "name its axes in order"
                )
        else:
            orders = self._likeliest_first(fitting_orders(array.shape, lengths), start, kind)
        if not orders:
            raise InputError(
                f"{start}: give {wanted} in any order, with or without the drop axis; "
                f"or check channels.axes; or ignore it with channels.{kind}_key=none"
            )
        return [Layout(self._name(key), array, axes) for axes in orders]

    def _likeliest_first(self, orders: list[Axes], start: str, kind: str) -> list[Axes]:
        """Where several orders fit, the standard one wins, and then the channels' own."""
        own = [part for name in self.channels.axes.names for part in name.split("*")]
        for model in (ORDER, ["drop" if name == "time" else name for name in own]):
            for axes in orders:
                names = [name for name in axes.names if name != "_"]
                if names == [name for name in dict.fromkeys(model) if name in names]:
                    return [axes, *(other for other in orders if other != axes)]
        if len(orders) > 1:
            raise InputError(
                f"{start}, which fits {orders[0]} and {orders[1]}: set channels.{kind}_axes"
            )
        return orders

    def _warn_of_unused(self, kind: str, lengths: Lengths) -> None:
        for key, entry in listed(self.contents).items():
            named = kind.removesuffix("s") in key.rpartition("/")[2].lower()
            if named or (kind == "serving" and self._could_be_mask(key, entry, lengths)):
                what = "a serving mask" if kind == "serving" else "the users' weights"
                warn(
                    f"{self._name(key)} looks like {what}, and is not used: "
                    f"set channels.{kind}_key={key}, or channels.{kind}_key=none"
                )
                return

    def _could_be_mask(self, key: str, entry: Stored | str, lengths: Lengths) -> bool:
        if isinstance(entry, str) or entry.is_complex or key == self.options.weights_key:
            return False
        orders = fitting_orders(entry.shape, lengths)
        if not orders or max(lengths["ap"]) * max(lengths["user"]) > 10**7:
            return False
        first = Layout(key, entry, orders[0]).read(0, 1)
        return bool(((first == 0) | (first == 1)).all() and first.any())

    def _name(self, key: str) -> str:
        return f"{key!r} in {self.path}"

    def _matches(self, key: str) -> list[str]:
        return (
            [key]
            if key in self.contents
            else sorted(fnmatch.filter(listed(self.contents), key), key=in_numeric_order)
        )

    def _beside(self, name: str) -> str | None:
        """The key of that name in the channels' own struct or group, or in one around it."""
        keys = (str(parent / name) for parent in PurePosixPath(self.key).parents)
        return next((key for key in keys if self._matches(key)), None)

    def _array(self, key: str, option: str) -> Stored:
        """An array by its key, or the arrays that match a pattern, as a container."""
        names = self._matches(key)
        if not names:
            raise InputError(
                f"{self.path} has no array {key!r}: set channels.{option}. "
                f"It holds {describe(self.contents)}"
            )
        if names == [key]:
            return self._usable(key, self.contents[key])
        return self._usable(key, stack([{"": self.contents[n]} for n in names], [len(names)])[""])

    def _usable(self, key: str, entry: Stored | str) -> Stored:
        if isinstance(entry, str):
            raise InputError(f"cannot use {self._name(key)} {entry}: save one numeric array")
        return entry

    def _likeliest_key(self) -> str:
        """The preset's array, or `h` or `H`, or the only array, or the only complex one."""
        options = self.options
        others = {
            "serving",
            "weights",
            options.serving_key,
            options.weights_key,
            options.imag_key,
            options.estimate_key,
        }
        arrays = {
            key: entry
            for key, entry in (listed(self.contents) or self.contents).items()
            if not {key, key.rpartition("/")[2]} & others
        }
        not_real = [k for k, entry in arrays.items() if isinstance(entry, str) or entry.is_complex]
        choices = [
            [key for key in among if fnmatch.fnmatchcase(key, pattern)]
            for names in (self.preset.forms, ("h", "H"))
            for among in (not_real, arrays)
            for name in names
            for pattern in (name, f"*/{name}")
        ]
        first = next(filter(None, [*choices, not_real, list(arrays)]), [])
        if len(first) != 1:
            raise InputError(
                f"it is not clear which array of {self.path} is the channels: set channels.key. "
                f"It holds {describe(self.contents)}"
            )
        return first[0]

    def _axes(self, array: Stored) -> Axes:
        """As the user names them, or the preset does, or else the standard ones."""
        if self.options.axes:
            return self._given_axes(array, self.options.axes)
        if self.preset.forms:
            axes, *as_likely = self.preset.fitting(self.key, array)
            if as_likely:
                warn(
                    f"{self.name}, of shape {list(array.shape)}, is read as {axes}. That is a "
                    f"guess, as {as_likely[0]} fits too: confirm or correct it with channels.axes"
                )
            if len(axes.names) != len(axes.sizes) and self.preset.hint:
                raise InputError(
                    f"{self.name} has shape {list(array.shape)}, not {axes}: {self.preset.hint}"
                )
            return axes
        parts = not array.is_complex and array.shape[-1:] == (2,) and len(array.shape) > 4
        standard = STANDARD.get(len(array.shape) - parts, STANDARD[4])
        axes = completed(standard, array.shape, array.is_complex, matlab=False)
        ours = self.key.rpartition("/")[2].lower() in ("h", "arr_0")
        if len(axes.names) != len(axes.sizes) or array.cells or not (ours or self.options.key):
            example = nearest(axes, array.is_complex) or axes
            raise InputError(
                f"the axes of {self.name}, of shape {list(array.shape)}, are not known: name them"
                f"{', those of its cells or files first' * bool(array.cells)}, as in "
                f"channels.axes={example}, or set channels.preset to one of {', '.join(PRESETS)}"
            )
        if array.doubt or not ours:
            warn(
                f"{self.name}, of shape {list(array.shape)}, is read as {axes}. That is a guess, "
                f"as {array.doubt or 'it is not called h'}: confirm or correct it with "
                "channels.axes"
            )
        return axes

    def _given_axes(self, array: Stored, names: tuple[str, ...]) -> Axes:
        axes = completed(names, array.shape, array.is_complex, array.matlab)
        if array.cells == 1 and not {"ap", "ap*antenna"} & set(names):
            # A row of cells may go unnamed if it is the APs, and it is never the antennas.
            pair = axes.names[-1] == "re_im" and "re_im" not in names
            if len(names) + pair < len(array.shape) or names[0] == "antenna":
                axes = completed(("ap", *names), array.shape, array.is_complex, array.matlab)
                if not fault(axes, array.is_complex) and 1 in map(axes.length, ("user", "antenna")):
                    warn(
                        f"the cells of {self.name} are read as APs: if they are not, name all "
                        f"{len(array.shape)} axes, with _ for one of length 1"
                    )
            elif (names[0], names[-1]) == ("user", "drop") and array.matlab:
                warn(
                    f"the cells of {self.name} are read as the users of one AP: if they are APs, "
                    "put ap first in channels.axes"
                )
        # h5write cannot write complex numbers, so a file that has them is not from there.
        if "h5write" in array.doubt and (array.joined or not array.is_complex):
            warn(
                f"{self.name} is read as {axes} = {list(array.shape)}, but {array.doubt}: "
                "if it came from there, reverse channels.axes"
            )
        return axes


def _complex(layout: Layout, fix: str) -> Layout:
    if not layout.array.is_complex and "re_im" not in layout.axes.names:
        warn(f"{layout.name} is real: if it has an imaginary part, {fix}")
    return layout
