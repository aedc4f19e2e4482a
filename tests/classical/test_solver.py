from dataclasses import replace

import numpy as np
import pytest
import torch

from unfolded_ucf import precode
from unfolded_ucf.classical import linear
from unfolded_ucf.classical.subproblem import decompose, find_multiplier, series_solve
from unfolded_ucf.classical.wsmse import PaperWsmse, Wmmse, Wsmse
from unfolded_ucf.problem.problem import Problem, to_downlink
from unfolded_ucf.problem.receivers import user_rates


def low_rank(scale=1.0, rank=3):
    generator = torch.Generator().manual_seed(0)
    h = torch.randn(50, rank, 6, dtype=torch.complex128, generator=generator)
    mix = torch.randn(50, 2, rank, dtype=torch.complex128, generator=generator)
    return decompose(h.mT @ h.conj()), scale * mix @ h


def test_wmmse_reproduces_the_public_codes_on_rayleigh():
    z = np.random.RandomState(1234).normal(size=(1000, 4, 2, 4)) * 0.5**0.5
    h = torch.tensor(z[:, :, 0] + 1j * z[:, :, 1])[:, None] * 10**0.5
    downlink = to_downlink(
        Problem(h, torch.ones(1000, 1, 4, dtype=torch.bool), torch.ones(1000, 4), True)
    )
    rates = [user_rates(downlink, z).sum(-1).mean() for z in Wmmse(iterations=6).iterates(downlink)]
    expected = [4.8220, 7.9144, 9.0852, 9.4627, 9.6043, 9.6771, 9.7211]
    assert rates == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("spread", [1, 10])
def test_exact_wmmse_never_lowers_the_weighted_rate(downlink, signal, spread):
    p = downlink(signal, weight_spread=spread)
    steps = Wmmse(iterations=25).iterates(p)
    rates = torch.stack([(user_rates(p, z) * p.weights).sum(-1) for z in steps])
    assert (rates.diff(dim=0) > -1e-8).all()
    assert (rates[-1] > 1.2 * rates[0]).all()


def test_aps_in_turn_equal_one_ap_at_a_time(downlink, monkeypatch):
    p = downlink()
    grouped = Wmmse(iterations=3).solve(p).z
    by_number = lambda serving: torch.arange(32).expand(len(serving), 32)  # noqa: E731
    monkeypatch.setattr("unfolded_ucf.classical.wsmse._turns", by_number)
    torch.testing.assert_close(grouped, Wmmse(iterations=3).solve(p).z, atol=1e-7, rtol=0)


def test_the_low_rank_form_equals_the_full_inverse():
    h, target = low_rank()
    assert (h.values > 0).sum(-1).unique().tolist() == [3]
    full = torch.linalg.solve(h.matrix + 0.3 * torch.eye(6), target.mT).mT
    torch.testing.assert_close(h.solve(target, torch.full((50, 1), 0.3, dtype=torch.double)), full)


def test_the_series_is_the_papers_sum_and_tends_to_the_inverse():
    h, target = low_rank()
    lam = torch.full((50, 1), 0.3, dtype=torch.double)
    z = h.matrix + 0.3 * torch.eye(6)
    beta = 2 / torch.linalg.eigvalsh(z)[:, [3, 5]].sum(-1)[:, None, None]
    terms = sum(torch.linalg.matrix_power(torch.eye(6) - beta * z, s) for s in range(4))
    torch.testing.assert_close(
        series_solve(h, target, lam, torch.ones(4)), beta * target @ terms.mT
    )
    exact = h.solve(target, lam)
    errors = [
        (series_solve(h, target, lam, torch.ones(t + 1)) - exact).norm() for t in (1, 7, 50, 600)
    ]
    assert errors == sorted(errors, reverse=True) and errors[-1] < 1e-8


@pytest.mark.parametrize("scale", [0.5, 1, 1e6])
def test_bisection_meets_the_power_with_complementary_slackness(scale):
    h, target = low_rank(scale)
    lam = find_multiplier(h, target)
    power = h.solve(target, lam).abs().square().sum((1, 2))
    assert (lam >= 0).all() and (power <= 1 + 1e-9).all()
    assert ((power - 1).abs() < 1e-9)[lam[:, 0] > 0].all()
    assert (lam > 0).any() and (scale > 1 or (lam == 0).any())


def test_each_drop_stops_by_itself_and_says_so(downlink):
    p, solver = downlink(drops=6), Wmmse(iterations=200, tolerance=0.1)
    solution = solver.solve(p)
    assert solution.converged.all() and len(solution.iterations.unique()) > 1
    alone = Wmmse(iterations=int(solution.iterations[2])).solve(p.take(slice(2, 3)))
    torch.testing.assert_close(solution.z[2:3], alone.z, atol=1e-6, rtol=0)
    assert alone.converged is None
    assert not replace(solver, iterations=2).solve(p).converged.any()


def test_every_correction_matters_and_the_printed_algorithm_loses_rate(downlink):
    p = downlink(drops=16)

    def rate(solver):
        return user_rates(p, solver.solve(p).z).sum(-1).mean()

    assert rate(PaperWsmse()) < user_rates(p, linear.mrt(p)).sum(-1).mean()
    for left_out in "abcd":
        assert rate(Wsmse(corrections=list("abcd".replace(left_out, "")))) < rate(Wsmse()) - 0.5


def test_zf_nulls_served_users_at_equal_power(downlink):
    p = downlink()
    z = linear.zf(p)
    gains = (p.flat_h.conj() @ z.mT) * p.serving[..., None]
    assert (gains * (1 - torch.eye(8))).abs().max() < 1e-8
    share = p.serving / p.serving.sum(-1, keepdim=True).clamp_min(1).double()
    torch.testing.assert_close(z.abs().square().sum(-1), share)


def test_rzf_is_the_regularised_inverse_over_all_users(downlink):
    p = downlink()
    ap = p.serving[0].sum(-1).argmax()
    h, served = p.flat_h[0, ap], p.serving[0, ap]
    x = torch.linalg.solve(h.mT @ h.conj() + served.sum() * torch.eye(8), h.mT).mT * served[:, None]
    torch.testing.assert_close(linear.rzf(p)[0, ap], x / x.norm())
    equal = linear.rzf(p, equal_power=True)[0, ap, served]
    torch.testing.assert_close(
        equal, x[served] / x[served].norm(dim=-1, keepdim=True) / served.sum().double().sqrt()
    )


def test_centralised_zf_leaves_no_interference(downlink):
    p = downlink()
    z = linear.central_zf(p)
    assert ((p.flat_h.conj() @ z.mT).sum(1) * (1 - torch.eye(8))).abs().max() < 1e-8
    assert z.abs().square().sum((2, 3)).amax(1).tolist() == pytest.approx([1] * 4)


@pytest.mark.parametrize(("signal", "snr"), [("coherent", 49), ("noncoherent", 25)])
def test_two_aps_add_in_amplitude_or_in_power(signal, snr):
    h = np.array([3j, -4]).reshape(2, 1, 1)
    result = precode(h, noise_dbm=30, signal=signal, method="mrt")
    assert result.rates[0] == pytest.approx(np.log2(1 + snr))
