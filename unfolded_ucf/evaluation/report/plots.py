"""Plots, as PNG and PDF. They use no pyplot state, so they need no display."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator, ScalarFormatter

from unfolded_ucf.base.storage import replacing
from unfolded_ucf.base.terminal import printable
from unfolded_ucf.evaluation.config import COLUMNS, INTERVALS, Study
from unfolded_ucf.evaluation.intervals import interval
from unfolded_ucf.problem.objectives import OBJECTIVES

Row = dict[str, Any]
_STYLE: Any = {
    "font.size": 9,
    "axes.grid": True,
    "grid.alpha": 0.3,
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
}
_COLOURS = (
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9"),
    *("#000000", "#999999", "#d55e00", "#882255", "#999933"),
    *("#332288", "#44aa99", "#aa4499", "#663300"),
)
_MARKERS = "osv^DxP*<>"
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
    "pilots.power_w": "Pilot power (W)",
}


def _text(label: str) -> str:
    """A user's label, kept from being parsed as mathematics."""
    return printable(label).replace("$", r"\$")


def _axis(measure: str) -> str:
    """The label of an objective's measure. We do not know the unit of a user's own."""
    own = measure.removeprefix("weighted ") in OBJECTIVES
    return _text(measure) if own else f"{measure.capitalize()} (bit/s/Hz)"


def _look(index: int) -> dict[str, Any]:
    """Markers differ as well as colours, for print in grey."""
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "marker": _MARKERS[(index + index // 10) % 10],
    }


@contextmanager
def _figure(
    stem: Path, rows: int, columns: int, margin: float = 0.3, **shared: Any
) -> Iterator[np.ndarray]:
    """A grid of axes. On exit, one legend goes beside it and both files are written."""
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(3.5 * columns + 2.2, 2.9 * rows + margin), layout="constrained")
        grid = figure.subplots(rows, columns, squeeze=False, **shared)
        yield grid
        lines = {
            line.get_gid(): line for axes in grid.flat for line in axes.lines if line.get_gid()
        }
        if lines:
            labels = [f" {_text(label)}" for label in lines]  # a leading _ would hide a label
            figure.legend(lines.values(), labels, loc="outside right upper", frameon=False)
        for suffix in ("png", "pdf"):
            with replacing(stem.with_name(f"{stem.name}.{suffix}")) as file:
                figure.savefig(file, format=suffix, dpi=150)


def _curve(
    axes: Axes, label: str, index: int, x: Any, y: Any, half: Any, level: bool, named: bool = False
) -> None:
    """A line with its interval as a band; or for a one-shot method, a `level` line."""
    look = _look(index)
    if level:
        axes.axhline(y[0], color=look["color"], linestyle="--", linewidth=1, gid=label)
        return
    if named:  # nothing lies between named values
        axes.plot(x, y, gid=label, linestyle="", **look)
        axes.errorbar(x, y, np.asarray(half, float), linestyle="", color=look["color"])
        return
    axes.plot(x, y, gid=label, markevery=None if len(x) <= 25 else 0.1, **look)
    y, half = np.asarray(y, float), np.asarray(half, float)
    axes.fill_between(x, y - half, y + half, color=look["color"], alpha=0.12, linewidth=0)


def plot_traces(traces: Mapping[str, np.ndarray], measure: str, of_band: bool, stem: Path) -> None:
    """The objective's `measure` against the layer or iteration, from its values [depth, drop]."""
    with _figure(stem, 1, 1) as grid:
        axes = grid[0, 0]
        for index, (name, sums) in enumerate(traces.items()):
            half = [interval(at_depth) for at_depth in sums]
            _curve(axes, name, index, range(len(sums)), np.nanmean(sums, 1), half, len(sums) == 1)
        shown = f"First {sums.shape[1]} drops{', middle subcarrier' * of_band}"
        axes.set_title(f"{shown}, 95% intervals", fontsize=9)
        deepest = max(len(sums) for sums in traces.values()) - 1
        axes.set_xscale("symlog", linthresh=5, linscale=1.5)
        ticks = [n for n in (0, 1, 2, 3, 4, 5, 10, 20, 50, 100, 1000, 10_000) if n <= deepest]
        axes.set_xticks(ticks, map(str, ticks))
        axes.set(xlabel=_LABELS["steps"], ylabel=_axis(measure), xlim=(-0.2, 1.15 * deepest + 0.2))


def plot_cdfs(
    values: Mapping[str, np.ndarray], rates: Mapping[str, np.ndarray], measure: str, stem: Path
) -> None:
    """The distributions of the measure's `values` [drop], and of the users' `rates`."""
    with _figure(stem, 1, 2, sharey=True) as grid:
        for index, name in enumerate(rates):
            for axes, samples in zip(grid[0], (values[name], rates[name].ravel()), strict=True):
                shares = np.linspace(0, 1, min(samples.size, 500) + 1)
                points = np.nanquantile(samples, shares, method="inverted_cdf")
                axes.plot(
                    points, shares, drawstyle="steps-post", gid=name, markevery=0.2, **_look(index)
                )
        grid[0, 0].set(xlabel=_axis(measure), ylabel="CDF")
        grid[0, 1].set(xlabel="User rate (bit/s/Hz)")


