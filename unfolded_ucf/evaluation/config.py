"""The schema of `evaluate.py`. docs/evaluation.md explains each key."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from unfolded_ucf.base import limits
from unfolded_ucf.base.errors import InputError
from unfolded_ucf.base.settings import PLUGIN_HINT, Settings, among, within
from unfolded_ucf.classical.lbfgs import Lbfgs
from unfolded_ucf.classical.wsmse import RobustWmmse, Solver, Wmmse, Wsmse
from unfolded_ucf.methods.registry import NETWORKS, ONE_SHOT, SOLVERS
from unfolded_ucf.problem.objectives import OBJECTIVES
from unfolded_ucf.runs.job import Job
from unfolded_ucf.unfolded.checkpoints import locate

STANDARD_METHODS = (
    *("mrt", "zf", "rzf", "rzf_equal", "paper", "wsmse", "wmmse", "robust_wmmse"),
    *("lbfgs", "best"),
    *("untrained", "unfolded"),
)
COLUMNS = {
    "sum_rate": "Sum-rate (bit/s/Hz)",
    "weighted_sum_rate": "Weighted sum-rate (bit/s/Hz)",
    "min_rate": "Weakest user's rate (bit/s/Hz)",
    "geometric_mean_rate": "Geometric mean of the users' rates (bit/s/Hz)",
    "objective_value": "The objective's measure",
    "percent_of_best": "Percent of the best classical rate",
    "percent_of_socp": "Percent of the max-min optimum",
    "stationarity": "Stationarity gap, median",
    "user_rate_p5": "5th-percentile user rate (bit/s/Hz)",
    "ms_per_drop": "Time per drop (ms)",
    "multiplications": "Real multiplications per drop",
    "scalars": "Real scalars exchanged per drop",
}
"""What a study measures at each point, and the axis label of each."""
INTERVALS = {
    "sum_rate": "ci95",
    "weighted_sum_rate": "weighted_ci95",
    "min_rate": "min_rate_ci95",
    "geometric_mean_rate": "geometric_mean_rate_ci95",
    "objective_value": "objective_ci95",
    "percent_of_best": "percent_of_best_ci95",
    "percent_of_socp": "percent_of_socp_ci95",
}
"""The columns that have a 95% interval, and the name of its half-width."""


@dataclass(frozen=True, kw_only=True)
class Study(Settings):
    """What varies, which schemes are compared, and what is plotted. See docs/studies.md.

    `drops`, and the scenario keys in `drawn`, give way to the user's own and to a channel file.
    """

    section = "study."

    name: str = "study"
    kind: str = among("sweep", ("sweep", "speed"))
    vary: dict[str, Any] = field(default_factory=dict)
    cases: dict[str, dict[str, Any] | None] = field(default_factory=dict)
    schemes: dict[str, Any] = field(default_factory=dict)
    drops: int | None = within(None, 1, limits.DROPS)
    drawn: dict[str, Any] = field(default_factory=dict)
    x: tuple[str, ...] = among(("value",), ("value", *COLUMNS))
    y: tuple[str, ...] = among(("sum_rate",), COLUMNS)
    log_x: bool = False
    plot_learned: bool = False
    plot_cdfs: bool = False
    rounds: int = within(5, 1, 1000)
    export: bool = False

    def check(self) -> None:
        if not self.name.replace("-", "").replace("_", "").replace(".", "").isalnum():
            raise InputError(f"study.name={self.name!r} names files: use letters, digits, - and _")
        if not (self.x and self.y):
            raise InputError("study.x and study.y each need a column, as in study.y=[sum_rate]")


@dataclass(frozen=True, kw_only=True)
class Evaluation(Job):
    """One comparison, or one study. `steps` stops the iterative methods early."""

    checkpoint: str | None = None
    methods: tuple[str, ...] | None = among(None, ONE_SHOT, SOLVERS, NETWORKS, hint=PLUGIN_HINT)
    drops: int | None = within(None, 1, limits.DROPS)
    batch_size: int | None = within(None, 1, 65_536)
    precision: str = among("float32", ("float32", "float64"))
    save_precoders: bool = False
    steps: int | None = within(None, 0, limits.ITERATIONS)
    paper: Solver = Solver()
    wsmse: Wsmse = Wsmse()
    wmmse: Wmmse = Wmmse()
    robust_wmmse: RobustWmmse = RobustWmmse()
    lbfgs: Lbfgs = Lbfgs()
    study: Study | None = None
    replot: str | None = None

    def check(self) -> None:
        super().check()
        if self.methods == ():
            raise InputError("methods is empty: name at least one, as in methods=[rzf,unfolded]")
        if OBJECTIVES[self.objective].is_nonsmooth and (
            stopping := [name for name in SOLVERS if getattr(self, name).tolerance]
        ):
            raise InputError(
                f"{stopping[0]}.tolerance needs a gradient, which objective={self.objective} lacks "
                "at its optimum: unset it, and compare with socp or best"
            )
        if self.study and self.save_precoders:
            raise InputError("a study saves no precoders: drop study=, or save_precoders=true")

    @property
    def chosen_methods(self) -> tuple[str, ...]:
        """The methods that were asked for, or else the standard ones."""
        standard = (
            name for name in STANDARD_METHODS if name != "robust_wmmse" or self.knows_errors
        )
        return tuple(dict.fromkeys(self.methods or standard))

    @property
    def knows_errors(self) -> bool:
        """Whether the channels are estimates, with errors of a known variance."""
        return bool(self.pilots.power_w or self.channels.error_key)

    @property
    def has_estimates(self) -> bool:
        """Whether the APs know other channels than those that are scored."""
        return bool(self.pilots.power_w or self.channels.estimate_key)

    @property
    def model_path(self) -> Path:
        """The checkpoint that was asked for, or else the shipped one that suits."""
        return locate(self.checkpoint, self.signal, self.knows_errors, self.objective)
