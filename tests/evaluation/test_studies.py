import csv
import json
from collections import namedtuple
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

import unfolded_ucf as ucf
from unfolded_ucf.benchmark.calls import numpy_rzf
from unfolded_ucf.benchmark.rivals import Rival, find_rivals
from unfolded_ucf.classical.linear import mrt
from unfolded_ucf.evaluation.config import Evaluation
from unfolded_ucf.evaluation.counting import count_multiplications
from unfolded_ucf.methods.registry import METHODS
from unfolded_ucf.problem.beamspace_problem import BeamspaceProblem
from unfolded_ucf.problem.receivers import user_rates
from unfolded_ucf.unfolded.layer import LAYERS, Layer


def sheet(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


@pytest.mark.parametrize(
    ("name", "points"),
    [
        ("convergence", 100),
        ("power", 48),
        ("antennas", 56),
        ("complexity", 108),
        ("layers", 48),
        ("csi", 49),
        ("corrections", 24),
        ("beams", 25),
        ("streams", 28),
        ("bandwidth", 30),
        ("fairness", 13),
    ],
)
def test_each_study_writes_its_figures_and_plots(cli, name, points):
    cli(
        "evaluate",
        f"study={name}",
        "drops=2",
        "wmmse.iterations=3",
        "lbfgs.iterations=3",
        "robust_wmmse.iterations=3",
        "study.rounds=2",
        "run_dir=run",
    )
    rows = sheet(f"run/{name}.csv")
    assert len(rows) == points and all(float(row["ci95"]) > 0 for row in rows)
    assert Path(f"run/{name}.png").read_bytes()[1:4] == b"PNG"
    assert Path(f"run/{name}.pdf").read_bytes()[:4] == b"%PDF"


@pytest.mark.parametrize(
    ("name", "other", "cases"), [("regimes", "rzf_equal", 16), ("max_min", "wmmse", 3)]
)
def test_each_case_runs_on_as_few_drops_as_are_asked(cli, name, other, cases):
    keys = f"methods=[{other},unfolded]", "wmmse.iterations=3", "drops=2", "run_dir=run"
    cli("evaluate", f"study={name}", "study.y=[sum_rate]", *keys)  # so with no yardstick
    rows = sheet(f"run/{name}.csv")
    assert len({row["value"] for row in rows}) == cases and {row["drops"] for row in rows} == {"2"}


def test_a_users_study_agrees_with_a_plain_run_and_labels_stay_text(cli, refused):
    labels = ["=SUM(A1)", "[bold]$\\nope{$", "_hidden\x1b[31m"]
    Path("conf/study").mkdir(parents=True)
    schemes = {label: {"method": "rzf", "beams.spare": "idle"} for label in labels}
    study = {"vary": {"scenario.model": ["open_square", "tr38901"]}, "schemes": schemes}
    Path("conf/study/mine.yaml").write_text(json.dumps(study))
    keys = "--config-dir", "conf", "study=mine", "run_dir=run"
    out = cli("evaluate", *keys, "drops=5").out
    assert labels[1] in out and "\x1b" not in out
    rows = sheet("run/mine.csv")
    assert [row["scheme"] for row in rows[:3]] == ["'=SUM(A1)", *labels[1:]]

    plain = "methods=[rzf]", "beams.spare=idle", "scenario.model=tr38901", "drops=5"
    cli("evaluate", *plain, "run_dir=plain")
    expected = json.loads(Path("plain/results.json").read_text())["methods"]["rzf"]["sum_rate"]
    assert float(rows[-1]["sum_rate"]) == pytest.approx(expected)

    assert "overwrite=true" in refused("evaluate", *keys, "drops=6")
    picture = Path("run/mine.png").read_bytes()
    Path("run/mine.png").unlink()
    cli("evaluate", "replot=run/mine.csv")
    assert Path("run/mine.png").read_bytes() == picture


def test_a_case_sets_several_keys(cli):
    case = "+study.cases.one={scenario:{aps:1,users:1,antennas:1,model:rayleigh,noise_dbm:10}}"
    cli("evaluate", case, "methods=[mrt]", "drops=2000", "run_dir=run")
    (row,) = sheet("run/study.csv")
    assert row["value"] == "one"  # Rayleigh fading at 20 dB has an ergodic capacity of 5.884
    assert float(row["sum_rate"]) == pytest.approx(5.884, abs=float(row["ci95"]) * 1.5)


def test_the_benchmark_matches_wmmse_to_the_networks_rate(cli):
    keys = "scenario.aps=4", "scenario.users=3", "scenario.power_w=0.01", "study.rounds=2"
    cli(
        "evaluate",
        "study=speed",
        *keys,
        "checkpoint=deep",
        "steps=2",
        "drops=3",
        "methods=[mrt]",
        "compile=false",
        "run_dir=run",
    )
    rows = {(r["method"], r["stage"], r["batch"], r["threads"]): r for r in sheet("run/speed.csv")}
    ours, theirs = (
        rows[name, "precoding", "3", "1"] for name in ("unfolded", "wmmse at equal rate")
    )
    headline = json.loads(Path("run/speed.json").read_text())["headline"]
    assert headline["rate_reached"] and float(theirs["sum_rate"]) >= float(ours["sum_rate"])
    ratio = float(theirs["ms_per_drop"]) / float(ours["ms_per_drop"])
    assert headline["ratio_at_equal_rate"] == pytest.approx(ratio)
    assert len(headline["rivals"]) == 5
    for name, rival in headline["rivals"].items():
        row = rows[f"{name} at equal rate", "precoding", "3", "1"]
        assert rival["rate_reached"] == (float(row["sum_rate"]) >= float(ours["sum_rate"]))
    assert {("", "selection", "1", "2"), ("unfolded", "both", "3", "2")} <= set(rows)


def test_the_benchmark_counts_only_the_layers_that_auto_ran(cli, monkeypatch):
    monkeypatch.setattr("unfolded_ucf.benchmark.speed.REPEAT_S", 0)
    monkeypatch.setattr(
        "unfolded_ucf.benchmark.speed.find_rivals",
        lambda config, *_: [("tuned lbfgs", Rival(config.method("lbfgs"), "", 0))],
    )
    keys = "drops=2", "methods=[lbfgs,unfolded]", "compile=false", "lbfgs.iterations=2"
    cli("evaluate", "study=speed", *keys, "wmmse.iterations=1", "study.rounds=1", "run_dir=speed")
    cli("evaluate", *keys, "run_dir=table")
    table = ucf.load_results("table/results.json")["methods"]
    rival = json.loads(Path("speed/speed.json").read_text())["headline"]["rivals"]["tuned lbfgs"]
    assert table["unfolded"]["layers"] == 5
    expected = table["lbfgs"]["scalars"] / table["unfolded"]["scalars"]
    assert rival["scalars_ratio"] == pytest.approx(expected)


def test_the_table_of_calls_compares_each_form_with_its_yardstick(cli, refused, root, monkeypatch):
    monkeypatch.setattr("unfolded_ucf.benchmark.calls.TURNS", 1)
    cli("evaluate", "study=calls", "study.rounds=1", f"study.earlier={root}", "run_dir=run")
    rows = {row["call"]: row for row in sheet("run/calls.csv")}
    compared = [row for row in rows.values() if row["against"]]
    assert len(compared) == 8
    for row in compared:
        theirs = float(rows[row["against"]]["ms_per_drop"])
        assert float(row["ratio"]) == pytest.approx(float(row["ms_per_drop"]) / theirs)
    assert "fixed workloads" in refused("evaluate", "study=calls", "scenario.users=3")


def test_numpys_yardstick_is_our_rzf():
    h = np.random.default_rng(0).normal(size=(4, 12)).view(complex)
    ours = ucf.precode(h[None], method="rzf", snr_db=0, rf_chains=6).w[0]
    np.testing.assert_allclose(numpy_rzf(h), ours, atol=1e-9)


def test_multiplications_agree_with_a_hand_count_and_torchs_counter(downlink, links_of):
    links = links_of(p := downlink(drops=1, aps=2, users=3, antennas=5))
    # 6 links × 3 users × 5 chains, and 4 real products in a complex one
    assert count_multiplications(lambda: links.combine(links.gains(links.own))) == 2 * 360
    # per entry: two squares and a scaling, and the mask; the last two are complex times real
    assert count_multiplications(lambda: mrt(p)) == 30 * (2 + 2 + 2)
    a, b = torch.ones(7, 3, 4), torch.ones(7, 4, 5)
    with FlopCounterMode(display=False) as flops:
        a @ b
    assert count_multiplications(lambda: a @ b) == flops.get_total_flops() / 2
    matrix = torch.eye(6, dtype=torch.cfloat).expand(2, 6, 6)
    assert count_multiplications(lambda: torch.linalg.eigh(matrix)) == 2 * 4 * 4.5 * 6**3
    assert count_multiplications(lambda: torch.linalg.solve(matrix, matrix)) == 2 * 4 * (72 + 216)


def test_scalars_exchanged_agree_with_a_hand_count(downlink, network):
    p = downlink(drops=1, aps=2, users=3, antennas=5)  # 6 links
    expected = {
        "rzf": 0,
        "central_zf": 2 * (2 * 3 * 5) * 2,
        "paper": 5 * 3 * 3,
        "wsmse": 5 * (6 + 18),
        "wmmse": 100 * (6 + 6 * 6),
        "lbfgs": 2 * (2 * 3 * 5 + 6 * 5),
        "unfolded": 3 + 5 * (15 + 18),
    }
    methods = METHODS | {"unfolded": replace(METHODS["unfolded"], network=network(), depth=5)}
    assert {name: methods[name].scalars(p, methods[name].depth) for name in expected} == expected


def test_what_a_layer_adds_to_its_report_is_counted(downlink, network, signal, monkeypatch):
    class Talkative(Layer):
        def report(self, links, z):
            usual = super().report(links, z)
            longer = namedtuple("Longer", [*usual._fields, "mood"])
            return longer(*usual, usual.price[..., None].expand(-1, -1, 2))

    monkeypatch.setitem(LAYERS, "talkative", Talkative)
    p = downlink(signal, drops=2, aps=2, users=3, antennas=5)
    usual = network(signal).scalars(p, 5)
    assert usual == 3 + 5 * (15 + 18 * p.coherent)
    assert network(signal, layer="talkative").scalars(p, 5) == usual + 5 * 6


def test_a_tuned_rival_has_the_fewest_iterations_that_reach_the_rate(downlink):
    p = downlink(aps=6, users=4)
    posed = BeamspaceProblem(p, p, None)

    def rate(method, depth):
        return user_rates(p, replace(method, depth=depth)(p).z).sum(-1).mean()

    target = 0.97 * rate(METHODS["lbfgs"], 100)
    rivals = dict(find_rivals(Evaluation(), posed, target))
    for name in ("wmmse", "tuned wmmse", "tuned lbfgs"):
        method, reached = rivals[name].method, rivals[name].reached
        assert reached and rate(method, method.depth) >= target > rate(method, method.depth - 1)
    assert rivals["tuned wmmse"].method.depth < rivals["wmmse"].method.depth


def test_a_tuned_rival_that_falls_short_is_the_nearest(downlink, monkeypatch):
    for name in ("MOST_ITERATIONS", "MOST_WHEN_TUNED"):
        monkeypatch.setattr(f"unfolded_ucf.benchmark.rivals.{name}", 3)
    p = downlink(aps=6, users=4)
    rivals = dict(find_rivals(Evaluation(), BeamspaceProblem(p, p, None), 1000))
    solvers = [
        replace(Evaluation().wmmse, start=start, anneal_db=db, iterations=3)
        for start in ("mrt", "rzf_equal")
        for db in range(0, 30, 5)
    ]
    rates = [user_rates(p, solver.solve(p).z).sum(-1).mean().item() for solver in solvers]
    assert not any(rival.reached for rival in rivals.values()) and max(rates) > rates[0]
    assert 1000 - rivals["tuned wmmse"].shortfall == pytest.approx(max(rates))


def test_a_studys_percent_is_of_best_on_each_points_own_drops(cli):
    study = "+study.vary.scenario.users=[2,3]", "study.y=[percent_of_best]", "methods=[rzf]"
    cli("evaluate", *study, "scenario.aps=4", "drops=3", "run_dir=run")
    plain = "scenario.users=3", "methods=[rzf,best]", "scenario.aps=4", "drops=3"
    cli("evaluate", *plain, "run_dir=plain")
    expected = json.loads(Path("plain/results.json").read_text())["methods"]["rzf"]
    for key in ("percent_of_best", "percent_of_best_ci95"):
        assert float(sheet("run/study.csv")[1][key]) == pytest.approx(expected[key])
