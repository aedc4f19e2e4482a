"""The numeric arrays in a file, by name, whatever tool saved it. Nothing is ever unpickled."""

import math
import re
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.base.storage import check_unpacked, load_tensors, reading

Index = tuple[slice, ...]


class Stored(NamedTuple):
    """An array that is read when asked, with axes as its author saw them."""

    shape: tuple[int, ...]
    is_complex: bool
    read: Callable[[Index], np.ndarray]
    """Takes one slice per axis."""
    cells: bool = False
    """Whether axis 0 runs over the cells of a cell array or list."""

    def whole(self) -> np.ndarray:
        """All of it."""
        return self.read((slice(None),) * len(self.shape))


Contents = dict[str, Stored | str]
"""Arrays by name. Text says why that entry cannot be used."""


def open_file(path: Path) -> Contents:
    """What a file holds. An array without a name, as in `.npy`, is called `h`."""
    with reading(path, "a channel file"):
        if path.suffix.lower() not in _READERS:
            raise InputError(f"{path} has no known suffix: give one of {', '.join(_READERS)}")
        return _with_pairs(dict(_READERS[path.suffix.lower()](path)))


def describe(contents: Contents) -> str:
    """The names and shapes, for messages."""
    shapes = {k: v if isinstance(v, str) else list(v.shape) for k, v in contents.items()}
    listed = [f"{name!r} {shape}" for name, shape in shapes.items()]
    return ", ".join(listed[:12] + ["..."] * (len(listed) > 12)) or "no arrays"


def stack_cells(cells: Sequence[Stored | str]) -> Stored | str:
    """Arrays of one shape as one, with a new first axis."""
    arrays = [cell for cell in cells if isinstance(cell, Stored)]
    if not arrays or len(arrays) < len(cells):
        return "(cells that are not all numeric arrays)"
    shapes = list(dict.fromkeys(array.shape for array in arrays))
    if len(shapes) > 1:
        sizes = ", ".join(str(list(shape)) for shape in shapes[:6])
        return f"(cells of unequal size, {sizes}, which cannot be the APs of one network)"

    def read(index: Index) -> np.ndarray:
        return np.stack([array.read(index[1:]) for array in arrays[index[0]]])

    return Stored((len(arrays), *shapes[0]), any(a.is_complex for a in arrays), read, cells=True)


def join_parts(real: Stored | str, imag: Stored | str) -> Stored | str:
    """Real and imaginary parts as one array."""
    if isinstance(real, str) or isinstance(imag, str) or real.shape != imag.shape:
        return "(real and imaginary parts that differ in shape)"
    if real.is_complex or imag.is_complex:
        return "(parts that are complex already)"
    return real._replace(is_complex=True, read=lambda at: real.read(at) + 1j * imag.read(at))


def _with_pairs(contents: Contents) -> Contents:
    """Arrays named as X_real and X_imag, or X_re and X_im, become the one array X."""
    for name in list(contents):
        if match := re.fullmatch(r"(?:(.*)([_./]))?(real|re)", name):
            partner = name[: match.start(3)] + {"real": "imag", "re": "im"}[match[3]]
            if partner in contents and (match[1] or "h") not in contents:
                contents[match[1] or "h"] = join_parts(contents[name], contents[partner])
    return contents


def _array(shape: Sequence[int], dtype: np.dtype, read: Callable[[Index], Any]) -> Stored | str:
    names = {name.lower(): name for name in dtype.names or ()}
    for real, imag in (("real", "imag"), ("re", "im"), ("r", "i")):
        if set(names) == {real, imag}:

            def read_compound(at: Index, re: str = names[real], im: str = names[imag]) -> Any:
                values = read(at)
                return values[re] + 1j * values[im]

            return Stored(tuple(shape), True, read_compound)
    if dtype.kind in "biufc":
        return Stored(tuple(shape), dtype.kind == "c", read)
    return "(pickled objects, which are never loaded)" if dtype.kind == "O" else "(not numbers)"


