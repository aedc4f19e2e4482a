"""Write keys.md and the reference in api.md from the settings and docstrings, for `make docs`."""

import ast
import inspect
import re
from collections.abc import Iterator
from dataclasses import MISSING, Field, fields
from itertools import chain, pairwise
from pathlib import Path
from textwrap import dedent
from typing import Any

import unfolded_ucf
from unfolded_ucf.base.settings import Settings
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.evaluation.config import Evaluation, Study
from unfolded_ucf.runs.job import Job
from unfolded_ucf.training.config import Training
from unfolded_ucf.unfolded.links import Links
from unfolded_ucf.unfolded.state import Feedback, State

DOCS = Path(__file__).parent
MARK = "<!-- From here on, docs/generate.py writes this page: change the docstrings. -->\n"
FOR_LAYERS = {
    Links: "h own is_own load cluster weights reach error air gains combine own_gain "
    "diagonal_bound error_interference ap_sum",
    State: None,
    Feedback: None,
}
"""What a plugin's layer receives, with the names that it may rely on, unless that is all."""


def field_docs(kind: type) -> dict[str, str]:
    """Return the docstring under each of a class's fields, and under those that it inherits."""
    found = {}
    for base in (x for x in reversed(kind.__mro__) if x.__module__.startswith("unfolded_ucf")):
        for first, then in pairwise(ast.parse(dedent(inspect.getsource(base))).body[0].body):
            if isinstance(first, ast.AnnAssign) and isinstance(then, ast.Expr):
                found[first.target.id] = " ".join(then.value.value.split())
    return found


def table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(
        "| " + " | ".join(x.replace("|", "\\|") for x in line) + " |\n" for line in lines
    )


def shown(value: Any) -> str:
    """Spell a default as the command line does."""
    if value is None or value is MISSING:
        return ""
    if isinstance(value, tuple):
        return f"`[{','.join(value)}]`"
    return f"`{value:g}`" if isinstance(value, float) else f"`{str(value).lower()}`"


def allowed(key: Field) -> str:
    if "range" in key.metadata:
        ends = (f"{x:,}" if isinstance(x, int) else f"{x:,g}" for x in key.metadata["range"])
        return f" From {' to '.join(ends)}."
    names = ", ".join(f"`{name}`" for name in chain(*key.metadata.get("tables", ())))
    return f" Choices: {names}." if names else ""


def key_table(kind: type, skip: type | None = None) -> str:
    """List the keys of some settings, less their groups and those that `skip` has too."""
    docs, others = field_docs(kind), field_docs(skip) if skip else {}
    rows = [
        [f"`{kind.section}{key.name}`", shown(key.default), docs[key.name] + allowed(key)]
        for key in fields(kind)
        if key.name not in {*others, "study"} and f"{kind.section}{key.name}" != "scenario"
        if not isinstance(key.default, Settings)
    ]
    return table(["key", "default", "meaning"], rows)


def groups(kind: type, skip: type | None = None) -> list[type]:
    found = [type(key.default) for key in fields(kind) if isinstance(key.default, Settings)]
    return [x for x in found if not (skip and x in groups(skip))]


def keys_page() -> Iterator[str]:
    yield f"# Keys\n\n{MARK}"
    yield (
        "Give these to `train.py` or `evaluate.py` as `key=value`. Put double quotes around one "
        'that has a list, as in `"methods=[rzf,unfolded]"`. A key with no default is unset.\n'
    )
    for title, kind, skip, more in (
        ("Both commands", Job, None, [Scenario, *groups(Job)]),
        ("Training", Training, Job, groups(Training, Job)),
        ("Evaluation", Evaluation, Job, [Study]),
    ):
        yield f"## {title}\n\n{key_table(kind, skip)}"
        yield from (f"### {x.section[:-1]}\n\n{summary(x)}\n\n{key_table(x)}" for x in more)
    yield "## Solvers\n\nThese are keys of `evaluate.py`, and the `options` of `precode`.\n"
    yield from (f"### {x.section[:-1]}\n\n{key_table(x)}" for x in groups(Evaluation, Job))


def summary(thing: Any) -> str:
    return (inspect.getdoc(thing) or "").partition("\n")[0]


def signature(name: str, function: Any) -> str:
    """Show a call with its defaults. What follows the * can only be given by keyword."""
    whole = inspect.signature(function)
    bare = [x.replace(annotation=x.empty) for x in whole.parameters.values() if x.name != "self"]
    return f"`{name}{whole.replace(parameters=bare, return_annotation=whole.empty)}`"


def prose(thing: Any) -> str:
    """Return a docstring as Markdown, with each "name: meaning" as an item of a list."""
    text = inspect.getdoc(thing) or ""
    text = re.sub(r'^((?:"?\w+"?, )*"?\w+"?): ', r"- `\1`: ", text, flags=re.M)
    return re.sub(r"^    ", "  ", text, flags=re.M)


def entry(thing: Any, names: str | None = None) -> Iterator[str]:
    is_class, is_record = inspect.isclass(thing), bool(inspect.isclass(thing) and field_docs(thing))
    yield f"### {thing.__name__}\n"
    if not is_record and not (is_class and issubclass(thing, Exception)):
        yield signature(thing.__name__, thing) + "\n"
    yield prose(thing) + "\n"

    def is_shown(name: str) -> bool:
        return name in names.split() if names else not name.startswith("_")

    if is_record:
        rows = [[f"`{name}`", text] for name, text in field_docs(thing).items() if is_shown(name)]
        yield table(["field", "meaning"], rows)
    for name, method in vars(thing).items() if is_class else ():
        if inspect.isfunction(method) and is_shown(name):
            yield f"**{signature(name, method)}**\n\n{prose(method)}\n"


def reference() -> Iterator[str]:
    public = [getattr(unfolded_ucf, name) for name in unfolded_ucf.__all__]
    yield "## Functions\n"
    for thing in sorted(public, key=lambda x: x is not unfolded_ucf.precode):
        yield from entry(thing) if inspect.isfunction(thing) else ()
    yield "## Classes\n"
    for thing in filter(inspect.isclass, public):
        yield from entry(thing)
    yield "## What a layer receives\n"
    for thing, names in FOR_LAYERS.items():
        yield from entry(thing, names)


def pages() -> dict[Path, str]:
    """Return what each generated page should hold today."""
    head = (DOCS / "api.md").read_text("utf-8").partition(MARK)[0]
    return {
        DOCS / "keys.md": "\n".join(keys_page()),
        DOCS / "api.md": "\n".join([head + MARK, *reference()]),
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, "utf-8")
