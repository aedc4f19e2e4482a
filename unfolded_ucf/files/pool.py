"""A file's users as a pool of positions, from which each drop draws a few."""

import math
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor

from unfolded_ucf.base import limits
from unfolded_ucf.base.errors import InputError
from unfolded_ucf.channels.drops import Drops, join
from unfolded_ucf.channels.randomness import SPLITS
from unfolded_ucf.files.fingerprints import user_fingerprints
from unfolded_ucf.files.interpretation import Interpretation
from unfolded_ucf.files.options import FileOptions

CACHED_USERS = 1024
"""So many users are kept in memory, which spares a small pool's training most of its reads."""


class Pool:
    """The users of all a file's drops. It holds a few bytes for each, and reads them on demand."""

    def __init__(self, file: Interpretation, options: FileOptions) -> None:
        self.file, self.options, self.name = file, options, file.channels.name
        self.count, self.users = map(file.channels.axes.length, ("drop", "user"))
        if self.count * self.users > limits.POOL:
            raise InputError(
                f"{self.name} has {self.count:,} × {self.users:,} users, over a pool's limit of "
                f"{limits.POOL:,}: save fewer positions or times"
            )
        entries_per_user = math.prod(file.scenario.shape) // file.scenario.users
        self._batch = max(1, limits.CHUNK_ENTRIES // 16 // entries_per_user)
        self.read_user = lru_cache(min(CACHED_USERS, 16 * self._batch))(self._read_user)

    @property
    def fingerprints(self) -> Tensor:
        """Each user's fingerprint, [the file's drop, user], or 0 for no path or a skipped one."""
        return self._scan[0]

    @property
    def skipped(self) -> Tensor:
        """The users whose channels hold NaN or infinity, as bool [the file's drop, user]."""
        return self._scan[1]

    @cached_property
    def _scan(self) -> tuple[Tensor, Tensor]:
        """Read and check the whole file once, for `fingerprints` and `skipped`."""
        prints = torch.empty(self.count, self.users, dtype=torch.long, device="cpu")
        skipped = torch.empty_like(prints, dtype=torch.bool)
        count = max(1, self._batch // self.users)
        for start in range(0, self.count, count):
            for first in range(0, self.users, self._batch):
                stop, users = min(start + count, self.count), slice(first, first + self._batch)
                drops, skipped[start:stop, users] = self.file.read_with_skipped(start, stop, users)
                prints[start:stop, users] = user_fingerprints(drops.h)
        return prints, skipped

    def members(self, split: str) -> np.ndarray:
        """Mark a split's users, as bool [user]. They are scattered, and no seed changes them."""
        has_path = self.fingerprints.any(0).numpy()
        if not has_path.any():
            return has_path
        # Skipped users keep their turn: which ones a run skips depends on what it reads.
        shared_out = np.flatnonzero(has_path | self.skipped.any(0).numpy())
        shuffled = np.random.RandomState(0).permutation(shared_out)  # NumPy has frozen this stream
        members = np.zeros(self.users, bool)
        members[shuffled[self.options.split_range(split, len(shuffled))]] = True
        return members & has_path

    def sampler(self, split: str, seed: int) -> "Sampler":
        """Return the reader of the drops that a split's users give."""
        usable = (self.fingerprints != 0).numpy() & self.members(split)
        most, wanted = int(usable.sum(1).max()), self.file.scenario.users
        if most < wanted:
            kind = "with a path" + " and no NaN or infinity" * bool(self.skipped.any())
            problem = f"channels.sample_users={wanted}, but {self.name} has {most} users {kind}"
            fix = f" for {split}: lower it, or change channels.held_out"
            raise InputError(problem + (": lower it" if split == "all" else fix))
        return Sampler(self, usable, (seed, [*SPLITS, "all"].index(split)))

    def _read_user(self, drop: int, user: int) -> Drops:
        return self.file.read(drop, drop + 1, slice(user, user + 1))


class Sampler:
    """Drop n is one of the file's drops and some of its `usable` users, drawn by (*seeds, n)."""

    count = limits.DROPS

    def __init__(self, pool: Pool, usable: np.ndarray, seeds: tuple[int, int]) -> None:
        self.pool, self.usable, self.seeds = pool, usable, seeds
        self.users = pool.file.scenario.users
        self._full_drops = np.flatnonzero(usable.sum(1) >= self.users)

    def read(self, start: int, stop: int) -> Drops:
        """Draw drops start … stop − 1."""
        return join([self._draw(number) for number in range(start, stop)])

    def _draw(self, number: int) -> Drops:
        generator = np.random.default_rng([*self.seeds, number])
        drop = int(generator.choice(self._full_drops))
        users = generator.choice(np.flatnonzero(self.usable[drop]), self.users, replace=False)
        return join([self.pool.read_user(drop, user) for user in users.tolist()], users=True)
