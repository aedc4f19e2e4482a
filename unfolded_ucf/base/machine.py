"""Where the work runs: the device, and how many threads."""

import os

import torch

from unfolded_ucf.base.errors import InputError, first_line

THREADED_SIZE = 8192
"""Threads help from this users² × chains up. Below it, they wait on each other longer than they
work, and several times longer on a busy machine."""
_ALL_THREADS = torch.get_num_threads()
if hasattr(os, "register_at_fork"):
    # A forked child lacks the parent's OpenMP threads, and would wait for them for ever.
    os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))


def find_device(name: str | torch.device) -> torch.device:
    """Return the device of that name, and refuse one that this machine cannot use."""
    try:
        device = torch.device(name)
        torch.zeros(1, dtype=torch.complex128, device=device).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(f"device={name} is not usable ({first_line(error)}): use cpu") from error
    return device


def threads_for(users: int, chains: int, processes: int = 1) -> int:
    """Choose the threads for each of a command's processes, unless OMP_NUM_THREADS has."""
    if os.environ.get("OMP_NUM_THREADS"):
        return _ALL_THREADS
    return max(1, _ALL_THREADS // processes) if users**2 * chains >= THREADED_SIZE else 1
