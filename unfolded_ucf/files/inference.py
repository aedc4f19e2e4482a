"""Inferring how a file is to be read. Whatever is a guess is added to the list `guesses`."""

import math
from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, NamedTuple

from unfolded_ucf.base import limits
from unfolded_ucf.base.errors import FixedByFileError, InputError
from unfolded_ucf.channels.scenario import SYNTHESIS_KEYS, Scenario
from unfolded_ucf.channels.snr import warn_of_estimate
from unfolded_ucf.files import diagnostics
from unfolded_ucf.files.axes import ORDER, SIZE_KEYS
from unfolded_ucf.files.book import with_book_statistics
from unfolded_ucf.files.catalogue import Catalogue
from unfolded_ucf.files.finding import find_channels, find_estimate
from unfolded_ucf.files.interpretation import Interpretation
from unfolded_ucf.files.layout import Layout, SideArray
from unfolded_ucf.files.options import FileOptions
from unfolded_ucf.files.side_arrays import RADIO_KEYS, SideArrayFinder
from unfolded_ucf.files.stored import Padding


class Demand(NamedTuple):
    """What a run needs of a file: to `split` it, so many `drops`, and so many rows of each."""

    split: bool = False
    drops: int = 1
    most_rows: int | None = None
    times: bool = False
    """Whether a drop's times must stay together, as they must in slots and for a bound."""

    def can_split(self, count: int, options: FileOptions) -> bool:
        """Tell whether so many drops leave some to train on, if they are to be split at all."""
        return not self.split or bool(options.split_range("train", count))


