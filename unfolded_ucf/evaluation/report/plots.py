"""The plots of a comparison, a study and the benchmark."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from operator import itemgetter
from pathlib import Path
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator, ScalarFormatter

from unfolded_ucf.base.terminal import counted
from unfolded_ucf.drawing.style import Look, drawing, look, looks, plain_text
from unfolded_ucf.evaluation.config import COLUMNS, Study
from unfolded_ucf.evaluation.intervals import interval
from unfolded_ucf.evaluation.scores import INTERVALS
from unfolded_ucf.methods.registry import METHODS
from unfolded_ucf.problem.objectives import OBJECTIVES

Row = dict[str, Any]
ByMethod = Mapping[str, np.ndarray]
Looks = Mapping[tuple[str, str], Look]
_scheme = itemgetter("scheme", "method")
_LOGARITHMIC = ("ms_per_drop", "multiplications", "scalars", "stationarity")
_LABELS = COLUMNS | {
    "case": " ",
    "objective": "Objective",
    "steps": "Iterations or layers",
    "scenario.power_w": "Power per AP (W)",
    "scenario.antennas": "Antennas per AP, N",
    "scenario.user_antennas": "Antennas per user, Q",
    "scenario.bandwidth_mhz": "Bandwidth (MHz)",
    "scenario.snr_db": "Power over noise (dB)",
    "scenario.users": "Users, K",
    "scenario.aps": "APs, L",
    "scenario.phase_error_deg": "Phase error of each AP (degrees, rms)",
    "scenario.power_limit": "Power limit on each",
    "scenario.speed_kmh": "Speed (km/h)",
    "scenario.coherence_symbols": "Symbols in a block (rates are net)",
    "feedback.bits": "Bits for each gain",
    "pilots.power_w": "Pilot power (W)",
}
_PARAMETER_GROUPS = {
    "beta": "Series factors β",
    "momentum": "Series momenta m",
    "memory": "Memory",
    "weights": "Users' weights",
}


def _axis(measure: str) -> str:
    """Label an axis with an objective's measure. A plugin's objective gets no unit."""
    own = measure.removeprefix("weighted ") in OBJECTIVES
    return plain_text(measure) if own else f"{measure.capitalize()} (bit/s/Hz)"


@contextmanager
def _grid(
    stem: Path, rows: int, columns: int, margin: float = 0.3, **shared: Any
) -> Iterator[np.ndarray]:
    """Open a grid of axes. On exit, one legend goes beside it, of the lines that have a `gid`."""
    with drawing(3.5 * columns + 2.2, 2.9 * rows + margin, stem) as figure:
        grid = figure.subplots(rows, columns, squeeze=False, **shared)
        yield grid
        lines: dict[str, Any] = {}
        for line in (line for axes in grid.flat for line in axes.lines if line.get_gid()):
            lines.setdefault(line.get_gid(), line)
        if lines:
            labels = [f" {plain_text(label)}" for label in lines]  # a leading _ would hide a label
            figure.legend(lines.values(), labels, loc="outside right upper", frameon=False)


def _curve(axes: Axes, x: Any, y: Any, half: Any, style: Look) -> None:
    """Draw a line, with a band of ± `half` for its interval."""
    axes.plot(x, y, markevery=None if len(x) <= 25 else 0.1, **style)
    y, half = np.asarray(y, float), np.asarray(half, float)
    axes.fill_between(x, y - half, y + half, color=style["color"], alpha=0.12, linewidth=0)


def _points(axes: Axes, x: Any, y: Any, half: Any, style: Look) -> None:
    """Draw points with error bars and no line, as nothing lies between named values."""
    axes.plot(x, y, **style)[0].set_linestyle("")
    axes.errorbar(x, y, np.asarray(half, float), linestyle="", color=style["color"])


def _level(axes: Axes, y: float, style: Look, x: float | None = None) -> None:
    """Draw a method that has no iterations as a thin line across the axes, marked at any own x."""
    keys: Look = {"transform": axes.get_yaxis_transform(), "markevery": [], "linewidth": 0.8}
    axes.plot([0, 1], [y, y], scalex=False, **keys, **style)
    if x is not None:
        axes.plot([x], [y], **style)


def plot_traces(traces: ByMethod, measure: str, of_rows: bool, stem: Path) -> None:
    """Plot the objective's `measure` against the layer or iteration, from values [depth, drop]."""
    with _grid(stem, 1, 1) as grid:
        axes = grid[0, 0]
        for name, values in traces.items():
            means, style = np.nanmean(values, 1), look(name) | {"gid": name}
            if len(values) == 1:
                _level(axes, means[0], style)
            else:
                _curve(axes, range(len(values)), means, [interval(x) for x in values], style)
        shown = (
            f"First {counted(values.shape[1], 'drop')}{', middle time and subcarrier' * of_rows}"
        )
        axes.set_title(f"{shown}, 95% intervals")
        deepest = max(len(values) for values in traces.values()) - 1
        axes.set_xscale("symlog", linthresh=5, linscale=1.5)
        ticks = [n for n in (0, 1, 2, 3, 4, 5, 10, 20, 50, 100, 1000, 10_000) if n <= deepest]
        axes.set_xticks(ticks, map(str, ticks))
        axes.set(xlabel=_LABELS["steps"], ylabel=_axis(measure), xlim=(-0.2, 1.15 * deepest + 0.2))


