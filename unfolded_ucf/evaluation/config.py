"""The schema of `evaluate.py`. docs/keys.md lists each key."""

from dataclasses import dataclass, field, make_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from unfolded_ucf.base import limits
from unfolded_ucf.base.errors import InputError, warn
from unfolded_ucf.base.settings import PLUGIN_HINT, Settings, among, flatten, within
from unfolded_ucf.methods.method import Method
from unfolded_ucf.methods.registry import METHODS
from unfolded_ucf.runs.job import Job
from unfolded_ucf.unfolded.checkpoints import AUTO, locate

COLUMNS = {
    "sum_rate": "Sum-rate (bit/s/Hz)",
    "settled_sum_rate": "Sum-rate in the second half of the slots (bit/s/Hz)",
    "weighted_sum_rate": "Weighted sum-rate (bit/s/Hz)",
    "min_rate": "Weakest user's rate (bit/s/Hz)",
    "geometric_mean_rate": "Geometric mean of the users' rates (bit/s/Hz)",
    "objective_value": "The objective's measure",
    "percent_of_best": "Percent of the best classical rate",
    "percent_of_socp": "Percent of the max-min optimum",
    "stationarity": "Stationarity gap, median",
    "user_rate_p5": "5th-percentile user rate (bit/s/Hz)",
    "layers": "Layers a drop, on average",
    "ms_per_drop": "Time per drop (ms)",
    "multiplications": "Real multiplications per drop",
    "scalars": "Real scalars exchanged per drop",
}
"""What a study measures at each point, and the axis label of each."""


@dataclass(frozen=True, kw_only=True)
class Study(Settings):
    """What varies, which schemes are compared, and what is plotted."""

    section = "study."

    name: str = "study"
    """The name of the files that it writes. Unless set, it is that of its own file."""
    kind: str = among("sweep", ("sweep", "speed", "calls", "hunt"))
    """A sweep, the benchmark, that benchmark's table of calls, or a hunt in random cases."""
    vary: dict[str, Any] = field(default_factory=dict)
    """Evaluation keys, each with a list of values. Each key is swept in its own panel."""
    beside: dict[str, Any] = field(default_factory=dict)
    """For a key of `vary`, the evaluation keys that hold only while it is swept."""
    cases: dict[str, dict[str, Any] | None] = field(default_factory=dict)
    """For each label, several evaluation keys at once. Quote a label that looks like a number."""
    schemes: dict[str, Any] = field(default_factory=dict)
    """For each label, a method's name; or its `method`, `label`, `panel` and evaluation keys."""
    drops: int | None = within(None, 1, limits.DROPS)
    """The study's own number of drops, which gives way to yours and to a channel file."""
    drawn: dict[str, Any] = field(default_factory=dict)
    """The study's own scenario keys, which give way in the same manner."""
    x: tuple[str, ...] = among(("value",), ("value", *COLUMNS))
    """The columns to plot against."""
    y: tuple[str, ...] = among(("sum_rate",), COLUMNS)
    """The columns to plot."""
    log_x: bool = False
    """Whether the axis of the values is logarithmic."""
    plot_learned: bool = False
    """Whether to plot the model's parameters too."""
    plot_cdfs: bool = False
    """Whether to plot the users' rates at each value too."""
    plot_slots: bool = False
    """Whether to draw the study's one case against the slot."""
    rounds: int = within(5, 1, 1000)
    """How often a time is measured."""
    export: bool = False
    """Whether the benchmark times an exported `.pt2` package too."""
    earlier: str | None = None
    """Another checkout, whose plain call the table of calls times beside ours."""
    scenarios: int = within(200, 1, 10_000)
    """The number of cases that a hunt draws."""

    def __post_init__(self) -> None:
        for group, labels in (("cases", self.cases), ("schemes", self.schemes)):
            labels = labels if isinstance(labels, dict) else {}
            if misread := [label for label in labels if isinstance(label, float | bool)]:
                warn(
                    f"YAML read a label of study.{group} as {misread[0]} and not as text, so one "
                    'of the same value would replace it: quote such labels, as in "3.10" or "no"'
                )
        super().__post_init__()

    def check(self) -> None:
        if not self.name.replace("-", "").replace("_", "").replace(".", "").isalnum():
            raise InputError(f"study.name={self.name!r} names files: use letters, digits, - and _")
        if not (self.x and self.y):
            raise InputError("study.x and study.y each need a column, as in study.y=[sum_rate]")
        if self.plot_slots and sum(keys is not None for keys in self.cases.values()) > 1:
            raise InputError("study.plot_slots draws one of study.cases against the slot: keep one")
        for name in flatten(self.beside):
            if not any(name.startswith(f"{key}.") for key in flatten(self.vary)):
                raise InputError(f"study.beside.{name} is beside no key of study.vary: remove it")

    def keys_beside(self, varied: str) -> dict[str, Any]:
        """Return the keys that hold only while that key of `vary` is swept."""
        keys, start = flatten(self.beside).items(), f"{varied}."
        return {key.removeprefix(start): x for key, x in keys if key.startswith(start)}


