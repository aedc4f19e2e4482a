"""`auto`: each drop gets the layers that it needs, and says so if they were not enough."""

import warnings

import numpy as np
import pytest
import torch

import unfolded_ucf as ucf
from unfolded_ucf.kernel.agreement import verdict
from unfolded_ucf.kernel.binding import find_kernel
from unfolded_ucf.kernel.rows import run_layers
from unfolded_ucf.kernel.trial import Case
from unfolded_ucf.kernel.weights import Model, weights_file
from unfolded_ucf.problem.objectives import OBJECTIVES
from unfolded_ucf.problem.receivers import user_rates
from unfolded_ucf.unfolded.auto import measured_as_sent

ROOM = {"model": "room", "aps": 24, "users": 6, "antennas": 1, "cluster_size": 24, "side_m": 6}
ROOM |= {"ap_height_m": 3, "carrier_ghz": 2.4}
ENGINES = pytest.mark.parametrize("compile", [None, False], ids=["kernel", "torch"])


def mixed_drops():
    """Six drops of a room, of which every other is too weak for interference to matter."""
    h, serving = ucf.draw_channels(6, **ROOM)
    return h * torch.tensor([1e-5, 0.05]).repeat(3)[:, None, None, None], serving


def quietly(*arguments, **keys):
    with warnings.catch_warnings(action="ignore", category=ucf.InputWarning):
        return ucf.precode(*arguments, **keys)


def told(*arguments, **keys):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return ucf.precode(*arguments, **keys), " ".join(str(x.message) for x in caught)


@ENGINES
def test_easy_drops_get_just_the_five_layers_of_default(compile):
    h, serving = ucf.draw_channels(8)
    auto, five = (ucf.precode(h, serving, model=x, compile=compile) for x in (None, "default"))
    assert auto.layers.tolist() == five.layers.tolist() == [5] * 8
    assert auto.w.equal(five.w)
    assert ucf.precode(h[0].numpy(), model="deep", compile=compile).layers.tolist() == 20
    assert ucf.precode(h, method="mrt").layers is None


@ENGINES
def test_a_drop_gets_the_same_in_any_batch_and_never_less_than_five_layers_give(compile):
    h, serving = mixed_drops()
    whole = quietly(h.cdouble(), serving, model="auto", compile=compile)
    assert (whole.layers[::2] == 5).all() and (whole.layers[1::2] > 5).all()
    for n in range(6):
        alone = quietly(h[n].cdouble(), serving[n], compile=compile)
        assert alone.layers == whole.layers[n]
        assert torch.allclose(alone.rates, whole.rates[n], atol=1e-6)
    five = quietly(h.cdouble(), serving, model="default", compile=compile)
    assert (whole.rates.sum(-1) >= five.rates.sum(-1) - 1e-6).all()


@ENGINES
def test_a_run_that_is_cut_between_exits_has_the_last_exits_result(cli, compile):
    keys = "scenario=single_cell", "scenario.snr_db=35", "drops=2", "methods=[unfolded]"
    for steps in (5, 7):
        cli(
            "evaluate",
            *keys,
            f"steps={steps}",
            *["compile=false"] * (compile is False),
            f"run_dir=r{steps}",
        )
    five, seven = (ucf.load_results(f"r{n}/results.json")["methods"]["unfolded"] for n in (5, 7))
    assert (seven["most_layers"], seven["sum_rate"]) == (7, five["sum_rate"])


@pytest.mark.parametrize("objective", ["sum_rate", "max_min"])
@pytest.mark.parametrize("radio", [(), (False, False, True)])
@pytest.mark.parametrize("user_antennas", [False, True])
def test_the_kernel_is_checked_past_the_first_exit(monkeypatch, objective, radio, user_antennas):
    network, case = (
        ucf.load_model("auto", objective=objective),
        Case(objective, user_antennas, False, radio),
    )
    assert verdict(network, case)[0]
    monkeypatch.setattr("unfolded_ucf.unfolded.layer._share_that_helps", lambda *_: 0.5)
    assert "first in a later block" in verdict(network, case)[1]


