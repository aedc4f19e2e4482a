"""One validation regime's rates: the network's, and the baselines' on the same drops."""

import torch
from torch import Tensor

from unfolded_ucf.methods.registry import METHODS
from unfolded_ucf.methods.solvers import LBFGS, WMMSE
from unfolded_ucf.problem.beamspace_problem import BeamspaceProblem
from unfolded_ucf.problem.hardening import INSTANTANEOUS
from unfolded_ucf.problem.objectives import SUM_RATE
from unfolded_ucf.problem.receivers import user_rates
from unfolded_ucf.runs.job import Job
from unfolded_ucf.unfolded.network import Network


def reference_for(user_antennas: int, coherent_share: float, job: Job) -> str:
    """Name the solver that validation compares with: for the sum-rate `wmmse`, if it applies."""
    applies = user_antennas == 1 or WMMSE.supports_user_antennas(coherent_share)
    is_plain = (job.objective, job.bound) == (SUM_RATE.name, INSTANTANEOUS)
    return (WMMSE if applies and is_plain else LBFGS).name


def baseline_rates(
    chunks: list[BeamspaceProblem], untrained: Network, reference: str
) -> dict[str, float]:
    """Return the mean objective value of each baseline."""
    found = {"untrained": [untrained(chunk.known) for chunk in chunks]}
    found |= {name: [METHODS[name](c.known).z for c in chunks] for name in ("rzf", reference)}
    true = [chunk.true for chunk in chunks]
    return {name: float(_mean([*map(user_rates, true, z)], chunks)) for name, z in found.items()}


def rates_by_layer(chunks: list[BeamspaceProblem], network: Network) -> list[float]:
    """Return the network's mean objective value at the start and after each layer."""
    rates = [torch.stack(list(network.rates_by_layer(c.known, c.true))) for c in chunks]
    return _mean(rates, chunks).tolist()


def _mean(rates: list[Tensor], chunks: list[BeamspaceProblem]) -> Tensor:
    weights = torch.cat([chunk.true.weights for chunk in chunks])
    return chunks[0].true._replace(weights=weights).value(torch.cat(rates, -2)).mean(-1)
