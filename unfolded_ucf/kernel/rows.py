"""The kernel on channels that are on their beams already: the layers, or L-BFGS."""

from collections.abc import Callable
from ctypes import byref
from functools import partial

import torch
from torch import Tensor

from unfolded_ucf.base import limits
from unfolded_ucf.classical.iterative import Solution, Solver
from unfolded_ucf.classical.lbfgs import Lbfgs
from unfolded_ucf.kernel import binding
from unfolded_ucf.kernel.binding import Rows, kernel_can_read, run_in_threads
from unfolded_ucf.kernel.weights import OBJECTIVE_CODES, Model
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.link_layout import largest_cluster
from unfolded_ucf.problem.objectives import SUM_RATE


def suits_kernel(downlink: Downlink) -> bool:
    """Say whether the problem is on a CPU, needs no gradient, and has a built-in objective."""
    tensors = (x for x in downlink if isinstance(x, Tensor))
    return downlink.objective.name in OBJECTIVE_CODES and all(map(kernel_can_read, tensors))


def run_layers(model: Model, downlink: Downlink, depth: int) -> Tensor:
    """Return z [row, AP, stream, chain] after the first `depth` layers."""
    function = partial(model.kernel.library.ucf_layers, model.handle, depth)
    return _run(function, downlink, 10 * (1 + depth))


def try_lbfgs(solver: Solver, downlink: Downlink) -> Solution | None:
    """Run L-BFGS in the kernel; or return None, unless the kernel covers this solver and case."""
    if not (
        isinstance(solver, Lbfgs)
        and (solver.start, solver.tolerance, downlink.user_antennas) == ("rzf_equal", 0, 1)
        and downlink.objective is SUM_RATE
        and suits_kernel(downlink)
        and (kernel := binding.find_kernel())
    ):
        return None
    _, _, users, _, chains = downlink.h.shape
    limits.check_matrices(largest_cluster(downlink) * users, chains)
    function = partial(kernel.library.ucf_lbfgs, solver.iterations, solver.memory, solver.anneal_db)
    return Solution(_run(function, downlink, 20 + 5 * solver.iterations), kernel.engine)


def _run(function: Callable[..., bytes | None], downlink: Downlink, passes: int) -> Tensor:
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
    work = passes * largest_cluster(downlink) * (users * streams) ** 2 * chains
    run_in_threads(partial(function, byref(rows)), count, work, arrays)
    if downlink.h.dtype == z.dtype:
        return z
    # In double precision, float32's rounding may show as a little too much power.
    return downlink.power_limit.enforce(z.to(downlink.h.dtype))
