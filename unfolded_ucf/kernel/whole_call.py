"""The kernel on whole drops: clusters, beams, the layers, the antennas' precoders, and rates."""

from ctypes import addressof, c_char, sizeof
from typing import Any, NamedTuple

import numpy as np
import torch

from unfolded_ucf.beams.selection import BeamRule
from unfolded_ucf.channels.drops import Drops
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.kernel.binding import PROGRESS, Buffers, Options, Setup, run_in_threads
from unfolded_ucf.kernel.rows import USUAL_DEPTH
from unfolded_ucf.kernel.weights import OBJECTIVE_CODES, Model
from unfolded_ucf.unfolded.ranges import sample_stride

NOTES, LARGEST_CLUSTER = 7, 4
"""How many numbers a `ucf_notes` holds, and which of them is its `largest_cluster`."""
LONG_DROP = 4e7
"""A drop of more work than this, in complex products, would keep Ctrl-C waiting."""


class Outputs(NamedTuple):
    """The arrays that the kernel fills, named as in native/ucf.h. They may have any shape."""

    w: Any
    beams: Any
    serving: Any
    rates: Any
    snr: Any
    notes: Any
    progress: Any
    combiners: Any = None


def kernel_setup(
    s: Scenario, rule: BeamRule, objective: str, double: bool, conjugate: bool
) -> tuple[Setup, Options]:
    """Describe a scenario to the C interface."""
    sizes = s.aps, s.users, *s.grid, s.chains, s.cluster_members
    switches = double, conjugate, rule.digital, rule.inter_cluster, rule.spare == "fill"
    setup = Setup(*sizes, OBJECTIVE_CODES[objective], *switches, rule.gamma, s.power_w, s.noise_w)
    radio = s.phase_error_deg, s.max_rate or 0, s.power_limit == "antenna"
    options = Options(sizeof(Options), rule.grid == "broadside", *radio)
    options.user_antennas, options.streams = s.user_antennas, s.streams
    return setup, options


def output_layout(s: Scenario, double: bool, drops: int, rows: int) -> list[tuple[Any, Any]]:
    """List the shape and type of each of the `Outputs`, for that many drops and rows in all."""
    real, complex_ = (np.float64, np.complex128) if double else (np.float32, np.complex64)
    return [
        ((rows, s.aps, s.users, s.streams, s.antennas), complex_),
        ((drops, s.aps, s.chains), np.int64),
        ((drops, s.aps, s.users), np.bool_),
        ((rows, s.users), real),
        ((drops * s.users,), np.float32),
        ((rows, NOTES), np.float64),
        ((rows,), PROGRESS),
        ((rows, s.users, s.streams, s.user_antennas), complex_),
    ]


def run_whole_call(
    model: Model, settings: tuple[Setup, Options], drops: Drops, layout: list[Any], depth: int
) -> Outputs:
    """Fill new arrays of an `output_layout`, from drops whose tensors are contiguous."""
    (setup, options), library = settings, model.kernel.library
    found = Outputs(*[np.empty(shape, dtype) for shape, dtype in layout])
    rows, count = len(found.notes), len(found.snr) // setup.users
    *outputs, progress, combiners = [
        x if x is None else addressof(c_char.from_buffer(x)) for x in found
    ]
    arrays = drops.h, drops.serving, drops.weights
    optional = drops.estimate, drops.error, drops.power_w, drops.noise_w
    h, wanted, weights, *rest = [x if x is None else x.data_ptr() for x in arrays + optional]
    buffers, options = Buffers(h, wanted, weights, *outputs), Options.from_buffer_copy(options)
    options.estimate, options.error, options.power_w, options.noise_w = rest
    options.progress, options.combiners, options.rows_per_drop = progress, combiners, rows // count
    call, held = (addressof(setup), addressof(options), addressof(buffers)), (drops, found, options)

    links = setup.users * setup.cluster_size
    if drops.serving is not None and rows > 1:
        links = int(np.count_nonzero(drops.serving.numpy())) // count
    selection = setup.users * options.user_antennas * setup.aps * (setup.rows * setup.columns) ** 2
    layers = 10 * (1 + min(depth, USUAL_DEPTH)) * links * setup.users * options.streams**2
    run, stride, each = library.ucf_precode_with, sample_stride(rows), rows // count
    items, work = count, (selection + layers * setup.chains) * each
    # In two parts, so that threads can share a drop's rows. In one, its channels stay in the cache.
    if each > 1 and (work > LONG_DROP or count < 4 * (torch.get_num_threads() - 1)):
        select, run = library.ucf_select_beams, library.ucf_precode_rows
        run_in_threads(lambda *span: select(*call, *span), count, selection * each, held)
        items, work = rows, work / each
    run_in_threads(lambda *span: run(model.handle, *call, *span, stride), items, work, held)
    return found
