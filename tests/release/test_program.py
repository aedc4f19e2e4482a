"""A program written against a release must keep working, and keep its figures."""

import inspect
import json
from pathlib import Path

import pytest

import unfolded_ucf
from unfolded_ucf.kernel.build import compiler
from unfolded_ucf.unfolded.layer import Feedback, State

V1 = Path(__file__).parents[1] / "fixtures" / "v1"
RELEASED = json.loads((V1 / "program.json").read_text())
needs_compiler = pytest.mark.skipif(not compiler(), reason="no C++ compiler")


@pytest.mark.parametrize(
    "parts",
    [
        "library plugins runs",
        pytest.param("exported", marks=needs_compiler),
        pytest.param("compiled", marks=needs_compiler),
    ],
)
def test_the_first_releases_program_gives_its_figures(parts, spawn, finish, root, tmp_path):
    finish(spawn(V1 / "program.py", root, *parts.split(), env={"XDG_CACHE_HOME": str(tmp_path)}))
    found = json.loads((tmp_path / "figures.json").read_text())
    for part in parts.split():
        assert found[part].keys() == RELEASED[part].keys()
        for name, released in RELEASED[part].items():
            if name.startswith("shipped"):
                assert found[part][name] >= 0.995 * released, name
            else:
                assert found[part][name] == pytest.approx(released, rel=1e-3, abs=2e-4), name


@pytest.mark.parametrize(
    ("name", "released"), json.loads((V1 / "signatures.json").read_text()).items()
)
def test_released_arguments_keep_their_place_and_default(name, released):
    now = inspect.signature(getattr(unfolded_ucf, name)).parameters
    for place, (key, kind, default) in enumerate(released):
        assert kind == "KEYWORD_ONLY" or list(now)[place] == key
        if (name, key) == (
            "precode",
            "compile",
        ):  # unset now lets the kernel run; False is as it was
            default = "None"
        assert (now[key].kind.name, repr(now[key].default)) == (kind, default)
    added = set(now) - {key for key, *_ in released}
    assert all(now[key].default is not inspect.Parameter.empty for key in added)


def test_what_a_users_layer_is_given_keeps_its_fields():
    assert State._fields == ("z", "previous")
    assert Feedback._fields == ("gains", "wanted", "interference", "pull", "price", "curvature")
