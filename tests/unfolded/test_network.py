import numpy as np
import pytest
import torch

from unfolded_ucf.classical.wsmse import PaperWsmse
from unfolded_ucf.problem.receivers import user_rates
from unfolded_ucf.unfolded.checkpoints import build_network
from unfolded_ucf.unfolded.links import inner

PLAIN = {"link_mlp": False, "user_mlp": False}
PAPER = {"layer": "paper", **PLAIN}
SMALL = {"aps": 3, "users": 3, "antennas": 3, "cluster_size": 2, "side_m": 100, "power_w": 0.01}


def by_the_equations(net, h, serving, weights, coherent):
    """The plain network on one drop, link by link, with every matrix formed."""
    links, load, cluster = np.argwhere(serving), serving.sum(1), serving.sum(0)
    users = range(h.shape[1])

    def series(stage, channels, v, ridge, target):
        matrix = (v[:, None] * channels).T @ channels.conj() + ridge * np.eye(len(target))
        d = (v * abs(channels).sum(1)) @ abs(channels) + ridge
        x = delta = stage["beta_0"] * target / d
        for s in range(1, net.spec.order + 1):
            delta = stage[f"beta_{s}"] * (target - matrix @ x) / d + stage[f"momentum_{s}"] * delta
            x = x + delta
        return x

    z, start = np.zeros_like(h), net.start.learned()
    for ap, i in links:
        x = series(start, h[ap], 1.0 * (np.array(users) != i), start["u"] * load[ap], h[ap, i])
        z[ap, i] = x / np.linalg.norm(x) / load[ap] ** 0.5
    previous = z
    for p in (layer.learned() for layer in net.layers):
        gain = h.conj() @ z.swapaxes(1, 2)
        seen = np.broadcast_to(gain.sum(0), gain.shape) if coherent else gain
        power = abs(gain.sum(0)) ** 2 if coherent else (abs(gain) ** 2).sum(0)
        total = 1 + power.sum(1)
        w = weights * power.diagonal() / total / (total - power.diagonal())
        s, r, new = np.zeros_like(z), np.zeros_like(z), np.zeros_like(z)
        for ap, i in links:
            s[ap, i] = weights[i] * seen[ap, i, i] / total[i] * h[ap, i]
            r[ap, i] = s[ap, i] - sum(w[k] * seen[ap, k, i] * h[ap, k] for k in users if k != i)
        for ap, i in links:
            spent = np.linalg.norm(z[ap]) ** 2
            lam = p["a"] * max(0, np.vdot(z[ap], r[ap]).real) / spent
            rho = abs((z[ap].conj() * s[ap]).sum(1).real).sum() / spent
            v = np.where(np.array(users) == i, p["c"] * weights / total, w)
            x = series(p, h[ap], v, lam + p["d"] * rho, r[ap, i] - lam * z[ap, i])
            step = p["eta"] * float(cluster[i]) ** -p["q"]
            new[ap, i] = p["e"] * z[ap, i] + step * x + p["nu"] * (z - previous)[ap, i]
        z, previous = new / np.maximum(1, np.linalg.norm(new, axis=(1, 2), keepdims=True)), z
    return z


def test_the_plain_network_is_its_equations(problem, network, signal):
    # Clusters of unequal size, so that padding must count in neither M nor n.
    p = problem(
        signal, drops=2, aps=7, users=5, cluster="ap_strongest", cluster_size=2, weight_spread=3
    )
    assert len(p.serving.sum(1).unique()) > 2
    net = network(signal, **PLAIN)
    assert sum(x.numel() for x in net.parameters()) == 78
    for n, z in enumerate(net(p).detach().numpy()):
        expected = by_the_equations(net, *(x[n].numpy() for x in p[:3]), p.coherent)
        np.testing.assert_allclose(z, expected, atol=1e-6)


def test_mlps_start_with_no_effect(downlink, network, signal):
    spec, p = network().spec, downlink(signal)
    with_mlps, plain = (build_network(s, signal, 0).double() for s in (spec, spec.changed(PLAIN)))
    torch.testing.assert_close(with_mlps(p), plain(p))


def test_gains_and_combine_are_adjoint_and_d_bounds_z(downlink, links_of):
    links = links_of(downlink())
    generator = torch.Generator().manual_seed(0)
    z = torch.randn(links.own.shape, dtype=torch.double, generator=generator)
    c = torch.randn(links.gains(z).shape, dtype=torch.double, generator=generator)
    torch.testing.assert_close(inner(links.gains(z), c), inner(z, links.combine(c)))
    v = c[:, :1].abs()
    h = torch.complex(*links.h.unbind(1))
    matrix = torch.einsum("dkmi,dkrmi,dksmi->dmirs", v[:, 0] + 0j, h, h.conj())
    bound = torch.diag_embed(links.diagonal_bound(v)[:, 0].permute(0, 2, 3, 1))
    assert torch.linalg.eigvalsh(bound - matrix).min() > -1e-8


def test_rates_by_layer_are_the_rates_of_each_depth_on_the_true_channels(downlink, network, signal):
    known, net = downlink(signal), network(signal)
    true = known._replace(h=known.h.roll(1, 0) * 0.1 + known.h)
    for depth, rates in enumerate(net.rates_by_layer(known, true)):
        torch.testing.assert_close(rates, user_rates(true, net(known, depth)))
    assert depth == 5


@pytest.mark.parametrize(
    "keys",
    [{}, PAPER, PAPER | {"corrections": list("abcd")}],
    ids=["default", "paper", "corrected"],
)
def test_gradcheck(downlink, network, signal, keys):
    p, net = downlink(signal, drops=2, **SMALL), network(signal, layers=2, order=2, **keys)
    names, values = zip(*net.named_parameters(), strict=True)

    def rates(h, *parameters):
        q = p._replace(h=h)
        return user_rates(
            q, torch.func.functional_call(net, dict(zip(names, parameters, strict=True)), (q,))
        )

    assert torch.autograd.gradcheck(rates, (p.h.clone().requires_grad_(), *values), fast_mode=True)


@pytest.mark.parametrize("corrections", ["", "ab", "abcd"])
def test_untrained_the_papers_network_is_the_solver(downlink, network, signal, corrections):
    p, spec = downlink(signal), network(order=7, corrections=list(corrections), **PAPER).spec
    expected = PaperWsmse(corrections=list(corrections)).solve(p).z
    torch.testing.assert_close(build_network(spec, signal, 0)(p), expected)


@pytest.mark.parametrize("keys", [{}, PAPER, PAPER | {"corrections": list("abcd")}])
def test_gradients_stay_finite_on_zero_and_rank_deficient_channels(downlink, network, signal, keys):
    p, net = downlink(signal, double=False, users=4), network(signal, **keys).float()
    p.h[0] = 0  # served, but nothing arrives
    p.h[1] = p.h[1, :, :1]  # rank 1
    p.serving[2, :, 1:] = False
    p.serving[3] = False
    rates = user_rates(p, net(p))
    rates.sum().backward()
    assert all(x.grad.isfinite().all() for x in net.parameters())
    assert not rates[0].any() and not rates[2, 1:].any() and not rates[3].any() and rates[1].any()


def test_tied_layers_share_parameters(downlink, network):
    tied, untied = network(tied=True, layers=3), network(layers=3)
    untied.start = tied.start
    for layer in untied.layers:
        layer.load_state_dict(tied.layers[0].state_dict())
    assert len(tied.layers) == 1
    torch.testing.assert_close(tied(downlink()), untied(downlink()))
