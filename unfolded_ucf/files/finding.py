"""Which of a file's arrays are the channels and their estimates, and what their axes are."""

import fnmatch

from unfolded_ucf.base.errors import InputError, warn
from unfolded_ucf.files.axes import (
    ORDER,
    STANDARD,
    Axes,
    checked,
    completed,
    fault,
    nearest,
    uplink,
)
from unfolded_ucf.files.catalogue import Catalogue
from unfolded_ucf.files.layout import Layout
from unfolded_ucf.files.options import FileOptions
from unfolded_ucf.files.presets import PRESETS, Preset
from unfolded_ucf.files.stored import Stored, describe, join_parts, listed


def find_channels(file: Catalogue, options: FileOptions, antennas: int | None) -> Layout:
    """The channels. `antennas` is `scenario.antennas`, if that was set."""
    key, preset = options.key or _likeliest_key(file, options), options.tool
    array, name = file.array(key, "key"), file.name(key)
    if options.imag_key:
        array = file.usable(key, join_parts(array, file.array(options.imag_key, "imag_key")))
    if options.axes:
        axes = _as_named(name, array, options.axes)
    elif preset.forms:
        axes = _by_preset(name, array, key, preset)
    else:
        axes = _as_standard(
            name, array, key.rpartition("/")[2].lower() in ("h", "arr_0"), bool(options.key)
        )
    checked(axes, array.is_complex, name, cells=array.cells)
    if (swapped := uplink(axes)) and not options.axes:
        doubt = (
            f"{name} gives users {axes.length('user_antenna')} antennas and APs "
            f"{axes.length('antenna')}: if it is an uplink, with the APs as receivers, set "
            f"channels.axes={swapped}, and if not, channels.axes={axes}"
        )
        if axes.length("antenna") == 1 and preset.forms:
            raise InputError(doubt)
        warn(doubt)
    if not axes.where("ap*antenna"):
        antennas = None
    elif antennas is None or axes.length("ap*antenna") % antennas:
        raise InputError(
            f"{name} has shape {list(array.shape)} and channels.axes={axes}: set "
            f"scenario.antennas to each AP's count, a divisor of {axes.length('ap*antenna')}"
        )
    _warn_if_real(name, array, axes, "set channels.imag_key, or name that axis re_im")
    return Layout(key, name, array, axes, antennas)


def find_estimate(file: Catalogue, asked: str, channels: Layout) -> Layout:
    """What the APs know, which is laid out like the channels."""
    key = file.beside(asked, channels.key) or asked
    array, shape = file.array(key, "estimate_key"), channels.array.shape
    if array.shape != shape or fault(channels.axes, array.is_complex):
        raise InputError(
            f"{file.name(key)} has shape {list(array.shape)}: "
            f"save the estimates as the channels are, {list(shape)}"
        )
    _warn_if_real(file.name(key), array, channels.axes, "name the two X_real and X_imag")
    return channels._replace(key=key, name=file.name(key), array=array)


def _likeliest_key(file: Catalogue, options: FileOptions) -> str:
    """The preset's array, or `h` or `H`, or the only complex array, or the only array."""
    others = {"serving", "weights", options.tool.serving_key, options.serving_key}
    others |= {options.weights_key, options.imag_key, options.estimate_key, options.error_key}
    others.add(options.variance_key)
    arrays = {
        key: entry
        for key, entry in (listed(file.contents) or file.contents).items()
        if not {key, key.rpartition("/")[2]} & others
    }
    not_real = [key for key, entry in arrays.items() if isinstance(entry, str) or entry.is_complex]

    def long_axes(key: str) -> int:
        return sum(size > 1 for size in getattr(arrays.get(key), "shape", ()))

    usual = sorted("hH", key=long_axes, reverse=True)  # h may be what a loop over H left behind
    choices = [
        [key for key in among if fnmatch.fnmatchcase(key, pattern)]
        for names in (options.tool.forms, usual)
        for among in (not_real, arrays)
        for name in names
        for pattern in (name, f"*/{name}")
    ]
    first = next(filter(None, [*choices, not_real, list(arrays)]), [])
    if len(first) != 1:
        raise InputError(
            f"it is not clear which array of {file.path} is the channels: set channels.key. "
            f"It holds {describe(file.contents)}"
        )
    return first[0]


