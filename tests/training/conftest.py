import time
from pathlib import Path

import pytest
import torch

from unfolded_ucf.unfolded.checkpoints import load_checkpoint


@pytest.fixture
def wait_for_step():
    def wait(process, folder, step):
        """Until the `last.ckpt` in a folder that matches the pattern is at that step."""
        deadline = time.monotonic() + 200
        pattern = f"{folder}/checkpoints/last.ckpt"
        while not any(load_checkpoint(path).step >= step for path in Path().glob(pattern)):
            assert process.poll() is None and time.monotonic() < deadline, process.communicate()
            time.sleep(0.02)

    return wait


@pytest.fixture
def assert_same_run():
    def check(one, other):
        for name in ("last.ckpt", "best.ckpt"):
            a, b = (load_checkpoint(Path(folder, "checkpoints", name)) for folder in (one, other))
            assert a.step == b.step
            parameters = a.network.state_dict(), b.network.state_dict()
            torch.testing.assert_close(*parameters, atol=0, rtol=0)

    return check
