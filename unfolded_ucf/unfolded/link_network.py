"""The default network: a start and a stack of layers, with new weights and combiners between."""

import copy
import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from unfolded_ucf.base import limits
from unfolded_ucf.base.precision import unrounded
from unfolded_ucf.classical.iterative import falling_noise
from unfolded_ucf.problem.antenna_limit import AntennaLimit
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.link_layout import largest_cluster
from unfolded_ucf.problem.objectives import SUM_RATE, Objective
from unfolded_ucf.problem.power_limit import PER_AP
from unfolded_ucf.problem.progress import Progress, joined
from unfolded_ucf.problem.rates import rate
from unfolded_ucf.problem.receivers import user_rates
from unfolded_ucf.problem.reweighting import FairnessWeights
from unfolded_ucf.unfolded.air import AirInterface
from unfolded_ucf.unfolded.coordinates import AntennaCoordinates
from unfolded_ucf.unfolded.fairness import Reweighting
from unfolded_ucf.unfolded.layer import LAYERS
from unfolded_ucf.unfolded.links import (
    Links,
    dense_precoders,
    gather_links,
    inner,
    real_pairs,
    scatter_links,
    with_channels,
    with_combiners,
    with_user_antennas,
)
from unfolded_ucf.unfolded.network import Network, NetworkSpec, Runner
from unfolded_ucf.unfolded.over_fadings import iterates_over_fadings
from unfolded_ucf.unfolded.shrinkage import Shrinkage
from unfolded_ucf.unfolded.start import Start
from unfolded_ucf.unfolded.state import State
from unfolded_ucf.unfolded.subspace import in_users_subspace
from unfolded_ucf.unfolded.successive import SuccessiveAir, in_parts, joined_parts, most_parts

COMBINER_DB = 20.0
"""The noise that combiners assume before the first layer, which falls to the truth by the last.
Early interference is soon gone, so a combiner should not turn away from its signal to avoid it."""

Iterate = tuple[Tensor, Progress | None]
"""A link vector z, which is not yet `fit` to each antenna's limit, and how far it has come."""


class Stage(NamedTuple):
    """All that is kept from one layer to the next."""

    state: State
    fair: FairnessWeights
    combiners: Tensor
    axes: AntennaCoordinates | None

    def take(self, rows: Tensor) -> "Stage":
        """Select some of the rows."""
        parts: list[Any] = [self.state, self.fair, self.axes]
        state, fair, axes = (part and part._make([x[rows] for x in part]) for part in parts)
        return Stage(state, fair, self.combiners[rows], axes)


