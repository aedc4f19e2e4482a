"""The two ways to carry out a plan, which give the same results and the same warnings."""

import math
import sys
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cosine_similarity

from unfolded_ucf.base import errors
from unfolded_ucf.base.arithmetic import value_and_gradient
from unfolded_ucf.base.errors import InputError, warn
from unfolded_ucf.base.precision import in_transform
from unfolded_ucf.beams.beamspace import warn_of_grid
from unfolded_ucf.channels.clusters import Dropped, form_clusters
from unfolded_ucf.channels.drop_set import rows_per_chunk
from unfolded_ucf.channels.drops import Drops
from unfolded_ucf.channels.estimation import Pilots
from unfolded_ucf.channels.snr import warn_of_scale
from unfolded_ucf.kernel.agreement import kernel_model
from unfolded_ucf.kernel.binding import kernel_can_read
from unfolded_ucf.kernel.whole_call import run_whole_call
from unfolded_ucf.library.arrays import COMBINER_AXES, RESULT_AXES
from unfolded_ucf.library.plan import Arrays, Plan
from unfolded_ucf.methods.method import Method
from unfolded_ucf.methods.networks import NetworkMethod
from unfolded_ucf.problem.beamspace_problem import to_beamspace_problem
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.hardening import HARDENING, warn_of_few_fadings
from unfolded_ucf.problem.objectives import SUM_RATE
from unfolded_ucf.problem.progress import Progress, joined, warn_of_unfinished
from unfolded_ucf.unfolded import ranges


def in_kernel(plan: Plan, method: Method, arrays: Arrays) -> tuple[Any, ...] | None:
    """Return the fields of a `Precoding`; or None, unless the kernel can go the whole way."""
    h, serving, weights, estimate, variance, power_w, noise_dbm = arrays
    if plan.setup is None or not (estimate is variance is power_w is noise_dbm is None):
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
    w, beams, serving, rates, snr, notes, progress = found
    flags = progress["unfinished"] > 0
    layers = progress["layers"].astype(np.int64).reshape(rates.shape[:-1])
    unfinished: Any = flags.reshape(layers.shape) if method.network.has_exits else None
    _warn_of_notes(plan, method, snr, notes, weights)
    warn_of_unfinished(np.count_nonzero(flags), len(flags))
    if plan.checks_grid:
        h = inputs[0].view(plan.form.full_shape)
        links = torch.from_numpy(serving).view(len(h), *h.shape[2:4])
        warn_of_grid(plan.codebook, h.conj() if plan.conjugate else h, links)
    if device:
        w, beams, serving, rates, layers = (
            torch.from_numpy(x).to(device) for x in (*found[:4], layers)
        )
        unfinished = unfinished if unfinished is None else torch.from_numpy(unfinished).to(device)
    return w, beams, serving, rates, None, model.kernel.engine, layers, unfinished


