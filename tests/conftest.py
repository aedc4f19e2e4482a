"""Fixtures shared by all tests."""

import os
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from signal import SIGINT, default_int_handler
from signal import signal as set_handler
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import settings

from unfolded_ucf.beams.selection import BeamRule
from unfolded_ucf.channels.clusters import with_clusters
from unfolded_ucf.channels.randomness import seeded_generator
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.channels.synthesis import draw
from unfolded_ucf.problem.beamspace_problem import to_beamspace_problem
from unfolded_ucf.problem.link_layout import cluster_members
from unfolded_ucf.problem.objectives import SUM_RATE
from unfolded_ucf.problem.problem import to_problem
from unfolded_ucf.unfolded.air import AirInterface
from unfolded_ucf.unfolded.checkpoints import build_network
from unfolded_ucf.unfolded.links import gather_links
from unfolded_ucf.unfolded.network import NetworkSpec

ROOT = Path(__file__).parents[1]
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)
# A shell's background jobs ignore Ctrl-C, and our child processes would inherit that.
set_handler(SIGINT, default_int_handler)


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def shared():
    folder = ROOT.parent / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("the reference channels and scorer are not beside this checkout")
    return folder


@pytest.fixture(params=["coherent", "noncoherent"])
def signal(request):
    return request.param


@pytest.fixture(scope="session")
def downlink():
    def make(signal="coherent", drops=4, seed=0, double=True, **keys):
        scenario = Scenario(**keys)
        drawn = draw(scenario, drops, seeded_generator(seed, "test"))
        if double:
            drawn = drawn.in_precision(torch.complex128)
        clustered = with_clusters(drawn, scenario)
        return to_beamspace_problem(clustered, scenario, BeamRule(), signal).known

    return make


@pytest.fixture(scope="session")
def problem(downlink):
    return lambda *arguments, **keys: to_problem(downlink(*arguments, **keys))


@pytest.fixture(scope="session")
def links_of():
    """A problem's links, with each stream as a user, and its APs by number."""

    def make(d):
        d = d.per_stream()
        ap = cluster_members(d.serving, int(d.serving.sum(1).max()))
        air = AirInterface(d.coherent, d.error is not None)
        return gather_links(torch.view_as_real(d.flat_h), ap, d.weights, air, d.error)

    return make


@pytest.fixture(scope="session")
def network():
    """A float64 network whose parameters are all off their initial values."""

    def make(signal="coherent", objective=SUM_RATE, **keys):
        net = build_network(NetworkSpec(**keys), signal, 0, objective).double()
        generator = torch.Generator().manual_seed(1)
        with torch.no_grad():
            for p in net.parameters():
                p += 0.05 * torch.randn(p.shape, generator=generator)
        return net

    return make


@pytest.fixture(scope="session")
def plain_rates():
    """Rates by the definition, in NumPy, with none of the package's code."""

    def rates(h, w, noise_w=10**-11.5, coherent=True):
        gain = np.einsum("dlkn,dlin->dlki", np.conj(np.asarray(h, complex)), np.asarray(w, complex))
        power = abs(gain.sum(1)) ** 2 if coherent else (abs(gain) ** 2).sum(1)
        wanted = np.einsum("dkk->dk", power)
        others = (power * (1 - np.eye(power.shape[-1]))).sum(-1)
        return np.log2(1 + wanted / (others + noise_w))

    return rates


@pytest.fixture(scope="session")
def log_det_rates():
    """The same for h [drop, AP, user, its antenna, antenna] and w with streams, user by user."""

    def rates(h, w, noise_w=10**-11.5, coherent=True):
        h, w = np.asarray(h, complex), np.asarray(w, complex)
        found = np.zeros((len(h), h.shape[2]))
        for drop, k in np.ndindex(found.shape):
            gains = h[drop, :, k, None].conj() @ w[drop].swapaxes(
                -1, -2
            )  # AP, from, antenna, stream
            gains = gains.sum(0, keepdims=True) if coherent else gains
            each = (gains @ gains.conj().swapaxes(-1, -2)).sum(0)
            rest = noise_w * np.eye(h.shape[3]) + np.delete(each, k, 0).sum(0)
            found[drop, k] = np.log2(
                np.linalg.det(np.eye(len(rest)) + np.linalg.solve(rest, each[k])).real
            )
        return found

    return rates


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run a command in this process, from an empty folder, with no repeats for steadier times."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("unfolded_ucf.evaluation.scoring._repeat_s", lambda done: 0.0)

    def run(command, *arguments, status=0):
        monkeypatch.setattr(sys, "argv", [f"{command}.py", *map(str, arguments)])
        code = 0
        try:
            import_module(f"unfolded_ucf.cli.{command}").main()
        except SystemExit as stop:
            code = stop.code
        torch.set_num_threads(1)
        out, err = capsys.readouterr()
        assert code == status, err
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture
def refused(cli):
    """The one line with which a command refuses."""

    def run(command, *arguments):
        lines = cli(command, *arguments, status=2).err.splitlines()
        assert len(lines) == 1 and lines[0].startswith("error: "), lines
        return lines[0]

    return run


@pytest.fixture
def spawn(tmp_path, monkeypatch):
    """Start a script as a real process, which is killed if the test leaves it running."""
    monkeypatch.chdir(tmp_path)
    processes = []

    def start(script, *arguments, env=(), **options):
        environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(ROOT)} | dict(env)
        command = [sys.executable, str(ROOT / script), *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        processes.append(
            subprocess.Popen(command, cwd=tmp_path, env=environment, **pipes, **options)
        )
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.wait()


@pytest.fixture
def finish():
    def wait(process, status=0):
        out, err = process.communicate(timeout=400)
        assert process.returncode == status, err
        return SimpleNamespace(out=out, err=err)

    return wait


@pytest.fixture
def tiny():
    """Overrides for a training run that takes a few milliseconds a step."""
    return [
        *("mix=none", "scenario.aps=4", "scenario.users=3", "scenario.antennas=4"),
        *("scenario.side_m=80", "model.layers=2", "model.order=1"),
        *("trainer.batch_size=4", "trainer.validation_drops=4"),
    ]
