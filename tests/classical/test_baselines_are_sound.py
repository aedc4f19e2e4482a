"""A baseline is near the optimum where one is known, and says so where a closed form beats it."""

import json

import pytest
import torch

from unfolded_ucf.classical.socp import socp
from unfolded_ucf.classical.wsmse import Wmmse, Wsmse
from unfolded_ucf.evaluation.report import plots
from unfolded_ucf.evaluation.study_csv import load_rows
from unfolded_ucf.problem.objectives import MAX_MIN, PROPORTIONAL_FAIR
from unfolded_ucf.problem.receivers import user_rates

CELL = "scenario=single_cell", "scenario.users=4", "scenario.antennas=8", "drops=4"
LOUD = *CELL, "scenario.snr_db=40", "wmmse.iterations=10"


@pytest.fixture
def cell(downlink):
    def make(users, antennas, snr_db, **keys):
        keys |= {"model": "rayleigh", "aps": 1, "digital": True, "snr_db": snr_db}
        return downlink(users=users, antennas=antennas, **keys).with_objective(MAX_MIN)

    return make


@pytest.fixture
def evaluate(cli, monkeypatch):
    """Run an evaluation without its plots, and return the lines that warn of a closed form."""
    for name in ("plot_traces", "plot_cdfs", "plot_sweep"):
        monkeypatch.setattr(plots, name, lambda *_: None)
    monkeypatch.setattr("unfolded_ucf.evaluation.comparison.draw_drop", lambda *_: None)

    def run(*keys):
        lines = cli("evaluate", *keys, "run_dir=run", "overwrite=true").out.splitlines()
        return [line for line in lines if line.startswith("warning: ") and "closed form" in line]

    return run


def results(folder):
    return json.loads((folder / "run/results.json").read_text())


def value(problem, z):
    return problem.value(user_rates(problem, z))


@pytest.mark.parametrize(
    "users, antennas, snr_db, spread",
    [(4, 4, 0, 1), (4, 4, 30, 1), (6, 6, 40, 1), (6, 4, 30, 1), (4, 4, 10, 3), (3, 5, 40, 3)],
)
def test_max_min_wmmse_nears_the_optimum_of_a_cell(cell, users, antennas, snr_db, spread):
    problem = cell(users, antennas, snr_db, weight_spread=spread)
    found, optimum = (value(problem, z) for z in (Wmmse().solve(problem).z, socp(problem)))
    assert (found > 0.99 * optimum).all()


def test_max_min_wmmse_lets_an_ap_that_mostly_interferes_stay_quiet(downlink):
    """Two cells, of which the first user hears its own AP at 30 dB and the second hears both."""
    problem = downlink(drops=1, aps=2, users=2, antennas=1, digital=True)
    h = torch.tensor([[1000.0, 100], [0, 10]]).sqrt().view_as(problem.h).to(problem.h.dtype)
    problem = problem._replace(h=h, serving=torch.eye(2).bool()[None]).with_objective(MAX_MIN)
    power = (-1 + (1 + 4 * 100 * 10 / 1000) ** 0.5) / 200  # where 1000 p = 10 / (1 + 100 p)
    expected = torch.tensor(1 + 1000 * power).log2().item()
    assert value(problem, Wmmse().solve(problem).z).item() == pytest.approx(expected, rel=0.01)


def test_annealed_max_min_wmmse_nears_the_optimum_too(cell):
    problem = cell(4, 4, 30)
    annealed = Wmmse(start="rzf_equal", anneal_db=25).solve(problem).z
    assert (value(problem, annealed) > 0.99 * value(problem, socp(problem))).all()


def test_pace_is_how_fast_the_weights_move(cell):
    problem = cell(4, 8, 30)
    still, slow, usual = (
        value(problem, Wmmse(iterations=10, pace=pace).solve(problem).z).mean()
        for pace in (0, 0.1, 3)
    )
    assert still < slow < usual
    wild = Wmmse(iterations=10, pace=100).solve(problem).z
    assert problem.power_limit.usage(wild).max() <= 1 + 1e-9


def test_max_min_wmmse_has_a_finite_gradient_with_idle_aps(downlink):
    problem = downlink(drops=2, aps=12, users=2, antennas=4).with_objective(MAX_MIN)
    problem = problem._replace(h=problem.h.clone().requires_grad_())
    value(problem, Wmmse(iterations=3).solve(problem).z).sum().backward()
    assert problem.h.grad.isfinite().all() and problem.h.grad.any()


def test_scalars_count_the_rounds_of_weights_and_the_gains_that_they_change(cell):
    problem = cell(4, 4, 10)
    once = problem.with_objective(PROPORTIONAL_FAIR)
    for solver, gains in ((Wsmse(), 0), (Wmmse(), 2 * 4**2)):
        assert solver.scalars(problem, 1) - solver.scalars(once, 1) == 2 * (4 + 3) + 1 + gains


def test_a_beaten_wmmse_is_named_with_its_fix_though_no_closed_form_ran(evaluate, tmp_path):
    (line,) = evaluate(*LOUD, "methods=[wmmse,lbfgs]", "lbfgs.iterations=5", "batch_size=3")
    ((name, found),) = results(tmp_path)["below_closed_form"].items()
    assert name == "wmmse" and found["fix"] == "set wmmse.start=rzf_equal"
    assert all(word in line for word in (name, found["closed_form"], found["fix"]))
    assert list(results(tmp_path)["methods"]) == ["wmmse", "lbfgs"]

    rival = found["closed_form"]
    assert not evaluate(*LOUD, f"methods=[{rival},wmmse]", "wmmse.start=rzf_equal")
    mended = results(tmp_path)
    assert mended["below_closed_form"] == {}
    assert mended["methods"][rival]["objective_value"] == pytest.approx(found["closed_form_value"])


@pytest.mark.parametrize(
    "keys, fix",
    [
        (["methods=[paper]"], "paper.corrections=[a,b,c,d]"),
        (["methods=[wmmse]", "steps=0"], "wmmse.start=rzf_equal"),
        (["methods=[lbfgs]", "objective=max_min", "lbfgs.sharpness=1"], "lbfgs.sharpness"),
    ],
)
def test_the_fix_suits_the_cause(evaluate, keys, fix):
    (line,) = evaluate(*LOUD, *keys)
    assert fix in line


def test_a_tie_with_an_optimal_closed_form_is_no_loss(evaluate, tmp_path):
    assert not evaluate("scenario=single_cell", "scenario.users=1", "drops=2", "methods=[wsmse]")
    assert results(tmp_path)["below_closed_form"] == {}


def test_a_study_warns_and_so_does_its_replot(evaluate, tmp_path):
    study = "+study.vary={scenario:{snr_db:[0,40]}}"
    keys = *CELL[1:], "scenario.model=rayleigh", "scenario.aps=1", "scenario.digital=true"
    (line,) = evaluate(study, *keys, "methods=[zf,wmmse]", "wmmse.iterations=10")
    assert "wmmse ends below" in line and line.endswith(" is 40: set wmmse.start=rzf_equal")
    rows = load_rows(tmp_path / "run/study.csv")
    assert [bool(row["below_closed_form"]) for row in rows] == [False, False, False, True]
    assert evaluate("replot=run/study.csv") == [line]
