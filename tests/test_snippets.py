"""Every fenced snippet of the manual runs from its own text, or is marked in `NOT_RUN`.

A page's snippets run in order, in one folder and with one set of Python names. Bash runs the shell
ones, but hands our two commands to this process, which shrinks them and has torch loaded already.
A new snippet needs nothing here, unless it reads a file (`GIVEN`) or is slow (`shrunk`).
"""

import json
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import textwrap
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest
import scipy.io
import torch
import yaml

import unfolded_ucf
from unfolded_ucf.kernel import build

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

# A snippet that holds one of these texts is left out; in a shell snippet, only that command.
NOT_RUN = {
    "make run": "needs pip install",
    "pip install": "needs a package index",
    "python -m venv": "would be of no use without that",
    "make test": "needs pip install, and is this suite",
    "save -v7 ": "needs MATLAB or Octave",
    "dataset.compute_channels(": "needs DeepMIMO",
    "paths.cfr(": "needs Sionna RT",
    "cir_to_ofdm_channel(": "needs Sionna",
    "srun ": "needs SLURM",
    "hydra/launcher=slurm": "needs SLURM",
    "class BackedOff(": "runs in tests/methods/test_records.py, in a copy of the package",
}


class Snippet(NamedTuple):
    language: str
    text: str


def snippets(markdown):
    fence = r"^[ >]*(`{3,}|~{3,}) *([^\s`]*)[^\n]*\n(.*?)^[ >]*\1"
    found = re.findall(fence, markdown, re.S | re.M)
    return [Snippet(language.lower(), textwrap.dedent(text)) for _, language, text in found]


def steps(markdown):
    """The snippets, less what is marked."""
    for language, text in snippets(markdown):
        parts = text.replace("\\\n", " ").splitlines(True) if language in SHELLS else [text]
        if kept := "".join(part for part in parts if not any(mark in part for mark in NOT_RUN)):
            yield Snippet(language, kept)


SHELLS = ("sh", "bash", "shell")
HAND_OVER = r"""
set -euo pipefail
hand_over() { printf '%s\0' "$@" >&$REQUESTS; echo >&$REQUESTS; read -r -u $REPLIES; }
ucf-train() { hand_over train.py "$@"; }
ucf-evaluate() { hand_over evaluate.py "$@"; }
python() {
  case "$*" in
    train.py* | evaluate.py* | '-m unfolded_ucf.kernel') hand_over "$@" ;;
    *) "$PYTHON" "$@" ;;
  esac
}
"""
SOLVERS = "wmmse.iterations=2", "lbfgs.iterations=2", "wsmse.iterations=2"
SMALL = "scenario.aps=4", "scenario.users=3"


def shrunk(command, words):
    """Add small sizes. Of the snippet's own keys, only counts give way."""
    given = {word.partition("=")[0] for word in words}
    if command == "train":
        forced = ["trainer.max_steps=1", "trainer.validation_drops=2"]
        # tests/training/test_processes.py starts real processes with these last two keys.
        ones = "seed", "trainer.devices", "hydra.launcher.n_jobs"
        forced += [f"{key}=1" for key in ones if key in given]
        # Two models of a sweep will do, as test_manual.py checks that each one exists.
        forced += [",".join(word.split(",")[:2]) for word in words if word.startswith("model=")]
        spare = ["trainer.batch_size=2"]
        if "experiment=coherent-tracker" in words:  # whose mixture takes minutes to validate
            forced += ["scenario.times=3", "~mix.parts", "mix.speed_kmh=[]", *SMALL]
        if not given & {"channels.path", "experiment"}:
            spare += ["mix=none", *SMALL]
    elif "replot" in given:
        forced, spare = [], []
    else:
        forced, spare = ["drops=2"] * ("channels.path" not in given), [*SOLVERS]
        if "channels.path" not in given:
            spare += SMALL
        if "study" not in given:
            spare += ["methods=[rzf,unfolded]"]  # `best` takes seconds at any size
        if "study=book" in words:  # whose cases set the APs
            spare = ["scenario.users=3", "scenario.times=2", "methods=[lp_mmse]"]
        if any(word.startswith("scenario.speed_kmh") for word in words):
            forced += ["scenario.times=4", "methods=[rzf,tracker]"]
        if "study=hunt" in words:
            forced += ["study.scenarios=1", "scenario.antennas=2"]
        if "study=calls" in words:
            return [*words, "study.rounds=1"]
        if "study=speed" in words:
            forced += ["study.rounds=1", "steps=1", "scenario.power_w=0.01", "compile=false"]
    replaced = {word.partition("=")[0] for word in forced}
    kept = [word for word in words if word.partition("=")[0] not in replaced]
    return [*kept, *forced, *(word for word in spare if word.partition("=")[0] not in given)]


