"""A plan carried out in torch, with any method, on any device, and with gradients."""

import sys
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import cosine_similarity

from unfolded_ucf.base.arithmetic import value_and_gradient
from unfolded_ucf.base.errors import warn
from unfolded_ucf.base.precision import in_transform
from unfolded_ucf.beams.beamspace import warn_of_grid
from unfolded_ucf.channels.clusters import form_clusters
from unfolded_ucf.channels.drop_set import rows_per_chunk
from unfolded_ucf.channels.drops import Drops
from unfolded_ucf.channels.estimation import Pilots
from unfolded_ucf.library.arrays import COMBINER_AXES, RESULT_AXES
from unfolded_ucf.library.plan import Arrays, Plan
from unfolded_ucf.methods.method import Method
from unfolded_ucf.methods.networks import NetworkMethod
from unfolded_ucf.problem.beamspace_problem import to_beamspace_problem
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.hardening import HARDENING
from unfolded_ucf.problem.progress import Progress, joined, warn_of_unfinished
from unfolded_ucf.unfolded import ranges


def in_torch(plan: Plan, method: Method, arrays: Arrays) -> tuple[Any, ...]:
    """Return the fields of a `Precoding`. The method itself may still use the kernel."""
    s, form, drops = plan.scenario, plan.form, prepared(plan, arrays)
    assert drops.serving is not None
    if isinstance(method, NetworkMethod):
        place = _place_once if method.sealed else NetworkMethod.placed
        method = place(method, drops.h.device, drops.h.dtype.to_real(), bool(plan.compile), _tell)
    unserved = int((~drops.serving.any(1)).sum())
    values = ranges.characterise(drops, s, Pilots())
    plan.warn_of_call(method, values, unserved, drops.error is not None)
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


def _tell(text: str) -> None:
    print(text, file=sys.stderr)


_place_once = cache(NetworkMethod.placed)