def interpret(
    file: Catalogue,
    options: FileOptions,
    given: Mapping[str, Any],
    demand: Demand,
    guesses: list[str],
) -> Interpretation:
    """Decide how to read a file, from the `channels.*` options and the scenario keys `given`."""
    channels = find_channels(file, options, given, guesses)
    whole = channels.axes
    channels = _with_drops(file, channels, options, given, demand, guesses)
    if channels.axes.length("subcarrier") <= limits.SUBCARRIERS and demand.most_rows:
        band = min(demand.most_rows, channels.axes.length("subcarrier"))
        channels = channels.thinned(demand.most_rows // band, band)
    for axis in ("time", "subcarrier"):  # the key may have served to split a product
        if not channels.axes.where(axis) and given.get(SIZE_KEYS[axis]) == whole.length(axis):
            given = {key: value for key, value in given.items() if key != SIZE_KEYS[axis]}
    estimate = find_estimate(file, options.estimate_key, channels, guesses)
    scenario = _fit_scenario(channels, options, given)
    finder = SideArrayFinder(file, options, channels, guesses)
    masks, weights = finder.find("serving"), finder.find("weights")
    variances = {kind: ways[0] for kind in ("variance", "error") if (ways := finder.find(kind))}
    found = Interpretation(
        file.path,
        scenario,
        channels,
        estimate,
        conjugate=options.tool.conjugate if options.conjugate is None else options.conjugate,
        power_scale=options.subcarriers or 1,
        skips_nan=bool(options.sample_users),
        serving=next(iter(masks), None),
        weights=next(iter(weights), None),
        variances=MappingProxyType(variances),
        power=finder.find_radio("power", given),
        noise=finder.find_radio("noise", given),
    )
    if options.preset == "cell_free_book":
        found = with_book_statistics(found, finder)
    found = _revised_by_first_drops(found, options, masks, guesses)
    if masks and {"cluster", "cluster_size"} & set(given):
        raise InputError(
            f"{file.path} has a serving mask, so scenario.cluster and scenario.cluster_size "
            "would do nothing: unset them, or ignore the mask with channels.serving_key=none"
        )
    return found._replace(guesses=tuple(guesses))


def _with_drops(
    file: Catalogue,
    channels: Layout,
    options: FileOptions,
    given: Mapping[str, Any],
    demand: Demand,
    guesses: list[str],
) -> Layout:
    """Count each time as a drop, or each subcarrier too, if asked or if nothing else can work."""
    if demand.times and options.times_as_drops is None:
        options = replace(options, times_as_drops=False)
    by_time = channels._replace(axes=channels.axes.renamed(time="drop"))
    by_subcarrier = channels._replace(
        axes=by_time.axes.renamed(subcarrier="drop"),
        stored_axes=channels.stored_axes.renamed(subcarrier="time"),
    )
    if options.subcarriers_as_drops:
        return by_subcarrier
    if options.sample_users:  # a pool's drops differ by their users, at whatever time
        return channels if options.times_as_drops is False else by_time

    def instead(layout: Layout, axis: str, reason: str) -> Layout:
        guesses.append(
            f"{channels.name} has {reason}, so each of its {channels.axes.length(axis)} {axis}s "
            "counts as a drop, with analog beams of its own, which flatters the rates and their "
            "intervals"
        )
        return layout

    times, count, band = map(channels.axes.length, ("time", "drop", "subcarrier"))
    has_times = times > 1 and not options.times_as_drops
    if band > 1 and not (has_times and options.times_as_drops is False):
        # Several drops with times are all scored: the first rows would be of one geometry.
        wants_more = demand.drops > count * times and not (has_times and count > 1)
        if wants_more or not demand.can_split(count * times, options):
            return instead(by_subcarrier, "subcarrier", f"only {count * times} drop(s)")
        if not options.axes and _is_too_large(by_time):
            return instead(by_subcarrier, "subcarrier", "too large a band for one drop")
    if not has_times:
        return by_time
    finder = SideArrayFinder(file, options, channels, [])
    beside = [ways[0] for kind in ("serving", "weights") if (ways := finder.find(kind))]
    beside += filter(None, (finder.find_radio(kind, given) for kind in RADIO_KEYS))
    if changing := [array.layout for array in beside if array.changes_with_time()]:
        if options.times_as_drops is False:
            fix = "give one for all times" if demand.times else "unset channels.times_as_drops"
            raise InputError(f"{changing[0].name} changes with time: {fix}")
        return instead(by_time, "time", f"a {changing[0].key!r} that changes with time")
    if options.times_as_drops is None:
        if count == 1 < demand.drops or not demand.can_split(count, options):
            return instead(by_time, "time", f"only {count} drop(s)")
        if _is_too_large(channels):
            return instead(by_time, "time", "too many times for one drop")
    return channels


def _is_too_large(channels: Layout) -> bool:
    times, _, band, *rest = channels.axes.merged_shape
    too_long = times > limits.TIMES or band > limits.SUBCARRIERS
    return too_long or times * band * math.prod(rest) > limits.DROP_ENTRIES


def _fit_scenario(channels: Layout, options: FileOptions, given: Mapping[str, Any]) -> Scenario:
    """Build the scenario of the file's sizes and the given keys, which must not contradict it."""
    axes, name = channels.axes, channels.name
    sizes: dict[str, Any] = {SIZE_KEYS[axis]: axes.length(axis) for axis in ("time", *ORDER[1:])}
    sizes["users"] = options.sample_users or sizes["users"]
    if axes.where("row") or not {"rows", "columns"} <= set(given):
        sizes |= axes.grid
    for key, value in given.items():
        setting, differs = f"scenario.{key}", sizes.get(key, value) != value
        if key in SYNTHESIS_KEYS:
            message = f"{setting} would do nothing with channels.path: unset it"
        elif not differs:
            continue
        elif key == "users" and options.sample_users:
            message = f"{setting} differs from channels.sample_users, which sets it: unset it"
        else:
            draw = "set channels.sample_users to draw that many"
            fix = draw if key == "users" else "check channels.axes"
            message = f"{setting}={value}, but {name} has {sizes[key]}: unset it, or {fix}"
        raise FixedByFileError(message, setting)
    if sizes["users"] > limits.USERS:
        raise InputError(
            f"{name} has {sizes['users']:,} users, over the limit of {limits.USERS:,} a drop: "
            "draw K of them for each drop with channels.sample_users=K"
        )
    try:
        Scenario.build(sizes)
    except InputError as error:
        raise InputError(f"{name} is too large, or channels.axes is wrong: {error}") from error
    if channels.array.padding != Padding():
        per_user = math.prod(axes.sizes) // axes.length("drop") // axes.length("user")
        what = f"the entries of {name}, padded with zeros"
        limits.check_drop(per_user * sizes["users"], what, "sum each link's paths first")
    if options.tool.noise_dbm is not None and "snr_db" not in given:
        sizes["noise_dbm"] = given.get("noise_dbm", options.tool.noise_dbm)
    sizes |= {f"{axis}s": channels.length_read(axis) for axis in ("time", "subcarrier")}
    return Scenario.build(dict(given) | sizes)


def _revised_by_first_drops(
    found: Interpretation, options: FileOptions, masks: list[SideArray], guesses: list[str]
) -> Interpretation:
    """Note where the channels themselves speak against the way in which they are read."""
    s, axes, name = found.scenario, found.channels.axes, found.channels.name
    users = slice(0, min(axes.length("user"), max(s.users, 64)))
    entries = math.prod(s.shape) // s.users * users.stop
    count = min(axes.length("drop"), limits.drops_per_chunk(entries, 16))
    steps = axes.length("time"), max(1, (axes.length("subcarrier") - 1) // 8)
    thinned = found._replace(
        channels=found.channels._replace(steps=steps),
        estimate=found.estimate._replace(steps=steps) if found.estimate else None,
        variances={},
        variance_in_db=False,
    )
    drops = thinned.read(0, count, users)
    h = drops.known  # what follows may change the beams, which must come from the estimates
    if found.estimate:
        warn_of_estimate(drops.h, h, found.estimate.name)
    if len(masks) > 1:
        readings = {mask.layout: mask.per_link(mask.read(0, count, users)) for mask in masks}
        guesses += diagnostics.transposed_mask(h, readings)
    if options.preset == "deepmimo" and not options.axes:
        guesses += diagnostics.paths_as_subcarriers(h, name)
    if s.grid != tuple(axes.grid.values()) and diagnostics.fits_better_swapped(h, s.grid):
        rows, columns = s.grid[::-1]
        better = f"{name} fits scenario.rows={rows} scenario.columns={columns} far better"
        if options.tool.column_first:
            reason = "Sionna numbers its antennas down each column"
            guesses.append(f"{better}, so we use those: {reason}")
            return found._replace(scenario=replace(s, rows=rows, columns=columns))
        guesses.append(f"{better}: swap the two, if its antennas are numbered down each column")
    return found
