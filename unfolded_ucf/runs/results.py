"""The files of a comparison: results.json, rates.npz and precoders/<method>.npz."""

import json
import platform
import shutil
import tempfile
import zipfile
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from unfolded_ucf.base import storage


def environment() -> dict[str, Any]:
    """Describe the versions and the hardware, for a result file's record."""
    versions = {"python": platform.python_version()}
    for name in ("unfolded_ucf", "torch", "numpy", "lightning", "hydra-core"):
        try:
            versions[name] = version(name)
        except PackageNotFoundError:
            versions[name] = "not installed"
    return {"versions": versions, "machine": platform.machine(), "threads": torch.get_num_threads()}


def save_json(path: Path, kind: str, contents: dict[str, Any]) -> None:
    """Write strict JSON, so that a NaN is an error here and not in the reader."""
    text = json.dumps(storage.stamp(kind) | contents, indent=2, allow_nan=False)
    with storage.replacing(path) as file:
        file.write(text.encode() + b"\n")


def load_json(path: Path, kind: str) -> dict[str, Any]:
    """Read a file of that kind that `save_json` wrote."""
    with storage.reading(path, f"a {kind} file"):
        contents = json.loads(path.read_bytes())
    storage.check_stamp(contents, kind, path)
    return contents


def save_rates(path: Path, rates: dict[str, Any], sizes: dict[str, int]) -> None:
    """Write each method's rates [row, user] in bit/s/Hz, and a drop's times and subcarriers."""
    rates = rates | {key: size for key, size in sizes.items() if size > 1}
    with storage.replacing(path) as file:
        np.savez(file, **rates, **storage.stamp("rates"))


def load_arrays(path: Path, *kinds: str) -> dict[str, Any]:
    """Read the arrays of one of our `.npz` files, which must be of one of these kinds."""
    with storage.reading(path, f"a {kinds[0]} file"):
        storage.check_unpacked(storage.archive_size(path), path)
        with np.load(path, allow_pickle=False) as saved:
            contents = dict(saved)
    kind = str(contents.get("format")).removeprefix("unfolded_ucf.")
    storage.check_stamp(contents, kind if kind in kinds else kinds[0], path)
    return {key: value for key, value in contents.items() if key not in storage.stamp(kinds[0])}


class PrecoderWriter:
    """This builds an `.npz` from chunks of drops, spooled to disk so that memory stays flat."""

    def __init__(self, path: Path, drops: int) -> None:
        self.path, self.drops = path, drops
        self._spools: dict[str, IO[bytes]] = {}

    def add(self, **arrays: np.ndarray) -> None:
        """Append the next drops of each array."""
        with storage.writing(self.path):
            self.path.parent.mkdir(exist_ok=True)
            for name, array in arrays.items():
                if name not in self._spools:
                    self._spools[name] = tempfile.TemporaryFile(dir=self.path.parent)  # noqa: SIM115
                    shape = (self.drops, *array.shape[1:])
                    header = {"descr": array.dtype.str, "fortran_order": False, "shape": shape}
                    np.lib.format.write_array_header_1_0(self._spools[name], header)
                self._spools[name].write(array.tobytes())

    def finish(self, **scalars: Any) -> None:
        """Write the file, with the arrays that were added, and those scalars that are not."""
        with storage.replacing(self.path) as file, zipfile.ZipFile(file, "w") as archive:
            for name, spool in self._spools.items():
                with spool, archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    spool.seek(0)
                    shutil.copyfileobj(spool, member)
            scalars = {name: x for name, x in scalars.items() if name not in self._spools}
            for name, value in (storage.stamp("precoders") | scalars).items():
                with archive.open(f"{name}.npy", "w") as member:
                    np.lib.format.write_array(member, np.asarray(value))
