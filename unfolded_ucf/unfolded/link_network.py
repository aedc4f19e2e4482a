"""The default network: a start and a stack of layers, with new weights and combiners between."""

import copy
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice, pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from unfolded_ucf.base import limits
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
from unfolded_ucf.unfolded.air import AirInterface, Measurement
from unfolded_ucf.unfolded.coordinates import AntennaCoordinates
from unfolded_ucf.unfolded.exits import Iterates, exit_scalars
from unfolded_ucf.unfolded.fairness import Reweighting
from unfolded_ucf.unfolded.layer import LAYERS
from unfolded_ucf.unfolded.links import (
    Links,
    dense_precoders,
    gather_links,
    gather_vector,
    inner,
    real_pairs,
    scatter_links,
)
from unfolded_ucf.unfolded.network import Network, NetworkSpec, Runner
from unfolded_ucf.unfolded.over_fadings import iterates_over_fadings
from unfolded_ucf.unfolded.shrinkage import Shrinkage
from unfolded_ucf.unfolded.start import Start
from unfolded_ucf.unfolded.state import State
from unfolded_ucf.unfolded.successive import MOST_PARTS, SuccessiveAir, in_parts, joined_parts

COMBINER_DB = 20.0
"""The noise that combiners assume before the first layer, which falls to the truth by the last.
Early interference is soon gone, so a combiner should not turn away from its signal to avoid it."""


