"""The best that classical solvers find. The problem is not convex, and no one start always wins."""

import torch
from torch import Tensor

from unfolded_ucf.base.arithmetic import energy
from unfolded_ucf.classical.lbfgs import Lbfgs
from unfolded_ucf.classical.wsmse import RobustWmmse, Wmmse
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.link_layout import row_chunks
from unfolded_ucf.problem.power_limit import PER_AP
from unfolded_ucf.problem.receivers import user_rates

RUNS = (Wmmse(), Lbfgs(), Lbfgs(anneal_db=15))
"""With the first two, `best` is on no drop below `wmmse` or `lbfgs` as they run by default."""
ROBUST_RUNS = (RobustWmmse(), RobustWmmse(start="rzf_equal", anneal_db=15))
FINISH = Lbfgs(iterations=200)
"""This solver takes each run on to its local maximum."""
LONG_FINISH = Lbfgs(iterations=600)
"""Under a limit on each antenna, the antennas' weights need this long to settle."""
SHARP_FINISH = Lbfgs(iterations=200, sharpness=10_000)
ROUNDS, SMALL_GAIN = 25, 5e-4
"""The winner gets up to so many more finishes, while each gains this share."""
EASY_SNR = 100.0
STAGES, STAGE = 8, Lbfgs(iterations=25)


@torch.no_grad()
def best(downlink: Downlink) -> Tensor:
    """Return each row's z [row, AP, stream, chain] with the highest objective of all runs."""
    found = [_highest(downlink.take(rows).double()) for rows in row_chunks(downlink)]
    return torch.cat(found).to(downlink.h.dtype)


def _highest(downlink: Downlink) -> Tensor:
    single, exact = downlink.user_antennas == 1, downlink.without_errors()
    runs = [run for run in RUNS if single or run.supports_user_antennas(downlink.coherent_share)]
    if downlink.hardening:  # which only L-BFGS climbs, with the estimates' errors in it
        runs, exact = [run for run in runs if run.climbs_bound], downlink
    starts = [run.solve(exact).z for run in runs]
    starts += [] if downlink.hardening else [_by_continuation(exact)]
    finish = FINISH if downlink.power_limit is PER_AP else LONG_FINISH
    ends = [finish.refine(exact, z) for z in starts]
    if is_sharp := downlink.objective.is_nonsmooth or downlink.max_rate:  # L-BFGS had a stand-in
        ends += [*starts, *(SHARP_FINISH.refine(exact, z) for z in ends)]
    elif finish is LONG_FINISH:
        ends += starts
    if downlink.error is not None and Wmmse() in runs:
        ends += [run.solve(downlink).z for run in ROBUST_RUNS]
    values = torch.stack([downlink.value(user_rates(downlink, z)) for z in ends])
    z = torch.stack(ends)[values.argmax(0), torch.arange(len(downlink.h), device=values.device)]
    return _polished(downlink, exact, z, SHARP_FINISH if is_sharp else finish)


def _polished(downlink: Downlink, climbed: Downlink, z: Tensor, finish: Lbfgs) -> Tensor:
    """Go on with the drops that still gain. In a dense room, that takes thousands of iterations."""
    rows, value = torch.arange(len(z), device=z.device), downlink.value(user_rates(downlink, z))
    for _ in range(ROUNDS):
        part, new = downlink.take(rows), finish.refine(climbed.take(rows), z[rows])
        gain = part.value(user_rates(part, new)) - value[rows]
        z[rows[gain > 0]] = new[gain > 0]
        value[rows] += gain.clamp_min(0)
        if not len(rows := rows[gain > SMALL_GAIN * value[rows].abs()]):
            break
    return z


def _by_continuation(downlink: Downlink) -> Tensor:
    """Solve each row at an easy SNR, and follow that maximum up to its own.

    This is annealing whose range fits the row. At very high SNR it wins by several percent.
    """
    snr = energy(downlink.h).sum(-1).amax(1).clamp_min(1).log().mean(-1).exp()
    excess = (snr / EASY_SNR).clamp_min(1).view(-1, 1, 1, 1, 1)
    z = STAGE.initial(downlink._replace(h=downlink.h * excess.rsqrt()))
    for left in range(STAGES, 0, -1):
        z = STAGE.refine(downlink._replace(h=downlink.h * excess ** (-0.5 * left / STAGES)), z)
    return z
