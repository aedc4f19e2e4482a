"""The range that a network was trained for, and whether some drops lie outside it."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from unfolded_ucf.base.arithmetic import energy
from unfolded_ucf.base.errors import warn
from unfolded_ucf.channels.clusters import with_clusters
from unfolded_ucf.channels.drop_set import DropSet
from unfolded_ucf.channels.drops import Drops
from unfolded_ucf.channels.estimation import Pilots
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.channels.snr import best_snr_db
from unfolded_ucf.classical.linear import rzf
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.receivers import user_rates

Ranges = dict[str, list[float]]
MEASURED_DROPS = 64
"""The `characteristics` of a set of drops are measured on this many of the first."""
COMPARED_ROWS = 16
"""About this many rows are compared with RZF, if their SNR is at least `HIGH_SNR_DB`."""
HIGH_SNR_DB = 40
SNR_MARGIN_DB = 5
"""A few drops' median SNR scatters by about this much."""


def characterise(drops: Drops, scenario: Scenario, pilots: Pilots) -> dict[str, float]:
    """Measure the `characteristics` of drops with their clusters. Files have no nominal SNR."""
    drops = drops.take(slice(MEASURED_DROPS))
    assert drops.serving is not None
    snr = best_snr_db(drops, scenario)
    # We do not know the pilots behind a user's own estimates.
    unknown = not pilots.power_w and (drops.estimate is not None or drops.error is not None)
    cluster, snr_db = int(drops.serving.sum(1).max()), float(snr.median()) if len(snr) else None
    pilot_w = None if unknown else pilots.power_w or 0
    return characteristics(scenario, cluster, is_weighted(drops.weights), pilot_w, snr_db)


def is_weighted(weights: Tensor | None) -> bool:
    """Say whether the users of any of the first drops differ in their weights."""
    if weights is None:
        return False
    rows = weights[:MEASURED_DROPS].tolist() if weights.ndim > 1 else [weights.tolist()]
    return any(min(row) != max(row) for row in rows)


def characteristics(
    scenario: Scenario, cluster: int, weighted: bool, pilot_w: float | None, snr_db: float | None
) -> dict[str, float]:
    """Return by name the quantities whose trained ranges a checkpoint keeps."""
    values: dict[str, float] = {
        "aps": scenario.aps,
        "users": scenario.users,
        "antennas": scenario.antennas,
        "user_antennas": scenario.user_antennas,
        "streams": scenario.streams,
        "rf_chains": scenario.chains,
        "cluster_size": max(1, cluster),
        "weighted": weighted,
    }
    if pilot_w is not None:
        values["pilot_power_w"] = pilot_w
    if snr_db is not None:
        values["median_snr_db"] = round(snr_db)
    return values


def characterise_first(drop_set: DropSet) -> dict[str, float]:
    """Measure the `characteristics` of the first drops of a set."""
    scenario, drops = drop_set.scenario, drop_set.first(min(MEASURED_DROPS, drop_set.chunk))
    return characterise(with_clusters(drops, scenario), scenario, drop_set.pilots)


def trained_ranges(drop_sets: Iterable[DropSet], earlier: Ranges) -> Ranges:
    """Find the ranges that hold all these sets of drops, and the `earlier` ones."""
    ranges = dict(earlier)
    for drop_set in drop_sets:
        for key, value in characterise_first(drop_set).items():
            margin = SNR_MARGIN_DB if key == "median_snr_db" else 0
            ends = [*ranges.get(key, ()), float(value - margin), float(value + margin)]
            ranges[key] = [min(ends), max(ends)]
    return ranges


def outside(values: dict[str, float], ranges: Ranges) -> dict[str, str]:
    """Describe, by key, each way in which `characterise`'s values leave the ranges."""
    beyond = {}
    for key, value in values.items():
        low, high = ranges.get(key) or (value, value)
        if not (low <= value <= high or math.isclose(value, low) or math.isclose(value, high)):
            trained = f"{low:g} to {high:g}" if high > low else f"{low:g}"
            beyond[key] = f"{key}={value:g} (trained for {trained})"
    return beyond


def sample_stride(rows: int) -> int:
    """Return the stride of a sample that is spread over all rows, which may be sorted by SNR."""
    return max(1, rows // COMPARED_ROWS)


def warn_if_below_rzf(downlink: Downlink, z: Tensor, tie: float) -> None:
    """Warn if a network's z is worse than `rzf_equal` on a sample's rows of very high SNR.

    Where that begins depends on the network's size as much as on the SNR, so we measure it.
    """
    rows = torch.arange(0, len(z), sample_stride(len(z)), device=z.device)
    with torch.no_grad():
        snr = energy(downlink.h[rows]).sum(-1).amax(1).median(-1).values
        if not len(rows := rows[snr >= 10 ** (HIGH_SNR_DB / 10)]):
            return
        sample, z = downlink.take(rows).double(), z[rows]
        ours, theirs = (
            float(sample.value(user_rates(sample, x.to(torch.complex128))).sum())
            for x in (z, rzf(sample.per_stream(), equal_power=True))
        )
    warn_of_loss(ours, theirs, tie)


def warn_of_loss(ours: float, theirs: float, tie: float) -> None:
    """Warn if the network's objective value is over the share `tie` below that of `rzf_equal`."""
    if ours < theirs - tie * abs(theirs):
        warn(
            "at so high an SNR, the network's short series loses to rzf_equal on a sample of the "
            "drops: use the method lbfgs, which starts from rzf_equal and only gains"
        )
