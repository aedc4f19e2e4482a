"""What was inferred about a file, and reading by it, which never guesses or warns."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.base.storage import named_damage
from unfolded_ucf.channels import drops as checks
from unfolded_ucf.channels.drops import Drops
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.files.layout import ALL, Layout, SideArray


class Interpretation(NamedTuple):
    """All that was inferred about a file. Reading needs nothing else."""

    path: Path
    scenario: Scenario
    channels: Layout
    estimate: Layout | None
    conjugate: bool
    """The file follows y = hᵀx."""
    power_scale: int
    """The channels' power and the variances are multiplied by this."""
    subcarriers_as_drops: bool
    """Each subcarrier counts as a drop, and so the channels' axes call it a time."""
    serving: SideArray | None
    weights: SideArray | None
    variances: Mapping[str, SideArray]
    """These are the large-scale gains and the estimates' errors, by their fields in `Drops`."""
    grid_swapped: bool = False
    """The scenario has the user's rows as its columns, and the user's columns as its rows."""
    guesses: tuple[str, ...] = ()
    """Each says what was assumed or looks wrong, for what reason, and which key settles it."""

    def read(self, start: int, stop: int, users: slice = ALL) -> Drops:
        """Read and check drops start … stop − 1, in complex128 and with y = hᴴx."""
        with named_damage(self.path, "a channel file"), np.errstate(invalid="ignore"):
            parts = {"h": self.read_channels(self.channels, start, stop, users)}
            if self.estimate:
                parts["estimate"] = self.read_channels(self.estimate, start, stop, users)
            if self.serving:
                mask = self.serving.read(start, stop, users)
                parts["serving"] = checks.checked_mask(mask, mask.shape, self.serving.layout.name)
            if self.weights:
                by_ap, name = self.weights.read(start, stop, users), self.weights.layout.name
                parts["weights"] = checks.checked_weights(by_ap[:, 0], by_ap[:, 0].shape, name)
                if (by_ap != by_ap[:, :1]).any():
                    raise InputError(f"{name} differs from AP to AP: give each user one weight")
            for field, array in self.variances.items():
                values = array.read(start, stop, users) * self.power_scale
                parts[field] = checks.checked_variance(values, values.shape, array.layout.name)
        return Drops(**parts)

    def read_channels(self, layout: Layout, start: int, stop: int, users: slice) -> Tensor:
        """Read and check the channels or their estimates, whichever `layout` describes."""
        h = layout.read(start, stop, users).to(torch.complex128)
        if self.power_scale > 1:
            h = h * math.sqrt(self.power_scale)
        checks.check_channels(h, self.scenario, layout.name, start, users.start or 0)
        return h.conj_physical() if self.conjugate else h
