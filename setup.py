"""Builds the native kernel with the package. All else is in pyproject.toml."""

import runpy
import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

NATIVE = Path("unfolded_ucf/kernel/native")


class BuildKernel(build_ext):
    """Plain libraries for ctypes. Without them torch does the work, so a failure is no error."""

    def run(self) -> None:
        folder = NATIVE if self.inplace or self.editable_mode else Path(self.build_lib) / NATIVE
        if failure := runpy.run_path("unfolded_ucf/kernel/build.py")["build"](folder):
            print(f"warning: {failure}: torch will do the kernel's work", file=sys.stderr)

    def get_outputs(self) -> list[str]:
        return []

    def get_output_mapping(self) -> dict[str, str]:
        return {}


setup(
    ext_modules=[Extension("ucf", [str(NATIVE / "ucf.cpp")])], cmdclass={"build_ext": BuildKernel}
)
