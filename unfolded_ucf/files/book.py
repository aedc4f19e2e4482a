"""What the cell-free book's workspace says of its channels' statistics, and of its pilots."""

from dataclasses import replace
from typing import Any

import numpy as np

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.files.axes import Axes
from unfolded_ucf.files.interpretation import Interpretation
from unfolded_ucf.files.layout import Layout
from unfolded_ucf.files.side_arrays import SideArrayFinder

GAINS, COVARIANCE, POWER_MW, PILOTS = "gainOverNoisedB", "C", "p", "tau_p"
_AS_CHANNELS = "user_antenna", "antenna", "ap", "user"
"""C is read as channels are, with its rows in the place of a user's antennas."""


def with_book_statistics(found: Interpretation, finder: SideArrayFinder) -> Interpretation:
    """Add those of the four arrays that the file has. One that does not fit gets a warning."""
    readers = {GAINS: _gains, COVARIANCE: _covariance, POWER_MW: _power, PILOTS: _pilots}
    for name, read in readers.items():
        if key := finder.file.key_near(name, found.channels.key):
            try:
                found = found._replace(**read(found, finder, key))
            except InputError as error:
                finder.guesses.append(f"{key!r} is not used, as {error}")
    return found


def _gains(found: Interpretation, finder: SideArrayFinder, key: str) -> dict[str, Any]:
    if finder.options.variance_key:
        return {}
    ways = replace(finder, options=replace(finder.options, variance_key=key)).find("variance")
    return {"variances": {**found.variances, "variance": ways[0]}, "variance_in_db": True}


def _covariance(found: Interpretation, finder: SideArrayFinder, key: str) -> dict[str, Any]:
    """C is that of the estimates' errors, so it counts only beside them."""
    if not found.estimate or finder.options.error_key:
        return {}
    array, axes = finder.file.array(key, "error_key"), found.channels.axes
    shape = tuple(map(axes.length, ("antenna", "antenna", "ap", "user")))
    if array.shape + (1,) * (len(shape) - len(array.shape)) != shape:
        wanted = f"[antenna, antenna, AP, user] = {list(shape)}"
        raise InputError(f"it has shape {list(array.shape)}: give {wanted}, or remove it")
    stored = Axes(_AS_CHANNELS[: len(array.shape)], array.shape)
    return {"error_covariance": Layout.of(key, finder.file.name(key), array, stored, stored)}


def _power(found: Interpretation, finder: SideArrayFinder, key: str) -> dict[str, Any]:
    power_w = found.scenario.uplink_power_w or _number(finder, key) / 1000
    return {"scenario": replace(found.scenario, uplink_power_w=power_w)}


def _pilots(found: Interpretation, finder: SideArrayFinder, key: str) -> dict[str, Any]:
    if not (count := _number(finder, key)).is_integer():
        raise InputError("it is not a whole number of pilots: make it one, or remove it")
    return {"pilot_count": int(count)}


def _number(finder: SideArrayFinder, key: str) -> float:
    array = finder.file.array(key, "key")
    if np.prod(array.shape) == 1 and not array.is_complex:
        value = float(np.asarray(array.read((slice(None),) * len(array.shape))).item())
        if 0 < value < np.inf:
            return value
    raise InputError("it is not one positive number: make it one, or remove it")
