"""The best that classical solvers find. The problem is not convex, and no one start always wins."""

import torch
from torch import Tensor

from unfolded_ucf.base.arithmetic import energy
from unfolded_ucf.classical.iterative import STARTS, Iterative, last_state, solve
from unfolded_ucf.classical.lbfgs import Lbfgs
from unfolded_ucf.classical.wsmse import Wmmse
from unfolded_ucf.problem.objectives import weighted_sum
from unfolded_ucf.problem.problem import Problem
from unfolded_ucf.problem.rates import user_rates
from unfolded_ucf.problem.slots import pieces

RUNS: tuple[Iterative, ...] = (Wmmse(), Lbfgs(), Lbfgs(anneal_db=15))
"""With the first two, `best` is on no drop below `wmmse` or `lbfgs` as they run by default."""
FINISH = Lbfgs(iterations=200)
"""Takes each run on to its local maximum."""
EASY_SNR = 100.0
STAGES, STAGE = 8, Lbfgs(iterations=25)


@torch.no_grad()
def best(problem: Problem) -> Tensor:
    """Each drop's z [drop, AP, user, chain] with the highest weighted sum-rate of all runs."""
    found = [_highest(problem.take(piece).double()) for piece in pieces(problem)]
    return torch.cat(found).to(problem.h.dtype)


def _highest(problem: Problem) -> Tensor:
    starts = [*(solve(problem, run).z for run in RUNS), _by_stages(problem)]
    ends = [last_state(problem, FINISH, z) for z in starts]
    values = torch.stack([weighted_sum(user_rates(problem, z), problem.weights) for z in ends])
    return torch.stack(ends)[values.argmax(0), torch.arange(len(problem.h), device=values.device)]


def _by_stages(problem: Problem) -> Tensor:
    """Solve each drop at an easy SNR, and follow that maximum up to its own.

    This is annealing whose range fits the drop. At very high SNR it wins by several percent.
    """
    snr = energy(problem.h).amax(1).clamp_min(1).log().mean(-1).exp()
    excess = (snr / EASY_SNR).clamp_min(1)[:, None, None, None]
    z = STARTS[STAGE.start](problem._replace(h=problem.h * excess.rsqrt()))
    for left in range(STAGES, 0, -1):
        z = last_state(problem._replace(h=problem.h * excess ** (-0.5 * left / STAGES)), STAGE, z)
    return z
