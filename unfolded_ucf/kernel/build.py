"""Compiling the kernel. setup.py and the Makefile run this file by itself, without torch.

There is one library for each instruction set, so that no newer instruction can reach an older
processor. There is no OpenMP, which would clash with torch's, and no -ffast-math, which can change
the whole process's arithmetic.
"""

import hashlib
import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

SOURCES = Path(__file__).parent / "native"
FLAGS = (
    *("-std=c++17", "-O3", "-fno-math-errno", "-fno-signed-zeros", "-ffp-contract=fast"),
    *("-funroll-loops", "-Wno-psabi", "-shared", "-fvisibility=hidden"),
)
BUILDS: dict[str, tuple[str, ...]] = {"baseline": ()}
"""The flags of each instruction set, from the oldest to the newest."""
if platform.machine().lower() in ("x86_64", "amd64"):
    BUILDS["avx2"] = ("-mavx2", "-mfma")
    _AVX512 = "-mavx512bw", "-mavx512dq", "-mavx512vl", "-mprefer-vector-width=512"
    BUILDS["avx512"] = (*BUILDS["avx2"], *_AVX512)
SUFFIXES = {"win32": ".dll", "darwin": ".dylib"}
GET_A_COMPILER = "run python -m pip install ziglang for a compiler"


def library_path(folder: Path, name: str, system: str = sys.platform) -> Path:
    """Return the path of the library for one instruction set."""
    return folder / f"libucf_{name}{SUFFIXES.get(system, '.so')}"


def digest() -> str:
    """Hash the sources, so that a stale build is noticed."""
    files = sorted([*SOURCES.glob("*.h*"), *SOURCES.glob("*.cpp")], key=lambda file: file.name)
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]


def compiler() -> list[str]:
    """Return the command of CXX, or else of the usual compiler; or [] if there is none.

    MSVC does not count, as it lacks the vector types. The package ziglang is the last resort,
    since the code of its clang is slower than that of g++.
    """
    given = os.environ.get("CXX") or next(filter(shutil.which, ("g++", "clang++", "c++")), "")
    try:
        words = [given] if shutil.which(given) else shlex.split(given.replace("\\", "\\\\"))
    except ValueError:  # an open quote
        return []
    if words and Path(words[0]).stem.lower() != "cl":
        return words if shutil.which(words[0]) else []
    zig = [sys.executable, "-m", "ziglang", "c++", "-mcpu=baseline", "-s"]  # else for this very CPU
    return zig if importlib.util.find_spec("ziglang") else []


def system_flags(command: Sequence[str], path: Path, instructions: Sequence[str]) -> list[str]:
    """List what that compiler needs, for a library of that name with those instructions."""
    macros = _run([*command, "-dM", "-E", "-x", "c++", SOURCES / "ucf.h"]).stdout
    is_gcc, flags = "__clang__" not in macros, [*instructions]
    if is_gcc and instructions:
        # Untuned, GCC copies vectors in narrow pieces, for which the next wide load has to wait.
        flags += ["-mtune=skylake-avx512"]
    if path.suffix == ".dylib":
        return [*flags, "-fPIC", f"-Wl,-install_name,@rpath/{path.name}"]
    if path.suffix != ".dll":
        return [*flags, "-fPIC"]
    if is_gcc:  # whose stack on Windows is not aligned for wide vectors
        flags += ["-Wa,-muse-unaligned-vector-move"] * bool(instructions)
    return [*flags, "-DUCF_EXPORT", *["-static"] * (is_gcc or "ziglang" not in command)]


def build_one(
    command: Sequence[str], path: Path, instructions: Sequence[str], flags: Sequence[str] = ()
) -> str | None:
    """Write one library. Return what went wrong, if anything did."""
    flags = [*FLAGS, *system_flags(command, path, instructions), *flags]
    # A library records its own name, and a running program may have the old one open.
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        new, stamp = Path(folder) / path.name, f'-DUCF_SOURCES="{digest()}"'
        if (done := _run([*command, *flags, stamp, SOURCES / "ucf.cpp", "-o", new])).returncode:
            lines = done.stderr.splitlines() or ["it gave no reason"]
            cause = next((line for line in lines if "error" in line), lines[0])
            return f"the compiler failed ({cause}); set CXX to another g++ or clang++"
        # A copy, since on Windows a temporary folder's files are closed to other users.
        partial = Path(shutil.copy(new, path.with_suffix(f".{os.getpid()}")))
    try:
        partial.replace(path)
    except PermissionError:
        partial.unlink()
        return f"{path} is in use; close the programs that have loaded it"
    return None


def build(folder: Path = SOURCES, flags: Sequence[str] = ()) -> str | None:
    """Write the libraries into `folder`. Return what went wrong, if anything did."""
    if not (command := compiler()):
        return f"there is no g++ or clang++; {GET_A_COMPILER}, or set CXX"

    def one(name: str) -> str | None:
        return build_one(command, library_path(folder, name), BUILDS[name], flags)

    folder.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor() as pool:
        return next(filter(None, pool.map(one, BUILDS)), None)


def is_fresh() -> bool:
    """Tell whether all libraries are there, and built from today's sources."""
    files = [library_path(SOURCES, name) for name in BUILDS]
    return all(file.is_file() and digest().encode() in file.read_bytes() for file in files)


def _run(command: Sequence[str | Path]) -> "subprocess.CompletedProcess[str]":
    return subprocess.run(command, capture_output=True, text=True, errors="replace")


if __name__ == "__main__":
    sys.exit(None if "--if-stale" in sys.argv and is_fresh() else build())
