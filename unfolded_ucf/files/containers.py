"""Cells, struct arrays, lists and patterns of files, each as one array with more leading axes."""

from collections.abc import Sequence

import numpy as np

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.files.stored import (
    EMPTY,
    NOT_NUMBERS,
    Contents,
    Entry,
    Index,
    Padding,
    StoredArray,
    sliced_shape,
)

_MAY_DIFFER = {"path", "user_antenna"}
"""Along these axes, zeros mean the same as no entry."""


def stack(elements: Sequence[Contents], shape: Sequence[int]) -> Contents:
    """Return the contents of a container of that shape, from its elements in C order.

    Each key becomes one array. A row or a column adds one axis to it, and a grid adds its own.
    Smaller elements are padded with zeros, which `check_padding` judges once the axes are known.
    """
    grid = tuple(shape) if sum(size != 1 for size in shape) > 1 else (len(elements),)
    is_empty = [_is_empty(element.get("")) for element in elements]
    if all(is_empty):
        return {"": EMPTY}
    pairs = list(zip(elements, is_empty, strict=True))
    keys = dict.fromkeys(key for element, empty in pairs if not empty for key in element)
    columns = {key: [EMPTY if empty else own.get(key) for own, empty in pairs] for key in keys}
    return {key: _stacked(entries, grid) for key, entries in columns.items()}


def check_padding(array: StoredArray, names: Sequence[str], subject: str) -> None:
    """Refuse an array, whose axes have these names, if its padding would change the network."""
    axes, shapes, has_empty = array.padding
    if any(axis >= len(names) or names[axis] not in _MAY_DIFFER for axis in axes):
        raise InputError(
            f"{subject} has cells or files of unequal size, {shapes}: save one numeric array; or "
            "if only their paths or users' antennas differ, name that axis path or user_antenna"
        )
    cell_names = {factor for name in names[: array.cell_axes] for factor in name.split("*")}
    if names and has_empty and not cell_names & {"ap", "user", *_MAY_DIFFER}:
        raise InputError(
            f"{subject} has empty cells or files, which can stand for a link with no path but "
            "not for a whole drop or subcarrier: remove them, or check channels.axes"
        )


def _is_empty(entry: Entry | None) -> bool:
    return 0 in entry.shape if isinstance(entry, StoredArray) else entry == EMPTY


def _stacked(entries: Sequence[Entry | None], grid: tuple[int, ...]) -> Entry:
    full = {number: entry for number, entry in enumerate(entries) if not _is_empty(entry)}
    arrays = {number: entry for number, entry in full.items() if isinstance(entry, StoredArray)}
    if not arrays:
        return next((entry for entry in full.values() if entry), EMPTY)
    is_complex = any(array.is_complex for array in arrays.values())
    if len(arrays) < len(full):
        are_settings = NOT_NUMBERS in full.values() and not is_complex  # such as {'fc', 28e9}
        return NOT_NUMBERS if are_settings else "(cells or files that do not all hold this array)"
    first, distinct = next(iter(arrays.values())), dict.fromkeys(a.shape for a in arrays.values())
    listed = ", ".join(str(list(shape)) for shape in list(distinct)[:6])
    if first.matlab and len(distinct) > 1:
        arrays = _of_one_rank(arrays)
    shapes = {array.shape for array in arrays.values()}
    if len(set(map(len, shapes))) > 1:
        unequal = f"(cells or files of unequal size, {listed}, which make no one network)"
        return NOT_NUMBERS if first.hidden else unequal
    lengths = list(zip(*shapes, strict=True))
    shape, numbers = tuple(map(max, lengths)), np.arange(len(entries)).reshape(grid)

    def read(at: Index) -> np.ndarray:
        chosen, inside = numbers[at[: len(grid)]], at[len(grid) :]
        parts = np.stack([_read_padded(arrays.get(int(n)), shape, inside) for n in chosen.flat])
        return parts.reshape(*chosen.shape, *parts.shape[1:])

    inner = {array.padding for array in arrays.values()}
    ragged = {axis for axis, sizes in enumerate(lengths) if len(set(sizes)) > 1}
    padding = Padding(
        frozenset(len(grid) + axis for axis in ragged.union(*(p.axes for p in inner))),
        listed if ragged else max(p.shapes for p in inner),
        len(full) < len(entries) or any(p.has_empty for p in inner),
    )
    cell_axes = len(grid) + max(array.cell_axes for array in arrays.values())
    return first._replace(
        shape=grid + shape, is_complex=is_complex, read=read, cell_axes=cell_axes, padding=padding
    )


def _of_one_rank(arrays: dict[int, StoredArray]) -> dict[int, StoredArray]:
    """Put back the axes of length 1 that MATLAB drops: the last ones, and a lone struct's."""
    cell_axes = max(array.cell_axes for array in arrays.values())
    rank = cell_axes + max(len(array.shape) - array.cell_axes for array in arrays.values())

    def widened(array: StoredArray) -> StoredArray:
        before = cell_axes - array.cell_axes
        end = before + len(array.shape)
        shape = (1,) * before + array.shape + (1,) * (rank - end)
        ragged = frozenset(before + axis for axis in array.padding.axes)
        return array._replace(
            shape=shape,
            read=lambda at: np.reshape(array.read(at[before:end]), sliced_shape(shape, at)),
            cell_axes=cell_axes,
            padding=array.padding._replace(axes=ragged),
        )

    return {number: widened(array) for number, array in arrays.items()}


def _read_padded(array: StoredArray | None, shape: tuple[int, ...], at: Index) -> np.ndarray:
    """Read a slice of an element as if zeros filled it up to `shape`. None is an empty element."""
    if array and array.shape == shape:
        return array.read(at)
    piece = np.zeros(sliced_shape(shape, at), complex if array and array.is_complex else float)
    if array and 0 not in (present := sliced_shape(array.shape, at)):
        piece[tuple(map(slice, present))] = array.read(at)
    return piece
