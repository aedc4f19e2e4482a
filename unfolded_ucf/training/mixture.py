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

RADIO_RANGES = ("phase_error_deg", "max_rate", "antenna_phase_error_deg")
RADIO_CHOICES = ("power_limit", "speed_kmh")
"""Both are drawn from a generator of their own, which leaves the other keys' draws alone."""
ALL_KEYS = (*RANGES, *CHOICES, *RADIO_RANGES, *RADIO_CHOICES)


@dataclass(frozen=True, kw_only=True)
class Mixture(Settings):
    """What each training batch draws its scenario from. An empty list leaves a key as it is."""

    section = "mix."

    aps: tuple[int, ...] = within((), 1, limits.APS)
    """A range `[low,high]` for `scenario.aps`."""
    users: tuple[int, ...] = within((), 1, limits.USERS)
    """A range `[low,high]` for `scenario.users`."""
    antennas: tuple[int, ...] = within((), 1, limits.ANTENNAS)
    """A range `[low,high]` for `scenario.antennas`."""
    rf_chains: tuple[int, ...] = within((), 1, limits.ANTENNAS)
    """A range `[low,high]` for `scenario.rf_chains`."""
    cluster_size: tuple[int, ...] = within((), 1, limits.APS)
    """A range `[low,high]` for `scenario.cluster_size`."""
    side_m: tuple[float, ...] = within((), 1, 100_000)
    """A range `[low,high]` for `scenario.side_m`."""
    weight_spread: tuple[float, ...] = within((), 1, 1_000)
    """A range `[low,high]` for `scenario.weight_spread`."""
    power_db: tuple[float, ...] = within((), -100, 100)
    """A range in dB over `scenario.power_w`, from which each drop draws its own."""
    pilot_power_db: tuple[float, ...] = within((), -100, 100)
    """A range in dB over `pilots.power_w`."""
    pilot_count: tuple[int, ...] = within((), 1, limits.USERS)
    """A range for `pilots.count`."""
    phase_error_deg: tuple[float, ...] = within((), 0, 180)
    """A range `[low,high]` for `scenario.phase_error_deg`."""
    max_rate: tuple[float, ...] = within((), 0.01, 100)
    """A range `[low,high]` for `scenario.max_rate`."""
    antenna_phase_error_deg: tuple[float, ...] = within((), 0, 180)
    """A range `[low,high]` for `scenario.antenna_phase_error_deg`."""
    speed_kmh: tuple[float, ...] = within((), 0, 1_000)
    """Choices for `scenario.speed_kmh`."""
    power_limit: tuple[str, ...] = among((), POWER_LIMITS)
    """Choices for `scenario.power_limit`."""
    model: tuple[str, ...] = among((), *MODELS, hint=PLUGIN_HINT)
    """Choices for `scenario.model`."""
    blockage: tuple[bool, ...] = ()
    """Choices for `scenario.blockage`."""
    array_gain: tuple[bool, ...] = ()
    """Choices for `scenario.array_gain`."""
    cluster: tuple[str, ...] = among((), CLUSTER_RULES)
    """Choices for `scenario.cluster`."""
    scenario: dict[str, Any] = field(default_factory=dict)
    """In a part: fixed keys. The part then inherits nothing, and gives way if you set one."""
    share: float = within(0.0, 0, 1)
    """In a part: its share of the batches."""
    batch_scale: float = within(1.0, 1e-4, 1)
    """In a part: a factor on the size of its batches."""
    parts: dict[str, dict[str, Any]] = field(default_factory=dict)
    """Named parts of the mixture, each of which replaces some of these keys."""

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