def plot_slots(sum_rates: ByMethod, stem: Path) -> None:
    """Plot the sum-rates [slot, drop] against the slot."""
    with _grid(stem, 1, 1) as grid:
        for name, values in sum_rates.items():
            half, style = [interval(x) for x in values], look(name) | {"gid": name}
            _curve(grid[0, 0], range(len(values)), values.mean(1), half, style)
        title = f"{counted(values.shape[1], 'drop')}, 95% intervals"
        grid[0, 0].set(title=title, xlabel="Slot", ylabel=_LABELS["sum_rate"])


def plot_cdfs(values: ByMethod, rates: ByMethod, measure: str, stem: Path) -> None:
    """Plot the distributions of the measure's `values` [drop], and of the users' `rates`."""
    with _grid(stem, 1, 2, sharey=True) as grid:
        for name in rates:
            for axes, samples in zip(grid[0], (values[name], rates[name].ravel()), strict=True):
                shares = np.linspace(0, 1, min(samples.size, 500) + 1)
                points = np.nanquantile(samples, shares, method="inverted_cdf")
                style = look(name) | {"gid": name}
                axes.plot(points, shares, drawstyle="steps-post", markevery=0.2, **style)
        grid[0, 0].set(xlabel=_axis(measure), ylabel="CDF")
        grid[0, 1].set(xlabel="User rate (bit/s/Hz)")


def plot_sweep(study: Study, rows: Sequence[Row], stem: Path) -> None:
    """Plot a row of panels for each y, and a column for each varied key, x and `panel`."""
    styles = looks(map(_scheme, rows))
    panels = list(dict.fromkeys((row["vary"], x, row["panel"]) for x in study.x for row in rows))
    margin = 2.0 if len(study.cases) > 4 else 0.3  # for their names, which stand upright
    with _grid(stem, len(study.y), len(panels), margin, sharey=not study.beside and "row") as grid:
        for column, (key, x, panel) in enumerate(panels):
            shown = [row for row in rows if (row["vary"], row["panel"]) == (key, panel)]
            if study.plot_slots and key == "case":
                _slot_panel(grid[0, column], shown, styles)
                continue
            beside = (f"{name}={x}" for name, x in study.keys_beside(key).items())
            grid[0, column].set_title(plain_text(", ".join(filter(None, [panel, *beside]))))
            for axes, y in zip(grid[:, column], study.y, strict=True):
                _panel(axes, shown, styles, x, y, study.log_x)
                axes.set_xlabel(plain_text(_LABELS.get(key) or key if x == "value" else _LABELS[x]))
                axes.set_ylabel("" if column else fill(_LABELS[y], 46))


def _slot_panel(axes: Axes, rows: Sequence[Row], styles: Looks) -> None:
    """Draw the one case of a study against the slot."""
    for row in rows:
        rates = np.array(row["sum_rate_by_slot"].split(), float)
        _curve(axes, range(len(rates)), rates, 0, styles[_scheme(row)])
    axes.set(title=plain_text(rows[0]["value"]), xlabel="Slot", ylabel=_LABELS["sum_rate"])


