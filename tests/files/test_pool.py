"""Pools of users, users' own estimates, and what the commands say of a file."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import torch

from unfolded_ucf import draw_channels, load_results, precode
from unfolded_ucf.channels.drop_set import DropSet
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.files.channel_file import ChannelFile
from unfolded_ucf.files.options import FileOptions

POOL = "channels.path=pool.npz", "channels.axes=[ap,user,antenna]", "channels.sample_users=3"


@pytest.fixture
def pool(tmp_path, monkeypatch):
    """60 users, each weighted by its number. Every fourth has no path."""
    monkeypatch.chdir(tmp_path)
    h = draw_channels(aps=4, users=60, antennas=4, side_m=80).h[0].numpy()
    h[:, ::4] = 0
    np.savez("pool.npz", h=h, weights=np.arange(60), e=2 * h)
    return h


def drawn(split, seed, count=200, **keys):
    options = FileOptions(path="pool.npz", axes=["ap", "user", "antenna"], sample_users=3, **keys)
    return ChannelFile(options, {}).split(split, seed)[0].read(0, count)


def test_drops_draw_distinct_users_with_a_path_and_all_that_is_theirs(pool):
    drops = drawn("all", 0, estimate_key="e")
    users = drops.weights.long().numpy()
    assert set(users.ravel()) == {n for n in range(60) if n % 4}
    assert (np.diff(np.sort(users)) > 0).all()
    np.testing.assert_array_equal(drops.h[:, 0, :, :, 0], pool[:, users].swapaxes(0, 1))
    assert torch.equal(drops.estimate, 2 * drops.h)
    assert torch.equal(drawn("all", 0, 7).h, drops.h[:7]) and not torch.equal(
        drawn("all", 1).h, drops.h
    )


def test_splits_have_different_users_whatever_the_seeds(pool):
    train, validation, test = (
        set(drawn(split, seed).weights.ravel().tolist())
        for seed, split in enumerate(("train", "validation", "test"))
    )
    assert (len(train), len(validation), len(test)) == (31, 7, 7) and len(
        train | validation | test
    ) == 45


def test_a_fine_tuned_model_knows_its_users_in_any_drop(cli, pool):
    result = cli(
        "train", "init=default", *POOL, "trainer.max_steps=3", "trainer.batch_size=4", "run_dir=r"
    )
    assert "31 users train" in result.out and "geometry" not in result.err
    keys = *POOL, "checkpoint=r/checkpoints/best.ckpt", "methods=[unfolded]", "seed=5", "drops=20"
    assert "users of theirs" in cli("evaluate", *keys).err
    cli("evaluate", *keys, "channels.split=test", "run_dir=r")
    results = load_results("r/results.json")
    assert (
        results["drops_seen_in_training"] == 0
        and "a pool of 60 users, 45 with a path" in results["channels_read"]
    )
    cli("train", "resume=r/checkpoints/last.ckpt", "trainer.max_steps=4")


def test_a_pool_is_read_in_pieces(tmp_path):
    np.lib.format.open_memmap(tmp_path / "a.npy", "w+", np.complex64, (8, 40_000, 16))[:] = 1e-6
    tracemalloc.start()
    options = FileOptions(
        path=str(tmp_path / "a.npy"), axes=["ap", "user", "antenna"], sample_users=8
    )
    drops = ChannelFile(options, {}).split("test", 0)[0].read(0, 4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert drops.h.all() and peak < (tmp_path / "a.npy").stat().st_size / 4


@pytest.mark.parametrize("moving", [False, True])
def test_training_warns_if_held_out_drops_have_the_training_geometry(cli, moving):
    h = draw_channels(20, aps=6, users=4).h.numpy()
    fading = np.random.default_rng(0).normal(size=h.shape)
    np.savez("a.npz", h=h if moving else h[:1] * fading)
    err = cli("train", "channels.path=a.npz", "trainer.max_steps=1", "trainer.batch_size=2").err
    assert ("share one geometry" in err) != moving


def test_own_estimates_decide_everything_but_the_rates(cli, plain_rates):
    h, other = (draw_channels(3, seed, aps=6, users=4, side_m=90).h.numpy() for seed in (0, 1))
    guess = h + other
    np.savez("a.npz", h=h, guess=guess)
    keys = "channels.estimate_key=guess", "methods=[unfolded]", "save_precoders=true", "run_dir=r"
    cli("evaluate", "channels.path=a.npz", *keys)
    saved, believed = load_results("r/precoders/unfolded.npz"), precode(guess)
    np.testing.assert_allclose(saved["w"], believed.w, atol=1e-5)
    np.testing.assert_allclose(
        load_results("r/rates.npz")["unfolded"], plain_rates(h, believed.w), atol=1e-3
    )
    result = precode(h, estimate=guess)
    np.testing.assert_array_equal(result.w, precode(guess, estimate=guess).w)
    np.testing.assert_allclose(result.rates, plain_rates(h, believed.w), atol=1e-3)


def test_a_digital_ap_serves_all_its_users_and_a_hybrid_one_says_whom_it_drops(cli):
    single_cell = (
        "scenario.model=rayleigh",
        "scenario.aps=1",
        "scenario.users=12",
        "scenario.snr_db=10",
    )
    keys = *single_cell, "methods=[zf]", "drops=5"
    assert (
        "20 of 60 links are dropped, which leaves 20 of 60 users"
        in cli("evaluate", *keys, "run_dir=a").err
    )
    assert load_results("a/results.json")["users_dropped"] == 20
    for digital in ("beams.digital=true", "scenario.rf_chains=16"):
        assert not cli("evaluate", *keys, digital, "run_dir=b", "overwrite=true").err
        assert load_results("b/rates.npz")["zf"].min() > 0


def test_a_studys_own_keys_give_way_to_a_file_or_are_named(cli, refused):
    np.savez("a.npz", h=draw_channels(3, aps=4, users=3).h.numpy())
    for study in ("power", "csi"):
        cli("evaluate", f"study={study}", "channels.path=a.npz", "methods=[mrt]", "run_dir=r")
        assert Path(f"r/{study}.png").exists()
    assert "study=antennas sets scenario.antennas" in refused(
        "evaluate", "study=antennas", "channels.path=a.npz", "methods=[mrt]"
    )


def test_a_files_large_scale_gains_let_users_share_pilots_as_drawn_ones_do(cli):
    drawn = DropSet(Scenario(), range(32), 0, "test").first(32)
    np.savez("a.npz", h=drawn.h[:, 0, :, :, 0].numpy(), beta=drawn.variance.numpy())
    keys = (
        "pilots.power_w=0.1",
        "pilots.count=4",
        "scenario.cluster=strongest",
        "methods=[rzf]",
        "drops=32",
    )
    cli("evaluate", *keys, "run_dir=drawn")
    assert not cli(
        "evaluate", *keys, "channels.path=a.npz", "channels.variance_key=beta", "run_dir=read"
    ).err
    rates = [load_results(f"{name}/rates.npz")["rzf"].mean() for name in ("drawn", "read")]
    assert rates[1] == pytest.approx(rates[0], 0.05)
    assert "far too low" in cli("evaluate", *keys, "channels.path=a.npz").err
