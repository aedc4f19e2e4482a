"""Users with several antennas and streams."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import unfolded_ucf as ucf
from unfolded_ucf.classical.lbfgs import Lbfgs
from unfolded_ucf.classical.wsmse import Wmmse
from unfolded_ucf.methods.registry import METHODS
from unfolded_ucf.problem.downlink import Downlink, strongest_modes
from unfolded_ucf.problem.receivers import receive, user_rates
from unfolded_ucf.unfolded.links import scatter_links

BOTH_SIGNALS = ["mrt", "zf", "rzf", "rzf_equal", "central_zf", "lbfgs", "untrained", "unfolded"]
CASES = [(m, s) for m in BOTH_SIGNALS for s in ("coherent", "noncoherent")]
CASES += [("wsmse", "coherent"), ("wmmse", "coherent")]
H = ucf.draw_channels(2, aps=5, users=3, user_antennas=3, side_m=100).h.cdouble().numpy()


def gaussian(seed, *shape):
    rng = np.random.default_rng(seed)
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5


@pytest.mark.parametrize(("method", "signal"), CASES)
def test_rates_are_log_determinants_at_the_antennas(method, signal, log_det_rates):
    result = ucf.precode(H, power_w=2, signal=signal, method=method, streams=2)
    assert result.w.shape == (2, 5, 3, 2, 16) and not result.w[~result.serving].any()
    assert (abs(result.w) ** 2).sum((2, 3, 4)).max() <= 2 * (1 + 1e-9)
    expected = log_det_rates(H, result.w, coherent=signal == "coherent")
    np.testing.assert_allclose(result.rates, expected, atol=1e-6)
    np.testing.assert_allclose(ucf.compute_rates(H, result.w, signal=signal), expected, atol=1e-6)


@pytest.mark.parametrize("method", ["mrt", "lbfgs", "unfolded"])
def test_the_combiners_part_the_streams_at_no_loss(method, plain_rates):
    result = ucf.precode(H, method=method, streams=2)
    np.testing.assert_allclose(np.linalg.norm(result.combiners, axis=-1), 1)
    seen = np.einsum("dksq,dlkqn->dlksn", result.combiners, H).reshape(2, 5, 6, 16)
    of_streams = plain_rates(seen, result.w.reshape(seen.shape))
    np.testing.assert_allclose(of_streams.reshape(2, 3, 2).sum(-1), result.rates, atol=1e-6)


def test_no_combiner_beats_a_noncoherent_streams_own(plain_rates):
    result = ucf.precode(H, signal="noncoherent")

    def rates(u):
        return plain_rates(np.einsum("dkq,dlkqn->dlkn", u, H), result.w[:, :, :, 0], coherent=False)

    for seed in range(20):
        u = result.combiners[:, :, 0] + 0.1 * gaussian(seed, 2, 3, 3)
        assert (
            rates(u / np.linalg.norm(u, axis=-1, keepdims=True))
            < rates(result.combiners[:, :, 0]) + 1e-3
        ).all()


def test_one_antenna_is_a_plain_case_of_the_log_determinant(downlink, signal):
    d = downlink(signal)
    z = METHODS["rzf"](d).z
    torch.testing.assert_close(receive(d.h, z, d.coherent).rates(), user_rates(d, z))


@pytest.mark.parametrize("method", ["rzf_equal", "wmmse", "unfolded"])
def test_a_second_antenna_that_hears_nothing_changes_nothing(method):
    one = H[:, :, :, 0]
    two = np.stack([0 * one, one], 3)
    keys = {"method": method, "beams": {"digital": True}}
    expected, found = ucf.precode(one, **keys), ucf.precode(two, streams=2, **keys)
    assert not found.w[:, :, :, 1].any() and not found.combiners[:, :, 1].any()
    np.testing.assert_allclose(found.rates, expected.rates, atol=1e-5)


@pytest.mark.parametrize(("method", "signal"), CASES)
def test_a_stream_beyond_a_users_rank_gets_no_power(method, signal):
    h = H.astype(np.complex64)
    h[:, :, 0] = h[:, :, 0, :1] * np.array([1, 2j, -0.3], np.complex64)[:, None]
    w = ucf.precode(h, signal=signal, method=method, streams=2).w
    assert not w[:, :, 0, 1].any() and w[:, :, 0, 0].any() and w[:, :, 1, 1].any()


def test_wmmse_is_the_textbooks_matrix_iteration():
    h, eye = 3 * gaussian(0, 3, 3, 5), np.eye(3)  # one AP: user, its antenna, antenna
    channels, serving = torch.tensor(h)[None, None], torch.ones(1, 1, 3, dtype=torch.bool)
    weights = np.array([0.5, 1, 1.5])
    d = Downlink(
        channels, serving, torch.tensor(weights)[None], strongest_modes(channels, serving, 2), True
    )
    path = list(Wmmse(iterations=4).iterates(d))
    v, h = path[0][0, 0].numpy().reshape(3, 2, 5).swapaxes(1, 2), h.conj()  # y = h v
    for z in path[1:]:
        sent = (v @ v.conj().mT).sum(0)
        u = np.linalg.solve(eye + h @ sent @ h.conj().mT, h @ v)
        w = weights[:, None, None] * np.linalg.inv(np.eye(2) - u.conj().mT @ h @ v)
        target = h.conj().mT @ u @ w
        matrix, low, high = (target @ u.conj().mT @ h).sum(0), 0, 1e3
        for _ in range(80):
            v = np.linalg.solve(matrix + (low + high) / 2 * np.eye(5), target)
            low, high = (
                ((low + high) / 2, high) if (abs(v) ** 2).sum() > 1 else (low, (low + high) / 2)
            )
        ours = z[0, 0].numpy().reshape(3, 2, 5).swapaxes(1, 2)
        np.testing.assert_allclose(ours @ ours.conj().mT, v @ v.conj().mT, atol=1e-8)


@pytest.mark.parametrize(
    ("solver", "signal"),
    [
        (Wmmse(iterations=15), "coherent"),
        (Lbfgs(iterations=25), "coherent"),
        (Lbfgs(iterations=25), "noncoherent"),
    ],
)
def test_solvers_never_lower_the_weighted_log_determinant(downlink, solver, signal):
    d = downlink(signal, aps=8, users=4, user_antennas=3, streams=2, weight_spread=3)
    values = torch.stack([(user_rates(d, z) * d.weights).sum(-1) for z in solver.iterates(d)])
    assert (values.diff(dim=0) > -1e-6).all() and (values[-1] > 1.05 * values[0]).all()


@pytest.mark.parametrize("snr_db", [0, 10, 25])
@pytest.mark.parametrize(("method", "share"), [("best", 0.999), ("unfolded", 0.99)])
def test_one_digital_ap_and_one_user_reach_water_filling(method, share, snr_db, signal):
    h = gaussian(1, 12, 1, 1, 4, 8)
    gains = np.linalg.svd(h[:, 0, 0], compute_uv=False) ** 2 * 10 ** (snr_db / 10)
    level = ((1 + (1 / gains).cumsum(1)) / np.arange(1, 5)).min(1, keepdims=True)
    capacity = np.log2(np.maximum(level * gains, 1)).sum(1)
    rates = ucf.precode(h, snr_db=snr_db, signal=signal, method=method, streams=4).rates[:, 0]
    assert (rates <= capacity + 1e-9).all() and rates.sum() >= share * capacity.sum()


def test_a_layer_sees_each_stream_through_its_mmse_receiver(downlink, network, links_of):
    d, net = downlink(drops=1, aps=4, users=3, user_antennas=3, streams=2), network(layers=1)
    gains = torch.einsum("lkqn,lin->kqi", d.h[0].conj(), net(d, 0)[0])
    receivers = torch.linalg.solve(torch.eye(3) + gains @ gains.mH, gains)
    u = torch.stack([receivers[k, :, 2 * k : 2 * k + 2].T for k in range(3)])
    first, then = d.per_stream(), d.per_stream((u / u.norm(dim=-1, keepdim=True))[None])
    before, after = links_of(first), links_of(then)
    z = scatter_links(net.layers[0](after, net.start(before)).z, before.ap, 4)
    torch.testing.assert_close(net(d), torch.view_as_complex(z))
    assert not torch.allclose(net(d), net(first), atol=1e-3)


@pytest.mark.parametrize("model, step", [("default", 1e-6), ("auto", 1e-8)])
def test_gradients_through_modes_and_combiners_are_right(signal, model, step):
    h = torch.tensor(gaussian(2, 1, 2, 2, 3, 4), requires_grad=True)

    def results(h):
        result = ucf.precode(h, snr_db=10, signal=signal, streams=2, model=model)
        return result.rates, result.w

    assert torch.autograd.gradcheck(results, h, eps=step, fast_mode=True)


@pytest.mark.filterwarnings("ignore::unfolded_ucf.InputWarning")
@settings(max_examples=40)
@given(
    sizes=st.tuples(
        *[st.sampled_from([1, 3])] * 2, st.sampled_from([2, 4]), st.sampled_from([1, 5])
    ),
    snr_db=st.sampled_from([-40, 0, 40, 90]),
    case=st.sampled_from([c for c in CASES if c[0] not in ("wmmse", "lbfgs")]),
    streams=st.integers(1, 2),
)
def test_values_and_gradients_stay_finite_with_no_link_or_a_low_rank(sizes, snr_db, case, streams):
    h = gaussian(3, 4, *sizes).astype(np.complex64)
    h[0], h[1, :, 0], h[2] = 0, 0, h[2, :, :, :1]
    h = torch.tensor(h, requires_grad=True)
    result = ucf.precode(h, snr_db=snr_db, method=case[0], signal=case[1], streams=streams)
    result.rates.sum().backward()
    assert h.grad.isfinite().all() and result.combiners.isfinite().all()
    assert not result.rates[0].any() and result.rates[1, 0] == 0 and result.rates[2].sum() > 0


def test_a_plugin_sees_each_stream_as_a_user(monkeypatch):
    monkeypatch.setitem(METHODS, "mine", None)  # so that it is gone after this test

    @ucf.register("precoder", "mine")
    def mine(problem):
        h, serving, weights, _ = problem
        assert h.shape == (2, 5, 6, 8) and weights[0].tolist() == [0.5, 0.5, 1, 1, 1.5, 1.5]
        z = h * serving[..., None]
        return z / torch.linalg.vector_norm(z, dim=(2, 3), keepdim=True).clamp_min(1e-30)

    found, mrt = (ucf.precode(H, method=m, streams=2, weights=[1, 2, 3]) for m in ("mine", "mrt"))
    np.testing.assert_allclose(found.rates, mrt.rates)


def test_combiners_add_to_the_feedback(downlink, network):
    d = downlink(drops=1, aps=2, users=3, antennas=5, user_antennas=4, streams=2)
    combiners, report = 6 * 4 * 2, 5 * 6 + 2 * 6 * 6
    assert network().scalars(d, 5) == 3 + combiners + 5 * (combiners + report)


def test_commands_leave_out_or_refuse_a_method_with_no_such_form(cli, refused, log_det_rates):
    np.savez("a.npz", h=H)
    keys = "channels.path=a.npz", "scenario.streams=2", "signal=noncoherent"
    out = cli("evaluate", *keys, "save_precoders=true", "run_dir=r").out
    assert "Left out" in out and "paper, wsmse, wmmse" in out
    saved = ucf.load_results("r/precoders/best.npz")
    assert saved["combiners"].shape == (2, 3, 2, 3) and saved["subcarriers"] == 1
    rates = log_det_rates(H, saved["w"], coherent=False)
    np.testing.assert_allclose(ucf.load_results("r/rates.npz")["best"], rates, atol=1e-3)
    assert "wmmse does not support" in refused("evaluate", *keys, "methods=[wmmse]")
    assert "does not support" in refused("train", "model=paper", "scenario.user_antennas=2")
    with pytest.raises(ucf.InputError, match="paper does not support"):
        ucf.precode(H, method="paper")


def test_training_takes_streams_a_band_and_estimates(cli, tiny, signal):
    keys = (
        "scenario.user_antennas=2",
        "scenario.streams=2",
        "scenario.subcarriers=300",
        "pilots.power_w=1",
    )
    out = cli("train", *tiny, *keys, f"signal={signal}", "trainer.max_steps=30", "run_dir=r").out
    assert f"percent of {'wmmse' if signal == 'coherent' else 'lbfgs'}" in out
    model = "checkpoint=r/checkpoints/best.ckpt", "methods=[untrained,unfolded]", "drops=16"
    cli(
        "evaluate",
        *tiny[1:5],
        *keys,
        "scenario.subcarriers=2",
        f"signal={signal}",
        *model,
        "run_dir=r",
    )
    assert ucf.load_results("r/results.json")["methods"]["unfolded"]["gain_over_untrained"] > 0
