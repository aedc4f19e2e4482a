"""Validation, regime by regime, beside the baselines on the same drops."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from unfolded_ucf.channels.drop_set import Source
from unfolded_ucf.classical.linear import rzf
from unfolded_ucf.classical.wsmse import Wmmse, solve
from unfolded_ucf.problem.problem import Problem, pose
from unfolded_ucf.problem.rates import user_rates
from unfolded_ucf.training.config import Training
from unfolded_ucf.unfolded.network import Network


class Regime:
    """One regime's drops. `baselines` are their mean weighted sum-rates, which never change."""

    @torch.no_grad()
    def __init__(self, source: Source, config: Training, untrained: Network, device: torch.device):
        self.chunks = [
            pose(drops.map(lambda x: x.to(device)), source.scenario, config.beams, config.signal)
            for drops in source.chunks()
        ]
        methods: dict[str, Callable[[Problem], Tensor]] = {
            "untrained": untrained.to(device),
            "rzf": rzf,
            "wmmse": lambda problem: solve(problem, Wmmse()).z,
        }
        self.baselines = {
            name: float(self._mean([user_rates(c.true, method(c.known)) for c in self.chunks]))
            for name, method in methods.items()
        }

    @torch.no_grad()
    def by_layer(self, network: Network) -> list[float]:
        """The network's mean weighted sum-rate at the start and after each layer."""
        rates = [torch.stack(list(network.rates_by_layer(c.known, c.true))) for c in self.chunks]
        return self._mean(rates).tolist()

    def _mean(self, rates: list[Tensor]) -> Tensor:
        weights = torch.cat([chunk.true.weights for chunk in self.chunks])
        return (torch.cat(rates, -2) * weights).sum(-1).mean(-1)


def validate(network: Network, regimes: Mapping[str, Regime]) -> dict[str, float]:
    """Scalars by TensorBoard tag. `val_percent_of_wmmse/<regime>` is there for every regime."""
    scalars = {}
    for name, regime in regimes.items():
        rates, reference = regime.by_layer(network), regime.baselines["wmmse"]
        scalars[f"val_percent_of_wmmse/{name}"] = 100 * (rates[-1] + 1e-9) / (reference + 1e-9)
        group = "val" if name == "nominal" else f"val_{name}"
        for method, value in {"unfolded": rates[-1], **regime.baselines}.items():
            scalars[f"{group}/sum_rate/{method}"] = value
        if name == "nominal":
            scalars |= {f"val_layers/sum_rate/layer_{n}": value for n, value in enumerate(rates)}
    return scalars