_OPTIONS = [(name, type(m.options), m.options) for name, m in METHODS.items() if m.options]
if TYPE_CHECKING:
    _WithOptions = Job
else:
    _WithOptions = make_dataclass("Options", _OPTIONS, bases=(Job,), frozen=True, kw_only=True)


@dataclass(frozen=True, kw_only=True)
class Evaluation(_WithOptions):
    """One comparison or study. It also has a group of keys for each method that has options."""

    checkpoint: str | None = None
    """A shipped model's name, or a file. Unset, it is `auto`."""
    methods: tuple[str, ...] | None = among(None, METHODS, hint=PLUGIN_HINT)
    """The methods to compare. Unset, they are the usual ones that suit the problem."""
    drops: int | None = within(None, 1, limits.DROPS)
    """The number of drops. Unset, it is 200; 10 under `hardening`; or all of a file."""
    batch_size: int | None = within(None, 1, 65_536)
    """The drops that are worked on at once. Unset, they are as many as fit, up to 256."""
    precision: str = among("float32", ("float32", "float64"))
    """The precision of the channels and networks. Solvers in torch always have float64."""
    aware: bool = True
    """False tells no method of the radio's flaws, or of the bound."""
    slots: bool | None = None
    """Whether a drop's times are slots. Unset, they are if users move or a tracker runs."""
    save_precoders: bool = False
    """Whether to save each method's precoders."""
    steps: int | None = within(None, 0, limits.ITERATIONS)
    """Stop solvers and networks after this many iterations or layers."""
    study: Study | None = None
    replot: str | None = None
    """A study's CSV, to plot again."""

    def check(self) -> None:
        super().check()
        if self.methods == ():
            raise InputError("methods is empty: name at least one, as in methods=[rzf,unfolded]")
        if self.study and self.save_precoders:
            raise InputError("a study saves no precoders: drop study=, or save_precoders=true")

    @property
    def chosen_methods(self) -> tuple[str, ...]:
        """The methods that were asked for, or else the standard ones that suit."""
        suited = (m for m in METHODS.values() if self.knows_errors or not m.is_robust)
        return tuple(dict.fromkeys(self.methods or (m.name for m in suited if m.is_standard)))

    def method(self, name: str, use_kernel: bool = False) -> Method:
        """Return the method of that name, with this config's options for it."""
        method = METHODS[name]
        return method.with_options(method.options and getattr(self, name), use_kernel)

    @property
    def knows_errors(self) -> bool:
        """Whether the channels are estimates, with errors of a known variance."""
        return bool(self.pilots.power_w or self.channels.error_key not in (None, "", "none"))

    @property
    def has_estimates(self) -> bool:
        """Whether the APs know other channels than those that are scored."""
        return bool(self.pilots.power_w or self.channels.estimate_key)

    @property
    def names_model(self) -> bool:
        """Whether the user has chosen the model, and not left that to us."""
        return self.checkpoint not in (None, "", AUTO)

    @property
    def model_path(self) -> Path:
        """The checkpoint that was asked for, or else the shipped one that suits."""
        return locate(self.checkpoint, self.signal, self.knows_errors, self.objective, self.bound)
