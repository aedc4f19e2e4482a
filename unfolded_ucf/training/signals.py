"""Stopping on a signal: between two steps, on all processes together, and after saving."""

import signal
from typing import Any, Self

import torch
from lightning import Callback, Trainer

from unfolded_ucf.training.callbacks import Saver
from unfolded_ucf.training.slurm import REQUEUE_SIGNALS

_SIGNALS = [signal.SIGTERM, signal.SIGINT, *REQUEUE_SIGNALS]


class Stopped(Exception):  # noqa: N818 - not an error
    """A signal ended the run, after `last.ckpt` was saved."""

    def __init__(self, number: int, step: int) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name} at step {step}")
        self.number = number


class StopOnSignal(Callback):
    """In place of Lightning's handlers, which exit with 0 or in the middle of a step.

    Where a launcher such as submitit has a handler, we save, and then leave the rest to that.
    Use this as a context manager around the run.
    """

    def __init__(self, saver: Saver) -> None:
        self.saver = saver
        self._earlier = {number: signal.getsignal(number) for number in _SIGNALS}
        self._waiting: set[int] = set()

    def __enter__(self) -> Self:
        self._listen()
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._earlier.items():
            signal.signal(number, handler)

    def on_validation_start(self, *_: Any) -> None:
        self._listen()  # Lightning sets its own before it validates or trains

    def on_train_start(self, *_: Any) -> None:
        self._listen()

    def on_before_optimizer_step(self, trainer: Trainer, module: Any, optimizer: Any) -> None:
        own = torch.tensor(max(self._waiting, default=0), device=module.device)
        number = int(trainer.strategy.reduce(own, reduce_op="max"))
        if not number:
            return
        self._waiting.discard(number)
        if number in REQUEUE_SIGNALS and "job" in self.saver.progress:
            self.saver.progress["job"]["requeued"] = True
        self.saver.save("last.ckpt")
        trainer.strategy.barrier()
        launchers = self._earlier[number]
        if not callable(launchers) or launchers is signal.default_int_handler:
            raise Stopped(number, module.step)
        launchers(number, None)

    def _listen(self) -> None:
        for number in _SIGNALS:
            signal.signal(number, lambda number, _: self._waiting.add(number))
