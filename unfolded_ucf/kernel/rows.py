"""The kernel on channels that are on their beams already: the layers, or L-BFGS."""

import math
from collections.abc import Callable
from ctypes import byref, sizeof
from functools import partial

import numpy as np
import torch
from torch import Tensor

from unfolded_ucf.base import limits
from unfolded_ucf.classical.iterative import Solution, Solver
from unfolded_ucf.classical.lbfgs import Lbfgs
from unfolded_ucf.kernel import binding
from unfolded_ucf.kernel.binding import Options, Rows, kernel_can_read, run_in_threads
from unfolded_ucf.kernel.weights import OBJECTIVE_CODES, Model
from unfolded_ucf.problem.antenna_limit import AntennaLimit
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.link_layout import largest_cluster
from unfolded_ucf.problem.objectives import SUM_RATE
from unfolded_ucf.problem.power_limit import PER_AP
from unfolded_ucf.problem.progress import Progress

USUAL_DEPTH = 20
"""A model with exits is taken to run this many layers, when work is shared out."""


def suits_kernel(downlink: Downlink) -> bool:
    """Say whether the problem is on a CPU, needs no gradient, and has a built-in objective."""
    tensors = (x for x in downlink if isinstance(x, Tensor))
    if downlink.hardening and downlink.power_limit is not PER_AP:
        return False
    return downlink.objective.name in OBJECTIVE_CODES and all(map(kernel_can_read, tensors))


def run_layers(model: Model, downlink: Downlink, depth: int) -> tuple[Tensor, Progress]:
    """Return z [row, AP, stream, chain] after at most `depth` layers, and how far each row came."""
    function = partial(model.kernel.library.ucf_layers_with, model.handle, depth)
    progress = np.zeros(len(downlink.h), binding.PROGRESS)
    z = _run(function, downlink, 10 * (1 + min(depth, USUAL_DEPTH)), progress)
    return z, as_progress(progress)


def as_progress(records: np.ndarray) -> Progress:
    """Convert an array of `ucf_progress`."""
    layers, unfinished, *rest = (
        torch.from_numpy(records[name].copy()) for name in Progress._fields
    )
    return Progress(layers.long(), unfinished > 0, *rest)


def try_lbfgs(solver: Solver, downlink: Downlink) -> Solution | None:
    """Run L-BFGS in the kernel; or return None, unless the kernel covers this solver and case."""
    if not (
        isinstance(solver, Lbfgs)
        and (solver.start, solver.tolerance, downlink.user_antennas) == ("rzf_equal", 0, 1)
        and (downlink.objective, downlink.power_limit) == (SUM_RATE, PER_AP)
        and suits_kernel(downlink)
        and not downlink.hardening
        and (kernel := binding.find_kernel())
    ):
        return None
    _, _, users, _, chains = downlink.h.shape
    limits.check_matrices(largest_cluster(downlink) * users, chains)
    settings = solver.iterations, solver.memory, solver.anneal_db
    function = partial(kernel.library.ucf_lbfgs_with, *settings)
    return Solution(_run(function, downlink, 20 + 5 * solver.iterations), kernel.engine)


def _options(downlink: Downlink) -> tuple[Options, Tensor | None]:
    """Describe the problem's radio, and return the tensor that the description points to."""
    degrees = math.degrees(abs(math.log(downlink.coherent_share or 1)) ** 0.5)
    max_rate = (downlink.max_rate or 0) / downlink.streams
    options = Options(sizeof(Options), 0, min(degrees, 180), min(max_rate, 100))
    options.fadings = downlink.fadings
    if not isinstance(limit := downlink.power_limit, AntennaLimit):
        return options, None
    beams = limit.beams.to(torch.complex64).resolve_conj().contiguous()
    options.limit_antennas, options.antennas, options.beams = 1, beams.shape[-1], beams.data_ptr()
    return options, beams


def _run(
    function: Callable[..., bytes | None],
    downlink: Downlink,
    passes: int,
    progress: np.ndarray | None = None,
) -> Tensor:
    """Call a C function on all rows. It goes over each link's channels about `passes` times."""
    count, aps, users, user_antennas, chains = downlink.h.shape
    streams, pairs = downlink.streams, (count, aps, users)

    def dense(x: Tensor | None, dtype: torch.dtype, *shape: int) -> Tensor | None:
        """Lay x out with exactly the size that the kernel will read."""
        return None if x is None else x.detach().to(dtype).expand(shape).resolve_conj().contiguous()

    modes = downlink.modes if user_antennas > 1 else None
    z = torch.empty(count, aps, users * streams, chains, dtype=torch.complex64, device="cpu")
    arrays = (
        dense(downlink.h, torch.complex64, *downlink.h.shape),
        dense(downlink.serving, torch.bool, *pairs),
        dense(downlink.weights, torch.float32, count, users),
        dense(modes, torch.complex128, count, users, streams, user_antennas),
        dense(downlink.error, torch.float32, *pairs),
        z,
    )
    rows = Rows(
        *(aps, users, user_antennas, streams, chains),
        *(downlink.coherent, OBJECTIVE_CODES[downlink.objective.name]),
        *(x if x is None else x.data_ptr() for x in arrays),
    )
    options, beams = _options(downlink)
    options.progress = None if progress is None else progress.ctypes.data
    work = passes * largest_cluster(downlink) * (users * streams) ** 2 * chains
    each = downlink.fadings

    def call(first: int, last: int) -> bytes | None:
        return function(byref(options), byref(rows), each * first, each * last)

    run_in_threads(call, count // each, work * each, (arrays, beams, progress))
    if downlink.h.dtype == z.dtype:
        return z
    # In double precision, float32's rounding may show as a little too much power.
    return downlink.power_limit.enforce(z.to(downlink.h.dtype))
