"""Arrays in a file, read when asked. A container of arrays is one array with more leading axes."""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

Index = tuple[slice, ...]


class Stored(NamedTuple):
    """An array, with its axes as its author saw them."""

    shape: tuple[int, ...]
    is_complex: bool
    read: Callable[[Index], np.ndarray]
    """Takes one slice per axis."""
    cells: int = 0
    """How many of the first axes run over cells, structs, lists or files."""
    matlab: bool = False
    """From MATLAB or Octave, which have no vectors, and drop trailing axes of length 1."""
    doubt: str = ""
    """Why the file leaves its axes open to a guess, if it does."""
    joined: bool = False
    """Whether it is made of a real array and an imaginary one."""
    aside: bool = False
    """Another view of an array that is also listed. It is used only when asked for by name."""


Contents = dict[str, Stored | str]
"""Arrays by name, with / between the levels of a struct. Text says why an entry is of no use."""
NOT_NUMBERS = "(not numbers)"


def stored(
    shape: Sequence[int], dtype: np.dtype, read: Callable[[Index], Any], **traits: Any
) -> Stored | str:
    """An entry for an array of this type. A compound of two parts is complex."""
    names = {name.lower(): name for name in dtype.names or ()}
    for real, imag in (("real", "imag"), ("re", "im"), ("r", "i")):
        if set(names) == {real, imag}:

            def read_compound(at: Index, re: str = names[real], im: str = names[imag]) -> Any:
                values = read(at)
                return values[re] + 1j * values[im]

            return Stored(tuple(shape), True, read_compound, **traits)
    if dtype.kind in "biufc":
        return Stored(tuple(shape), dtype.kind == "c", read, **traits)
    return "(pickled objects, which are never loaded)" if dtype.kind == "O" else NOT_NUMBERS


def stored_sparse(matrix: Any) -> Stored | str:
    """An entry for one of SciPy's sparse matrices, as MATLAB's are read."""
    rows = matrix.tocsr()
    return stored(rows.shape, rows.dtype, lambda at: rows[at].toarray(), matlab=True)


def below(name: str, contents: Contents) -> Contents:
    """A struct's field `name`. An array by itself has the name ''."""
    return {"/".join(filter(None, (name, key))): entry for key, entry in contents.items()}


def stack(elements: Sequence[Contents], shape: Sequence[int]) -> Contents:
    """A container of that shape, from its elements in C order: one array for each name in them.

    A row or a column gives one axis, and a grid keeps its own.
    """
    grid = tuple(shape) if sum(size != 1 for size in shape) > 1 else (len(elements),)
    names = dict.fromkeys(name for element in elements for name in element)
    return {name: _stacked([element.get(name) for element in elements], grid) for name in names}


def _stacked(entries: Sequence[Stored | str | None], grid: tuple[int, ...]) -> Stored | str:
    arrays = [entry for entry in entries if isinstance(entry, Stored)]
    if not arrays:
        return next(entry for entry in entries if entry)
    if len(arrays) < len(entries):
        return "(cells or files that do not all hold this array)"
    shapes = list(dict.fromkeys(array.shape for array in arrays))
    if len(shapes) > 1:
        sizes = ", ".join(str(list(shape)) for shape in shapes[:6])
        return f"(cells or files of unequal size, {sizes}, which make no one network)"
    numbers = np.arange(len(arrays)).reshape(grid)

    def read(at: Index) -> np.ndarray:
        chosen = numbers[at[: len(grid)]]
        parts = np.stack([arrays[number].read(at[len(grid) :]) for number in chosen.flat])
        return parts.reshape(*chosen.shape, *parts.shape[1:])

    return arrays[0]._replace(
        shape=(*grid, *shapes[0]),
        is_complex=any(array.is_complex for array in arrays),
        read=read,
        cells=len(grid) + arrays[0].cells,
    )


def join_parts(real: Stored | str, imag: Stored | str) -> Stored | str:
    """Real and imaginary parts as one array."""
    if isinstance(real, str) or isinstance(imag, str) or real.shape != imag.shape:
        return "(real and imaginary parts that differ in shape)"
    if real.is_complex or imag.is_complex:
        return "(parts that are complex already)"
    return real._replace(
        is_complex=True, joined=True, read=lambda at: real.read(at) + 1j * imag.read(at)
    )


def with_pairs(contents: Contents) -> Contents:
    """Arrays named as X_real and X_imag, X_re and X_im, or XReal and XImag, become the one X."""
    names = {name.lower(): name for name in contents}
    for name, real in list(contents.items()):
        if match := re.fullmatch(r"(.*?)([_./]?)(real|re)", name, re.IGNORECASE):
            ending = {"real": "imag", "re": "im"}[match[3].lower()]
            partner, whole = names.get((match[1] + match[2] + ending).lower()), match[1] or "h"
            if partner and whole not in contents:
                contents[whole] = join_parts(real, contents[partner])
                for part in (name, partner):
                    if isinstance(array := contents[part], Stored):
                        contents[part] = array._replace(aside=True)
    return contents


def listed(contents: Contents) -> Contents:
    """The entries that could be channels, masks or weights: no text, scalars or second views."""
    return {
        name: entry
        for name, entry in contents.items()
        if entry != NOT_NUMBERS
        and (isinstance(entry, str) or (math.prod(entry.shape) != 1 and not entry.aside))
    }


def describe(contents: Contents) -> str:
    """The names and shapes, for messages."""
    shown = listed(contents) or contents
    shapes = [f"{k!r} {v if isinstance(v, str) else list(v.shape)}" for k, v in shown.items()]
    return ", ".join(shapes[:12] + ["..."] * (len(shapes) > 12)) or "no arrays"


def in_numeric_order(name: str) -> str:
    """A key for sorting, by which bs2 comes before bs10."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), name)
