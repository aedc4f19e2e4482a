"""The numeric arrays in a file, by name, whatever tool saved it. Nothing is ever unpickled."""

import glob
import math
import re
import zipfile
from collections.abc import Callable, Mapping
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from numpy.lib import format as npy

from unfolded_ucf.base import limits
from unfolded_ucf.base.errors import InputError
from unfolded_ucf.base.storage import archive_size, check_unpacked, load_tensors, reading
from unfolded_ucf.files import mat5, stored
from unfolded_ucf.files.containers import stack
from unfolded_ucf.files.stored import EMPTY, NOT_NUMBERS, Contents, Index, make_entry

_SUFFIXES = (".npz", ".npy", ".mat", ".h5", ".hdf5", ".hdf", ".pt", ".pth", ".nc", ".nc4", ".cdf")
_OCTAVE_STARTS = (b"# Created by Octave", b"# name:", b"Octave-1-")
_ZIP_OR_ASCII = re.compile(rb"(?s)\x1f\x8b.*|[-+.eE\d\s]+")
"""This matches the start of what Octave's `save -zip` and `save -ascii` write."""


def find_files(path: Path) -> list[Path]:
    """Return the file; or if there is none of that name, those that match it as a pattern."""
    if path.exists() or not glob.has_magic(str(path)):
        return [path]
    names = sorted(glob.glob(str(path)), key=stored.in_numeric_order)  # noqa: PTH207
    if not names:
        raise InputError(f"no file matches {path}: give the path of a channel file, or a pattern")
    limits.check_cells(len(names), path)
    return [Path(name) for name in names]


def open_file(path: Path) -> Contents:
    """Return what a file holds. An array without a name, as in `.npy`, is called `h`.

    The files of a pattern are a container, and so the first axis of each array.
    """
    files, size, elements = find_files(path), 0, []
    for file in files:
        with reading(file, "a channel file"):
            opener = _opener(file)
            if len(files) > 1:
                check_unpacked(size := size + _bytes_in_memory(file, opener), path)
            elements.append(opener(file))
    contents = elements[0] if files == [path] else stack(elements, [len(files)])
    for key in {"", "arr_0"} & set(contents):  # np.savez calls an array with no keyword arr_0
        contents[key] = stored.with_traits(contents[key], ambiguity="the array has no name")
    return stored.join_named_parts({key or "h": entry for key, entry in contents.items()})


def _opener(path: Path) -> Callable[[Path], Contents]:
    with path.open("rb") as file:
        start, suffix = file.read(32), path.suffix.lower()
    if start.startswith(_OCTAVE_STARTS) or (suffix == ".mat" and _ZIP_OR_ASCII.fullmatch(start)):
        raise InputError(f"{path} is in one of Octave's own formats: save it there with save -v7")
    if suffix in (".csv", ".tsv", ".txt"):
        raise InputError(
            f"{path} is a table of text, which says nothing of axes: "
            "load it in your own tool, and save one complex array as .npz or .mat"
        )
    if suffix not in _SUFFIXES:
        raise InputError(f"{path} has no known suffix: give one of {', '.join(_SUFFIXES)}")
    if suffix in (".npz", ".npy", ".pt", ".pth"):
        return {".npz": _open_npz, ".npy": _open_npy}.get(suffix, _open_pt)
    from unfolded_ucf.files import hdf5, netcdf  # h5py and SciPy are slow to import

    if hdf5.is_hdf5(path) or suffix not in (".mat", *netcdf.SUFFIXES):
        return hdf5.open_hdf5
    return _open_mat5 if suffix == ".mat" else netcdf.open_classic


def _bytes_in_memory(path: Path, opener: Callable[[Path], Contents]) -> int:
    """Return the memory that a file takes once it is read: none, if it is read in pieces."""
    if opener in (_open_npz, _open_pt):
        return archive_size(path)
    return mat5.unpacked_size(path) if opener is _open_mat5 else 0


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    is_old = npy.read_magic(file) == (1, 0)
    return npy.read_array_header_1_0(file) if is_old else npy.read_array_header_2_0(file)


def _open_npy(path: Path) -> Contents:
    with path.open("rb") as file:
        shape, fortran, dtype = _npy_header(file)
        offset = file.tell()

    def read(at: Index) -> np.ndarray:
        # Mapped afresh for each piece, so that pages already read do not stay resident.
        with path.open("rb") as file:
            return np.array(np.memmap(file, dtype, "r", offset, shape, "F" if fortran else "C")[at])

    return {"": make_entry(shape, dtype, read)}


def _open_npz(path: Path) -> Contents:
    @cache
    def load(member: str, size: int) -> np.ndarray:
        check_unpacked(size, path)
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return npy.read_array(file, allow_pickle=False)

    def entry(member: str) -> stored.Entry:
        with archive.open(member) as file:
            shape, _, dtype = _npy_header(file)
        size = math.prod(shape) * dtype.itemsize
        return make_entry(shape, dtype, lambda at: load(member, size)[at])

    with zipfile.ZipFile(path) as archive:
        return {name[:-4]: entry(name) for name in archive.namelist() if name.endswith(".npy")}


def _contents_of(value: Any, matlab: bool) -> Contents:
    """Find the arrays in whatever `torch.load` or `loadmat` returns."""
    walk = partial(_contents_of, matlab=matlab)
    if value is None:
        return {"": EMPTY}
    if matlab and mat5.is_opaque(value):
        return {"": NOT_NUMBERS}
    if isinstance(value, torch.Tensor):
        value = value.detach().to_dense().resolve_conj().resolve_neg()
        wider = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}
        value = value.to(wider.get(value.dtype, value.dtype)).numpy()
    if isinstance(value, np.ndarray) and value.dtype.names:  # a struct, or an array of them
        structs = [walk({key: item[key] for key in value.dtype.names}) for item in value.flat]
        return structs[0] if len(structs) == 1 else stack(structs, value.shape)
    if isinstance(value, Mapping):
        return stored.struct_of({str(key): walk(item) for key, item in value.items()})
    if isinstance(value, list | tuple):
        return stack([walk(item) for item in value], [len(value)])
    if hasattr(value, "tocsr"):
        return {"": stored.sparse_entry(value)}
    if not isinstance(value, np.ndarray | int | float | complex):
        return {"": NOT_NUMBERS}
    value = np.asarray(value)
    if value.dtype.kind == "O" and value.ndim:  # cells
        return stack([walk(item) for item in value.flat], value.shape)
    return {"": make_entry(value.shape, value.dtype, value.__getitem__, matlab=matlab)}


def _open_pt(path: Path) -> Contents:
    return _contents_of(load_tensors(path), matlab=False)


def _open_mat5(path: Path) -> Contents:
    return _contents_of(mat5.load_variables(path), matlab=True)
