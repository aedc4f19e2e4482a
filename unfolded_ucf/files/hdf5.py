"""HDF5 files: plain, MATLAB's v7.3, Octave's and NetCDF-4. Links to other files are ignored."""

import re
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.sparse import csc_matrix

from unfolded_ucf.base import limits
from unfolded_ucf.base.storage import check_unpacked
from unfolded_ucf.files import netcdf, stored
from unfolded_ucf.files.containers import stack
from unfolded_ucf.files.stored import EMPTY, NOT_NUMBERS, Contents, Entry, Index

is_hdf5 = h5py.is_hdf5
_MAY_BE_REVERSED = "it is plain HDF5, where MATLAB's h5write reverses the axes"
_MATLAB_DATA = re.compile(r"double|single|logical|u?int\d+|cell|struct|canonical empty")
"""These classes can hold channels. Text, tables, dates and function handles are of others."""
_OLD_STYLE_OBJECT = 2
"""An object with this `MATLAB_object_decode` is stored as a struct is."""


def open_hdf5(path: Path) -> Contents:
    """Return the file's arrays, which are read in pieces."""
    with h5py.File(path) as file:
        return _Walker(path, file).contents(file)


class _Walker:
    def __init__(self, path: Path, file: Any) -> None:
        self.path, self.file, self.nodes = path, file, 0
        self.is_netcdf = path.suffix.lower() in netcdf.SUFFIXES or "_NCProperties" in file.attrs

    def contents(self, node: Any) -> Contents:
        self.nodes += 1
        limits.check_cells(self.nodes, self.path)
        if "OCTAVE_NEW_FORMAT" in node.attrs:
            return self._octave_variable(node)
        if not _may_hold_numbers(node):
            return {"": NOT_NUMBERS}
        if "MATLAB_empty" in node.attrs:
            return {"": EMPTY}
        if "MATLAB_sparse" in node.attrs:
            return {"": self._sparse(node, int(node.attrs["MATLAB_sparse"]), "ir", "jc")}
        if isinstance(node, h5py.Group):
            return self._fields(node)
        if isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype):
            references = self._whole(node).T  # cells, or a field of a struct array
            return stack([self.contents(self.file[at]) for at in references.flat], references.shape)
        if self.is_netcdf and isinstance(node, h5py.Dataset):
            dimensions = [axis[0].name.rpartition("/")[2] for axis in node.dims if len(axis)]
            raw = self._array(node, matlab=False)
            return {"": netcdf.decoded(raw, node.attrs, dimensions, node.is_scale)}
        matlab = self.path.suffix.lower() == ".mat" or "MATLAB_class" in node.attrs
        return {"": self._array(node, matlab)}

    def _fields(self, group: Any) -> Contents:
        # Under names that start with #, MATLAB keeps what its cells refer to.
        nodes = {name: node for name, node in _members(group).items() if not name.startswith("#")}
        return stored.struct_of({name: self.contents(node) for name, node in nodes.items()})

    def _octave_variable(self, variable: Any) -> Contents:
        """Octave stores each variable as a group of its `type` and its `value`."""
        parts = _members(variable)
        kind, value = self._whole(parts["type"]).item().decode(), parts["value"]
        if "string" in kind or "OCTAVE_EMPTY_MATRIX" in value.attrs:
            return {"": NOT_NUMBERS if "string" in kind else EMPTY}
        if isinstance(value, h5py.Dataset):
            raw = stored.with_traits(self._array(value, matlab=False), hidden=True, ambiguity="")
            return {"": self._array(value, matlab=True), "value": raw}
        members = _members(value)
        if "sparse" in kind:
            return {"": self._sparse(value, int(self._whole(members["nr"])), "ridx", "cidx")}
        if kind != "cell":
            return self._fields(value) if "struct" in kind else {"": NOT_NUMBERS}
        reversed_shape = self._whole(members.pop("dims")).tolist()
        cells = [self.contents(members[name]) for name in sorted(members)]
        order = np.arange(len(cells)).reshape(reversed_shape).T
        return stack([cells[number] for number in order.flat], order.shape)

    def _array(self, node: Any, matlab: bool) -> Entry:
        """MATLAB and Octave write column by column, so HDF5 lists their axes backwards."""
        if not isinstance(node, h5py.Dataset) or node.shape is None or node.dtype.kind == "O":
            return NOT_NUMBERS
        if node.external or node.is_virtual:
            return "(stored in other files, which are never opened)"
        shape, ambiguity = (node.shape[::-1], "") if matlab else (node.shape, _MAY_BE_REVERSED)
        read = partial(_read, self.path, node.ref, matlab)
        return stored.make_entry(shape, node.dtype, read, matlab=matlab, ambiguity=ambiguity)

    def _sparse(self, group: Any, rows: int, row_key: str, column_key: str) -> Entry:
        parts = {name: self._whole(node).ravel() for name, node in _members(group).items()}
        starts, nothing = parts[column_key].astype(int), np.zeros(0)
        values, index = parts.get("data", nothing), parts.get(row_key, nothing).astype(int)
        if values.dtype.names:
            values = values["real"] + 1j * values["imag"]
        check_unpacked(8 * rows, self.path)
        matrix = csc_matrix((values, index, starts), (rows, len(starts) - 1))
        matrix.check_format()
        return stored.sparse_entry(matrix)

    def _whole(self, node: Any) -> np.ndarray:
        if node.external or node.is_virtual:
            raise ValueError("a part is stored in another file")
        check_unpacked(node.nbytes, self.path)
        return np.asarray(node[()])


def _may_hold_numbers(node: Any) -> bool:
    kind = node.attrs.get("MATLAB_class", "double")
    is_data = _MATLAB_DATA.fullmatch(kind.decode() if isinstance(kind, bytes) else str(kind))
    return bool(is_data or node.attrs.get("MATLAB_object_decode") == _OLD_STYLE_OBJECT)


def _members(group: Any) -> dict[str, Any]:
    return {n: group[n] for n in group if isinstance(group.get(n, getlink=True), h5py.HardLink)}


def _read(path: Path, reference: Any, reverse: bool, at: Index) -> np.ndarray:
    with h5py.File(path) as file:
        dataset = file[reference]
        return np.asarray(dataset[at[::-1]]).T if reverse else np.asarray(dataset[at])
