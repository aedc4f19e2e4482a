"""A drop's times share its geometry, so they are rows of one drop and not drops."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import unfolded_ucf as ucf
from unfolded_ucf.base import limits
from unfolded_ucf.files.channel_file import ChannelFile, Demand
from unfolded_ucf.files.options import FileOptions
from unfolded_ucf.unfolded.checkpoints import load_checkpoint

SMALL = {"aps": 4, "users": 3, "antennas": 4, "side_m": 80}
H = ucf.draw_channels(7, times=5, **SMALL).h[:, :, 0, :, :, 0].numpy()
"""[drop, time, AP, user, antenna]."""
ORDERS = {"drop,time,ap,user,antenna": H, "ap,user,antenna,time,drop": H.transpose(2, 3, 4, 1, 0)}
MRT = "methods=[mrt]", "beams.digital=true"


def saved(axes="drop,time,ap,user,antenna", h=None, **beside):
    np.savez("a.npz", h=ORDERS[axes] if h is None else h, **beside)
    return "channels.path=a.npz", f"channels.axes=[{axes}]"


def mrt_of(cli, *keys):
    said = cli("evaluate", *keys, *MRT, "run_dir=out", "overwrite=true")
    return json.loads(Path("out/results.json").read_text())["methods"]["mrt"], said


@pytest.mark.parametrize("axes", ORDERS)
@pytest.mark.parametrize("drops", [7, 3])
def test_intervals_and_the_number_of_drops_go_by_drop(cli, plain_rates, axes, drops):
    found, said = mrt_of(cli, *saved(axes), f"drops={drops}", "save_precoders=true")
    w = ucf.load_results("out/precoders/mrt.npz")["w"]
    by_drop = plain_rates(H[:drops].reshape(w.shape), w).sum(1).reshape(drops, 5).mean(1)
    assert found["sum_rate"] == pytest.approx(by_drop.mean(), 1e-4)
    student = {7: 2.447, 3: 4.303}[drops]
    assert found["ci95"] == pytest.approx(student * by_drop.std(ddof=1) / drops**0.5, 0.01)
    assert f"{drops} of 7 drops of 5 times" in said.out and "warning" not in said.err


def test_asking_for_as_many_drops_as_there_are_times_scores_them_all(cli):
    found, said = mrt_of(cli, *saved(), "drops=20")
    assert "its 5 times belong to one drop" in said.err
    assert found["ci95"] == mrt_of(cli, *saved())[0]["ci95"]


@pytest.mark.parametrize("axes", ORDERS)
def test_no_test_geometry_is_trained_on(cli, axes):
    brief = "trainer.max_steps=2", "trainer.batch_size=4", "model.layers=1"
    assert "drops 6-6 are kept for testing" in cli("train", *saved(axes), *brief, "run_dir=a").out
    keys = "checkpoint=a/checkpoints/last.ckpt", "methods=[unfolded]"
    assert (
        "trained or validated"
        not in cli("evaluate", *saved(axes), *keys, "channels.split=test").err
    )
    later = saved(h=H[:, 3:])  # a drop is known by any of its times
    assert "validated on 6 of these 7 drops" in cli("evaluate", *later, *keys).err


def test_a_run_that_began_with_times_as_drops_resumes_so(cli):
    brief = "trainer.max_steps=1", "trainer.batch_size=4", "model.layers=1"
    cli("train", *saved(), *brief, "channels.times_as_drops=true", "run_dir=a")
    stored = torch.load(path := "a/checkpoints/last.ckpt", weights_only=True)
    del stored["config"]["channels"]["times_as_drops"]
    torch.save(stored, path)
    assert "35 of 35 drops" in cli("train", f"resume={path}", "trainer.max_steps=2").out
    assert load_checkpoint(Path(path)).step == 2


def test_times_count_as_drops_where_nothing_else_can_work(cli, monkeypatch):
    assert (
        "only 1 drop(s), so each of its 5 times" in mrt_of(cli, *saved(h=H[:1]), "drops=4")[1].err
    )
    monkeypatch.setattr(limits, "TIMES", 4)
    assert "too many times for one drop" in mrt_of(cli, *saved())[1].err


@pytest.mark.parametrize(("drops", "times_as_drops"), [(2, None), (1, False)])
def test_times_do_not_become_drops_by_way_of_the_band(tmp_path, drops, times_as_drops):
    np.save(path := tmp_path / "a.npy", H[:drops])
    axes = "drop", "time", "subcarrier", "user", "antenna"
    options = FileOptions(path=str(path), axes=axes, times_as_drops=times_as_drops)
    scenario = ChannelFile(options, {}, Demand(drops=12)).scenario
    assert (scenario.times, scenario.subcarriers) == (5, 4)


@pytest.mark.filterwarnings("error::unfolded_ucf.InputWarning")
@pytest.mark.parametrize("axes", ORDERS)
def test_a_flat_mask_that_holds_over_time_is_a_mask_for_each_drop(tmp_path, axes):
    masks = np.random.default_rng(0).random((7, 4, 3)) < 0.5
    flat = masks.repeat(5, 0) if axes.startswith("drop") else np.tile(masks, (5, 1, 1))
    np.savez(tmp_path / "a.npz", h=ORDERS[axes], serving=flat)
    file = ChannelFile(FileOptions(path=str(tmp_path / "a.npz"), axes=tuple(axes.split(","))), {})
    np.testing.assert_array_equal(file.read(2, 6).serving, masks[2:6])


def test_scenario_times_splits_a_flat_axis(cli):
    flat = saved("drop*time,ap,user,antenna", H.reshape(35, 4, 3, 4))
    found = mrt_of(cli, *flat, "scenario.times=5")[0]
    assert found["ci95"] == mrt_of(cli, *saved())[0]["ci95"]


def test_synthesized_times_fade_anew_on_one_geometry():
    one, many = (ucf.draw_channels(4, times=times, **SMALL) for times in (1, 400))
    h = many.h[:, :, 0, :, :, 0]
    assert torch.equal(h[:, 0], one.h) and torch.equal(many.serving, one.serving)
    power = h.abs().square().sum(-1)
    assert (power[:, :200].mean(1) / power[:, 200:].mean(1)).log().abs().max() < 0.5
    lagged = (h[:, 1:] * h[:, :-1].conj()).sum(-1).mean(1).abs() / power.mean(1)
    assert lagged.max() < 0.2


@pytest.mark.parametrize("axes", ORDERS)
def test_in_the_library_times_share_their_beams_and_keep_the_callers_order(plain_rates, axes):
    result = ucf.precode(ORDERS[axes], rf_chains=3, axes=axes, cluster_size=2)
    by_time = not axes.startswith("drop")
    rows = (H.swapaxes(0, 1) if by_time else H).reshape(35, 4, 3, 4)
    np.testing.assert_allclose(result.rates, plain_rates(rows, result.w), atol=1e-3)
    beams = result.beams.reshape(5, 7, -1) if by_time else result.beams.reshape(7, 5, -1)
    assert not np.ptp(beams, axis=int(not by_time)).any() and np.ptp(beams, axis=int(by_time)).any()
