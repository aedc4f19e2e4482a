"""Files that a release wrote must open in every later one. Only ever add to fixtures/."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import unfolded_ucf as ucf

STUDY = {"v1": "chains", "release2": "fair"}
KEYWORDS = {"v1": {}, "release2": {"streams": 2, "objective": "proportional_fair"}}
"""What each release's evaluation.yaml sets, as `precode` takes it."""


def test_a_released_checkpoint_gives_the_results_that_it_gave(release, log_det_rates):
    h = np.load(release / "channels.npz")["h"]
    saved = ucf.load_results(release / "precoders" / "unfolded.npz")
    result = ucf.precode(h, model=release / "checkpoints" / "last.ckpt", **KEYWORDS[release.name])
    rows, aps, users = saved["serving"].shape
    band = rows // len(h)
    assert saved.get("subcarriers", 1) == band
    np.testing.assert_allclose(result.w.reshape(saved["w"].shape), saved["w"], atol=1e-4)
    np.testing.assert_array_equal(result.beams.repeat(band, 0), saved["beams"])
    np.testing.assert_array_equal(result.serving.repeat(band, 0), saved["serving"])
    assert ("combiners" in saved) == (result.combiners is not None)
    if "combiners" in saved:
        found = result.combiners.reshape(saved["combiners"].shape)
        np.testing.assert_allclose(found, saved["combiners"], atol=1e-3)

    rates = log_det_rates(*(x.reshape(rows, aps, users, -1, h.shape[-1]) for x in (h, saved["w"])))
    stored = ucf.load_results(release / "rates.npz")
    assert stored.get("subcarriers", 1) == band
    np.testing.assert_allclose(stored["unfolded"], rates, atol=1e-3)
    results = ucf.load_results(release / "results.json")
    assert results["methods"]["unfolded"]["sum_rate"] == pytest.approx(rates.sum(1).mean(), 1e-4)
    assert results.get("objective", "sum_rate") == KEYWORDS[release.name].get(
        "objective", "sum_rate"
    )


def test_released_runs_resume_and_rerun(release, cli):
    shutil.copytree(release, "old")
    cli("train", "--config-dir", "old", "--config-name", "config", "run_dir=new")
    assert (
        "steps 20-22"
        in cli("train", "resume=old/checkpoints/last.ckpt", "trainer.max_steps=22").out
    )
    old, new = (ucf.load_model(Path(f, "checkpoints/last.ckpt")) for f in (release, "new"))
    torch.testing.assert_close(new.state_dict(), old.state_dict(), atol=0.01, rtol=0)


def test_a_released_study_replots(release, cli):
    shutil.copytree(release, "old")
    cli("evaluate", f"replot=old/{STUDY[release.name]}.csv")
    assert Path(f"old/{STUDY[release.name]}.png").exists()


def test_a_released_study_goes_on_where_it_stopped(release, cli):
    shutil.copytree(release, "old")
    sheet = Path(f"old/{STUDY[release.name]}.csv")
    lines = sheet.read_text().splitlines(keepends=True)
    sheet.write_text("".join(lines[:-1]))
    config = json.loads(sheet.with_suffix(".json").read_text())["config"]
    Path("old/again.yaml").write_text(json.dumps(config))
    out = cli("evaluate", "--config-dir", "old", "--config-name", "again", "run_dir=old").out
    assert f"Keeping the {len(lines) - 2} finished points" in out
    released, now = (list(csv.DictReader(x)) for x in (lines, sheet.read_text().splitlines()))
    assert [row["scheme"] for row in now] == [row["scheme"] for row in released]
    assert [row["sum_rate"] for row in now[:-1]] == [row["sum_rate"] for row in released[:-1]]
    assert float(now[-1]["sum_rate"]) >= 0.995 * float(released[-1]["sum_rate"])  # may be shipped


@pytest.mark.parametrize("exported", ["then", "now"])
def test_a_weights_file_gives_its_checkpoints_results(release, exported, c_program, tmp_path):
    model, weights = release / "checkpoints/last.ckpt", release / "last.ucf"
    if exported == "now":
        weights = ucf.export_model(tmp_path / "now.ucf", model)
    found = c_program(weights)
    h = np.fromfile(tmp_path / "h.bin", np.complex64).reshape(3, 4, 3, 4)
    result = ucf.precode(h, None, 3, noise_dbm=20, model=model, cluster_size=3, compile=False)
    np.testing.assert_allclose(found["rates"], result.rates.ravel(), atol=1e-3)
    np.testing.assert_allclose(found["w"], result.w[0, 0].ravel().view(np.float32), atol=1e-4)


def test_a_newer_version_is_refused_by_name(release, tmp_path):
    newer = {"format_version": 2}
    torch.save(
        torch.load(release / "checkpoints/last.ckpt", weights_only=True) | newer,
        tmp_path / "a.ckpt",
    )
    (tmp_path / "a.json").write_text(
        json.dumps(json.loads((release / "results.json").read_text()) | newer)
    )
    np.savez(tmp_path / "a.npz", **dict(np.load(release / "precoders/unfolded.npz")) | newer)
    for load, name, kind in (
        (ucf.load_model, "a.ckpt", "checkpoint"),
        (ucf.load_results, "a.json", "results"),
        (ucf.load_results, "a.npz", "precoders"),
    ):
        with pytest.raises(ucf.InputError, match=f"{name} has {kind} format version 2.*upgrade"):
            load(tmp_path / name)
