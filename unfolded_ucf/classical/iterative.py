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
from unfolded_ucf.problem.link_layout import row_chunks
from unfolded_ucf.problem.progress import Progress
from unfolded_ucf.problem.stationarity import stationarity

STARTS: dict[str, Callable[[Downlink], Tensor]] = {
    "mrt": linear.mrt,
    "rzf_equal": partial(linear.rzf, equal_power=True),
}
LazyIterate = Callable[[], Tensor]
"""It gives z [row, AP, stream, chain]. Solvers have their own layouts, and convert when asked."""


class Solution(NamedTuple):
    """A method's precoders z [row, AP, user · stream, chain], and how they came about."""

    z: Tensor
    engine: str = "torch"
    iterations: Tensor | None = None
    """The iterations that each row ran, for a solver with a tolerance."""
    converged: Tensor | None = None
    """Whether each row met that tolerance."""
    progress: Progress | None = None
    """How far each row came, for a network with exits."""


@dataclass(frozen=True, kw_only=True)
class Solver(Settings):
    """An iterative solver, with its settings."""

    iterations: int = within(100, 0, limits.ITERATIONS)
    """The number of iterations."""
    start: str = among("mrt", STARTS)
    """The first precoders."""
    anneal_db: float = within(0.0, 0, 100)
    """The solver first assumes this much more noise, which falls to the truth by the end."""
    tolerance: float = within(0.0, 0, 1)
    """A drop stops once its stationarity gap is at most this. With 0, none stops early."""

    robust: ClassVar[bool] = False
    """Whether it takes the estimates' errors into account."""
    limits_antennas: ClassVar[bool] = False
    """Whether it optimises under a limit on each antenna. If not, its result is scaled to that."""
    climbs_bound: ClassVar[bool] = False
    """Whether it can climb the hardening bound. If not, it takes each fading by itself."""

    def run(self, downlink: Downlink, z: Tensor) -> Iterator[LazyIterate]:
        """Yield the result of each iteration from z, for a problem in complex128."""
        raise NotImplementedError

    def scalars(self, downlink: Downlink, iterations: float) -> float:
        """Count the real numbers exchanged per row, a broadcast once. See docs/paper.md."""
        raise NotImplementedError

    def supports_user_antennas(self, coherent_share: float) -> bool:
        return True

    def initial(self, downlink: Downlink) -> Tensor:
        """Return the start, on each user's strongest eigenmodes."""
        return STARTS[self.start](downlink.per_stream())

    def refine(self, downlink: Downlink, z: Tensor) -> Tensor:
        """Run all the iterations from z, for a problem in complex128."""
        last = deque(self.run(downlink, z), 1)
        return last[0]() if last else z

    def solve(self, downlink: Downlink) -> Solution:
        """Run from the start, a chunk of rows at a time, and answer in the problem's precision."""
        downlink = downlink._replace(hardening=downlink.hardening and self.climbs_bound)
        parts = (self._as_known(downlink.take(rows)) for rows in row_chunks(downlink))
        if not self.tolerance:
            z = torch.cat([self.refine(part, self.initial(part)) for part in parts])
            return Solution(_as_sent(downlink, z))
        ends = [deque(self._until_converged(part), 1)[0] for part in parts]
        z, iterations, converged = map(torch.cat, zip(*ends, strict=True))
        return Solution(_as_sent(downlink, z), iterations=iterations, converged=converged)

    def iterates(self, downlink: Downlink) -> Iterator[Tensor]:
        """Yield z at the start and after each iteration."""
        steps = self._until_converged(self._as_known(downlink), stop_early=False)
        return (_as_sent(downlink, z) for z, _, _ in steps)

    def _as_known(self, downlink: Downlink) -> Downlink:
        downlink = downlink if self.limits_antennas else downlink.with_ap_limit()
        downlink = downlink._replace(hardening=downlink.hardening and self.climbs_bound)
        counts_errors = self.robust or downlink.hardening  # they are part of that bound
        return (downlink if counts_errors else downlink.without_errors()).double()

    def _until_converged(
        self, downlink: Downlink, stop_early: bool = True
    ) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Yield z, and each row's iterations and convergence. A converged row stays as it is."""
        z = self.initial(downlink)
        count = torch.zeros(len(z), dtype=torch.long, device=z.device)
        converged = count.bool()
        yield z, count, converged
        for iterate in self.run(downlink, z):
            z, count = torch.where(converged[:, None, None, None], z, iterate()), count + ~converged
            if self.tolerance:
                converged = stationarity(downlink, z) <= self.tolerance
            yield z, count, converged
            if stop_early and converged.all():
                return


def _as_sent(downlink: Downlink, z: Tensor) -> Tensor:
    return downlink.power_limit.fit(z).to(downlink.h.dtype)


def falling_noise(first_db: float, count: int) -> list[float]:
    """Return `count` powers of the noise, which fall evenly in dB. The last is the true one, 1."""
    return [10 ** (first_db * left / max(1, count - 1) / 10) for left in reversed(range(count))]
