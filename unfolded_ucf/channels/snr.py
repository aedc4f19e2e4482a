"""How strong some drops are, and whether that is plausible."""

from torch import Tensor

from unfolded_ucf.base.errors import warn
from unfolded_ucf.channels.drops import Drops, strength
from unfolded_ucf.channels.scenario import Scenario


def best_snr_db(drops: Drops, scenario: Scenario) -> Tensor:
    """P‖h‖²/σ² from each user's strongest AP, for the users that have any: [user of any drop]."""
    best = strength(drops.h.detach() * scenario.gain).double().amax(1).flatten()
    return 10 * best[best > 0].log10()


def warn_of_scale(snr_db: float, scenario: Scenario) -> None:
    """Warn if a median SNR is one that a mix-up of normalised and physical channels gives."""
    if snr_db > 90:
        warn(
            f"the median SNR is {snr_db:.0f} dB, as from normalised channels at physical noise: "
            "give the power over the noise as scenario.snr_db (snr_db= in the library), or set "
            "scenario.noise_dbm=30 if they are divided by the noise (0 if by the noise in mW)"
        )
    elif snr_db < -30:
        fix = "set scenario.noise_dbm=-85 or your own noise power"
        warn(
            f"the median SNR is {snr_db:.0f} dB, as from physical channels at normalised noise: "
            + (fix if scenario.noise_dbm > -60 else "check their scale and scenario.noise_dbm")
        )
