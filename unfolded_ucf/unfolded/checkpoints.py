"""Checkpoints, and the shipped models. They hold tensors and plain values only."""

import io
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from unfolded_ucf.base.errors import InputError, unknown
from unfolded_ucf.base.precision import outside_transforms
from unfolded_ucf.base.settings import PLUGIN_HINT
from unfolded_ucf.base.storage import check_stamp, load_tensors, reading, replacing, stamp
from unfolded_ucf.channels.randomness import offshoot, seeded_generator
from unfolded_ucf.problem.downlink import SIGNALS
from unfolded_ucf.problem.hardening import BOUNDS, HARDENING, INSTANTANEOUS
from unfolded_ucf.problem.objectives import OBJECTIVES, SUM_RATE, Objective
from unfolded_ucf.unfolded.auto import AutoNetwork
from unfolded_ucf.unfolded.link_network import LinkNetwork
from unfolded_ucf.unfolded.network import PAPER_LAYER, Network, NetworkSpec
from unfolded_ucf.unfolded.paper_network import PaperNetwork
from unfolded_ucf.unfolded.tracker import TrackerNetwork

SHIPPED = Path(__file__).resolve().parents[1] / "models"
AUTO = "auto"
_AS_AUTO = {"default": AUTO, "estimated": f"{AUTO}-estimated"}
"""The names of these models with exits. Each has a path beside the others, but no file."""


def build_network(
    spec: NetworkSpec, signal: str, seed: int, objective: Objective = SUM_RATE
) -> Network:
    """Build a network with its initial parameters."""
    generator, is_paper = seeded_generator(seed, "train", "parameters"), spec.layer == PAPER_LAYER
    kind = TrackerNetwork if spec.tracks else LinkNetwork
    is_plugin = spec.layer not in (NetworkSpec.layer, PAPER_LAYER)
    # A plugin's torch.nn.Linear takes no generator, so it borrows the global one.
    with torch.random.fork_rng(devices=[], enabled=is_plugin):
        if is_plugin:
            torch.default_generator.manual_seed(offshoot(generator, "plugin").initial_seed())
        network = PaperNetwork(spec, signal) if is_paper else kind(spec, signal, generator)
    network.set_objective(objective, generator)
    return network


@dataclass
class Checkpoint:
    """A network, and how it came about."""

    network: Network
    config: dict[str, Any]
    """The training run's whole config."""
    step: int
    seen: Tensor
    """Fingerprints of the files' drops, or the pools' users, that trained or chose the network."""
    progress: dict[str, Any] = field(default_factory=dict)
    """What only a resumed run needs: the optimiser's state, the best score and the SLURM job."""

    def untrained(self) -> Network:
        """Build the same network with its initial parameters."""
        own, seed = self.network, self.config["seed"]
        network = build_network(own.spec, own.signal, seed, own.objective)
        network.bound = own.bound
        return network.requires_grad_(False)

    def save(self, path: Path) -> None:
        """Write the checkpoint, so that a crash leaves the earlier file whole."""
        contents = stamp("checkpoint") | {
            "model": self.network.spec.plain(),
            "signal": self.network.signal,
            "objective": self.network.objective.name,
            "bound": self.network.bound,
            "state_dict": {k: v.cpu() for k, v in self.network.state_dict().items()},
            "config": self.config,
            "global_step": self.step,
            "trained_for": self.network.trained_for,
            "seen": self.seen,
            "progress": self.progress,
        }
        buffer = io.BytesIO()  # torch.save would hide a full disk behind its own error
        torch.save(contents, buffer)
        with replacing(path) as file:
            file.write(buffer.getbuffer())


