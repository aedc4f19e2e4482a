"""Where a channel model is used outside what it was made for, or ignores a key."""

from collections.abc import Mapping
from typing import Any

from unfolded_ucf.base.errors import warn
from unfolded_ucf.channels.pathloss import PATH_LOSS
from unfolded_ucf.channels.scenario import Scenario

LONGEST_M = 5000
"""TR 38.901's UMi path loss ends here, and the other models were measured over far less."""
_OF_PATHS = ("blockage", "array_gain", "nlos_paths", "carrier_ghz", "bandwidth_mhz", "squint")
_IGNORED = {
    "tr38901": ("blockage",),
    "room": ("blockage",),
    "cell_free_book": _OF_PATHS,
    "local_scattering": _OF_PATHS,
    "rayleigh": (*_OF_PATHS, "side_m", "wrap_around", "ap_height_m", "user_height_m"),
}


def warn_of_channel_model(s: Scenario, given: Mapping[str, Any]) -> None:
    """Warn of values outside the model's range, and of `given` keys that it does not read."""
    longest_m, outside = s.side_m * 2**0.5 / (1 + s.wrap_around), []
    if s.model in (*PATH_LOSS, "cell_free_book", "local_scattering") and longest_m > LONGEST_M:
        outside.append(f"links up to {LONGEST_M:,} m, not scenario.side_m={s.side_m:g}")
    if s.model == "tr38901" and not 1.5 <= s.user_height_m <= 22.5:
        outside.append(f"users 1.5 to 22.5 m high, not scenario.user_height_m={s.user_height_m:g}")
    if s.model == "tr38901" and s.ap_height_m != 10:
        outside.append(f"APs 10 m high, not scenario.ap_height_m={s.ap_height_m:g}")
    if outside:
        ranges = "; and for ".join(outside)
        warn(f"scenario.model={s.model} is extrapolated, as it holds for {ranges}")
    idle = [key for key in _IGNORED.get(s.model, ()) if key in given]
    if idle := [f"scenario.{key}" for key in idle if given[key] != getattr(Scenario, key)]:
        warn(f"scenario.model={s.model} ignores {', '.join(idle)}: unset that, or change the model")
