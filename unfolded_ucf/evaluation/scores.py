"""What methods achieved on the same drops, and the figures that follow."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from unfolded_ucf.evaluation.intervals import interval, mean, paired_percent
from unfolded_ucf.problem.objectives import MAX_MIN, PROPORTIONAL_FAIR, SUM_RATE, Objective

YARDSTICKS = ("best", "socp")
"""The methods of which the others are given in percent."""


@dataclass
class Score:
    """One method's outcome. A row is one subcarrier of a drop, and the counts are over all rows."""

    rates: np.ndarray
    """[row, user]; NaN where its solve failed."""
    stationarity: np.ndarray | None
    """[row], for a method with iterations or layers."""
    seconds: float = 0.0
    scalars: float = 0.0
    trace: np.ndarray | None = None
    """The objective's measure on the `traced` rows, [depth, row]."""
    converged: int = 0
    iterations: int = 0


@dataclass
class Scores:
    """A comparison's outcome. `weights` and `reached` are [drop, user]."""

    methods: dict[str, Score]
    subcarriers: int
    objective: Objective
    weights: np.ndarray
    """The users' own, or else 1."""
    reached: np.ndarray
    """Whether a user has any link. Only the sums and the percentile count the others."""
    weighted: bool = False
    selection_seconds: float = 0.0
    traced: slice | None = None
    """The middle subcarrier of each of the first drops."""

    def rates(self, name: str) -> np.ndarray:
        """[drop, user]: the mean over the band. Drops are independent, and subcarriers are not."""
        rows = self.methods[name].rates
        return rows.reshape(-1, self.subcarriers, rows.shape[-1]).mean(1, dtype=float)

    def values(self, name: str) -> np.ndarray:
        """What every comparison goes by: each drop's measure under the objective."""
        return self.measured(self.rates(name))

    def traces(self) -> dict[str, np.ndarray]:
        """Each method's values [depth, row] on the `traced` rows. With no depth, it has one."""
        return {
            name: self.measured(score.rates[self.traced])[None]
            if score.trace is None
            else score.trace
            for name, score in self.methods.items()
        }

    def measured(self, rates: np.ndarray) -> np.ndarray:
        """The objective's measure of the first drops' rates [..., drop, user]."""
        return _measure(self.objective, rates, (self.weights * self.reached)[: rates.shape[-2]])

    def summary(self, name: str) -> dict[str, float | None]:
        """One method's figures, as results.json has them, over the drops that it solved."""
        score, rates, values = self.methods[name], self.rates(name), self.values(name)
        count, solved = len(rates), ~np.isnan(rates).any(-1)
        figures: dict[str, float | None] = {}
        for key, half_width, samples in (
            ("sum_rate", "ci95", rates.sum(-1)),
            ("weighted_sum_rate", "weighted_ci95", _measure(SUM_RATE, rates, self.weights)),
            ("min_rate", "min_rate_ci95", _measure(MAX_MIN, rates, self.reached)),
            (
                "geometric_mean_rate",
                "geometric_mean_rate_ci95",
                _measure(PROPORTIONAL_FAIR, rates, self.reached),
            ),
            ("objective_value", "objective_ci95", values),
        ):
            figures |= {key: mean(samples), half_width: interval(samples)}
        figures |= {
            "user_rate_p5": float(np.percentile(rates[solved], 5)) if solved.any() else None,
            "ms_per_drop": 1000 * score.seconds / count,
            "scalars": None if math.isnan(score.scalars) else score.scalars / count,
        }
        if name == "socp":
            figures["failed_drops"] = int((~solved).sum())
        for yardstick in YARDSTICKS:
            if yardstick in self.methods:
                percent, half = paired_percent(values, self.values(yardstick))
                figures |= {
                    f"percent_of_{yardstick}": percent,
                    f"percent_of_{yardstick}_ci95": half,
                }
        if "untrained" in self.methods:
            gain = values - self.values("untrained")
            figures |= {"gain_over_untrained": mean(gain), "gain_ci95": interval(gain)}
        if score.stationarity is not None:
            figures["stationarity"] = float(np.median(score.stationarity))
        if score.iterations:
            figures |= {
                "converged": score.converged / len(score.rates),
                "iterations": score.iterations / len(score.rates),
            }
        return figures


def _measure(objective: Objective, rates: np.ndarray, weights: np.ndarray) -> np.ndarray:
    tensors = (torch.from_numpy(np.nan_to_num(x).astype(float)) for x in (rates, weights))
    with torch.no_grad():
        return np.where(np.isnan(rates).any(-1), np.nan, objective(*tensors).numpy())
