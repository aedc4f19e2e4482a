"""The model `auto`: each row gets five layers, and more only while it needs them.

All that decides this, the users measure anyway. docs/network.md has the rule and its reasons.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_ucf.base import limits
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.link_layout import largest_cluster
from unfolded_ucf.problem.power_limit import PER_AP
from unfolded_ucf.problem.progress import Progress
from unfolded_ucf.problem.rates import rate
from unfolded_ucf.unfolded.air import Measurement
from unfolded_ucf.unfolded.link_network import Iterate, LinkNetwork, Stage
from unfolded_ucf.unfolded.links import (
    Links,
    dense_precoders,
    gather_vector,
    real_pairs,
    with_channels,
)
from unfolded_ucf.unfolded.network import Runner

SETTLING_LAYERS = 15
SMALL_COST = 0.01
"""A row leaves if leaks cost it less than this share of its objective."""
SMALL_CHANGE = 0.003
"""So does one whose objective moved by less than this share in a round of settling."""
SILENT_SINR = 0.1
"""A stream under this SINR has been given up, so interference takes nothing from it."""


class Block(NamedTuple):
    """The layers from one exit to the next."""

    network: LinkNetwork
    layers: list[int]
    starts_anew: bool


class AutoNetwork(LinkNetwork):
    """A network with exits. It is the `first` network, and holds the `deep` one, if there is one.

    A row that the first leaves unfinished starts anew in the deep one, since the first has
    silenced users for good. After that it settles, by the first's last layer over and over.
    Past the first exit, moves that overshoot are cut, which takes more feedback.
    """

    depth = limits.LAYERS

    def __init__(self, first: LinkNetwork, deep: LinkNetwork | None) -> None:
        super().__init__(first.spec, first.signal, generator := torch.Generator())
        self.set_objective(first.objective, generator)
        self.load_state_dict(first.state_dict())
        self.trained_for, self.deep = first.trained_for, deep

    def blocks(self) -> list[Block]:
        """List all the blocks that a row can get."""
        networks = [self, self.deep.run_by(self.run)] if self.deep else [self]
        blocks = [Block(x, list(range(x.spec.layers)), True) for x in networks]
        rounds = (self.depth - sum(x.spec.layers for x in networks)) // SETTLING_LAYERS
        return blocks + [Block(self, [self.spec.layers - 1] * SETTLING_LAYERS, False)] * rounds

    def iterates(self, links: Links, downlink: Downlink) -> Iterator[Iterate]:
        """Yield each row's z, until all have left. From the first exit on, that is its best."""
        stage = self.first_stage(links, downlink)
        kept, zeros = stage.state.z, links.weights.new_zeros(len(links.ap))
        kept_value, last_value = zeros - math.inf, zeros
        rows = torch.arange(len(kept), device=kept.device)
        progress = Progress(0 * rows, 0 * zeros, 1 + zeros, 0 * zeros)
        yield kept, progress
        for number, (network, layers, starts_anew) in enumerate(self.blocks()):
            if starts_anew and number:
                stage = network.first_stage(links, downlink)
            for step, layer in enumerate(layers):
                stage = network.advance(links, stage, layer, downlink, (step, len(layers)))
                progress.layers[rows] += 1
                if step + 1 < len(layers):
                    yield kept if number else stage.state.z, progress

            value, leak_cost, interference_db = _report(links, stage, downlink)
            improvement = 1 + 0 * value if starts_anew else _share(value - last_value, value)
            better = ~(value <= kept_value[rows])  # so that a NaN shows
            kept = kept.index_copy(0, winners := rows[better], stage.state.z[better])
            kept_value[winners], progress.improvement[rows] = value[better], improvement
            progress.leak_cost[winners] = leak_cost[better]
            progress.interference_db[winners] = interference_db[better]
            yield kept, progress

            # The antennas' weights settle slowly, which costs power and shows as no interference.
            must_settle = starts_anew and downlink.power_limit is not PER_AP
            goes_on = ((leak_cost > SMALL_COST) | must_settle) & (improvement.abs() > SMALL_CHANGE)
            if not len(rest := goes_on.nonzero()[:, 0]):
                return
            rows, last_value = rows[rest], value[rest]
            downlink, stage = downlink.take(rest), stage.take(rest)
            links = links.take(rest)._replace(cuts_overshoot=True)

    def scalars(self, downlink: Downlink, depth: float) -> float:
        """Count as if the later exits came evenly."""
        first, at_exit = int(min(depth, self.spec.layers)), _exit_scalars(downlink)
        sent = super().scalars(downlink, first) + (first == self.spec.layers) * at_exit
        network = self.run_by(Runner())
        links, seen = network._linked(downlink.take(slice(1)), largest_cluster(downlink))
        stage, links.air.scalars = network.first_stage(links, seen), 0
        network.advance(links._replace(cuts_overshoot=True), stage, 0, seen)
        return sent + (depth - first) * (links.air.scalars + at_exit / SETTLING_LAYERS)


def measured_as_sent(links: Links, stage: Stage, downlink: Downlink) -> Measurement:
    """Let the users measure a stage's precoders, within the power limit."""
    z = stage.state.z
    if downlink.power_limit is not PER_AP:
        dense = downlink.power_limit.fit(dense_precoders(z, links.ap, downlink.h.shape[1]))
        z = gather_vector(real_pairs(dense), links.ap)
    if downlink.user_antennas > 1:
        links = with_channels(links, downlink.per_stream(stage.combiners).flat_h)
    return links.air.measure(links, z)


def _exit_scalars(downlink: Downlink) -> int:
    """Count what crosses the air at an exit: three numbers from each user, and the verdict back."""
    return 3 * downlink.weights.shape[1] + 1


@torch.no_grad()
def _report(links: Links, stage: Stage, downlink: Downlink) -> tuple[Tensor, Tensor, Tensor]:
    """Return each row's objective f(R), its `leak_cost` and its `interference_db`.

    The cost is f(R′) / f(R) − 1, for the rates R′ with no leaks. The interference is a mean over
    the users that count, of what their first stream hears.
    A user at the highest rate does not mind it.
    """
    _, wanted, interference, from_errors = measured_as_sent(links, stage, downlink)
    alone = torch.where(wanted > SILENT_SINR * interference, 1 + from_errors, interference)
    rates = rate(wanted, torch.stack([interference, alone])).unflatten(-1, (-1, downlink.streams))
    value, free = downlink.value(rates.sum(-1)).to(rates.dtype)
    heard_db = 10 * (interference / (1 + from_errors))[:, :: downlink.streams].log10()
    counts = (downlink.weights > 0) & downlink.stream_serving.any(1)[:, :: downlink.streams]
    wants_more = rates[0].sum(-1) < (downlink.max_rate or math.inf)
    level_db = (heard_db * wants_more * counts).sum(-1) / counts.sum(-1).clamp_min(1)
    report = value, _share(free - value, value), level_db
    return links.air.send(report, len(value) * _exit_scalars(downlink))


def _share(part: Tensor, value: Tensor) -> Tensor:
    return part / (value.abs() + 1e-30)
