"""The manual: its links, its keys and the tutorial. Its snippets run in test_snippets.py."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import unfolded_ucf
from unfolded_ucf.base.settings import flatten
from unfolded_ucf.evaluation.config import Evaluation, Study
from unfolded_ucf.methods.registry import METHODS
from unfolded_ucf.training.config import Training

ROOT = Path(__file__).parents[1]
TUTORIAL = ROOT / "docs/tutorial.ipynb"
NOTEBOOKS = [ROOT / "docs/moving-users.ipynb", TUTORIAL]
TEXTS = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md"]
TEXTS += sorted((ROOT / "docs").glob("*.md"))
PAGES = [*TEXTS, *NOTEBOOKS]
HELP = sorted((ROOT / "conf").glob("*.help.txt"))
KEYS = {
    "train": set(flatten(Training().plain())),
    "evaluate": set(flatten(Evaluation(study=Study()).plain())),
}
ALL_KEYS = KEYS["train"] | KEYS["evaluate"]
SECTIONS = "|".join({key.split(".")[0] for key in ALL_KEYS if "." in key})
GROUPS = {path.name for path in (ROOT / "conf").iterdir() if path.is_dir()}


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def text_of(page):
    if page in NOTEBOOKS:
        return "\n".join(cell.source for cell in nbformat.read(page, 4).cells)
    return page.read_text()


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", re.sub(r"```.*?```", "", text_of(page), flags=re.S), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def named_keys(text):
    """Whole keys; `.short` ones after a whole one; and those that a table has under `section.`."""
    found, section = set(), None
    pattern = rf"(?<![\w/.-])({SECTIONS})\.([a-z_]+)\b(?![.(][a-z])|(?<=[` ])\.([a-z_]+)(?=[`= ])"
    for own, name, short in re.findall(pattern, text):
        section = own or section
        if section and (name or short) not in ("md", "py", "png", "csv", "json", "hpp"):
            found.add(f"{section}.{name or short}")
    for header, rows in re.findall(r"^\| (key|`\w+\.`[^|]*) \|.*\n((?:\|.*\n)+)", text, re.M):
        first_cells = " ".join(row.split("|")[1] for row in rows.splitlines())
        for prefix in re.findall(r"\w+\.", header) or [""]:
            found |= {prefix + name for name in re.findall(r"`(\w+)[`.]", first_cells)}
    return found - set(SECTIONS.split("|"))


def test_the_reader_of_keys_finds_each_form():
    text = "`mix.a`, `.b` and paper.md\n| `beams.` | |\n|---|---|\n| `c`, `d` | `e` |\n"
    assert named_keys(text) == {"mix.a", "mix.b", "beams.c", "beams.d"}


@each(PAGES)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_every_page_and_figure_is_linked():
    assert all(f"({page.relative_to(ROOT)}" in text_of(PAGES[0]) for page in PAGES[1:])
    manual = "".join(map(text_of, PAGES)).replace("(docs/", "(")
    for figure in (ROOT / "docs/figures").iterdir():
        assert manual.count(f"(figures/{figure.name})") == 1, figure.name
        assert figure.suffix == ".svg" or f" {figure.stem}" in (ROOT / "Makefile").read_text()


@each([*TEXTS, *HELP])
def test_every_key_that_is_named_exists(page):
    text = re.sub(r"```python.*?```|`[\w.]*\.(npz|npy|mat|h5|pt)`", "", text_of(page), flags=re.S)
    endings = {"npz", "npy", "mat", "pt", "pth", "hdf", "yml", "ucf"}
    assert {key for key in named_keys(text) if key.split(".")[-1] not in endings} <= ALL_KEYS


@each([*TEXTS, *HELP])
def test_every_command_has_known_keys_and_choices(page):
    lines = text_of(page).replace("\\\n", " ")
    for command, rest in re.findall(r"(?:python |ucf-)(train|evaluate)(?:\.py)? ([^`\n]*)", lines):
        for key, _, value in (word.partition("=") for word in shlex.split(rest, comments=True)):
            if not value or key.startswith(("hydra", "[", "study.vary.")):
                continue
            assert key in KEYS[command] | GROUPS, key
            if key in GROUPS and "--config-dir" not in rest:
                assert all((ROOT / f"conf/{key}/{x}.yaml").exists() for x in value.split(","))
            if key == "methods" and "plugins" not in rest:
                assert set(value.strip("[]").split(",")) <= set(METHODS)


def test_everything_is_documented():
    manual = "\n".join(map(text_of, TEXTS))
    named = named_keys(manual) | set(re.findall(r"(?:`|### )(\w+)[`(\n]", manual))
    assert ALL_KEYS | set(unfolded_ucf.__all__) <= named
    studies = {path.stem for path in (ROOT / "conf/study").iterdir()}
    assert studies <= set(re.findall(r"`(\w+)`", text_of(ROOT / "docs/evaluation.md")))


def test_the_generated_pages_are_those_of_todays_code():
    """In a process of its own, since other tests register plugins, which the pages would list."""
    check = (
        "import runpy; pages = runpy.run_path('docs/generate.py')['pages']();"
        "print(*(path.name for path, text in pages.items() if path.read_text('utf-8') != text))"
    )
    stale = subprocess.check_output([sys.executable, "-c", check], cwd=ROOT, text=True)
    assert not stale.split(), "run python docs/generate.py"


def outputs_of(path, check, tmp_path, monkeypatch):
    """Run a notebook, and then one more cell."""
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    for name in ("TMPDIR", "IPYTHONDIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    notebook = nbformat.read(path, 4)
    notebook.cells.append(nbformat.v4.new_code_cell(check))
    NotebookClient(notebook, timeout=600, startup_timeout=300).execute()
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


def test_in_the_second_notebook_the_tracker_passes_its_rivals(tmp_path, monkeypatch):
    check = "assert rates['tracker'][-1] > 5 + rates['unfolded'][-1] > 9 + rates['rzf_equal'][-1]"
    assert "image/png" in outputs_of(NOTEBOOKS[0], check, tmp_path, monkeypatch)[-1]["data"]


def test_the_tutorial_runs_and_its_layer_is_the_real_one(tmp_path, monkeypatch):
    """Its own cells assert that the hand-written layer equals the package's, and the plugin."""
    outputs = outputs_of(TUTORIAL, "assert history[-1] > history[0] + 3", tmp_path, monkeypatch)
    printed = "".join(output.get("text", "") for output in outputs)
    assert printed.count("the precoders differ by at most") == 2
    assert "Results are in mine" in printed and "warning" not in printed.lower()
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 3
