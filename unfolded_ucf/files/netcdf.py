"""NetCDF's classic format, and the conventions that it shares with NetCDF-4, which is HDF5."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.files.stored import Contents, Entry, Index, make_entry

SUFFIXES = (".nc", ".nc4", ".cdf")
_DEFAULT_FILL = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36}
_DEFAULT_FILL |= {"i2": 1 - 2**15, "i4": 1 - 2**31, "u2": 2**16 - 1, "u4": 2**32 - 1}
"""NetCDF puts these where nothing was written, unless a variable has its own `_FillValue`."""
_ATTRIBUTES = ("_FillValue", "missing_value", "_Unsigned", "scale_factor", "add_offset")


def open_classic(path: Path) -> Contents:
    """Return the variables of a classic file, which are read in pieces."""
    with path.open("rb") as start:
        if start.read(4) == b"CDF\x05":
            raise InputError(f"{path} is in NetCDF's CDF-5 format: convert it with nccopy -k nc4")

    def read(name: str, at: Index) -> np.ndarray:
        with netcdf_file(path, mmap=True) as file:
            return np.array(file.variables[name].data[at])

    def entry(name: str, variable: Any) -> Entry:
        raw = make_entry(variable.data.shape, variable.data.dtype, partial(read, name))
        attributes = {key: getattr(variable, key) for key in _ATTRIBUTES if hasattr(variable, key)}
        return decoded(raw, attributes, variable.dimensions, variable.dimensions == (name,))

    with netcdf_file(path, mmap=True) as file:
        return {name: entry(name, variable) for name, variable in file.variables.items()}


def decoded(
    raw: Entry, attributes: Mapping[str, Any], dimensions: Sequence[str], is_coordinate: bool
) -> Entry:
    """Return a variable with NaN for its fill values, and with its scale and offset applied."""
    if isinstance(raw, str):
        return raw
    settings = {key: attributes[key] for key in _ATTRIBUTES if key in attributes}
    return raw._replace(
        read=lambda at: _decode(np.asarray(raw.read(at)), settings),
        dimensions=tuple(dimensions),
        ambiguity=f"its dimensions are called {', '.join(dimensions)}" if dimensions else "",
        hidden=is_coordinate,
    )


def _decode(values: np.ndarray, settings: Mapping[str, Any]) -> np.ndarray:
    fill = settings.get("_FillValue", _DEFAULT_FILL.get(values.dtype.str[1:], []))
    missing = np.zeros(values.shape, bool)
    for marks in map(np.asarray, (fill, settings.get("missing_value", []))):
        if marks.dtype.kind in "iufc":
            missing |= np.isin(values, marks.astype(values.dtype))
    if values.dtype.kind == "i" and settings.get("_Unsigned") in (b"true", "true"):
        values = values.view(values.dtype.str.replace("i", "u"))
    scale = np.asarray(settings.get("scale_factor", 1), float).reshape(())
    offset = np.asarray(settings.get("add_offset", 0), float).reshape(())
    return np.where(missing, np.nan, values * scale + offset)
