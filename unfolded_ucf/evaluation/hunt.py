"""`study=hunt`: a sweep over random scenarios, to find where the network loses."""

import math
import warnings
from random import Random
from typing import Any

from unfolded_ucf.base.errors import InputError, InputWarning
from unfolded_ucf.base.settings import flatten
from unfolded_ucf.channels.drop_set import DropSet
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.channels.snr import best_snr_db
from unfolded_ucf.evaluation.config import Evaluation
from unfolded_ucf.evaluation.notices import announce
from unfolded_ucf.evaluation.setup import Setup
from unfolded_ucf.evaluation.studies import Sweep

MODELS = ("open_square", "street_canyon", "tr38901", "room", "cell_free_book", "rayleigh")
MOST_WORK = 100_000
"""The limit on links × users' antennas × chains, which keeps `best` to some seconds."""
_ABOUT_THE_MODEL = ("lbfgs", "trained for")
"""A warning counts if it has one of these words. The others are about the scenario itself."""


class Hunt(Sweep):
    """A sweep whose cases are drawn at random, and named by their overrides."""

    def __init__(self, config: Evaluation) -> None:
        if config.channels.path:
            raise InputError("study=hunt draws its own channels: leave channels.path out")
        if config.study and "percent_of_best" not in config.study.y:
            raise InputError("study=hunt ranks by percent_of_best: add that to study.y")
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            super().__init__(config)

    def _values(self) -> list[tuple[str, Any, dict[str, Any]]]:
        cases = (random_case(self.config, number) for number in range(self.study.scenarios))
        return [("case", " ".join(f"{k}={x}" for k, x in keys.items()), keys) for keys in cases]

    def _measure(self, setup: Setup) -> dict[str, Any]:
        with warnings.catch_warnings(record=True, action="always") as caught:
            announce(setup)
            row = super()._measure(setup)
        texts = [str(warning.message) for warning in caught]
        return row | {"warned": int(any(x in text for x in _ABOUT_THE_MODEL for text in texts))}


def random_case(config: Evaluation, number: int) -> dict[str, Any]:
    """Draw the overrides of one scenario. The keys that the user has set stay as they are."""
    random, given = Random(f"{config.seed} {number}"), config.given
    is_free = config.signal == Evaluation.signal and not config.names_model
    signal = {"signal": "noncoherent"} if random.random() < 0.2 and is_free else {}
    cause = "a scenario that small"
    for _ in range(1000):
        keys = _random_keys(random, given, not signal and config.signal == "coherent")
        try:
            s = Scenario.build(keys | given)
        except InputError as error:
            cause = str(error)
            continue
        if s.cluster_members * s.streams * s.users**2 * s.user_antennas * s.chains <= MOST_WORK:
            break
    else:
        raise InputError(f"study=hunt finds no scenario that fits your keys ({cause}): set fewer")
    if not {"noise_dbm", "snr_db", "power_w"} & given.keys():
        drops = DropSet(s, range(1), config.seed, "test").first(1)
        excess_db = float(best_snr_db(drops, s).median()) - random.uniform(-10, 70)
        keys["noise_dbm"] = round(s.noise_dbm + excess_db)
    return signal | flatten({k: x for k, x in keys.items() if k not in given}, "scenario.")


def _random_keys(random: Random, given: dict[str, Any], coherent: bool) -> dict[str, Any]:
    def between(low: float, high: float) -> int:
        """Draw a whole number, evenly in its logarithm."""
        return int(math.exp(random.uniform(math.log(low), math.log(high + 1))))

    def sometimes(chance: float, **keys: Any) -> dict[str, Any]:
        return keys if random.random() < chance else {}

    sizes = {"aps": between(1, 200), "users": between(2, 64), "antennas": between(1, 128)}
    keys: dict[str, Any] = {"model": random.choice(MODELS), **sizes} | given
    keys |= {"cluster": "strongest", "cluster_size": between(1, keys["aps"])}
    keys |= sometimes(0.5, digital=True) or {"rf_chains": between(1, keys["antennas"])}
    if keys["model"] == "room":
        keys |= {"side_m": between(2, 30), "ap_height_m": 3, "carrier_ghz": between(1, 30)}
    elif keys["model"] != "rayleigh":
        keys["side_m"] = between(30, 1500)
    keys |= sometimes(0.15, user_antennas=(count := between(2, 4)), streams=between(1, count))
    keys |= sometimes(0.15, weight_spread=between(2, 30))
    keys |= sometimes(0.1 * coherent, phase_error_deg=between(2, 60))
    keys |= sometimes(0.1, max_rate=between(2, 12))
    return keys | sometimes(0.1, power_limit="antenna")
