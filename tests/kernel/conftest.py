import os
from pathlib import Path

import pytest

from unfolded_ucf.kernel import binding, build

FOLDER = Path(os.environ.get("SANITIZED_KERNEL", build.SOURCES))


@pytest.fixture(scope="module", params=list(build.BUILDS))
def kernel(request):
    """Each instruction set in turn is the one that the package finds."""
    if not build.compiler():
        pytest.skip("no C++ compiler")
    if request.param not in binding.runnable_builds(FOLDER):
        pytest.skip("this processor lacks those instructions")
    found = binding.open_build(request.param, FOLDER)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(binding, "find_kernel", lambda: found)
        yield found
