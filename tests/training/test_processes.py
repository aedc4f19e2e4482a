"""Real processes: killed, starved of disk, and run side by side."""

import os
import resource
import shlex
import signal
import socket
import time
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.training.config import Training
from unfolded_ucf.training.data import ChannelData
from unfolded_ucf.training.module import RateMaximiser
from unfolded_ucf.unfolded.checkpoints import load_checkpoint

LAST, BEST = "checkpoints/last.ckpt", "checkpoints/best.ckpt"


def test_a_run_survives_sigterm_ctrl_c_sigkill_and_a_full_disk(
    cli, spawn, finish, tiny, wait_for_step, assert_same_run
):
    keys = (
        *tiny,
        "trainer.max_steps=200",
        "trainer.save_every=20",
        "trainer.validate_every=70",
        "mix.power_db=[-9,9]",
    )
    cli("train", *keys, "run_dir=unbroken")
    last, arguments = Path("run", LAST), [*keys, "run_dir=run"]
    step = 0
    for number in (signal.SIGTERM, signal.SIGINT):
        process = spawn("train.py", *arguments)
        wait_for_step(process, "run", step + 20)
        process.send_signal(number)
        (line,) = finish(process, 128 + number).err.splitlines()
        step = load_checkpoint(last).step
        assert f"{number.name} at step {step}," in line
        arguments = shlex.split(line.partition("To go on:")[2])[2:]

    process = spawn("train.py", *arguments)
    wait_for_step(process, "run", step + 20)
    process.kill()
    finish(process, -signal.SIGKILL)

    before = last.read_bytes()
    limit = (len(before) // 2,) * 2  # writes past this size fail, as on a full disk
    full = spawn(
        "train.py",
        *arguments,
        env={"PYTHONDONTWRITEBYTECODE": "1"},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, limit),
    )
    (line,) = finish(full, 2).err.splitlines()
    assert "cannot write" in line and last.read_bytes() == before
    assert sorted(path.name for path in last.parent.iterdir()) == ["best.ckpt", "last.ckpt"]

    cli("train", *arguments)
    assert_same_run("run", "unbroken")


def test_two_processes_give_the_gradient_of_the_joined_batch(spawn, finish, tiny, tmp_path):
    keys = "trainer.devices=2", "trainer.max_steps=1", "optimizer.clip_norm=1e9"
    finish(spawn("train.py", *tiny, *keys))
    (folder,) = (tmp_path / "outputs").iterdir()
    saved = load_checkpoint(folder / LAST)
    config, network = Training.build(saved.config), saved.untrained().requires_grad_()
    halves = [ChannelData(config).batch(0, rank).known for rank in (0, 1)]
    assert not torch.equal(halves[0].h, halves[1].h)
    joined = Downlink(
        *(torch.cat(pair) for pair in zip(halves[0][:4], halves[1][:4], strict=True)), True
    )
    module = RateMaximiser(replace(saved, network=network, step=0, progress={}), config)
    loss, sum_rate = module.loss(joined, joined)
    loss.mean().backward()
    groups = module.configure_optimizers()["optimizer"].param_groups
    ordered = [p for group in groups for p in group["params"]]
    for index, parameter in enumerate(ordered):  # Adam's first moment is 0.1 of the first gradient
        moment = saved.progress["adam"][index]["exp_avg"]
        torch.testing.assert_close(10 * moment, parameter.grad, atol=1e-5, rtol=1e-3)
    (logged,) = EventAccumulator(str(folder / "tensorboard")).Reload().Scalars("train/sum_rate")
    assert logged.value == pytest.approx(float(sum_rate.mean()), 1e-5)


def test_two_nodes_equal_two_processes_that_were_stopped_and_resumed(
    spawn, finish, tiny, tmp_path, wait_for_step, assert_same_run
):
    keys = *tiny, "trainer.max_steps=120", "trainer.save_every=10", "mix.power_db=[-9,9]"
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1])}
    nodes = [
        spawn(
            "train.py",
            *keys,
            "trainer.num_nodes=2",
            "run_dir=nodes",
            env=address | {"NODE_RANK": n},
        )
        for n in "01"
    ]
    assert ["Evaluate:" in finish(node).out for node in nodes] == [True, False]

    process = spawn("train.py", *keys, "trainer.devices=2", "run_dir=local")
    wait_for_step(process, "local", 10)
    os.kill(process.pid, signal.SIGTERM)
    assert "Traceback" not in finish(process, 128 + signal.SIGTERM).err
    finish(spawn("train.py", f"resume=local/{LAST}"))
    assert_same_run(tmp_path / "nodes", tmp_path / "local")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["local", "nodes"]


def test_a_sweep_runs_each_job_in_its_own_folder(spawn, finish, tiny, tmp_path):
    launcher = "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"
    finish(
        spawn("train.py", "-m", *tiny, "trainer.max_steps=2", "seed=0,1", *launcher, "run_dir=s")
    )
    assert [load_checkpoint(tmp_path / "s" / n / BEST).config["seed"] for n in "01"] == [0, 1]


def test_an_interrupted_study_keeps_its_points_and_goes_on(cli, spawn, finish):
    keys = "study=power", "drops=32", "methods=[wmmse]", "wmmse.iterations=20", "run_dir=run"
    process, sheet = spawn("evaluate.py", *keys), Path("run/power.csv")
    while not sheet.exists():
        assert process.poll() is None
        time.sleep(0.01)
    process.send_signal(signal.SIGINT)
    assert finish(process, 130).err.splitlines()[-1] == "error: interrupted"
    kept = sheet.read_text().splitlines()
    assert 2 <= len(kept) < 7
    cli("evaluate", *keys)
    lines = sheet.read_text().splitlines()
    assert len(lines) == 7 and lines[: len(kept)] == kept
