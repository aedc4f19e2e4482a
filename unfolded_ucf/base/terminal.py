"""Lines and progress for the person at the terminal, or who reads the log later."""

import codecs
import io
import os
import re
import shlex
import sys
import time
import unicodedata
from datetime import timedelta
from typing import Any, Self

import rich.progress

LINE_EVERY_S = (5.0, 300.0)
"""Two lines of progress in a log are at least and at most so many seconds apart."""


def printable(text: str) -> str:
    """Spell out control characters, so that a label cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def counted(count: int, thing: str) -> str:
    """Join a count and its noun, as in "1 drop" and "2 drops"."""
    return f"{count} {thing}{'s' * (count != 1)}"


def shell_word(text: str) -> str:
    """Quote one argument, if it needs that, in the way that bash, zsh, PowerShell and cmd share."""
    if os.name == "nt":  # where / is as good in a path, and escapes no quote
        text = text.replace("\\", "/")
    if re.fullmatch(r"[\w+=:./-]+", text):
        return text
    return shlex.quote(text) if re.search(r'["$`!\\]', text) and os.name != "nt" else f'"{text}"'


def with_quoted_lists(text: str) -> str:
    """Quote each key=[a,b] in a message, since zsh would take it for a pattern of file names."""
    return re.sub(r"""(?<![\w.'"+])[\w.+]+=\[[^\s'"]*\]""", r'"\g<0>"', text)


def say(text: str) -> None:
    """Print on standard output, unwrapped, so that commands in it can be copied."""
    print(printable(text), flush=True)


def survive_any_encoding() -> None:
    """Where the output's encoding lacks a character, write a plain one, as T for ᵀ."""
    codecs.register_error("unfolded_ucf", _plain_characters)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="unfolded_ucf")


def _plain_characters(error: Any) -> tuple[str, int]:
    spelt = {"±": "+/-", "×": "x", "√": "sqrt ", "µ": "u", "−": "-", "β": "beta"}
    character = error.object[error.start]
    plain = unicodedata.normalize("NFKC", spelt.get(character, character))
    return (plain if plain.isascii() else ascii(character)[1:-1]), error.start + 1


class Progress:
    """Progress is a bar on a terminal, and elsewhere lines that grow rarer as the work goes on.

    A `brief` one leaves nothing behind, and may stand inside another.
    """

    def __init__(
        self, description: str, total: int, done: int = 0, shown: bool = True, brief: bool = False
    ) -> None:
        self.description, self.total, self.done = description, total, float(done)
        console, self._brief = rich.get_console(), brief
        self._in_lines = shown and not console.is_terminal
        self._bar = rich.progress.Progress(
            rich.progress.TextColumn("{task.description}", markup=False),
            rich.progress.BarColumn(),
            rich.progress.MofNCompleteColumn(),
            rich.progress.TimeElapsedColumn(),
            console=console,
            disable=not (shown and console.is_terminal),
            refresh_per_second=2,
            redirect_stderr=False,
            transient=brief,
        )
        self._task = self._bar.add_task(description, total=total, completed=done)
        self._start, self._next_line_s = time.monotonic(), LINE_EVERY_S[0]

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self._bar.disable:
            self._bar.stop()
        if self._in_lines and not self._brief:
            self._line()

    def advance(self, amount: float = 1) -> None:
        """Count some more of the work as done."""
        self.done += amount
        self._bar.update(self._task, completed=round(self.done), description=self.description)
        elapsed = time.monotonic() - self._start
        if self._in_lines and elapsed >= self._next_line_s and round(self.done) < self.total:
            least, most = LINE_EVERY_S
            self._next_line_s = elapsed + min(max(least, elapsed / 4), most)
            self._line()

    def _line(self) -> None:
        elapsed = timedelta(seconds=round(time.monotonic() - self._start))
        say(f"{self.description}  {round(self.done)}/{self.total}  {elapsed}")
