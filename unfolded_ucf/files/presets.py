"""How well-known tools lay out their channels."""

from typing import Any

PRESETS: dict[str, dict[str, Any]] = {
    "sionna_rt": {
        "key": "cfr",
        "axes": ("user", "_", "ap", "antenna", "drop", "drop"),
        "conjugate": True,
    },
    "sionna": {
        "key": "h_freq",
        "axes": ("drop", "user", "_", "ap", "antenna", "drop", "drop"),
        "conjugate": True,
    },
    "deepmimo": {"axes": ("ap", "user", "_", "antenna", "drop"), "conjugate": True},
    # That code divides gains by the noise power in mW, which is to say that noise is 0 dBm.
    "cell_free_book": {
        "key": "H",
        "serving_key": "D",
        "axes": ("ap*antenna", "drop", "user"),
        "noise_dbm": 0.0,
    },
}
