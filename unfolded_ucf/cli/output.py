"""What the commands let other libraries print. Whatever is not named here is shown."""

import logging
import re
import sys
import warnings
from functools import cache

from unfolded_ucf.base.errors import InputWarning
from unfolded_ucf.base.terminal import printable, survive_any_encoding, with_quoted_lists

_NEEDLESS_WARNINGS = (
    # Batches are drawn in the training process, as a function of the step.
    r"The '\w+_dataloader' does not have many workers",
    # device=cpu is the default on purpose: small networks gain nothing from a GPU.
    r"GPU available but not used",
    # Lightning calls something that torch has deprecated.
    r"`isinstance\(treespec, LeafSpec\)` is deprecated",
)
_NEEDLESS_LOG_LINES = re.compile(
    r"GPU available: |TPU available: |💡 Tip: |`Trainer.fit` stopped: `max_steps|LOCAL_RANK: "
    r"|Initializing distributed: |-+\ndistributed_backend="
)
_LIGHTNING_LOGGERS = (
    "lightning.pytorch.utilities.rank_zero",
    "lightning.fabric.utilities.rank_zero",
    "lightning.fabric.utilities.distributed",
    "lightning.pytorch.accelerators.cuda",
)


def complain(kind: str, text: str) -> None:
    """Print a "warning" or an "error" on standard error."""
    print(f"{kind}:", printable(with_quoted_lists(text)), file=sys.stderr, flush=True)


def tidy_output() -> None:
    """Show each warning once and as one line, and hide the libraries' needless messages."""
    show_once = cache(complain)
    survive_any_encoding()
    warnings.showwarning = lambda message, *_, **__: show_once("warning", str(message))
    warnings.simplefilter("always", InputWarning)
    for message in _NEEDLESS_WARNINGS:
        warnings.filterwarnings("ignore", message)
    for name in _LIGHTNING_LOGGERS:
        logging.getLogger(name).addFilter(_is_needed)


def _is_needed(record: logging.LogRecord) -> bool:
    return not _NEEDLESS_LOG_LINES.match(record.getMessage())
