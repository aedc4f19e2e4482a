"""Running methods on the same drops and beams, chunk by chunk."""

import statistics
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from unfolded_ucf.evaluation.scores import Score, Scores
from unfolded_ucf.evaluation.setup import Setup
from unfolded_ucf.evaluation.slots import Solving
from unfolded_ucf.methods.method import Method
from unfolded_ucf.methods.networks import NetworkMethod
from unfolded_ucf.problem.beamspace_problem import BeamspaceProblem
from unfolded_ucf.problem.link_layout import row_chunks
from unfolded_ucf.problem.objectives import OBJECTIVES
from unfolded_ucf.problem.progress import joined, warn_of_unfinished
from unfolded_ucf.problem.stationarity import stationarity

T = TypeVar("T")
TRACE_DROPS = 64
"""Rates by iteration cost a second run, so they are taken on the first drops only."""


def timed(work: Callable[[], T], device: torch.device, repeat_s: float = 0.0) -> tuple[T, float]:
    """Return the result, and the median seconds of up to 25 runs that fit into `repeat_s`."""
    times: list[float] = []
    while not times or (sum(times) < repeat_s and len(times) < 25):
        _wait(device)
        start = time.perf_counter()
        result = work()
        _wait(device)
        times.append(time.perf_counter() - start)
    return result, statistics.median_low(times)


@torch.no_grad()
def least_ms(setup: Setup, method: Method, first_ms: float, repeats: int) -> float:
    """Return the least time a drop, of a first run and of the repeats that fit into two seconds.

    A busy spell of the machine only ever adds time, and would bend a plot's time axis.
    """
    drops = next(setup.chunks())
    work, count = partial(Solving(setup), method, setup.to_beamspace_problem(drops)), len(drops.h)
    repeats = min(repeats, int(2000 / (first_ms * count)))
    return min([first_ms, *(1000 * timed(work, setup.device)[1] / count for _ in range(repeats))])


def _wait(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)


@torch.no_grad()
def score(
    setup: Setup,
    trace: bool = False,
    on_result: Callable[[str, Tensor, BeamspaceProblem], None] = lambda *_: None,
) -> Scores:
    """Run every method on every drop. `on_result` gets each method's z, a few rows at a time."""
    count, each, users = len(setup.drop_set), setup.scenario.rows_per_drop, setup.scenario.users
    objective, done = OBJECTIVES[setup.config.objective], 0
    scores = Scores({}, each, objective, np.ones((count, users)), np.ones((count, users), bool))
    joins_rows = setup.in_slots or setup.hardening  # then a few rows by themselves mean nothing
    scores.slots, solving = setup.in_slots * setup.scenario.times, Solving(setup)
    for name, method in setup.methods.items():
        has_gap = method.depth and not (objective.is_nonsmooth or joins_rows)
        gaps = np.empty(count * each) if has_gap else None
        scores.methods[name] = Score(np.empty((count * each, users), np.float32), gaps)
        if isinstance(method, NetworkMethod) and not method.uses_feedback:
            scores.methods[name].depth = method.depth
    for drops in setup.chunks():
        selection = partial(setup.to_beamspace_problem, drops)
        problem, seconds = timed(selection, setup.device, _repeat_s(done))
        scores.selection_seconds += seconds
        here, has_link = slice(done // each, done // each + len(drops.h)), problem.known.has_link()
        scores.has_link[here] = has_link.unflatten(0, (-1, each)).any(1).cpu().numpy()
        if drops.weights is not None:
            scores.weighted, scores.weights[here] = True, drops.weights.cpu().numpy()
        if done == 0:
            scores.traced = slice(each // 2, each * min(TRACE_DROPS, len(drops.h)), each)
            for name, method in setup.methods.items():
                if setup.in_slots:
                    tuning = solving.tune(method)
                    scores.methods[name].tuning = {x: getattr(tuning, x) for x in method.tuned}
                if joins_rows:
                    continue
                _warm_up(method, problem)
                if trace and method.depth:
                    rates = _trace(method, problem.take(scores.traced))
                    scores.methods[name].trace = scores.measured(setup.data_share(method) * rates)
        for part in problem.split(setup.rows):
            for name, method in setup.methods.items():
                on_result(name, _run(solving, method, part, scores.methods[name], done), part)
            done += len(part.beams)
    for name, method in setup.methods.items():
        if isinstance(method, NetworkMethod) and method.depth == method.network.depth:  # not cut
            warn_of_unfinished(int(scores.unfinished(name).sum()), count)
    return scores


def _repeat_s(done: int) -> float:
    """Repeat the first rows, which are also the warm-up, and may be all there is to time."""
    return 0.1 if done == 0 else 0.0


def _run(
    solving: Solving, method: Method, problem: BeamspaceProblem, outcome: Score, first: int
) -> Tensor:
    """Run a method on some rows, from row `first` on, and add them to its outcome."""
    known, ran = problem.known, float(method.depth)
    solution, seconds = timed(
        partial(solving, method, problem, first), known.h.device, _repeat_s(first)
    )
    z, outcome.engine, iterations, converged, progress = solution
    method.check_result(known, z)
    here = slice(first, first + len(z))
    outcome.rates[here] = solving.setup.data_share(method) * problem.rates(z).cpu().numpy()
    if outcome.stationarity is not None:
        as_solved = known if method.is_robust else known.without_errors()
        outcome.stationarity[here] = stationarity(as_solved, z).cpu().numpy()
    if iterations is not None and converged is not None:
        outcome.converged += int(converged.sum())
        outcome.iterations += int(iterations.sum())
        ran = float(iterations.double().mean())
    if progress:
        outcome.progress = joined([outcome.progress, progress])
        ran = float(progress.layers.double().mean())
    outcome.seconds += seconds
    outcome.scalars += method.scalars(known, ran) * len(z)
    return z


def _warm_up(method: Method, problem: BeamspaceProblem) -> None:
    """Make one short run, which is where a network compiles."""
    if not (method.is_yardstick or method.keeps_mean_power):
        few, shallow = problem.known.take(slice(2)), replace(method, depth=min(method.depth, 1))
        shallow.check_result(few, shallow(few).z)


def _trace(method: Method, problem: BeamspaceProblem) -> np.ndarray:
    """Return the rates [depth, row, user] at the start and after each iteration or layer."""
    traces = (method.trace(*problem.take(rows)[:2]) for rows in row_chunks(problem.known))
    columns = [torch.stack(list(islice(trace, method.depth + 1))) for trace in traces]
    return torch.cat(columns, 1).cpu().numpy()
