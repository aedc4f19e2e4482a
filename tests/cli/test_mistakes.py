from pathlib import Path

import pytest
import torch

from unfolded_ucf import InputError, draw_channels, precode
from unfolded_ucf.unfolded.checkpoints import SHIPPED


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train model.layrs=2", "did you mean 'model.layers'"),
        ("train +model.layrs=2", "did you mean 'model.layers'"),
        ("train ++scenario.user=2", "did you mean 'scenario.users'"),
        ("train +sed=2", "did you mean 'seed'"),
        ("train modl=paper", "did you mean 'model'"),
        ("train model=papr", "did you mean 'paper'"),
        ("train model.layers=0", "model.layers=0 is out of range"),
        ("train model.layers=100000", "from 1 to 100"),
        ("train model.layers=2.5", "whole number"),
        ("train model.corrections=[a]", "belongs to model=paper"),
        ("train model=plain model.learn=[]", "nothing to learn"),
        ("train mix.aps=[9,3]", "no range"),
        ("train +mix.parts.x.user=[1,2]", "did you mean 'mix.users'"),
        ("train optimizer.lr=nan", "finite"),
        ("train trainer.max_steps=-1", "trainer.max_steps"),
        ("train scenario.aps=5000 scenario.users=500", "trainer.batch_size"),
        ("train resume=none.ckpt", "none.ckpt does not exist"),
        ("train init=deep model.layers=3", "leave model.layers unset"),
        ("evaluate methods=[wmse]", "did you mean 'w"),
        ("evaluate model=deep", "give checkpoint="),
        ("evaluate methods=mrt", "methods=[mrt]"),
        ("evaluate methods=mrt,zf", "key=[a,b]"),
        ("evaluate methods=[]", "at least one"),
        ("evaluate methods=[mrt", "cannot read the override"),
        ("evaluate signal=coherant", "did you mean 'coherent'"),
        ("evaluate study=pwer", "Known: antennas, bandwidth, beams"),
        ("evaluate study=power +study.schemes.x=finest", "Known: mrt, zf"),
        ("evaluate signal=x", "'x': choose from coherent"),
        ("evaluate study=power +study.vary.scenario.sides=[1]", "did you mean 'scenario.side_m'"),
        ("evaluate study=power scenario.power_w=2", "study.vary.scenario.power_w"),
        ("evaluate seed=-1", "seed=-1"),
        ("evaluate seed=true", "whole number"),
        ("evaluate drops=0", "drops=0"),
        ("evaluate drops=${nothing}", "nothing"),
        ("evaluate save_precoders=maybe", "true or false"),
        ("evaluate wmmse.iterations=-1", "wmmse.iterations"),
        ("evaluate wmmse.start=rzf", "did you mean 'rzf_equal'"),
        ("evaluate lbfgs.anneal_db=-3", "from 0 to 100"),
        ("evaluate scenario.power_w=inf", "finite"),
        ("evaluate scenario.power_w=0", "out of range"),
        ("evaluate scenario.rf_chains=17", "more than the 16 antennas"),
        ("evaluate scenario.aps=3 scenario.cluster_size=4", "at most 3"),
        ("evaluate scenario.rows=3 scenario.columns=4", "do not make 16"),
        ("evaluate scenario.aps=1000000000", "from 1 to 10,000"),
        ("evaluate scenario.aps=9000 scenario.users=1000", "over the limit"),
        ("evaluate scenario.aps=99 scenario.users=999 scenario.cluster_size=99", "over the limit"),
        ("evaluate scenario.streams=2", "more than a user's 1 antenna"),
        ("evaluate scenario.user_antennas=65", "from 1 to 64"),
        ("evaluate scenario.subcarriers=20000", "from 1 to 16,384"),
        ("evaluate scenario.subcarriers=9000 scenario.antennas=64", "fewer subcarriers"),
        ("evaluate scenario.subcarriers=2 scenario.bandwidth_mhz=30000", "at most 28000"),
        ("evaluate scenario.snr_db=10 scenario.noise_dbm=-85", "give one"),
        ("evaluate channels.path=a channels.estimate_key=e pilots.power_w=1", "set one"),
        ("evaluate pilots.count=2", "set pilots.power_w"),
        ("evaluate channels.conjugate=true", "set channels.path"),
        ("evaluate channels.path=none.npz", "none.npz does not exist"),
        ("evaluate checkpoint=dep", "did you mean 'deep'"),
        (f"evaluate checkpoint={SHIPPED}/noncoherent-default.ckpt", "set signal=noncoherent"),
        ("evaluate plugins=[none.py]", "does not exist"),
        ("evaluate device=abacus", "use cpu"),
        ("evaluate format_version=2", "upgrade"),
    ],
)
def test_a_mistake_gets_one_line_before_any_work(refused, arguments, message):
    assert message in refused(*arguments.split())
    assert not list(Path().iterdir())


