"""One validation regime's rates: the network's, and the baselines' on the same drops."""

from collections.abc import Callable

import torch
from torch import Tensor

from unfolded_ucf.classical.iterative import solve
from unfolded_ucf.classical.lbfgs import Lbfgs
from unfolded_ucf.classical.linear import rzf
from unfolded_ucf.classical.wsmse import Wmmse
from unfolded_ucf.problem.beamspace_problem import BeamspaceProblem
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.objectives import SUM_RATE
from unfolded_ucf.problem.receivers import user_rates
from unfolded_ucf.unfolded.network import Network

REFERENCES = {"wmmse": Wmmse(), "lbfgs": Lbfgs()}


def reference_for(user_antennas: int, coherent: bool, objective: str) -> str:
    """The solver that validation compares with: for the sum-rate `wmmse`, if it has a form."""
    has_form = user_antennas == 1 or Wmmse().supports_user_antennas(coherent)
    return "wmmse" if has_form and objective == SUM_RATE.name else "lbfgs"


def baseline_rates(
    chunks: list[BeamspaceProblem], untrained: Network, reference: str
) -> dict[str, float]:
    """The mean of each baseline's objective."""
    methods: dict[str, Callable[[Downlink], Tensor]] = {
        "untrained": untrained,
        "rzf": lambda downlink: rzf(downlink.as_users()),
        reference: lambda downlink: solve(downlink, REFERENCES[reference]).z,
    }
    return {
        name: float(_mean([user_rates(c.true, method(c.known)) for c in chunks], chunks))
        for name, method in methods.items()
    }


def rates_by_layer(chunks: list[BeamspaceProblem], network: Network) -> list[float]:
    """The same for the network, at the start and after each layer."""
    rates = [torch.stack(list(network.rates_by_layer(c.known, c.true))) for c in chunks]
    return _mean(rates, chunks).tolist()


def _mean(rates: list[Tensor], chunks: list[BeamspaceProblem]) -> Tensor:
    weights = torch.cat([chunk.true.weights for chunk in chunks])
    return chunks[0].true.objective(torch.cat(rates, -2), weights).mean(-1)
