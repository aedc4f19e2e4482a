"""How the package refuses and warns."""

import difflib
import inspect
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message is one line that names the cause and the fix."""


class UnsupportedError(InputError):
    """Valid input that a method or a model cannot handle. A study passes over such a point."""

    def __init__(self, cause: str, fix: str, case: str = "") -> None:
        """`case` describes the input alone, so that a table can group the methods it leaves out."""
        super().__init__(cause, fix, case)
        self.cause, self.case = cause, case

    def __str__(self) -> str:
        return ": ".join(self.args[:2])


class FixedByFileError(InputError):
    """A setting contradicts the channel file. `key` names the setting, as in `scenario.users`."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message)
        self.key = key


class InputWarning(UserWarning):
    """Input that is legal, but may not be what the user meant."""


issued = 0
"""The number of warnings so far, by which a caller can tell that some checks gave none."""


def warn(message: str) -> None:
    """Issue an `InputWarning`, as from the first caller outside this package."""
    global issued
    issued += 1
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("unfolded_ucf."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, InputWarning, stacklevel=level)


def unknown(what: str, name: object, known: Iterable[str], hint: str = "") -> InputError:
    """Make the error for a name that is not among `known`, which it lists."""
    names = list(known)
    start = did_you_mean(what, name, names)
    listing = "Known:" if start.endswith("?") else "choose from"
    return InputError(f"{start} {listing} {', '.join(names)}{hint}")


def did_you_mean(what: str, name: object, known: list[str]) -> str:
    """Say that a name is unknown, and suggest the nearest known one."""
    nearest = difflib.get_close_matches(str(name).casefold(), known, n=1, cutoff=0.5)
    return f"unknown {what} {name!r}:" + (f" did you mean '{nearest[0]}'?" if nearest else "")


def first_line(error: BaseException) -> str:
    """Another library's complaint, cut to fit into one of our lines."""
    lines = str(error).strip().splitlines()
    return lines[0][:200] if lines else type(error).__name__
