"""The classical methods at the network's rate, each with the fewest iterations that reach it.

The tuned ones choose their settings on the very drops that they are timed on, which favours them.
"""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from unfolded_ucf.base import limits
from unfolded_ucf.classical.iterative import STARTS, Iterative
from unfolded_ucf.classical.lbfgs import Lbfgs
from unfolded_ucf.evaluation.config import Evaluation
from unfolded_ucf.methods.registry import Method, NetworkMethod, SolverMethod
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


def mean_value(posed: BeamspaceProblem, rates: Tensor) -> float:
    """The objective's mean measure. The true problem should have the users' own weights."""
    return float(posed.true.value(rates).nanmean())


def find_rivals(
    config: Evaluation, posed: BeamspaceProblem, target: float
) -> Iterator[tuple[str, Rival]]:
    """WMMSE as configured, it and L-BFGS tuned, and our own layer untrained, by name."""
    if posed.known.user_antennas == 1 or config.wmmse.supports_user_antennas(posed.known.coherent):
        textbook = _fewest([config.wmmse], posed, target)
        yield "wmmse", textbook
        yield (
            "tuned wmmse",
            _fewest(_variants(config.wmmse, reversed(STARTS)), posed, target, textbook),
        )
    if posed.known.coherent:  # all APs at once, which takes more iterations and far less feedback
        at_once = replace(config.wmmse, in_turn=False)
        yield "tuned wmmse, at once", _fewest(_variants(at_once, ["rzf_equal"]), posed, target)
    yield "tuned lbfgs", _fewest(_variants(config.lbfgs, [config.lbfgs.start]), posed, target)
    spec = NetworkSpec(layers=limits.LAYERS, tied=True, link_mlp=False, user_mlp=False)
    network = build_network(spec, config.signal, 0).requires_grad_(False).to(posed.known.weights)
    layers = NetworkMethod(network=network, depth=spec.layers)
    depth, shortfall = _first_along(layers, posed, target)
    yield "untrained layers", Rival(replace(layers, depth=depth), "", shortfall)


def _variants(solver: Iterative, starts: Iterable[str]) -> list[Iterative]:
    return [replace(solver, start=start, anneal_db=db) for start in starts for db in ANNEALING_DB]


def _fewest(
    solvers: list[Iterative], posed: BeamspaceProblem, target: float, known: Rival | None = None
) -> Rival:
    """The solver that needs the fewest iterations; or if none gets there, the nearest."""
    for solver in solvers:
        if known and isinstance(known.method, SolverMethod) and known.method.solver == solver:
            continue
        most = MOST_ITERATIONS if len(solvers) == 1 else MOST_WHEN_TUNED
        if known and known.reached:
            most = min(most, known.method.depth - 1)
        method = SolverMethod(solver=replace(solver, tolerance=0), depth=max(1, most))
        has_stairs = solver.anneal_db or (
            isinstance(solver, Lbfgs) and posed.known.objective.is_nonsmooth
        )
        depth, shortfall = (_by_bisection if has_stairs else _first_along)(method, posed, target)
        if known is None or (shortfall, depth) < (known.shortfall, known.method.depth):
            settings = f"start={solver.start} anneal_db={solver.anneal_db:g}"
            known = Rival(replace(method, depth=depth), settings, shortfall)
    assert known is not None
    return known


def _first_along(method: Method, posed: BeamspaceProblem, target: float) -> tuple[int, float]:
    """The first depth from 1 up at which a run is at the target, or its last; and the shortfall."""
    for depth, rates in enumerate(method.trace(posed.known, posed.true)):
        if (shortfall := target - mean_value(posed, rates)) <= 0 and depth:
            return depth, 0
    return method.depth, shortfall


def _by_bisection(method: Method, posed: BeamspaceProblem, target: float) -> tuple[int, float]:
    """The same where each depth is a run of its own, as annealing spreads over all iterations."""

    def shortfall(depth: int) -> float:
        z = replace(method, depth=depth)(posed.known)
        return target - mean_value(posed, posed.rates(z))

    if not (left := shortfall(method.depth)) <= 0:
        return method.depth, left
    return bisect_left(range(method.depth), True, 1, key=lambda depth: shortfall(depth) <= 0), 0