def _npy_header(file: Any) -> tuple[tuple[int, ...], np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    reader = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = reader(file)
    return shape, dtype


def _npy(path: Path) -> Iterator[tuple[str, Stored | str]]:
    with path.open("rb") as file:
        shape, dtype = _npy_header(file)
    # Mapped afresh for each piece, so that pages already read do not stay resident.
    yield "h", _array(shape, dtype, lambda at: np.array(np.load(path, mmap_mode="r")[at]))


def _npz(path: Path) -> Iterator[tuple[str, Stored | str]]:
    @cache
    def load(member: str, size: int) -> np.ndarray:
        check_unpacked(size, path)
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    def read(member: str, size: int, at: Index) -> np.ndarray:
        return load(member, size)[at]

    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    shape, dtype = _npy_header(file)
                size = math.prod(shape) * dtype.itemsize
                yield member[:-4], _array(shape, dtype, partial(read, member, size))


def _walk(name: str, value: Any) -> Iterator[tuple[str, Stored | str]]:
    """Arrays in the containers that `torch.load` and `loadmat` return."""
    if isinstance(value, torch.Tensor):
        value = value.detach().to_dense().resolve_conj().resolve_neg()
        wider = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}
        value = value.to(wider.get(value.dtype, value.dtype)).numpy()
    elif hasattr(value, "toarray"):  # MATLAB's sparse masks
        value = value.toarray()
    elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:  # a struct
        value = {key: value.flat[0][key] for key in value.dtype.names}
    elif isinstance(value, np.ndarray) and value.dtype.kind == "O" and value.size in value.shape:
        value = list(value.flat)
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _walk(f"{name}/{key}" if name else str(key), item)
    elif isinstance(value, list | tuple):
        yield name or "h", stack_cells([dict(_walk("h", v)).get("h", "") for v in value])
    elif isinstance(value, np.ndarray) and value.dtype.kind == "O":
        yield name, _CELL_GRID
    elif isinstance(value, np.ndarray):
        yield name or "h", _array(value.shape, value.dtype, value.__getitem__)


_CELL_GRID = "(a grid of cells: save a row of cells, one per AP)"


def _pt(path: Path) -> Iterator[tuple[str, Stored | str]]:
    return _walk("", load_tensors(path))


def _mat(path: Path) -> Iterator[tuple[str, Stored | str]]:
    import h5py
    import scipy.io

    if h5py.is_hdf5(path):
        return _hdf5(path, matlab=True)
    declared = sum(math.prod(shape) * 8 for _, shape, _ in scipy.io.whosmat(path))
    check_unpacked(max(declared, _mat5_unpacked(path)), path)
    return _walk("", {k: v for k, v in scipy.io.loadmat(path).items() if not k.startswith("__")})


def _mat5_unpacked(path: Path) -> int:
    """The sizes that a v5 file's variables declare, which for cells `whosmat` does not tell."""
    total = 0
    with path.open("rb") as file:
        tag = "<II" if file.read(128)[-2:] == b"IM" else ">II"
        while len(head := file.read(8)) == 8:
            kind, size = struct.unpack(tag, head)
            end = file.tell() + size
            if kind == 15:  # compressed: the real tag is inside
                size = struct.unpack(tag, zlib.decompressobj().decompress(file.read(4096), 8))[1]
            total += size
            file.seek(end)
    return total


def _hdf5(path: Path, matlab: bool = False) -> Iterator[tuple[str, Stored | str]]:
    import h5py

    def read(name: str, reverse: bool, at: Index) -> np.ndarray:
        with h5py.File(path) as file:
            return np.asarray(file[name][at[::-1]]).T if reverse else np.asarray(file[name][at])

    def entry(node: Any) -> Stored | str:
        if not isinstance(node, h5py.Dataset) or node.shape is None:
            return "(not numbers)"
        if node.external or node.is_virtual:
            return "(stored in other files, which are never opened)"
        if h5py.check_ref_dtype(node.dtype):
            cells = node[()].flat if node.size in node.shape and node.size <= 10**6 else None
            return _CELL_GRID if cells is None else stack_cells([entry(file[c]) for c in cells])
        if node.attrs.get("MATLAB_class") in (b"char", "char") or "MATLAB_empty" in node.attrs:
            return "(not numbers)"
        # MATLAB writes column-major, so HDF5 lists its axes backwards.
        reverse = matlab or "MATLAB_class" in node.attrs
        shape = node.shape[::-1] if reverse else node.shape
        return _array(shape, node.dtype, partial(read, node.name, reverse))

    with h5py.File(path) as file:
        names: list[str] = []
        file.visit(names.append)
        for name in names:
            if not name.startswith("#") and isinstance(file[name], h5py.Dataset):
                yield name, entry(file[name])


_READERS: dict[str, Callable[[Path], Iterator[tuple[str, Stored | str]]]] = {
    ".npz": _npz,
    ".npy": _npy,
    ".mat": _mat,
    ".h5": _hdf5,
    ".hdf5": _hdf5,
    ".hdf": _hdf5,
    ".pt": _pt,
    ".pth": _pt,
}
