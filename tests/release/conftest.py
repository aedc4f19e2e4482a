"""The releases' fixtures, and the C program that was written against the second."""

import json
import subprocess
from pathlib import Path

import pytest

from unfolded_ucf.kernel.build import SOURCES, compiler

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(params=["v1", "release2"])
def release(request):
    """The folder of what that release wrote."""
    return FIXTURES / request.param


@pytest.fixture
def c_program(tmp_path):
    """Its figures for a weights file. It has the released header, and today's library."""
    if not compiler():
        pytest.skip("no C++ compiler")

    def run(*command):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=400)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def figures(weights):
        source, library = FIXTURES / "release2/program.c", SOURCES / "libucf_baseline.so"
        run(*compiler(), "-xc", "-std=c99", source, "-xnone", library, "-o", "program")
        return json.loads(run(tmp_path / "program", weights))

    return figures