def plot_sweep(study: Study, rows: Sequence[Row], stem: Path) -> None:
    """One row of panels per y; one column per varied key, x and `panel` of the schemes."""
    schemes = list(dict.fromkeys(row["scheme"] for row in rows))
    panels = list(dict.fromkeys((row["vary"], x, row["panel"]) for x in study.x for row in rows))
    margin = 2.0 if len(study.cases) > 4 else 0.3  # for their names, which stand upright
    with _figure(stem, len(study.y), len(panels), margin, sharey="row") as grid:
        for column, (key, x, panel) in enumerate(panels):
            shown = [row for row in rows if (row["vary"], row["panel"]) == (key, panel)]
            grid[0, column].set_title(_text(panel), fontsize=9)
            for axes, y in zip(grid[:, column], study.y, strict=True):
                _panel(axes, shown, schemes, x, y, study.log_x)
                axes.set_xlabel(_text(_LABELS.get(key) or key if x == "value" else _LABELS[x]))
                axes.set_ylabel("" if column else _LABELS[y])


def _panel(
    axes: Axes, rows: Sequence[Row], schemes: list[str], x: str, y: str, log_x: bool
) -> None:
    values = list(dict.fromkeys(row["value"] for row in rows))
    named = x == "value" and any(isinstance(value, str) for value in values)
    for index, scheme in enumerate(schemes):
        own = [row for row in rows if row["scheme"] == scheme]
        own = [row for row in own if row[y] is not None]
        level = x != "ms_per_drop" and [(r["vary"], r["value"]) for r in own] == [("steps", 0)]
        if not level:  # a logarithmic axis has no place for zero
            own = [r for r in own if all(r[c] for c in (x, y) if c in _LOGARITHMIC)]
        if own:
            xs = [values.index(row["value"]) if named else row[x] for row in own]
            half = [row[INTERVALS[y]] if y in INTERVALS else 0 for row in own]
            _curve(axes, scheme, index, xs, [row[y] for row in own], half, level, named)
            if x.endswith("rate") and index == len(schemes) - 1:  # no axis says which is which
                for row in own:
                    axes.annotate(
                        _text(str(row["value"])),
                        (row[x], row[y]),
                        (-4, -11),
                        textcoords="offset points",
                        ha="right",
                        fontsize=8,
                    )
    if y in _LOGARITHMIC and axes.lines:
        axes.set_yscale("log")
    if named:
        axes.set_xticks(range(len(values)), [_text(str(value)) for value in values])
        axes.tick_params("x", labelrotation=90 if len(values) > 4 else 0)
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
    """The distribution of the users' rates: a panel for each value, and a line for each scheme."""
    schemes = list(dict.fromkeys(row["scheme"] for row in rows))
    values = list(dict.fromkeys(row["value"] for row in rows))
    with _figure(stem, 1, len(values), sharex=True, sharey=True) as grid:
        for row in rows:
            axes, rates = (
                grid[0, values.index(row["value"])],
                np.array(row["user_rate_quantiles"].split(), float),
            )
            look = _look(schemes.index(row["scheme"]))
            axes.plot(
                rates, np.linspace(0, 1, len(rates)), gid=row["scheme"], markevery=0.2, **look
            )
            axes.set(title=_text(str(row["value"])), xlabel="User rate (bit/s/Hz)")
        grid[0, 0].set_ylabel("CDF")


def plot_learned(learned: Mapping[str, Mapping[int, float]], stem: Path) -> None:
    """The learned β, momenta and step parameters against the layer; layer 0 is the start."""
    groups: dict[str, list[str]] = {}
    for name in learned:
        kind = {
            "beta": "Series factors β",
            "momentum": "Series momenta m",
            "memory": "Memory",
            "weights": "Users' weights",
        }.get(name.split("_")[0])
        other = "Update" if name in ("eta", "e", "q", "nu") else "Regularisation"
        groups.setdefault(kind or other, []).append(name)
    with _figure(stem, 1, len(groups)) as grid:
        for axes, (title, names) in zip(grid[0], groups.items(), strict=True):
            for index, name in enumerate(names):
                layers = learned[name]
                axes.plot(list(layers), list(layers.values()), label=name, **_look(index))
            axes.set(title=title, xlabel="Layer")
            if title == "Regularisation":
                axes.set_yscale("log")
                axes.yaxis.set_major_formatter(ScalarFormatter())
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
            axes.legend(frameon=False, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.18))


def plot_speed(rows: Sequence[Row], measure: str, stem: Path) -> None:
    """The measure against time with its quartiles, in batches and for one drop, on one thread."""
    rows = [row for row in rows if row["threads"] == 1 and row["stage"] == "precoding"]
    labels = list(dict.fromkeys((row["method"], row["mode"]) for row in rows))
    batches = sorted({row["batch"] for row in rows}, reverse=True)
    with _figure(stem, 1, len(batches), sharey=True, sharex=True) as grid:
        for row in rows:
            axes, key = grid[0, batches.index(row["batch"])], (row["method"], row["mode"])
            look = _look(labels.index(key))
            label = key[0] if key[1] == "eager" else ", ".join(key)
            axes.plot(
                row["ms_per_drop"], row["sum_rate"], gid=label, linestyle="", markersize=6, **look
            )
            axes.hlines(row["sum_rate"], row["ms_q1"], row["ms_q3"], color=look["color"])
        for axes, batch in zip(grid[0], batches, strict=True):
            title = "One drop at a time" if batch == 1 else f"Batches of {batch:g}"
            axes.set(xscale="log", xlabel=_LABELS["ms_per_drop"], title=title)
        grid[0, 0].set_ylabel(_axis(measure))