def _as_standard(name: str, array: Stored, ours: bool, asked_for: bool) -> Axes:
    """The standard layout is our own files', so another tool's array must name its axes."""
    parts = not array.is_complex and array.shape[-1:] == (2,) and len(array.shape) > 4
    standard = (
        STANDARD.get(len(array.shape) - parts, STANDARD[4]) if not array.cells else STANDARD[4]
    )
    axes = completed(standard, array.shape, array.is_complex, matlab=False)
    if len(axes.names) != len(axes.sizes) or array.cells or not (ours or asked_for):
        raise InputError(
            f"the axes of {name}, of shape {list(array.shape)}, are not known: name them"
            f"{', those of its cells or files first' * bool(array.cells)}, as in "
            f"channels.axes={nearest(axes, array.is_complex, array.cells) or axes}, "
            f"or set channels.preset to one of {', '.join(PRESETS)}"
        )
    if array.doubt or not ours:
        _guessed(name, axes, array.doubt or "it is not called h")
    return axes


def _by_preset(name: str, array: Stored, key: str, preset: Preset) -> Axes:
    axes, *as_likely = preset.fitting(key, array)
    if len(axes.names) != len(axes.sizes) and preset.hint:
        raise InputError(f"{name} has shape {list(array.shape)}, not {axes}: {preset.hint}")
    for other in as_likely:
        if [*map(other.length, ORDER)] != [*map(axes.length, ORDER)]:
            _guessed(name, axes, f"{other} fits too")
            break
    return axes


def _as_named(name: str, array: Stored, names: tuple[str, ...]) -> Axes:
    axes = completed(names, array.shape, array.is_complex, array.matlab)
    pair = axes.names[-1] == "re_im" and "re_im" not in names
    # A row of cells may go unnamed if it is the APs, and it is never the antennas.
    without_ap = array.cells == 1 and not {"ap", "ap*antenna"} & set(names)
    if without_ap and (len(names) + pair < len(array.shape) or names[0] == "antenna"):
        axes = completed(("ap", *names), array.shape, array.is_complex, array.matlab)
        if not fault(axes, array.is_complex) and 1 in map(axes.length, ("user", "antenna")):
            warn(
                f"the cells of {name} are read as APs: if they are not, name all "
                f"{len(array.shape)} axes, with _ for one of length 1"
            )
    elif without_ap and (names[0], names[-1]) == ("user", "drop") and array.matlab:
        warn(
            f"the cells of {name} are read as the users of one AP: if they are APs, "
            "put ap first in channels.axes"
        )
    elif array.cells == 1 and len(axes.sizes) > len(array.shape) and names[-1] != "_":
        warn(
            f"{name} is read as {_spelt_out(axes)}, as a single row or column of cells is one "
            "axis: leave out of channels.axes whichever axis has length 1"
        )
    # h5write cannot write complex numbers, so a file that has them is not from there.
    if (
        "h5write" in array.doubt
        and (array.joined or not array.is_complex)
        and not fault(axes, array.is_complex)
    ):
        warn(
            f"{name} is read as {_spelt_out(axes)}, and {array.doubt}: check those lengths "
            "against channels.axes"
        )
    return axes


def _spelt_out(axes: Axes) -> str:
    return ", ".join(f"{name}={size}" for name, size in zip(*axes, strict=True))


def _guessed(name: str, axes: Axes, reason: str) -> None:
    warn(
        f"{name}, of shape {list(axes.sizes)}, is read as {axes}. That is a guess, as {reason}: "
        "confirm or correct it with channels.axes"
    )


def _warn_if_real(name: str, array: Stored, axes: Axes, fix: str) -> None:
    if not array.is_complex and "re_im" not in axes.names:
        warn(f"{name} is real: if it has an imaginary part, {fix}")