def test_the_gradient_follows_each_drop_to_its_own_exit():
    h, serving = (x[:2] for x in mixed_drops())
    h, step = h.cdouble(), torch.randn(h.shape, generator=torch.Generator().manual_seed(0))

    def rates(size):
        return quietly(h * (1 + size[:, None, None, None] * step), serving, compile=False).rates

    size = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    rates(size).sum().backward()
    with torch.no_grad():
        by_differences = (rates(size + 1e-8) - rates(size - 1e-8)).sum(-1) / 2e-8
    assert torch.allclose(size.grad, by_differences, rtol=0.01)


def test_the_loss_is_what_the_users_would_gain_without_leaks(downlink):
    d = downlink(users=16)
    z, progress = ucf.load_model("auto").double().solution(d, 5)
    power = np.abs(np.einsum("dlkn,dlin->dki", d.flat_h.numpy().conj(), z.numpy())) ** 2
    wanted = np.einsum("dkk->dk", power)
    sinr = wanted / (1 + power.sum(-1) - wanted)
    free = np.log1p(np.where(sinr > 0.1, wanted, sinr)).sum(-1)
    assert np.allclose(progress.leak_cost, free / np.log1p(sinr).sum(-1) - 1, atol=1e-6)
    assert np.allclose(progress.interference_db, 10 * np.log10(wanted / sinr).mean(-1), atol=1e-4)


@pytest.mark.parametrize("objective", ["sum_rate", "max_min"])
@pytest.mark.parametrize("keys", [{}, {"power_limit": "antenna"}, {"user_antennas": 2}])
def test_the_kernel_leaves_where_torch_does(downlink, signal, objective, keys):
    d = downlink(signal, 6, aps=4, users=8, power_w=0.05, antennas=4, **keys)
    d = d.with_objective(OBJECTIVES[objective])
    network = ucf.load_model("auto", signal, objective=objective)
    _, found = run_layers(Model(find_kernel(), weights_file(network)), d, 55)
    _, wanted = network.double().solution(d, 55)
    same = found.layers == wanted.layers
    assert same.sum() >= 5 and wanted.layers.max() > 5  # one may be on the threshold
    assert np.median((found.leak_cost - wanted.leak_cost).abs()) < 1e-3
    assert np.median((found.interference_db - wanted.interference_db).abs()) < 0.1


@pytest.mark.parametrize("keys", [{}, {"user_antennas": 2}])
def test_a_crowded_drop_gains_by_a_second_attempt_in_both_engines(downlink, signal, keys):
    keys = keys | {"aps": 2, "users": 6, "antennas": 2, "rf_chains": 2, "cluster_size": 1}
    d = downlink(signal, 12, model="rayleigh", snr_db=35, **keys)
    network = ucf.load_model("auto", signal)
    model = Model(find_kernel(), weights_file(network))
    (once, first), (twice, second) = (run_layers(model, d, depth) for depth in (100, 200))
    gain = user_rates(d, twice.cdouble()).sum(-1) - user_rates(d, once.cdouble()).sum(-1)
    assert gain.min() > -1e-3 and gain.max() > 0.5
    is_crowded = (first.interference_db > 10) | (first.leak_cost > 0.1)
    assert (second.layers - first.layers >= 50).equal(is_crowded)
    z, in_torch = network.double().solution(d, None)
    apart = user_rates(d, z).sum(-1) / user_rates(d, twice.cdouble()).sum(-1) - 1
    assert apart.abs().median() < 1e-3 and apart[gain.argmax()].abs() < 0.02
    assert (in_torch.unfinished == second.unfinished).sum() >= 11


@ENGINES
def test_users_at_the_cap_give_power_to_those_under_it(compile):
    h, _ = ucf.draw_channels(4, model="rayleigh", aps=1, users=4, antennas=16)
    h = h * torch.tensor([10, 1, 0.3, 0.3])[:, None]
    keys = {"snr_db": 5, "max_rate": 2, "rf_chains": 16, "compile": compile}
    ours, five = (quietly(h, model=x, **keys) for x in (None, "default"))
    assert (ours.layers > 5).all() and ours.rates.sum() > five.rates.sum()


