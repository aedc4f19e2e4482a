"""What a set of drops looks like, so that a misread file shows before any work is done."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_ucf.base.errors import warn
from unfolded_ucf.base.terminal import counted
from unfolded_ucf.channels.clusters import Dropped, form_clusters
from unfolded_ucf.channels.drop_set import DropSet
from unfolded_ucf.channels.drops import strength
from unfolded_ucf.channels.snr import best_snr_db, check_error_variance, warn_of_scale
from unfolded_ucf.files.channel_file import ChannelFile
from unfolded_ucf.files.fingerprints import fingerprints, user_fingerprints
from unfolded_ucf.files.layout import Layout


class Survey(NamedTuple):
    """A file's drops in two lines of text, and the fingerprints of each drop and of its users."""

    text: str
    fingerprints: Tensor
    user_fingerprints: Tensor
    dropped: Dropped

    def count_seen(self, seen: Tensor) -> int:
        """Count the drops that are among these fingerprints, or have a user who is."""
        prints = torch.cat([self.fingerprints, self.user_fingerprints], 1)
        return int(torch.isin(prints, seen).any(1).sum())


def survey(file: ChannelFile, drop_set: DropSet) -> Survey:
    """Read a file's drops once, which checks them too, and warn of what looks wrong."""
    scenario, dropped = drop_set.scenario, Dropped()
    zeros = unserved = 0
    snrs, prints, user_prints, power = [], [], [], torch.zeros((), device="cpu")
    for drops in drop_set.chunks():
        serving, lost = form_clusters(drops, scenario)
        gains = strength(drops.h * scenario.gain).double()
        zeros += int((gains == 0).sum())
        unserved += int((~serving.any(1)).sum())
        dropped = dropped.plus(lost)
        power = power + gains.sum(0) / (scenario.gain**2 * scenario.antennas)
        if drops.error is not None and file.options.error_key:
            check_error_variance(drops, scenario, "channels.error_key")
        snrs.append(best_snr_db(drops, scenario).float().numpy())
        prints.append(fingerprints(drops.h))
        user_prints.append(user_fingerprints(drops.h))
    users, snr = len(drop_set) * scenario.users, np.concatenate(snrs)
    text = (
        f"{_what_was_read(file, len(drop_set))}\n{zeros / (users * scenario.aps):.0%} of the "
        f"channels are zero; {unserved} of {users} users have no link."
    )
    if len(snr):
        low, median, high = np.percentile(snr, [5, 50, 95])
        watts = "the file's powers" if file.interpretation.power else f"{scenario.power_w:g} W"
        dbm = "the file's noises" if file.interpretation.noise else f"{scenario.noise_dbm:g} dBm"
        text += (
            f" Best-AP SNR at {watts} and {dbm}: "
            f"{low:.0f} / {median:.0f} / {high:.0f} dB (5% / median / 95%)."
        )
        warn_of_scale(float(median), scenario)
    else:
        warn(f"every channel of {file.name} is zero, so every rate will be: check channels.key")
    mean_power = power[power > 0] / len(drop_set)
    if len(mean_power) > 3 and ((mean_power - 1).abs() < 1e-4).all():
        fix = "in Sionna, save it with normalize=False"
        warn(f"every link of {file.name} has a mean power of 1, so its path loss is gone: {fix}")
    if file.pool and (skipped := file.pool.skipped).any():
        drop, user = divmod(int(skipped.flatten().byte().argmax()), file.users)
        warn(
            f"{int(skipped.sum()):,} of {skipped.numel():,} positions of {file.name} hold NaN or "
            f"infinity, and are skipped: the first is user {user} of drop {drop} (counted from 0)"
        )
    dropped.warn(scenario)
    return Survey(text, torch.cat(prints), torch.cat(user_prints), dropped)


def _what_was_read(file: ChannelFile, count: int) -> str:
    """Put the file's interpretation into one sentence, for a run on `count` of its drops."""
    found = file.interpretation
    s, channels = found.scenario, found.channels
    drops = f"{count} of {file.count} drops"
    if file.pool:
        reached, members = (file.pool.members(split).sum() for split in ("all", file.options.split))
        drops = f"a pool of {file.users:,} users, {reached:,} with a path; "
        if skipped := int(file.pool.skipped.sum()):
            drops += f"{counted(skipped, 'position')} skipped for NaN or infinity; "
        drops += f"{count} drops from {members:,} of them"
    lengths = {name: channels.axes.length(name) for name in ("time", "subcarrier")}
    if rows := [f"{length} {name}s" for name, length in lengths.items() if length > 1]:
        drops += f" of {' and '.join(rows)}"
    arrays = f" of {s.user_antennas} antennas" if s.user_antennas > 1 else ""
    side_arrays = {"a serving mask": found.serving, "weights": found.weights, **found.variances}
    side_arrays |= {"powers": found.power, "noises": found.noise}
    extras = [
        f"{what} {_array_read(array.layout, what in found.variances)}"
        for what, array in side_arrays.items()
        if array
    ]
    if found.estimate:
        extras.append(f"estimates {found.estimate.key!r} as {found.estimate.stored_axes}")
    if found.error_covariance:
        extras.append(f"their errors' covariance {found.error_covariance.key!r}")
    if found.pilot_count:
        extras.append(counted(found.pilot_count, "pilot"))
    is_split = channels.named_axes.names != channels.stored_axes.names
    shape = channels.stored_axes.sizes if is_split else channels.array.shape
    padding = channels.array.padding
    padded = " once padded with zeros" if padding.axes or padding.has_empty else ""
    grid = " as {} × {}".format(*s.grid) if channels.axes.grid else ""
    return (
        f"Read {channels.name}, of shape {list(shape)}{padded}, as {channels.stored_axes}, "
        f"y = {'hᵀx (conjugated)' if found.conjugate else 'hᴴx'}: {drops}, {counted(s.aps, 'AP')}, "
        f"{counted(s.users, 'user')}{arrays}, {counted(s.antennas, 'antenna')}{grid}, "
        f"{counted(s.chains, 'RF chain')}, "
        f"{', '.join(['no serving mask'] * (not found.serving) + extras)}."
    )


def _array_read(layout: Layout, averages: bool) -> str:
    """Say how a side array is read. Only a variance is one that `averages`."""
    within_link = ("time", "subcarrier", "user_antenna", "antenna")
    is_averaged = averages and max(map(layout.axes.length, within_link)) > 1
    return f"{layout.key!r} as {layout.stored_axes}{' (averaged over each link)' * is_averaged}"
