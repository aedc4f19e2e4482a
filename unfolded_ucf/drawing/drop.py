"""A picture of one drop: who serves whom, one AP's beams, and each user's rate.

Colours stand for methods alone.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from numpy import ndarray

from unfolded_ucf.base.arithmetic import squared
from unfolded_ucf.beams.beamspace import Codebook
from unfolded_ucf.channels.drops import Drops, Positions
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.drawing.style import drawing, look, plain_text

MOST_NUMBERED = 40
"""With more users or APs than this, marks of the usual size would cover the map."""
_WHOLE_TICKS: Any = {"integer": True, "min_n_ticks": 1, "nbins": 10, "steps": None}


def draw_drop(
    drop: Drops,
    scenario: Scenario,
    codebook: Codebook,
    beams: ndarray,
    rates: Mapping[str, ndarray],
    positions: Positions | None,
    stem: Path | None = None,
) -> Figure:
    """Draw the first drop, which must have its mask, with beams [AP, chain] and rates [user]."""
    assert drop.serving is not None
    serving = drop.serving[0].cpu().numpy()
    seen = codebook.to_beamspace((drop.h * drop.gain(scenario))[0].detach())
    power = squared(seen).mean((0, 3)).cpu().numpy()  # [AP, user, beam], over the noise
    busiest = int(serving.sum(1).argmax())
    with drawing(12, 4.2, stem) as figure:
        first, second, third = figure.subplots(1, 3, width_ratios=[1.15, 1, 1])
        if positions is None:
            _who_hears_whom(first, power.sum(-1), serving)
        else:
            _map(first, positions, serving, busiest)
        _beams(second, busiest, power[busiest], beams[busiest], serving[busiest], codebook)
        _rates(third, rates, scenario.users)
        below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.13)}
        for axes in (first, second, third):
            axes.legend(frameon=False, ncols=4, handlelength=1, **below)
    return figure


def _map(axes: Axes, positions: Positions, serving: ndarray, busiest: int) -> None:
    aps, users = (x[0].cpu().numpy() for x in (positions.aps_m, positions.users_m))
    ap, user = serving.nonzero()
    offset = aps[ap] - users[user]
    if positions.wrap_m:  # a link leaves by one edge, and comes in at the other
        offset -= positions.wrap_m * np.round(offset / positions.wrap_m)
        axes.set(xlim=(0, positions.wrap_m), ylim=(0, positions.wrap_m))
    for start in (users[user], aps[ap] - offset)[: 2 if positions.wrap_m else 1]:
        links = np.stack([start, start + offset], 1)
        axes.add_collection(LineCollection(list(links), colors="grey", linewidths=0.8))
    active, few = serving.sum(1) > 0, len(users) <= MOST_NUMBERED
    (x, y), size = aps.T, 30 if len(aps) <= MOST_NUMBERED else 10
    axes.scatter(x[active], y[active], s=size, c="black", marker="^", label="AP", zorder=3)
    if not active.all():
        axes.scatter(x[~active], y[~active], s=size, c="silver", marker="^", label="idle AP")
    axes.scatter(
        users[:, 0], users[:, 1], s=110 if few else 20, c="white", edgecolors="black", zorder=4
    )
    axes.scatter([], [], 50, "white", edgecolors="black", label="user")
    for k, (x, y) in enumerate(users if few else ()):
        axes.text(x, y, str(k), size=7, ha="center", va="center_baseline", zorder=5)
    x, y = aps[busiest]
    axes.scatter(x, y, 170, "none", marker="s", edgecolors="black", label=f"AP {busiest}")
    axes.set(title="Each user is served by a cluster of APs", xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal")


def _who_hears_whom(axes: Axes, snr: ndarray, serving: ndarray) -> None:
    snr_db = 10 * np.ma.log10(snr)  # blank where there is no channel
    image = axes.imshow(snr_db, aspect="auto", origin="lower", cmap="Greys")
    axes.figure.colorbar(image, ax=axes, label="SNR at full power (dB)")
    ap, user = serving.nonzero()
    size = min(20, 8000 / max(snr.shape) ** 1.7)
    axes.scatter(user, ap, size, "white", edgecolors="black", linewidths=size / 40, label="link")
    axes.set(title="Who hears whom", xlabel="User", ylabel="AP")
    axes.grid(False)
    axes.locator_params(**_WHOLE_TICKS)


def _beams(
    axes: Axes, ap: int, power: ndarray, beams: ndarray, serving: ndarray, codebook: Codebook
) -> None:
    """Show how strongly each beam of one AP reaches each user, from its power [user, beam]."""
    snr_db, (users, count) = 10 * np.ma.log10(power), power.shape
    top = snr_db.max() if snr_db.count() else 0
    image = axes.imshow(snr_db, "Greys", aspect="auto", origin="lower", vmin=top - 40, vmax=top)
    axes.figure.colorbar(image, ax=axes, label="SNR on the beam (dB)")
    chosen, own = beams[beams >= 0], serving.nonzero()[0]
    marks: Any = {"c": "black", "s": min(30, 2000 / max(users, count)), "clip_on": False}
    edge = users - 0.5
    axes.scatter(chosen, 0 * chosen + edge + 0.02 * users, marker="v", label="selected", **marks)
    axes.scatter(0 * own - 0.5 - 0.02 * count, own, marker=">", label="served", **marks)
    axes.set(xlim=(-0.5 - 0.04 * count, count - 0.5), ylim=(-0.5, edge + 0.04 * users))
    axes.set(title=f"AP {ap} selects {len(chosen)} of its {count} beams", ylabel="User")
    axes.set_xlabel("Beam" if 1 in codebook[:2] else "Beam, row by row")
    axes.grid(False)
    axes.locator_params(**_WHOLE_TICKS)


def _rates(axes: Axes, rates: Mapping[str, ndarray], count: int) -> None:
    users, width = np.arange(count), 0.8 / len(rates)
    for place, (name, values) in enumerate(rates.items()):
        x, label = users + (place + 0.5) * width - 0.4, f" {name}, sum {values.sum():.1f}"
        axes.bar(x, values, width, color=look(name)["color"], label=plain_text(label))
    axes.set(title="What each user gets", xlabel="User", ylabel="Rate (bit/s/Hz)")
    axes.grid(False, axis="x")
    axes.set_axisbelow(True)
    axes.locator_params("x", **_WHOLE_TICKS)
