"""The two ways to carry out a plan, which give the same results and the same warnings."""

import math
import sys
from functools import cache
from typing import Any

import torch
from torch import Tensor

from unfolded_ucf.base.errors import InputError, warn
from unfolded_ucf.channels.clusters import Dropped, form_clusters
from unfolded_ucf.channels.drop_set import chunk_size, rows_per_chunk
from unfolded_ucf.channels.drops import Drops
from unfolded_ucf.channels.estimation import Pilots
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.channels.snr import warn_of_scale
from unfolded_ucf.kernel.agreement import kernel_model
from unfolded_ucf.kernel.binding import kernel_can_read
from unfolded_ucf.kernel.whole_call import run_whole_call
from unfolded_ucf.library.arrays import COMBINER_AXES, RESULT_AXES
from unfolded_ucf.library.plan import Arrays, Plan
from unfolded_ucf.methods.method import Method
from unfolded_ucf.methods.networks import NetworkMethod
from unfolded_ucf.problem.beamspace_problem import to_beamspace_problem
from unfolded_ucf.problem.objectives import SUM_RATE
from unfolded_ucf.unfolded import ranges


def in_kernel(plan: Plan, method: Method, arrays: Arrays) -> tuple[Any, ...] | None:
    """Return the fields of a `Precoding`; or None, unless the kernel can go the whole way."""
    h, serving, weights, estimate, variance = arrays
    if plan.setup is None or estimate is not None or variance is not None:
        return None
    device = plan.form.out_device
    if not (kernel_can_read(h) if device else h.is_cpu):  # NumPy's arrays have no gradients
        return None
    if isinstance(weights, Tensor) and not kernel_can_read(weights):
        return None
    assert isinstance(method, NetworkMethod)
    if (model := kernel_model(method.network, plan.case, method.sealed)) is None:
        return None
    dense = plan.form.for_kernel
    serving = serving if serving is None else dense(serving, "serving")
    weights = weights if weights is None else dense(weights, "weights")
    inputs = dense(h, "h"), serving, weights
    try:
        found = run_whole_call(model, plan.setup, inputs, method.depth, plan.result_shapes)
    except InputError:
        return None  # `in_torch` refuses it too, and says which value or size is at fault
    w, beams, serving, rates, snr, notes = found
    _warn_of_notes(plan, method, snr, notes, weights)
    if device:
        w, beams, serving, rates = (torch.from_numpy(x).to(device) for x in found[:4])
    return w, beams, serving, rates, None, model.kernel.engine


def _warn_of_notes(plan: Plan, method: Method, snr: Any, notes: Any, weights: Any) -> None:
    """Give the warnings that follow from the users' best SNRs and the drops' `ucf_notes`."""
    s, first, is_one = plan.scenario, ranges.MEASURED_DROPS, len(notes) == 1
    totals = notes.tolist()[0] if is_one else notes.sum(0).tolist()
    wanted, dropped, lost, unserved, cluster, ours, rzf = totals
    if dropped:
        Dropped(int(dropped), int(wanted), int(lost), len(snr)).warn(s)
    if not is_one:
        snr, cluster = snr[: first * s.users], notes[:first, 4].max()
    heard = sorted(filter(None, snr.tolist()))
    snr_db = 10 * math.log10(heard[(len(heard) - 1) // 2]) if heard else None
    values = ranges.characteristics(s, int(cluster), ranges.is_weighted(weights), 0, snr_db)
    warn_of_call(plan, method, values, int(unserved))
    ranges.warn_of_loss(ours, rzf)


def in_torch(plan: Plan, method: Method, arrays: Arrays) -> tuple[Any, ...]:
    """Return the fields of a `Precoding`. The method itself may still use the kernel."""
    s, form = plan.scenario, plan.form
    drops = cluster_and_warn(plan.drops(arrays), s)
    assert drops.serving is not None
    if isinstance(method, NetworkMethod):
        place = _place_once if method.sealed else NetworkMethod.placed
        method = place(method, drops.h.device, drops.h.dtype.to_real(), bool(plan.compile), _tell)
    unserved = int((~drops.serving.any(1)).sum())
    values = ranges.characterise(drops, s, Pilots())
    warn_of_call(plan, method, values, unserved, drops.error is not None)
    size, pieces = chunk_size(s), list[tuple[Tensor, ...]]()
    for chunk in (drops.take(slice(first, first + size)) for first in range(0, len(drops.h), size)):
        problem = to_beamspace_problem(chunk, s, plan.rule, plan.signal, plan.objective)
        for part in problem.split(rows_per_chunk(s)):
            z, engine, _, _ = method(part.known)
            method.check_result(part.known, z)
            links = method.links(part.known)
            pieces.append((*part.transmission(z, s), part.beams, links, part.rates(z)))
    w, combiners, beams, links, rates = (
        (column[0] if len(column) == 1 else torch.cat(column)).unflatten(0, drops.h.shape[:2])
        for column in zip(*pieces, strict=True)
    )
    results = w, beams[:, 0], links[:, 0], rates.mean(1).to(w.real.dtype)
    combiners = form.out(combiners, COMBINER_AXES) if form.axes.where("user_antenna") else None
    return *map(form.out, results, RESULT_AXES), combiners, engine


def cluster_and_warn(drops: Drops, scenario: Scenario) -> Drops:
    """Form the clusters, with a warning if hybrid APs drop any link."""
    serving, dropped = form_clusters(drops, scenario)
    dropped.warn(scenario)
    return drops._replace(serving=serving)


def warn_of_call(
    plan: Plan, method: Method, values: dict[str, float], unserved: int, has_variance: bool = False
) -> None:
    """Warn of what does not fit, from the drops' `characteristics` and their users with no link."""
    method.warn_of_estimates(has_variance)
    if "median_snr_db" in values:
        warn_of_scale(values["median_snr_db"], plan.scenario)
    if isinstance(method, NetworkMethod):
        ranges.warn_if_outside(values, method.network.trained_for)
    if unserved and plan.objective != SUM_RATE.name:
        left_out = f"objective={plan.objective} leaves them out"
        warn(f"{unserved:,} user(s) have no link, and rate 0: {left_out}")


def _tell(text: str) -> None:
    print(text, file=sys.stderr)


_place_once = cache(NetworkMethod.placed)
