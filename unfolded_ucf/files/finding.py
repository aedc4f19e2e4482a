"""Which of a file's arrays are the channels and their estimates, and what their axes are."""

import fnmatch
from collections.abc import Mapping
from typing import Any

from unfolded_ucf.base import limits
from unfolded_ucf.base.errors import InputError
from unfolded_ucf.files.axes import (
    AXES,
    SIZE_KEYS,
    STANDARD,
    Axes,
    checked,
    completed,
    factors,
    mismatch,
    uplink,
)
from unfolded_ucf.files.catalogue import Catalogue
from unfolded_ucf.files.containers import check_padding
from unfolded_ucf.files.layout import Layout
from unfolded_ucf.files.options import FileOptions
from unfolded_ucf.files.presets import PRESETS
from unfolded_ucf.files.stored import StoredArray, candidates, join_parts


def find_channels(
    file: Catalogue, options: FileOptions, given: Mapping[str, Any], guesses: list[str]
) -> Layout:
    """Find the channels and their axes. `given` has the scenario keys that were set."""
    key, preset = options.key or _likeliest_key(file, options), options.tool
    array, name = file.array(key, "key"), file.name(key)
    if options.imag_key:
        array = file.require_array(key, join_parts(array, file.array(options.imag_key, "imag_key")))
    if options.axes:
        axes = _named_axes(name, array, options.axes, guesses)
    elif not preset.forms and not array.cell_axes and _has_our_names(array):
        axes = Axes(array.dimensions, array.shape)
    else:
        if preset.forms:
            axes, reason = preset.axes_of(name, array, key)
        else:
            axes, reason = _standard_axes(name, array, key, bool(options.key))
        if reason:
            guesses.append(
                f"{name}, of shape {list(axes.sizes)}, is read as {axes}. That is a guess, as "
                f"{reason}: confirm or correct it with channels.axes"
            )
    sizes = {key: given.get(key) for key in SIZE_KEYS.values()}
    if options.sample_users:  # then scenario.users counts the users of a drop, not the file's
        del sizes["users"]
    split = checked(axes, array.is_complex, name, cells=array.cell_axes, given=sizes)
    channels = Layout.of(key, name, array, axes, split)
    if (swapped := uplink(axes)) and not options.axes:
        message = (
            f"{name} gives users {axes.length('user_antenna')} antennas and APs "
            f"{axes.length('antenna')}: if it is an uplink, with the APs as receivers, set "
            f"channels.axes={swapped}, and if not, channels.axes={axes}"
        )
        if axes.length("antenna") == 1 and preset.forms:
            raise InputError(message)
        guesses.append(message)
    _note_if_real(channels, "set channels.imag_key, or name that axis re_im", guesses)
    if split.length("drop") > limits.DROPS:
        raise InputError(f"{name} is over the limit of {limits.DROPS:,} drops: split it")
    if split.where("path") and (options.subcarriers or 1) > 1:
        guesses.append(
            "channels.subcarriers makes these paths that many times stronger, and DeepMIMO "
            "does not scale its time-domain channels: unset it"
        )
    return channels


def find_estimate(
    file: Catalogue, key: str | None, channels: Layout, guesses: list[str]
) -> Layout | None:
    """Find the estimates that `channels.estimate_key` names. They are laid out as the channels."""
    if not key:
        return None
    key = file.key_near(key, channels.key) or key
    array, name, stored = file.array(key, "estimate_key"), file.name(key), channels.stored_axes
    axes = completed(stored.names, array.shape, True, array.matlab)
    has_products = axes.names != channels.named_axes.names
    split = channels.axes if has_products else channels.axes._replace(sizes=axes.sizes)
    if mismatch(split, array.is_complex) or _but_for_paths(axes) != _but_for_paths(stored):
        fix = f"save the estimates as the channels are, {list(stored.sizes)}"
        raise InputError(f"{name} has shape {list(array.shape)}: {fix}")
    estimate = Layout.of(key, name, array, axes, split)._replace(steps=channels.steps)
    _note_if_real(estimate, "name the two X_real and X_imag", guesses)
    return estimate


def _but_for_paths(axes: Axes) -> list[int]:
    """List the lengths that an estimate must share. It may have another number of paths."""
    is_split = factors(axes.names) == list(axes.names)
    paths = axes.where("path") if is_split else []
    return [size for axis, size in enumerate(axes.sizes) if axis not in paths]


