"""The model `auto`: each row gets five layers, and more only while it needs them.

All that decides this, the users measure anyway. docs/network.md has the rule and its reasons.
"""

import math
from collections.abc import Iterator
from itertools import repeat
from typing import NamedTuple

import torch
from torch import Tensor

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
    with_combiners,
)
from unfolded_ucf.unfolded.network import Runner

ATTEMPT_LAYERS, SETTLING_LAYERS, ANNEALING_LAYERS = 100, 15, 50
SMALL_COST = 0.01
"""A row leaves if leaks cost it less than this share of its objective."""
SMALL_CHANGE = 0.003
"""So does one whose objective moved by less than this share in a round of settling."""
SILENT_SINR = 0.1
"""A stream under this SINR has been given up, so interference takes nothing from it."""
NEAR_CAP = 0.95
"""A user with this share of the highest rate has all that it can use."""
EASY_SNR = 10.0
"""Annealing begins with so much noise that the streams have this SNR, in their geometric mean."""
CROWDED_DB, CROWDED_COST = 10, 0.1
"""A row gets a second attempt under such interference, or if leaks cost it this share."""
STRONG_DB, STRONG_COST = 16, 0.2
"""A row is unfinished under such interference, if leaks cost it this share."""
SLOW_LAYERS, SLOW_COST = 180, 0.04
"""So is a row that was this slow to settle, at such a cost."""
NONCOHERENT_DB = 33
"""So is a noncoherent one under this much, at any cost: other APs might better be silent."""


class Block(NamedTuple):
    """The layers from one exit to the next."""

    network: LinkNetwork
    layers: list[int]
    starts_anew: bool = True
    anneals: bool = False


class Report(NamedTuple):
    """What follows from the users' reports at an exit, for each row."""

    value: Tensor
    leak_cost: Tensor
    interference_db: Tensor
    is_partly_capped: Tensor


class _Best:
    """Each row's best precoders of its exits so far, and its progress."""

    def __init__(self, z: Tensor, coherent: bool) -> None:
        self.z, self._value, self._coherent = z, z.new_full((len(z),), -math.inf), coherent
        layers = torch.zeros(len(z), dtype=torch.long, device=z.device)
        self.progress = Progress(layers, layers > 0, z.new_zeros(len(z)), z.new_zeros(len(z)))

    def offer(self, rows: Tensor, z: Tensor, report: Report) -> None:
        better = ~(report.value <= self._value[rows])  # so that a NaN shows
        self.z = self.z.index_copy(0, winners := rows[better], z[better])
        self._value[winners] = report.value[better]
        layers, unfinished, cost, level_db = self.progress
        cost[winners], level_db[winners] = report.leak_cost[better], report.interference_db[better]
        # The cost alone says little, since at the optimum of a crowded network it is large too.
        unfinished[:] = (level_db > STRONG_DB) & (cost > STRONG_COST)
        unfinished |= (layers >= SLOW_LAYERS) & (cost > SLOW_COST)
        unfinished |= (level_db > NONCOHERENT_DB) & (not self._coherent)

    def is_crowded(self) -> Tensor:
        """Tell in which rows another choice of users may do better."""
        _, _, cost, level_db = self.progress
        return (level_db > CROWDED_DB) | (cost > CROWDED_COST)


