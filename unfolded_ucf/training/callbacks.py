"""What happens around each step: saving, stopping, validating and logging.

It all happens just before the optimiser's step. There the parameters have just given a finite loss
and gradient, so that whatever is saved is known to be good.
"""

import math
import signal
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import lightning
import torch
from rich.progress import Progress

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.base.storage import writing
from unfolded_ucf.channels.drop_set import Source
from unfolded_ucf.training.module import RateMaximiser
from unfolded_ucf.training.validation import Regime, validate
from unfolded_ucf.unfolded.checkpoints import Checkpoint

LOG_EVERY = 10
_PERCENT = "val_percent_of_wmmse/"


class Stopped(Exception):  # noqa: N818 - not an error
    """A signal ended the run, after `last.ckpt` was saved."""

    def __init__(self, number: int, step: int) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name} at step {step}")
        self.number = number


class Supervisor(lightning.Callback):
    """Keeps `checkpoint` up to date on disk. Every process runs it; only the first writes."""

    def __init__(
        self,
        module: RateMaximiser,
        checkpoint: Checkpoint,
        regimes: Mapping[str, Source],
        folder: Path,
        progress: Progress,
    ) -> None:
        self.module, self.checkpoint, self.sources = module, checkpoint, regimes
        self.folder, self.progress = folder, progress
        self.best_score: float = checkpoint.progress.get("best_score", -math.inf)
        self.best_percents: dict[str, float] = checkpoint.progress.get("best_percents", {})
        self._signal = 0
        self._task = progress.add_task(
            "training", total=module.config.trainer.max_steps, completed=checkpoint.step
        )

    def on_train_start(self, trainer: lightning.Trainer, _: lightning.LightningModule) -> None:
        # In place of Lightning's handlers, which exit with 0 or in the middle of a step.
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda number, _: setattr(self, "_signal", number))
        for logger in trainer.loggers:
            charts = {
                "validation": ["Multiline", ["^val/sum_rate/", "^train/sum_rate"]],
                "by layer": ["Multiline", ["^val_layers/"]],
                "percent of wmmse": ["Multiline", [f"^{_PERCENT}"]],
            }
            logger.experiment.add_custom_scalars({"sum-rate": charts})  # type: ignore[attr-defined]

    def on_before_optimizer_step(self, trainer: lightning.Trainer, *_: Any) -> None:
        module, step, settings = self.module, self.module.step, self.module.config.trainer
        norm = torch.nn.utils.clip_grad_norm_(
            module.parameters(), module.config.optimizer.clip_norm
        )
        local = torch.stack([*module.latest.values(), norm])
        loss, sum_rate, gradient = trainer.strategy.reduce(local, reduce_op="mean").tolist()
        self._check_finite(loss + gradient)
        first = step == self.checkpoint.step
        if first or step % settings.save_every == 0:
            self._save("last.ckpt")
        if step % LOG_EVERY == 0:
            scalars = {"loss": loss, "sum_rate": sum_rate, "gradient_norm": gradient}
            scalars["learning_rate"] = module.learning_rate()
            self._log({f"train/{name}": value for name, value in scalars.items()})
        if step % settings.validate_every == 0:
            self._validate()
        self.progress.update(self._task, completed=step)
        stop = trainer.strategy.reduce(local.new_tensor(self._signal), reduce_op="max")
        if stop:
            self._save("last.ckpt")
            trainer.strategy.barrier()
            raise Stopped(int(stop), step)

    def on_train_end(self, *_: Any) -> None:
        self.module.step = self.module.config.trainer.max_steps
        self._validate()
        self._save("last.ckpt")
        self.progress.update(self._task, completed=self.module.step)

    @cached_property
    def _regimes(self) -> dict[str, Regime]:
        """This process's share of the regimes."""
        module, trainer = self.module, self.module.trainer
        names = list(self.sources)[trainer.global_rank :: trainer.world_size]
        untrained = self.checkpoint.untrained()
        return {
            name: Regime(self.sources[name], module.config, untrained, module.device)
            for name in self.progress.track(names, description="validation baselines")
        }

    def _validate(self) -> None:
        module = self.module
        scalars = validate(module.network, self._regimes)
        if module.trainer.world_size > 1:
            shares: list[Any] = [None] * module.trainer.world_size
            torch.distributed.all_gather_object(shares, scalars)
            scalars = {tag: value for share in shares for tag, value in share.items()}
        percents = {name: scalars[_PERCENT + name] for name in self.sources}
        score = sum(percents.values()) / len(percents)
        self._check_finite(score)
        for name, layers in module.network.learned().items():
            scalars |= {f"learned_{name}/layer_{n}": value for n, value in layers.items()}
        self._log(scalars)
        self.progress.update(self._task, description=f"training: {score:.1f}% of wmmse")
        if score > self.best_score:
            self.best_score, self.best_percents = score, percents
            self._save("best.ckpt")
            self._save("last.ckpt")  # or a resumed run would not know the score to beat

    def _check_finite(self, value: float) -> None:
        if not math.isfinite(value):
            last = self.folder / "last.ckpt"
            kept = f"; {last} holds the last good parameters" if last.exists() else ""
            raise InputError(
                f"the loss or its gradient is not finite at step {self.module.step}: "
                f"lower optimizer.lr{kept}"
            )

    def _log(self, scalars: dict[str, float]) -> None:
        for logger in self.module.trainer.loggers:
            with writing(Path(logger.log_dir or "")):
                logger.log_metrics(scalars, self.module.step)
                logger.experiment.flush()  # type: ignore[attr-defined]

    def _save(self, name: str) -> None:
        progress = {
            "adam": self.module.trainer.optimizers[0].state_dict()["state"],
            "best_score": self.best_score,
            "best_percents": self.best_percents,
        }
        if self.module.trainer.is_global_zero:
            replace(self.checkpoint, step=self.module.step, progress=progress).save(
                self.folder / name
            )
