"""The kernel on whole drops: clusters, beams, the layers, the antennas' precoders, and rates."""

from ctypes import addressof, c_char
from typing import Any

import numpy as np
from torch import Tensor

from unfolded_ucf.beams.selection import BeamRule
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.kernel.binding import Buffers, Setup, run_in_threads
from unfolded_ucf.kernel.weights import OBJECTIVE_CODES, Model
from unfolded_ucf.unfolded.ranges import sample_stride

Inputs = tuple[Tensor, Tensor | None, Tensor | None]
"""The contiguous `h`, `wanted` and `weights` of a `ucf_drops`."""
NOTES = 7
"""How many numbers a `ucf_notes` holds."""


def kernel_setup(
    s: Scenario, rule: BeamRule, objective: str, double: bool, conjugate: bool
) -> Setup:
    """Describe single-antenna users on one subcarrier to `ucf_precode`."""
    sizes = s.aps, s.users, *s.grid, s.chains, s.cluster_members
    switches = double, conjugate, rule.digital, rule.inter_cluster, rule.spare == "fill"
    return Setup(*sizes, OBJECTIVE_CODES[objective], *switches, rule.gamma, s.power_w, s.noise_w)


def run_whole_call(
    model: Model, setup: Setup, inputs: Inputs, depth: int, shapes: list[list[int]]
) -> list[Any]:
    """Return w, beams, serving and rates in these `shapes`; then `ucf_drops`' SNRs and notes."""
    (h, mask, _), users, antennas = inputs, setup.users, setup.rows * setup.columns
    count = h.numel() // (setup.aps * users * antennas)
    real, complex_ = (np.float64, np.complex128) if setup.is_double else (np.float32, np.complex64)
    results: list[Any] = list(map(np.empty, shapes, (complex_, np.int64, np.bool_, real)))
    results += np.empty(count * users, np.float32), np.empty((count, NOTES))
    pointers = [x if x is None else x.data_ptr() for x in inputs]
    buffers = Buffers(*pointers, *map(addressof, map(c_char.from_buffer, results)))
    run, stride = model.kernel.library.ucf_precode, sample_stride(count)
    arguments = model.handle, addressof(setup), addressof(buffers)
    links = users * setup.cluster_size
    if mask is not None and count > 1:
        links = int(np.count_nonzero(mask.numpy())) // count
    work = users * (setup.aps * antennas**2 + 10 * (1 + depth) * links * setup.chains)
    arrays = inputs, results
    run_in_threads(lambda first, last: run(*arguments, first, last, stride), count, work, arrays)
    return results
