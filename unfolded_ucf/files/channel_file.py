"""A user's channel file as numbered drops."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_ucf.base import limits
from unfolded_ucf.base.errors import InputError, warn
from unfolded_ucf.base.storage import named_damage
from unfolded_ucf.channels.drop_set import Reader
from unfolded_ucf.files.catalogue import Catalogue
from unfolded_ucf.files.formats import open_file
from unfolded_ucf.files.inference import Demand, interpret
from unfolded_ucf.files.options import FileOptions
from unfolded_ucf.files.pool import Pool
from unfolded_ucf.files.stored import Contents


class ChannelFile:
    """The drops of one file. `scenario` is the `given` keys, with the sizes taken from the file.

    Opening it makes its `interpretation`, and warns of each guess in that. With
    `options.sample_users`, the file's users are a `pool` that drops are drawn from.
    """

    def __init__(
        self,
        options: FileOptions,
        given: Mapping[str, Any],
        demand: Demand = Demand(),  # noqa: B008 - a tuple
        opener: Callable[[Path], Contents] = open_file,
    ) -> None:
        self.options, self.path = options, Path(str(options.path)).expanduser()
        guesses: list[str] = []
        try:
            with named_damage(self.path, "a channel file"), np.errstate(invalid="ignore"):
                catalogue = Catalogue(opener(self.path), self.path)
                self.interpretation = found = interpret(catalogue, options, given, demand, guesses)
        finally:  # a wrong guess may be what led to a refusal
            for guess in guesses:
                warn(guess)
        self.scenario, self.serving = found.scenario, found.serving
        self.name, self.read = found.channels.name, found.read
        self.count, self.users = map(found.channels.axes.length, ("drop", "user"))
        self.pool = Pool(found, options) if options.sample_users else None

    def split(self, name: str, seed: int) -> tuple[Reader, range]:
        """Return the reader of a split's drops, and their numbers. A pool's drops have no end.

        Without a pool, a split is a run of drops, since neighbouring drops are often alike.
        """
        if self.pool:
            return self.pool.sampler(name, seed), range(limits.DROPS)
        if name != "all" and not self.options.split_range("train", self.count):
            raise InputError(
                f"{self.name} has {self.count} drops, too few to hold out validation and test "
                "drops: give at least 3, lower channels.held_out, or set channels.sample_users"
            )
        return self, self.options.split_range(name, self.count)
