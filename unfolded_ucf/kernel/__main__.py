"""`python -m unfolded_ucf.kernel` builds the kernel, or copies it for a C program."""

import shutil
import sys
from argparse import ArgumentParser
from pathlib import Path

from unfolded_ucf.kernel.build import BUILDS, SOURCES, build, is_fresh, library_path

parser = ArgumentParser("python -m unfolded_ucf.kernel", description="Build the native kernel.")
parser.add_argument("--copy-to", type=Path, metavar="FOLDER", help="for ucf.h and the libraries")
folder = parser.parse_args().copy_to
try:
    if failure := None if folder and is_fresh() else build():
        sys.exit(f"error: {failure}")
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
        for file in (SOURCES / "ucf.h", *(library_path(SOURCES, name) for name in BUILDS)):
            shutil.copy(file, folder)
except OSError as error:
    sys.exit(f"error: {error}: check that the folder can be written")
print(f"The kernel is built, in {folder or SOURCES}")
