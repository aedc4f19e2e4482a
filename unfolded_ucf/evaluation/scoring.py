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
from unfolded_ucf.methods.registry import Best, Method, NetworkMethod, Socp, SolverMethod
from unfolded_ucf.problem.beamspace_problem import BeamspaceProblem
from unfolded_ucf.problem.constraints import check_precoders
from unfolded_ucf.problem.link_layout import pieces
from unfolded_ucf.problem.objectives import OBJECTIVES
from unfolded_ucf.problem.stationarity import stationarity
from unfolded_ucf.unfolded.ranges import warn_if_below_rzf

T = TypeVar("T")
TRACE_DROPS = 64
"""Rates by iteration cost a second run, so they are taken on the first drops only."""


def timed(work: Callable[[], T], device: torch.device, repeat_s: float = 0.0) -> tuple[T, float]:
    """The result and the seconds it took: the median of up to 25 runs that fit into `repeat_s`."""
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
    """The least time a drop, of a first run and of those repeats that fit into two seconds.

    A busy spell of the machine only ever adds time, and would bend a plot's time axis.
    """
    drops = next(setup.chunks())
    work, count = partial(method, setup.to_beamspace_problem(drops).known), len(drops.h)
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
    count, band, users = len(setup.drop_set), setup.scenario.subcarriers, setup.scenario.users
    objective, done = OBJECTIVES[setup.config.objective], 0
    scores = Scores({}, band, objective, np.ones((count, users)), np.ones((count, users), bool))
    for name, method in setup.methods.items():
        gaps = np.empty(count * band) if method.depth and not objective.is_nonsmooth else None
        scores.methods[name] = Score(np.empty((count * band, users), np.float32), gaps)
    for drops in setup.chunks():
        posed, seconds = timed(
            partial(setup.to_beamspace_problem, drops), setup.device, _repeat_s(done)
        )
        scores.selection_seconds += seconds
        here = slice(done // band, done // band + len(drops.h))
        scores.reached[here] = posed.known.reached().unflatten(0, (-1, band)).any(1).cpu().numpy()
        if drops.weights is not None:
            scores.weighted, scores.weights[here] = True, drops.weights.cpu().numpy()
        if done == 0:
            scores.traced = slice(band // 2, band * min(TRACE_DROPS, len(drops.h)), band)
            for name, method in setup.methods.items():
                _warm_up(name, method, posed)
                if trace and method.depth:
                    scores.methods[name].trace = scores.measured(
                        _trace(method, posed.take(scores.traced))
                    )
        for part in posed.split(setup.rows):
            for name, method in setup.methods.items():
                on_result(name, _run(name, method, part, scores.methods[name], done), part)
            done += len(part.beams)
    return scores


def _repeat_s(done: int) -> float:
    """The first rows are also the warm-up, and may be all there is to time."""
    return 0.1 if done == 0 else 0.0


def _run(name: str, method: Method, posed: BeamspaceProblem, outcome: Score, first: int) -> Tensor:
    """Run a method on some rows, from row `first` on, and add them to its outcome."""
    z, seconds = timed(partial(method, posed.known), posed.beams.device, _repeat_s(first))
    check_precoders(name, z, posed.known, method.links(posed.known), method.may_fail)
    is_whole = isinstance(method, NetworkMethod) and method.depth == method.network.spec.layers
    if name == "unfolded" and is_whole:
        warn_if_below_rzf(posed.known, z)
    here = slice(first, first + len(z))
    outcome.rates[here] = posed.rates(z).cpu().numpy()
    if outcome.stationarity is not None:
        outcome.stationarity[here] = (
            stationarity(posed.known.assuming(method.robust), z).cpu().numpy()
        )
    outcome.seconds += seconds
    outcome.scalars += method.scalars(posed.known) * len(z)
    if isinstance(method, SolverMethod) and method.last and method.solver.tolerance:
        outcome.converged += int(method.last.converged.sum())
        outcome.iterations += int(method.last.iterations.sum())
    return z


def _warm_up(name: str, method: Method, posed: BeamspaceProblem) -> None:
    """One short run, which is where a network compiles."""
    if not isinstance(method, Best | Socp):  # which have no short run
        few, shallow = posed.known.take(slice(2)), replace(method, depth=min(method.depth, 1))
        check_precoders(name, shallow(few), few, method.links(few))


def _trace(method: Method, posed: BeamspaceProblem) -> np.ndarray:
    """Rates [depth, row, user]."""
    columns = []
    for piece in pieces(posed.known):
        known, true, _ = posed.take(piece)
        columns.append(torch.stack(list(islice(method.trace(known, true), method.depth + 1))))
    return torch.cat(columns, 1).cpu().numpy()