def _panel(axes: Axes, rows: Sequence[Row], styles: Looks, x: str, y: str, log_x: bool) -> None:
    values = list(dict.fromkeys(row["value"] for row in rows))
    named = x == "value" and any(isinstance(value, str) for value in values)
    for scheme, style in styles.items():
        own = [row for row in rows if _scheme(row) == scheme and row[y] is not None]
        if x != "ms_per_drop" and [(row["vary"], row["value"]) for row in own] == [("steps", 0)]:
            _level(axes, own[0][y], style, None if x == "value" else own[0][x])
            continue
        # A logarithmic axis has no place for zero.
        on_log = [c for c in ([y] if x == "scalars" else [x, y]) if c in _LOGARITHMIC]
        if own := [row for row in own if row[x] is not None and all(row[c] for c in on_log)]:
            xs = [values.index(row["value"]) if named else row[x] for row in own]
            half = [row[INTERVALS[y]] if y in INTERVALS else 0 for row in own]
            (_points if named else _curve)(axes, xs, [row[y] for row in own], half, style)
    if x.endswith("rate"):  # no axis says which point is which value
        for row in {row["value"]: row for row in rows}.values():
            name, place = plain_text(str(row["value"])), (row[x], row[y])
            axes.annotate(name, place, (7, 4), textcoords="offset points", fontsize=8)
        low, high = axes.get_xlim()
        axes.set_xlim(low, high + 0.45 * (high - low))
    if y in _LOGARITHMIC and axes.lines:
        axes.set_yscale("log")
    if named:
        axes.set_xticks(range(len(values)), [plain_text(str(value)) for value in values])
        axes.set_xlim(-0.5, len(values) - 0.5)
        axes.tick_params("x", labelrotation=90 if len(values) > 4 else 0)
    elif x == "scalars" and any(row[x] for row in rows) and any(row[x] == 0 for row in rows):
        axes.set_xscale("symlog", linthresh=100, linscale=0.5)  # for those that exchange nothing
        axes.set_xlim(left=-20)
    elif x in _LOGARITHMIC:
        axes.set_xscale("log" if any(row[x] for row in rows) else "linear")
    elif x == "value" and log_x:
        axes.set_xscale("log" if min(values) > 0 else "symlog")
        axes.set_xticks(values, [f"{value:g}" for value in values])
        axes.xaxis.set_minor_locator(NullLocator())
        if min(values) == 0:
            axes.set_xlim(-0.2, 1.2 * max(values) + 0.2)
    elif x == "value" and all(value % 1 == 0 for value in values):
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 8, 10]))


def plot_sweep_cdfs(rows: Sequence[Row], stem: Path) -> None:
    """Plot the users' rates' distribution: a panel for each value, a line for each scheme."""
    styles = looks(map(_scheme, rows))
    values = list(dict.fromkeys(row["value"] for row in rows))
    with _grid(stem, 1, len(values), sharex=True, sharey=True) as grid:
        for row in rows:
            axes = grid[0, values.index(row["value"])]
            rates = np.array(row["user_rate_quantiles"].split(), float)
            axes.plot(rates, np.linspace(0, 1, len(rates)), markevery=0.2, **styles[_scheme(row)])
            axes.set(title=plain_text(str(row["value"])), xlabel="User rate (bit/s/Hz)")
        grid[0, 0].set_ylabel("CDF")


def plot_learned(learned: Mapping[str, Mapping[int, float]], stem: Path) -> None:
    """Plot the learned β, momenta and step parameters against the layer. Layer 0 is the start."""
    groups: dict[str, list[str]] = {}
    for name in learned:
        other = "Update" if name in ("eta", "e", "q", "nu") else "Curvature"
        groups.setdefault(_PARAMETER_GROUPS.get(name.split("_")[0], other), []).append(name)
    with drawing(2.4 * len(groups), 3.6, stem) as figure:
        grid = figure.subplots(1, len(groups), squeeze=False)
        for axes, (title, names) in zip(grid[0], groups.items(), strict=True):
            for index, name in enumerate(names):
                layers, marker = learned[name], "+x1234"[index % 6]  # which no method has
                axes.plot(list(layers), list(layers.values()), label=name, marker=marker, ms=6)
            axes.set(title=title, xlabel="Layer")
            if title == "Curvature":
                axes.set_yscale("log")
                axes.yaxis.set_major_formatter(ScalarFormatter())
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
            axes.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.2))


def plot_speed(rows: Sequence[Row], measure: str, stem: Path) -> None:
    """Plot the measure against one thread's time and its quartiles, in batches and for one drop."""

    def scheme(row: Row) -> tuple[str, str]:
        """A rival's name, such as "tuned wmmse, at once", has its method's among its words."""
        name, mode = row["method"], row["mode"]
        method = next((word for word in name.replace(",", "").split() if word in METHODS), name)
        return name if mode == "eager" else f"{name}, {mode}", method

    rows = [row for row in rows if row["threads"] == 1 and row["stage"] == "precoding"]
    styles = looks(map(scheme, rows))
    batches = sorted({row["batch"] for row in rows}, reverse=True)
    margin = max(0.3, 0.2 * len(styles) - 2.6)  # for the legend
    with _grid(stem, 1, len(batches), margin, sharey=True, sharex=True) as grid:
        for row in rows:
            axes = grid[0, batches.index(row["batch"])]
            style = styles[scheme(row)] | {"linestyle": "", "markersize": 7}
            axes.plot(row["ms_per_drop"], row["sum_rate"], **style)
            axes.hlines(row["sum_rate"], row["ms_q1"], row["ms_q3"], color=style["color"])
        for axes, batch in zip(grid[0], batches, strict=True):
            title = "One drop at a time" if batch == 1 else f"Batches of {batch:g}"
            axes.set(xscale="log", xlabel=_LABELS["ms_per_drop"], title=title)
        grid[0, 0].set_ylabel(_axis(measure))
