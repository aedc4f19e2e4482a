"""What a new user meets: the wheel and the examples."""

import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

from unfolded_ucf.kernel.build import compiler

ROOT = Path(__file__).parents[1]


def test_the_wheel_runs_outside_the_checkout(tmp_path, tiny):
    litter = shutil.ignore_patterns(".*", "outputs", "build", "*.egg-info", "__pycache__", "*.so")
    shutil.copytree(ROOT, tmp_path / "source", ignore=litter)

    def run(*command):
        environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", ".", "source")
    shutil.rmtree(tmp_path / "source")
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--target",
        "site",
        *tmp_path.glob("*.whl"),
    )
    where = run(sys.executable, "-c", "from unfolded_ucf.cli.folders import CONF; print(CONF)")
    assert Path(where.strip()) == tmp_path / "site/unfolded_ucf/conf"
    assert (tmp_path / "site/unfolded_ucf/py.typed").exists()
    code = "import unfolded_ucf as u; print(u.precode(u.draw_channels().h).engine)"
    assert ("kernel" in run(sys.executable, "-c", code)) == bool(compiler())
    assert "channels.axes" in run("site/bin/ucf-evaluate", "--help")
    assert "ucf-evaluate checkpoint=" in run("site/bin/ucf-train", *tiny, "trainer.max_steps=1")
    assert "for estimates" in run(
        "site/bin/ucf-evaluate", "study=csi", "drops=2", "methods=[unfolded]"
    )


def test_the_scheduler_example_helps_the_worst_user(capsys):
    runpy.run_path(str(ROOT / "examples/simulator_loop.py"))
    greedy, fair = map(float, re.findall(r"worst user ([\d.]+)", capsys.readouterr().out))
    assert fair > greedy


def test_the_gradient_example_raises_the_rate(capsys):
    runpy.run_path(str(ROOT / "examples/gradient_through_precoder.py"))
    rates = [float(rate) for rate in re.findall(r": ([\d.]+)", capsys.readouterr().out)]
    assert rates[-1] > 1.02 * rates[0]
