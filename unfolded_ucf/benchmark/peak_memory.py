"""The peak memory of one call."""

import ctypes
from collections.abc import Callable
from pathlib import Path

import torch

_STATUS, _RESET = Path("/proc/self/status"), Path("/proc/self/clear_refs")


def peak_megabytes(work: Callable[[], object], device: torch.device) -> float | None:
    """Measure what `work` needs beyond what is held already; None where the system will not say.

    On the CPU this is resident memory, so it sees compiled code's buffers too, and needs Linux.
    """
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        work()
        return (torch.cuda.max_memory_allocated(device) - before) / 1e6
    try:
        ctypes.CDLL(None).malloc_trim(0)  # or freed memory would be reused unseen
        _RESET.write_text("5")
        before = _kilobytes("VmRSS")
    except (OSError, AttributeError, TypeError):
        return None
    work()
    return max(0, _kilobytes("VmHWM") - before) * 1024 / 1e6


def _kilobytes(name: str) -> int:
    return int(_STATUS.read_text().partition(f"{name}:")[2].split()[0])
