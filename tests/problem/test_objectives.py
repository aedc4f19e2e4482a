"""The objectives, and every method under them."""

import copy
import math
import pickle
import runpy

import numpy as np
import pytest
import torch

import unfolded_ucf as ucf
from unfolded_ucf.classical.wsmse import Wmmse
from unfolded_ucf.problem.objectives import MAX_MIN, OBJECTIVES, PROPORTIONAL_FAIR
from unfolded_ucf.problem.receivers import user_rates
from unfolded_ucf.problem.reweighting import FairnessWeights

FAIR = ["proportional_fair", "max_min"]
SMALL = {"aps": 6, "users": 4, "side_m": 120}


def geometric_mean(rates):
    return rates.log().mean(-1).exp()


@pytest.fixture
def root_sum(root):
    runpy.run_path(str(root / "examples/my_plugins.py"))
    yield "root_sum"
    del OBJECTIVES["root_sum"]


def test_the_measures_by_hand():
    rates, weights = torch.tensor([[2.0, 8, 0]]), torch.tensor([[1.0, 3, 0]])
    assert PROPORTIONAL_FAIR(rates, weights).item() == pytest.approx((2 * 8**3) ** 0.25)
    assert MAX_MIN(rates, weights).item() == pytest.approx(min(2 / 0.5, 8 / 1.5))
    assert 0.99 * 4 < MAX_MIN.smooth(rates, weights).item() <= 4 + 1e-5
    for objective in (PROPORTIONAL_FAIR, MAX_MIN):
        assert objective(rates, 0 * weights) == objective.smooth(rates, 0 * weights) == 0


def test_proportional_fairness_weighs_each_user_by_its_inverse_rate():
    rates, weights = torch.tensor([[2.0, 4, 6]]), torch.ones(1, 3)
    now = FairnessWeights.of(weights).prioritised(PROPORTIONAL_FAIR, rates, weights)
    expected = 1 / (rates + 0.04)
    torch.testing.assert_close(now.updated(0, 1).weights, expected / expected.mean())


@pytest.mark.parametrize("method", ["unfolded", "wmmse", "lbfgs"])
def test_each_objective_wins_by_its_own_measure(method, signal):
    h, serving = ucf.draw_channels(6, aps=8, seed=1)
    rates = [
        ucf.precode(h, serving, signal=signal, method=method, objective=name).rates
        for name in ("sum_rate", *FAIR)
    ]
    total, fair, least = (
        [measure(r).mean() for r in rates]
        for measure in (lambda r: r.sum(-1), geometric_mean, lambda r: r.amin(-1))
    )
    assert total[0] > total[2] and fair[1] > fair[2] and least[2] > least[1] > least[0]
    assert fair[1] > fair[0]


def test_the_sum_rate_is_what_it_was(root):
    folder = root / "tests/fixtures/v1"
    h, saved = np.load(folder / "channels.npz")["h"], np.load(folder / "precoders/unfolded.npz")
    found = ucf.precode(h, model=folder / "checkpoints/last.ckpt", objective="sum_rate")
    np.testing.assert_allclose(found.w, saved["w"], atol=1e-4)


def test_proportional_fairness_on_orthogonal_users_is_the_best_split_of_power():
    h, shares = np.diag([30.0, 2.0])[None] + 0j, np.linspace(1e-4, 1 - 1e-4, 10_001)
    expected = np.sqrt(np.log2(1 + 900 * shares) * np.log2(5 - 4 * shares)).max()
    for method in ("lbfgs", "wmmse", "unfolded"):
        rates = ucf.precode(h, snr_db=0, method=method, objective="proportional_fair").rates
        assert 0.995 * expected < math.sqrt(rates.prod()) < expected + 1e-5


@pytest.mark.parametrize("method", ["unfolded", "lbfgs"])
def test_under_max_min_twice_the_weight_asks_for_twice_the_rate(method):
    h, serving = ucf.draw_channels(4, **SMALL)
    rates = ucf.precode(h, serving, weights=[2, 1, 1, 1], objective="max_min", method=method).rates
    least = ucf.precode(h, serving, weights=[2, 1, 1, 1], objective="max_min", method="socp").rates
    assert (least[:, 0] / least[:, 1:].amin(-1)).min() > 1.995
    assert (rates[:, 0] / least[:, 0]).min() > 0.85
    assert (rates[:, 1:].amin(-1) / least[:, 1:].amin(-1)).min() > 0.85


@pytest.mark.parametrize("objective", FAIR)
@pytest.mark.parametrize("method", ["unfolded", "wmmse", "lbfgs"])
def test_a_user_with_no_link_changes_nothing_for_the_rest(method, objective):
    h, serving = ucf.draw_channels(3, **SMALL)
    h = h.cdouble()
    h[:, :, 3] = 0
    keys = {"method": method, "objective": objective}
    with pytest.warns(ucf.InputWarning, match=r"3 user\(s\) have no link"):
        found = ucf.precode(h, serving, **keys).rates
    expected = ucf.precode(h[:, :, :3], serving[:, :, :3], **keys).rates
    torch.testing.assert_close(found[:, :3], expected, rtol=0.01, atol=0)
    assert not found[:, 3].any()


