"""Stopping on a signal: between two steps, on all processes together, and after saving."""

import os
import signal
from typing import Any, Self

import torch
from lightning import Callback, Trainer

from unfolded_ucf.training.callbacks import Saver
from unfolded_ucf.training.slurm import REQUEUE_SIGNALS, requeue

_SIGNALS = [signal.SIGTERM, signal.SIGINT, *REQUEUE_SIGNALS]


class Stopped(Exception):  # noqa: N818 - not an error
    """A signal ended the run, after `last.ckpt` was saved.

    `requeued` is true if SLURM will run the job again, and `refusal` says why it would not.
    """

    def __init__(self, number: int, step: int, requeued: bool, refusal: str | None) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name} at step {step}")
        self.number, self.requeued, self.refusal = number, requeued, refusal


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

    def __exit__(self, failure: object, *_: object) -> None:
        for number, handler in self._earlier.items():
            signal.signal(number, handler)
        for number in () if failure else self._waiting:
            # It came after the last step. A finished run needs no requeueing, but a sweep may.
            if number not in REQUEUE_SIGNALS or callable(self._earlier[number]):
                signal.raise_signal(number)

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
        launchers = self._earlier[number]
        if callable(launchers) and launchers is not signal.default_int_handler:
            trainer.strategy.barrier()
            launchers(number, None)
            return
        # Before the other processes may exit, which would get this one killed.
        asked = (
            trainer.is_global_zero and number in REQUEUE_SIGNALS and "SLURM_JOB_ID" in os.environ
        )
        refusal = requeue() if asked else None
        trainer.strategy.barrier()
        raise Stopped(number, module.step, asked and refusal is None, refusal)

    def _listen(self) -> None:
        for number in _SIGNALS:
            signal.signal(number, lambda number, _: self._waiting.add(number))
