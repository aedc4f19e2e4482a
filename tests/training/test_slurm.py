"""Real processes in a mock allocation: SLURM's variables, and scripts for its commands."""

import os
import signal
import socket
import sys
from pathlib import Path

import pytest
import torch

from unfolded_ucf.unfolded.checkpoints import load_checkpoint

JOB = {
    **dict.fromkeys(("SLURM_NTASKS", "SLURM_NNODES", "SLURM_JOB_NUM_NODES"), "1"),
    **dict.fromkeys(("SLURM_PROCID", "SLURM_LOCALID", "SLURM_NODEID"), "0"),
    "SLURM_JOB_ID": "4242",
    "SLURM_JOB_NAME": "train",
    "SLURM_NODELIST": "127.0.0.1",
}
COMMANDS = {
    "scontrol": 'echo "$@" >> scontrol.log',
    "sacct": "echo 'JobID|State|NodeList'; echo '4242|RUNNING|here'",
    # srun drops its options, and becomes the command, so that the test can signal it.
    "srun": f'while [ "$1" != "{sys.executable}" ]; do shift; done; echo $$ > pid; exec "$@"',
    # sbatch runs the script, and once more if that asked to be requeued.
    "sbatch": "export " + " ".join(f"{key}={value}" for key, value in JOB.items()) + "\n"
    '(bash "$1"; [ -e scontrol.log ] && SLURM_RESTART_COUNT=1 bash "$1") > job.log 2>&1 &\n'
    "echo Submitted batch job 4242",
}


@pytest.fixture
def path(tmp_path):
    """A PATH with the mock commands first."""
    (tmp_path / "bin").mkdir()
    for name, script in COMMANDS.items():
        (tmp_path / "bin" / name).write_text(f"#!/bin/bash\n{script}\n")
        (tmp_path / "bin" / name).chmod(0o755)
    return {"PATH": f"{tmp_path / 'bin'}:{os.environ['PATH']}"}


@pytest.fixture
def keys(tiny):
    return *tiny, "trainer.max_steps=80", "trainer.save_every=5", "trainer.validate_every=30"


@pytest.fixture
def in_job(monkeypatch):
    """Put this process into the allocation, with these variables changed."""

    def enter(**changes):
        for key, value in (JOB | changes).items():
            monkeypatch.setenv(key, value)

    return enter


def test_a_requeued_job_goes_on_and_leaves_nothing_for_another(
    cli, spawn, finish, path, keys, wait_for_step, assert_same_run
):
    cli("train", *keys, "run_dir=unbroken")
    process = spawn("train.py", *keys, env=JOB | path)
    wait_for_step(process, "outputs/*", 5)
    process.send_signal(signal.SIGUSR1)
    (line,) = finish(process, 128 + signal.SIGUSR1).err.splitlines()
    assert "4242 is requeued" in line and Path("scontrol.log").read_text() == "requeue 4242\n"
    assert not list(Path().rglob("hpc_ckpt*"))

    (folder,) = Path("outputs").iterdir()
    step = load_checkpoint(folder / "checkpoints" / "last.ckpt").step
    again = finish(spawn("train.py", *keys, env=JOB | path))
    assert f"steps {step}-80, in {folder}" in again.out and again.err == ""
    assert_same_run(folder, "unbroken")


def test_lightnings_own_checkpoint_in_the_working_folder_is_ignored(
    cli, spawn, finish, tiny, assert_same_run
):
    cli("train", *tiny, "trainer.max_steps=3", "run_dir=clean")
    parameters = torch.load("clean/checkpoints/last.ckpt")["state_dict"]
    stale = {"state_dict": {f"network.{key}": 2 * value for key, value in parameters.items()}}
    torch.save(stale | {"pytorch-lightning_version": "2.6.6"}, "hpc_ckpt_1.ckpt")
    finish(spawn("train.py", *tiny, "trainer.max_steps=3", "run_dir=.", env=JOB))
    assert_same_run(".", "clean")


def test_only_the_same_command_in_a_restarted_job_goes_on(cli, refused, tiny, in_job):
    keys = *tiny, "trainer.max_steps=2", "run_dir=run"
    in_job()
    cli("train", *keys)
    assert "earlier run" in refused("train", *keys)
    assert "steps 0-2" in cli("train", *keys, "overwrite=true").out
    in_job(SLURM_RESTART_COUNT="1", SLURM_JOB_ID="7")
    assert "earlier run" in refused("train", *keys)
    in_job(SLURM_RESTART_COUNT="1")
    assert "earlier run" in refused("train", *keys, "seed=1")
    assert "steps 2-2" in cli("train", *keys, "overwrite=true").out


def test_a_job_that_submitit_requeues_goes_on(
    cli, spawn, finish, path, keys, wait_for_step, assert_same_run
):
    cli("train", *keys, "run_dir=unbroken")
    process = spawn("train.py", "-m", *keys, "hydra/launcher=slurm", "run_dir=sweep", env=path)
    wait_for_step(process, "sweep/0", 5)
    os.kill(int(Path("pid").read_text()), signal.SIGUSR2)
    finish(process)
    first, second = (s for s in Path("job.log").read_text().splitlines() if "parameters" in s)
    assert "steps 0-80" in first and "steps 0-80" not in second
    assert_same_run("sweep/0", "unbroken")


def test_two_devices_are_two_processes_in_one_task_as_in_two(
    cli, spawn, finish, tiny, assert_same_run
):
    keys = *tiny, "trainer.max_steps=3", "trainer.devices=2"
    Path("checkpoints").mkdir()
    Path("checkpoints/hpc_ckpt_1.ckpt").write_text("which no process may load")
    finish(spawn("train.py", *keys, "run_dir=one_task", env=JOB))
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        two = JOB | {"MASTER_PORT": str(probe.getsockname()[1])}
    two |= {"SLURM_NTASKS": "2", "SLURM_NTASKS_PER_NODE": "2", "SLURM_STEP_NUM_TASKS": "2"}
    two |= {"SLURM_JOB_NAME": "interactive", "SLURM_STEP_ID": "0"}  # srun, inside salloc
    ranks = [two | {"SLURM_PROCID": rank, "SLURM_LOCALID": rank} for rank in "01"]
    for task in [spawn("train.py", *keys, "run_dir=two_tasks", env=env) for env in ranks]:
        assert finish(task).err == ""
    assert_same_run("one_task", "two_tasks")
    cli("train", *keys, "trainer.devices=1", "run_dir=alone")
    with pytest.raises(AssertionError):
        assert_same_run("one_task", "alone")


@pytest.mark.parametrize(("tasks", "key"), [("3", "devices"), ("1", "num_nodes")])
def test_tasks_that_do_not_fit_are_refused(refused, tiny, in_job, tasks, key):
    in_job(SLURM_NTASKS=tasks, SLURM_NTASKS_PER_NODE=tasks)
    assert "--ntasks-per-node=" in refused("train", *tiny, f"trainer.{key}=2")


def test_a_requeued_resume_goes_on_from_its_own_last_step(cli, tiny, in_job):
    cli("train", *tiny, "trainer.max_steps=2", "run_dir=run")
    Path("run/checkpoints/early.ckpt").write_bytes(Path("run/checkpoints/last.ckpt").read_bytes())
    keys = "resume=run/checkpoints/early.ckpt", "trainer.max_steps=5"
    in_job()
    assert "steps 2-5" in cli("train", *keys).out
    in_job(SLURM_RESTART_COUNT="1")
    assert "steps 5-5" in cli("train", *keys).out
