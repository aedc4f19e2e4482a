"""Running methods on the same drops and beams, chunk by chunk, and the figures that follow."""

import math
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from unfolded_ucf.evaluation.intervals import interval, paired_percent
from unfolded_ucf.evaluation.methods import Best, Method, NetworkMethod, SolverMethod
from unfolded_ucf.evaluation.setup import Setup
from unfolded_ucf.problem.constraints import check_precoders
from unfolded_ucf.problem.objectives import stationarity, weighted_sum
from unfolded_ucf.problem.posing import Posed
from unfolded_ucf.problem.slots import pieces
from unfolded_ucf.unfolded.ranges import warn_if_below_rzf

T = TypeVar("T")
TRACE_DROPS = 64
"""Rates by iteration cost a second run, so they are taken on the first drops only."""


@dataclass
class Score:
    """One method's outcome. A row is one subcarrier of a drop, and the counts are over all rows."""

    rates: np.ndarray
    """[row, user]."""
    stationarity: np.ndarray | None
    """[row], for a method with iterations or layers."""
    seconds: float = 0.0
    scalars: float = 0.0
    trace: np.ndarray | None = None
    """The weighted sum-rate on the `traced` rows, [depth, row]."""
    converged: int = 0
    iterations: int = 0


@dataclass
class Scores:
    """A comparison's outcome. `weights` is [drop, user], if the users have any."""

    methods: dict[str, Score]
    subcarriers: int
    selection_seconds: float = 0.0
    weights: np.ndarray | None = None
    traced: slice | None = None
    """The middle subcarrier of each of the first drops."""

    def rates(self, name: str) -> np.ndarray:
        """[drop, user]: the mean over the band. Drops are independent, and subcarriers are not."""
        rows = self.methods[name].rates
        return rows.reshape(-1, self.subcarriers, rows.shape[-1]).mean(1, dtype=float)

    def values(self, name: str) -> np.ndarray:
        """What every comparison goes by: each drop's sum-rate, weighted if users have weights."""
        return self._summed(self.rates(name))

    def traces(self) -> dict[str, np.ndarray]:
        """Each method's values [depth, row] on the `traced` rows. With no depth, it has one."""
        return {
            name: self._summed(score.rates[self.traced])[None]
            if score.trace is None
            else score.trace
            for name, score in self.methods.items()
        }

    def _summed(self, rates: np.ndarray) -> np.ndarray:
        return (rates if self.weights is None else rates * self.weights[: len(rates)]).sum(-1)

    def summary(self, name: str) -> dict[str, float | None]:
        """One method's figures, as results.json has them. One drop has no interval."""
        score, rates, values = self.methods[name], self.rates(name), self.values(name)
        sums, count = rates.sum(-1), len(rates)
        figures = {
            "sum_rate": float(sums.mean()),
            "ci95": interval(sums),
            "weighted_sum_rate": float(values.mean()),
            "weighted_ci95": interval(values),
            "user_rate_p5": float(np.percentile(rates, 5)),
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
                "converged": score.converged / len(score.rates),
                "iterations": score.iterations / len(score.rates),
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
    """Run every method on every drop. `on_result` gets each method's z, a few rows at a time."""
    count, band, users = len(setup.drop_set), setup.scenario.subcarriers, setup.scenario.users
    scores, done = Scores({}, band), 0
    for name, method in setup.methods.items():
        gaps = np.empty(count * band) if method.depth else None
        scores.methods[name] = Score(np.empty((count * band, users), np.float32), gaps)
    for drops in setup.chunks():
        posed, seconds = timed(
            partial(setup.select_beams_and_pose, drops), setup.device, _repeat_s(done)
        )
        scores.selection_seconds += seconds
        if drops.weights is not None:
            scores.weights = np.empty((count, users)) if scores.weights is None else scores.weights
            scores.weights[done // band :][: len(drops.h)] = drops.weights.cpu().numpy()
        if done == 0:
            scores.traced = slice(band // 2, band * min(TRACE_DROPS, len(drops.h)), band)
            for name, method in setup.methods.items():
                _warm_up(name, method, posed)
                if trace and method.depth:
                    scores.methods[name].trace = _trace(
                        method, posed.take(scores.traced), drops.weights
                    )
        for part in posed.split(setup.rows):
            for name, method in setup.methods.items():
                on_result(name, _run(name, method, part, scores.methods[name], done), part)
            done += len(part.beams)
    return scores


def _repeat_s(done: int) -> float:
    """The first rows are also the warm-up, and may be all there is to time."""
    return 0.1 if done == 0 else 0.0


def _run(name: str, method: Method, posed: Posed, outcome: Score, first: int) -> Tensor:
    """Run a method on some rows, from row `first` on, and add them to its outcome."""
    z, seconds = timed(partial(method, posed.known), posed.beams.device, _repeat_s(first))
    check_precoders(name, z, posed.known, method.links(posed.known))
    if (
        first == 0
        and isinstance(method, NetworkMethod)
        and name == "unfolded"
        and method.depth == method.network.spec.layers
    ):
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


def _warm_up(name: str, method: Method, posed: Posed) -> None:
    """One short run, which is where a network compiles."""
    if not isinstance(method, Best):  # which has no short run
        few, shallow = posed.known.take(slice(2)), replace(method, depth=min(method.depth, 1))
        check_precoders(name, shallow(few), few, method.links(few))


def _trace(method: Method, posed: Posed, weights: Tensor | None) -> np.ndarray:
    """`weights` are the users' own, of these rows' drops and maybe more."""
    weights = posed.true.weights if weights is None else weights[: len(posed.beams)]
    columns = []
    for piece in pieces(posed.known):
        known, true, _ = posed.take(piece)
        by_depth = islice(method.trace(known, true), method.depth + 1)
        columns.append(torch.stack([weighted_sum(rates, weights[piece]) for rates in by_depth]))
    return torch.cat(columns, 1).cpu().numpy()
