"""The arrays of a file, which are read only when a piece is asked for."""

import math
import re
from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

Index = tuple[slice, ...]


class Padding(NamedTuple):
    """Where a container's elements were filled up with zeros, so that they make one array."""

    axes: frozenset[int] = frozenset()
    """The elements differ in length along these axes."""
    shapes: str = ""
    """These are some of their shapes, for messages."""
    has_empty: bool = False
    """Some elements are empty, and are read as all zeros."""


class StoredArray(NamedTuple):
    """An array with its axes as its author saw them. `read` takes one slice for each axis."""

    shape: tuple[int, ...]
    is_complex: bool
    read: Callable[[Index], np.ndarray]
    cell_axes: int = 0
    """This many of the first axes run over a container: cells, structs, a list or files."""
    matlab: bool = False
    """MATLAB or Octave wrote it. They have no vectors, and drop trailing axes of length 1."""
    ambiguity: str = ""
    """If the file leaves the order of the axes open, this says why."""
    from_parts: bool = False
    """The file has the real part and the imaginary part as two arrays."""
    hidden: bool = False
    """It is a part or a second view of another array, and is used only if asked for by name."""
    dimensions: tuple[str, ...] = ()
    """The file has these names for the axes, as NetCDF does."""
    padding: Padding = Padding()


Entry = StoredArray | str
"""An entry of a file is an array, or else text that says why it is of no use."""
Contents = dict[str, Entry]
"""Keys have / between the levels of a struct. An array by itself has the empty key."""
NOT_NUMBERS, EMPTY = "(not numbers)", "(empty)"


def make_entry(shape: Sequence[int], dtype: np.dtype, read: Callable, **traits: Any) -> Entry:
    """Make the entry for an array of this type. A compound of two parts is complex."""
    fields = {name.lower(): name for name in dtype.names or ()}
    if set(fields) in ({"real", "imag"}, {"re", "im"}, {"r", "i"}):
        imag, real = (fields[name] for name in sorted(fields))

        def read_compound(at: Index) -> np.ndarray:
            values = read(at)
            return values[real] + 1j * values[imag]

        return StoredArray(tuple(shape), True, read_compound, **traits)
    if dtype.kind in "biufc":
        return StoredArray(tuple(shape), dtype.kind == "c", read, **traits)
    return "(pickled objects, which are never loaded)" if dtype.kind == "O" else NOT_NUMBERS


def sparse_entry(matrix: Any) -> Entry:
    """Make the entry for a SciPy sparse matrix, which is how MATLAB's are read."""
    rows = matrix.tocsr()
    return make_entry(rows.shape, rows.dtype, lambda at: rows[at].toarray(), matlab=True)


def struct_of(fields: dict[str, Contents]) -> Contents:
    """Return the contents of a struct or group, with each field's name before that field's keys."""
    return {
        "/".join(filter(None, (name, key))): entry
        for name, contents in fields.items()
        for key, entry in contents.items()
    }


def unflattened(array: StoredArray, factors: Sequence[Sequence[int]]) -> StoredArray:
    """Return a view in which each axis is split into its factors, the outermost first."""
    factors = factors[: len(array.shape)]  # MATLAB does not store trailing axes of length 1
    if all(len(lengths) == 1 for lengths in factors):
        return array

    def read(at: Index) -> np.ndarray:
        slices, stored_at, picks = iter(at), [], []
        for lengths in factors:
            indices = [np.arange(*next(slices).indices(length)) for length in lengths]
            flat = np.ravel_multi_index(np.ix_(*indices), lengths).ravel()
            step = int(np.gcd.reduce(flat - flat[0])) or 1
            stored_at.append(slice(int(flat[0]), int(flat[-1]) + 1, step))
            picks.append((flat - flat[0]) // step)
        return array.read(tuple(stored_at))[np.ix_(*picks)].reshape(sliced_shape(shape, at))

    shape, cell_axes = tuple(chain(*factors)), sum(map(len, factors[: array.cell_axes]))
    return array._replace(shape=shape, read=read, cell_axes=cell_axes)


def sliced_shape(shape: Sequence[int], at: Index) -> list[int]:
    """Return the shape of a slice of an array."""
    return [len(range(size)[part]) for size, part in zip(shape, at, strict=True)]


def join_parts(real: Entry, imag: Entry) -> Entry:
    """Join a real part and an imaginary part into one complex array."""
    if isinstance(real, str) or isinstance(imag, str) or real.shape != imag.shape:
        return "(real and imaginary parts that differ in shape)"
    if real.is_complex or imag.is_complex:
        return "(parts that are complex already)"
    joined = real._replace(is_complex=True, from_parts=True)
    return joined._replace(read=lambda at: real.read(at) + 1j * imag.read(at))


def join_named_parts(contents: Contents) -> Contents:
    """Add the array X for each pair X_real and X_imag, X_re and X_im, or XReal and XImag."""
    keys = {key.lower(): key for key in contents}
    for key, real in list(contents.items()):
        if match := re.fullmatch(r"(.*?)([_./]?)(real|re)", key, re.IGNORECASE):
            ending = {"real": "imag", "re": "im"}[match[3].lower()]
            partner, whole = keys.get((match[1] + match[2] + ending).lower()), match[1] or "h"
            if partner and whole not in contents:
                contents[whole] = join_parts(real, contents[partner])
                for part in (key, partner):
                    contents[part] = with_traits(contents[part], hidden=True)
    return contents


def with_traits(entry: Entry, **traits: Any) -> Entry:
    """Change some fields of an entry, if it is an array."""
    return entry if isinstance(entry, str) else entry._replace(**traits)


def candidates(contents: Contents) -> Contents:
    """Return what could be channels, a mask or weights: no text, scalars or hidden arrays."""
    return {
        key: entry
        for key, entry in contents.items()
        if entry not in (NOT_NUMBERS, EMPTY)
        and (isinstance(entry, str) or (math.prod(entry.shape) != 1 and not entry.hidden))
    }


def in_numeric_order(name: str) -> str:
    """Return a key for sorting, by which bs2 comes before bs10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), name)
