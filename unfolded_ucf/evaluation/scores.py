"""What methods achieved on the same drops, and the figures that follow."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from unfolded_ucf.evaluation.intervals import interval, mean, paired_percent
from unfolded_ucf.methods.networks import UNTRAINED
from unfolded_ucf.methods.registry import METHODS
from unfolded_ucf.problem.objectives import MAX_MIN, PROPORTIONAL_FAIR, SUM_RATE, Objective
from unfolded_ucf.problem.progress import Progress
from unfolded_ucf.tracking.episodes import second_half

YARDSTICKS = [name for name, method in METHODS.items() if method.is_yardstick]
INTERVALS = {
    "sum_rate": "ci95",
    "settled_sum_rate": "settled_ci95",
    "weighted_sum_rate": "weighted_ci95",
    "min_rate": "min_rate_ci95",
    "geometric_mean_rate": "geometric_mean_rate_ci95",
    "objective_value": "objective_ci95",
} | {f"percent_of_{name}": f"percent_of_{name}_ci95" for name in YARDSTICKS}
"""The figures that have a 95% interval, and the name of its half-width."""


@dataclass
class Score:
    """One method's outcome. A row is a drop's time and subcarrier. Counts are over all rows."""

    rates: np.ndarray
    """The rates [row, user], which are NaN where its solve failed."""
    stationarity: np.ndarray | None
    """The stationarity gap [row], for a method with iterations or layers."""
    engine: str = ""
    seconds: float = 0.0
    scalars: float = 0.0
    trace: np.ndarray | None = None
    """The objective's measure on the `traced` rows, [depth, row]."""
    converged: int = 0
    iterations: int = 0
    depth: int | None = None
    """The most layers that a network may run."""
    progress: Progress | None = None
    """How far each row came, in a network with exits."""
    tuning: dict[str, float | str] | None = None
    """The settings that were chosen for it in slots."""


@dataclass
class Scores:
    """A comparison's outcome. `weights` and `has_link` are [drop, user]."""

    methods: dict[str, Score]
    rows_per_drop: int
    objective: Objective
    weights: np.ndarray
    """The users' own weights, or else 1."""
    has_link: np.ndarray
    """Whether a user has any link. Only the sums and the percentile count the others."""
    slots: int = 0
    """The number of a drop's slots, or 0 if its times were not run as such."""
    weighted: bool = False
    selection_seconds: float = 0.0
    traced: slice | None = None
    """The rows that have a trace: the middle one of each of the first drops."""

    def rates(self, name: str) -> np.ndarray:
        """Average the rates over each drop's rows, which are not independent: [drop, user]."""
        rows = self.methods[name].rates
        return rows.reshape(-1, self.rows_per_drop, rows.shape[-1]).mean(1, dtype=float)

    def by_slot(self, name: str) -> np.ndarray:
        """Return the sum-rates [slot, drop]."""
        sums = self.methods[name].rates.sum(-1, dtype=float)
        return sums.reshape(len(self.weights), self.slots, -1).mean(-1).T

    def values(self, name: str) -> np.ndarray:
        """Return each drop's objective value, by which every comparison goes."""
        return self.measured(self.rates(name))

    def unfinished(self, name: str) -> np.ndarray:
        """Tell which drops a network with exits has left unfinished, in any of their rows."""
        if (progress := self.methods[name].progress) is None:
            return np.zeros(len(self.weights), bool)
        return progress.unfinished.view(len(self.weights), -1).any(1).cpu().numpy()

    def traces(self) -> dict[str, np.ndarray]:
        """Return each method's values [depth, row] on the `traced` rows."""
        ends = {name: self.measured(s.rates[self.traced])[None] for name, s in self.methods.items()}
        return ends | {name: s.trace for name, s in self.methods.items() if s.trace is not None}

    def measured(self, rates: np.ndarray) -> np.ndarray:
        """Return the objective's value for the first drops' rates [..., drop, user]."""
        return _measure(self.objective, rates, (self.weights * self.has_link)[: rates.shape[-2]])

    def summary(self, name: str) -> dict[str, float | None]:
        """Return one method's figures for results.json, over the drops that it solved."""
        score, rates, values = self.methods[name], self.rates(name), self.values(name)
        count, solved = len(rates), ~np.isnan(rates).any(-1)
        samples = {
            "sum_rate": rates.sum(-1),
            "weighted_sum_rate": _measure(SUM_RATE, rates, self.weights),
            "min_rate": _measure(MAX_MIN, rates, self.has_link),
            "geometric_mean_rate": _measure(PROPORTIONAL_FAIR, rates, self.has_link),
            "objective_value": values,
        }
        if self.slots:
            samples["settled_sum_rate"] = self.by_slot(name)[second_half(self.slots)].mean(0)
        figures: dict[str, float | None] = {}
        for key, sample in samples.items():
            figures |= {key: mean(sample), INTERVALS[key]: interval(sample)}
        figures |= {
            "user_rate_p5": float(np.percentile(rates[solved], 5)) if solved.any() else None,
            "ms_per_drop": 1000 * score.seconds / count,
            "scalars": None if math.isnan(score.scalars) else score.scalars / count,
        }
        if METHODS[name].may_fail:
            figures["failed_drops"] = int((~solved).sum())
        for other in filter(self.methods.__contains__, YARDSTICKS):
            key = f"percent_of_{other}"
            figures[key], figures[INTERVALS[key]] = paired_percent(values, self.values(other))
        if UNTRAINED.name in self.methods:
            gain = values - self.values(UNTRAINED.name)
            figures |= {"gain_over_untrained": mean(gain), "gain_ci95": interval(gain)}
        if score.stationarity is not None:
            figures["stationarity"] = float(np.median(score.stationarity))
        if score.progress:
            layers = score.progress.layers
            figures |= {"layers": float(layers.double().mean()), "most_layers": int(layers.max())}
            figures["unfinished_drops"] = int(self.unfinished(name).sum())
        elif score.depth is not None:
            figures |= {"layers": score.depth, "most_layers": score.depth}
        if score.iterations:
            figures["converged"] = score.converged / len(score.rates)
            figures["iterations"] = score.iterations / len(score.rates)
        return figures


def _measure(objective: Objective, rates: np.ndarray, weights: np.ndarray) -> np.ndarray:
    tensors = (torch.from_numpy(np.nan_to_num(x).astype(float)) for x in (rates, weights))
    with torch.no_grad():
        return np.where(np.isnan(rates).any(-1), np.nan, objective(*tensors).numpy())
