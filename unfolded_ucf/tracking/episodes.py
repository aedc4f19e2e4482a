"""Drops whose times are successive slots. A slot's precoders may use only what came before it."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.base.precision import unrounded
from unfolded_ucf.beams.selection import BeamRule
from unfolded_ucf.channels.clusters import with_clusters
from unfolded_ucf.channels.drops import Drops
from unfolded_ucf.channels.randomness import offshoot
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.problem.beamspace_problem import BeamspaceProblem, to_beamspace_problem
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.tracking.feedback import FeedbackLink
from unfolded_ucf.unfolded.tracker import Track, TrackerNetwork

T = TypeVar("T")
USUAL_SLOTS, WALKING_KMH = 40, 3.0
"""An episode has these, unless the scenario says."""


def check_slots(scenario: Scenario, signal: str) -> None:
    """Refuse what cannot be run slot by slot."""
    fix = "use the other methods with no speed, or"
    if signal != "coherent" or scenario.user_antennas > 1:
        cause = "slots are for coherent signals to users with one antenna"
        raise InputError(f"{cause}: {fix} set signal=coherent and scenario.user_antennas=1")
    if scenario.subcarriers > 1:
        raise InputError(
            f"slots are for one subcarrier: {fix} keep one of the {scenario.subcarriers}"
        )
    if scenario.times < 3:
        raise InputError(
            f"a drop has {scenario.times} time(s), and slots need at least 3: raise scenario.times, "
            "or give a file with a time axis and enough drops"
        )


def a_slot_late(drops: Drops, scenario: Scenario) -> Drops:
    """Give each slot the estimate of the slot before, and form the clusters from the first."""
    known = drops.known
    first = with_clusters(drops._replace(h=drops.h[:, :1], estimate=known[:, :1]), scenario)
    return drops._replace(
        estimate=torch.cat([known[:, :1], known[:, :-1]], 1), serving=first.serving
    )


def to_slots(drops: Drops, scenario: Scenario, rule: BeamRule, objective: str) -> BeamspaceProblem:
    """Pose drops that are `a_slot_late`, with beams from the first of each `rule.every` slots."""
    every = rule.every or scenario.times
    if scenario.times % every:
        fix = "choose one that divides them"
        raise InputError(f"beams.every={every} does not fit {scenario.times} slots: {fix}")

    def by_period(x: Tensor) -> Tensor:
        if x.is_complex():
            return x.unflatten(1, (-1, every)).flatten(0, 1)
        return x.repeat_interleave(scenario.times // every, 0)

    periods = drops.map(by_period)
    return to_beamspace_problem(periods, scenario, rule, "coherent", objective, from_first_row=True)


class Episodes(NamedTuple):
    """Whole drops of `slots` rows each. The `generator` is for the noise on the users' gains."""

    problem: BeamspaceProblem
    slots: int
    feedback: FeedbackLink
    generator: torch.Generator

    def at(self, slot: int) -> BeamspaceProblem:
        """Return that slot of each drop."""
        return self.problem.take(slice(slot, None, self.slots))

    def first(self, drops: int) -> "Episodes":
        """Return the first drops."""
        return self._replace(problem=self.problem.take(slice(drops * self.slots)))

    def run(
        self,
        begin: Callable[[Downlink], tuple[T, Tensor]],
        step: Callable[[T, Downlink, Tensor, Tensor, Tensor], tuple[T, Tensor]],
    ) -> Tensor:
        """Close the loop through the users, and return z [row, AP, stream, chain].

        Both functions return a state and the next z. `step` takes that state, the new estimates,
        the reports, and the last and the new beams. Until the first report arrives, those are NaN.
        """
        return torch.stack(list(self._sent(begin, step)), 1).flatten(0, 1)

    def _sent(
        self, begin: Callable[..., tuple[T, Tensor]], step: Callable[..., tuple[T, Tensor]]
    ) -> Iterator[Tensor]:
        state, z = begin(self.at(0).known)
        now, generator = self.at(1), offshoot(self.generator, "feedback")
        nothing = z.new_full((len(z), z.shape[2], z.shape[2]), torch.nan)
        reports = deque([nothing] * (self.feedback.delay_slots - 1))
        yield from (z, z)  # both slots know only the first estimate
        for slot in range(2, self.slots):
            sent = now.true.power_limit.fit(z)
            gains = unrounded(torch.einsum, "dlkn,dlin->dki", now.true.flat_h.conj(), sent)
            reports.append(self.feedback.measured(gains, generator))
            last, now = now, self.at(slot)
            state, z = step(state, now.known, reports.popleft(), last.beams, now.beams)
            yield z

    def tracked_by(self, network: TrackerNetwork) -> Tensor:
        """Return the tracker's z [row, AP, stream, chain]."""

        def begin(known: Downlink) -> tuple[Track, Tensor]:
            return (track := network.begin(known)), track.z

        def step(
            track: Track, known: Downlink, gains: Tensor, old: Tensor, new: Tensor
        ) -> tuple[Track, Tensor]:
            if not old.equal(new):
                track = network.with_new_beams(track, old, new, known)
            return (track := network.step(track, known, gains, self.feedback.delay_slots)), track.z

        return self.problem.known.power_limit.fit(self.run(begin, step))
