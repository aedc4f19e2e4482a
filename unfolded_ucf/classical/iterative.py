"""What the iterative solvers share: their start, annealing, and when to stop."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from unfolded_ucf.base import limits
from unfolded_ucf.base.settings import Settings, among, within
from unfolded_ucf.classical import linear
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.link_layout import pieces
from unfolded_ucf.problem.problem import Problem
from unfolded_ucf.problem.stationarity import stationarity

STARTS: dict[str, Callable[[Problem], Tensor]] = {
    "mrt": linear.mrt,
    "rzf_equal": partial(linear.rzf, equal_power=True),
}
State = Callable[[], Tensor]
"""Gives z [row, AP, stream, chain]. Solvers have layouts of their own, and convert when asked."""


@dataclass(frozen=True, kw_only=True)
class Iterative(Settings):
    """An iterative solver.

    anneal_db: the solver first assumes this much more noise, which falls to the truth by the end.
        Noise smooths the objective, so that the large moves are made early.
    tolerance: a drop stops once its `stationarity` is at most this. With 0, none stops early.
    """

    iterations: int = within(100, 0, limits.ITERATIONS)
    start: str = among("mrt", STARTS)
    anneal_db: float = within(0.0, 0, 100)
    tolerance: float = within(0.0, 0, 1)

    robust: ClassVar[bool] = False
    """Whether it takes the estimates' errors into account."""

    def first(self, downlink: Downlink) -> Tensor:
        """The start, on each user's strongest modes."""
        return STARTS[self.start](downlink.as_users())

    def supports_user_antennas(self, coherent: bool) -> bool:
        """Whether it has a form for users with several antennas."""
        return True

    def states(self, downlink: Downlink, z: Tensor) -> Iterator[State]:
        """The state after each iteration from z, for a problem in complex128."""
        raise NotImplementedError

    def scalars(self, downlink: Downlink, iterations: float) -> float:
        """Real numbers exchanged per drop, a broadcast counted once. See docs/paper.md."""
        raise NotImplementedError


def falling_noise(first_db: float, count: int) -> list[float]:
    """`count` powers of the noise, which fall evenly in dB. The last is the true one, 1."""
    return [10 ** (first_db * left / max(1, count - 1) / 10) for left in reversed(range(count))]


class Solution(NamedTuple):
    """Precoders; and per drop, the iterations run and whether the tolerance was met."""

    z: Tensor
    iterations: Tensor
    converged: Tensor


def solve(problem: Problem | Downlink, solver: Iterative) -> Solution:
    """Run the solver. With a tolerance of 0, no drop is said to have converged."""
    downlink = Downlink.of(problem).assuming(solver.robust)
    solved = [_solve_piece(downlink.take(piece).double(), solver) for piece in pieces(downlink)]
    z, iterations, converged = (torch.cat(column) for column in zip(*solved, strict=True))
    return Solution(z.to(problem.h.dtype), iterations, converged)


def iterates(problem: Problem | Downlink, solver: Iterative) -> Iterator[Tensor]:
    """z [row, AP, stream, chain] at the start and after each iteration."""
    solutions = _watched(Downlink.of(problem).assuming(solver.robust).double(), solver)
    return (solution.z.to(problem.h.dtype) for solution in solutions)


def last_state(downlink: Downlink, solver: Iterative, z: Tensor) -> Tensor:
    """Where all the solver's iterations lead from z."""
    last = deque(solver.states(downlink, z), 1)
    return last[0]() if last else z


def _solve_piece(downlink: Downlink, solver: Iterative) -> Solution:
    if not solver.tolerance:
        z = last_state(downlink, solver, solver.first(downlink))
        count = torch.full((len(z),), solver.iterations, device=z.device)
        return Solution(z, count, count < 0)
    for solution in _watched(downlink, solver):
        if solution.converged.all():
            break
    return solution


def _watched(downlink: Downlink, solver: Iterative) -> Iterator[Solution]:
    """The solution at the start and after each iteration. A drop that has converged stays put."""
    z = solver.first(downlink)
    count = torch.zeros(len(z), dtype=torch.long, device=z.device)
    converged = count.bool()
    yield Solution(z, count, converged)
    for state in solver.states(downlink, z):
        z, count = torch.where(converged[:, None, None, None], z, state()), count + ~converged
        if solver.tolerance:
            converged = stationarity(downlink, z) <= solver.tolerance
        yield Solution(z, count, converged)