def locate(
    name: str | Path | None,
    signal: str,
    knows_errors: bool = False,
    objective: str = SUM_RATE.name,
    bound: str = INSTANTANEOUS,
) -> Path:
    """Find a shipped model by name, or else take `name` as a path. None and "auto" choose one.

    "default" means "default-max_min" under that objective, if it is shipped; "default-sum_rate" is
    always the plain one.
    """
    shipped = _shipped(signal)
    usual = HARDENING if bound == HARDENING else f"{AUTO}-estimated" if knows_errors else AUTO
    text = usual if name in (None, AUTO) else str(name)
    for key in (f"{text}-{objective}", text.removesuffix(f"-{SUM_RATE.name}")):
        if key in shipped:
            return shipped[key]
    path = Path(text).expanduser()
    if path.name == text and not path.suffix and not path.exists():
        raise unknown(f"{signal} model", text, shipped, "; or give the path of a checkpoint")
    return path


@cache
def _shipped(signal: str) -> dict[str, Path]:
    files = sorted(SHIPPED.glob(f"{signal}-*.ckpt"))
    files += [path for path in _composed() if path.stem.startswith(signal)]
    return {path.stem.removeprefix(f"{signal}-"): path for path in files}


@cache
def _composed() -> dict[Path, list[Path]]:
    """List each path of `auto`, with the files that it is made of."""
    found = {}
    for path in sorted(SHIPPED.glob("*.ckpt")):
        if (name := [*path.stem.split("-"), ""][1]) in _AS_AUTO:
            names = [name, "deep"] if name == "default" else [name]  # none is deep for estimates
            parts = [path.with_name(path.name.replace(name, other)) for other in names]
            found[path.with_name(path.name.replace(name, _AS_AUTO[name]))] = parts
    return found


def files_of(path: Path) -> list[Path]:
    """List the files that hold the model of that path."""
    return _composed().get(path, [path])


def load_checkpoint(path: Path, signal: str | None = None) -> Checkpoint:
    """Read a checkpoint, with the network frozen. It must be for `signal`, if that is given."""
    load = _load_auto if path in _composed() else _load
    return outside_transforms(lambda: load(path, signal))


def _load_auto(path: Path, signal: str | None) -> Checkpoint:
    first, *others = (_load(file, signal) for file in files_of(path))
    deep: Any = others[0].network if others else None
    assert isinstance(first.network, LinkNetwork)
    return replace(first, network=AutoNetwork(first.network, deep).requires_grad_(False))


def _load(path: Path, signal: str | None) -> Checkpoint:
    with reading(path, "a checkpoint"):
        contents = load_tensors(path)
        check_stamp(contents, "checkpoint", path)
        if contents["signal"] not in SIGNALS:
            raise ValueError("it names no signal model")
        try:
            spec, name = NetworkSpec.build(contents["model"]), contents.get("objective", "sum_rate")
            if name not in OBJECTIVES:
                raise unknown("objective", name, OBJECTIVES, PLUGIN_HINT)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
        seed = int(contents["config"]["seed"])
        network = build_network(spec, contents["signal"], seed, OBJECTIVES[name])
        network.load_state_dict(contents["state_dict"])
        if not all(parameter.isfinite().all() for parameter in network.parameters()):
            raise ValueError("a parameter is not finite")
        network.bound = BOUNDS[BOUNDS.index(contents.get("bound", INSTANTANEOUS))]
        ranges = contents["trained_for"].items()
        network.trained_for = {key: [float(low), float(high)] for key, (low, high) in ranges}
        config, step = dict(contents["config"]), int(contents["global_step"])
        seen, progress = contents["seen"].long(), dict(contents["progress"])
    if signal is not None:
        check_signal(network, signal, str(path))
    return Checkpoint(network.requires_grad_(False), config, step, seen, progress)


def load_progress(path: Path) -> dict[str, Any]:
    """Read a checkpoint's `progress` alone, which needs no plugin."""
    with reading(path, "a checkpoint"):
        return dict(load_tensors(path)["progress"])


def check_signal(network: Network, signal: str, name: str) -> None:
    """Refuse a network that was trained for the other signal model."""
    if network.signal != signal:
        raise InputError(
            f"{name} was trained for signal={network.signal}, not {signal}: "
            f"set signal={network.signal}, or choose a {signal} model"
        )
