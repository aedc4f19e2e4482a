"""Running methods on the same drops and beams, chunk by chunk, and their rates' statistics."""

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
from scipy.special import stdtrit
from torch import Tensor

from unfolded_ucf.evaluation.methods import Method, SolverMethod
from unfolded_ucf.evaluation.setup import Setup
from unfolded_ucf.problem.constraints import check_precoders
from unfolded_ucf.problem.posing import Posed
from unfolded_ucf.problem.rates import user_rates

T = TypeVar("T")
TRACE_DROPS = 64
"""Rates by iteration cost a second run, so they are taken on the first drops only."""


@dataclass
class Score:
    """One method's outcome. `rates` is [drop, user]; `trace` is sum-rates [depth, drop]."""

    rates: np.ndarray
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

    def summary(self, name: str) -> dict[str, float | None]:
        """One method's figures, as results.json has them. One drop has no interval."""
        score = self.methods[name]
        sums, count = score.rates.sum(-1, dtype=float), len(score.rates)
        weighted = sums if self.weights is None else (score.rates * self.weights).sum(-1)
        figures = {
            "sum_rate": float(sums.mean()),
            "ci95": interval(sums),
            "weighted_sum_rate": float(weighted.mean()),
            "weighted_ci95": interval(weighted),
            "user_rate_p5": float(np.percentile(score.rates, 5)),
            "ms_per_drop": 1000 * score.seconds / count,
            "scalars": None if math.isnan(score.scalars) else score.scalars / count,
        }
        if "untrained" in self.methods:
            gain = sums - self.methods["untrained"].rates.sum(-1, dtype=float)
            figures |= {"gain_over_untrained": float(gain.mean()), "gain_ci95": interval(gain)}
        if score.iterations:
            figures |= {
                "converged": score.converged / count,
                "iterations": score.iterations / count,
            }
        return figures


def interval(samples: np.ndarray) -> float | None:
    """The half-width of the mean's 95% interval, by Student's t."""
    count = len(samples)
    if count < 2:
        return None
    return float(stdtrit(count - 1, 0.975) * samples.std(ddof=1) / math.sqrt(count))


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
                outcome.trace = _trace(method, posed) if trace else None
            z, seconds = timed(partial(method, posed.known), setup.device, repeat_s)
            check_precoders(name, z, posed.known, method.links(posed.known))
            outcome.rates[here] = user_rates(true, z.to(torch.complex128)).cpu().numpy()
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
    few, shallow = posed.known.take(slice(2)), replace(method, depth=min(method.depth, 1))
    check_precoders(name, shallow(few), few, method.links(few))


def _trace(method: Method, posed: Posed) -> np.ndarray:
    first = slice(TRACE_DROPS)
    by_depth = islice(
        method.trace(posed.known.take(first), posed.true.take(first)), method.depth + 1
    )
    return torch.stack([rates.sum(-1) for rates in by_depth]).cpu().numpy()
