"""The LightningModule: the loss, validation and the optimiser."""

import math
from typing import Any

import lightning
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint as recomputed

from unfolded_ucf.base import limits
from unfolded_ucf.problem.beamspace_problem import BeamspaceProblem
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.link_layout import whole_drops
from unfolded_ucf.problem.objectives import SUM_RATE
from unfolded_ucf.training.config import Training
from unfolded_ucf.training.validation import baseline_rates, rates_by_layer, reference_for
from unfolded_ucf.unfolded.checkpoints import Checkpoint
from unfolded_ucf.unfolded.network import Network


class RateMaximiser(lightning.LightningModule):
    """This module trains the network of `start` without labels, on the objective itself."""

    def __init__(self, start: Checkpoint, config: Training) -> None:
        super().__init__()
        self.network, self.start, self.config = start.network, start, config
        self.percents: dict[str, float] = {}
        """This holds each regime's latest validation, in percent of its reference solver."""
        self._baselines: dict[str, dict[str, float]] = {}

    @property
    def step(self) -> int:
        """Count the updates that the parameters have had. `global_step` starts anew on resuming."""
        return self.start.step + self.global_step

    @property
    def score(self) -> float:
        """Return the mean of `percents`, by which the best checkpoint is chosen."""
        return sum(self.percents.values()) / len(self.percents)

    def utility(self, rates: Tensor, true: Downlink) -> Tensor:
        """Return 10 ln(1 + f) for rates [..., row, user]. The loss is its negative.

        f is the smooth objective, divided by the number of users if it is the sum-rate. The
        logarithm makes a percent count about the same at any power.
        """
        value = true.objective.smooth(rates, true.weights)
        value = value / rates.shape[-1] if true.objective.name == SUM_RATE.name else value
        sign = torch.where(value < 0, -1, 1)  # a user's own objective may be negative
        utility = 10 * sign * value.abs().log1p()
        if weight := self.config.optimizer.sum_rate:
            mean_rate = SUM_RATE(true.capped(rates), true.weights) / rates.shape[-1]
            utility = utility + 10 * weight * mean_rate.log1p()
        return utility

    def loss(self, known: Downlink, true: Downlink) -> tuple[Tensor, Tensor]:
        """Return each drop's loss and objective, both [drop]."""
        first = 1 if self.config.optimizer.every_layer else self.network.spec.layers
        rates = torch.stack(list(self.network.rates_by_layer(known, true, first)))
        utility = self.utility(rates, true)
        loss = -utility[-1]
        if self.config.optimizer.every_layer:
            loss = loss - self.config.optimizer.every_layer * utility.sum(0)
        return loss, true.value(rates[-1].detach())

    def losses(self, batch: BeamspaceProblem) -> tuple[Tensor, Tensor]:
        """Return the `loss` of a batch, in pieces if it is large."""
        known, true = batch.known, batch.true
        count, aps, users, user_antennas, chains = known.h.shape
        links = int(known.serving.sum(1).max()) * users * known.streams
        receivers = users * user_antennas
        entries = max(links, aps * chains) * receivers * chains
        size = limits.drops_per_chunk(entries * self.network.spec.layers // 40 + 1, most=count)
        if (size := whole_drops(size, known.fadings)) == count:
            return self.loss(known, true)
        # One piece's activations at a time, computed again in the backward pass.
        pieces = [recomputed(self.loss, *p[:2], use_reentrant=False) for p in batch.split(size)]
        loss, value = (torch.cat(column) for column in zip(*pieces, strict=True))
        return loss, value

    def reference(self, first: BeamspaceProblem) -> str:
        """Name the baseline in whose percent a regime is validated."""
        known = first.known
        return reference_for(known.user_antennas, known.coherent_share, self.config)

    def baselines(self, chunks: list[BeamspaceProblem], untrained: Network) -> dict[str, float]:
        """Return the mean objective of each baseline."""
        return baseline_rates(chunks, untrained, self.reference(chunks[0]))

    def curve(self, chunks: list[BeamspaceProblem], network: Network) -> list[float]:
        """Return the mean objective at the start and after each layer."""
        return rates_by_layer(chunks, network)

    def training_step(self, batch: BeamspaceProblem) -> Tensor:
        loss, value = self.losses(batch)
        means = {"train/loss": loss.mean(), f"train/{self.config.objective}": value.mean()}
        self.log_dict(means, sync_dist=True)
        self.log("train/learning_rate", self.config.peak_lr * self._schedule(self.global_step))
        self.log("step", float(self.step))  # Lightning takes this for the x axis
        return loss.mean()

    def on_after_backward(self) -> None:
        gradients = [p.grad for p in self.parameters() if p.grad is not None]
        self.log("train/gradient_norm", torch.nn.utils.get_total_norm(gradients))

    def validation_step(self, batch: tuple[str, list[BeamspaceProblem]]) -> None:
        name, chunks = batch
        measure, reference = self.config.objective, self.reference(chunks[0])
        if name not in self._baselines:  # they never change, and are most of the work
            untrained = self.start.untrained().to(self.device)
            self._baselines[name] = self.baselines(chunks, untrained)
        rates, baselines = self.curve(chunks, self.network), self._baselines[name]
        theirs = baselines[reference]
        self.percents[name] = 100 + 100 * (rates[-1] - theirs) / (abs(theirs) + 1e-9)
        scalars = {f"val_percent_of_{reference}/{name}": self.percents[name]}
        group = "val" if name == "nominal" else f"val_{name}"
        for method, value in {"unfolded": rates[-1], **baselines}.items():
            scalars[f"{group}/{measure}/{method}"] = value
        if name == "nominal":
            scalars |= {f"val_layers/{measure}/layer_{n}": value for n, value in enumerate(rates)}
        self.log_dict(scalars, batch_size=1, sync_dist=True)

    def on_validation_epoch_end(self) -> None:
        scalars = {"step": float(self.step)}
        for name, layers in self.network.learned().items():
            scalars |= {f"learned_{name}/layer_{n}": value for n, value in layers.items()}
        self.log_dict(scalars, sync_dist=True)

    def configure_optimizers(self) -> Any:
        learned = [p for p in self.network.parameters() if p.requires_grad]
        of_mlps, peak = self.network.mlp_parameters(), self.config.peak_lr
        mlp_peak = peak * self.config.optimizer.mlp_lr_scale
        groups = [
            {"params": [p for p in learned if p not in of_mlps], "lr": peak},
            {"params": [p for p in learned if p in of_mlps], "lr": mlp_peak},
        ]
        adam = torch.optim.Adam(groups, betas=(0.9, 0.99), fused=True)
        adam.load_state_dict(adam.state_dict() | {"state": self.start.progress.get("adam", {})})
        scheduler = torch.optim.lr_scheduler.LambdaLR(adam, self._schedule)
        return {"optimizer": adam, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def _schedule(self, global_step: int) -> float:
        """Warm up and decay by the step alone, so that a resumed run needs no further state."""
        step = self.start.step + global_step
        warmth = min(1, (step + 1) / self.config.optimizer.warmup_steps)
        return warmth * (0.5 + 0.5 * math.cos(math.pi * step / self.config.trainer.max_steps))
