"""Commands, paths and the build on other systems. `make portability` runs the kernel there."""

import re
import shlex
import sys
from pathlib import Path

import pytest

from unfolded_ucf.base import storage
from unfolded_ucf.base.errors import InputError
from unfolded_ucf.base.terminal import shell_word
from unfolded_ucf.cli import launch
from unfolded_ucf.kernel import build

ROOT = Path(__file__).parents[2]
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("conf/*.help.txt")]


def is_for_any_shell(command):
    """Outside double quotes only plain characters are safe in all four, and inside no $ or \\."""
    quoted = "".join(re.findall(r'"[^"]*"', command))
    bare = re.sub(r'"[^"]*"', "", command)
    return bool(re.fullmatch(r"[\w =:./+-]*", bare)) and not re.search(r"[$`!%\\]", quoted)


@pytest.mark.parametrize("command", ["a b=[c]", "a 'b'", "a # b", "a b=1,2", 'a "$b"', "a \\"])
def test_what_some_shell_would_misread_is_found(command):
    assert not is_for_any_shell(command)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_command_of_the_manual_suits_any_shell(page):
    starts = r"(?:^ *|(?<=`))((?:python|ucf-\w+|cc|make|pip) [^`\n]*)"
    for command in re.findall(starts, page.read_text("utf-8"), re.M):
        assert is_for_any_shell(command), command


def test_what_we_print_suits_any_shell(cli, refused):
    keys = "trainer.max_steps=1", "trainer.validation_drops=1", "mix=none", "scenario.aps=2"
    printed = cli("train", *keys, f"plugins=[{ROOT}/examples/my_plugins.py]", "run_dir=a run").out
    command = re.search(r"Evaluate: (.*?)   Tensor", printed)[1]
    assert is_for_any_shell(command)
    assert f"checkpoint={Path('a run/checkpoints/best.ckpt')}" in shlex.split(command)
    assert 'as in "methods=[rzf,unfolded]"' in refused("evaluate", "methods=[]")


@pytest.mark.parametrize("text", ["a", "a b", "x=[a,b]", "it's", 'a"b', "$HOME", "a\\", "é*"])
def test_a_quoted_word_is_read_back_as_it_was(text):
    assert shlex.split(shell_word(text)) == [text]


@pytest.mark.parametrize("more", [[], ["--multirun"]])
def test_a_path_may_end_in_a_backslash(cli, more):
    cli("evaluate", "drops=1", "methods=[mrt]", "scenario.aps=2", "run_dir=out\\", *more)
    assert list(Path("out\\").rglob("results.json"))


def test_windows_turns_such_a_backslash_into_a_quote():
    assert launch._without_stray_quote('run_dir=my out"') == "run_dir=my out"
    assert launch._without_stray_quote('run_dir="a"') == 'run_dir="a"'
    with pytest.raises(InputError, match="backslash before the closing quote"):
        launch._without_stray_quote('run_dir=my out" drops=3')


def test_a_file_that_is_open_elsewhere_is_named_and_the_new_one_kept(tmp_path, monkeypatch):
    (path := tmp_path / "power.csv").write_text("old")
    rename = Path.replace

    def as_on_windows(source, target):
        if target == path:
            raise PermissionError(13, "Access is denied")
        return rename(source, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    with pytest.raises(InputError, match="Excel") as refusal, storage.replacing(path) as file:
        file.write(b"new")
    assert path.read_text() == "old"
    assert (tmp_path / str(refusal.value).split()[-1]).read_text() == "new"


def test_a_compilers_path_may_have_backslashes_and_spaces(tmp_path, monkeypatch):
    (path := tmp_path / "my tools\\g++").touch(0o755)
    for given, flags in ((str(path), []), (f'"{path}" -m64', ["-m64"])):
        monkeypatch.setenv("CXX", given)
        assert build.compiler() == [str(path), *flags]


def test_with_only_msvc_the_message_gives_a_command_and_then_ziglang_is_used(tmp_path, monkeypatch):
    (tmp_path / "cl").touch(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("CXX", "cl")
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    assert "python -m pip install ziglang" in build.build(tmp_path)
    monkeypatch.setattr("importlib.util.find_spec", lambda name: name == "ziglang")
    assert build.compiler()[:3] == [sys.executable, "-m", "ziglang"]
