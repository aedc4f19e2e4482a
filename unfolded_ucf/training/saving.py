"""What happens around each step. Every process runs these; only the first writes.

Most act just before the optimiser's step. There the parameters have just given a finite loss and
gradient, so that whatever is saved is known to be good.
"""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.base.terminal import Progress
from unfolded_ucf.training.module import RateMaximiser


class Saver:
    """Writes a run's checkpoints, in our own format. `progress` goes into each."""

    def __init__(self, module: RateMaximiser, folder: Path) -> None:
        self.module, self.folder = module, folder
        self.progress: dict[str, Any] = {"adam": {}} | module.start.progress

    def save(self, name: str) -> None:
        """The parameters and the optimiser as they are now."""
        module, trainer = self.module, self.module.trainer
        if trainer.optimizers:  # there is none yet in the first validation
            self.progress["adam"] = trainer.optimizers[0].state_dict()["state"]
        if trainer.is_global_zero:
            replace(module.start, step=module.step, progress=self.progress).save(self.folder / name)


@dataclass
class RequireFinite(Callback):
    """Ends the run on a loss, gradient or validation score that is not finite."""

    last: Path

    def on_before_optimizer_step(self, trainer: Trainer, module: Any, optimizer: Any) -> None:
        logged = trainer.callback_metrics  # both are over all processes, so all stop together
        self._check(float(logged["train/loss"] + logged["train/gradient_norm"]), module.step)

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        self._check(module.score, module.step)

    def _check(self, value: float, step: int) -> None:
        if not math.isfinite(value):
            kept = f"; {self.last} holds the last good parameters" if self.last.exists() else ""
            raise InputError(
                f"the loss or its gradient is not finite at step {step}: lower optimizer.lr{kept}"
            )


@dataclass
class SaveLast(Callback):
    """Keeps `last.ckpt` at most `every` steps old."""

    saver: Saver
    every: int

    def on_before_optimizer_step(self, trainer: Trainer, module: Any, optimizer: Any) -> None:
        if trainer.global_step == 0 or module.step % self.every == 0:
            self.saver.save("last.ckpt")

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self.saver.save("last.ckpt")


@dataclass
class SaveBest(Callback):
    """Keeps the parameters with the highest validation score in `best.ckpt`."""

    saver: Saver

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        progress = self.saver.progress
        if module.score > progress.get("best_score", -math.inf):
            progress.update(best_score=module.score, best_percents=dict(module.percents))
            self.saver.save("best.ckpt")
            self.saver.save("last.ckpt")  # or a resumed run would not know the score to beat


@dataclass
class ShowProgress(Callback):
    """The step and the latest score."""

    bar: Progress

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        self.bar.advance()

    def on_validation_batch_end(self, *_: Any, **__: Any) -> None:
        self.bar.advance(0)  # the first validation can be long

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        self.bar.description = f"training: {module.score:.1f}% of {module.reference}"


@dataclass
class UseThreads(Callback):
    """Sets torch's threads, after Lightning's launcher has set its own idea of them."""

    count: int

    def setup(self, *_: Any, **__: Any) -> None:
        torch.set_num_threads(self.count)