class Reader:
    """Someone who types a page's snippets into an empty folder beside `examples`."""

    def __init__(self, cli, monkeypatch):
        self.cli, self.monkeypatch = cli, monkeypatch
        self.names = {"np": np, "torch": torch, "unfolded_ucf": unfolded_ucf}
        self.commands = []

    def follow(self, markdown):
        runners = dict.fromkeys(SHELLS, self.shell)
        runners |= {"python": self.python, "yaml": self.yaml, "c": self.c}
        for language, text in steps(markdown):
            assert language in runners, f"give this a language that runs, or mark it:\n{text}"
            for mark, prepare in GIVEN.items():
                if mark in text:
                    prepare(self)
            runners[language](text)
            for mark, holds in THEN.items():
                assert mark not in text or holds(SimpleNamespace(**self.names)), text

    def python(self, text):
        exec(text, self.names)

    def shell(self, text):
        (requests, to_us), (from_us, replies) = os.pipe(), os.pipe()
        ours = {"REQUESTS": str(to_us), "REPLIES": str(from_us), "PYTHON": sys.executable}
        environment = os.environ | ours | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
        with subprocess.Popen(
            ["bash", "-c", HAND_OVER + text],
            env=environment,
            stdin=subprocess.DEVNULL,
            pass_fds=(to_us, from_us),
        ) as bash:
            os.close(to_us)
            os.close(from_us)
            with os.fdopen(requests) as asked, os.fdopen(replies, "w", 1) as done:
                for line in asked:
                    self.command(*line.split("\0")[:-1])
                    done.write("\n")
        assert bash.returncode == 0, text

    def command(self, script, *words):
        self.commands.append(shlex.join([script, *words]))
        if script == "-m":  # one unoptimised library, and not over the one that other tests use
            with self.monkeypatch.context() as patch:
                patch.setattr(sys, "argv", list(words))
                patch.setattr(build, "BUILDS", {"baseline": build.BUILDS["baseline"]})
                patch.setattr(build, "build", partial(build.build, Path("kernel"), ["-O0"]))
                runpy.run_module(words[0], run_name="__main__")
            assert build.library_path(Path("kernel"), "baseline").is_file()
            return
        name = script.removesuffix(".py")
        printed = self.cli(name, *shrunk(name, words)).out
        assert printed and not re.search(r"\bnan\b", printed), printed

    def yaml(self, text):
        """A study, or else an experiment."""
        is_study = {"study", "vary", "cases", "schemes"} & set(yaml.safe_load(text))
        script, group = ("evaluate.py", "study") if is_study else ("train.py", "experiment")
        Path("own", group).mkdir(parents=True, exist_ok=True)
        Path("own", group, "snippet.yaml").write_text(text)
        self.command(script, "--config-dir", "own", f"{group}=snippet")

    def c(self, text):
        """A program, or else the body of one."""
        headers = "".join(f"#include <{name}.h>\n" for name in ("stdio", "stdlib", "ucf"))
        program = text if "main(" in text else f"{headers}int main(void) {{\n{text}}}\n"
        Path("snippet.c").write_text(program)
        library = build.library_path(build.SOURCES, "baseline")
        flags = shlex.join([f"-I{build.SOURCES}", str(library)])
        self.shell(f"cc snippet.c {flags} -o snippet\n./snippet")


@pytest.fixture
def reader(cli, monkeypatch):
    shutil.copytree(ROOT / "examples", "examples")
    # Drawing would take most of the time, and the plots have tests of their own.
    for drawing in (
        "matplotlib.figure.Figure.savefig",
        "unfolded_ucf.evaluation.report.plots.plot_traces",
        "unfolded_ucf.evaluation.report.plots.plot_cdfs",
        "unfolded_ucf.evaluation.comparison.Comparison._draw_first_drop",
    ):
        monkeypatch.setattr(drawing, lambda *_, **__: None)
    return Reader(cli, monkeypatch)