@pytest.mark.parametrize("keys", [{"user_antennas": 2, "streams": 2}, {"subcarriers": 2}])
@pytest.mark.parametrize("method", ["unfolded", "lbfgs"])
def test_max_min_lifts_the_weakest_with_streams_and_on_a_band(method, keys):
    h, serving = ucf.draw_channels(3, aps=8, **keys)
    usual, fair = (
        ucf.precode(h, serving, method=method, objective=name, streams=keys.get("streams", 1))
        .rates.amin(-1)
        .mean()
        for name in ("sum_rate", "max_min")
    )
    assert fair > 1.05 * usual


@pytest.mark.parametrize("method", ["unfolded", "wmmse", "lbfgs"])
def test_an_objective_of_ones_own_is_climbed(root_sum, method):
    h, serving = ucf.draw_channels(4, aps=8, power_w=0.003)
    usual, own = (
        ucf.precode(h, serving, power_w=0.003, method=method, objective=name).rates.sqrt().sum()
        for name in ("sum_rate", root_sum)
    )
    assert own > 1.005 * usual


@pytest.mark.parametrize(
    "function, cause",
    [
        (lambda r, w: r.sum(), "one value a drop"),
        (lambda r, w: r.detach().sum(-1), "no gradient"),
        (lambda r, w: r.numpy().sum(-1), "with torch's functions"),
        (lambda r: r.sum(-1), "TypeError"),
        (lambda r, w: (r - 99).log().sum(-1), "gives NaN"),
        (lambda r, w: -r.sum(-1), "change its sign"),
    ],
)
def test_a_faulty_objective_is_named(function, cause, monkeypatch):
    monkeypatch.setitem(OBJECTIVES, "faulty", None)
    ucf.register("objective", "faulty")(function)
    with pytest.raises(ucf.InputError, match=cause):
        ucf.precode(ucf.draw_channels(2).h, objective="faulty")


def test_the_report_leads_with_the_objective_and_leaves_unlinked_users_out(cli):
    h, serving = (x.numpy() for x in ucf.draw_channels(3, **SMALL))
    serving[1, :, 2] = False
    np.savez("mine.npz", h=h, serving=serving)
    keys = "objective=max_min", "methods=[rzf,socp,unfolded]", "run_dir=run"
    out = cli("evaluate", "channels.path=mine.npz", *keys).out
    results, rates = ucf.load_results("run/results.json"), ucf.load_results("run/rates.npz")
    assert out.index("least rate") < out.index("% of socp") < out.index("sum-rate")
    assert results["users_without_link"] == 1 and "1 user(s) have no link" in out
    assert results["model"] == "coherent-auto-max_min.ckpt"
    linked = np.ma.array(rates["unfolded"], mask=~serving.any(1))
    figures, proven = results["methods"]["unfolded"], results["methods"]["socp"]["min_rate"]
    assert figures["min_rate"] == pytest.approx(linked.min(1).mean())
    assert figures["geometric_mean_rate"] == pytest.approx(np.exp(np.ma.log(linked).mean(1)).mean())
    assert figures["percent_of_socp"] == pytest.approx(100 * linked.min(1).mean() / proven)


@pytest.mark.parametrize("objective", [*FAIR, "root_sum"])
def test_training_raises_the_objective_and_the_checkpoint_knows_it(
    cli, refused, tiny, objective, root
):
    keys = f"objective={objective}", f"plugins=[{root}/examples/my_plugins.py]"
    runpy.run_path(str(root / "examples/my_plugins.py"))
    try:
        cli("train", *tiny, *keys, "trainer.max_steps=40", "run_dir=run")
        scored = *tiny[1:5], "checkpoint=run/checkpoints/best.ckpt", "methods=[untrained,unfolded]"
        cli("evaluate", *scored, *keys, "drops=64", "run_dir=run")
        figures = ucf.load_results("run/results.json")["methods"]["unfolded"]
        assert figures["gain_over_untrained"] > figures["gain_ci95"]
        assert f"set objective={objective}" in refused("evaluate", *scored)
    finally:
        del OBJECTIVES["root_sum"]


@pytest.mark.parametrize("objective", ["sum_rate", "max_min"])
def test_a_copied_network_is_the_same_network(objective, problem):
    net, p = ucf.load_model(objective=objective), problem(double=False)
    for other in (copy.deepcopy(net), pickle.loads(pickle.dumps(net)), net.deepened(5)):
        other.set_objective(OBJECTIVES[objective], torch.Generator())
        assert torch.equal(other(p), net(p))


def test_under_max_min_more_iterations_of_wmmse_never_lower_the_least_rate(downlink, signal):
    d = downlink(signal, drops=2, users=24).with_objective(MAX_MIN)
    least = torch.stack([d.value(user_rates(d, z)) for z in Wmmse(iterations=25).iterates(d)])
    assert (least[1:].diff(dim=0) >= -1e-9).all() and (least[-1] > least[1]).all()


def test_proportional_fairness_beats_rzf_in_a_full_cell(signal):
    keys = {"snr_db": 20, "rf_chains": 16}
    h = ucf.draw_channels(16, model="rayleigh", aps=1, users=16, **keys).h
    keys |= {"signal": signal, "objective": "proportional_fair"}
    ours, rzf = (ucf.precode(h, method=m, **keys).rates for m in ("unfolded", "rzf_equal"))
    assert geometric_mean(ours).mean() > geometric_mean(rzf).mean()