class LinkNetwork(Network):
    """The default network, whose layers work on `Links`."""

    def __init__(self, spec: NetworkSpec, signal: str, generator: torch.Generator) -> None:
        super().__init__(spec, signal)
        self.start, coherent = Start(spec, generator), signal == "coherent"
        layer, count = LAYERS[spec.layer], 1 if spec.tied else spec.layers
        self.layers = nn.ModuleList(layer(spec, coherent, generator) for _ in range(count))
        self.shrinkage = Shrinkage(spec.hidden, generator) if spec.robust else None
        self.reweighting = nn.ModuleList()

    def solution(self, downlink: Downlink, depth: int | None) -> tuple[Tensor, Progress | None]:
        count, members = len(downlink.h), largest_cluster(downlink)
        size, stages = _rows_at_once(downlink), None if depth is None else depth + 1
        if downlink.hardening:
            last = deque(islice(iterates_over_fadings(self, downlink, size), stages), 1)[0]
            return downlink.power_limit.fit(last()), None
        found, progress = [], []
        for first in range(0, count, size):
            part = downlink.take(slice(first, first + size))
            links, iterates = self.begin(part, members)
            z, reached = deque(islice(iterates, stages), 1)[0]
            found.append(as_sent(z, links, part))
            progress.append(reached)
        return found[0] if len(found) == 1 else torch.cat(found), joined(progress)

    def solve_real(self, h: Tensor, serving: Tensor, weights: Tensor, members: int) -> Tensor:
        """Solve for single antennas in real arithmetic and fixed sizes, which torch can export.

        h and the result are [drop, AP, user, chain, 2].
        """
        air = AirInterface(float(self.signal == "coherent"), self.spec.robust)
        ap = air.assign_turns(h, serving, members, self.spec.turns)
        links = gather_links(h, ap, weights, air)
        weights = weights * (inner(links.own, links.own) > 0).flatten(1, 3).any(1)
        sizes = h[:, :, :, None, :, 0]  # only its shape is read, and export has no complex numbers
        downlink = Downlink(sizes, serving, weights, weights[..., None, None], air.coherent_share)
        z, _ = deque(self.iterates(links, downlink._replace(objective=self.objective)), 1)[0]
        return scatter_links(z, ap, h.shape[1])

    def rates_by_layer(self, known: Downlink, true: Downlink, first: int = 0) -> Iterator[Tensor]:
        if known.hardening:  # in training, which keeps all the links for its gradient anyway
            stages = islice(iterates_over_fadings(self, known, len(known.h)), first, None)
            return (user_rates(true, true.power_limit.fit(z())) for z in stages)
        links, iterates = self.begin(known, largest_cluster(known))
        rates_of = self._scorer(links, known, true)
        rates = (rates_of(z) for z, _ in islice(iterates, first, None))
        return _with_last_repeated(rates, self.depth + 1 - first)

    def _scorer(self, links: Links, known: Downlink, true: Downlink) -> Callable[[Tensor], Tensor]:
        """Return the function from a link vector to its rates on the true channels."""
        if known.user_antennas > 1 or true.power_limit is not PER_AP or links.basis is not None:
            return lambda z: user_rates(true, as_sent(z, links, true))
        air = AirInterface(true.coherent_share)
        if true is not known or self.shrinkage:
            links = gather_links(real_pairs(true.flat_h), links.ap, true.weights, air)
        return lambda z: rate(*air.measure(links, z)[1:3])

    def scalars(self, downlink: Downlink, depth: float) -> float:
        network = self.run_by(Runner())
        links, seen = network._linked(downlink.take(slice(1)), largest_cluster(downlink))
        stage = network.first_stage(links, seen)
        for number in range(int(depth)):
            stage = network.advance(links, stage, number, seen)
        return links.air.scalars

    def begin(
        self, downlink: Downlink, members: int, air: AirInterface | None = None
    ) -> tuple[Links, Iterator[Iterate]]:
        """Set the links up, and return them with the precoders of the start and of each layer."""
        links, seen = self._linked(downlink, members, air)
        return links, self.iterates(links, seen)

    def iterates(self, links: Links, downlink: Downlink) -> Iterator[Iterate]:
        """Yield the result of the start and of each layer."""
        stage = self.first_stage(links, downlink)
        yield stage.state.z, None
        for number in range(self.spec.layers):
            stage = self.advance(links, stage, number, downlink)
            yield stage.state.z, None

    def _linked(
        self, downlink: Downlink, members: int, air: AirInterface | None = None
    ) -> tuple[Links, Downlink]:
        downlink = self.as_seen(downlink)
        if self.decodes_successively(downlink.user_antennas):
            parts = min(most_parts(downlink.user_antennas, downlink.streams), members)
            downlink = in_parts(downlink, parts)
            members = math.ceil(members / parts)
            air = air or SuccessiveAir(downlink.streams, self.spec.robust)
        air = air or AirInterface(downlink.coherent_share, self.spec.robust)
        weights = air.send(downlink.weights, downlink.weights.numel())
        modes = air.send(downlink.modes, len(weights) * downlink.combiner_scalars)
        downlink = downlink._replace(weights=weights, modes=modes)
        downlink, basis = in_users_subspace(downlink) if self.spec.subspace else (downlink, None)
        return self.links_of(downlink, members, air)._replace(basis=basis), downlink

    def as_seen(self, downlink: Downlink) -> Downlink:
        """Return the problem as the layers see it: with better estimates, or as if exact."""
        return self.shrinkage(downlink) if self.shrinkage else downlink.without_errors()

    def links_of(self, downlink: Downlink, members: int, air: AirInterface) -> Links:
        """Gather the links of a problem that is `as_seen`."""
        streams = downlink.per_stream()
        ap = air.assign_turns(real_pairs(streams.flat_h), streams.serving, members, self.spec.turns)
        links = gather_links(real_pairs(streams.flat_h), ap, streams.weights, air, streams.error)
        if self.spec.memory and downlink.coherent:
            links = links._replace(reach=air.send(links.reach, links.reach.numel()))
        return with_user_antennas(links, downlink.flat_h) if downlink.user_antennas > 1 else links

    def first_stage(self, links: Links, downlink: Downlink) -> Stage:
        """Run the start."""
        fair = FairnessWeights.of(downlink.weights)
        return Stage(self.run(self.start, links), fair, downlink.modes, None)

    def advance(
        self,
        links: Links,
        stage: Stage,
        layer: int,
        downlink: Downlink,
        place: tuple[int, int] | None = None,
    ) -> Stage:
        """Run that layer, counted from 0, after new combiners, coordinates and users' weights.

        Those follow a schedule, in which the layer has the `place` (n, of so many), or its own.
        """
        (state, fair, combiners, axes), now = stage, links
        step, steps = place or (layer, self.spec.layers)
        if downlink.user_antennas > 1:
            margin = falling_noise(COMBINER_DB, steps)[step]
            combiners = links.air.combiners(links, state.z, combiners, margin)
        if isinstance(limit := downlink.power_limit, AntennaLimit):
            z = dense_precoders(state.z, links.ap, downlink.h.shape[1])
            axes = AntennaCoordinates.before_layer(limit, z, axes, step, steps)
            now = with_channels(links, axes.channels(downlink.per_stream(combiners).flat_h))
            state = _mapped(state, axes.into, links)
        elif downlink.user_antennas > 1:
            now = with_combiners(links, combiners)
        if (objective := downlink.objective) is not SUM_RATE:
            rates, streams = now.air.rates(now, state.z, fair.counted.shape[1]), downlink.streams
            last, fair = fair.priority, fair.prioritised(objective, rates, downlink.weights)
            if learned := self.reweighting_of(layer):
                fair = learned(fair, last, rates, now.cluster[:, ::streams])
            else:
                fair = fair.updated(objective.forgetting, objective.step_size)
            now = now._replace(weights=fair.weights.repeat_interleave(streams, 1))
        state = self.run(self.layers[layer % len(self.layers)], now, state)
        return Stage(_mapped(state, axes.back, links) if axes else state, fair, combiners, axes)

    def reweighting_of(self, number: int) -> Any:
        """Return the `Reweighting` of that layer, counted from 0; or None, for the sum-rate."""
        return self.reweighting[number % len(self.reweighting)] if self.reweighting else None

    def set_objective(self, objective: Objective, generator: torch.Generator) -> None:
        if objective is not self.objective:
            hidden = self.spec.hidden * self.spec.user_mlp
            count = 0 if objective is SUM_RATE else len(self.layers)
            parts = [Reweighting(objective, hidden, generator) for _ in range(count)]
            self.objective, self.reweighting = objective, nn.ModuleList(parts)

    def stages(self) -> dict[int, Any]:
        return {0: self.start} | super().stages()

    def _with_learned_values(self) -> list[tuple[int, Any]]:
        numbers = range(self.spec.layers if self.reweighting else 0)
        return [*self.stages().items(), *((n + 1, self.reweighting_of(n)) for n in numbers)]

    def deepened(self, layers: int) -> "LinkNetwork":
        """Make a copy with that many layers, for further training. The middle ones repeat or go."""
        other, last = copy.deepcopy(self), len(self.layers) - 1
        other.spec = replace(self.spec, layers=layers)
        if not self.spec.tied:
            middle = (1 + n * max(0, last - 1) // max(1, layers - 2) for n in range(layers - 2))
            chosen = [min(last, n) for n in (0, *middle, last)][-layers:]
            other.layers, other.reweighting = (
                nn.ModuleList(copy.deepcopy(parts[n]) for n in chosen if parts)
                for parts in (self.layers, self.reweighting)
            )
        return other


def as_sent(z: Tensor, links: Links, downlink: Downlink) -> Tensor:
    """Turn a link vector into precoders [row, AP, stream, chain], within the power limit."""
    z = joined_parts(dense_precoders(z, links.ap, downlink.h.shape[1]), downlink)
    z = z if links.basis is None else unrounded(torch.matmul, z, links.basis)
    return downlink.power_limit.fit(z)


def _rows_at_once(downlink: Downlink) -> int:
    """Return the number of rows whose links stay in the processor's cache."""
    _, _, users, _, chains = downlink.h.shape
    entries = largest_cluster(downlink) * (users * downlink.streams) ** 2 * chains
    return limits.drops_per_chunk(8 * entries)


def _with_last_repeated(rates: Iterator[Tensor], count: int) -> Iterator[Tensor]:
    last = next(rates)
    yield last
    for _ in range(count - 1):
        yield (last := next(rates, last))


def _mapped(state: State, change: Callable[[Tensor, Tensor], Tensor], links: Links) -> State:
    return state._replace(z=change(state.z, links.ap), previous=change(state.previous, links.ap))
