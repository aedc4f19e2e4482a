"""Algorithm 1, unfolded literally: the classical step, with learned β and step size."""

from collections import deque
from collections.abc import Iterator
from functools import partial
from itertools import islice

import torch
from torch import Tensor, nn

from unfolded_ucf.classical.iterative import LazyIterate
from unfolded_ucf.classical.wsmse import PaperWsmse, WsmseIteration
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.receivers import user_rates
from unfolded_ucf.unfolded.network import Network, NetworkSpec


class PaperLayer(nn.Module):
    """The logarithms of a factor on β for each term of the series, and of the step size η."""

    def __init__(self, order: int) -> None:
        super().__init__()
        self.log_beta = nn.Parameter(torch.zeros(order + 1, device="cpu"))
        self.steps = nn.Parameter(torch.zeros(1, device="cpu"))

    def forward(self, iteration: WsmseIteration, z: Tensor) -> Tensor:
        """Move z ← z + η (z_new − z), and then apply the power limit."""
        return iteration.update(z, self.log_beta.double().exp(), self.steps.double().exp())

    def learned(self) -> dict[str, float]:
        """Return the parameters by name."""
        betas = {f"beta_{term}": value for term, value in enumerate(self.log_beta.exp().tolist())}
        return betas | {"eta": self.steps.exp().item()}


class PaperNetwork(Network):
    """Untrained, this is the classical solver with the same order and corrections."""

    supports_user_antennas = supports_fairness = False

    def __init__(self, spec: NetworkSpec, signal: str) -> None:
        super().__init__(spec, signal)
        self.solver = PaperWsmse(order=spec.order, corrections=spec.corrections)
        count = 1 if spec.tied else spec.layers
        self.layers = nn.ModuleList(PaperLayer(spec.order) for _ in range(count))

    def solution(self, downlink: Downlink, depth: int | None) -> tuple[Tensor, None]:
        return downlink.power_limit.fit(deque(self._iterates(downlink, depth), 1)[0]()), None

    def rates_by_layer(self, known: Downlink, true: Downlink, first: int = 0) -> Iterator[Tensor]:
        iterates = islice(self._iterates(known), first, None)
        return (user_rates(true, true.power_limit.fit(z())) for z in iterates)

    def scalars(self, downlink: Downlink, depth: float) -> float:
        return self.solver.scalars(downlink, depth)

    def _iterates(self, downlink: Downlink, depth: int | None = None) -> Iterator[LazyIterate]:
        as_known = downlink.without_errors().with_ap_limit().per_stream()
        iteration = WsmseIteration(as_known, self.solver)
        z = iteration.start()
        yield partial(iteration.dense, z)
        for layer in list(self.stages().values())[:depth]:
            yield partial(iteration.dense, z := layer(iteration, z))
