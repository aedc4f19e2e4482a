"""`python train.py`, and `ucf-train`."""

import os
import shutil
import sys
import threading
from pathlib import Path
from typing import Any

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.base.settings import flatten
from unfolded_ucf.base.terminal import say, shell_word
from unfolded_ucf.cli.folders import claim, in_sweep, made_writable, save_config
from unfolded_ucf.cli.launch import command_name, fail, launch, program
from unfolded_ucf.cli.starts import find_start
from unfolded_ucf.training import slurm
from unfolded_ucf.training.config import Training
from unfolded_ucf.unfolded.checkpoints import Checkpoint

_NOWHERE = Path(os.devnull)
"""Processes after the first get this folder, where they can neither write nor find a file."""


def main() -> None:
    """Train, as the command line says."""
    launch("train", Training().plain(), train)


def train(values: dict[str, Any]) -> None:
    """Run one training job from its composed config."""
    asked = Training.build(values)
    attempt = slurm.attempt_record(asked.plain())
    config, earlier = find_start(asked, attempt)
    if in_sweep() and config.trainer.processes > 1:
        raise InputError("a --multirun job is one process: unset trainer.devices and num_nodes")

    from unfolded_ucf.training.run import Run  # Lightning takes seconds to import
    from unfolded_ucf.training.signals import Stopped

    run = Run(config, earlier, attempt)
    requeued = config.resume != asked.resume
    folder = _prepare_folder(config, run.checkpoint, requeued) if run.is_first else _NOWHERE
    # On a full disk, TensorBoard's thread dies aloud. The main thread reports that in one line.
    usual_hook = threading.excepthook
    threading.excepthook = lambda crash: issubclass(crash.exc_type, OSError) or usual_hook(crash)
    try:
        percents = run.fit(folder)
    except Stopped as stop:
        if not run.is_first:
            sys.exit(stop.status)
        way_on = f"To go on: {_command('train', config, resume=folder / 'checkpoints/last.ckpt')}"
        if stop.requeued:
            way_on = f"Job {slurm.job_id()} is requeued, and will go on from there"
        elif stop.refusal:
            way_on = f"scontrol did not requeue the job ({stop.refusal}). {way_on}"
        fail(f"{stop}, and saved. {way_on}", stop.status)
    if run.is_first:
        _report(config, folder, percents, run.reference)


def _prepare_folder(config: Training, checkpoint: Checkpoint, requeued: bool) -> Path:
    given = None if config.run_dir is None else Path(config.run_dir).expanduser()
    if given and (requeued or (given.resolve() == config.resumed_folder and not in_sweep())):
        folder = made_writable(given)  # the run goes on in its own folder
    else:
        folder = claim("train", config, lambda _: ["checkpoints/*.ckpt"])
        if config.overwrite:
            for name in ("best.ckpt", "last.ckpt"):
                (folder / "checkpoints" / name).unlink(missing_ok=True)
            shutil.rmtree(folder / "tensorboard", ignore_errors=True)
    save_config(folder / "config.yaml", checkpoint.config | {"plugins": list(config.plugins)})
    size = sum(p.numel() for p in checkpoint.network.parameters() if p.requires_grad)
    steps = f"steps {checkpoint.step}-{config.trainer.max_steps}"
    say(f"Training {size:,} parameters, {steps}, in {folder}")
    return folder


def _command(name: str, config: Training, **overrides: Any) -> str:
    if config.plugins:
        overrides["plugins"] = config.plugins
    words = (
        f"{key}=[{','.join(value)}]" if isinstance(value, list | tuple) else f"{key}={value}"
        for key, value in overrides.items()
    )
    return f"{command_name(name)} {' '.join(map(shell_word, words))}"


def _report(config: Training, folder: Path, percents: dict[str, float], reference: str) -> None:
    say(f"The best checkpoint on the validation drops, in percent of {reference}:")
    say("\n".join(f"  {name:<24} {percent:6.1f}" for name, percent in percents.items()))
    defaults, ours = flatten(Training().plain()), flatten(config.plain())
    kept = ("signal", "objective", "bound", "scenario", "channels", "beams", "pilots", "feedback")
    same = {k: v for k, v in ours.items() if k.partition(".")[0] in kept and v != defaults.get(k)}
    if config.channels.path:
        same["channels.split"] = "test"
    evaluate = _command("evaluate", config, checkpoint=folder / "checkpoints" / "best.ckpt", **same)
    board = program("tensorboard")
    say(f"Evaluate: {evaluate}   TensorBoard: {board} --logdir {shell_word(str(folder))}")
