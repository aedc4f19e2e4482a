"""The adaptive series, the memory of the price, turns, and the terms for estimation error."""

import numpy as np
import pytest
import torch

import unfolded_ucf as ucf
from unfolded_ucf.evaluation.counting import multiplications_per_row
from unfolded_ucf.methods.registry import METHODS
from unfolded_ucf.problem.link_layout import members_in_turns
from unfolded_ucf.problem.receivers import user_rates
from unfolded_ucf.unfolded.checkpoints import build_network, load_checkpoint, locate
from unfolded_ucf.unfolded.links import scatter_links
from unfolded_ucf.unfolded.network import NetworkSpec
from unfolded_ucf.unfolded.series import Series
from unfolded_ucf.unfolded.state import State

ALL = {"adaptive": True, "memory": True, "robust": True}
PLAIN = {"link_mlp": False, "user_mlp": False}


def with_error(d):
    return d._replace(error=0.01 * d.h.abs().square().mean((3, 4)))


def test_the_adaptive_series_solves_exactly_in_as_many_steps_as_chains(downlink, links_of):
    links = links_of(downlink(rf_chains=4, users=4, power_w=0.01))
    v, ridge = 1 - links.is_own, torch.full_like(links.load, 0.1)
    x = Series(4, adaptive=True).double()(links, v, ridge, links.own)
    residual = links.combine(v * links.gains(x)) + ridge * x - links.own
    assert residual.norm() < 1e-2 * links.own.norm()
    x = Series(4, adaptive=False).double()(links, v, ridge, links.own)
    assert (links.combine(v * links.gains(x)) + ridge * x - links.own).norm() > 10 * residual.norm()


def test_the_memory_is_its_equations(downlink, network, links_of):
    d, layer = downlink(drops=1, aps=5, users=3), network(memory=True, **PLAIN).layers[0]
    links = links_of(d)
    z, earlier = (
        0.01 * links.own,
        torch.randn(1, 2, 3, 3, generator=torch.Generator().manual_seed(0)).double(),
    )
    after = layer(links, State(z, z, earlier)).force[0].detach()
    curvature = layer._leakage_penalty(
        links, State(z, z, earlier), layer.report(links, z)
    ).curvature.detach()

    h, serving, p = d.h[0, :, :, 0].numpy(), d.serving[0].numpy(), layer.learned()
    x = np.einsum("lkn,lin->ki", h.conj(), 0.01 * h * serving[..., None])
    total = 1 + (abs(x) ** 2).sum(1)
    w = (abs(x.diagonal()) ** 2 / total / (total - abs(x.diagonal()) ** 2))[:, None]
    tau = (abs(h) ** 2).sum(-1).T @ serving
    theta = 1 / (
        1 + np.exp(p["memory_bias"]) * (w * tau) ** p["memory_slope"] * 4 ** p["memory_cluster"]
    )
    force = (
        theta * w * x * (1 - np.eye(3))
        + (1 - theta) * p["memory_keep"] * torch.complex(*earlier[0]).numpy()
    )
    np.testing.assert_allclose(torch.complex(*after), force, rtol=1e-6)
    np.testing.assert_allclose(
        curvature[0, 0, :, 0], w * (1 - np.eye(3)) * theta ** p["memory_soften"], rtol=1e-6
    )


def test_untrained_the_memory_already_helps_a_crowded_network(downlink):
    d = downlink(drops=2, users=24)
    rates = [
        user_rates(
            d, build_network(NetworkSpec(layers=12, memory=on), "coherent", 0).double()(d)
        ).sum()
        for on in (False, True)
    ]
    assert rates[1] > 1.01 * rates[0]


def test_a_robust_layer_steps_along_the_gradient_of_the_rate_with_its_errors(
    downlink, signal, links_of
):
    d = with_error(downlink(signal, drops=1, aps=4, users=3))
    net = build_network(NetworkSpec(order=0, robust=True, **PLAIN), signal, 0).double()
    with torch.no_grad():  # no multiplier, and so stiff that the step is the gradient
        net.layers[0].steps[0], net.layers[0].steps[2], net.layers[0].steps[5] = -40, 20, 0
    links = links_of(d)
    state = net.start(links)
    step = net.layers[0].update(links, state, net.layers[0].report(links, state.z)) - state.z
    z, step = (
        torch.view_as_complex(scatter_links(x.detach(), links.ap, 4)) for x in (state.z, step)
    )
    (gradient,) = torch.autograd.grad(user_rates(d, z.requires_grad_()).sum(), z)
    unit = [torch.nn.functional.normalize(x[0].flatten(1), eps=1e-300) for x in (step, gradient)]
    torch.testing.assert_close(*unit, atol=1e-3, rtol=0)


def test_a_layer_that_is_not_robust_ignores_the_errors(downlink, network):
    d = downlink()
    assert torch.equal(network()(with_error(d)), network()(d))
    assert not torch.equal(network(robust=True)(with_error(d)), network(robust=True)(d))


def test_gradcheck(downlink, network, signal):
    d = with_error(
        downlink(
            signal, drops=2, aps=3, users=3, antennas=3, cluster_size=2, side_m=100, power_w=0.01
        )
    )
    net = network(signal, layers=2, order=2, turns=2, **ALL)
    names, values = zip(*net.named_parameters(), strict=True)

    def rates(*parameters):
        return user_rates(
            d, torch.func.functional_call(net, dict(zip(names, parameters, strict=True)), (d,))
        )

    assert torch.autograd.gradcheck(rates, values, fast_mode=True)