def gains(*shape, size=1e-5):
    real, imaginary = np.random.default_rng(0).normal(size=(2, *shape))
    return (size * (real + 1j * imaginary)).astype(np.complex64)


def matlab_cells(*shape):
    cells = np.empty(shape[:2], object)
    for index, link in zip(np.ndindex(cells.shape), gains(cells.size, *shape[2:]), strict=True):
        cells[index] = link
    return cells


def book(_):
    h = gains(3 * 4, 50, 2, size=1)
    scipy.io.savemat("book.mat", {"H": h, "Hhat": 0.9 * h, "D": np.ones((3, 2))})


def measured(_):
    csi = gains(12, 6, size=1e-2)
    csi[5] = np.nan
    with scipy.io.netcdf_file("measured.nc", "w") as file:
        file.createDimension("position", 12)
        file.createDimension("ap", 6)
        for name, part in (("csi_real", csi.real), ("csi_imag", csi.imag)):
            file.createVariable(name, "f4", ("position", "ap"))[:] = part


class ApplyOFDMChannel:
    """Stands in for Sionna's: y = Hx at each time and subcarrier, with no noise."""

    def __call__(self, x, h_freq):
        assert x.shape == (len(h_freq), *h_freq.shape[3:]) and x.dtype == h_freq.dtype
        return torch.einsum("dkqlntf,dlntf->dkqtf", h_freq, x)


def sionna(reader, shape=(2, 3, 1, 2, 4, 1, 1)):
    h_freq = gains(*shape)
    np.savez("sionna.npz", h_freq=h_freq)
    channel = SimpleNamespace(ApplyOFDMChannel=ApplyOFDMChannel)
    reader.names["sionna"] = SimpleNamespace(phy=SimpleNamespace(channel=channel))
    reader.names["h_freq"] = torch.from_numpy(h_freq)


def package(reader):
    """Inductor takes minutes, so the traced program stands in here. tests/release compiles one."""
    reader.command("train.py", "model=plain", "model.layers=1", "model.order=0", "run_dir=small")
    export = partial(unfolded_ucf.export_model, model="small/checkpoints/last.ckpt")
    traced, patch = [], reader.monkeypatch.setattr
    patch(unfolded_ucf, "export_model", export)
    patch("torch._inductor.aoti_compile_and_package", lambda program, **_: traced.append(program))
    patch("torch._inductor.aoti_load_package", lambda _: traced[0].module())
    h = torch.view_as_real(torch.from_numpy(gains(32, 8, 8, size=1)))
    serving = torch.eye(8, dtype=torch.bool).repeat(4, 1)
    reader.names |= {"h": h, "serving": serving, "weights": torch.ones(8), "z": torch.zeros_like(h)}


# What a snippet with this text expects its reader to have.
GIVEN = {
    "channels.path=mine.npz init": lambda _: np.savez("mine.npz", h=gains(8, 3, 2, 4)),
    "=slots.npy": lambda _: np.save("slots.npy", gains(2, 4, 3, 2, 4)),
    'np.savez("mine.npz"': lambda reader: reader.names.update(h=gains(2, 3, 2, 4)),
    "=cell.npy": lambda _: np.save("cell.npy", gains(2, 3, 4, size=1)),
    "[antenna,user,ap,drop]": lambda _: scipy.io.savemat("mine.mat", {"H": gains(4, 2, 3, 2)}),
    "[user,ap,user_antenna,antenna,subcarrier,time]": lambda _: scipy.io.savemat(
        "mine.mat", {"H": matlab_cells(2, 3, 2, 4, 3, 2)}
    ),
    "=book.mat": book,
    "preset=deepmimo": lambda _: np.save("mine.npy", gains(2, 20, 1, 8, 1)),
    "=rt.npz": lambda _: np.savez("rt.npz", cfr=gains(3, 1, 2, 4, 1, 2)),
    "=sionna.npz": sionna,
    "=measured.nc": measured,
    "RUN_DIR/checkpoints": lambda reader: reader.command("train.py", "run_dir=RUN_DIR"),
    "RUN_DIR/power.csv": lambda reader: reader.command(
        "evaluate.py", "study=power", "study.vary.scenario.power_w=[1]", "run_dir=RUN_DIR"
    ),
    "aoti_load_package": package,
}

