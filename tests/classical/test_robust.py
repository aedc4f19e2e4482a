"""Estimation error as an input."""

import numpy as np
import pytest
import torch

import unfolded_ucf as ucf
from unfolded_ucf.channels.drop_set import DropSet
from unfolded_ucf.channels.estimation import Pilots
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.classical.wsmse import RobustWmmse, Wmmse
from unfolded_ucf.problem.receivers import user_rates


@pytest.mark.parametrize("count", [None, 3])
def test_the_stated_variance_is_that_of_the_error(count):
    scenario = Scenario(model="cell_free_book", aps=6, noise_dbm=-60)
    drops = DropSet(scenario, range(300), 0, "test", Pilots(power_w=0.1, count=count)).first(300)
    ratio = (drops.h - drops.estimate).abs().square().mean((1, 4, 5)) / drops.error
    assert ratio.mean() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("signal", "keys"),
    [("coherent", {}), ("noncoherent", {}), ("coherent", {"user_antennas": 2, "streams": 2})],
)
def test_it_never_lowers_the_rate_with_errors_as_noise(downlink, signal, keys):
    d = downlink(signal, aps=8, weight_spread=3, **keys)
    d = d._replace(error=0.02 * d.h.abs().square().mean((3, 4)))
    values = torch.stack(
        [(user_rates(d, z) * d.weights).sum(-1) for z in RobustWmmse(iterations=20).iterates(d)]
    )
    trusting = (user_rates(d, Wmmse(iterations=20).solve(d).z) * d.weights).sum(-1)
    assert (values.diff(dim=0) > -1e-7).all() and (values[-1] > trusting).all()


def test_errors_count_as_their_variance_times_each_aps_power(downlink):
    d = downlink(drops=1, aps=2, users=1, antennas=1)
    d = d._replace(h=torch.ones_like(d.h), error=torch.tensor([[[3.0], [8.0]]]).double())
    z = torch.tensor([1, 0.5]).cdouble().view(1, 2, 1, 1)
    assert user_rates(d, z).item() == pytest.approx(np.log2(1 + 1.5**2 / (1 + 3 + 8 * 0.25)))


@pytest.mark.parametrize("power_w", [0.001, 0.01, 1])
def test_with_pilots_the_model_for_estimates_is_picked_and_keeps_up(cli, power_w):
    keys = f"pilots.power_w={power_w}", "methods=[robust_wmmse,unfolded]", "drops=32", "seed=3"
    assert not cli("evaluate", *keys, "run_dir=r").err
    rates = ucf.load_results("r/rates.npz")
    assert rates["unfolded"].sum() > 0.99 * rates["robust_wmmse"].sum()


def test_a_users_own_variance_gives_what_our_pilots_give(cli):
    drops = DropSet(Scenario(aps=6), range(3), 0, "test", Pilots(power_w=0.01)).first(3)
    h, estimate = (x[:, 0, :, :, 0].numpy() for x in (drops.h, drops.estimate))
    np.savez("a.npz", h=h, e=estimate, v=drops.error.numpy())
    keys = "methods=[robust_wmmse,unfolded]", "robust_wmmse.iterations=5", "drops=3"
    cli(
        "evaluate",
        *keys,
        "pilots.power_w=0.01",
        "scenario.aps=6",
        "scenario.cluster=strongest",
        "run_dir=ours",
    )
    file = "channels.path=a.npz", "channels.estimate_key=e"
    cli("evaluate", *keys, *file, "channels.error_key=v", "run_dir=own")
    ours, own = (ucf.load_results(f"{folder}/rates.npz") for folder in ("ours", "own"))
    for name in ours:
        np.testing.assert_allclose(own[name], ours[name], atol=1e-3)
    result = ucf.precode(h, estimate=estimate, error_variance=drops.error.numpy())
    np.testing.assert_allclose(result.rates, ours["unfolded"], atol=1e-3)
    assert (
        cli("evaluate", *keys, *file, "checkpoint=estimated").err.count(
            "needs their errors' variance"
        )
        == 2
    )
    with pytest.warns(ucf.InputWarning, match="error_variance="):
        ucf.precode(h, model="estimated")
    with pytest.raises(ucf.InputError, match="not negative"):
        ucf.precode(h, error_variance=-1)
