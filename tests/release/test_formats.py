"""Files that a release wrote must open in every later one. Only ever add to fixtures/."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import unfolded_ucf as ucf
from unfolded_ucf.kernel.binding import find_kernel
from unfolded_ucf.kernel.build import compiler
from unfolded_ucf.kernel.rows import run_layers
from unfolded_ucf.kernel.weights import Model

V1 = Path(__file__).parents[1] / "fixtures" / "v1"


def test_a_version_1_checkpoint_gives_the_results_that_it_gave(plain_rates):
    h = np.load(V1 / "channels.npz")["h"]
    saved = ucf.load_results(V1 / "precoders" / "unfolded.npz")
    result = ucf.precode(h, model=V1 / "checkpoints" / "last.ckpt")
    np.testing.assert_allclose(result.w, saved["w"], atol=1e-4)
    np.testing.assert_array_equal(result.beams, saved["beams"])
    rates = plain_rates(h, saved["w"])
    np.testing.assert_allclose(ucf.load_results(V1 / "rates.npz")["unfolded"], rates, atol=1e-3)
    reported = ucf.load_results(V1 / "results.json")["methods"]["unfolded"]["sum_rate"]
    assert reported == pytest.approx(rates.sum(1).mean(), 1e-4)


def test_version_1_runs_resume_rerun_and_replot(cli):
    shutil.copytree(V1, "old")
    cli("train", "--config-dir", "old", "--config-name", "config", "run_dir=new")
    assert (
        "steps 20-22"
        in cli("train", "resume=old/checkpoints/last.ckpt", "trainer.max_steps=22").out
    )
    old, new = (ucf.load_model(Path(f, "checkpoints/last.ckpt")) for f in (V1, "new"))
    torch.testing.assert_close(new.state_dict(), old.state_dict(), atol=0.01, rtol=0)
    cli("evaluate", "replot=old/chains.csv")
    assert Path("old/chains.png").exists()


@pytest.mark.skipif(not compiler(), reason="no C++ compiler")
def test_a_version_1_weights_file_gives_its_checkpoints_results(downlink):
    model, d = Model(find_kernel(), (V1 / "last.ucf").read_bytes()), downlink(double=False)
    network = ucf.load_model(V1 / "checkpoints/last.ckpt")
    found = run_layers(model, d, network.spec.layers)
    torch.testing.assert_close(found, network(d), atol=1e-4, rtol=0)


def test_a_newer_version_is_refused_by_name(tmp_path):
    newer = {"format_version": 2}
    torch.save(
        torch.load(V1 / "checkpoints/last.ckpt", weights_only=True) | newer, tmp_path / "a.ckpt"
    )
    (tmp_path / "a.json").write_text(
        json.dumps(json.loads((V1 / "results.json").read_text()) | newer)
    )
    np.savez(tmp_path / "a.npz", **dict(np.load(V1 / "precoders/unfolded.npz")) | newer)
    for load, name, kind in (
        (ucf.load_model, "a.ckpt", "checkpoint"),
        (ucf.load_results, "a.json", "results"),
        (ucf.load_results, "a.npz", "precoders"),
    ):
        with pytest.raises(ucf.InputError, match=f"{name} has {kind} format version 2.*upgrade"):
            load(tmp_path / name)
