"""L-BFGS on the objective itself, in the coordinates of preconditioned.py."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from unfolded_ucf.base.settings import among, within
from unfolded_ucf.classical.batched_lbfgs import BatchedLbfgs
from unfolded_ucf.classical.iterative import STARTS, LazyIterate, Solver, falling_noise
from unfolded_ucf.classical.over_fadings import HardeningObjective
from unfolded_ucf.classical.preconditioned import PreconditionedObjective
from unfolded_ucf.problem.downlink import Downlink

STAGES = 4
"""The noise falls, and a minimum sharpens, in this many stages. Each costs one more evaluation."""
TIGHTEN_EVERY = 20
"""Under a limit on each antenna, the antennas' weights move after this many iterations."""


@dataclass(frozen=True, kw_only=True)
class Lbfgs(Solver):
    """Preconditioned L-BFGS. An iteration is one evaluation of the gradient."""

    section = "lbfgs."
    limits_antennas = climbs_bound = True

    start: str = among("rzf_equal", STARTS)
    memory: int = within(10, 1, 100)
    """The steps that each drop's history holds."""
    sharpness: float = within(500.0, 1, 1e6)
    """The last sharpness of the soft minimum that stands in for `max_min`."""

    def initial(self, downlink: Downlink) -> Tensor:
        """Under the hardening bound, start at half the power.

        An AP has to send less in its good fadings, and the limit is a saddle that is slow to leave.
        """
        z = super().initial(downlink)
        return z * 0.5**0.5 if downlink.hardening else z

    def run(self, downlink: Downlink, z: Tensor) -> Iterator[LazyIterate]:
        if not self.iterations:
            return
        noises = falling_noise(self.anneal_db, min(STAGES, self.iterations))
        growth = 3 if downlink.objective.is_nonsmooth else 1
        stages = [
            {"noise": noise, "sharpness": self.sharpness / growth ** (len(noises) - 1 - number)}
            for number, noise in enumerate(noises)
        ]
        kind: Any = HardeningObjective if downlink.hardening else PreconditionedObjective
        stage, objective = stages[0], kind(downlink, z, noises[0])
        lbfgs = BatchedLbfgs(partial(objective, **stage), objective.origin(), self.memory)
        for number in range(self.iterations):
            is_due = number % TIGHTEN_EVERY == 0 and 0 < number <= self.iterations - TIGHTEN_EVERY
            is_tighter = is_due and objective.tighten(lbfgs.x)
            if stage != (stage := stages[number * len(stages) // self.iterations]) or is_tighter:
                lbfgs.set_function(partial(objective, **stage))
            lbfgs.step()
            yield partial(objective.precoders, lbfgs.x)

    def scalars(self, downlink: Downlink, iterations: float) -> float:
        """Its inner products span all APs, so one processor takes channels and sends precoders."""
        return downlink.central_scalars if iterations else 0.0
