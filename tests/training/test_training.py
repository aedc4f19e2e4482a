import json
import shlex
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from unfolded_ucf import draw_channels
from unfolded_ucf.base import limits
from unfolded_ucf.channels.randomness import seeded_generator
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.training.config import Training
from unfolded_ucf.training.data import ChannelData
from unfolded_ucf.training.mixture import Mixture
from unfolded_ucf.unfolded.checkpoints import load_checkpoint


def parameters(folder, name="last"):
    return load_checkpoint(Path(folder, "checkpoints", f"{name}.ckpt")).network.state_dict()


def rates(folder):
    methods = json.loads(Path(folder, "results.json").read_text())["methods"]
    return {name: figures["sum_rate"] for name, figures in methods.items()}


def test_a_short_run_raises_the_rate_logs_and_prints_a_command_that_works(cli):
    short = "trainer.max_steps=60", "trainer.validation_drops=4", "trainer.batch_size=16"
    out = cli("train", *short, "run_dir=my run", "scenario.aps=12").out
    events = EventAccumulator("my run/tensorboard").Reload()
    tags = set(events.Tags()["scalars"])
    assert {f"val/sum_rate/{m}" for m in ("unfolded", "untrained", "rzf", "wmmse")} <= tags
    assert {"train/sum_rate", "train/gradient_norm", "train/learning_rate"} <= tags
    assert {"val_layers/sum_rate/layer_5", "learned_beta_3/layer_0", "learned_eta/layer_5"} <= tags
    assert "val_percent_of_wmmse/cluster_size=8" in tags and not any("aps=" in t for t in tags)
    assert [event.step for event in events.Scalars("val/sum_rate/unfolded")] == [0, 60]
    assert yaml.safe_load(Path("my run/config.yaml").read_text())["scenario"]["aps"] == 12

    evaluate, board = out.splitlines()[-1].split("TensorBoard:")
    assert '--logdir "my run"' in board
    cli("evaluate", *shlex.split(evaluate)[3:], "methods=[untrained,unfolded]", "run_dir=test")
    assert rates("test")["unfolded"] > 1.03 * rates("test")["untrained"]


def test_the_papers_network_learns_to_beat_the_printed_algorithm(cli):
    short = "trainer.max_steps=200", "trainer.validation_drops=2", "trainer.batch_size=4"
    cli("train", "model=paper", "mix=none", *short, "run_dir=run")
    methods = "methods=[paper,untrained,unfolded]"
    cli("evaluate", "checkpoint=run/checkpoints/last.ckpt", methods, "drops=64", "run_dir=run")
    assert rates("run")["untrained"] == pytest.approx(rates("run")["paper"])
    assert rates("run")["unfolded"] > 1.1 * rates("run")["paper"]


def test_the_seed_decides_everything_and_the_saved_config_runs_again(cli, tiny):
    for folder, seed in (("a", 0), ("b", 1)):
        cli("train", *tiny, "trainer.max_steps=5", f"run_dir={folder}", f"seed={seed}")
    cli("train", "--config-dir", "a", "--config-name", "config", "run_dir=again")
    torch.testing.assert_close(parameters("a"), parameters("again"), atol=0, rtol=0)
    assert not torch.equal(parameters("a")["start.steps"], parameters("b")["start.steps"])


def test_only_the_chosen_kind_of_parameter_learns(cli, tiny):
    cli("train", *tiny, "model=plain", "model.learn=[beta]", "trainer.max_steps=3", "run_dir=a")
    initial = load_checkpoint(Path("a/checkpoints/last.ckpt")).untrained().state_dict()
    for name, value in parameters("a").items():
        assert torch.equal(value, initial[name]) == name.endswith("steps")


def test_a_batch_split_to_fit_memory_gives_the_same_step(cli, tiny, monkeypatch):
    cli("train", *tiny, "trainer.max_steps=3", "run_dir=whole")
    monkeypatch.setattr(limits, "CHUNK_ENTRIES", 10)
    cli("train", *tiny, "trainer.max_steps=3", "run_dir=split")
    torch.testing.assert_close(parameters("whole"), parameters("split"), atol=1e-4, rtol=0)


def test_the_mix_covers_its_ranges_and_never_replaces_what_the_user_set():
    mix = Mixture(aps=(2, 4), cluster_size=(1, 8), parts={"big": {"share": 0.25, "users": [9, 9]}})
    drawn = [mix.draw({}, seeded_generator(0, "train", n))[0] for n in range(400)]
    assert {s.aps for s in drawn} == {2, 3, 4} and {s.cluster_size for s in drawn} == {1, 2, 3, 4}
    assert np.mean([s.users == 9 for s in drawn]) == pytest.approx(0.25, abs=0.07)
    given = {"users": 5, "cluster_size": 3}
    drawn = [mix.draw(given, seeded_generator(0, "train", n))[0] for n in range(50)]
    assert {(s.users, s.cluster_size) for s in drawn} == {(5, 3)}


