"""`python -m unfolded_ucf.kernel` builds the kernel."""

import sys

from unfolded_ucf.kernel.build import SOURCES, build

if failure := build():
    sys.exit(f"error: {failure}")
print(f"The kernel is built, in {SOURCES}")
