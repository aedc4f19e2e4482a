"""Where the work runs: the device, and how many threads."""

import os

import torch

from unfolded_ucf.base.errors import InputError, first_line

THREADED = 8192
"""Users² × chains from which threads help. Below, they wait on each other longer than they work,
and on a machine with other work, several times longer."""

_ALL_THREADS = torch.get_num_threads()


def find_device(name: str | torch.device) -> torch.device:
    """The device of that name, if this machine has it."""
    try:
        device = torch.device(name)
        torch.zeros(1, dtype=torch.complex128, device=device).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(f"device={name} is not usable ({first_line(error)}): use cpu") from error
    return device


def threads_for(users: int, chains: int, processes: int = 1) -> int:
    """The threads for each of a command's processes, unless OMP_NUM_THREADS has decided."""
    if os.environ.get("OMP_NUM_THREADS"):
        return _ALL_THREADS
    return max(1, _ALL_THREADS // processes) if users**2 * chains >= THREADED else 1
