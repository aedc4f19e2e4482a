"""What a network is trained on: ranges from which each batch draws its scenario."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Generator

from unfolded_ucf.base import limits
from unfolded_ucf.base.errors import InputError, unknown
from unfolded_ucf.base.settings import PLUGIN_HINT, Settings, among, within
from unfolded_ucf.channels.randomness import offshoot, uniform
from unfolded_ucf.channels.scenario import CLUSTER_RULES, MODELS, POWER_LIMITS, Scenario

RANGES = ("aps", "users", "antennas", "rf_chains", "cluster_size", "side_m", "weight_spread")
"""Each batch draws these scenario keys from [low, high]."""

CHOICES = ("model", "blockage", "array_gain", "cluster")
"""Each batch draws these scenario keys from a list. An item that is repeated comes more often."""

RADIO_RANGES, RADIO_CHOICES = (
    ("phase_error_deg", "max_rate", "antenna_phase_error_deg"),
    ("power_limit", "speed_kmh"),
)
"""These are drawn from a generator of their own, which leaves the other keys' draws alone."""
ALL_KEYS = (*RANGES, *CHOICES, *RADIO_RANGES, *RADIO_CHOICES)


@dataclass(frozen=True, kw_only=True)
class Mixture(Settings):
    """A mixture gives scenario keys ranges and choices. An empty list leaves a key as it is.

    power_db is drawn per drop, in dB over the scenario's power, and pilot_power_db per batch, in
    dB over `pilots.power_w`. So is pilot_count, which stands for `pilots.count`.
    Each of `parts` takes its `share` of the batches, replaces the keys
    that it names, and may thin its batches by `batch_scale`.

    `scenario` fixes any other keys. A part with those is another workload: it takes over no range
    or choice of the base, and is passed over if the user has set one of its keys.
    """

    section = "mix."

    aps: tuple[int, ...] = within((), 1, limits.APS)
    users: tuple[int, ...] = within((), 1, limits.USERS)
    antennas: tuple[int, ...] = within((), 1, limits.ANTENNAS)
    rf_chains: tuple[int, ...] = within((), 1, limits.ANTENNAS)
    cluster_size: tuple[int, ...] = within((), 1, limits.APS)
    side_m: tuple[float, ...] = within((), 1, 100_000)
    weight_spread: tuple[float, ...] = within((), 1, 1_000)
    power_db: tuple[float, ...] = within((), -100, 100)
    pilot_power_db: tuple[float, ...] = within((), -100, 100)
    pilot_count: tuple[int, ...] = within((), 1, limits.USERS)
    phase_error_deg: tuple[float, ...] = within((), 0, 180)
    max_rate: tuple[float, ...] = within((), 0.01, 100)
    antenna_phase_error_deg: tuple[float, ...] = within((), 0, 180)
    speed_kmh: tuple[float, ...] = within((), 0, 1_000)
    power_limit: tuple[str, ...] = among((), POWER_LIMITS)
    model: tuple[str, ...] = among((), *MODELS, hint=PLUGIN_HINT)
    blockage: tuple[bool, ...] = ()
    array_gain: tuple[bool, ...] = ()
    cluster: tuple[str, ...] = among((), CLUSTER_RULES)
    scenario: dict[str, Any] = field(default_factory=dict)
    share: float = within(0.0, 0, 1)
    batch_scale: float = within(1.0, 1e-4, 1)
    parts: dict[str, dict[str, Any]] = field(default_factory=dict)

    def check(self) -> None:
        for key in (*RANGES, *RADIO_RANGES, "power_db", "pilot_power_db", "pilot_count"):
            ends = getattr(self, key)
            if ends and (len(ends) != 2 or ends[0] > ends[1]):
                raise InputError(f"mix.{key}={list(ends)} is no range: give [low,high], or []")
        for key, value in self.scenario.items():
            if key not in Scenario.__dataclass_fields__:
                raise unknown("key", f"mix.scenario.{key}", Scenario.__dataclass_fields__)
            Scenario.check_one(key, value)
        if sum(part.share for part in self.every_part()[1:]) > 1:
            raise InputError("the shares of mix.parts add up to more than 1: lower some")

    def every_part(self) -> list["Mixture"]:
        """Return this base mixture, and then each of its parts with the base's keys filled in."""
        base: dict[str, Any] = vars(self) | {"parts": {}}
        parts = (part if "scenario" in part else base | part for part in self.parts.values())
        return [self, *map(self.build, parts)]

    def fits(self, given: Mapping[str, Any]) -> bool:
        """Tell whether this part can be drawn beside the scenario keys that the user has set."""
        fixed = {*self.scenario, *(["snr_db"] if "noise_dbm" in self.scenario else [])}
        return not fixed & set(given)

    def draw(self, given: Mapping[str, Any], generator: Generator) -> tuple[Scenario, "Mixture"]:
        """Draw a batch's scenario, and say from which part. The user's `given` keys stay fixed."""
        pick, *numbers = uniform(generator, 1 + len(RANGES) + len(CHOICES)).tolist()
        numbers += uniform(offshoot(generator, "radio"), len(ALL_KEYS) - len(numbers)).tolist()
        part, *others = self.every_part()
        for other in others:
            if 0 <= pick < other.share and other.fits(given):
                part = other
            pick -= other.share
        drawn = dict(part.scenario)
        for key, number in zip(ALL_KEYS, numbers, strict=True):
            if (options := getattr(part, key)) and key in CHOICES + RADIO_CHOICES:
                drawn[key] = options[int(number * len(options))]
            elif options:
                low, span = options[0], options[1] - options[0]
                drawn[key] = low + (int(number * (span + 1)) if type(low) is int else number * span)
        return merged_scenario(drawn, given), part


def merged_scenario(drawn: Mapping[str, Any], given: Mapping[str, Any]) -> Scenario:
    """Join drawn and given keys. In a clash, as of more chains than antennas, drawn ones yield."""
    values = {**drawn, **given}
    if "rows" in given or "columns" in given:
        values["antennas"] = given.get("antennas", Scenario.antennas)
    if values.get("cluster") == "by_pilot" and "cluster_size" not in given:
        values.pop("cluster_size", None)
    pool = "users" if values.get("cluster") == "ap_strongest" else "aps"
    for small, large in (("rf_chains", "antennas"), ("cluster_size", pool)):
        room = values.get(large, getattr(Scenario, large))
        if values.get(small, 0) > room and small not in given:
            values[small] = room
        elif values.get(small, 0) > room and large in drawn and large not in given:
            values[large] = values[small]
    return Scenario.build(values)
