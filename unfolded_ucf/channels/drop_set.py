"""Numbered drops, drawn or read. Drop n is the same however many are asked for at once."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch

from unfolded_ucf.base import limits
from unfolded_ucf.channels.clusters import Dropped, form_clusters
from unfolded_ucf.channels.drops import Drops, join
from unfolded_ucf.channels.estimation import Pilots, estimate
from unfolded_ucf.channels.pathloss import PATH_LOSS
from unfolded_ucf.channels.randomness import seeded_generator
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.channels.synthesis import draw, with_phase_errors


def rows_per_chunk(s: Scenario) -> int:
    """Return how many narrowband problems fit into a chunk, by the largest of their arrays."""
    receivers = s.users * s.user_antennas
    largest = max(s.aps * receivers * s.antennas, s.aps * s.chains**2, receivers**2)
    beams = s.aps * s.chains * s.antennas * (s.power_limit == "antenna")
    return limits.drops_per_chunk(max(largest, beams))


class Reader(Protocol):
    """A reader supplies `count` drops that are not drawn, such as a file's."""

    count: int

    def read(self, start: int, stop: int) -> Drops:
        """Read the drops from `start` to `stop` − 1."""


@dataclass
class DropSet:
    """A set gives the drops with these `numbers`, from a file or else drawn from (seed, split)."""

    scenario: Scenario
    numbers: range
    seed: int
    split: str
    pilots: Pilots = Pilots()
    file: Reader | None = None
    dtype: torch.dtype = torch.complex64

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def chunk(self) -> int:
        """Return how many drops to work on at once, each with all its times and subcarriers."""
        return max(1, rows_per_chunk(self.scenario) // self.scenario.rows_per_drop)

    def chunks(self, size: int | None = None) -> Iterator[Drops]:
        """Yield all the drops in order, `size` at a time."""
        size, block = size or self.chunk, self._block_sizes[1]
        first, last = self.numbers.start, self.numbers.stop
        held: list[Drops] = []
        for index in range(first // block, (last - 1) // block + 1):
            start = index * block
            held.append(self._block(index).take(slice(max(0, first - start), last - start)))
            fewest = 1 if start + block >= last else size  # only the last chunk may be short
            while (count := sum(len(d.h) for d in held)) >= fewest:
                drops = join(held)
                yield drops.take(slice(size))
                held = [drops.take(slice(size, None))] if count > size else []

    def first(self, count: int) -> Drops:
        """Return the first `count` drops, or all if there are fewer."""
        return next(self.chunks(count))

    @cached_property
    def _block_sizes(self) -> tuple[int, int]:
        """Return how many drops one generator draws, and how many of those are made at once.

        The first ignores antennas, band and times, so that a sweep over those keeps the paths.
        """
        s = self.scenario
        drawn = max(1, min(64, 2**15 // (s.aps * s.users)))
        most = max(1, drawn // (s.rows_per_drop * s.user_antennas))
        made = max(size for size in range(1, most + 1) if drawn % size == 0)
        return (drawn if s.model in PATH_LOSS else made), made

    def _block(self, index: int) -> Drops:
        drawn, size = self._block_sizes
        if self.file is None:
            address, first = divmod(index * size, drawn)
            generator = seeded_generator(self.seed, self.split, address)
            drops = draw(self.scenario, drawn, generator, slice(first, first + size))
        else:
            drops = self.file.read(index * size, min((index + 1) * size, self.file.count))
        drops = drops.in_precision(self.dtype)
        noise = seeded_generator(self.seed, self.split, index, "pilots")
        drops = estimate(drops, self.pilots, self.scenario.noise_w, noise)
        return with_phase_errors(drops, self.scenario, noise)


def count_dropped_links(drop_set: DropSet) -> Dropped:
    """Count the links that hybrid APs drop from these drops, and warn if there are any."""
    scenario, dropped = drop_set.scenario, Dropped()
    for drops in drop_set.chunks() if scenario.users > scenario.max_users_per_ap else ():
        dropped = dropped.plus(form_clusters(drops, scenario)[1])
    dropped.warn(scenario)
    return dropped
