"""Against channels, figures and a scorer from outside the project; skipped if absent."""

import subprocess
import sys
from importlib import import_module

import numpy as np
import pytest
import torch

from unfolded_ucf import load_results, precode
from unfolded_ucf.classical.wsmse import PaperWsmse
from unfolded_ucf.problem.problem import Problem, to_downlink
from unfolded_ucf.problem.receivers import user_rates

REFERENCE = {"coherent": (44.7, 69.5, 90.9), "noncoherent": (34.2, 57.0, 68.5)}


def test_baselines_match_the_reference_and_the_scorer_accepts_all(cli, shared, signal):
    file = shared / "data" / "paper_default.npz"
    cli("evaluate", f"channels.path={file}", f"signal={signal}", "save_precoders=true", "run_dir=r")
    rates = {k: v["sum_rate"] for k, v in load_results("r/results.json")["methods"].items()}
    assert (rates["mrt"], rates["rzf"], rates["wmmse"]) == pytest.approx(REFERENCE[signal], 0.015)
    for name, rate in rates.items():
        command = [sys.executable, "-B", shared / "tools/score.py", file, f"r/precoders/{name}.npz"]
        printed = subprocess.check_output([*command, "--signal", signal])
        assert float(printed) == pytest.approx(rate, abs=1e-3)


@pytest.mark.parametrize(
    ("corrections", "exact", "expected"),
    [
        ("", False, (34.2, 31.9, 25.7, 23.2)),
        ("", True, (34.2, 33.2, 28.8, 26.1)),
        ("ab", False, (34.2, 37.0, 38.2, 38.8)),
        ("ab", True, (34.2, 37.7, 38.5, 39.0)),
        ("abc", False, (34.2, 43.3, 51.3, 57.1)),
        ("abc", True, (34.2, 49.2, 58.8, 63.8)),
    ],
)
def test_each_correction_has_its_reference_effect(
    shared, monkeypatch, corrections, exact, expected
):
    monkeypatch.syspath_prepend(shared / "tools")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    reference, saved = import_module("reference"), np.load(shared / "data/paper_default.npz")
    h = reference.effective(saved["h"], reference.select_beams(saved["h"], saved["serving"], 8))
    p = to_downlink(
        Problem(torch.tensor(h), torch.tensor(saved["serving"]), torch.ones(64, 8), False)
    )
    steps = PaperWsmse(iterations=20, exact=exact, corrections=list(corrections)).iterates(p)
    rates = [float(user_rates(p, z).sum(-1).mean()) for z in steps]
    assert [rates[n] for n in (0, 1, 5, 20)] == pytest.approx(expected, 0.02)


@pytest.mark.parametrize(
    ("name", "signal", "default", "deep"),
    [
        ("paper_default", "coherent", 1.003, 1.015),
        ("munich_raytraced", "coherent", 0.995, 1.005),
        ("tr38901_umi", "coherent", 1.01, 1.02),
        ("paper_default", "noncoherent", 1.06, 1.07),
        ("munich_raytraced", "noncoherent", 1.06, 1.07),
    ],
)
def test_shipped_models_against_wmmse(shared, name, signal, default, deep):
    saved = np.load(shared / "data" / f"{name}.npz")

    def rate(**keys):
        return precode(saved["h"], saved["serving"], signal=signal, **keys).rates.sum()

    reference = rate(method="wmmse")
    assert rate() >= default * reference and rate(model="deep") >= deep * reference


@pytest.mark.parametrize(
    ("name", "signal", "annealed", "lbfgs", "best"),
    [("paper_default", "coherent", 91.58, 92.04, 93.02)],
)
def test_the_strong_solvers_match_the_reference(cli, shared, name, signal, annealed, lbfgs, best):
    keys = "methods=[wmmse,lbfgs,best]", "wmmse.iterations=30", "wmmse.anneal_db=25"
    cli(
        "evaluate",
        f"channels.path={shared}/data/{name}.npz",
        f"signal={signal}",
        *keys,
        "run_dir=r",
    )
    found = [m["sum_rate"] for m in load_results("r/results.json")["methods"].values()]
    assert (np.divide(found, [annealed, lbfgs, best]) >= 0.995).all()


@pytest.mark.parametrize(("streams", "reference"), [(1, 95.83), (2, 141.32)])
def test_two_antennas_match_the_reference_and_the_scorer(cli, shared, signal, streams, reference):
    file = shared / "data" / "two_antenna_users.npz"
    methods = "methods=[zf,lbfgs,unfolded" + (",wmmse]" if signal == "coherent" else "]")
    keys = f"signal={signal}", f"scenario.streams={streams}", methods, "lbfgs.iterations=20"
    cli("evaluate", f"channels.path={file}", *keys, "save_precoders=true", "run_dir=r")
    rates = {k: v["sum_rate"] for k, v in load_results("r/results.json")["methods"].items()}
    for name, rate in rates.items():
        command = [sys.executable, "-B", shared / "tools/score.py", file, f"r/precoders/{name}.npz"]
        assert float(subprocess.check_output([*command, "--signal", signal])) == pytest.approx(
            rate, abs=1e-3
        )
    if signal == "coherent":
        assert rates["wmmse"] == pytest.approx(reference, 0.01)
