"""Files in other tools' layouts, end to end: our own, and real ones where those are at hand."""

import numpy as np
import pytest

from unfolded_ucf import load_results

SIONNA = {"sionna_rt": ("cfr", "kxlntd,dlin->dki"), "sionna": ("h_freq", "dkxlntf,dlin->dki")}


def rays(rng, *shape):
    """Three paths to an array of 8, as [..., antenna]. All sizes differ, so no swap can hide."""
    gain = 1e-5 * (rng.normal(size=(*shape, 3, 1)) + 1j * rng.normal(size=(*shape, 3, 1)))
    return (gain * np.exp(1j * np.pi * rng.uniform(-1, 1, gain.shape) * np.arange(8))).sum(-2)


def check_precoders_on_the_raw_array(cli, file, preset):
    key, formula = SIONNA[preset]
    keys = f"channels.preset={preset}", "methods=[unfolded]", "save_precoders=true"
    cli("evaluate", f"channels.path={file}", *keys, "run_dir=r")
    raw, w = np.load(file)[key].astype(complex), np.load("r/precoders/unfolded.npz")["w"]
    power = abs(np.einsum(formula, raw, w)) ** 2  # y = hᵀx
    wanted = np.einsum("dkk->dk", power)
    rate = np.log2(1 + wanted / (power.sum(-1) - wanted + 10**-11.5)).sum(-1).mean()
    reported = load_results("r/results.json")["methods"]["unfolded"]["sum_rate"]
    assert reported == pytest.approx(rate, 1e-4) and rate > 10


@pytest.mark.parametrize("preset", SIONNA)
def test_precoders_work_on_an_array_laid_out_as_sionnas(cli, preset):
    h = rays(np.random.default_rng(0), 2, 3, 1, 5).astype(np.complex64)  # drop, user, 1, AP
    if preset == "sionna":
        np.savez("a.npz", h_freq=h[..., None, None], tau=np.ones((2, 3, 5, 3)))
    else:
        np.savez("a.npz", cfr=np.moveaxis(h, 0, -1)[..., None, :], tau=np.ones((3, 5, 3)))
    check_precoders_on_the_raw_array(cli, "a.npz", preset)


@pytest.mark.parametrize(
    ("name", "preset"), [("sionna_rt_munich", "sionna_rt"), ("sionna_tr38901_umi", "sionna")]
)
def test_precoders_work_on_sionnas_own_array(cli, shared, name, preset):
    check_precoders_on_the_raw_array(cli, shared / "data" / "exports" / f"{name}.npz", preset)


def test_mat_files_that_octave_wrote(cli, refused, octave, plain_rates):
    folder, h = octave
    file = f"channels.path={folder}/one_drop.mat"
    assert "not known" in refused("evaluate", file)
    keys = "channels.axes=[_,antenna,user,ap]", "channels.conjugate=true", "methods=[rzf]"
    out = cli("evaluate", file, *keys, "save_precoders=true", "run_dir=r").out
    assert "3 APs, 5 users, 4 antennas" in out
    rates = plain_rates(h[:1].conj(), load_results("r/precoders/rzf.npz")["w"])
    np.testing.assert_allclose(load_results("r/rates.npz")["rzf"], rates, atol=1e-4)
    assert "unequal size" in refused("evaluate", f"channels.path={folder}/unequal_cells.mat")


def test_mat_files_that_matlab_wrote(cli, refused, shared):
    two_cells = f"channels.path={shared}/data/exports/matlab_two_cells.mat"
    assert "not known" in refused("evaluate", two_cells)
    keys = "channels.axes=[_,antenna,user,ap]", "channels.conjugate=true", "scenario.noise_dbm=30"
    assert "2 APs, 4 users, 8 antennas" in cli("evaluate", two_cells, *keys).out
    cells = f"channels.path={shared}/data/exports/matlab_cell_array.mat"
    assert "unequal size" in refused("evaluate", cells)
