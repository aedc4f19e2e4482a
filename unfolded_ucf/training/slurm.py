"""What a SLURM allocation means for a run: who starts the processes, and requeued jobs."""

import hashlib
import json
import os
import signal
import subprocess
from typing import Any

from unfolded_ucf.base.errors import InputError, first_line, warn

REQUEUE_SIGNALS = [getattr(signal, n) for n in ("SIGUSR1", "SIGUSR2") if hasattr(signal, n)]
"""SLURM and submitit send these when the job's time is nearly up. Windows has neither."""
_SALLOC_STEP = "4294967290"
"""SLURM gives this step number to the shell that salloc opens."""


def job_id() -> str | None:
    """Return the id that `scontrol` takes, or None outside a SLURM job or a local submitit job."""
    if "SLURM_ARRAY_JOB_ID" in os.environ:
        return f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ.get('SLURM_ARRAY_TASK_ID', 0)}"
    return os.environ.get("SLURM_JOB_ID") or os.environ.get("SUBMITIT_LOCAL_JOB_ID")


def attempt_record(command: dict[str, Any]) -> dict[str, Any] | None:
    """Make the record by which this job's next attempt at this config knows its checkpoint."""
    if job_id() is None:
        return None
    return {
        "id": job_id(),
        "command": hashlib.sha256(json.dumps(command, sort_keys=True).encode()).hexdigest(),
        "restarts": int(os.environ.get("SLURM_RESTART_COUNT", 0)),
        "requeued": False,
    }


def continues(record: dict[str, Any], earlier: Any) -> bool:
    """Tell whether the job of `record` is the requeued one that left the record `earlier`.

    The same id is not enough: one allocation may run a command twice, and mean it.
    """
    if not isinstance(earlier, dict) or any(earlier.get(k) != record[k] for k in ("id", "command")):
        return False
    return bool(earlier.get("requeued")) or record["restarts"] > earlier.get("restarts", 0)


def requeue() -> str | None:
    """Ask SLURM to run this job again. If it will not, return the reason."""
    try:
        command = ["scontrol", "requeue", str(job_id())]
        done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    except (OSError, subprocess.TimeoutExpired) as error:
        return first_line(error)
    return (done.stderr.strip() or f"status {done.returncode}") if done.returncode else None


def started_tasks() -> int | None:
    """Count the copies of this command that `srun` started: 1 without it, None outside SLURM."""
    env = os.environ
    if "SLURM_NTASKS" not in env or "TORCHELASTIC_RUN_ID" in env:  # torchrun starts its own
        return None
    in_script = env.get("ENVIRONMENT") == "BATCH" and "SLURM_STEP_ID" not in env
    in_step = "SLURM_STEP_NUM_TASKS" in env and env.get("SLURM_STEP_ID") != _SALLOC_STEP
    name = env.get("SLURM_JOB_NAME")  # `srun --pty bash` gives the first, and salloc the second
    in_shell = name == "bash" or (name == "interactive" and not in_step)
    if "SLURM_PROCID" in env and not (in_script or in_shell):
        return int(env.get("SLURM_STEP_NUM_TASKS", env["SLURM_NTASKS"]))
    if env.get("SLURM_PROCID", "0") != "0":
        raise InputError(
            f"a SLURM job named {name} counts as one shell, but this is its task "
            f"{env['SLURM_PROCID']}: give srun another --job-name"
        )
    return 1


def starts_the_processes(devices: int, nodes: int) -> bool:
    """Tell whether `srun` has started a task for each process. If not, Lightning starts them."""
    tasks, per_node = started_tasks(), os.environ.get("SLURM_NTASKS_PER_NODE")
    if tasks is None or (tasks == 1 and (nodes == 1 or "NODE_RANK" in os.environ)):
        return False
    if devices * nodes == 1:
        warn(f"each of SLURM's {tasks} tasks trains by itself: to join them, set trainer.devices")
        return False
    if tasks != devices * nodes or per_node != str(devices):
        raise InputError(
            f"trainer.devices={devices} and trainer.num_nodes={nodes} do not fit the {tasks} SLURM "
            f"task(s): start this with srun --nodes={nodes} --ntasks-per-node={devices}"
        )
    return True
