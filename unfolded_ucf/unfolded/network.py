"""What training and evaluation need of any unfolded network, and its architecture's settings."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

from unfolded_ucf.base import limits
from unfolded_ucf.base.errors import InputError
from unfolded_ucf.base.settings import PLUGIN_HINT, among, within
from unfolded_ucf.classical.wsmse import CORRECTIONS
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.hardening import INSTANTANEOUS
from unfolded_ucf.problem.objectives import SUM_RATE, Objective
from unfolded_ucf.problem.problem import Problem, to_downlink
from unfolded_ucf.problem.progress import Progress
from unfolded_ucf.unfolded.layer import LAYERS, Layer, LayerSpec
from unfolded_ucf.unfolded.mlp import Mlp

PARAMETER_KINDS = ("beta", "steps")
PAPER_LAYER = "paper"
"""The `model.layer` that has a network of its own."""


@dataclass(frozen=True, kw_only=True)
class NetworkSpec(LayerSpec):
    """A network's architecture."""

    layer: str = among("wsmse", LAYERS, [PAPER_LAYER], hint=PLUGIN_HINT)
    """The kind of layer: ours, the paper's, or a plugin's."""
    layers: int = within(5, 1, limits.LAYERS)
    """The number of layers."""
    successive: bool = False
    """Whether users with several antennas decode noncoherent APs one after another."""
    subspace: bool = False
    """Whether an AP with more chains than users works in the span of its channels."""
    tied: bool = False
    """Whether all layers share one set of parameters."""
    tracks: bool = False
    """Whether the network is a tracker, with one layer a slot."""
    learn: tuple[str, ...] = among(PARAMETER_KINDS, PARAMETER_KINDS)
    """`beta` is the series' factors, and `steps` the other scalars. MLPs always learn."""
    corrections: tuple[str, ...] = among((), CORRECTIONS)
    """The corrections that the paper's layer has."""

    def check(self) -> None:
        additions = self.link_mlp, self.user_mlp, self.adaptive, self.memory, self.robust
        if self.layer == PAPER_LAYER and (any(additions) or self.turns > 1 or self.subspace):
            raise InputError(
                "the paper's layer has no MLPs or other additions: use model=paper, and leave "
                "them off"
            )
        if self.tracks and (
            self.layer == PAPER_LAYER or self.memory or self.layers * self.turns > 1
        ):
            raise InputError("a tracker has one layer, one turn and no memory: use model=tracker")
        if self.tracks and self.subspace:
            raise InputError("a tracker predicts each beam, and has no subspace: leave that off")
        if self.tracks and not self.robust:
            raise InputError(
                "a tracker works on estimates: use model=tracker, with model.robust=true"
            )
        if self.layer != PAPER_LAYER and self.corrections:
            raise InputError("model.corrections belongs to model=paper: other layers have all four")


class Runner:
    """Calls a network's stages, eagerly. `kernel.compiled.Compiler` compiles them first."""

    engine = "torch"

    def __call__(self, stage: Callable[..., Any], *arguments: Any) -> Any:
        return stage(*arguments)


class Network(nn.Module):
    """An unfolded network. Calling it maps a `Problem` to precoders z."""

    supports_user_antennas = supports_fairness = True
    has_exits = False
    """Whether each row gets as many layers as it needs."""
    layers: nn.ModuleList

    def __init__(self, spec: NetworkSpec, signal: str) -> None:
        super().__init__()
        self.spec, self.signal, self.run = spec, signal, Runner()
        self.objective: Objective = SUM_RATE
        """What it is trained for. One for the sum-rate serves the others too, by reweighting."""
        self.bound = INSTANTANEOUS
        """The bound that it is trained for."""
        self.trained_for: dict[str, list[float]] = {}
        """The [low, high] that it was trained for, of each quantity in `ranges.py`."""

    def forward(self, problem: Problem | Downlink, depth: int | None = None) -> Tensor:
        """Return z [row, AP, stream, chain] after all layers, or after the first `depth`."""
        if isinstance(problem, Problem):  # from a caller of the library
            problem = to_downlink(problem).with_objective(self.objective)
        return self.solution(problem, depth)[0]

    @property
    def depth(self) -> int:
        """The most layers that a row can get."""
        return self.spec.layers

    def decodes_successively(self, user_antennas: int) -> bool:
        """Tell whether the layers split the streams of such users into parts."""
        return self.spec.successive and user_antennas > 1 and self.signal != "coherent"

    def solution(self, downlink: Downlink, depth: int | None) -> tuple[Tensor, Progress | None]:
        """Return z, and each row's progress if rows may leave early."""
        raise NotImplementedError

    def rates_by_layer(self, known: Downlink, true: Downlink, first: int = 0) -> Iterator[Tensor]:
        """Yield rates [row, user] on the true channels from layer `first` on; 0 is the start."""
        raise NotImplementedError

    def scalars(self, downlink: Downlink, depth: float) -> float:
        """Count the real numbers exchanged per row in `depth` layers, a broadcast once."""
        raise NotImplementedError

    def set_objective(self, objective: Objective, generator: torch.Generator) -> None:
        """Make this a network for that objective, with untrained parameters for its weights."""
        if objective is not SUM_RATE:
            raise InputError("model=paper does not support a fair objective: use another model")

    def stages(self) -> dict[int, Any]:
        """Return the modules by their layer's number, from 1. Tied layers are one module."""
        return {n + 1: self.layers[n % len(self.layers)] for n in range(self.spec.layers)}

    def learned(self) -> dict[str, dict[int, float]]:
        """Return each β and step parameter by name, then by layer; 0 is the start."""
        values: dict[str, dict[int, float]] = {}
        for number, stage in self._with_learned_values():
            for name, value in stage.learned().items():
                values.setdefault(name, {})[number] = value
        return values

    def _with_learned_values(self) -> list[tuple[int, Any]]:
        return list(self.stages().items())

    def run_by(self, runner: Runner) -> Self:
        """Return a network that shares these parameters, and whose stages that runner calls."""
        other = copy.copy(self)
        other.run = runner
        return other

    def mlp_parameters(self) -> set[nn.Parameter]:
        """Return the parameters that learn at the MLPs' lower rate."""
        found = {p for m in self.modules() if isinstance(m, Mlp) for p in m.parameters()}
        for layer in (x for x in self.layers if isinstance(x, Layer) and type(x) is not Layer):
            # A user's layer cannot build on `Mlp`, which is not public, so it says so by name.
            found |= {p for name, p in layer.named_parameters() if "mlp" in name}
        return found

    def freeze_unlearned(self) -> None:
        """Leave gradients on only for the MLPs, and the kinds of parameter in `spec.learn`."""
        kinds = {"log_beta": "beta", "log_momentum": "beta", "steps": "steps"}
        for name, parameter in self.named_parameters():
            kind = kinds.get(name.rpartition(".")[2])
            parameter.requires_grad_(kind is None or kind in self.spec.learn)
