"""HDF5 files: plain ones, MATLAB's v7.3 and Octave's. Links to other files are never followed."""

from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.sparse import csc_matrix

from unfolded_ucf.base import limits
from unfolded_ucf.base.storage import check_unpacked
from unfolded_ucf.files import stored
from unfolded_ucf.files.stored import NOT_NUMBERS, Contents, Entry, Index, stack

is_hdf5 = h5py.is_hdf5
_MAY_BE_REVERSED = "it is plain HDF5, where MATLAB's h5write reverses the axes"


def open_hdf5(path: Path) -> Contents:
    """Return the file's arrays, which are read in pieces."""
    with h5py.File(path) as file:
        return _Walker(path, file).contents(file)


class _Walker:
    def __init__(self, path: Path, file: Any) -> None:
        self.path, self.file, self.nodes = path, file, 0

    def contents(self, node: Any) -> Contents:
        self.nodes += 1
        limits.check_cells(self.nodes, self.path)
        if "OCTAVE_NEW_FORMAT" in node.attrs:
            return self._octave_variable(node)
        if "MATLAB_sparse" in node.attrs:
            return {"": self._sparse(node, int(node.attrs["MATLAB_sparse"]), "ir", "jc")}
        if isinstance(node, h5py.Group):
            return self._fields(node)
        if isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype):
            references = self._whole(node).T  # cells, or a field of a struct array
            return stack([self.contents(self.file[at]) for at in references.flat], references.shape)
        if node.attrs.get("MATLAB_class") in (b"char", "char") or "MATLAB_empty" in node.attrs:
            return {"": NOT_NUMBERS}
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
            return {"": NOT_NUMBERS}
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
        if not isinstance(node, h5py.Dataset) or node.shape is None:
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


def _members(group: Any) -> dict[str, Any]:
    return {n: group[n] for n in group if isinstance(group.get(n, getlink=True), h5py.HardLink)}


def _read(path: Path, reference: Any, reverse: bool, at: Index) -> np.ndarray:
    with h5py.File(path) as file:
        dataset = file[reference]
        return np.asarray(dataset[at[::-1]]).T if reverse else np.asarray(dataset[at])
