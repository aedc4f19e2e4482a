"""What a set of drops looks like, so that a misread file shows before any work is done."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_ucf.base.arithmetic import energy
from unfolded_ucf.base.errors import warn
from unfolded_ucf.channels.clusters import form_clusters
from unfolded_ucf.channels.drop_set import Source
from unfolded_ucf.channels.drops import Drops
from unfolded_ucf.channels.scenario import Scenario


class Survey(NamedTuple):
    """A file's drops, in a line of text, and a fingerprint of each."""

    text: str
    fingerprints: Tensor


def best_snr_db(drops: Drops, scenario: Scenario) -> Tensor:
    """P‖h‖²/σ² from each user's strongest AP, for the users that have any: [user of any drop]."""
    best = energy(drops.h.detach().to(torch.complex128) * scenario.gain).amax(1).flatten()
    return 10 * best[best > 0].log10()


def fingerprints(h: Tensor) -> Tensor:
    """64 bits per drop, the same in any file format and either convention; 0 if it is all zero."""
    bits = torch.view_as_real(h.to(torch.complex64)).abs().flatten(1).view(torch.int32).long()
    place = torch.arange(1, bits.shape[1] + 1, device=h.device)
    mixed = (bits + place * 0x2545F4914F6CDD1D) * 0x5851F42D4C957F2D  # wraps, as a hash should
    return ((mixed ^ (mixed >> 29)) * 0x14057B7EF767814F).sum(1) * bits.any(1)


def survey(source: Source) -> Survey:
    """Read a file's drops once, which checks them too, and warn if their SNR looks wrong."""
    file, scenario = source.file, source.scenario
    assert file is not None
    zeros = unserved = 0
    snrs, prints = [], []
    for drops in source.chunks():
        zeros += int((drops.h == 0).all(-1).sum())
        unserved += int((~form_clusters(drops, scenario).any(1)).sum())
        snrs.append(best_snr_db(drops, scenario).float().numpy())
        prints.append(fingerprints(drops.h))
    users, snr = len(source) * scenario.users, np.concatenate(snrs)
    text = (
        f"Read {file.name} as [{', '.join(file.layout.axes)}], "
        f"y = {'hᵀx (conjugated)' if file.conjugate else 'hᴴx'}: {len(source)} of {file.count} "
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


def warn_of_scale(snr_db: float, scenario: Scenario) -> None:
    """Warn if a median SNR is one that a mix-up of normalised and physical channels gives."""
    if snr_db > 90:
        warn(
            f"the median SNR is {snr_db:.0f} dB, as from noise-normalised channels at physical "
            "noise: if they are normalised, set scenario.noise_dbm=30 (0 if normalised per mW)"
        )
    elif snr_db < -30:
        fix = "set scenario.noise_dbm=-85 or your own noise power"
        warn(
            f"the median SNR is {snr_db:.0f} dB, as from physical channels at normalised noise: "
            + (fix if scenario.noise_dbm > -60 else "check their scale and scenario.noise_dbm")
        )