def _warn_of_notes(plan: Plan, method: NetworkMethod, snr: Any, notes: Any, weights: Any) -> None:
    """Give the warnings that follow from the users' best SNRs and the drops' `ucf_notes`."""
    s, first, is_one = plan.scenario, ranges.MEASURED_DROPS, len(notes) == 1
    totals = notes.tolist()[0] if is_one else notes.sum(0).tolist()
    wanted, dropped, lost, unserved, cluster, ours, rzf = totals
    if dropped:
        Dropped(int(dropped), int(wanted), int(lost), len(snr)).warn(s)
    if not is_one:
        snr, cluster = snr[: first * s.users], notes[:first, 4].max()
    heard = sorted(filter(None, snr.tolist()))
    snr_db = round(10 * math.log10(heard[(len(heard) - 1) // 2])) if heard else None
    weighted, issued = ranges.is_weighted(weights), errors.issued
    if (kind := (cluster, weighted, snr_db, unserved)) not in plan.quiet:
        values = ranges.characteristics(s, int(cluster), weighted, 0, snr_db)
        warn_of_call(plan, method, values, int(unserved))
        if errors.issued == issued and method is plan.method:  # a caller's own model may change
            plan.quiet.add(kind)
    ranges.warn_of_loss(ours, rzf, method.tie)


def in_torch(plan: Plan, method: Method, arrays: Arrays) -> tuple[Any, ...]:
    """Return the fields of a `Precoding`. The method itself may still use the kernel."""
    s, form, drops = plan.scenario, plan.form, prepared(plan, arrays)
    assert drops.serving is not None
    if isinstance(method, NetworkMethod):
        place = _place_once if method.sealed else NetworkMethod.placed
        method = place(method, drops.h.device, drops.h.dtype.to_real(), bool(plan.compile), _tell)
    unserved = int((~drops.serving.any(1)).sum())
    values = ranges.characterise(drops, s, Pilots())
    warn_of_call(plan, method, values, unserved, drops.error is not None)
    size, pieces = max(1, rows_per_chunk(s) // drops.h.shape[1]), list[tuple[Tensor, ...]]()
    progress: list[Progress | None] = []
    for chunk in (drops.take(slice(first, first + size)) for first in range(0, len(drops.h), size)):
        problem = to_beamspace_problem(
            chunk, s, plan.rule, plan.signal, plan.objective, None, method.keeps_mean_power
        ).under(plan.bound)
        is_whole = problem.known.hardening or method.keeps_mean_power
        for part in problem.split(len(problem.beams) if is_whole else rows_per_chunk(s)):
            z, engine, *_, reached = method(part.known)
            progress.append(reached)
            method.check_result(part.known, z)
            links = method.links(part.known)
            found = *part.transmission(z, s), part.beams, links, part.rates(z)
            pieces.append(_with_true_gradients(method, part.known, found))
    w, combiners, beams, links, rates = (
        form.in_callers_order(torch.cat(column).unflatten(0, (-1, s.subcarriers)))
        for column in zip(*pieces, strict=True)
    )
    results = w, beams[:, 0], links[:, 0], rates.mean(1).to(w.real.dtype)
    u = form.out(combiners, COMBINER_AXES) if form.axes.where("user_antenna") else None
    *fields, rates = map(form.out, results, RESULT_AXES)
    if plan.bound == HARDENING:
        rates = form.drop_rates(form.by_drop(results[3])[:, 0])
    return *fields, rates, u, engine, *_of_drops(plan, method, joined(progress), len(w))


def _of_drops(plan: Plan, method: Method, progress: Progress | None, count: int) -> tuple[Any, Any]:
    """Return the `layers` and `unfinished` of a `Precoding`, and warn of the latter."""
    form = plan.form
    if progress is None:
        is_network = isinstance(method, NetworkMethod)
        return form.out(torch.full((count,), method.depth), ("drop",)) if is_network else None, None
    layers, unfinished = (
        form.in_callers_order(x.view(count, -1).amax(1))
        for x in (progress.layers, progress.unfinished)
    )
    warn_of_unfinished(int(unfinished.sum()), count)
    return form.out(layers, ("drop",)), form.out(unfinished, ("drop",))


def _with_true_gradients(
    method: Method, known: Downlink, found: tuple[Tensor, ...]
) -> tuple[Tensor, ...]:
    """See that a method whose precoders have no gradient gives none that is wrong.

    With the precoders held fixed, the objective's own gradient is still right at a smooth optimum
    (the envelope theorem). That of any other function of the rates is not.
    """
    if method.gradient == "exact" or not (known.h.requires_grad or known.weights.requires_grad):
        return found
    if method.gradient == "none" or known.objective.is_nonsmooth:
        warn(f"method {method.name} has no gradient here: use wmmse or the network for one")
        return tuple(x.detach() for x in found)

    def check(given: Tensor | None) -> None:
        _, slope = value_and_gradient(known.objective.smooth, found[-1], known.weights)
        if (
            given is not None
            and (cosine_similarity(given, slope)[given.any(-1)].abs() < 0.999).any()
        ):
            warn(
                f"method {method.name} holds its precoders fixed, so only the objective's gradient "
                "is right, and not that of this function of the rates: use wmmse or the network"
            )

    if found[-1].requires_grad and not in_transform():
        found[-1].register_hook(check)
    return found


def prepared(plan: Plan, arrays: Arrays) -> Drops:
    """Check and arrange the arrays, and form the clusters, with a warning of what does not fit."""
    drops = plan.form.with_times(plan.drops(arrays), plan.bound == HARDENING)
    serving, dropped = form_clusters(drops, plan.scenario)
    dropped.warn(plan.scenario)
    if plan.checks_grid:
        warn_of_grid(plan.codebook, drops.known, serving)
    return drops._replace(serving=serving)


def warn_of_call(
    plan: Plan, method: Method, values: dict[str, float], unserved: int, has_variance: bool = False
) -> None:
    """Warn of what does not fit, from the drops' `characteristics` and their users with no link."""
    method.warn_of_estimates(has_variance)
    method.warn_of_bound(plan.bound)
    if plan.bound == HARDENING:
        warn_of_few_fadings(plan.form.times)
    if "median_snr_db" in values:
        warn_of_scale(values["median_snr_db"], plan.scenario)
    if isinstance(method, NetworkMethod):
        method.warn_of_range(values)
    if unserved and plan.objective != SUM_RATE.name:
        left_out = f"objective={plan.objective} leaves them out"
        warn(f"{unserved:,} user(s) have no link, and rate 0: {left_out}")


def _tell(text: str) -> None:
    print(text, file=sys.stderr)


_place_once = cache(NetworkMethod.placed)
