"""L-BFGS on the objective itself. docs/baselines.md explains it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from unfolded_ucf.base.settings import among, within
from unfolded_ucf.classical.ascent import Ascent
from unfolded_ucf.classical.iterative import STARTS, Iterative, State, falling_noise
from unfolded_ucf.classical.landscape import Landscape
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.objectives import Objective, weighted_sum

STAIRS = 4
"""Annealing lowers the noise in this many stairs, as each costs one more evaluation."""


@dataclass(frozen=True, kw_only=True)
class Lbfgs(Iterative):
    """An iteration is one evaluation of the gradient, and `memory` is how many the history has."""

    section = "lbfgs."

    start: str = among("rzf_equal", STARTS)
    memory: int = within(10, 1, 100)

    def states(
        self, downlink: Downlink, z: Tensor, objective: Objective = weighted_sum
    ) -> Iterator[State]:
        if not self.iterations:
            return
        stairs = falling_noise(self.anneal_db, min(STAIRS, self.iterations))
        noise = stairs[0]
        landscape = Landscape(downlink, z, objective, noise)
        ascent = Ascent(partial(landscape, noise=noise), landscape.origin(), self.memory)
        for number in range(self.iterations):
            if noise != (stair := stairs[number * len(stairs) // self.iterations]):
                noise = stair
                ascent.go_on_with(partial(landscape, noise=noise))
            ascent.advance()
            yield partial(landscape.precoders, ascent.x)

    def scalars(self, downlink: Downlink, iterations: float) -> float:
        """Its inner products span all APs, so one processor takes channels and sends precoders."""
        _, _, users, user_antennas, chains = downlink.h.shape
        up = users * user_antennas * downlink.serving.any(-1).sum(1)
        down = downlink.as_users().serving.sum((1, 2))
        return 2 * chains * float((up + down).double().mean()) if iterations else 0.0
