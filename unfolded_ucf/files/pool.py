"""A file's users as a pool of positions, from which each drop draws a few."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor

from unfolded_ucf.base import limits
from unfolded_ucf.base.errors import InputError
from unfolded_ucf.channels.drops import Drops, join
from unfolded_ucf.channels.randomness import SPLITS
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.files.fingerprints import user_fingerprints
from unfolded_ucf.files.options import FileOptions

CACHED_USERS = 1024
"""Enough to spare a small pool's training most of its reads."""


class Pool:
    """The `users` of a file's `count` drops, which `read` gives. It holds a few bytes for each."""

    def __init__(
        self,
        read: Callable[[int, int, slice], Drops],
        count: int,
        users: int,
        scenario: Scenario,
        options: FileOptions,
        name: str,
    ) -> None:
        if count * users > limits.POOL:
            raise InputError(
                f"{name} has {count:,} × {users:,} users, over a pool's limit of {limits.POOL:,}: "
                "save fewer positions or times"
            )
        self._read, self.shape, self.options, self.name = read, (count, users), options, name
        self.users_a_drop = scenario.users
        self._piece = max(
            1, limits.CHUNK_ENTRIES // 16 // (math.prod(scenario.shape) // scenario.users)
        )
        self.one_user = lru_cache(min(CACHED_USERS, 16 * self._piece))(self._one_user)

    @cached_property
    def fingerprints(self) -> Tensor:
        """[the file's drop, user], and 0 for a user with no path. This reads and checks it all."""
        count, users = self.shape
        prints = torch.empty(count, users, dtype=torch.long, device="cpu")
        drops = max(1, self._piece // users)
        for start in range(0, count, drops):
            for first in range(0, users, self._piece):
                some = slice(first, first + self._piece)
                h = self._read(start, min(start + drops, count), some).h
                prints[start : start + drops, some] = user_fingerprints(h)
        return prints

    def members(self, split: str) -> np.ndarray:
        """Bool [user]: a split's users. They are scattered, and do not depend on the run's seed."""
        reached = np.flatnonzero(self.fingerprints.any(0).numpy())
        shuffled = np.random.RandomState(0).permutation(reached)  # NumPy has frozen this stream
        members = np.zeros(self.shape[1], bool)
        members[shuffled[self.options.run_of(split, len(reached))]] = len(reached) > 0
        return members

    def sampler(self, split: str, seed: int) -> "Sampler":
        """The drops that a split's users give."""
        usable = (self.fingerprints != 0).numpy() & self.members(split)
        most = int(usable.sum(1).max())
        if most < self.users_a_drop:
            raise InputError(
                f"channels.sample_users={self.users_a_drop}, but {self.name} has {most} users with "
                + (
                    "a path: lower it"
                    if split == "all"
                    else f"a path for {split}: lower it, or change channels.held_out"
                )
            )
        return Sampler(self, usable, (seed, [*SPLITS, "all"].index(split)))

    def _one_user(self, drop: int, user: int) -> Drops:
        return self._read(drop, drop + 1, slice(user, user + 1))


@dataclass
class Sampler:
    """Drop n is one of the file's drops and some of its `usable` users, drawn by (address, n)."""

    pool: Pool
    usable: np.ndarray
    address: tuple[int, int]
    count: int = limits.DROPS

    def read(self, start: int, stop: int) -> Drops:
        """Drops start … stop − 1."""
        return join([self._drop(number) for number in range(start, stop)])

    @cached_property
    def _full_drops(self) -> np.ndarray:
        return np.flatnonzero(self.usable.sum(1) >= self.pool.users_a_drop)

    def _drop(self, number: int) -> Drops:
        generator = np.random.default_rng([*self.address, number])
        drop = int(generator.choice(self._full_drops))
        users = generator.choice(
            np.flatnonzero(self.usable[drop]), self.pool.users_a_drop, replace=False
        )
        return join([self.pool.one_user(drop, user) for user in users.tolist()], users=True)
