"""Stopping on a signal: between two steps, on all processes together, and after saving."""

import os
import signal
from typing import Any, Self

import torch
from lightning import Callback, Trainer

from unfolded_ucf.training.saving import Checkpointer
from unfolded_ucf.training.slurm import REQUEUE_SIGNALS, requeue

_SIGNALS = [signal.SIGTERM, signal.SIGINT, *REQUEUE_SIGNALS]


class Stopped(Exception):  # noqa: N818 - not an error
    """A signal ended the run, after `last.ckpt` was saved.

    `requeued` is true if SLURM will run the job again, and `refusal` says why it would not.
    """

    def __init__(self, number: int, step: int, requeued: bool, refusal: str | None) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name} at step {step}")
        self.status, self.requeued, self.refusal = 128 + number, requeued, refusal


class StopOnSignal(Callback):
    """This replaces Lightning's signal handlers, which exit with 0 or in the middle of a step.

    Where a launcher such as submitit has a handler, we save, and then leave the rest to that.
    Use this as a context manager around the run.
    """

    def __init__(self, checkpointer: Checkpointer) -> None:
        self.checkpointer = checkpointer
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

    def _listen(self, *_: Any, **__: Any) -> None:
        for number in _SIGNALS:
            signal.signal(number, lambda number, _: self._waiting.add(number))

    on_validation_start = on_train_start = _listen  # Lightning has just set its own handlers

    def on_before_optimizer_step(self, trainer: Trainer, module: Any, optimizer: Any) -> None:
        own = torch.tensor(max(self._waiting, default=0), device=module.device)
        number = int(trainer.strategy.reduce(own, reduce_op="max"))
        if not number:
            return
        self._waiting.discard(number)
        time_is_up = number in REQUEUE_SIGNALS
        if time_is_up and "job" in self.checkpointer.progress:
            self.checkpointer.progress["job"]["requeued"] = True
        self.checkpointer.save()
        handler = self._earlier[number]
        if callable(handler) and handler is not signal.default_int_handler:
            trainer.strategy.barrier()
            handler(number, None)
            return
        # Before the other processes may exit, which would get this one killed.
        asked = trainer.is_global_zero and time_is_up and "SLURM_JOB_ID" in os.environ
        refusal = requeue() if asked else None
        trainer.strategy.barrier()
        raise Stopped(number, module.step, asked and refusal is None, refusal)
