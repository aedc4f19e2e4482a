"""A program written against a release must keep working, and keep its figures."""

import inspect
import json
from pathlib import Path

import pytest

import unfolded_ucf
from unfolded_ucf.kernel.build import compiler

FIXTURES = Path(__file__).parents[1] / "fixtures"
needs_compiler = pytest.mark.skipif(not compiler(), reason="no C++ compiler")
CORRECTED = {"file book": [18.06525, 18.06525, 4.563033, 5.887437, 18.06525, 4.689372, 1]}
"""The book's realisations are fadings of one layout, which release 2 counted as so many drops. The
sum-rates are as released. The figures of the weakest users now go by their mean rates."""


def read(release, name):
    return json.loads((FIXTURES / release / name).read_text())


def holds(name, found, released):
    if name.startswith("shipped"):
        return found >= 0.995 * released
    if name.startswith("improvable"):
        return found >= 0.999 * released
    if released is None or isinstance(released, str):
        return found == released
    return found == pytest.approx(released, rel=1e-3, abs=2e-4)


def assert_figures(found, released):
    assert found.keys() == released.keys()
    released = {name: CORRECTED.get(name, value) for name, value in released.items()}
    changed = [
        f"{name}: {value} is now {found[name]}"
        for name, value in released.items()
        if not holds(name, found[name], value)
    ]
    assert not changed, "\n".join(changed)


@pytest.mark.parametrize(
    ("release", "parts"),
    [
        ("v1", "library plugins runs"),
        pytest.param("v1", "exported", marks=needs_compiler),
        pytest.param("v1", "compiled", marks=needs_compiler),
        ("release2", "library plugins training evaluation files"),
        pytest.param("release2", "engines", marks=needs_compiler),
    ],
)
def test_a_releases_program_gives_its_figures(release, parts, spawn, finish, root, tmp_path):
    program = FIXTURES / release / "program.py"
    finish(spawn(program, root, *parts.split(), env={"XDG_CACHE_HOME": str(tmp_path)}))
    found = json.loads((tmp_path / "figures.json").read_text())
    for part in parts.split():
        assert_figures(found[part], read(release, "program.json")[part])


@pytest.mark.parametrize("weights", read("release2", "program_c.json"))
def test_the_c_program_gives_its_figures(weights, c_program):
    released = read("release2", "program_c.json")[weights]
    assert_figures(c_program(FIXTURES / "release2" / weights), released)


@pytest.mark.parametrize(
    ("release", "name"),
    [(x, name) for x in ("v1", "release2") for name in read(x, "signatures.json")],
)
def test_released_arguments_keep_their_place_and_default(release, name):
    released = read(release, "signatures.json")[name]
    now = inspect.signature(getattr(unfolded_ucf, name)).parameters
    for place, (key, kind, default) in enumerate(released):
        assert kind == "KEYWORD_ONLY" or list(now)[place] == key
        if (release, name, key) == ("v1", "precode", "compile"):
            default = "None"  # unset now lets the kernel run; False is as it was
        assert (now[key].kind.name, repr(now[key].default)) == (kind, default)
    added = set(now) - {key for key, *_ in released}
    assert all(now[key].default is not inspect.Parameter.empty for key in added)