# What must hold of the names after a snippet with this text.
THEN = {
    "result = unfolded_ucf.precode(h, serving": lambda n: n.result.rates.sum(-1).mean() > 50,
    "tracker.step(now, gains)": lambda n: n.rates.sum(-1).mean() > 75,
    'bound="hardening")  # as': lambda n: torch.allclose(n.rates, n.result.rates, atol=1e-3),
    "aoti_load_package": lambda n: 0.1 < n.z.square().sum((1, 2, 3)).max() < 1.001,
}


@pytest.mark.parametrize(
    "page", [page for page in PAGES if snippets(page.read_text())], ids=lambda page: page.name
)
def test_the_snippets_run(page, reader):
    reader.follow(page.read_text())


def test_no_fence_is_missed_and_no_mark_is_stale():
    manual = "\n".join(page.read_text() for page in PAGES)
    found = snippets(manual)
    assert len(re.findall("`{3,}|~{3,}", manual)) == 2 * len(found)
    for mark in (*NOT_RUN, *GIVEN, *THEN):
        assert any(mark in snippet.text for snippet in found), mark


@pytest.mark.parametrize(
    ("language", "text"),
    [
        ("sh", "python evaluate.py no_such_key=1"),
        ("sh", "make test\nfalse\ntrue"),
        ("python", "assert unfolded_ucf.precode is None"),
        ("yaml", "vary: {scenario.no_such_key: [1]}\nschemes: {a: mrt}"),
        ("c", "return 1;"),
        ("julia", "1 + 1"),
        ("", "true"),
    ],
)
def test_a_broken_or_unknown_snippet_fails(language, text, reader):
    with pytest.raises(AssertionError):
        reader.follow(f"- a list\n\n{textwrap.indent(f'```{language}', '  ')}\n{text}\n  ```\n")


def test_loops_configs_and_c_run(reader):
    loop = 'for n in 1 2; do\n  python evaluate.py "methods=[mrt]" \\\n seed=$n\ndone'
    study = "vary: {scenario.power_w: [1]}\nschemes: {a: mrt}"
    blocks = ("sh", loop), ("yaml", study), ("yaml", "seed: 3"), ("c", 'fopen("made", "w");')
    reader.follow("".join(f"```{language}\n{text}\n```\n" for language, text in blocks))
    last_words = [command.split()[-1] for command in reader.commands]
    assert last_words == ["seed=1", "seed=2", "study=snippet", "experiment=snippet"]
    assert Path("made").exists()


@pytest.mark.parametrize(
    ("shape", "keys"),
    [  # drop, user, its antenna, AP, antenna, time, subcarrier
        ((3, 4, 1, 2, 8, 1, 1), ""),
        ((2, 3, 1, 2, 4, 1, 5), ""),
        ((2, 3, 1, 2, 4, 5, 1), ""),
        ((2, 3, 2, 4, 8, 1, 1), ""),
        ((2, 4, 3, 5, 8, 3, 2), "scenario.streams=2"),
        ((3, 2, 2, 1, 16, 2, 4), "scenario.streams=2 scenario.rows=4 scenario.columns=4"),
        ((2, 2, 2, 2, 2, 2, 2), "scenario.streams=2 precision=float64"),
        ((1, 2, 1, 3, 4, 3, 2), "scenario.noise_dbm=-70 scenario.power_w=5"),
        ((1, 1, 1, 1, 1, 1, 1), ""),
    ],
    ids=str,
)
def test_the_sionna_check_prints_the_tables_rate(shape, keys, reader, capsys):
    found = [step.text for step in steps((ROOT / "docs/own-channels.md").read_text())]
    (command,), (check,) = ([x for x in found if mark in x] for mark in ("=sionna.npz", "ApplyOF"))
    sionna(reader, shape)
    reader.shell(f"{command.strip()} 'methods=[unfolded]' {keys}")
    reader.python(check)
    table = json.loads(Path("run/results.json").read_text())["methods"]["unfolded"]["sum_rate"]
    assert table > 1 and float(capsys.readouterr().out) == pytest.approx(table, rel=1e-5)
