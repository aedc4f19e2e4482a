"""MATLAB's v5 to v7 files. SciPy reads them, once they are measured and, if need be, mended."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from unfolded_ucf.base.storage import check_unpacked

_HEADER, _BYTE_ORDERS = 128, {b"IM": "<", b"MI": ">"}
_MATRIX, _COMPRESSED = 14, 15
_SPARSE, _OPAQUE, _LOGICAL, _LOGICAL_BYTES = 5, 17, 0x200, 0x209
_START = 1024
"""So many bytes of a variable hold its flags and its shape."""


def load_variables(path: Path) -> dict[str, Any]:
    """Return the file's variables, as `scipy.io.loadmat` gives them."""
    import scipy.io  # which is slow to import

    check_unpacked(unpacked_size(path), path)
    with warnings.catch_warnings():
        # SciPy gives the one name None to every string, table, date and other object.
        warnings.filterwarnings("ignore", 'Duplicate variable name "None"')
        try:
            variables = scipy.io.loadmat(path)
        except (ValueError, TypeError):
            variables = scipy.io.loadmat(_with_sparse_masks_marked(path))
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def is_opaque(value: Any) -> bool:
    """Tell whether a loaded value is a string, a table, a function handle or such an object."""
    from scipy.io.matlab import MatlabFunction, MatlabOpaque

    return isinstance(value, MatlabOpaque | MatlabFunction)


def unpacked_size(path: Path) -> int:
    """Add up the variables' sizes: the bytes that each declares, or 8 an entry if that is more."""
    with path.open("rb") as file:
        order = _BYTE_ORDERS.get(file.read(_HEADER)[-2:], ">")
        variables = _variables(file, order, whole=False)
        return sum(max(size, 8 * _dense_entries(start, order)) for size, start in variables)


def _dense_entries(start: bytes, order: str) -> int:
    """Count a variable's entries from its first bytes. `whosmat` would fail on an object."""
    if len(start) < 32:
        return 0
    kind, flags, shape_bytes = struct.unpack_from(f"{order}I12xI8xI", start)
    if kind != _MATRIX or flags & _LOGICAL or flags & 0xFF in (_SPARSE, _OPAQUE):
        return 0
    return math.prod(struct.unpack_from(f"{order}{shape_bytes // 4}i", start, 32))


def _variables(file: IO[bytes], order: str, whole: bool) -> Iterator[tuple[int, bytes]]:
    """Yield each variable's size, and its bytes from its tag on: all if `whole`, or the first."""
    while len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(f"{order}II", tag)
        end, data = file.tell() + size, file.read(size if whole else min(size, 4096))
        if kind == _COMPRESSED:  # the real tag is inside
            unpacker = zlib.decompressobj()
            tag = unpacker.decompress(data, 8)
            size = struct.unpack(f"{order}II", tag)[1]
            data = unpacker.decompress(unpacker.unconsumed_tail, size + 1 if whole else _START)
        yield size, tag + data[:size]
        file.seek(end)


def _with_sparse_masks_marked(path: Path) -> IO[bytes]:
    """Make a copy that SciPy can read. Octave labels a sparse logical array as a full one."""
    with path.open("rb") as file:
        copy = bytearray(file.read(_HEADER))
        order = _BYTE_ORDERS.get(bytes(copy[-2:]), ">")
        for _, variable in _variables(file, order, whole=True):
            copy += variable
    _mark_sparse(copy, _HEADER, len(copy), order)
    return io.BytesIO(copy)


def _mark_sparse(data: bytearray, start: int, stop: int, order: str) -> int:
    """Mend the arrays among the elements in that range, and count the elements."""
    count = 0
    while start < stop:
        kind, size = struct.unpack_from(f"{order}II", data, start)
        size = 0 if kind >> 16 else size  # a small element lies within its tag
        # A full array has its flags, shape, name and values, and a sparse one two indices too.
        if kind == _MATRIX and _mark_sparse(data, start + 8, start + 8 + size, order) == 6:
            (flags,) = struct.unpack_from(f"{order}I", data, start + 16)
            if flags & 0x2FF == _LOGICAL_BYTES:
                struct.pack_into(f"{order}I", data, start + 16, flags & ~0xFF | _SPARSE)
        start, count = start + 8 + size + -size % 8, count + 1
    return count
