"""Algorithm 1, unfolded literally: the classical step, with learned β and step size."""

from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_ucf.classical.wsmse import Iteration, Solver
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.problem import Problem
from unfolded_ucf.problem.receivers import user_rates
from unfolded_ucf.unfolded.network import Network, NetworkSpec


class PaperLayer(nn.Module):
    """The logarithms of a factor on β for each term of the series, and of the step size η."""

    def __init__(self, order: int) -> None:
        super().__init__()
        self.log_beta = nn.Parameter(torch.zeros(order + 1, device="cpu"))
        self.steps = nn.Parameter(torch.zeros(1, device="cpu"))

    def forward(self, iteration: Iteration, z: Tensor) -> Tensor:
        """z ← z + η (z_new − z), then the power limit."""
        return iteration.update(z, self.log_beta.double().exp(), self.steps.double().exp())

    def learned(self) -> dict[str, float]:
        """The parameters by name."""
        betas = {f"beta_{term}": value for term, value in enumerate(self.log_beta.exp().tolist())}
        return betas | {"eta": self.steps.exp().item()}


class PaperNetwork(Network):
    """Untrained, this is the classical solver with the same order and corrections."""

    supports_user_antennas = False

    def __init__(self, spec: NetworkSpec, signal: str) -> None:
        super().__init__(spec, signal)
        self.solver = Solver(iterations=spec.layers, order=spec.order, corrections=spec.corrections)
        count = 1 if spec.tied else spec.layers
        self.layers = nn.ModuleList(PaperLayer(spec.order) for _ in range(count))

    def stages(self) -> dict[int, Any]:
        return {n + 1: self.layers[n % len(self.layers)] for n in range(self.spec.layers)}

    def forward(self, problem: Problem | Downlink, depth: int | None = None) -> Tensor:
        iteration = Iteration(Downlink.of(problem).as_users(), self.solver)
        return iteration.dense(deque(self._iterates(iteration, depth), 1)[0])

    def rates_by_layer(self, known: Downlink, true: Downlink, first: int = 0) -> Iterator[Tensor]:
        iteration = Iteration(known.as_users(), self.solver)
        iterates = islice(self._iterates(iteration), first, None)
        return (user_rates(true, iteration.dense(z)) for z in iterates)

    def scalars(self, downlink: Downlink, depth: int) -> float:
        return self.solver.scalars(downlink, depth)

    def _iterates(self, iteration: Iteration, depth: int | None = None) -> Iterator[Tensor]:
        z = iteration.start()
        yield z
        for layer in list(self.stages().values())[:depth]:
            z = layer(iteration, z)
            yield z
