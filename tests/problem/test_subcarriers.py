"""A band of subcarriers, which share their drop's clusters and beams."""

import numpy as np
import pytest
import torch
from scipy import stats

import unfolded_ucf as ucf
from unfolded_ucf.beams.beamspace import Codebook

H = ucf.draw_channels(5, aps=5, users=3, subcarriers=4, side_m=100).h[..., 0, :].numpy()
AXES = ["drop", "subcarrier", "ap", "user", "antenna"]
FILE = "channels.path=a.npy", f"channels.axes=[{','.join(AXES)}]"


def test_a_band_shares_its_beams_and_its_rate_is_the_mean(plain_rates):
    result = ucf.precode(H, axes=AXES, cluster_size=2, rf_chains=3)
    assert (result.w.shape, result.beams.shape) == (H.shape, (5, 5, 3))
    book = Codebook(1, 16).matrix(torch.zeros(1, dtype=torch.cfloat)).numpy()
    used = (abs(result.w @ book.conj().T) ** 2).sum((1, 3)) > 1e-9
    assert (used == (result.beams[..., None] == np.arange(16)).any(2)).all()
    assert (abs(result.w) ** 2).sum((3, 4)).max() < 1 + 1e-5
    rows = plain_rates(H.reshape(20, 5, 3, 16), result.w.reshape(20, 5, 3, 16))
    np.testing.assert_allclose(result.rates, rows.reshape(5, 4, 3).mean(1), atol=1e-3)
    np.testing.assert_allclose(ucf.compute_rates(H, result.w, axes=AXES), result.rates, atol=1e-3)
    selection = ucf.select_beams(H, axes=AXES, cluster_size=2, rf_chains=3)
    assert (selection.beams == result.beams).all() and (selection.serving == result.serving).all()


def test_beams_and_clusters_go_by_the_whole_band():
    book = Codebook(1, 4).matrix(torch.zeros(1, dtype=torch.cdouble)).numpy()
    gains = np.array(
        [[[3, 2, 0, 0], [4, 0, 0, 0]], [[0, -2, 0, 3], [0, 0, 0, 0]], [[0, 2j, 3, 0], [0, 0, 0, 0]]]
    )
    chosen = ucf.select_beams(
        (gains @ book)[:, :, None], axes=AXES[1:], rf_chains=1, cluster_size=1
    )
    assert chosen.beams.tolist() == [[1], [-1]]  # no subcarrier's own choice


@pytest.mark.parametrize("batch", [3, 256])
def test_files_keep_subcarriers_as_rows_and_intervals_go_by_drop(cli, plain_rates, batch):
    np.save("a.npy", H)
    keys = "methods=[rzf,unfolded]", "save_precoders=true", f"batch_size={batch}", "run_dir=r"
    assert "5 drops of 4 subcarriers" in cli("evaluate", *FILE, *keys).out
    saved, rates = (ucf.load_results(f"r/{name}.npz") for name in ("precoders/unfolded", "rates"))
    assert saved["subcarriers"] == rates["subcarriers"] == 4
    assert (saved["beams"] == saved["beams"][::4].repeat(4, 0)).all() and len(
        saved["serving"]
    ) == 20
    rows = plain_rates(H.reshape(20, 5, 3, 16), saved["w"])
    np.testing.assert_allclose(rates["unfolded"], rows, atol=1e-3)
    sums = rows.reshape(5, 4, 3).mean(1).sum(1)
    figures = ucf.load_results("r/results.json")["methods"]["unfolded"]
    low, high = stats.ttest_1samp(sums, 0).confidence_interval()
    assert (figures["sum_rate"], figures["ci95"]) == pytest.approx(
        (sums.mean(), (high - low) / 2), abs=1e-3
    )


def test_splits_and_fingerprints_go_by_drop(cli):
    np.save(
        "a.npy",
        np.tile(H, (1, 5, 1, 1, 1)) * np.linspace(1, 2, 20)[:, None, None, None].astype("f"),
    )
    out = cli("train", *FILE, "trainer.max_steps=2", "trainer.batch_size=2", "run_dir=r").out
    assert "drops 0-2 train, drops 3-3 validate" in out
    model = "checkpoint=r/checkpoints/best.ckpt", "methods=[unfolded]"
    assert "on 4 of these 5" in cli("evaluate", *FILE, *model).err
    assert "validated on" not in cli("evaluate", *FILE, *model, "channels.split=test").err


def test_commands_that_need_more_drops_than_a_band_has_still_run(cli):
    np.savez("a.npz", cfr=H[0].transpose(2, 1, 3, 0)[:, None, :, :, None])
    file = "channels.path=a.npz", "channels.preset=sionna_rt"
    assert "1 drop of 4 subcarriers" in cli("evaluate", *file, "methods=[mrt]").out
    for keys in (
        ("evaluate", "methods=[mrt]", "drops=3"),
        ("evaluate", "methods=[mrt]", "channels.split=test"),
    ):
        assert "counts as a drop" in cli(*keys, *file).err
    err = cli("train", *file, "trainer.max_steps=2", "trainer.batch_size=2").err
    assert "counts as a drop" in err and "share one geometry" in err


def test_a_run_that_the_first_release_began_on_a_band_goes_on_as_it_began(cli):
    np.savez("a.npz", h_freq=H.transpose(0, 3, 2, 4, 1)[:, :, None, :, :, None])
    file = "channels.path=a.npz", "channels.preset=sionna", "channels.subcarriers_as_drops=true"
    cli("train", *file, "trainer.max_steps=2", "trainer.batch_size=2", "run_dir=r")
    contents = torch.load("r/checkpoints/last.ckpt")
    del contents["config"]["channels"]["subcarriers_as_drops"]
    torch.save(contents, "r/checkpoints/last.ckpt")
    assert (
        "drops 0-13 train"
        in cli("train", "resume=r/checkpoints/last.ckpt", "trainer.max_steps=3").out
    )


def test_squint_costs_a_large_array_rate_on_a_wide_band():
    keys = {"aps": 8, "users": 6, "antennas": 64, "subcarriers": 4, "bandwidth_mhz": 4000}
    with_it, without = (
        ucf.precode(*ucf.draw_channels(8, squint=squint, **keys)).rates.sum()
        for squint in (True, False)
    )
    assert with_it < 0.99 * without