@ENGINES
def test_a_room_is_solved_without_a_word_and_a_poor_result_is_not(compile):
    h, serving = ucf.draw_channels(2, **ROOM)
    ours, said = told(h, serving, power_w=1e-3, compile=compile)
    long = ucf.precode(h, serving, power_w=1e-3, method="lbfgs", options={"iterations": 2000})
    assert ours.rates.sum() > 0.97 * long.rates.sum() and not said

    spoilt = ucf.load_model("auto")
    for layer in (*spoilt.layers, *spoilt.deep.layers):
        layer.steps[3] -= 6  # so that it hardly moves
    poor, said = told(h, serving, power_w=1e-3, model=spoilt, compile=compile)
    assert poor.rates.sum() < 0.9 * long.rates.sum()
    assert "2 of 2 drop(s) unfinished" in said and "lbfgs" in said
    assert poor.unfinished.all() and not ours.unfinished.any()


@ENGINES
def test_a_cluster_that_overshoots_is_steadied(compile):
    keys = {"aps": 120, "users": 2, "antennas": 6, "cluster_size": 120}
    h, serving = ucf.draw_channels(1, **ROOM | keys)
    h = 0.05 * h
    ours, five = (quietly(h, serving, model=x, compile=compile) for x in (None, "default"))
    theirs = ucf.precode(h, serving, method="lbfgs").rates.sum()
    assert five.rates.sum() < 0.7 * theirs < 0.75 * ours.rates.sum()


def test_only_a_model_without_exits_guesses_from_its_trained_range():
    h, serving = ucf.draw_channels(1, antennas=256, users=2, aps=4)
    assert not told(h, serving)[1]
    assert "antennas=256 (trained for" in told(h, serving, model="default")[1]


@pytest.mark.parametrize("objective", ["sum_rate", "proportional_fair", "max_min"])
def test_after_25_layers_it_has_the_better_of_default_and_deep(downlink, signal, objective):
    d = downlink(signal, 3, aps=4, users=10, antennas=4).with_objective(OBJECTIVES[objective])
    auto, five, deep = (
        ucf.load_model(name, signal, objective=objective).double()
        for name in ("auto", "default", "deep")
    )
    z, progress = auto.solution(d, 25)
    ours, first, second = (d.value(user_rates(d, x)) for x in (z, five(d), deep(d)))
    assert (went_on := progress.layers == 25).any()
    tolerance = 0.05 if signal == "coherent" else 1e-9  # whose overshoots are cut
    assert torch.allclose(ours, torch.where(went_on, first.maximum(second), first), rtol=tolerance)
    assert (ours >= first - 1e-9).all()


def test_what_cannot_have_exits_says_so(refused, tmp_path):
    assert "fine-tune default or deep" in refused("train", "init=auto")
    with pytest.raises(ucf.InputError, match="fixed depth"):
        ucf.export_model(tmp_path / "net.pt2", "auto")


@pytest.mark.parametrize("antennas, streams, cluster", [(2, 1, 4), (3, 2, 3), (4, 1, 2)])
def test_successive_parts_add_up_to_the_log_determinant(
    downlink, network, log_det_rates, antennas, streams, cluster
):
    d = downlink("noncoherent", user_antennas=antennas, streams=streams, cluster_size=cluster)
    net = network("noncoherent", successive=True)
    links, seen = net._linked(d, cluster)
    stage = net.advance(links, net.first_stage(links, seen), 0, seen)
    after = net.advance(links, stage, 1, seen)  # whose combiners suit that stage
    _, wanted, interference, _ = measured_as_sent(links, after._replace(state=stage.state), seen)
    rates = torch.log2(1 + wanted / interference).unflatten(1, (8, -1)).sum(-1)
    z = net(d, 1).unflatten(2, (8, streams))
    assert np.allclose(rates.detach(), log_det_rates(d.h, z.detach(), 1.0, False), atol=1e-6)


def test_noncoherent_users_with_arrays_get_nearly_the_rate_of_lbfgs():
    h, serving = ucf.draw_channels(4, user_antennas=2)
    ours, theirs = (
        quietly(h, serving, signal="noncoherent", method=x) for x in ("unfolded", "lbfgs")
    )
    assert ours.rates.sum() > 0.95 * theirs.rates.sum()


def test_aps_that_share_a_combiner_get_a_warning():
    h, _ = ucf.draw_channels(1, user_antennas=2, aps=6, users=2)
    said = (told(h, signal="noncoherent", cluster_size=size)[1] for size in (4, 5))
    assert ["share a combiner" in text for text in said] == [False, True]
