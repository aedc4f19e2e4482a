"""The warnings of a call, which are the same whether torch or the kernel does its work."""

from unfolded_ucf.base.errors import warn
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.channels.snr import warn_of_scale
from unfolded_ucf.problem.objectives import SUM_RATE
from unfolded_ucf.unfolded.ranges import Ranges, warn_if_outside


def warn_of_misfit(values: dict[str, float], scenario: Scenario, trained_for: Ranges) -> None:
    """Of an odd scale, and of a model outside its range. `values` are `characteristics`."""
    if "median_snr_db" in values:
        warn_of_scale(values["median_snr_db"], scenario)
    warn_if_outside(values, trained_for)


def warn_of_unserved(count: int, objective: str) -> None:
    """Of users that a fair objective can do nothing for."""
    if count and objective != SUM_RATE.name:
        warn(f"{count:,} user(s) have no link, and rate 0: objective={objective} leaves them out")
