import numpy as np
import pytest


@pytest.fixture(scope="session")
def octave(root):
    """The folder of files that Octave wrote, and the channels [drop, AP, user, antenna] in them."""
    drop, ap, user, antenna = np.ogrid[1:7, 1:4, 1:6, 1:5]
    phase = drop + 0.7 * ap * user + antenna * (user + 0.3 * ap)
    h = 1e-5 * (1 + (drop + 2 * ap + 3 * user) % 5) * np.exp(1j * phase)
    return root / "tests" / "fixtures" / "tools", h
