"""Lines and progress bars for the person at the terminal."""

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn


def printable(text: str) -> str:
    """Text with control characters spelt out, so that a label cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def say(text: str) -> None:
    """Print on standard output, unwrapped, so that commands in it can be copied."""
    print(printable(text), flush=True)


def progress_bar(shown: bool = True) -> Progress:
    """A progress display. Off a terminal, it prints once, at its end."""
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn()
    console = Console()
    return Progress(
        *columns,
        TimeElapsedColumn(),
        console=console,
        disable=not shown,
        refresh_per_second=2,
        redirect_stderr=False,
        auto_refresh=console.is_terminal,
    )
