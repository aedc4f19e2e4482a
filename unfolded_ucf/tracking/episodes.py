"""Drops whose times are successive slots. A slot's precoders may use only what came before it."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.base.precision import unrounded
from unfolded_ucf.beams.selection import BeamRule
from unfolded_ucf.channels.clusters import with_clusters
from unfolded_ucf.channels.drops import Drops
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.problem.beamspace_problem import BeamspaceProblem, to_beamspace_problem
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.tracking.feedback import FeedbackLink
from unfolded_ucf.unfolded.tracker import Track, TrackerNetwork

T = TypeVar("T")
USUAL_SLOTS, WALKING_KMH = 40, 3.0
"""An episode has these, unless the scenario says."""


def obstacle_to_slots(scenario: Scenario, signal: str) -> str:
    """Say why these drops cannot be run slot by slot, and what to change; or return ""."""
    if signal != "coherent" or scenario.user_antennas > 1:
        cause = "slots are for coherent signals to users with one antenna"
        return f"{cause}: set signal=coherent and scenario.user_antennas=1"
    if scenario.times < 3:
        cause = f"a drop has {scenario.times} time(s), and slots need at least 3"
        return f"{cause}: raise scenario.times, or give a file with a time axis"
    return ""


def check_slots(scenario: Scenario, signal: str, rule: BeamRule) -> None:
    """Refuse what cannot be run slot by slot."""
    if obstacle := obstacle_to_slots(scenario, signal):
        raise InputError(obstacle)
    if rule.every and scenario.times % rule.every:
        fix = "choose one that divides them"
        raise InputError(f"beams.every={rule.every} does not fit {scenario.times} slots: {fix}")


def a_slot_late(drops: Drops, scenario: Scenario) -> Drops:
    """Give each slot the estimate of the slot before, and form the clusters from the first."""
    known, first = drops.known, drops.known[:, : scenario.subcarriers]
    serving = with_clusters(drops._replace(h=first, estimate=None), scenario).serving
    late = torch.cat([first, known[:, : -scenario.subcarriers]], 1)
    return drops._replace(estimate=late, serving=serving)


def to_slots(drops: Drops, scenario: Scenario, rule: BeamRule, objective: str) -> BeamspaceProblem:
    """Pose drops that are `a_slot_late`, with beams from the first of each `rule.every` slots."""
    every = rule.every or scenario.times

    def by_period(x: Tensor) -> Tensor:
        if x.ndim == drops.h.ndim:
            return x.unflatten(1, (-1, every * scenario.subcarriers)).flatten(0, 1)
        return x.repeat_interleave(scenario.times // every, 0)

    periods = drops.map(by_period)
    first = periods._replace(h=periods.known[:, : scenario.subcarriers], estimate=None)
    beams = to_beamspace_problem(first, scenario, rule, "coherent").beams[:: scenario.subcarriers]
    return to_beamspace_problem(periods, scenario, rule, "coherent", objective, beams)


class Episodes(NamedTuple):
    """Whole drops, whose rows are their slots. Each subcarrier is tracked by itself."""

    problem: BeamspaceProblem
    feedback: FeedbackLink
    noise: Tensor
    """CN(0, 1) noise for the users' measurements, [drop, slot, subcarrier, user, stream]."""

    @property
    def slots(self) -> int:
        return self.noise.shape[1]

    @property
    def rows(self) -> Tensor:
        """The rows' numbers, [drop, slot, subcarrier]."""
        return torch.arange(len(self.problem.beams), device=self.noise.device).view(
            self.noise.shape[:3]
        )

    def at(self, slot: int) -> BeamspaceProblem:
        """Return that slot of each drop and subcarrier."""
        return self.problem.take(self.rows[:, slot].flatten())

    def joined(self, slots: list[Tensor]) -> Tensor:
        """Put tensors, one for what `at` gives in each slot, in the order of the rows."""
        return torch.stack([x.unflatten(0, (len(self.noise), -1)) for x in slots], 1).flatten(0, 2)

    def run(
        self,
        begin: Callable[[Downlink], tuple[T, Tensor]],
        step: Callable[[T, Downlink, Tensor, Tensor, Tensor], tuple[T, Tensor]],
    ) -> Tensor:
        """Close the loop through the users, and return z [row, AP, stream, chain] as it is sent.

        Both functions return a state and the next z. `step` takes that state, the new estimates,
        the reports, and the last and the new beams. Until the first report arrives, those are NaN.
        """
        now = self.at(1)
        state, z = begin(now.known)
        sent = [now.true.power_limit.fit(z)] * 2  # both slots know only the first estimate
        nothing = torch.full_like(self.noise[:, 0].flatten(0, 1), torch.nan).to(z)
        reports = deque([nothing] * (self.feedback.delay_slots - 1))
        for slot in range(2, self.slots):
            gains = unrounded(torch.einsum, "dlkn,dlin->dki", now.true.flat_h.conj(), sent[-1])
            reports.append(self.feedback.measured(gains, self.noise[:, slot].flatten(0, 1)))
            last, now = now, self.at(slot)
            state, z = step(state, now.known, reports.popleft(), last.beams, now.beams)
            sent.append(now.true.power_limit.fit(z))
        return self.joined(sent)

    def tracked_by(
        self, network: TrackerNetwork, watch: Callable[[Track], None] = lambda _: None
    ) -> Tensor:
        """Return the tracker's z [row, AP, stream, chain]. `watch` sees the state of each step."""

        def begin(known: Downlink) -> tuple[Track, Tensor]:
            return (track := network.begin(known)), track.z

        def step(
            track: Track, known: Downlink, gains: Tensor, old: Tensor, new: Tensor
        ) -> tuple[Track, Tensor]:
            if not old.equal(new):
                track = network.with_new_beams(track, old, new, known)
            watch(track := network.step(track, known, gains, self.feedback.delay_slots))
            return track, track.z

        return self.run(begin, step)


def second_half(slots: int) -> slice:
    """Return the later slots, by which a tracker has settled."""
    return slice(slots // 2, None)
