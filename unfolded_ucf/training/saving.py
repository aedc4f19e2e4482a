"""When a run saves its checkpoints. Every process runs this, and only the first one writes."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.training.module import RateMaximiser


class Checkpointer(Callback):
    """This keeps `last.ckpt` at most `every` steps old, and the best model in `best.ckpt`.

    A loss, gradient or score that is not finite ends the run. Saving comes after that check and
    before the optimiser's step, so whatever is saved is known to be good.
    """

    def __init__(self, module: RateMaximiser, folder: Path, every: int) -> None:
        self.module, self.folder, self.every = module, folder, every
        self.progress: dict[str, Any] = {"adam": {}} | module.start.progress

    def save(self, name: str = "last.ckpt") -> None:
        """Write the parameters, the optimiser's state and `progress`, in our own format."""
        module, trainer = self.module, self.module.trainer
        if trainer.optimizers:  # there is none yet in the first validation
            self.progress["adam"] = trainer.optimizers[0].state_dict()["state"]
        if trainer.is_global_zero:
            replace(module.start, step=module.step, progress=self.progress).save(self.folder / name)

    def on_before_optimizer_step(self, trainer: Trainer, module: Any, optimizer: Any) -> None:
        logged = trainer.callback_metrics  # both are over all processes, so all stop together
        self._require_finite(float(logged["train/loss"] + logged["train/gradient_norm"]))
        if trainer.global_step == 0 or module.step % self.every == 0:
            self.save()

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        self._require_finite(module.score)
        if module.score > self.progress.get("best_score", -math.inf):
            self.progress.update(best_score=module.score, best_percents=dict(module.percents))
            self.save("best.ckpt")
            self.save("last.ckpt")  # or a resumed run would not know the score to beat

    def on_train_end(self, *_: Any) -> None:
        self.save()

    def _require_finite(self, value: float) -> None:
        if not math.isfinite(value):
            step, last = self.module.step, self.folder / "last.ckpt"
            kept = f"; {last} holds the last good parameters" if last.exists() else ""
            raise InputError(
                f"the loss or its gradient is not finite at step {step}: lower optimizer.lr{kept}"
            )