def _has_our_names(array: StoredArray) -> bool:
    return "user" in array.dimensions and set(array.dimensions) <= set(AXES)


def _likeliest_key(file: Catalogue, options: FileOptions) -> str:
    """Take the preset's array, or `h` or `H`, or the only complex array, or the only array."""
    taken = {value for option, value in options.plain().items() if option.endswith("_key")}
    taken |= {"serving", "weights", "power_w", "noise_dbm", options.tool.serving_key}
    entries = (candidates(file.contents) or file.contents).items()
    arrays = {key: entry for key, entry in entries if not {key, key.rpartition("/")[2]} & taken}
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
        fix = f"set channels.key. {file.listing()}"
        raise InputError(f"it is not clear which array of {file.path} is the channels: {fix}")
    return first[0]


def _standard_axes(name: str, array: StoredArray, key: str, key_given: bool) -> tuple[Axes, str]:
    """Return the axes of our own files, and the reason if they are a guess for this array."""
    called_h, cells = key.rpartition("/")[2].lower() in ("h", "arr_0"), array.cell_axes
    has_parts = not array.is_complex and array.shape[-1:] == (2,) and len(array.shape) > 4
    standard = STANDARD[5 if len(array.shape) - has_parts == 5 and not cells else 4]
    axes = completed(standard, array.shape, array.is_complex, matlab=False)
    if len(axes.names) != len(axes.sizes) or cells or not (called_h or key_given):
        check_padding(array, (), name)
        dimensions = f" and dimensions {', '.join(array.dimensions)}" * bool(array.dimensions)
        raise InputError(
            f"the axes of {name}, of shape {list(array.shape)}{dimensions}, are not known: name "
            f"them{', those of its cells or files first' * bool(cells)}, as our own files have "
            f"channels.axes=[drop,ap,user,antenna] (the names are {', '.join(AXES)}), "
            f"or set channels.preset to one of {', '.join(PRESETS)}"
        )
    return axes, array.ambiguity or ("" if called_h else "it is not called h")


def _named_axes(name: str, array: StoredArray, names: tuple[str, ...], guesses: list[str]) -> Axes:
    """Return the axes that the user named, with those added that may be left out."""
    axes, rank = completed(names, array.shape, array.is_complex, array.matlab), len(array.shape)
    added_parts = axes.names[-1] == "re_im" and "re_im" not in names
    # A row of cells may go unnamed if it is the APs, and it is never the antennas.
    without_ap = array.cell_axes == 1 and "ap" not in factors(names)
    if without_ap and (len(names) + added_parts < rank or names[0] == "antenna"):
        axes = completed(("ap", *names), array.shape, array.is_complex, array.matlab)
        if not mismatch(axes, array.is_complex) and 1 in map(axes.length, ("user", "antenna")):
            fix = f"if they are not, name all {rank} axes, with _ for one of length 1"
            guesses.append(f"the cells of {name} are read as APs: {fix}")
    elif without_ap and (names[0], names[-1]) == ("user", "drop") and array.matlab:
        fix = "if they are APs, put ap first in channels.axes"
        guesses.append(f"the cells of {name} are read as the users of one AP: {fix}")
    elif array.cell_axes == 1 and len(axes.sizes) > rank and names[-1] != "_":
        guesses.append(
            f"{name} is read as {axes.with_lengths()}, as a single row or column of cells is one "
            "axis: leave out of channels.axes whichever axis has length 1"
        )
    elif array.matlab and array.cell_axes > 1 and "antenna" in names[: array.cell_axes]:
        guesses.append(
            f"{name} is read as {axes.with_lengths()}, so its cells run over antennas: if they do "
            f"not, name the cells' {array.cell_axes} axes first in channels.axes"
        )
    # h5write cannot write complex numbers, so a file that has them is not from there.
    stored_as_real = array.from_parts or not array.is_complex
    if "h5write" in array.ambiguity and stored_as_real and not mismatch(axes, array.is_complex):
        fix = "check those lengths against channels.axes"
        guesses.append(f"{name} is read as {axes.with_lengths()}, and {array.ambiguity}: {fix}")
    return axes


def _note_if_real(layout: Layout, fix: str, guesses: list[str]) -> None:
    if not layout.array.is_complex and "re_im" not in layout.axes.names:
        guesses.append(f"{layout.name} is real: if it has an imaginary part, {fix}")
