"""Data flows down the rooms of docs/extending.md, and imports point up."""

import ast
import re
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "unfolded_ucf"
ROOMS = re.findall(r"^\| `(\w+)/` \| \w", (ROOT / "docs/extending.md").read_text(), re.M)
FRAMEWORKS = {"lightning": ["training"], "hydra": ["cli"], "omegaconf": ["cli"]}
FRAMEWORKS["matplotlib"] = ["drawing", "report"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_every_module_has_a_room_and_every_room_is_in_the_wheel():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(ROOMS)
    assert [path.name for path in PACKAGE.glob("*.py")] == ["__init__.py"]
    packed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {".".join(path.parent.relative_to(ROOT).parts) for path in PACKAGE.rglob("*.py")}
    assert found <= set(packed)


@pytest.mark.parametrize("room", ROOMS)
def test_imports_point_up(room):
    allowed = set(ROOMS[: ROOMS.index(room) + 1])
    if room not in ("training", "cli"):
        allowed.discard("training")
    for path in (PACKAGE / room).rglob("*.py"):
        for name in imports(path):
            top, _, rest = name.partition(".")
            assert top != "unfolded_ucf" or rest.split(".")[0] in allowed, (path.name, name)
            assert path.parent.name in FRAMEWORKS.get(top, [path.parent.name]), (path.name, name)
