"""The classical methods at the network's rate, each with the fewest iterations that reach it.

The tuned ones choose their settings on the very drops that they are timed on, which favours them.
"""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from torch import Tensor

from unfolded_ucf.base import limits
from unfolded_ucf.classical.iterative import STARTS
from unfolded_ucf.evaluation.config import Evaluation
from unfolded_ucf.methods.method import Method
from unfolded_ucf.methods.networks import UNTRAINED
from unfolded_ucf.methods.solvers import LBFGS, WMMSE
from unfolded_ucf.problem.beamspace_problem import BeamspaceProblem
from unfolded_ucf.unfolded.checkpoints import build_network
from unfolded_ucf.unfolded.network import NetworkSpec

MOST_ITERATIONS = 300
MOST_WHEN_TUNED = 200
"""Each setting that falls short costs this many iterations."""
ANNEALING_DB = (25, 10, 0, 5, 15, 20)


class Rival(NamedTuple):
    """A method, how it is set, and its `shortfall` from the network's measure at its depth."""

    method: Method
    settings: str
    shortfall: float

    @property
    def reached(self) -> bool:
        """Whether it is as good as the network."""
        return self.shortfall == 0


def mean_value(problem: BeamspaceProblem, rates: Tensor) -> float:
    """Return the objective's mean value. The true problem should have the users' own weights."""
    return float(problem.true.value(rates).nanmean())


def find_rivals(
    config: Evaluation, problem: BeamspaceProblem, target: float
) -> Iterator[tuple[str, Rival]]:
    """Yield by name WMMSE as configured, it and L-BFGS tuned, and our own layer untrained."""
    wmmse, lbfgs, known = config.method(WMMSE.name), config.method(LBFGS.name), problem.known
    fewest = partial(_fewest, problem=problem, target=target)
    if known.user_antennas == 1 or wmmse.supports_user_antennas(known.coherent_share):
        yield "wmmse", (textbook := fewest([wmmse]))
        yield "tuned wmmse", fewest(_variants(wmmse, reversed(STARTS)), known=textbook)
    if known.coherent:  # all APs at once, which takes more iterations and far less feedback
        yield "tuned wmmse, at once", fewest(_variants(wmmse, ["rzf_equal"], in_turn=False))
    yield "tuned lbfgs", fewest(_variants(lbfgs, [lbfgs.options.start]))
    spec = NetworkSpec(layers=limits.LAYERS, tied=True, link_mlp=False, user_mlp=False)
    network = build_network(spec, config.signal, 0).requires_grad_(False).to(known.weights)
    layers = replace(UNTRAINED, network=network, depth=spec.layers)
    depth, shortfall = _first_along(layers, problem, target)
    yield "untrained layers", Rival(replace(layers, depth=depth), "", shortfall)


def _variants(method: Method, starts: Iterable[str], **keys: bool) -> list[Method]:
    settings = [{"start": start, "anneal_db": db} for start in starts for db in ANNEALING_DB]
    return [method.with_options(replace(method.options, **each, **keys)) for each in settings]


def _fewest(
    methods: list[Method], problem: BeamspaceProblem, target: float, known: Rival | None = None
) -> Rival:
    """Find the solver that needs the fewest iterations; or if none gets there, the nearest."""
    for method in methods:
        solver = replace(method.options, tolerance=0)
        if known and known.method.options == solver:
            continue
        most = MOST_ITERATIONS if len(methods) == 1 else MOST_WHEN_TUNED
        if known and known.reached:
            most = min(most, known.method.depth - 1)
        method = replace(method, options=solver, depth=max(1, most))
        sharpens = method.name == LBFGS.name and problem.known.objective.is_nonsmooth
        search = _by_bisection if solver.anneal_db or sharpens else _first_along
        depth, shortfall = search(method, problem, target)
        if known is None or (shortfall, depth) < (known.shortfall, known.method.depth):
            settings = f"start={solver.start} anneal_db={solver.anneal_db:g}"
            known = Rival(replace(method, depth=depth), settings, shortfall)
    assert known is not None
    return known


def _first_along(method: Method, problem: BeamspaceProblem, target: float) -> tuple[int, float]:
    """Return the first depth at which one run meets the target, or its last; and the shortfall."""
    for depth, rates in enumerate(method.trace(problem.known, problem.true)):
        if (shortfall := target - mean_value(problem, rates)) <= 0 and depth:
            return depth, 0
    return method.depth, shortfall


def _by_bisection(method: Method, problem: BeamspaceProblem, target: float) -> tuple[int, float]:
    """Search by a run for each depth, since annealing spreads over all of a run's iterations."""

    def shortfall(depth: int) -> float:
        z = replace(method, depth=depth)(problem.known).z
        return target - mean_value(problem, problem.rates(z))

    if not (left := shortfall(method.depth)) <= 0:
        return method.depth, left
    return bisect_left(range(method.depth), True, 1, key=lambda depth: shortfall(depth) <= 0), 0