def test_the_feedback_counts_the_memorys_part(downlink, network):
    d = downlink(drops=1, aps=2, users=3, antennas=5)
    assert network(memory=True).scalars(d, 5) == network().scalars(d, 5) + 3 * 3 + 5 * 3


def test_a_deepened_network_repeats_its_middle_layers(network):
    net = network()
    numbers = [
        next(n for n, old in enumerate(net.layers) if torch.equal(old.steps, new.steps))
        for new in net.deepened(8).layers
    ]
    assert numbers == [0, 1, 1, 2, 2, 3, 3, 4] and len(net.layers) == 5


def test_the_default_model_keeps_its_size(downlink):
    method = METHODS["unfolded"].with_model(load_checkpoint(locate("default", "coherent")))
    assert method.depth == 5
    assert 2 * multiplications_per_row(method, downlink(drops=3, double=False)) <= 1.5e6


def test_shrinkage_is_each_aps_own_and_leaves_exact_channels_alone(downlink, network):
    d, shrink = with_error(downlink(drops=1)), network(robust=True).shrinkage
    louder = d._replace(h=d.h * (1 + (torch.arange(32) > 15))[:, None, None, None])
    assert torch.equal(shrink(d).h[:, :16], shrink(louder).h[:, :16])
    assert not torch.allclose(shrink(d).h, d.h) and shrink(d.without_errors()).h is d.h
    assert (shrink(d).h * d.h.conj()).imag.abs().max() < 1e-9  # it only scales


def test_the_second_turn_answers_what_the_first_has_changed(downlink, network, links_of):
    """With order 0 the step is linear in the gradient, so the turns' whole effect is known."""
    d = downlink(drops=1, aps=5, users=3, cluster_size=2)
    at_once, in_turns = (network(order=0, turns=n, **PLAIN) for n in (1, 2))
    links = links_of(d)
    state, p = at_once.start(links), at_once.layers[0].learned()
    feedback = at_once.layers[0].report(links, state.z)
    usual, found = (
        torch.complex(*net.layers[0].update(links, state, feedback)[0].detach())
        for net in (at_once, in_turns)
    )
    torch.testing.assert_close(found[:, 0], usual[:, 0])

    h, z = torch.complex(*links.h[0]), torch.complex(*state.z[0].detach())
    changed = torch.einsum("kni,ni->ki", h[:, :, 0].conj(), usual[:, 0] - z[:, 0])
    price = feedback.price[0, :, None].detach() * (1 - torch.eye(3))
    answer = (
        -p["beta_0"]
        * p["eta"]
        * 2 ** -p["q"]
        * torch.einsum("kni,ki->ni", h[:, :, 1], price * changed)
    )
    # What is left is D, which is the same bound plus one ridge for all of a link's chains.
    v = price + torch.diag(p["c"] * feedback.pull[0].detach())
    ridge = answer / (found - usual)[:, 1] - torch.einsum(
        "kni,ki->ni", links.bound[0, 0, :, :, 1], v
    )
    assert (ridge.real > 0).all()
    torch.testing.assert_close(ridge, ridge[:1].real.expand_as(ridge) + 0j, rtol=1e-5, atol=0)


def test_turns_go_by_strength_and_not_by_an_aps_number(downlink, network):
    strength, serving = torch.tensor([1.0, 9, 5, 7, 3])[None, :, None], torch.ones(1, 5, 1) > 0
    serving[0, 3] = False
    assert members_in_turns(strength, serving, 5, 2).flatten().tolist() == [1, 4, -1, 2, 0]
    d, net = downlink(cluster="ap_strongest", cluster_size=2, aps=12), network(turns=2, memory=True)
    renumbered = d._replace(h=d.h.flip(1), serving=d.serving.flip(1))
    torch.testing.assert_close(net(renumbered).flip(1), net(d))
    torch.testing.assert_close(net(d.take(slice(1))), net(d)[:1])


def test_turns_cost_one_more_exchange_and_leave_noncoherent_signals_alone(downlink, network):
    d = downlink(drops=1, aps=2, users=3, antennas=5)
    assert network(turns=2).scalars(d, 5) == network().scalars(d, 5) + 5 * 18
    d = downlink("noncoherent")
    assert torch.equal(network("noncoherent", turns=2)(d), network("noncoherent")(d))


@pytest.mark.parametrize("compile", [None, False])
def test_a_loss_to_rzf_is_noticed_though_the_first_drops_are_quiet(compile):
    h = ucf.draw_channels(64).h
    h[20:] *= 100
    with pytest.warns(ucf.InputWarning, match="loses to rzf_equal"):
        ucf.precode(h, signal="noncoherent", compile=compile)


def test_a_variance_that_is_ignored_or_in_other_units_is_named(signal):
    h = ucf.draw_channels(2).h
    keys = {"signal": signal, "estimate": h}
    with pytest.warns(ucf.InputWarning, match="ignores their errors' variance"):
        ucf.precode(h, error_variance=1e-13, model="deep", **keys)
    with pytest.warns(ucf.InputWarning, match="in the channels' units"):
        ucf.precode(h, error_variance=0.01, **keys)
    with pytest.raises(ucf.InputError, match="in the channels' units"):
        ucf.precode(h, error_variance=1e30, **keys)
