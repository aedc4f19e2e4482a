"""Compiling the kernel. setup.py and the Makefile run this file by itself, without torch.

There is one library for each instruction set, so that no newer instruction can reach an older
processor. There is no OpenMP, which would clash with torch's, and no -ffast-math, which can change
the whole process's arithmetic.
"""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

SOURCES = Path(__file__).parent / "native"
FLAGS = (
    *("-std=c++17", "-O3", "-fno-math-errno", "-ffp-contract=fast", "-Wno-psabi"),
    *("-fPIC", "-shared", "-fvisibility=hidden"),
)
BUILDS: dict[str, tuple[str, ...]] = {"baseline": ()}
"""The flags of each instruction set, from the oldest to the newest."""
if platform.machine().lower() in ("x86_64", "amd64"):
    # Untuned, GCC copies vectors in narrow pieces, for which the next wide load has to wait.
    BUILDS["avx2"] = ("-mavx2", "-mfma", "-mtune=skylake-avx512")
    _AVX512 = "-mavx512bw", "-mavx512dq", "-mavx512vl", "-mprefer-vector-width=512"
    BUILDS["avx512"] = (*BUILDS["avx2"], *_AVX512)


def library_path(folder: Path, name: str) -> Path:
    """Return the path of the library for one instruction set."""
    return folder / f"libucf_{name}.so"


def digest() -> str:
    """Hash the sources, so that a stale build is noticed."""
    files = sorted(SOURCES.glob("*.h*")) + sorted(SOURCES.glob("*.cpp"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]


def compiler() -> list[str]:
    """Return the command of CXX, or else of the usual compiler; or [] if that is not there."""
    usual = next(filter(shutil.which, ("g++", "clang++", "c++")), "g++")
    command = shlex.split(os.environ.get("CXX") or usual)
    return command if command and shutil.which(command[0]) else []


def build(folder: Path = SOURCES, flags: Sequence[str] = ()) -> str | None:
    """Write the libraries into `folder`. Returns what went wrong, if anything did."""
    if not compiler():
        return "there is no C++ compiler (install g++, or set CXX)"

    def one(name: str) -> str | None:
        path = library_path(folder, name)
        partial = path.with_suffix(f".{os.getpid()}")  # a running program may have the old one open
        command = [*compiler(), *FLAGS, *BUILDS[name], *flags, f'-DUCF_SOURCES="{digest()}"']
        done = subprocess.run(
            [*command, SOURCES / "ucf.cpp", "-o", partial], capture_output=True, text=True
        )
        if done.returncode:
            lines = done.stderr.splitlines() or ["it gave no reason"]
            return f"the compiler failed ({next((x for x in lines if 'error' in x), lines[0])})"
        partial.replace(path)
        return None

    folder.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor() as pool:
        return next(filter(None, pool.map(one, BUILDS)), None)


if __name__ == "__main__":
    files = [library_path(SOURCES, name) for name in BUILDS]
    fresh = all(file.is_file() and digest().encode() in file.read_bytes() for file in files)
    sys.exit(None if fresh and "--if-stale" in sys.argv else build())
