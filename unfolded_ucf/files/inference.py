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
from unfolded_ucf.files.catalogue import Catalogue
from unfolded_ucf.files.finding import find_channels, find_estimate
from unfolded_ucf.files.interpretation import Interpretation
from unfolded_ucf.files.layout import Layout, SideArray
from unfolded_ucf.files.options import FileOptions
from unfolded_ucf.files.side_arrays import SideArrayFinder
from unfolded_ucf.files.stored import Padding


class Demand(NamedTuple):
    """What a run needs of a file: to `split` it, so many `drops`, and at most so wide a band."""

    split: bool = False
    drops: int = 1
    most_subcarriers: int = limits.SUBCARRIERS


def interpret(
    file: Catalogue,
    options: FileOptions,
    given: Mapping[str, Any],
    demand: Demand,
    guesses: list[str],
) -> Interpretation:
    """Decide how to read a file, from the `channels.*` options and the scenario keys `given`."""
    channels = find_channels(file, options, given, guesses)
    band = channels.axes.length("subcarrier")
    if as_drops := _subcarriers_are_drops(channels, options, demand, guesses):
        axes, stored = (a.renamed(subcarrier="time") for a in (channels.axes, channels.stored_axes))
        channels = channels._replace(axes=axes, stored_axes=stored)
        given = dict(item for item in given.items() if item != ("subcarriers", band))
    elif band <= limits.SUBCARRIERS:
        channels = channels._replace(stride=math.ceil(band / demand.most_subcarriers))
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
        subcarriers_as_drops=as_drops,
        skips_nan=bool(options.sample_users),
        serving=next(iter(masks), None),
        weights=next(iter(weights), None),
        variances=MappingProxyType(variances),
    )
    found = _revised_by_first_drops(found, options, masks, guesses)
    if masks and {"cluster", "cluster_size"} & set(given):
        raise InputError(
            f"{file.path} has a serving mask, so scenario.cluster and scenario.cluster_size "
            "would do nothing: unset them, or ignore the mask with channels.serving_key=none"
        )
    return found._replace(guesses=tuple(guesses))


def _subcarriers_are_drops(
    channels: Layout, options: FileOptions, demand: Demand, guesses: list[str]
) -> bool:
    """Subcarriers count as drops if the user asks for that, or if nothing else can work."""
    axes, name = channels.axes, channels.name
    band, count = axes.length("subcarrier"), axes.length("drop")
    if band == 1 or options.subcarriers_as_drops or options.sample_users:
        return options.subcarriers_as_drops
    too_few = demand.drops > count or (demand.split and not options.split_range("train", count))
    entries = math.prod(axes.sizes) // count // axes.length("path") // axes.length("re_im")
    too_wide = not options.axes and (entries > limits.DROP_ENTRIES or band > limits.SUBCARRIERS)
    if too_few or too_wide:
        reason = f"only {count} drop(s)" if too_few else "too large a band for one drop"
        guesses.append(
            f"{name} has {reason}, so each of its {band} subcarriers counts as a drop, with "
            "analog beams of its own, which flatters the rates and their intervals"
        )
    return too_few or too_wide


def _fit_scenario(channels: Layout, options: FileOptions, given: Mapping[str, Any]) -> Scenario:
    """Build the scenario of the file's sizes and the given keys, which must not contradict it."""
    axes, name = channels.axes, channels.name
    sizes: dict[str, Any] = {SIZE_KEYS[axis]: axes.length(axis) for axis in ORDER[1:]}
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
            fixes = {"users": "set channels.sample_users to draw that many"}
            fix = fixes.get(key, "check channels.axes")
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
    sizes["subcarriers"] = math.ceil(sizes["subcarriers"] / channels.stride)
    return Scenario.build(dict(given) | sizes)


def _revised_by_first_drops(
    found: Interpretation, options: FileOptions, masks: list[SideArray], guesses: list[str]
) -> Interpretation:
    """Note where the channels themselves speak against the way in which they are read."""
    s, axes, name = found.scenario, found.channels.axes, found.channels.name
    users = slice(0, min(axes.length("user"), max(s.users, 64)))
    entries = math.prod(s.shape) // s.users * users.stop
    count = min(axes.length("drop"), limits.drops_per_chunk(entries, 16))
    stride = max(1, (axes.length("subcarrier") - 1) // 8)
    thinned = found._replace(
        channels=found.channels._replace(stride=stride),
        estimate=found.estimate._replace(stride=stride) if found.estimate else None,
        variances={},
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
            swapped = replace(s, rows=rows, columns=columns)
            return found._replace(scenario=swapped, grid_swapped=True)
        guesses.append(f"{better}: swap the two, if its antennas are numbered down each column")
    return found
