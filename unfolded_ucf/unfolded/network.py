"""The unfolded network: a start and a stack of layers."""

import copy
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_ucf.base import limits
from unfolded_ucf.base.arithmetic import squared
from unfolded_ucf.base.errors import InputError
from unfolded_ucf.base.settings import PLUGIN_HINT, among, within
from unfolded_ucf.classical.iterative import falling_noise
from unfolded_ucf.classical.wsmse import CORRECTIONS
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.link_layout import cluster_members, largest_cluster, members_in_turns
from unfolded_ucf.problem.objectives import SUM_RATE, Objective
from unfolded_ucf.problem.problem import Problem
from unfolded_ucf.problem.rates import rate
from unfolded_ucf.problem.receivers import best_combiners, user_rates
from unfolded_ucf.problem.reweighting import FairnessWeights, reweighting_scalars
from unfolded_ucf.unfolded.fairness import Reweighting
from unfolded_ucf.unfolded.layer import LAYERS, Layer, LayerSpec, Start
from unfolded_ucf.unfolded.links import (
    Links,
    gather_error,
    gather_links,
    inner,
    measure,
    scatter_links,
)
from unfolded_ucf.unfolded.mlp import Mlp
from unfolded_ucf.unfolded.shrinkage import Shrinkage

PARAMETER_KINDS = ("beta", "steps")
COMBINER_DB = 20.0
"""The noise that combiners assume before the first layer, which falls to the truth by the last.
Early interference is soon gone, so a combiner should not turn away from its signal to avoid it."""
PAPER_LAYER = "paper"
"""The `model.layer` that has a network of its own."""


@dataclass(frozen=True, kw_only=True)
class NetworkSpec(LayerSpec):
    """A network's architecture. docs/network.md explains each key."""

    layer: str = among("wsmse", LAYERS, [PAPER_LAYER], hint=PLUGIN_HINT)
    layers: int = within(5, 1, limits.LAYERS)
    tied: bool = False
    learn: tuple[str, ...] = among(PARAMETER_KINDS, PARAMETER_KINDS)
    corrections: tuple[str, ...] = among((), CORRECTIONS)

    def check(self) -> None:
        additions = self.link_mlp, self.user_mlp, self.adaptive, self.memory, self.robust
        if self.layer == PAPER_LAYER and (any(additions) or self.turns > 1):
            raise InputError(
                "the paper's layer has no MLPs or other additions: use model=paper, and leave "
                "them off"
            )
        if self.layer != PAPER_LAYER and self.corrections:
            raise InputError("model.corrections belongs to model=paper: other layers have all four")


class Runner:
    """Calls a network's stages, eagerly. `kernel.compiled.Compiler` compiles them first."""

    engine = "torch"
    """As results name it."""

    def __call__(self, stage: Callable[..., Any], *arguments: Any) -> Any:
        return stage(*arguments)


class Network(nn.Module):
    """What training and evaluation need of a network. Calling it maps a `Problem` to z."""

    supports_user_antennas = True
    """Whether it has a form for users with several antennas."""

    def __init__(self, spec: NetworkSpec, signal: str) -> None:
        super().__init__()
        self.spec, self.signal, self.run = spec, signal, Runner()
        self.objective: Objective = SUM_RATE
        """What it is trained for. One for the sum-rate serves the others too, by reweighting."""
        self.trained_for: dict[str, list[float]] = {}
        """[low, high] of each quantity in `ranges.py`."""

    def forward(self, problem: Problem | Downlink, depth: int | None = None) -> Tensor:
        """z [row, AP, stream, chain] after all layers, or after the first `depth`."""
        raise NotImplementedError

    def rates_by_layer(self, known: Downlink, true: Downlink, first: int = 0) -> Iterator[Tensor]:
        """Rates [row, user] on the true channels after each layer from `first`; 0 is the start."""
        raise NotImplementedError

    def scalars(self, downlink: Downlink, depth: int) -> float:
        """Real numbers exchanged per row in `depth` layers, a broadcast counted once."""
        raise NotImplementedError

    def learned(self) -> dict[str, dict[int, float]]:
        """Each β and step parameter by name, then by layer; 0 is the start."""
        values: dict[str, dict[int, float]] = {}
        for number, stage in self.stages().items():
            for name, value in stage.learned().items():
                values.setdefault(name, {})[number] = value
        return values

    def set_objective(self, objective: Objective, generator: torch.Generator) -> None:
        """Make this a network for that objective, with untrained parameters for its weights."""
        if objective is not SUM_RATE:
            raise InputError("model=paper has no form for a fair objective: use another model")

    def stages(self) -> dict[int, Any]:
        """The modules that have parameters, by layer number. Tied layers are one module."""
        raise NotImplementedError

    def mlp_parameters(self) -> set[nn.Parameter]:
        """Those that learn at the MLPs' lower rate."""
        stages = self.stages().values()
        found = {p for m in self.modules() if isinstance(m, Mlp) for p in m.parameters()}
        for layer in (s for s in stages if isinstance(s, Layer) and type(s) is not Layer):
            # A user's layer cannot build on `Mlp`, which is not public, so it says so by name.
            found |= {p for name, p in layer.named_parameters() if "mlp" in name}
        return found

    def freeze_unlearned(self) -> None:
        """Leave gradients on only for the MLPs, and the kinds of parameter in `spec.learn`."""
        kinds = {"log_beta": "beta", "log_momentum": "beta", "steps": "steps"}
        for name, parameter in self.named_parameters():
            kind = kinds.get(name.rpartition(".")[2])
            parameter.requires_grad_(kind is None or kind in self.spec.learn)