class Stage(NamedTuple):
    """All that is kept from one layer to the next."""

    state: State
    fair: FairnessWeights
    combiners: Tensor
    axes: AntennaCoordinates | None

    def map(self, change: Callable[[Tensor], Tensor]) -> "Stage":
        """Change every tensor, whose first axis is the row."""
        parts: list[Any] = [self.state, self.fair, self.axes]
        state, fair, axes = (x and x._make(tuple(map(change, x))) for x in parts)
        return Stage(state, fair, change(self.combiners), axes)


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
        (count, aps, *_), members = downlink.h.shape, largest_cluster(downlink)
        size, stages = _rows_at_once(downlink), None if depth is None else depth + 1
        if downlink.hardening:
            last = deque(islice(iterates_over_fadings(self, downlink, size), stages), 1)[0]
            return downlink.power_limit.fit(last()), None
        found, progress = [], []
        for first in range(0, count, size):
            part = downlink.take(slice(first, first + size))
            links, iterates = self.begin(part, members)
            z = deque(islice(iterates, stages), 1)[0]
            z = joined_parts(dense_precoders(z, links.ap, aps), part)
            found.append(part.power_limit.fit(z))
            progress.append(iterates.progress)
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
        z = deque(Iterates(self, links, downlink._replace(objective=self.objective)), 1)[0]
        return scatter_links(z, ap, h.shape[1])

    def rates_by_layer(self, known: Downlink, true: Downlink, first: int = 0) -> Iterator[Tensor]:
        if known.hardening:  # in training, which keeps all the links for its gradient anyway
            stages = islice(iterates_over_fadings(self, known, len(known.h)), first, None)
            return (user_rates(true, true.power_limit.fit(z())) for z in stages)
        links, iterates = self.begin(known, largest_cluster(known))
        rates = map(self._scorer(links, known, true), islice(iterates, first, None))
        return _with_last_repeated(rates, self.spec.depth + 1 - first)

    def rates_by_block(self, known: Downlink, true: Downlink, repeats: int) -> Iterator[Tensor]:
        """For training, yield the rates after the first block, and after `repeats` of the second.

        No row leaves early. Each gradient stays within one block, or the first would learn to
        prepare for the second, and lose at its own exit.
        """
        links, seen = self._linked(known, largest_cluster(known))
        stage, rates_of = self.first_stage(links, seen), self._scorer(links, known, true)
        for block, (first, end) in enumerate(pairwise([0, *self.spec.exits[: repeats + 1]])):
            with torch.set_grad_enabled(torch.is_grad_enabled() and block in (0, repeats)):
                for number in range(first, end):
                    stage = self.advance(links, stage, number, seen)
            if block in (0, repeats):
                yield rates_of(stage.state.z)
            stage = stage.map(Tensor.detach)

    def _scorer(self, links: Links, known: Downlink, true: Downlink) -> Callable[[Tensor], Tensor]:
        """Return the function from a link vector to its rates on the true channels."""
        if known.user_antennas > 1 or true.power_limit is not PER_AP:
            aps, fit = known.h.shape[1], true.power_limit.fit
            return lambda z: user_rates(true, fit(dense_precoders(z, links.ap, aps)))
        air = AirInterface(true.coherent_share)
        if true is not known or self.shrinkage:
            links = gather_links(real_pairs(true.flat_h), links.ap, true.weights, air)
        return lambda z: rate(*air.measure(links, z)[1:3])

    def scalars(self, downlink: Downlink, depth: float) -> float:
        network, exits = self.run_by(Runner()), self.spec.exits
        links, seen = network._linked(downlink.take(slice(1)), largest_cluster(downlink))
        stage, counted = network.first_stage(links, seen), int(min(depth, exits[0]))
        at_start = links.air.scalars
        for number in range(counted):
            stage = network.advance(links, stage, number, seen)
        # The later blocks' layers send what the first block's do.
        sent = at_start + (links.air.scalars - at_start) * depth / max(1, counted)
        passed = max(0, 1 + (depth - exits[0]) / exits.step) if self.spec.max_layers else 0
        return sent + passed * exit_scalars(downlink)

    def begin(
        self, downlink: Downlink, members: int, air: AirInterface | None = None
    ) -> tuple[Links, Iterates]:
        """Set the links up, and return them with the precoders of the start and of each layer."""
        links, seen = self._linked(downlink, members, air)
        return links, Iterates(self, links, seen)

    def _linked(
        self, downlink: Downlink, members: int, air: AirInterface | None = None
    ) -> tuple[Links, Downlink]:
        if self.spec.successive and downlink.user_antennas > 1 and not downlink.coherent:
            downlink = in_parts(downlink, parts := min(MOST_PARTS, members))
            members = math.ceil(members / parts)
            air = air or SuccessiveAir(downlink.streams, self.spec.robust)
        air = air or AirInterface(downlink.coherent_share, self.spec.robust)
        weights = air.send(downlink.weights, downlink.weights.numel())
        modes = air.send(downlink.modes, len(weights) * downlink.combiner_scalars)
        downlink = self.as_seen(downlink)._replace(weights=weights, modes=modes)
        return self.links_of(downlink, members, air), downlink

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
        return links

    def first_stage(self, links: Links, downlink: Downlink) -> Stage:
        """Run the start."""
        fair = FairnessWeights.of(downlink.weights)
        return Stage(self.run(self.start, links), fair, downlink.modes, None)

    def advance(self, links: Links, stage: Stage, number: int, downlink: Downlink) -> Stage:
        """Run that layer, counted from 0, after new combiners, coordinates and users' weights."""
        (state, fair, combiners, axes), now = stage, links
        layer, step, steps = self.spec.place(number)
        if downlink.user_antennas > 1 or downlink.power_limit is not PER_AP:
            z = dense_precoders(state.z, links.ap, downlink.h.shape[1])
            if downlink.user_antennas > 1:
                noise = falling_noise(COMBINER_DB, steps)[step]
                combiners = links.air.combiners(downlink, z, combiners, noise)
            h = downlink.per_stream(combiners).flat_h
            if isinstance(limit := downlink.power_limit, AntennaLimit):
                axes = AntennaCoordinates.before_layer(limit, z, axes, step, steps)
                h, state = axes.channels(h), _mapped(state, axes.into, links)
            now = _with_channels(links, h)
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

    def measured(self, links: Links, stage: Stage, downlink: Downlink) -> Measurement:
        """Let the users measure a stage's precoders as they would be sent."""
        z = stage.state.z
        if downlink.power_limit is not PER_AP:
            dense = downlink.power_limit.fit(dense_precoders(z, links.ap, downlink.h.shape[1]))
            z = gather_vector(real_pairs(dense), links.ap)
        if downlink.user_antennas > 1:
            links = _with_channels(links, downlink.per_stream(stage.combiners).flat_h)
        return links.air.measure(links, z)

    def reweighting_of(self, number: int) -> Any:
        """Return the `Reweighting` of that layer, counted from 0; or None, for the sum-rate."""
        return self.reweighting[number % len(self.reweighting)] if self.reweighting else None

    def set_objective(self, objective: Objective, generator: torch.Generator) -> None:
        if objective is not self.objective:
            hidden = self.spec.hidden * self.spec.user_mlp
            count = 0 if objective is SUM_RATE else len(self.layers)
            parts = [Reweighting(objective, hidden, generator) for _ in range(count)]
            self.objective, self.reweighting = objective, nn.ModuleList(parts)

    def freeze_unlearned(self, frozen_layers: int = 0) -> None:
        super().freeze_unlearned(frozen_layers)
        if self.shrinkage and frozen_layers:  # which comes before them all
            self.shrinkage.requires_grad_(False)

    def stages(self) -> dict[int, Any]:
        return {0: self.start} | super().stages()

    def _with_learned_values(self) -> list[tuple[int, Any]]:
        numbers = range(self.spec.layers if self.reweighting else 0)
        return [*self.stages().items(), *((n + 1, self.reweighting_of(n)) for n in numbers)]

    def deepened(self, layers: int, first_block: int | None = None) -> "LinkNetwork":
        """Make a copy with that many layers, for further training. The middle ones repeat or go.

        With a `first_block`, that block and the rest are each such a copy of all the layers.
        """
        last = len(self.layers) - 1

        def stretched(count: int) -> list[int]:
            middle = (1 + n * max(0, last - 1) // max(1, count - 2) for n in range(count - 2))
            return [min(last, n) for n in (0, *middle, last)][-count:]

        spec = replace(self.spec, layers=layers, first_block=first_block, max_layers=None)
        counts = [first_block, layers - first_block] if first_block else [layers]
        return self._of_layers([n for count in counts for n in stretched(count)], spec)

    def without_exits(self, layers: int) -> "LinkNetwork":
        """Make a copy that gives every row just the first so many layers."""
        first = self.spec.first_block if layers > self.spec.exits[0] else None
        spec = replace(self.spec, layers=layers, first_block=first, max_layers=None)
        return self._of_layers(range(layers), spec)

    def _of_layers(self, numbers: Sequence[int], spec: NetworkSpec) -> "LinkNetwork":
        other = copy.deepcopy(self)
        other.spec = spec
        if not spec.tied:
            other.layers, other.reweighting = (
                nn.ModuleList(copy.deepcopy(parts[n]) for n in numbers if parts)
                for parts in (self.layers, self.reweighting)
            )
        return other


def _rows_at_once(downlink: Downlink) -> int:
    """Return the number of rows whose links stay in the processor's cache."""
    _, _, users, _, chains = downlink.h.shape
    entries = largest_cluster(downlink) * (users * downlink.streams) ** 2 * chains
    return limits.drops_per_chunk(8 * entries)


def _with_channels(links: Links, h: Tensor) -> Links:
    """Give the links other channels [row, AP, stream, chain]. Their reach and errors stay."""
    new = gather_links(real_pairs(h), links.ap, links.weights, links.air)
    return new._replace(reach=links.reach, error=links.error)


def _with_last_repeated(rates: Iterator[Tensor], count: int) -> Iterator[Tensor]:
    last = next(rates)
    yield last
    for _ in range(count - 1):
        yield (last := next(rates, last))


def _mapped(state: State, change: Callable[[Tensor, Tensor], Tensor], links: Links) -> State:
    return state._replace(z=change(state.z, links.ap), previous=change(state.previous, links.ap))
