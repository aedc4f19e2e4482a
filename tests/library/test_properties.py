"""What holds for every method, on ordinary channels and at the edges."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from unfolded_ucf import draw_channels, precode

LOCAL = ["mrt", "zf", "rzf", "rzf_equal", "paper", "wsmse", "wmmse", "untrained", "unfolded"]
H, SERVING = (x.numpy() for x in draw_channels(3, aps=8, users=5, side_m=120))
H = H.astype(complex)


def check_constraints(result, power_w, chains):
    w, antennas = result.w.astype(complex), result.w.shape[-1]
    assert np.isfinite(w).all() and np.isfinite(result.rates).all() and (result.rates >= 0).all()
    assert (abs(w) ** 2).sum((2, 3)).max() <= power_w * (1 + 1e-5)
    assert not w[~result.serving].any()
    assert chains == antennas or result.serving.sum(2).max() <= chains
    index = np.arange(antennas) - (antennas - 1) / 2
    spectrum = abs(w @ np.exp(2j * np.pi * np.outer(index, index) / antennas)) ** 2 / antennas
    uses = (result.beams[..., None] == np.arange(antennas)).sum(2)
    assert result.beams.shape[-1] == chains and uses.max() <= 1
    assert (spectrum.sum(2) * (uses == 0)).max() < 1e-9 * power_w


@pytest.mark.parametrize("method", [*LOCAL, "lbfgs", "best"])
def test_constraints_hold_and_rates_are_those_at_the_antennas(method, signal, plain_rates):
    result = precode(H, SERVING, 6, 2.5, -80, signal, method)
    check_constraints(result, 2.5, 6)
    np.testing.assert_array_equal(result.serving, SERVING)
    expected = plain_rates(H, result.w, 1e-11, signal == "coherent")
    np.testing.assert_allclose(result.rates, expected, atol=1e-6)


@pytest.mark.parametrize("method", LOCAL)
def test_renumbering_and_batching_do_not_change_the_answer(method, signal):
    users, aps = [3, 0, 4, 1, 2], [5, 2, 7, 0, 1, 6, 3, 4]
    if (method, signal) == ("wmmse", "coherent"):
        aps = sorted(aps)  # its APs update by number
    keys = {"signal": signal, "method": method}
    if (method, signal) == ("unfolded", "noncoherent"):
        keys["compile"] = False  # its 40 layers magnify the rounding of the kernel's float32
    w = precode(H, SERVING, **keys).w
    h, serving = H[:, aps][:, :, users], SERVING[:, aps][:, :, users]
    renumbered = precode(h, serving, **keys).w
    np.testing.assert_allclose(renumbered, w[:, aps][:, :, users], atol=1e-5)
    alone = precode(H[1], SERVING[1], **keys).w
    np.testing.assert_allclose(alone, w[1], atol=1e-5)


@pytest.mark.parametrize("method", ["paper", "wsmse", "wmmse", "untrained", "unfolded"])
def test_weights_favour_their_user_at_any_scale(method, signal):
    weights = np.array([10, 1, 1, 1, 0.1])
    even, tilted, scaled = (
        precode(H, SERVING, signal=signal, method=method, weights=w).rates
        for w in (None, weights, 1e3 * weights)
    )
    if method == "paper":  # it ascends no objective, so weights move it but need not help
        assert abs(tilted - even).mean() > 0.1
    else:
        assert tilted[:, 0].mean() > even[:, 0].mean() and tilted[:, 4].mean() < even[:, 4].mean()
    np.testing.assert_allclose(scaled, tilted, atol=1e-4)


@st.composite
def edge_cases(draw):
    aps, users, antennas = (draw(st.sampled_from([1, 2, 5])) for _ in range(3))
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    shape = (3, aps, users, antennas)
    h = (rng.normal(size=shape) + 1j * rng.normal(size=shape)) * (2 * antennas) ** -0.5
    h *= 10 ** (draw(st.sampled_from([-40, -10, 20, 50, 90])) / 20)
    if draw(st.booleans()):
        h[:, :, -1] = h[:, :, 0]
    if draw(st.booleans()):
        h *= rng.random((3, aps, users, 1)) < 0.6
    h[0] = 0
    weights = draw(st.sampled_from([None, np.zeros(users), np.arange(users)]))
    keys = {"rf_chains": draw(st.integers(1, antennas)), "weights": weights, "noise_dbm": 30}
    return h.astype(np.complex64), keys | {
        "signal": draw(st.sampled_from(["coherent", "noncoherent"]))
    }


@pytest.mark.parametrize("method", LOCAL)
@settings(max_examples=30)
@given(case=edge_cases())
def test_values_hold_at_the_edges_and_in_float32(method, case):
    h, keys = case
    single = precode(h, method=method, **keys)
    check_constraints(single, 1, keys["rf_chains"])
    assert single.w.dtype == np.complex64 and not single.w[0].any() and not single.rates[0].any()
    double = precode(h.astype(complex), method=method, **keys)
    assert single.rates.sum() == pytest.approx(double.rates.sum(), rel=0.005, abs=1e-9)


@pytest.mark.parametrize("method", [m for m in LOCAL if m != "wmmse"])
@settings(max_examples=30)
@given(case=edge_cases())
def test_gradients_are_finite_at_the_edges(method, case):
    h = torch.tensor(case[0], requires_grad=True)
    precode(h, method=method, **case[1]).rates.sum().backward()
    assert h.grad.isfinite().all()


@settings(max_examples=20)
@given(case=edge_cases())
def test_lbfgs_holds_at_the_edges_and_is_no_worse_than_its_start(case):
    h, keys = case[0].astype(complex), case[1]
    found, start = (precode(h, method=method, **keys) for method in ("lbfgs", "rzf_equal"))
    check_constraints(found, 1, keys["rf_chains"])
    weights = np.ones(h.shape[2]) if keys["weights"] is None else keys["weights"]
    assert (found.rates @ weights >= (1 - 1e-6) * start.rates @ weights).all()
