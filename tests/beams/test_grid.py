"""The two grids of the DFT codebook."""

import warnings

import numpy as np
import pytest

import unfolded_ucf as ucf

GRID = {"rows": 4, "columns": 8}


def plane_waves(down, across):
    """Channels [drop, AP, user, antenna] of a 4 × 8 array, from directions θ = ½ sin φ."""
    row, column = np.divmod(np.arange(32), 8)
    return 1e-5 * np.exp(2j * np.pi * (down[..., None] * row + across[..., None] * column))


ACROSS = np.random.default_rng(0).uniform(-0.4, 0.4, (4, 3, 4))
HORIZON = plane_waves(np.zeros((4, 3, 4)), ACROSS)


@pytest.mark.parametrize("compile", [None, False])
@pytest.mark.filterwarnings("ignore::unfolded_ucf.InputWarning")
def test_only_broadside_has_a_beam_at_zero_degrees(compile):
    h, keys = plane_waves(np.zeros((1, 1)), np.zeros((1, 1))), {"snr_db": 100, "compile": compile}
    paper, broadside = (
        2 ** ucf.precode(h, rf_chains=1, beams={"grid": grid}, **GRID, **keys).rates[0] - 1
        for grid in ("paper", "broadside")
    )
    half_a_bin = [(1 / np.sin(np.pi / 2 / size) / size) ** 2 for size in (4, 8)]
    assert broadside == pytest.approx(32, 1e-4)
    assert paper == pytest.approx(32 * np.prod(half_a_bin), 1e-4)


@pytest.mark.filterwarnings("ignore::unfolded_ucf.InputWarning")
@pytest.mark.parametrize(("rows", "columns"), [(4, 8), (1, 6), (3, 4), (5, 3)])
def test_the_kernel_has_the_same_broadside_beams_as_torch(rows, columns):
    grid = {"rows": rows, "columns": columns}
    h, serving = ucf.draw_channels(6, aps=6, users=4, antennas=rows * columns)
    ours, eager = (
        ucf.precode(h, serving, 4, beams={"grid": "broadside"}, compile=compile, **grid)
        for compile in (None, False)
    )
    assert ours.beams.equal(eager.beams)
    np.testing.assert_allclose(ours.rates, eager.rates, atol=0.02)


@pytest.mark.parametrize("compile", [None, False])
def test_users_at_the_horizon_are_pointed_to_the_other_grid(compile):
    def said(h, grid):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            ucf.precode(h, beams={"grid": grid}, compile=compile, **GRID)
        return " ".join(str(warning.message) for warning in caught)

    assert "beams.grid=broadside" in said(HORIZON, "paper")
    assert "beams.grid=paper" in said(plane_waves(np.full((4, 3, 4), 1 / 8), ACROSS), "broadside")
    scattered = plane_waves(np.random.default_rng(1).uniform(-0.5, 0.5, (4, 3, 4)), ACROSS)
    assert "beams.grid" not in said(HORIZON, "broadside") + said(scattered, "paper")


def test_saved_beams_record_their_grid(cli):
    np.savez("a.npz", h=HORIZON)
    keys = "channels.path=a.npz", "scenario.rows=4", "scenario.columns=8", "methods=[mrt]"
    assert "beams.grid=broadside" in cli("evaluate", *keys).err
    cli("evaluate", *keys, "beams.grid=broadside", "save_precoders=true", "run_dir=out")
    saved = ucf.load_results("out/precoders/mrt.npz")
    assert (str(saved["grid"]), saved["rows"], saved["columns"]) == ("broadside", 4, 8)
    assert (saved["beams"][..., 0] // 8 == 2).all()  # the row of beams at the horizon
