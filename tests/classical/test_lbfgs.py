from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from scipy.optimize import rosen, rosen_der

from unfolded_ucf import draw_channels, precode
from unfolded_ucf.base import limits
from unfolded_ucf.classical import linear
from unfolded_ucf.classical.batched_lbfgs import BatchedLbfgs
from unfolded_ucf.classical.best import best
from unfolded_ucf.classical.lbfgs import Lbfgs
from unfolded_ucf.classical.preconditioned import PreconditionedObjective
from unfolded_ucf.classical.wsmse import Wmmse
from unfolded_ucf.problem.objectives import Registered
from unfolded_ucf.problem.problem import Problem, to_downlink
from unfolded_ucf.problem.receivers import user_rates
from unfolded_ucf.problem.stationarity import stationarity


def value(p, z):
    return (user_rates(p, z) * p.weights).sum(-1)


def single_cell(h):
    """From channels [drop, user, antenna]."""
    everyone = torch.ones(len(h), 1, h.shape[1])
    return to_downlink(
        Problem(h[:, None].to(torch.complex128), everyone.bool(), everyone[:, 0], True)
    )


def test_the_ascent_finds_rosenbrocks_optimum_from_each_start():
    def function(x):
        gradient = np.stack([rosen_der(row) for row in x.numpy()])
        return -torch.tensor(rosen(x.numpy().T))[:, None], -torch.tensor(gradient)

    lbfgs = BatchedLbfgs(function, torch.tensor([[-1.2, 1], [3, -2], [1, 1]]).double(), 10)
    for _ in range(120):
        lbfgs.step()
    torch.testing.assert_close(lbfgs.x, torch.ones(3, 2).double(), atol=1e-6, rtol=0)


def test_the_gradient_is_that_of_the_true_objective(downlink, signal):
    p = downlink(signal, drops=2, aps=5, users=4, weight_spread=5)
    p = p._replace(serving=p.serving & (torch.arange(5)[:, None] != torch.arange(4)))  # uneven
    objective = PreconditionedObjective(p, 0.8 * linear.mrt(p), 1.0)
    generator = torch.Generator().manual_seed(0)
    x, way = 0.1 * torch.randn(
        2, *objective.origin().shape, generator=generator, dtype=torch.double
    )
    found, gradient = objective(x, 1.0, 1.0)
    here, up, down = (value(p, objective.precoders(x + t * way)) for t in (0, 1e-6, -1e-6))
    torch.testing.assert_close(found[:, 0], here)
    torch.testing.assert_close((gradient * way).sum(1), (up - down) / 2e-6, rtol=1e-5, atol=0)


@pytest.mark.parametrize("keys", [{}, {"weight_spread": 10}, {"power_w": 1e5}, {"power_w": 1e-6}])
def test_it_never_lowers_its_objective_and_keeps_the_constraints(downlink, signal, keys):
    p = downlink(signal, **keys)
    path = torch.stack(list(Lbfgs(iterations=40).iterates(p)))
    values = torch.stack([value(p, z) for z in path])
    torch.testing.assert_close(path[0], linear.rzf(p, equal_power=True))
    assert (values.diff(dim=0) >= -1e-8 * values[0]).all() and (values[-1] > values[0]).all()
    assert path.abs().square().sum((3, 4)).max() <= 1 + 1e-12 and not path[:, ~p.serving].any()


@pytest.mark.parametrize("start", ["random", "rzf_equal"])
def test_one_user_gets_the_known_optimum(downlink, signal, start):
    p = downlink(signal, users=1)
    norms = p.flat_h.norm(dim=-1)[..., 0] * p.serving[..., 0]
    snr = norms.sum(1) ** 2 if p.coherent else norms.square().sum(1)
    z = linear.mrt(p)
    if start == "random":
        noise = torch.randn(z.shape, dtype=z.dtype, generator=torch.Generator().manual_seed(0))
        z = 0.1 * noise * p.serving[..., None]
    *_, state = Lbfgs().run(p, z)
    torch.testing.assert_close(value(p, state()), torch.log2(1 + snr), rtol=1e-5, atol=0)


def test_orthogonal_users_get_water_filling_by_their_weights():
    gains, weights = torch.tensor([10, 2, 0.1]).double(), torch.tensor([[0.5, 1.5, 1]])
    p = single_cell(gains.sqrt().diag()[None])._replace(weights=weights)
    powers = Lbfgs().solve(p).z[0, 0].abs().square().sum(-1)
    # p = weight · level − 1 / gain, where that is positive: the level is 0.8.
    assert powers.tolist() == pytest.approx([0.3, 0.7, 0], abs=1e-5)


