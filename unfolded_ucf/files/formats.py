"""The numeric arrays in a file, by name, whatever tool saved it. Nothing is ever unpickled."""

import glob
import math
import re
import zipfile
from collections.abc import Callable, Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unfolded_ucf.base import limits
from unfolded_ucf.base.errors import InputError
from unfolded_ucf.base.storage import check_unpacked, load_tensors, reading
from unfolded_ucf.files import mat5
from unfolded_ucf.files.stored import (
    NOT_NUMBERS,
    Contents,
    Index,
    Stored,
    below,
    in_numeric_order,
    stack,
    stored,
    stored_sparse,
    with_pairs,
)

_OCTAVES_OWN = (b"# Created by Octave", b"# name:", b"Octave-1-")
"""How its text and binary formats begin."""


def find_files(path: Path) -> list[Path]:
    """The file; or if there is none of that name, those that match it as a pattern."""
    if path.exists() or not glob.has_magic(str(path)):
        return [path]
    names = sorted(glob.glob(str(path)), key=in_numeric_order)  # noqa: PTH207
    if not names:
        raise InputError(f"no file matches {path}: give the path of a channel file, or a pattern")
    limits.check_cells(len(names), path)
    return [Path(name) for name in names]


def open_file(path: Path) -> Contents:
    """What a file holds. An array without a name, as in `.npy`, is called `h`.

    The files of a pattern are a container, and so the first axis of each array.
    """
    files, size = find_files(path), 0
    elements = []
    for file in files:
        with reading(file, "a channel file"):
            reader = _reader(file)
            if len(files) > 1:
                check_unpacked(size := size + _bytes_held(file), path)
            elements.append(reader(file))
    contents = elements[0] if files == [path] else stack(elements, [len(files)])
    for name in ("", "arr_0"):  # the second is what np.savez calls an array with no keyword
        if isinstance(array := contents.get(name), Stored):
            contents[name] = array._replace(doubt="the array has no name")
    return with_pairs({name or "h": entry for name, entry in contents.items()})


def _reader(path: Path) -> Callable[[Path], Contents]:
    with path.open("rb") as file:
        start, suffix = file.read(32), path.suffix.lower()
    as_mat = suffix == ".mat" and re.fullmatch(
        rb"(?s)\x1f\x8b.*|[-+.eE\d\s]+", start
    )  # -zip, -ascii
    if as_mat or start.startswith(_OCTAVES_OWN):
        raise InputError(f"{path} is in one of Octave's own formats: save it there with save -v7")
    if suffix in (".csv", ".tsv", ".txt"):
        raise InputError(
            f"{path} is a table of text, which says nothing of axes: "
            "load it in your own tool, and save one complex array as .npz or .mat"
        )
    if suffix not in _READERS:
        raise InputError(f"{path} has no known suffix: give one of {', '.join(_READERS)}")
    return _READERS[suffix]


def _bytes_held(path: Path) -> int:
    """The memory that a file takes once it is read: none, if it is read in pieces."""
    if _READERS[path.suffix.lower()] in (_npz, _pt):
        with zipfile.ZipFile(path) as archive:
            return sum(member.file_size for member in archive.infolist())
    return mat5.unpacked_size(path) if path.suffix.lower() == ".mat" and not _is_hdf5(path) else 0


def _npy_header(file: Any) -> tuple[tuple[int, ...], bool, np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(
        file
    )


def _npy(path: Path) -> Contents:
    with path.open("rb") as file:
        shape, fortran, dtype = _npy_header(file)
        offset = file.tell()

    def read(at: Index) -> np.ndarray:
        # Mapped afresh for each piece, so that pages already read do not stay resident.
        with path.open("rb") as file:
            return np.array(np.memmap(file, dtype, "r", offset, shape, "F" if fortran else "C")[at])

    return {"": stored(shape, dtype, read)}


def _npz(path: Path) -> Contents:
    @cache
    def load(member: str, size: int) -> np.ndarray:
        check_unpacked(size, path)
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    def read(member: str, size: int, at: Index) -> np.ndarray:
        return load(member, size)[at]

    contents = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    shape, _, dtype = _npy_header(file)
                size = math.prod(shape) * dtype.itemsize
                contents[member[:-4]] = stored(shape, dtype, partial(read, member, size))
    return contents


def _walk(value: Any, matlab: bool) -> Contents:
    """The arrays in whatever `torch.load` or `loadmat` returns."""
    if isinstance(value, torch.Tensor):
        value = value.detach().to_dense().resolve_conj().resolve_neg()
        wider = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}
        value = value.to(wider.get(value.dtype, value.dtype)).numpy()
    if isinstance(value, np.ndarray) and value.dtype.names:  # a struct, or an array of them
        structs = [{key: item[key] for key in value.dtype.names} for item in value.flat]
        if len(structs) != 1:
            return stack([_walk(item, matlab) for item in structs], value.shape)
        value = structs[0]
    if isinstance(value, Mapping):
        fields = (below(str(key), _walk(item, matlab)) for key, item in value.items())
        return {name: entry for field in fields for name, entry in field.items()}
    if isinstance(value, list | tuple):
        return stack([_walk(item, matlab) for item in value], [len(value)])
    if hasattr(value, "tocsr"):
        return {"": stored_sparse(value)}
    if not isinstance(value, np.ndarray | int | float | complex):
        return {"": NOT_NUMBERS}
    value = np.asarray(value)
    if value.dtype.kind == "O" and value.ndim:  # cells
        return stack([_walk(item, matlab) for item in value.flat], value.shape)
    return {"": stored(value.shape, value.dtype, value.__getitem__, matlab=matlab)}


def _pt(path: Path) -> Contents:
    return _walk(load_tensors(path), matlab=False)


def _mat(path: Path) -> Contents:
    return _hdf5(path) if _is_hdf5(path) else _walk(mat5.load_variables(path), matlab=True)


def _is_hdf5(path: Path) -> bool:
    import h5py

    return h5py.is_hdf5(path)


def _hdf5(path: Path) -> Contents:
    from unfolded_ucf.files.hdf5 import open_hdf5  # h5py and SciPy are slow to import

    return open_hdf5(path)


_READERS: dict[str, Callable[[Path], Contents]] = {
    ".npz": _npz,
    ".npy": _npy,
    ".mat": _mat,
    ".h5": _hdf5,
    ".hdf5": _hdf5,
    ".hdf": _hdf5,
    ".pt": _pt,
    ".pth": _pt,
}