class AutoNetwork(LinkNetwork):
    """A network with exits. It is the `first` network, and holds the `deep` one, if there is one.

    A row that the first leaves unfinished starts anew in the deep one, since the first has
    silenced users for good. After that it settles, by the first's last layer over and over.
    If it is still crowded, it gets a second attempt, in which the noise falls slowly to the truth.
    Past the first exit, moves that overshoot are cut, which takes more feedback.
    """

    depth, has_exits = 2 * ATTEMPT_LAYERS, True

    def __init__(self, first: LinkNetwork, deep: LinkNetwork | None) -> None:
        super().__init__(first.spec, first.signal, generator := torch.Generator())
        self.set_objective(first.objective, generator)
        self.load_state_dict(first.state_dict())
        self.trained_for, self.deep = first.trained_for, deep

    def attempts(self) -> list[list[Block]]:
        """List the blocks of the first attempt, and those of the second."""
        networks = [self, self.deep.run_by(self.run)] if self.deep else [self]
        last = self.spec.layers - 1
        first = [Block(x, list(range(x.spec.layers))) for x in networks]
        second = [Block(self, [min(n, last) for n in range(ANNEALING_LAYERS)], anneals=True)]
        settling = Block(self, [last] * SETTLING_LAYERS, starts_anew=False)
        for blocks in (first, second):
            left = ATTEMPT_LAYERS - sum(len(block.layers) for block in blocks)
            blocks += [settling] * (left // SETTLING_LAYERS)
        return [first, second]

    def iterates(self, links: Links, downlink: Downlink) -> Iterator[Iterate]:
        """Yield each row's z, until all have left. From the first exit on, that is its best."""
        (first, second), stage = self.attempts(), self.first_stage(links, downlink)
        best, left = _Best(stage.state.z, downlink.coherent), ATTEMPT_LAYERS
        yield best.z, best.progress
        rows = torch.arange(len(best.z), device=best.z.device)
        for z in self._attempt(first, links, downlink, stage, rows, best):
            left -= 1
            yield z, best.progress
        if len(rows := rows[best.is_crowded()]):
            # The second attempt has a fixed place, so that a cut in depth is the same in any batch.
            yield from repeat((best.z, best.progress), left)
            links, downlink = links.take(rows)._replace(cuts_overshoot=True), downlink.take(rows)
            stage = self.first_stage(links, downlink)
            for z in self._attempt(second, links, downlink, stage, rows, best):
                yield z, best.progress

    def _attempt(
        self,
        blocks: list[Block],
        links: Links,
        downlink: Downlink,
        stage: Stage,
        rows: Tensor,
        best: _Best,
    ) -> Iterator[Tensor]:
        """Take these rows from their start through the blocks, and yield after each layer."""
        last_value = stage.state.z.new_zeros(len(rows))
        for number, (network, layers, starts_anew, anneals) in enumerate(blocks):
            if starts_anew and number:
                stage = network.first_stage(links, downlink)
            first_noise = _easy_noise(links) if anneals else 1.0
            for step, layer in enumerate(layers):
                left = len(layers) - 1 - step
                noisy = links._replace(noise=first_noise ** (left / max(1, len(layers) - 1)))
                stage = network.advance(noisy, stage, layer, downlink, (step, len(layers)))
                best.progress.layers[rows] += 1
                if left:
                    yield best.z if number or anneals else stage.state.z

            report = _report(links, stage, downlink)
            best.offer(rows, stage.state.z, report)
            yield best.z

            goes_on = report.leak_cost > SMALL_COST
            if starts_anew:  # Weights that lag behind waste power, which shows as no interference.
                goes_on |= report.is_partly_capped | (downlink.power_limit is not PER_AP)
            else:
                goes_on &= _share(report.value - last_value, report.value).abs() > SMALL_CHANGE
            if not len(rest := goes_on.nonzero()[:, 0]):
                return
            rows, last_value = rows[rest], report.value[rest]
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


def _easy_noise(links: Links) -> Tensor:
    """Return the noise [row, 1], at least 1, under which the served streams have the `EASY_SNR`."""
    snr, is_served = links.reach.diagonal(dim1=1, dim2=2), (links.ap >= 0).any(1)
    mean = (snr.log1p() * is_served).sum(1, keepdim=True) / is_served.sum(1, True).clamp_min(1)
    return links.air.send((mean.exp() / EASY_SNR).clamp_min(1), snr.numel() + len(snr))


def measured_as_sent(links: Links, stage: Stage, downlink: Downlink) -> Measurement:
    """Let the users measure a stage's precoders, within the power limit."""
    z = stage.state.z
    if downlink.power_limit is not PER_AP:
        dense = downlink.power_limit.fit(dense_precoders(z, links.ap, downlink.h.shape[1]))
        z = gather_vector(real_pairs(dense), links.ap)
    if downlink.user_antennas > 1:
        links = with_combiners(links, stage.combiners)
    return links.air.measure(links, z)


def _exit_scalars(downlink: Downlink) -> int:
    """Count what crosses the air at an exit: three numbers from each user, and the verdict back."""
    return 3 * downlink.weights.shape[1] + 1


@torch.no_grad()
def _report(links: Links, stage: Stage, downlink: Downlink) -> Report:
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
    is_near = rates[0].sum(-1) >= NEAR_CAP * (downlink.max_rate or math.inf)
    is_partly_capped = (counts & is_near).any(-1) & (counts & ~is_near).any(-1)
    report = Report(value, _share(free - value, value), level_db, is_partly_capped)
    return links.air.send(report, len(value) * _exit_scalars(downlink))


def _share(part: Tensor, value: Tensor) -> Tensor:
    return part / (value.abs() + 1e-30)
