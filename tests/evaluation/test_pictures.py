"""The picture of a drop, and each method's look."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import unfolded_ucf as ucf
from unfolded_ucf.channels.synthesis import steering
from unfolded_ucf.drawing.style import looks
from unfolded_ucf.methods.registry import METHODS


@pytest.fixture
def saved(monkeypatch):
    """The figures that a command writes, in order."""
    figures, save = [], Figure.savefig

    def keep(figure, *arguments, **keys):
        figures.extend([figure] * (keys["format"] == "png"))
        save(figure, *arguments, **keys)

    monkeypatch.setattr(Figure, "savefig", keep)
    return figures


def test_the_map_joins_each_user_to_its_nearest_aps_and_the_bars_are_the_rates():
    drawn = ucf.draw_channels(seed=2)
    place, _, bars = ucf.plot_drop(*drawn, positions=drawn.positions, baseline="mrt").axes[:3]
    aps, users = (x[0].numpy() for x in drawn.positions[:2])
    nearest = np.linalg.norm(aps[:, None] - users, axis=-1).argsort(0)[:4]
    expected = sorted((*users[k], *aps[n]) for k in range(8) for n in nearest[:, k])
    lines = sorted(tuple(line.ravel()) for line in place.collections[0].get_segments())
    np.testing.assert_allclose(lines, expected, atol=1e-3)
    for shown, method in zip(bars.containers, ("unfolded", "mrt"), strict=True):
        np.testing.assert_allclose(shown.datavalues, ucf.precode(*drawn, method=method).rates[0])


def test_wrapped_links_take_the_short_way():
    drawn = ucf.draw_channels(aps=6, wrap_around=True)
    place = ucf.plot_drop(*drawn, positions=drawn.positions, baseline="mrt").axes[0]
    assert abs(np.diff(place.collections[0].get_segments(), axis=1)).max() <= 125


@pytest.mark.parametrize("conjugate", [False, True])
def test_a_beam_is_drawn_in_its_paths_direction_and_with_no_positions_who_hears_whom(conjugate):
    h = 10 * steering(0.5 * torch.tensor([[25.0, -40]]).deg2rad().sin(), 64)
    keys = {"rf_chains": 2, "snr_db": 0, "baseline": "rzf", "conjugate": conjugate}
    heard, beams = ucf.plot_drop(h.conj() if conjugate else h, **keys).axes[:2]
    nearest = (31.5 + 32 * np.sin(np.radians([25, -40]))).round()
    assert beams.images[0].get_array().argmax(1).tolist() == nearest.tolist()
    assert sorted(beams.collections[0].get_offsets()[:, 0]) == sorted(nearest)
    np.testing.assert_allclose(heard.images[0].get_array(), [[20, 20]], atol=1e-3)


@pytest.mark.parametrize(
    "drops, positions, cause",
    [
        (2, None, r"give h\[:1\]"),
        (1, (np.zeros((32, 3)), np.zeros((8, 2))), r"\[32, 2\]"),
        (1, 5, "two"),
    ],
)
def test_what_cannot_be_drawn_is_refused(drops, positions, cause):
    with pytest.raises(ucf.InputError, match=cause):
        ucf.plot_drop(ucf.draw_channels(drops).h, positions=positions)


def test_matplotlib_is_loaded_only_for_a_picture():
    code = "import sys, unfolded_ucf; assert 'matplotlib' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_evaluation_draws_its_first_drop_and_a_method_looks_the_same_in_every_plot(cli, saved):
    cli("evaluate", "drops=2", "methods=[mrt,wsmse,unfolded]", "run_dir=run")
    rates, bars = ucf.load_results("run/rates.npz"), saved[-1].axes[2].containers
    np.testing.assert_allclose(
        [b.datavalues for b in bars], [rates["unfolded"][0], rates["wsmse"][0]]
    )
    assert Path("run/drop.png").exists() and Path("run/drop.pdf").exists()
    cli("evaluate", "study=streams", "drops=2", "methods=[unfolded,mrt]")
    lines = [line for figure in saved for axes in figure.axes for line in axes.lines]
    shown = {(x.get_gid(), x.get_color(), x.get_marker()) for x in lines if x.get_gid()}
    assert shown == {(name, *METHODS[name].look) for name in ("mrt", "wsmse", "unfolded")}


def test_no_two_methods_or_variants_look_alike():
    own = [method.look for method in METHODS.values() if method.look]
    assert len(own) >= 14 and all(len(set(column)) == len(own) for column in zip(*own, strict=True))
    schemes = [(str(n), method) for method in ("paper", "wsmse", "mine") for n in range(5)]
    styles = looks(schemes).values()
    assert (
        len({(x["color"], x["linestyle"]) for x in styles}) == len({x["gid"] for x in styles}) == 15
    )
