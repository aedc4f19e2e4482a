"""The kernel through ctypes: finding it, its C types, and spreading a batch over threads."""

import ctypes
import os
import sys
import threading
from collections.abc import Callable
from ctypes import c_char_p, c_double, c_int32, c_int64, c_size_t, c_void_p
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from unfolded_ucf.base.errors import InputError, first_line, unknown
from unfolded_ucf.base.precision import in_transform
from unfolded_ucf.kernel import build

WORK_PER_CALL = 4e6
"""The work of one call, in complex products: a few milliseconds, after which Ctrl-C is seen."""


def _fields(*groups: tuple[type, str]) -> list[tuple[str, type]]:
    return [(name, kind) for kind, names in groups for name in names.split()]


class Setup(ctypes.Structure):
    """`ucf_setup` of native/ucf.h."""

    _fields_ = _fields(
        (c_int32, "aps users rows columns chains cluster_size objective is_double"),
        (c_int32, "conjugate digital inter_cluster fill_spare"),
        (c_double, "gamma power_w noise_w"),
    )


class Options(ctypes.Structure):
    """`ucf_options` of native/ucf.h."""

    _fields_ = _fields(
        (c_int32, "size broadside"),
        (c_double, "phase_error_deg max_rate"),
        (c_int32, "limit_antennas antennas"),
        (c_void_p, "beams"),
        (c_int32, "fadings"),
        (c_void_p, "progress"),
        (c_int32, "rows_per_drop user_antennas streams"),
        (c_void_p, "estimate error power_w noise_w combiners"),
    )


PROGRESS = np.dtype(
    _fields((np.int32, "layers unfinished"), (np.float32, "leak_cost interference_db"))
)
"""`ucf_progress` of native/ucf.h."""


class Buffers(ctypes.Structure):
    """`ucf_drops` of native/ucf.h."""

    _fields_ = _fields((c_void_p, "h wanted weights w beams serving rates snr notes"))


class Slot(ctypes.Structure):
    """`ucf_slot` of native/ucf.h."""

    _fields_ = _fields(
        (c_void_p, "estimate error gains weights beams serving state w"), (c_int32, "delay_slots")
    )


class Rows(ctypes.Structure):
    """`ucf_rows` of native/ucf.h."""

    _fields_ = _fields(
        (c_int32, "aps users user_antennas streams chains coherent objective"),
        (c_void_p, "h serving weights modes error z"),
    )


_ARGUMENTS = {
    "ucf_load": (c_char_p, c_size_t, c_void_p),
    "ucf_precode": (c_void_p, c_void_p, c_void_p, c_int64, c_int64, c_int64),
    "ucf_precode_with": (c_void_p, c_void_p, c_void_p, c_void_p, c_int64, c_int64, c_int64),
    "ucf_precode_rows": (c_void_p, c_void_p, c_void_p, c_void_p, c_int64, c_int64, c_int64),
    "ucf_select_beams": (c_void_p, c_void_p, c_void_p, c_int64, c_int64),
    "ucf_track": (c_void_p, c_void_p, c_void_p, c_void_p, c_int64, c_int64),
    "ucf_layers": (c_void_p, c_int32, c_void_p, c_int64, c_int64),
    "ucf_lbfgs": (c_int32, c_int32, c_double, c_void_p, c_int64, c_int64),
    "ucf_layers_with": (c_void_p, c_int32, c_void_p, c_void_p, c_int64, c_int64),
    "ucf_lbfgs_with": (c_int32, c_int32, c_double, c_void_p, c_void_p, c_int64, c_int64),
    "ucf_best_build": (),
    "ucf_sources": (),
}


class Kernel(NamedTuple):
    """The loaded library for one instruction set."""

    name: str
    library: ctypes.CDLL

    @property
    def engine(self) -> str:
        return f"kernel ({self.name})"


@cache
def open_build(name: str, folder: Path = build.SOURCES) -> Kernel:
    """Load the library for one instruction set. Raise OSError if it is missing or stale."""
    path = build.library_path(folder, name)
    if not path.is_file():
        raise OSError("it was not built")
    library = ctypes.CDLL(str(path))
    library.ucf_sources.restype = c_char_p
    if library.ucf_sources().decode() != build.digest():
        raise OSError("its sources have changed since it was built")
    for function, arguments in _ARGUMENTS.items():
        getattr(library, function).argtypes = arguments
        getattr(library, function).restype = c_char_p
    library.ucf_free.argtypes, library.ucf_free.restype = (c_void_p,), None
    library.ucf_state_size.argtypes, library.ucf_state_size.restype = (c_void_p,), c_size_t
    return Kernel(name, library)


def runnable_builds(folder: Path = build.SOURCES) -> list[str]:
    """List the builds that this processor has the instructions for, with the best last."""
    names, best = list(build.BUILDS), open_build("baseline", folder).library.ucf_best_build()
    return names[: names.index(best.decode()) + 1]


@cache
def find_kernel() -> Kernel | None:
    """Load the best build, or the one that UCF_BUILD names. If there is none, say so, once."""
    try:
        names = runnable_builds()
        if (name := os.environ.get("UCF_BUILD") or names[-1]) not in names:
            raise unknown("UCF_BUILD for this processor,", name, names)
        return open_build(name)
    except OSError as error:
        first = "" if build.compiler() else f"{build.GET_A_COMPILER}, and then "
        print(
            f"torch is doing the native kernel's work, far more slowly ({first_line(error)}): "
            f"{first}run python -m unfolded_ucf.kernel",
            file=sys.stderr,
        )
        return None


def kernel_can_read(x: Tensor) -> bool:
    """Say whether the kernel may read x: it is on a CPU, and no derivative depends on it."""
    return (
        x.is_cpu
        and not (x.requires_grad and torch.is_grad_enabled())
        and not in_transform()
        and unpack_dual(x).tangent is None
    )


def run_in_threads(
    call: Callable[[int, int], bytes | None], count: int, work: float, arrays: object
) -> None:
    """Run `call(first, last)` over `count` items of that `work` each, on torch's count of threads.

    The threads end with the call, so that there is no pool to go wrong in a forked process. Each
    holds the `arrays` that the kernel works on, in case a second Ctrl-C leaves it behind.
    """
    size = max(1, int(WORK_PER_CALL / work))
    if count <= size:
        return check(call(0, count))
    firsts, failures = iter(range(0, count, size)), list[bytes | None]()

    def take_pieces(_: object) -> None:
        for first in firsts:
            if failure := call(first, min(count, first + size)):
                failures.append(failure)
            if failures:
                return

    helpers = [
        threading.Thread(target=take_pieces, args=(arrays,))
        for _ in range(min(torch.get_num_threads(), -(-count // size)) - 1)
    ]
    try:
        for helper in helpers:
            helper.start()
        take_pieces(arrays)
    finally:
        failures.append(None)  # after Ctrl-C, this stops the helpers
        for helper in filter(threading.Thread.is_alive, helpers):
            helper.join()
    return check(next(filter(None, failures), None))


def check(message: bytes | None) -> None:
    """Raise what a C function returned."""
    if message:
        raise InputError(message.decode())
