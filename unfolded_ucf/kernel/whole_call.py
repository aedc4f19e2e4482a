"""The kernel on whole drops: clusters, beams, the layers, the antennas' precoders, and rates."""

from ctypes import addressof, c_char, sizeof
from typing import Any

import numpy as np
from torch import Tensor

from unfolded_ucf.beams.selection import BeamRule
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.kernel.binding import PROGRESS, Buffers, Options, Setup, run_in_threads
from unfolded_ucf.kernel.rows import USUAL_DEPTH
from unfolded_ucf.kernel.weights import OBJECTIVE_CODES, Model
from unfolded_ucf.unfolded.ranges import sample_stride

Inputs = tuple[Tensor, Tensor | None, Tensor | None]
"""The contiguous `h`, `wanted` and `weights` of a `ucf_drops`."""
NOTES = 7
"""How many numbers a `ucf_notes` holds."""


def kernel_setup(
    s: Scenario, rule: BeamRule, objective: str, double: bool, conjugate: bool
) -> tuple[Setup, Options]:
    """Describe single-antenna users on one subcarrier to `ucf_precode`."""
    sizes = s.aps, s.users, *s.grid, s.chains, s.cluster_members
    switches = double, conjugate, rule.digital, rule.inter_cluster, rule.spare == "fill"
    setup = Setup(*sizes, OBJECTIVE_CODES[objective], *switches, rule.gamma, s.power_w, s.noise_w)
    radio = s.phase_error_deg, s.max_rate or 0, s.power_limit == "antenna"
    return setup, Options(sizeof(Options), rule.grid == "broadside", *radio)


def run_whole_call(
    model: Model,
    settings: tuple[Setup, Options],
    inputs: Inputs,
    depth: int,
    shapes: list[list[int]],
) -> list[Any]:
    """Return w, beams, serving and rates in these `shapes`; then the SNRs, notes and progress."""
    (h, mask, _), (setup, options) = inputs, settings
    users, antennas = setup.users, setup.rows * setup.columns
    count = h.numel() // (setup.aps * users * antennas)
    real, complex_ = (np.float64, np.complex128) if setup.is_double else (np.float32, np.complex64)
    results: list[Any] = list(map(np.empty, shapes, (complex_, np.int64, np.bool_, real)))
    results += np.empty(count * users, np.float32), np.empty((count, NOTES))
    progress, options = np.empty(count, PROGRESS), Options.from_buffer_copy(options)
    options.progress = addressof(c_char.from_buffer(progress.data))
    pointers = [x if x is None else x.data_ptr() for x in inputs]
    buffers = Buffers(*pointers, *map(addressof, map(c_char.from_buffer, results)))
    run, stride = model.kernel.library.ucf_precode_with, sample_stride(count)
    arguments = model.handle, addressof(setup), addressof(options), addressof(buffers)
    links = users * setup.cluster_size
    if mask is not None and count > 1:
        links = int(np.count_nonzero(mask.numpy())) // count
    work = users * (
        setup.aps * antennas**2 + 10 * (1 + min(depth, USUAL_DEPTH)) * links * setup.chains
    )
    arrays = inputs, results, progress, options
    run_in_threads(lambda first, last: run(*arguments, first, last, stride), count, work, arrays)
    return [*results, progress]
