"""A user's channel file as numbered drops."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_ucf.base import limits
from unfolded_ucf.base.errors import FixedByFileError, InputError, warn
from unfolded_ucf.base.storage import named_damage
from unfolded_ucf.channels.drop_set import Reader
from unfolded_ucf.channels.drops import (
    Drops,
    check_channels,
    checked_mask,
    checked_variance,
    checked_weights,
)
from unfolded_ucf.channels.scenario import DRAWING_KEYS, Scenario
from unfolded_ucf.channels.snr import warn_of_estimate
from unfolded_ucf.files import diagnostics
from unfolded_ucf.files.catalogue import Catalogue
from unfolded_ucf.files.companions import Companion, Companions
from unfolded_ucf.files.finding import find_channels, find_estimate
from unfolded_ucf.files.formats import open_file
from unfolded_ucf.files.layout import EVERYONE, Layout
from unfolded_ucf.files.options import FileOptions
from unfolded_ucf.files.pool import Pool
from unfolded_ucf.files.stored import Contents


class Use(NamedTuple):
    """What a file is opened for: to `split` it, or for so many `drops`; and how much of a band."""

    split: bool = False
    drops: int = 1
    most_subcarriers: int = limits.SUBCARRIERS


class ChannelFile:
    """The drops of one file. `scenario` is the `given` keys, with the sizes taken from the file.

    With `options.sample_users`, the file's users are a `pool` that drops are drawn from.
    """

    def __init__(
        self,
        options: FileOptions,
        given: Mapping[str, Any],
        use: Use = Use(),  # noqa: B008 - a tuple
        opener: Callable[[Path], Contents] = open_file,
    ) -> None:
        self.options, self.path = options, Path(str(options.path)).expanduser()
        self.conjugate = options.tool.conjugate if options.conjugate is None else options.conjugate
        with named_damage(self.path, "a channel file"), np.errstate(invalid="ignore"):
            file = Catalogue(opener(self.path), self.path)
            self.channels = self._as_used(find_channels(file, options, given.get("antennas")), use)
            self.name, axes = self.channels.name, self.channels.axes
            self.count, self.users = axes.length("drop"), axes.length("user")
            self.estimate = (
                find_estimate(file, options.estimate_key, self.channels)
                if options.estimate_key
                else None
            )
            self.scenario = self._fit_scenario(given)
            beside = Companions(file, self.channels, self.scenario.aps)
            names = [*filter(None, [options.tool.serving_key]), "serving"]
            masks = beside.readings("serving", options.serving_key, options.serving_axes, names)
            weights = beside.readings(
                "weights", options.weights_key, options.weights_axes, ["weights"]
            )
            self.serving, self.weights = next(iter(masks), None), next(iter(weights), None)
            self.variances = {
                kind: found[0]
                for kind in ("variance", "error")
                if (
                    found := beside.readings(
                        kind, getattr(options, f"{kind}_key"), getattr(options, f"{kind}_axes")
                    )
                )
            }
            """The large-scale gains and the estimates' errors, by their fields in `Drops`."""
            self._look_at_first_drops(masks)
        if self.serving and {"cluster", "cluster_size"} & set(given):
            raise InputError(
                f"{self.path} has a serving mask, so scenario.cluster and scenario.cluster_size "
                "would do nothing: unset them, or ignore the mask with channels.serving_key=none"
            )
        self.pool = None
        if options.sample_users:
            self.pool = Pool(self.read, self.count, self.users, self.scenario, options, self.name)

    def read(self, start: int, stop: int, users: slice = EVERYONE) -> Drops:
        """The file's own drops start … stop − 1, in complex128 and with y = hᴴx."""
        with named_damage(self.path, "a channel file"), np.errstate(invalid="ignore"):
            drops = Drops(self._read_channels(self.channels, start, stop, users))
            if self.estimate:
                drops = drops._replace(
                    estimate=self._read_channels(self.estimate, start, stop, users)
                )
            if self.serving:
                mask = self.serving.read(start, stop, users)
                drops = drops._replace(
                    serving=checked_mask(mask, mask.shape, self.serving.layout.name)
                )
            if self.weights:
                of_aps, name = self.weights.read(start, stop, users), self.weights.layout.name
                drops = drops._replace(
                    weights=checked_weights(of_aps[:, 0], of_aps[:, 0].shape, name)
                )
                if (of_aps != of_aps[:, :1]).any():
                    raise InputError(f"{name} differs from AP to AP: give each user one weight")
            for kind, found in self.variances.items():
                values = found.read(start, stop, users) * (self.options.subcarriers or 1)
                drops = drops._replace(
                    **{kind: checked_variance(values, values.shape, found.layout.name)}
                )
        return drops

    def split(self, name: str, seed: int) -> tuple[Reader, range]:
        """Where a split's drops come from, and their numbers. A pool has as many as one asks for.

        Without a pool, a split is a run of drops, since neighbouring drops are often alike.
        """
        if self.pool:
            return self.pool.sampler(name, seed), range(limits.DROPS)
        numbers = self.options.run_of(name, self.count)
        if not self.options.run_of("train", self.count) and name != "all":
            raise InputError(
                f"{self.name} has {self.count} drops, too few to hold out validation and test "
                "drops: give at least 3, lower channels.held_out, or set channels.sample_users"
            )
        return self, numbers

    def _as_used(self, channels: Layout, use: Use) -> Layout:
        """With the subcarriers thinned out; or as drops, if asked for or nothing else works."""
        axes, options = channels.axes, self.options
        band, count = axes.length("subcarrier"), axes.length("drop")
        if count > limits.DROPS:
            raise InputError(
                f"{channels.name} is over the limit of {limits.DROPS:,} drops: split it"
            )
        if axes.where("path") and (options.subcarriers or 1) > 1:
            warn(
                "channels.subcarriers makes these paths that many times stronger, and DeepMIMO "
                "does not scale its time-domain channels: unset it"
            )
        too_few = use.drops > count or (use.split and not options.run_of("train", count))
        entries = math.prod(axes.sizes) // count // axes.length("path") // axes.length("re_im")
        too_wide = not options.axes and (entries > limits.DROP_ENTRIES or band > limits.SUBCARRIERS)
        if (
            band > 1
            and not (options.subcarriers_as_drops or options.sample_users)
            and (too_few or too_wide)
        ):
            reason = f"only {count} drop(s)" if too_few else "too large a band for one drop"
            warn(
                f"{channels.name} has {reason}, so each of its {band} subcarriers counts as a "
                "drop, with analog beams of its own, which flatters the rates and their intervals"
            )
        elif not options.subcarriers_as_drops:
            return channels._replace(
                stride=math.ceil(band / use.most_subcarriers) if band <= limits.SUBCARRIERS else 1
            )
        return channels._replace(axes=axes.renamed("subcarrier", "time"))

    def _read_channels(self, layout: Layout, start: int, stop: int, users: slice) -> Tensor:
        h = layout.read(start, stop, users).to(torch.complex128)
        if self.options.subcarriers:
            h = h * math.sqrt(self.options.subcarriers)
        check_channels(h, self.scenario, layout.name, start, users.start or 0)
        return h.conj_physical() if self.conjugate else h

    def _fit_scenario(self, given: Mapping[str, Any]) -> Scenario:
        axes, antennas = self.channels.axes, self.channels.antennas
        sizes = {
            "aps": axes.length("ap*antenna") // antennas if antennas else axes.length("ap"),
            "users": self.options.sample_users or self.users,
            "antennas": antennas or axes.length("antenna"),
            "user_antennas": axes.length("user_antenna"),
            "subcarriers": axes.length("subcarrier"),
        }
        for key, value in given.items():
            if key in DRAWING_KEYS:
                raise FixedByFileError(
                    f"scenario.{key} would do nothing with channels.path: unset it",
                    f"scenario.{key}",
                )
            if key == "users" and self.options.sample_users not in (None, value):
                raise FixedByFileError(
                    "scenario.users differs from channels.sample_users, which sets it: unset it",
                    "scenario.users",
                )
            if sizes.get(key, value) != value:
                fix = (
                    "set channels.sample_users to draw that many"
                    if key == "users"
                    else "check channels.axes"
                )
                raise FixedByFileError(
                    f"scenario.{key}={value}, but {self.name} has {sizes[key]}: unset it, or {fix}",
                    f"scenario.{key}",
                )
        try:
            Scenario.build(sizes)
        except InputError as error:
            if self.users > limits.USERS and not self.options.sample_users:
                raise InputError(
                    f"{self.name} has {self.users:,} users, over the limit of {limits.USERS:,} a "
                    "drop: draw K of them for each drop with channels.sample_users=K"
                ) from error
            raise InputError(
                f"{self.name} is too large, or channels.axes is wrong: {error}"
            ) from error
        if self.options.tool.noise_dbm is not None and "snr_db" not in given:
            sizes["noise_dbm"] = given.get("noise_dbm", self.options.tool.noise_dbm)
        sizes["subcarriers"] = math.ceil(sizes["subcarriers"] / self.channels.stride)
        return Scenario.build(dict(given) | sizes)

    def _look_at_first_drops(self, masks: list[Companion]) -> None:
        """Warn where the channels themselves speak against the way in which they are read."""
        s, users = self.scenario, slice(0, min(self.users, max(self.scenario.users, 64)))
        count = min(
            self.count, limits.drops_per_chunk(math.prod(s.shape) // s.users * users.stop, 16)
        )
        thinned = self.channels._replace(
            stride=max(1, (self.channels.axes.length("subcarrier") - 1) // 8)
        )
        h = self._read_channels(thinned, 0, count, users)
        if self.estimate:
            estimate = self._read_channels(
                self.estimate._replace(stride=thinned.stride), 0, count, users
            )
            warn_of_estimate(h, estimate, self.estimate.name)
            h = estimate  # what follows may change the beams
        if len(masks) > 1:
            diagnostics.of_mask(h, {mask.layout: mask.read(0, count, users) for mask in masks})
        if self.options.preset == "deepmimo" and not self.options.axes:
            diagnostics.of_subcarriers(h, self.name)
        if diagnostics.fits_better_swapped(h, s.grid):
            rows, columns = s.grid
            better = f"{self.name} fits scenario.rows={columns} scenario.columns={rows} far better"
            if self.options.tool.column_first:
                self.scenario = replace(s, rows=columns, columns=rows)
                warn(f"{better}, so we use those: Sionna numbers its antennas down each column")
            else:
                warn(f"{better}: swap the two, if its antennas are numbered down each column")
