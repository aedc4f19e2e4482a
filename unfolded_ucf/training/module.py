"""The LightningModule: the loss and the optimiser."""

import math
from typing import Any

import lightning
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from unfolded_ucf.base import limits
from unfolded_ucf.problem.problem import Problem
from unfolded_ucf.training.config import Training
from unfolded_ucf.training.data import Batch
from unfolded_ucf.unfolded.network import Network


class RateMaximiser(lightning.LightningModule):
    """Trains a network without labels: the loss is the rate itself."""

    def __init__(
        self, network: Network, config: Training, adam: dict[str, Any] | None = None
    ) -> None:
        super().__init__()
        self.network, self.config, self._adam = network, config, adam
        self.step = 0
        """The number of updates that the parameters have had, over all resumed runs."""
        self.latest: dict[str, Tensor] = {}
        """The current batch's loss and sum-rate."""

    def loss(self, known: Problem, true: Problem) -> tuple[Tensor, Tensor]:
        """Each drop's loss and weighted sum-rate. The loss is −10 ln(1 + mean weighted user rate).

        The logarithm makes a percent of rate count about the same at any power and size.
        """
        rates = torch.stack(list(self.network.rates_by_layer(known, true))[1:])
        mean = (rates * true.weights).mean(-1)
        utility = 10 * mean.log1p()
        loss = -utility[-1]
        if self.config.optimizer.every_layer:
            loss = loss - self.config.optimizer.every_layer * utility.sum(0)
        return loss, mean[-1].detach() * rates.shape[-1]

    def training_step(self, batch: Batch) -> Tensor:
        known, true = batch.posed.known, batch.posed.true
        count, aps, users, chains = known.h.shape
        entries = max(int(known.serving.sum(1).max()) * users, aps * chains) * users * chains
        size = limits.drops_per_chunk(entries * self.network.spec.layers // 40 + 1, most=count)
        if size == count:
            loss, sum_rate = self.loss(known, true)
        else:  # one piece's activations at a time, computed again in the backward pass
            parts = [slice(first, first + size) for first in range(0, count, size)]
            pieces = [
                checkpoint(self.loss, known.take(at), true.take(at), use_reentrant=False)
                for at in parts
            ]
            loss, sum_rate = (torch.cat(column) for column in zip(*pieces, strict=True))
        self.step = batch.step
        self.latest = {"loss": loss.detach().mean(), "sum_rate": sum_rate.mean()}
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = group["scale"] * self.learning_rate()
        return loss.mean()

    def learning_rate(self) -> float:
        """A function of the step alone, so that there is no scheduler state to restore."""
        warmth = min(1, (self.step + 1) / self.config.optimizer.warmup_steps)
        decay = 0.5 + 0.5 * math.cos(math.pi * self.step / self.config.trainer.max_steps)
        return self.config.peak_lr * warmth * decay

    def configure_optimizers(self) -> torch.optim.Optimizer:
        learned = {k: v for k, v in self.network.named_parameters() if v.requires_grad}
        scales = {False: 1.0, True: self.config.optimizer.mlp_lr_scale}
        groups = [
            {"params": [v for k, v in learned.items() if ("mlp" in k) == is_mlp], "scale": scale}
            for is_mlp, scale in scales.items()
        ]
        adam = torch.optim.Adam(groups, betas=(0.9, 0.99), foreach=True)
        if self._adam is not None:
            adam.load_state_dict(adam.state_dict() | {"state": self._adam})
        return adam
