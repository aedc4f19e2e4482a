"""How the package refuses and warns."""

import difflib
import inspect
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message is one line that names the cause and the fix."""


class NoSuchFormError(InputError):
    """A method or a number of streams that these users rule out. A study passes over that point."""


class InputWarning(UserWarning):
    """Input that is legal, but may not be what the user meant."""


def warn(message: str) -> None:
    """Issue an `InputWarning`, as from the first caller outside this package."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("unfolded_ucf."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, InputWarning, stacklevel=level)


def unknown(what: str, name: object, known: Iterable[str], hint: str = "") -> InputError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    names = list(known)
    nearest = difflib.get_close_matches(str(name).casefold(), names, n=1, cutoff=0.5)
    guess = f" did you mean '{nearest[0]}'?" if nearest else ""
    return InputError(f"unknown {what} {name!r}:{guess} Known: {', '.join(names)}{hint}")


def first_line(error: BaseException) -> str:
    """Another library's complaint, cut to fit into one of our lines."""
    lines = str(error).strip().splitlines()
    return lines[0][:200] if lines else type(error).__name__
