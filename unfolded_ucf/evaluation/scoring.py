"""Running methods on the same drops and beams, chunk by chunk, and the figures that follow."""

import math
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from unfolded_ucf.evaluation.intervals import interval, paired_percent
from unfolded_ucf.evaluation.methods import Best, Method, SolverMethod
from unfolded_ucf.evaluation.setup import Setup
from unfolded_ucf.problem.constraints import check_precoders
from unfolded_ucf.problem.objectives import stationarity, weighted_sum
from unfolded_ucf.problem.posing import Posed
from unfolded_ucf.problem.rates import user_rates
from unfolded_ucf.problem.slots import pieces

T = TypeVar("T")
TRACE_DROPS = 64
"""Rates by iteration cost a second run, so they are taken on the first drops only."""


@dataclass
class Score:
    """One method's outcome. `rates` is [drop, user], and `stationarity` [drop].

    `trace` is the weighted sum-rate, [depth, drop].
    """

    rates: np.ndarray
    stationarity: np.ndarray | None = None
    seconds: float = 0.0
    scalars: float = 0.0
    trace: np.ndarray | None = None
    converged: int = 0
    iterations: int = 0


@dataclass
class Scores:
    """A comparison's outcome. `weights` is [drop, user], if the users have any."""

    methods: dict[str, Score] = field(default_factory=dict)
    selection_seconds: float = 0.0
    weights: np.ndarray | None = None

    def values(self, name: str) -> np.ndarray:
        """What every comparison goes by: each drop's sum-rate, weighted if users have weights."""
        rates = self.methods[name].rates.astype(float)
        return (rates if self.weights is None else rates * self.weights).sum(-1)

    def traces(self) -> dict[str, np.ndarray]:
        """Each method's values [depth, drop] on the first drops. With no depth, it has one row."""
        traced = [score.trace for score in self.methods.values() if score.trace is not None]
        count = traced[0].shape[1] if traced else TRACE_DROPS
        return {
            name: self.values(name)[None, :count] if score.trace is None else score.trace
            for name, score in self.methods.items()
        }

    def summary(self, name: str) -> dict[str, float | None]:
        """One method's figures, as results.json has them. One drop has no interval."""
        score, values = self.methods[name], self.values(name)
        sums, count = score.rates.sum(-1, dtype=float), len(score.rates)
        figures = {
            "sum_rate": float(sums.mean()),
            "ci95": interval(sums),
            "weighted_sum_rate": float(values.mean()),
            "weighted_ci95": interval(values),
            "user_rate_p5": float(np.percentile(score.rates, 5)),
            "ms_per_drop": 1000 * score.seconds / count,
            "scalars": None if math.isnan(score.scalars) else score.scalars / count,
        }
        if "best" in self.methods:
            percent, half_width = paired_percent(values, self.values("best"))
            figures |= {"percent_of_best": percent, "percent_of_best_ci95": half_width}
        if "untrained" in self.methods:
            gain = values - self.values("untrained")
            figures |= {"gain_over_untrained": float(gain.mean()), "gain_ci95": interval(gain)}
        if score.stationarity is not None:
            figures["stationarity"] = float(np.median(score.stationarity))
        if score.iterations:
            figures |= {
                "converged": score.converged / count,
                "iterations": score.iterations / count,
            }
        return figures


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


def _wait(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)


@torch.no_grad()
def score(
    setup: Setup,
    trace: bool = False,
    on_result: Callable[[str, Tensor, Posed], None] = lambda *_: None,
) -> Scores:
    """Run every method on every drop. `on_result` gets each method's z, chunk by chunk."""
    shape = (len(setup.drop_set), setup.scenario.users)
    scores = Scores({name: Score(np.empty(shape, np.float32)) for name in setup.methods})
    done = 0
    for drops in setup.chunks():
        here = slice(done, done + len(drops.h))
        # The first chunk is also the warm-up, and may be all there is to time.
        repeat_s = 0.1 if done == 0 else 0.0
        posed, seconds = timed(partial(setup.select_beams_and_pose, drops), setup.device, repeat_s)
        scores.selection_seconds += seconds
        if drops.weights is not None:
            scores.weights = np.empty(shape) if scores.weights is None else scores.weights
            scores.weights[here] = drops.weights.cpu().numpy()
        true = posed.true.double()
        for name, method in setup.methods.items():
            outcome = scores.methods[name]
            if done == 0:
                _warm_up(name, method, posed)
                if trace and method.depth:
                    outcome.trace = _trace(method, posed, drops.weights)
                outcome.stationarity = np.empty(shape[0]) if method.depth else None
            z, seconds = timed(partial(method, posed.known), setup.device, repeat_s)
            check_precoders(name, z, posed.known, method.links(posed.known))
            outcome.rates[here] = user_rates(true, z.to(torch.complex128)).cpu().numpy()
            if outcome.stationarity is not None:
                outcome.stationarity[here] = stationarity(posed.known, z).cpu().numpy()
            outcome.seconds += seconds
            outcome.scalars += method.scalars(posed.known) * len(z)
            if isinstance(method, SolverMethod) and method.last and method.solver.tolerance:
                outcome.converged += int(method.last.converged.sum())
                outcome.iterations += int(method.last.iterations.sum())
            on_result(name, z, posed)
        done = here.stop
    return scores


def _warm_up(name: str, method: Method, posed: Posed) -> None:
    """One short run, which is where a network compiles."""
    if not isinstance(method, Best):  # which has no short run
        few, shallow = posed.known.take(slice(2)), replace(method, depth=min(method.depth, 1))
        check_precoders(name, shallow(few), few, method.links(few))


def _trace(method: Method, posed: Posed, weights: Tensor | None) -> np.ndarray:
    known, true = (problem.take(slice(TRACE_DROPS)) for problem in (posed.known, posed.true))
    columns = []
    for piece in pieces(known):
        by_depth = islice(method.trace(known.take(piece), true.take(piece)), method.depth + 1)
        own = true.weights[piece] if weights is None else weights[:TRACE_DROPS][piece]
        columns.append(torch.stack([weighted_sum(rates, own) for rates in by_depth]))
    return torch.cat(columns, 1).cpu().numpy()
