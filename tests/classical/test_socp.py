"""The proven max-min optimum."""

import numpy as np
import pytest

import unfolded_ucf as ucf
from unfolded_ucf.classical import socp

PROVEN = {"method": "socp", "objective": "max_min"}


def test_orthogonal_users_share_the_power_so_that_their_snrs_are_equal():
    gains = np.array([100.0, 10, 3])
    rates = ucf.precode(np.diag(gains**0.5)[None] + 0j, snr_db=0, **PROVEN).rates
    np.testing.assert_allclose(rates, np.log2(1 + 1 / (1 / gains).sum()), rtol=1e-4)


def test_one_user_gets_the_coherent_sum_of_its_aps_at_full_power():
    rng = np.random.default_rng(0)
    h = rng.normal(size=(3, 1, 4)) + 1j * rng.normal(size=(3, 1, 4))
    rates = ucf.precode(h, snr_db=0, **PROVEN).rates
    np.testing.assert_allclose(rates, np.log2(1 + np.linalg.norm(h, axis=-1).sum() ** 2), rtol=1e-4)


def test_two_users_of_one_antenna_interfere():
    """p_k g_k / (1 + (1 − p_k) g_k) = γ for both, and the powers add up to 1."""
    gains = np.array([50.0, 4])
    rates = ucf.precode((gains**0.5 * [1, 1j])[None, :, None], snr_db=0, **PROVEN).rates
    np.testing.assert_allclose(rates, np.log2(1 + 1 / (1 + (1 / gains).sum())), rtol=1e-4)


@pytest.mark.parametrize("weights", [1, [1, 2, 1, 0.5, 1]])
def test_no_method_passes_it_and_best_comes_close(weights):
    h, serving = ucf.draw_channels(3, aps=5, users=5, side_m=150)
    weights = np.ones(5) * weights

    def level(method, **keys):
        found = ucf.precode(h, serving, weights=weights, method=method, objective="max_min", **keys)
        return (found.rates.numpy() / weights).min(-1)

    proven = level("socp")
    for method in ("mrt", "zf", "rzf", "rzf_equal", "wsmse", "wmmse", "lbfgs", "unfolded"):
        assert (level(method) < proven * (1 + 1e-4)).all(), method
    assert (level("unfolded", model="deep") < proven * (1 + 1e-4)).all()
    share = level("best") / proven
    assert (share < 1 + 1e-4).all() and (share > 0.995).all()


def test_a_failed_solve_is_reported_and_in_no_mean(cli, monkeypatch):
    solve, weakest = socp._ConeProgram.optimum, []

    def fail_on_one_drop(program):
        weakest.append(program.amplitude.min())
        if weakest[-1] == weakest[0]:
            raise socp.SolveError("Clarabel says NumericalError")
        return solve(program)

    monkeypatch.setattr(socp._ConeProgram, "optimum", fail_on_one_drop)
    keys = "scenario.aps=4", "scenario.users=3", "drops=3", "methods=[rzf,socp]"
    said = cli("evaluate", "objective=max_min", *keys, "run_dir=run")
    assert "socp failed on 1 of 3 drops (Clarabel says NumericalError)" in said.err
    rates, figures = (
        ucf.load_results("run/rates.npz"),
        ucf.load_results("run/results.json")["methods"],
    )
    assert np.isnan(rates["socp"][0]).all() and figures["socp"]["failed_drops"] == 1
    proven, rzf = (rates[name][1:].min(1).mean() for name in ("socp", "rzf"))
    assert figures["socp"]["min_rate"] == pytest.approx(proven)
    assert figures["rzf"]["percent_of_socp"] == pytest.approx(100 * rzf / proven)


@pytest.mark.parametrize(
    "keys",
    [
        ["objective=sum_rate"],
        ["objective=max_min", "signal=noncoherent"],
        ["objective=max_min", "scenario.user_antennas=2"],
    ],
)
def test_where_it_proves_nothing_it_says_what_to_use(refused, keys):
    assert "use best" in refused("evaluate", "methods=[socp]", *keys)
