"""What a set of drops looks like, so that a misread file shows before any work is done."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_ucf.base.errors import warn
from unfolded_ucf.channels.clusters import form_clusters
from unfolded_ucf.channels.drop_set import DropSet
from unfolded_ucf.channels.snr import best_snr_db, warn_of_scale
from unfolded_ucf.files.channel_file import ChannelFile


class Survey(NamedTuple):
    """A file's drops, in a line of text, and a fingerprint of each."""

    text: str
    fingerprints: Tensor


def fingerprints(h: Tensor) -> Tensor:
    """64 bits per drop, the same in any file format and either convention; 0 if it is all zero."""
    bits = torch.view_as_real(h.to(torch.complex64)).abs().flatten(1).view(torch.int32).long()
    place = torch.arange(1, bits.shape[1] + 1, device=h.device)
    mixed = (bits + place * 0x2545F4914F6CDD1D) * 0x5851F42D4C957F2D  # wraps, as a hash should
    return ((mixed ^ (mixed >> 29)) * 0x14057B7EF767814F).sum(1) * bits.any(1)


def survey(file: ChannelFile, drop_set: DropSet) -> Survey:
    """Read a file's drops once, which checks them too, and warn if their SNR looks wrong."""
    scenario = drop_set.scenario
    zeros = unserved = 0
    snrs, prints = [], []
    for drops in drop_set.chunks():
        zeros += int((drops.h == 0).all(-1).sum())
        unserved += int((~form_clusters(drops, scenario).any(1)).sum())
        snrs.append(best_snr_db(drops, scenario).float().numpy())
        prints.append(fingerprints(drops.h))
    users, snr = len(drop_set) * scenario.users, np.concatenate(snrs)
    text = (
        f"Read {file.name} as [{', '.join(file.layout.axes)}], "
        f"y = {'hᵀx (conjugated)' if file.conjugate else 'hᴴx'}: {len(drop_set)} of {file.count} "
        f"drops, {scenario.aps} APs, {scenario.users} users, {scenario.antennas} antennas, "
        f"{scenario.chains} RF chains, {'no' if file.serving is None else 'a'} serving mask.\n"
        f"{zeros / (users * scenario.aps):.0%} of the channels are zero; "
        f"{unserved} of {users} users have no link."
    )
    if not len(snr):
        warn(f"every channel of {file.name} is zero, so every rate will be: check channels.key")
        return Survey(text, torch.cat(prints))
    low, median, high = np.percentile(snr, [5, 50, 95])
    text += (
        f" Best-AP SNR at {scenario.power_w:g} W and {scenario.noise_dbm:g} dBm: "
        f"{low:.0f} / {median:.0f} / {high:.0f} dB (5% / median / 95%)."
    )
    warn_of_scale(float(median), scenario)
    return Survey(text, torch.cat(prints))
