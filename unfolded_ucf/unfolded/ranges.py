"""The range that a network was trained for, and whether some drops lie outside it."""

from collections.abc import Iterable

from unfolded_ucf.channels.clusters import form_clusters
from unfolded_ucf.channels.drop_set import DropSet
from unfolded_ucf.channels.snr import best_snr_db

Ranges = dict[str, list[float]]
SNR_MARGIN_DB = 5
"""A few drops' median SNR scatters by about this much."""


def characterise(drop_set: DropSet) -> dict[str, float]:
    """What a range is kept of, measured on the first drops: files have no nominal values."""
    scenario, drops = drop_set.scenario, drop_set.first(min(64, drop_set.chunk))
    values: dict[str, float] = {
        "aps": scenario.aps,
        "users": scenario.users,
        "antennas": scenario.antennas,
        "rf_chains": scenario.chains,
        "cluster_size": max(1, int(form_clusters(drops, scenario).sum(1).max())),
        "pilot_power_w": drop_set.pilots.power_w or 0,
        "weighted": drops.weights is not None and bool((drops.weights.diff() != 0).any()),
    }
    if len(snr := best_snr_db(drops, scenario)):
        values["median_snr_db"] = round(float(snr.median()))
    return values


def spanning(drop_sets: Iterable[DropSet], earlier: Ranges) -> Ranges:
    """The ranges that hold all these sets of drops, and the `earlier` ones."""
    ranges = dict(earlier)
    for drop_set in drop_sets:
        for key, value in characterise(drop_set).items():
            margin = SNR_MARGIN_DB if key == "median_snr_db" else 0
            ends = [*ranges.get(key, ()), float(value - margin), float(value + margin)]
            ranges[key] = [min(ends), max(ends)]
    return ranges


def outside(drop_set: DropSet, ranges: Ranges) -> list[str]:
    """A phrase for each way in which these drops leave the ranges."""
    return [
        f"{key}={value:g} (trained for {low:g}" + (f" to {high:g})" if high > low else ")")
        for key, value in characterise(drop_set).items()
        for low, high in [ranges.get(key, [value, value])]
        if not low - 1e-9 * abs(low) <= value <= high + 1e-9 * abs(high)
    ]
