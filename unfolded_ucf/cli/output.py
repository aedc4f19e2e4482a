"""What the commands let other libraries print. Whatever is not named here is shown."""

import logging
import re
import sys
import warnings
from typing import Any

from unfolded_ucf.base.errors import InputWarning
from unfolded_ucf.base.terminal import printable, survive_any_encoding

_IDLE_WARNINGS = (
    # Batches are drawn in the training process, as a function of the step.
    r"The '\w+_dataloader' does not have many workers",
    # device=cpu is the default on purpose: small networks gain nothing from a GPU.
    r"GPU available but not used",
    # Lightning calls something that torch has deprecated.
    r"`isinstance\(treespec, LeafSpec\)` is deprecated",
)
_IDLE_NOTES = re.compile(
    r"GPU available: |TPU available: |💡 Tip: |`Trainer.fit` stopped: `max_steps|LOCAL_RANK: "
    r"|Initializing distributed: |-+\ndistributed_backend="
)
_NOTING_LOGGERS = (
    "lightning.pytorch.utilities.rank_zero",
    "lightning.fabric.utilities.rank_zero",
    "lightning.fabric.utilities.distributed",
    "lightning.pytorch.accelerators.cuda",
)


def tidy_output() -> None:
    """Warnings as single lines, each once, and none of the messages above."""
    shown: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print("warning:", printable(str(message)), file=sys.stderr, flush=True)

    survive_any_encoding()
    warnings.showwarning = show
    warnings.simplefilter("always", InputWarning)
    for message in _IDLE_WARNINGS:
        warnings.filterwarnings("ignore", message)
    for name in _NOTING_LOGGERS:
        logging.getLogger(name).addFilter(_is_news)


def _is_news(record: logging.LogRecord) -> bool:
    return not _IDLE_NOTES.match(record.getMessage())
