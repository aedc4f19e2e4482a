"""`make portability`: build the C examples for Windows and ARM, run them here, and compare."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

import unfolded_ucf
from unfolded_ucf.kernel import binding, build

EXAMPLES = Path(__file__).parents[1] / "examples"
PACKAGES = {
    "x86_64-w64-mingw32-g++": "g++-mingw-w64-x86-64",
    "wine": "wine",
    "aarch64-linux-gnu-g++": "g++-aarch64-linux-gnu",
    "qemu-aarch64": "qemu-user",
}
"""Each program that this needs, with its package in Debian and Ubuntu."""
TOLERANCE = 2e-3
"""In bit/s/Hz. Other instructions round otherwise, and the layers magnify that."""


class Target(NamedTuple):
    system: str
    instructions: str
    tools: str
    """The prefix of the compilers' names."""
    runner: tuple[str, ...]


def run(*command: object, folder: Path) -> str:
    quiet = {"WINEDEBUG": "-all", "WINEPREFIX": str(folder.parent / "wine")}
    words = [str(word) for word in command]
    done = subprocess.run(words, cwd=folder, env=os.environ | quiet, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"error: {' '.join(words)} failed: {done.stderr.strip() or done.returncode}")
    return done.stdout


def built(target: Target, root: Path) -> Path:
    """Build the library and both examples in a folder of their own, as the manual says."""
    folder = Path(tempfile.mkdtemp(dir=root))
    library = build.library_path(folder, target.instructions, target.system)
    flags = build.BUILDS[target.instructions]
    if failure := build.build_one([f"{target.tools}g++"], library, flags):
        sys.exit(f"error: {failure}")
    linked = f"-I{build.SOURCES}", "-L.", f"-lucf_{target.instructions}", "-lm", "-Wl,-rpath,."
    for name in ("precode", "track"):
        source = EXAMPLES / f"{name}.c"
        run(f"{target.tools}gcc", source, *linked, "-o", f"{name}.exe", folder=folder)
    return folder


def rates(target: Target, folder: Path, example: str, *files: str) -> np.ndarray:
    printed = run(*target.runner, f"./{example}.exe", *(f"../{x}" for x in files), folder=folder)
    return np.array(re.findall(r": +([\d.]+)", printed), float)


def main() -> None:
    if missing := [package for name, package in PACKAGES.items() if not shutil.which(name)]:
        sys.exit(f"error: this needs more programs: apt install {' '.join(missing)}")
    targets = [
        Target("linux", "baseline", "", ()),
        *(Target("win32", x, "x86_64-w64-mingw32-", ("wine",)) for x in binding.runnable_builds()),
        Target(
            "linux",
            "baseline",
            "aarch64-linux-gnu-",
            ("qemu-aarch64", "-L", "/usr/aarch64-linux-gnu"),
        ),
    ]
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name,
        ThreadPoolExecutor(2) as pool,
    ):
        root, h = Path(name), unfolded_ucf.draw_channels().h[0].numpy()
        h.tofile(root / "h.bin")
        unfolded_ucf.draw_channels(times=9, speed_kmh=3).h.numpy().tofile(root / "slots.bin")
        for model in ("auto", "tracker"):
            unfolded_ucf.export_model(root / f"{model}.ucf", model)
        in_torch, tracked, worst = unfolded_ucf.precode(h, compile=False).rates, None, 0.0
        for target, folder in zip(
            targets, pool.map(built, targets, [root] * len(targets)), strict=True
        ):
            drop = rates(target, folder, "precode", "auto.ucf", "h.bin")
            slots = rates(target, folder, "track", "tracker.ucf", "slots.bin")
            tracked = slots if tracked is None else tracked
            gaps = abs(drop - in_torch).max(), abs(slots - tracked).max() / len(drop)
            worst = np.max([worst, *gaps])
            print(
                f"{target.tools + 'g++':24} {target.instructions:9} a user's rate is within "
                f"{gaps[0]:.0e} of torch's, and in slots within {gaps[1]:.0e} of this system's"
            )
    sys.exit(None if worst <= TOLERANCE else f"error: the rates differ by over {TOLERANCE}")


main()