class LinkNetwork(Network):
    """The default network, whose layers work on `Links`."""

    def __init__(self, spec: NetworkSpec, signal: str, generator: torch.Generator) -> None:
        super().__init__(spec, signal)
        layer = LAYERS[spec.layer]
        self.start = Start(spec, generator)
        count = 1 if spec.tied else spec.layers
        self.layers = nn.ModuleList(
            layer(spec, signal == "coherent", generator) for _ in range(count)
        )
        self.shrinkage = Shrinkage(spec.hidden, generator) if spec.robust else None
        self.reweighting = nn.ModuleList()

    def set_objective(self, objective: Objective, generator: torch.Generator) -> None:
        if objective is not self.objective:
            hidden = self.spec.hidden if self.spec.user_mlp else None
            self.objective = objective
            self.reweighting = nn.ModuleList(
                Reweighting(objective, hidden, generator)
                for _ in self.layers
                if objective is not SUM_RATE
            )

    def learned(self) -> dict[str, dict[int, float]]:
        values = super().learned()
        for number in range(self.spec.layers if self.reweighting else 0):
            for name, value in self.reweighting_of(number).learned().items():
                values.setdefault(name, {})[number + 1] = value
        return values

    def stages(self) -> dict[int, Any]:
        layers = {n + 1: self.layers[n % len(self.layers)] for n in range(self.spec.layers)}
        return {0: self.start, **layers}

    def deepened(self, layers: int) -> "LinkNetwork":
        """A copy with that many layers, for further training: the middle ones repeat or go."""
        other, last = copy.deepcopy(self), len(self.layers) - 1
        other.spec = replace(self.spec, layers=layers)
        if not self.spec.tied:
            middle = [
                min(last, 1 + n * max(0, last - 1) // max(1, layers - 2)) for n in range(layers - 2)
            ]
            chosen = [0, *middle, last][-layers:]
            other.layers = nn.ModuleList(copy.deepcopy(self.layers[n]) for n in chosen)
            other.reweighting = nn.ModuleList(
                copy.deepcopy(self.reweighting[n]) for n in chosen if self.reweighting
            )
        return other

    def forward(self, problem: Problem | Downlink, depth: int | None = None) -> Tensor:
        downlink = Downlink.of(problem)
        if isinstance(problem, Problem):
            downlink = downlink.with_objective(self.objective)
        (count, aps, users, _, chains), slots = downlink.h.shape, largest_cluster(downlink)
        # Pieces whose links stay in the processor's cache.
        size = limits.drops_per_chunk(8 * slots * (users * downlink.streams) ** 2 * chains)
        found = []
        for first in range(0, count, size):
            ap, _, iterates = self._begin(downlink.take(slice(first, first + size)), slots, depth)
            found.append(_dense(deque(iterates, 1)[0], ap, aps))
        return found[0] if len(found) == 1 else torch.cat(found)

    def precode(self, h: Tensor, serving: Tensor, weights: Tensor, slots: int) -> Tensor:
        """`forward` for single antennas in real arithmetic and fixed sizes: this exports.

        h and the result are [drop, AP, user, chain, 2].
        """
        ap = self._slots(h, serving, slots)
        links = gather_links(h, ap, weights)
        weights = weights * (inner(links.own, links.own) > 0).flatten(1, 3).any(1)
        z = deque(self._iterates(links, self.objective, weights), 1)[0]
        return scatter_links(z, ap, h.shape[1])

    def rates_by_layer(self, known: Downlink, true: Downlink, first: int = 0) -> Iterator[Tensor]:
        ap, links, iterates = self._begin(known, largest_cluster(known))
        iterates = islice(iterates, first, None)
        if known.user_antennas > 1:
            return (user_rates(true, _dense(z, ap, known.h.shape[1])) for z in iterates)
        if true is not known or self.shrinkage:
            links = gather_links(_real(true.as_users().h), ap, true.weights)
        return (rate(*measure(links, z, known.coherent)[1:]) for z in iterates)

    def scalars(self, downlink: Downlink, depth: int) -> float:
        """Weights, first combiners and τ; then each layer's combiners, and all of its `report`."""
        one = downlink.take(slice(1)).as_users()
        links = gather_links(
            _real(one.h), cluster_members(one.serving, largest_cluster(downlink)), one.weights
        )
        z = self.start(links).z
        total = downlink.weights.shape[1] + (1 + depth) * downlink.combiner_scalars
        total += links.reach.numel() * (self.spec.memory and downlink.coherent)
        total += depth * reweighting_scalars(downlink)
        turns = min(self.spec.turns, links.h.shape[-2]) if downlink.coherent else 1
        total += depth * (turns - 1) * 2 * links.reach.numel()
        for layer in list(self.stages().values())[1 : depth + 1]:
            feedback = layer.report(links, z)
            # Noncoherent gains are each AP's own, so nobody has to send them.
            sent = [x for x in feedback if downlink.coherent or x is not feedback.gains]
            total += sum(x.numel() for x in sent if isinstance(x, Tensor))
        return total

    def _slots(self, h: Tensor, serving: Tensor, slots: int) -> Tensor:
        if self.spec.turns == 1 or self.signal != "coherent":
            return cluster_members(serving, slots)
        return members_in_turns(h.detach().square().sum((3, 4)), serving, slots, self.spec.turns)

    def _begin(
        self, downlink: Downlink, slots: int, depth: int | None = None
    ) -> tuple[Tensor, Links, Iterator[Tensor]]:
        """Each link's AP, the first links, and the link vectors that the stages give."""
        downlink = self.shrinkage(downlink) if self.shrinkage else downlink.assuming(errors=False)
        problem = downlink.as_users()
        ap = self._slots(_real(problem.h), problem.serving, slots)

        combiners = downlink.modes

        def with_new_combiners(z: Tensor, layer: int) -> Links:
            """Each user's own work: it points each stream's combiner at what it receives."""
            nonlocal combiners
            noise = falling_noise(COMBINER_DB, self.spec.layers)[layer]
            new = best_combiners(downlink, _dense(z, ap, downlink.h.shape[1]), noise)
            # In the phase of the last, so that what a layer remembers of the gains still holds.
            overlap = (new.conj() * combiners).sum(-1, keepdim=True) + 1e-12
            combiners = new * overlap * squared(overlap).rsqrt()
            moved = gather_links(_real(downlink.as_users(combiners).h), ap, problem.weights)
            return moved._replace(reach=links.reach, error=links.error)

        links = gather_links(_real(problem.h), ap, problem.weights)
        if downlink.error is not None:
            links = links._replace(error=gather_error(downlink.stream_error(), ap))
        relink = with_new_combiners if downlink.user_antennas > 1 else None
        return ap, links, self._iterates(links, downlink.objective, downlink.weights, depth, relink)

    def _iterates(
        self,
        links: Links,
        objective: Objective,
        weights: Tensor,
        depth: int | None = None,
        relink: Callable[[Tensor, int], Links] | None = None,
    ) -> Iterator[Tensor]:
        """`weights` are the users' own, [drop, user]."""
        start, *layers = self.stages().values()
        state, emphasis = self.run(start, links), FairnessWeights.of(weights)
        yield state.z
        for number, layer in enumerate(layers[:depth]):
            now = relink(state.z, number) if relink else links
            if objective is not SUM_RATE:
                emphasis = self._emphasised(number, emphasis, objective, weights, now, state.z)
                streams = links.weights.shape[1] // weights.shape[1]
                now = now._replace(weights=emphasis.weights.repeat_interleave(streams, 1))
            state = self.run(layer, now, state)
            yield state.z

    def _emphasised(
        self,
        number: int,
        last: FairnessWeights,
        objective: Objective,
        weights: Tensor,
        links: Links,
        z: Tensor,
    ) -> FairnessWeights:
        """The weights for that layer, from the rates that z gives."""
        _, wanted, interference = measure(links, z, self.signal == "coherent")
        if self.spec.robust:
            interference = interference + links.missed(z)
        rates = rate(wanted, interference).unflatten(1, (weights.shape[1], -1)).sum(-1)
        now = last.needing(objective, rates, weights)
        if not self.reweighting:
            return now.moved(objective.keep, objective.gain)
        cluster = links.cluster.unflatten(1, (weights.shape[1], -1))[..., 0]
        return self.reweighting_of(number)(now, last.need, rates, cluster)

    def reweighting_of(self, number: int) -> Any:
        """That layer's, counted from 0; None in a network for the sum-rate."""
        return self.reweighting[number % len(self.reweighting)] if self.reweighting else None


def _dense(z: Tensor, ap: Tensor, aps: int) -> Tensor:
    return torch.view_as_complex(scatter_links(z, ap, aps))


def _real(h: Tensor) -> Tensor:
    return torch.view_as_real(h.resolve_conj().contiguous())
