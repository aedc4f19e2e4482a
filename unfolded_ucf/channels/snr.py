"""How strong some drops are, and whether that is plausible."""

import torch
from torch import Tensor

from unfolded_ucf.base import limits
from unfolded_ucf.base.errors import InputError, warn
from unfolded_ucf.channels.drops import Drops, strength
from unfolded_ucf.channels.scenario import Scenario


def best_snr_db(drops: Drops, scenario: Scenario) -> Tensor:
    """List P‖h‖²/σ² in dB from the strongest AP, for every drop's users that hear any AP."""
    best = strength(drops.h.detach() * drops.gain(scenario)).double().amax(1).flatten()
    return 10 * best[best > 0].log10()


def warn_of_scale(snr_db: float, scenario: Scenario) -> None:
    """Warn if a median SNR is one that a mix-up of normalised and physical channels gives."""
    if snr_db > 90:
        warn(
            f"the median SNR is {snr_db:.0f} dB, as from normalised channels at physical noise: "
            "give the power over the noise as scenario.snr_db (snr_db= in the library) in place "
            "of any noise_dbm, or set scenario.noise_dbm=30 if they are divided by the noise (0 "
            "if by the noise in mW)"
        )
    elif snr_db < -30:
        fix = "set scenario.noise_dbm=-85 or your own noise power, in place of any snr_db"
        warn(
            f"the median SNR is {snr_db:.0f} dB, as from physical channels at normalised noise: "
            + (fix if scenario.noise_dbm > -60 else "check their scale and scenario.noise_dbm")
        )


def warn_of_estimate(h: Tensor, estimate: Tensor, name: str) -> None:
    """Warn if estimates are far stronger or weaker than the channels, as at another scale."""
    true, believed = (float(x.detach().to(torch.complex128).norm()) for x in (h, estimate))
    if true > 0 and not 0.03 < (ratio := believed / true) < 10:
        warn(f"{name} is {ratio:.2g} times as large as the channels: scale it as they are")


def check_error_variance(drops: Drops, scenario: Scenario, name: str) -> None:
    """Refuse a variance past the SNR's limit, and warn of one that dwarfs every estimate."""
    assert drops.error is not None
    error = (drops.error.double() * drops.link_gain(scenario)).detach()
    fix = "give it in the channels' units"
    if float(error.max()) > 10 ** (limits.SNR_DB / 10):
        raise InputError(f"{name} is over {limits.SNR_DB} dB above the noise: {fix}")
    strongest = float(strength(drops.known * drops.gain(scenario)).max())
    if float(error.median()) > 10 * strongest > 0:
        warn(f"{name} is far above the power of every estimate: {fix}")
