"""`python train.py`, and `ucf-train`."""

import shlex
import shutil
import sys
import threading
from dataclasses import replace
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.base.settings import flatten
from unfolded_ucf.base.terminal import say
from unfolded_ucf.cli.folders import claim, in_sweep, save_config
from unfolded_ucf.cli.launch import command_name, fail, launch
from unfolded_ucf.training.config import Training
from unfolded_ucf.unfolded.checkpoints import Checkpoint, load_checkpoint, locate

_FREE_ON_RESUME = (
    *("run_dir", "overwrite", "resume", "plugins", "device", "compile", "channels.path"),
    *("trainer.max_steps", "trainer.devices", "trainer.num_nodes", "trainer.save_every"),
    *("trainer.validate_every", "optimizer.lr"),
)


def main() -> None:
    """Train, as the command line says."""
    launch("train", Training().plain(), train)


def train(values: dict[str, Any]) -> None:
    """One training job, from its composed config."""
    config, earlier = Training.build(values), None
    if config.resume:
        config, earlier = _resumed(config)
    elif config.init:
        config, earlier = _initialised(config)
    if in_sweep() and config.trainer.devices * config.trainer.num_nodes > 1:
        raise InputError("a --multirun job is one process: unset trainer.devices and num_nodes")

    from unfolded_ucf.training.callbacks import Stopped  # Lightning takes seconds to import
    from unfolded_ucf.training.run import Run

    run = Run(config, earlier)
    folder = _prepare_folder(config, run.checkpoint) if run.first else Path()
    _silence_writer_thread()
    try:
        percents = run.fit(folder)
    except Stopped as stop:
        if not run.first:
            sys.exit(128 + stop.number)
        again = _command("train", config, resume=folder / "checkpoints" / "last.ckpt")
        fail(f"{stop}, and saved. To go on: {again}", 128 + stop.number)
    if run.first:
        _report(config, folder, percents)


def _named(config: Training) -> dict[str, Any]:
    """The keys that the user asked for, by name or through a group, and their values."""
    hydra = HydraConfig.get()
    names = {override.partition("=")[0].lstrip("+~") for override in hydra.overrides.task}
    defaults = flatten(Training().plain())
    from_file = "experiment@_global_" in names or hydra.job.config_name != "train"
    return {
        key: value
        for key, value in flatten(config.plain()).items()
        if {key, key.partition(".")[0]} & names
        or (from_file and value != defaults.get(key) and not key.startswith("mix."))
    }


def _resumed(config: Training) -> tuple[Training, Checkpoint]:
    """The run's own config, with the few changes that a resumed run allows."""
    path = Path(str(config.resume)).expanduser()
    earlier = load_checkpoint(path)
    # Whatever the file says, only the user names code to import and places to write.
    own = Training.build(earlier.config | {"plugins": [], "run_dir": None, "overwrite": False})
    named, stored = _named(config), flatten(own.plain())
    for key, value in named.items():
        if key not in _FREE_ON_RESUME and value != stored.get(key):
            raise InputError(
                f"{path} was trained with {key}={stored.get(key)}, not {value}: "
                "leave that out to resume, or start from its parameters with init=FILE"
            )
    resumed = own.changed({key: value for key, value in named.items() if key in _FREE_ON_RESUME})
    if resumed.trainer.max_steps < earlier.step:
        raise InputError(f"{path} is at step {earlier.step} already: raise trainer.max_steps")
    if resumed.run_dir is None and path.absolute().parent.name == "checkpoints":
        resumed = replace(resumed, run_dir=str(path.resolve().parents[1]))
    return replace(resumed, resume=config.resume), earlier


def _initialised(config: Training) -> tuple[Training, Checkpoint]:
    """The config with the architecture of the model that is to be fine-tuned."""
    earlier = load_checkpoint(locate(config.init, config.signal), config.signal)
    spec = earlier.network.spec = replace(earlier.network.spec, learn=config.model.learn)
    stored = flatten(spec.plain(), "model.")
    for key, value in _named(config).items():
        if stored.get(key, value) != value:
            raise InputError(f"init={config.init} has {key}={stored[key]}: leave {key} unset")
    return replace(config, model=spec), earlier


def _prepare_folder(config: Training, checkpoint: Checkpoint) -> Path:
    own = (
        config.resume is not None
        and config.run_dir is not None
        and not in_sweep()
        and Path(config.resume).expanduser().resolve().parents[1]
        == Path(config.run_dir).expanduser().resolve()
    )
    folder = claim("train", config, () if own else ("checkpoints/*.ckpt",))
    if config.overwrite and not own:
        for name in ("best.ckpt", "last.ckpt"):
            (folder / "checkpoints" / name).unlink(missing_ok=True)
        shutil.rmtree(folder / "tensorboard", ignore_errors=True)
    save_config(folder / "config.yaml", checkpoint.config | {"plugins": list(config.plugins)})
    size = sum(p.numel() for p in checkpoint.network.parameters() if p.requires_grad)
    steps = f"steps {checkpoint.step}-{config.trainer.max_steps}"
    say(f"Training {size:,} parameters, {steps}, in {folder}")
    return folder


def _silence_writer_thread() -> None:
    """On a full disk TensorBoard's thread dies aloud. The main thread reports it, in one line."""
    default = threading.excepthook
    threading.excepthook = lambda crash: (
        None if issubclass(crash.exc_type, OSError) else default(crash)
    )


def _command(name: str, config: Training, **overrides: Any) -> str:
    if config.plugins:
        overrides["plugins"] = config.plugins
    words = (
        f"{key}=[{','.join(value)}]" if isinstance(value, list | tuple) else f"{key}={value}"
        for key, value in overrides.items()
    )
    return f"{command_name(name)} {shlex.join(words)}"


def _report(config: Training, folder: Path, percents: dict[str, float]) -> None:
    say("The best checkpoint on the validation drops, in percent of wmmse:")
    say("\n".join(f"  {name:<24} {percent:6.1f}" for name, percent in percents.items()))
    defaults, ours = flatten(Training().plain()), flatten(config.plain())
    kept = ("signal", "scenario", "channels", "beams", "pilots")
    same = {k: v for k, v in ours.items() if k.partition(".")[0] in kept and v != defaults.get(k)}
    if config.channels.path:
        same["channels.split"] = "test"
    evaluate = _command("evaluate", config, checkpoint=folder / "checkpoints" / "best.ckpt", **same)
    python = command_name("train").split()[0]
    board = Path(python).with_name("tensorboard") if "/" in python else "tensorboard"
    say(f"Evaluate: {evaluate}   TensorBoard: {board} --logdir {shlex.quote(str(folder))}")