def test_a_sweep_of_distributed_runs_is_refused(cli):
    assert "one process" in cli("train", "-m", "trainer.devices=2", status=2).err


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (b"# @package _global_\nmodel:\n  layrs: 2\n", "did you mean 'model.layers'"),
        (b"# @package _global_\nmodel: [1\n", "mine.yaml"),
        (b"# @package _global_\nseed: 1\nseed: 2\n", "duplicate key seed"),
        ("# @package _global_\nseed: 1\n".encode("utf-16"), "mine.yaml is not UTF-8"),
    ],
)
def test_a_mistake_in_a_yaml_file(refused, contents, message):
    Path("conf/experiment").mkdir(parents=True)
    Path("conf/experiment/mine.yaml").write_bytes(contents)
    assert message in refused("train", "--config-dir", "conf", "experiment=mine")


@pytest.mark.parametrize("start", ["", "\ufeff# café\r\n", "---\n# @package _global_\n"])
def test_an_experiment_as_editors_save_it(cli, tiny, start):
    Path("conf/experiment").mkdir(parents=True)
    text = f"{start}seed: 5\ntrainer: {{max_steps: 9}}\n"
    Path("conf/experiment/mine.yaml").write_bytes(text.encode())
    keys = "experiment=mine", "trainer.max_steps=1", "run_dir=run"
    cli("train", "--config-dir", "conf", *tiny, *keys)
    saved = torch.load("run/checkpoints/last.ckpt")
    assert (saved["config"]["seed"], saved["global_step"]) == (5, 1)


@pytest.mark.parametrize("command", ["train", "evaluate"])
def test_a_run_folder_that_cannot_be_written(refused, command):
    Path("file").touch()
    assert "cannot write file/run" in refused(command, "run_dir=file/run")


def test_damaged_and_foreign_checkpoints(refused):
    whole = (SHIPPED / "coherent-default.ckpt").read_bytes()
    bias = torch.load(SHIPPED / "coherent-default.ckpt")["state_dict"]["start.link_mlp.bias"]
    flipped = bytearray(whole)
    flipped[whole.index(bias.numpy().tobytes())] ^= 1
    for contents, message in ((b"", "empty"), (whole[:5000], "cut off"), (flipped, "checksum")):
        Path("a.ckpt").write_bytes(contents)
        assert message in refused("evaluate", "checkpoint=a.ckpt")
    torch.save({"state_dict": {}}, "a.ckpt")
    assert "not an unfolded_ucf checkpoint" in refused("evaluate", "checkpoint=a.ckpt")
    torch.save({"path": Path("x")}, "a.ckpt")
    assert "could run code" in refused("evaluate", "checkpoint=a.ckpt")


def test_a_checkpoint_cannot_name_code_or_a_place_to_write(cli, refused, tiny):
    Path("trap.py").write_text("open('sprung', 'w')")
    cli("train", *tiny, "trainer.max_steps=1", "run_dir=run")
    contents = torch.load("run/checkpoints/last.ckpt", weights_only=True)
    contents["config"] |= {"plugins": ["trap.py"], "run_dir": "elsewhere"}
    torch.save(contents, "a.ckpt")
    cli("train", "resume=a.ckpt", "trainer.max_steps=2")
    contents["model"]["layer"] = "trap.Layer"
    torch.save(contents, "a.ckpt")
    assert "unknown model.layer" in refused("evaluate", "checkpoint=a.ckpt")
    assert not Path("sprung").exists() and not Path("elsewhere").exists()


def test_the_library_says_what_the_command_says(refused):
    with pytest.raises(ValueError, match="17") as caught:
        precode(draw_channels().h, rf_chains=17)
    assert caught.type is InputError
    assert refused("evaluate", "scenario.rf_chains=17") == f"error: {caught.value}"


def test_a_real_process_prints_one_line_and_no_traceback(spawn, finish):
    result = finish(spawn("evaluate.py", "scenario.usres=4"), status=2)
    assert result.out == "" and len(result.err.splitlines()) == 1


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("experiment/mine.yml", "train experiment=mine"),
        ("study/mine.yml", "evaluate study=mine.yml"),
        ("mine.yml", "train --config-name mine"),
    ],
)
def test_a_yml_file_is_named_with_its_fix(refused, name, arguments):
    Path("conf", name).parent.mkdir(parents=True)
    Path("conf", name).write_text("seed: 1")
    assert f"rename conf/{name} to mine.yaml" in refused(*arguments.split(), "--config-dir", "conf")