def test_a_power_that_the_user_set_is_not_drawn_and_batches_all_differ():
    def batch(step=0, rank=0, **keys):
        return ChannelData(Training.build(keys)).batch(step, rank).known.h

    mix = {"power_db": [20, 20]}
    assert torch.equal(batch(mix=mix, scenario={"power_w": 1}), batch())
    assert float(batch(mix=mix).norm() / batch().norm()) == pytest.approx(10, 1e-3)
    assert len({float(b.norm()) for b in (batch(), batch(1), batch(0, 1), batch(seed=1))}) == 4


@pytest.mark.parametrize("in_pieces", [False, True])
def test_fine_tuning_holds_drops_out_and_evaluation_knows_which(cli, monkeypatch, in_pieces):
    h = draw_channels(20, aps=4, users=3, side_m=60).h.numpy()
    np.savez("mine.npz", h=h)
    if in_pieces:
        monkeypatch.setattr(ChannelData, "_in_memory", None)
    keys = "channels.path=mine.npz", "trainer.max_steps=4", "trainer.batch_size=4"
    assert "17-19 are kept" in cli("train", "init=deep", *keys, "run_dir=run").out
    data = ChannelData(Training.build({"channels": {"path": "mine.npz"}}))
    used = {float(d.norm()) for step in range(9) for d in data.batch(step, 0).known.h}
    assert len(used) == 14

    np.savez("renamed.npz", h=h[::-1])
    model = "checkpoint=run/checkpoints/best.ckpt", "methods=[unfolded]"
    assert "17 of these 20" in cli("evaluate", *model, "channels.path=renamed.npz").err
    held_out = cli("evaluate", *model, "channels.path=mine.npz", "channels.split=test")
    assert "validated on" not in held_out.err and "3 drops" in held_out.out


def test_training_through_estimation_error_scores_on_the_true_channels(cli, tiny):
    config = Training.build({"pilots": {"power_w": 1e-3}})
    known, true, *_ = ChannelData(config).batch(0, 0)
    assert (known.h - true.h).norm() > 0.2 * true.h.norm()
    keys = "pilots.power_w=1e-4", "pilots.count=2", "mix.pilot_power_db=[0,10]"
    assert "pilot_power_db=10" in cli("train", *tiny, *keys, "trainer.max_steps=2").out


def test_a_loss_that_is_not_finite_stops_the_run_and_leaves_a_good_checkpoint(refused, tiny):
    line = refused("train", *tiny, "optimizer.lr=1e9", "trainer.save_every=1", "run_dir=run")
    assert "not finite" in line and "lower optimizer.lr" in line
    assert all(value.abs().max() < 10 for value in parameters("run").values())


def test_no_run_overwrites_another_unasked(cli, refused, tiny):
    keys = *tiny, "trainer.max_steps=2"
    cli("train", *keys, "run_dir=a")
    cli("train", *keys, "run_dir=b", "seed=1")
    before = Path("a/checkpoints/last.ckpt").read_bytes()
    assert "overwrite=true" in refused("train", *keys, "run_dir=a", "seed=1")
    assert "overwrite=true" in refused("train", "resume=b/checkpoints/last.ckpt", "run_dir=a")
    assert "seed=0, not 4" in refused("train", "resume=a/checkpoints/last.ckpt", "seed=4")
    cli("train", "resume=a/checkpoints/last.ckpt")
    assert Path("a/checkpoints/last.ckpt").read_bytes() == before
    cli("train", *keys, "run_dir=a", "seed=1", "overwrite=true")
    torch.testing.assert_close(parameters("a"), parameters("b"))
    cli("train", "resume=a/checkpoints/last.ckpt", "trainer.max_steps=4")
    assert load_checkpoint(Path("a/checkpoints/last.ckpt")).step == 4


def test_a_part_that_is_another_workload_stands_alone_and_gives_way_to_the_user():
    cell = {
        "share": 1,
        "scenario": {"model": "rayleigh", "aps": 1, "noise_dbm": 10},
        "users": [2, 2],
    }
    mix, generator = (
        Mixture(aps=(8, 8), antennas=(4, 4), parts={"cell": cell}),
        seeded_generator(0, "train"),
    )
    assert mix.draw({}, generator)[0] == Scenario(model="rayleigh", aps=1, noise_dbm=10, users=2)
    assert mix.draw({"snr_db": 5}, generator)[0] == Scenario(aps=8, antennas=4, snr_db=5)


def test_a_model_may_start_from_a_shallower_one(cli, tiny):
    cli(
        "train",
        *tiny[:5],
        *tiny[7:],
        "init=default",
        "model.layers=7",
        "trainer.max_steps=1",
        "run_dir=r",
    )
    assert load_checkpoint(Path("r/checkpoints/last.ckpt")).network.spec.layers == 7
