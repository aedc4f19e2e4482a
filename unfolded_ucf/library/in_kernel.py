"""A plan carried out in the kernel, with the results and the warnings that torch would give."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_ucf.base import errors
from unfolded_ucf.base.errors import InputError
from unfolded_ucf.beams.beamspace import warn_of_grid
from unfolded_ucf.channels.clusters import Dropped
from unfolded_ucf.channels.drops import Drops
from unfolded_ucf.kernel.agreement import verdict
from unfolded_ucf.kernel.binding import kernel_can_read
from unfolded_ucf.kernel.whole_call import LARGEST_CLUSTER, Outputs, output_layout, run_whole_call
from unfolded_ucf.library.plan import Arrays, Plan
from unfolded_ucf.methods.method import Method
from unfolded_ucf.methods.networks import NetworkMethod
from unfolded_ucf.problem.progress import warn_of_unfinished
from unfolded_ucf.unfolded import ranges


def in_kernel(plan: Plan, method: Method, arrays: Arrays) -> tuple[Any, ...] | None:
    """Return the fields of a `Precoding`; or None, unless the kernel can go the whole way."""
    form, device = plan.form, plan.form.out_device
    if plan.setup is None or not (kernel_can_read(arrays.h) if device else arrays.h.is_cpu):
        return None  # NumPy's arrays have no gradients
    for x in arrays[2:]:
        if isinstance(x, Tensor) and not kernel_can_read(x):
            return None
    assert isinstance(method, NetworkMethod)
    if (model := verdict(method.network, plan.case, method.sealed)[0]) is None:
        return None  # `in_torch` says why
    drops, layout = plan.drops_for_kernel(arrays), plan.layout
    if has_rows := form.times * plan.scenario.subcarriers > 1:
        count, each = drops.h.shape[:2]
        layout = output_layout(plan.scenario, form.double, count, count * each)[: len(layout)]
    try:
        found = run_whole_call(model, plan.setup, drops, layout, method.depth)
    except InputError:
        return None  # `in_torch` refuses it too, and says which value or size is at fault
    if (drops.estimate is not None or drops.error is not None) and _may_be_misscaled(plan, drops):
        plan.check_scales(_with_axes(plan, drops, len(found.snr) // plan.scenario.users))
    _warn_of_notes(plan, method, drops, found)
    layers, unfinished = found.progress["layers"].astype(np.int64), found.progress["unfinished"] > 0
    fields = [found.w, found.beams, found.serving, found.rates, found.combiners]
    if has_rows:
        *fields, layers, unfinished = _by_time(plan, *fields, layers, unfinished)
    else:
        layers, unfinished = (x.reshape(found.rates.shape[:-1]) for x in (layers, unfinished))
    warn_of_unfinished(int(np.count_nonzero(unfinished)), unfinished.size)
    fields += model.kernel.engine, layers, unfinished if method.network.has_exits else None
    if device:
        fields = [torch.from_numpy(x).to(device) if type(x) is np.ndarray else x for x in fields]
    return tuple(fields)


def _by_time(plan: Plan, *of_rows: Any) -> list[Any]:
    """Give the kernel's results an entry for each drop and time, in the caller's order."""
    w, beams, serving, rates, combiners, layers, unfinished = of_rows
    count, band = plan.form.full_shape[:2]
    beams, serving = (x.repeat(count // len(x), 0) for x in (beams, serving))
    rates = rates.reshape(count, band, -1).mean(1, np.float64).astype(rates.dtype)
    layers, unfinished = (x.reshape(count, band).max(1) for x in (layers, unfinished))
    shapes = [shape for shape, _ in plan.layout]
    shapes = [*shapes[:4], shapes[-1], shapes[3][:-1], shapes[3][:-1]]
    return [
        x if x is None else plan.form.in_callers_order(x.reshape(count, -1)).reshape(shape)
        for x, shape in zip(
            (w, beams, serving, rates, combiners, layers, unfinished), shapes, strict=True
        )
    ]


def _with_axes(plan: Plan, drops: Drops, count: int) -> Drops:
    """Give the kernel's arrays of that many drops the axes that `Drops` has."""
    s, channels = plan.scenario, plan.form.full_shape[2:]
    drops = drops.map(lambda x: x.view(count, -1, *(channels if x.is_complex() else ())))
    return (
        drops if drops.error is None else drops._replace(error=drops.error.view(-1, s.aps, s.users))
    )


def _may_be_misscaled(plan: Plan, drops: Drops) -> bool:
    """Rule out, in a few microseconds, that `Plan.check_scales` would warn."""
    size = math.prod(plan.form.full_shape[1:])
    h, known = (x.numpy().reshape(-1)[:size] for x in (drops.h.detach(), drops.known.detach()))
    true, believed = float(np.vdot(h, h).real), float(np.vdot(known, known).real)
    if not (0.001 * true < believed < 99 * true and drops.power_w is drops.noise_w is None):
        return True
    if drops.error is None:
        return False
    error, mean_strength = drops.error.detach().numpy(), believed * plan.scenario.antennas / size
    return bool(2 * np.count_nonzero(error > 10 * mean_strength) >= error.size)


def _warn_of_notes(plan: Plan, method: NetworkMethod, drops: Drops, found: Outputs) -> None:
    """Give the warnings that follow from the users' best SNRs and the rows' `ucf_notes`."""
    s, snr, notes, is_one = plan.scenario, found.snr, found.notes, len(found.notes) == 1
    totals = notes.tolist()[0] if is_one else notes.sum(0).tolist()
    wanted, dropped, lost, unserved, cluster, ours, rzf = totals
    if dropped:
        Dropped(int(dropped), int(wanted), int(lost), len(snr)).warn(s)
    if plan.checks_grid:
        serving = torch.from_numpy(found.serving).view(-1, s.aps, s.users)
        h = drops.known.view(len(serving), -1, *plan.form.full_shape[2:])
        warn_of_grid(plan.codebook, h.conj() if plan.conjugate else h, serving)
    if not is_one:
        snr, cluster = snr[: ranges.MEASURED_DROPS * s.users], notes[:, LARGEST_CLUSTER].max()
    heard = sorted(filter(None, snr.tolist()))
    snr_db = round(10 * math.log10(heard[(len(heard) - 1) // 2])) if heard else None
    weighted, issued = ranges.is_weighted(drops.weights), errors.issued
    pilot_w = 0 if drops.estimate is drops.error is None else None  # exact, or of unknown pilots
    if (kind := (cluster, weighted, pilot_w, snr_db, unserved)) not in plan.quiet:
        values = ranges.characteristics(s, int(cluster), weighted, pilot_w, snr_db)
        plan.warn_of_call(method, values, int(unserved), drops.error is not None)
        method.warn_of_shared_parts(int(cluster), s.user_antennas, s.streams)
        if errors.issued == issued and method is plan.method:  # a caller's own model may change
            plan.quiet.add(kind)
    ranges.warn_of_loss(ours, rzf, method.tie)
