"""The hardening bound: its value, and the methods that climb it."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import unfolded_ucf as ucf
from unfolded_ucf.problem.receivers import user_rates
from unfolded_ucf.unfolded import link_network, links
from unfolded_ucf.unfolded.over_fadings import iterates_over_fadings

KEYS = {"axes": "drop time ap user antenna", "noise_dbm": 30, "bound": "hardening"}


def fadings(drops=2, times=50, aps=6, users=4, antennas=2):
    rng = np.random.default_rng(0)
    gains, shape = (
        10 ** rng.uniform(0, 2, (drops, 1, aps, users, 1)),
        (drops, times, aps, users, antennas),
    )
    return (gains / 2) ** 0.5 * (rng.normal(size=shape) + 1j * rng.normal(size=shape)), gains


def plain_bound(h, w):
    gains = np.einsum("dtlkn,dtlin->dtki", h.conj(), w.reshape(h.shape))
    wanted = abs(np.einsum("dtkk->dtk", gains).mean(1)) ** 2
    return np.log2(1 + wanted / ((abs(gains) ** 2).sum(-1).mean(1) - wanted + 1))


def test_the_bound_of_mr_has_its_closed_form():
    """With w = √ρ h / √(Nβ): SINR_k = N (Σ_l √(ρ_lk β_lk))² / (Σ_l β_lk Σ_i ρ_li + 1)."""
    h, gains = fadings(times=20_000, aps=3, users=2, antennas=4)
    power = np.array([0.7, 0.3])[:, None]
    w = (h * (power / 4 / gains) ** 0.5).reshape(-1, 3, 2, 4)
    sinr = 4 * ((power * gains) ** 0.5).sum(2) ** 2 / (gains.sum(2) + 1)
    np.testing.assert_allclose(
        ucf.compute_rates(h, w, **KEYS), np.log2(1 + sinr[:, 0, :, 0]), rtol=0.01
    )


@pytest.mark.parametrize("method", ["unfolded", "lbfgs", "p_mmse", "rzf"])
def test_precode_gives_the_bound_in_any_order_of_axes(method):
    h, _ = fadings()
    keys = KEYS | {"method": method, "options": {"iterations": 3} if method == "lbfgs" else None}
    found = ucf.precode(h, **keys)
    np.testing.assert_allclose(found.rates, plain_bound(h, found.w), rtol=1e-6)
    keys["axes"] = "time drop ap user antenna"
    swapped = ucf.precode(h.swapaxes(0, 1), **keys)
    np.testing.assert_allclose(swapped.rates, found.rates, rtol=1e-4)
    scored = ucf.compute_rates(h.swapaxes(0, 1), swapped.w, **KEYS | {"axes": keys["axes"]})
    np.testing.assert_allclose(scored, found.rates, rtol=1e-4)
    one = ucf.precode(h[1], **keys | {"axes": "time ap user antenna"})
    np.testing.assert_allclose(one.rates, found.rates[1], rtol=1e-4)


def test_the_network_and_lbfgs_climb_it_within_every_fadings_power():
    h, _ = fadings(drops=1, aps=10, users=5)
    ours, lbfgs, book = (ucf.precode(h, method=m, **KEYS) for m in ("unfolded", "lbfgs", "p_mmse"))
    unaware = plain_bound(h, ucf.precode(h, **KEYS | {"bound": "instantaneous"}).w)
    assert lbfgs.rates.sum() > ours.rates.sum() > 0.9 * lbfgs.rates.sum()
    assert ours.rates.sum() > 1.2 * unaware.sum() and ours.rates.sum() > book.rates.sum()
    power = [(abs(x.w) ** 2).sum((2, 3)) for x in (ours, lbfgs, book)]
    assert max(power[0].max(), power[1].max()) < 1 + 1e-6 < 1.5 < power[2].max()
    assert power[2].mean(0).max() < 1 + 1e-6


@pytest.mark.parametrize("method", ["unfolded", "lbfgs"])
@pytest.mark.parametrize(
    ("keys", "measure"),
    [
        ({"objective": "max_min"}, np.min),
        ({"objective": "proportional_fair"}, lambda rates: np.log(rates).sum()),
        ({"weights": [4, 1, 1, 1, 1, 1]}, lambda rates: rates[0, 0]),
        ({"max_rate": 1.5}, lambda rates: rates.clip(max=1.5).sum()),
    ],
)
def test_other_objectives_are_climbed(method, keys, measure):
    h, options = (
        fadings(drops=1, aps=3, users=6)[0],
        {"iterations": 40} if method == "lbfgs" else None,
    )
    plain, other = (ucf.precode(h, method=method, options=options, **KEYS | x) for x in ({}, keys))
    assert measure(other.rates) > measure(plain.rates) + 0.02


@pytest.mark.filterwarnings("ignore:over only")
def test_best_is_not_below_lbfgs_under_a_limit_on_each_antenna(monkeypatch):
    from unfolded_ucf.classical import best

    monkeypatch.setattr(best, "LONG_FINISH", replace(best.LONG_FINISH, iterations=20))
    h, keys = fadings(1, 4, 2, 2, 3)[0], KEYS | {"power_limit": "antenna"}
    found = [ucf.precode(h, method=m, **keys) for m in ("rzf_equal", "unfolded", "lbfgs", "best")]
    sums = [x.rates.sum() for x in found]
    assert sums == sorted(sums) and max((abs(x.w) ** 2).sum(2).max() for x in found) < 1.0001 / 3


def test_the_layer_follows_the_bounds_gradient(downlink, network, monkeypatch):
    d = downlink(drops=2, times=6, aps=4, users=3, side_m=100)
    d = d._replace(hardening=True, error=torch.full(d.serving.shape, 0.3, dtype=torch.float64))
    net, seen = network(robust=True, user_mlp=False, layers=1), []
    monkeypatch.setattr(net, "as_seen", lambda x: x)
    gradient = net.layers[0]._gradient

    def noted(link_view, *rest):
        found = gradient(link_view, *rest)
        seen.append(links.dense_precoders(found.total, link_view.ap, 4))
        return found

    monkeypatch.setattr(net.layers[0], "_gradient", noted)
    start, _ = iterates_over_fadings(net, d, 5)
    z = start().detach().requires_grad_()
    (expected,) = torch.autograd.grad(user_rates(d, z).sum() * np.log(2) / 2, z)
    torch.testing.assert_close(torch.cat(seen), expected * d.serving[..., None])


def test_passes_and_sums_by_index_change_nothing(monkeypatch):
    h, _ = fadings()
    keys = KEYS | {"compile": False, "error_variance": 0.1, "objective": "proportional_fair"}
    whole = ucf.precode(h, **keys).w
    monkeypatch.setattr(link_network, "_rows_at_once", lambda _: 35)
    monkeypatch.setattr(links, "MATRIX_LINKS", 0)
    np.testing.assert_allclose(ucf.precode(h, **keys).w, whole, atol=1e-9)


def test_lp_mmse_has_gradients_where_links_are_missing():
    h = torch.from_numpy(fadings(drops=1)[0]).requires_grad_()
    ucf.precode(h, method="lp_mmse", cluster_size=2, **KEYS).rates.sum().backward()
    assert h.grad.isfinite().all()


@pytest.mark.filterwarnings("error:outside the range.*pilot_power_w")
def test_what_would_mislead_warns_or_is_refused():
    h, _ = fadings()
    ucf.precode(h, **KEYS)  # exact channels are not outside the model's range
    for x, keys, message in [
        (h[:, :10], {}, "only 10 times"),
        (h, {"model": "default"}, "trained for bound=instantaneous, and loses"),
        (h, {"model": "hardening", "bound": "instantaneous"}, "trained for bound=hardening"),
        (h, {"method": "wsmse"}, "wsmse maximises each fading's own rate"),
    ]:
        with pytest.warns(ucf.InputWarning, match=message):
            ucf.precode(x, **KEYS | keys)
    for x, keys, message in [
        (h[:, :1], {}, "there is only one"),
        (h, {"signal": "noncoherent"}, "for coherent signals"),
        (h, {"phase_error_deg": 5}, "no phase errors"),
        (h, {"bound": "uatf"}, "unknown bound"),
        (h, {"weights": np.arange(400).reshape(100, 4)}, "change with time"),
        (h, {"method": "socp", "objective": "max_min"}, "use best"),
    ]:
        with pytest.raises(ucf.InputError, match=message):
            ucf.precode(x, **KEYS | keys)


@pytest.mark.filterwarnings("ignore:over only")
def test_training_climbs_it_and_evaluation_deducts_the_pilots(cli, tiny):
    keys = "bound=hardening", "scenario.times=8"
    cli("train", *tiny, *keys, "trainer.max_steps=30", "optimizer.warmup_steps=1", "run_dir=t")
    more = "init=t/checkpoints/last.ckpt", "trainer.max_steps=1", "scenario.times=2"
    assert "bound=hardening" in cli("train", *tiny, *more).out
    keys += *tiny[1:5], "checkpoint=t/checkpoints/last.ckpt", "scenario.coherence_symbols=30"
    done = cli(
        "evaluate", *keys, "methods=[untrained,unfolded]", "save_precoders=true", "run_dir=r"
    )
    methods = json.loads(Path("r/results.json").read_text())["methods"]
    assert methods["unfolded"]["sum_rate"] > 1.03 * methods["untrained"]["sum_rate"]
    assert "the hardening bound" in done.out and "trained for bound" not in done.err
    h = ucf.draw_channels(10, aps=4, users=3, antennas=4, side_m=80, times=8).h.numpy()
    w = ucf.load_results("r/precoders/unfolded.npz")["w"]
    bound = plain_bound(h.reshape(10, 8, 4, 3, 4).astype(complex) * 10**5.75, w)
    assert methods["unfolded"]["sum_rate"] == pytest.approx(0.9 * bound.sum(-1).mean(), rel=1e-4)