def test_an_ap_may_use_less_than_its_power():
    h = torch.tensor([[3.0, 0], [3, 1]]).view(1, 2, 2, 1).cdouble()  # AP 1 drowns user 0
    p = to_downlink(Problem(h, torch.eye(2).bool()[None], torch.tensor([[1.9, 0.1]]), True))
    powers = Lbfgs().solve(p).z.abs().square().sum((0, 2, 3))
    assert powers.tolist() == pytest.approx([1, 0], abs=1e-4)


def test_it_climbs_any_objective():
    p = single_cell(torch.tensor([[[10.0, 0], [0, 1]]]))
    harmonic = Registered("harmonic", lambda rates, _: 1 / (1 / rates).sum(-1))
    *_, state = Lbfgs().run(p.with_objective(harmonic), linear.mrt(p))
    share = np.linspace(1e-4, 1 - 1e-4, 100_000)
    top = share[(1 / np.log2(1 + 100 * share) + 1 / np.log2(2 - share)).argmin()]
    assert state()[0, 0, 0].norm().square() == pytest.approx(top, abs=1e-4)


@pytest.mark.parametrize("solver", [Lbfgs(), Lbfgs(anneal_db=10, iterations=30)])
def test_a_drop_gets_the_same_answer_in_any_batch(downlink, signal, solver, monkeypatch):
    p = downlink(signal, drops=5, aps=8)
    p.serving[0] &= p.serving[0].cumsum(0) <= 2  # by itself, this drop has smaller clusters
    together = solver.solve(p).z
    for n in range(5):
        alone = solver.solve(p.take(slice(n, n + 1))).z
        torch.testing.assert_close(alone[0], together[n], atol=1e-5, rtol=0)
    monkeypatch.setattr(limits, "CHUNK_ENTRIES", 5000)
    torch.testing.assert_close(solver.solve(p).z, together, atol=1e-5, rtol=0)


@pytest.mark.parametrize("solver", [Wmmse(iterations=30), Lbfgs(iterations=12)])
def test_annealing_gets_further_in_the_same_iterations(downlink, solver):
    p = downlink(drops=8)
    annealed = replace(solver, anneal_db=25 if isinstance(solver, Wmmse) else 10)
    assert value(p, annealed.solve(p).z).mean() > 1.01 * value(p, solver.solve(p).z).mean()


def test_annealing_is_wmmse_on_weaker_channels_that_end_at_the_truth(downlink, signal):
    p = downlink(signal)
    z = linear.rzf(p, equal_power=True)
    for db in (20, 10, 0):
        (state,) = Wmmse(iterations=1).run(p._replace(h=p.h * 10 ** (-db / 20)), z)
        z = state()
    found = Wmmse(iterations=3, start="rzf_equal", anneal_db=20).solve(p).z
    torch.testing.assert_close(found, z, atol=1e-6, rtol=0)


def test_best_is_on_no_drop_below_the_other_solvers(downlink, signal):
    p = downlink(signal, aps=8, weight_spread=3)
    top = value(p, best(p))
    for solver in (Wmmse(), Lbfgs()):
        assert (top >= value(p, solver.solve(p).z) - 1e-6).all()
    assert stationarity(p, best(p)).max() < 5e-3


def test_stationarity_is_the_gap_worked_by_hand():
    # f = log2(1 + 3z²) has slope 3 / (1.75 ln 2) at z = 0.5, from where z can rise by 0.5.
    p, z = single_cell(torch.tensor([[[3**0.5]]])), torch.ones(1, 1, 1, 1).cdouble()
    assert stationarity(p, 0.5 * z).item() == pytest.approx(0.5 * 3 / 1.75 / np.log(1.75))
    assert stationarity(p, 1j * z).item() == pytest.approx(0, abs=1e-12)


def test_a_solver_that_only_crawls_is_not_called_converged():
    generator = torch.Generator().manual_seed(0)
    p = single_cell(100 * torch.randn(60, 4, 4, dtype=torch.cdouble, generator=generator))
    crawling, quick = (solver(tolerance=1e-3).solve(p) for solver in (Wmmse, Lbfgs))
    assert crawling.converged.double().mean() < 0.2 and quick.converged.all()
    for solution in (crawling, quick):
        *_, state = Lbfgs(iterations=5).run(p, solution.z)
        left = value(p, state()) / value(p, solution.z) - 1
        assert (left[solution.converged] < 2e-3).all()
    assert value(p, crawling.z).mean() < 0.95 * value(p, quick.z).mean()


def test_it_runs_in_inference_mode():
    run = partial(precode, draw_channels(2, aps=4).h, method="lbfgs")
    with torch.inference_mode():
        rates = run().rates
    torch.testing.assert_close(rates, run().rates)
