"""Writing files so that a crash loses nothing, and reading them so that a bad one is named."""

import os
import pickle
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import torch

from unfolded_ucf.base import limits
from unfolded_ucf.base.errors import InputError, first_line

VERSIONS = {
    "checkpoint": 1,
    "results": 1,
    "precoders": 1,
    "rates": 1,
    "study": 1,
    "config": 1,
    "package": 1,
    "weights": 2,
}
"""This release writes these format versions, and reads them and all earlier ones."""


def stamp(kind: str) -> dict[str, Any]:
    """Return the two entries by which a file says what it is."""
    return {"format": f"unfolded_ucf.{kind}", "format_version": VERSIONS[kind]}


def check_stamp(contents: Any, kind: str, path: Path) -> None:
    """Refuse a file that is not of this kind, or is from a later release."""
    if not isinstance(contents, Mapping) or str(contents.get("format")) != stamp(kind)["format"]:
        raise InputError(f"{path} is not an unfolded_ucf {kind} file: give one that a run wrote")
    check_version(contents.get("format_version"), kind, path)


def check_version(version: Any, kind: str, path: Path | str) -> None:
    """Refuse a format version that this release does not know."""
    if not str(version).isdecimal() or not 1 <= int(version) <= VERSIONS[kind]:
        raise InputError(
            f"{path} has {kind} format version {version}, and this release reads up to "
            f"{VERSIONS[kind]}: upgrade unfolded_ucf"
        )


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Write beside `path`, then rename: readers see the old file or the new one, whole."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            _rename(partial, path)
    finally:
        if partial.is_file():
            partial.unlink()


def _rename(partial: Path, path: Path) -> None:
    try:
        partial.replace(path)
    except PermissionError as error:  # as on Windows, while another program has the file open
        spare = partial.replace(path.with_stem(f"{path.stem}-{os.getpid()}"))
        raise InputError(f"{in_use(path)}. The new contents are in {spare.name}") from error


def in_use(path: Path) -> str:
    """Say that a file cannot be replaced, and what to do."""
    return f"{path} is read-only, or open in a program such as Excel: close it"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write into one line."""
    try:
        yield
    except OSError as error:
        cause = error.strerror or first_line(error)
        raise InputError(f"cannot write {path} ({cause}): make room, or change run_dir") from error


@contextmanager
def reading(path: Path, what: str) -> Iterator[None]:
    """Turn a missing, empty or damaged file into one line."""
    if not path.is_file():
        state = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {state}: give the path of {what}")
    if path.stat().st_size == 0:
        raise InputError(f"{path} is empty: give the path of {what}")
    with named_damage(path, what):
        yield


@contextmanager
def named_damage(path: Path, what: str) -> Iterator[None]:
    """Turn a parser's failure into one line."""
    try:
        yield
    except (InputError, Warning):  # a warning is raised where the caller has asked for that
        raise
    except Exception as error:  # each parser has its own errors for damaged bytes
        raise InputError(
            f"{path} is cut off, damaged or not {what} ({first_line(error)}): save or copy it again"
        ) from error


def check_unpacked(size: int, path: Path) -> None:
    """Refuse to read more than `limits.LOADED_BYTES` at once."""
    if size > limits.LOADED_BYTES:
        raise InputError(
            f"{path} unpacks to {size / 2**30:,.1f} GiB, over the limit of "
            f"{limits.LOADED_BYTES // 2**30} GiB: save large channels as .npy or HDF5, which are "
            "read in pieces"
        )


def archive_size(path: Path) -> int:
    """Add up the unpacked sizes of a zip file's members."""
    with zipfile.ZipFile(path) as archive:
        return sum(member.file_size for member in archive.infolist())


def load_tensors(path: Path) -> Any:
    """Load a `torch.save` file's tensors and plain containers to the CPU, and run no code."""
    check_unpacked(archive_size(path), path)
    with zipfile.ZipFile(path) as archive:
        if archive.testzip() is not None:  # torch.load does not verify checksums
            raise ValueError("a checksum is wrong")
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise InputError(
            f"{path} holds Python objects, and loading those could run code: "
            "save tensors in plain lists and dicts"
        ) from error
