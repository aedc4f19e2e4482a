"""Phase errors, a highest rate, a limit on each antenna, and unequal powers and noises."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
import torch

import unfolded_ucf as ucf
from unfolded_ucf.problem.receivers import receive

pytestmark = pytest.mark.filterwarnings("ignore:outside the range")
SMALL = {"aps": 6, "users": 4, "side_m": 100}
OVERRIDES = [f"scenario.{key}={value}" for key, value in SMALL.items()]
H, SERVING = (x.numpy() for x in ucf.draw_channels(6, **SMALL))
ALL = {"phase_error_deg": 15.0, "max_rate": 7.0, "power_limit": "antenna"}
POWERS, NOISES = np.array([10, 0.1, 1, 0.5, 4, 0.2]), np.array([-85.0, -75, -90, -80])


def antenna_powers(w):
    """[drop, AP, antenna], for w [drop, AP, user, antenna]."""
    return (abs(np.asarray(w)) ** 2).sum(2)


def total(**keys):
    return ucf.precode(H, SERVING, **keys).rates.sum()


@pytest.mark.parametrize("degrees", [10, 60])
def test_the_blended_power_is_the_mean_over_drawn_phases(degrees):
    rng = np.random.default_rng(0)
    h = rng.normal(size=(1, 5, 3, 2, 4)) + 1j * rng.normal(size=(1, 5, 3, 2, 4))
    w = h[:, :, :, 0] + rng.normal(size=(1, 5, 3, 4))
    turns = np.exp(1j * np.radians(degrees) * rng.normal(size=(100_000, 5)))
    gains = np.einsum("tl,lkqi->tkqi", turns, np.einsum("lkqn,lin->lkqi", h[0].conj(), w[0]))

    power = (abs(gains[:, :, 0]) ** 2).mean(0)
    expected = np.log2((1 + power.sum(1)) / (1 + power.sum(1) - power.diagonal()))
    found = ucf.compute_rates(h[:, :, :, 0], w, 30, phase_error_deg=degrees)
    np.testing.assert_allclose(found[0], expected, 5e-3)

    covariance = np.einsum("tkqi,tkpi->kqp", gains, gains.conj()) / len(turns) + np.eye(2)
    share = np.exp(-(np.radians(degrees) ** 2))
    found = receive(torch.tensor(h), torch.tensor(w), share).total()[0]
    np.testing.assert_allclose(found, covariance, atol=0.005 * abs(covariance).max())


@pytest.mark.parametrize("method", ["unfolded", "wmmse", "lbfgs"])
@pytest.mark.parametrize("compile", [None, False])
def test_a_perfect_radio_is_the_limit_of_small_errors(method, compile):
    keys = {"method": method, "compile": compile}
    assert total(phase_error_deg=0, power_limit="ap", **keys) == total(**keys)
    assert total(phase_error_deg=0.02, **keys) == pytest.approx(total(**keys), 2e-3)


@pytest.mark.parametrize("method", ["unfolded", "wmmse", "lbfgs"])
def test_knowing_of_phase_errors_pays_on_drawn_phases(plain_rates, method):
    turns = np.exp(1j * np.radians(25) * np.random.default_rng(0).normal(size=(30, 6, 6, 1, 1)))
    aware, unaware = (
        np.mean([plain_rates(H, w * turn).sum(1) for turn in turns])
        for w in (ucf.precode(H, SERVING, method=method, phase_error_deg=x).w for x in (25, 0))
    )
    assert aware > 1.08 * unaware


def test_evaluation_scores_all_methods_on_the_same_phases_which_none_sees(cli, plain_rates):
    keys = "drops=6", "scenario.phase_error_deg=20", "methods=[rzf,unfolded]"
    cli("evaluate", *OVERRIDES, *keys, "save_precoders=true", "run_dir=out")
    saved = {name: ucf.load_results(f"out/precoders/{name}.npz") for name in ("rzf", "unfolded")}
    phases = saved["rzf"]["phases_deg"]
    assert phases.shape == (6, 6) and 14 < phases.std() < 26
    for name, file in saved.items():
        sent = file["w"] * np.exp(1j * np.radians(phases))[..., None, None]
        rates = ucf.load_results("out/rates.npz")[name]
        np.testing.assert_allclose(rates, plain_rates(H, sent), atol=2e-3)
        blind = ucf.precode(H, SERVING, method=name, phase_error_deg=20).w
        np.testing.assert_allclose(file["w"], blind, atol=1e-3)


@pytest.mark.parametrize("objective", ["sum_rate", "proportional_fair"])
@pytest.mark.parametrize("method", ["unfolded", "wmmse", "lbfgs"])
def test_a_user_at_the_cap_yields_to_the_others(plain_rates, method, objective):
    h, serving = (x.numpy() for x in ucf.draw_channels(4, aps=8, users=16))
    keys = {"method": method, "objective": objective}
    aware, unaware = (ucf.precode(h, serving, max_rate=cap, **keys) for cap in (6, None))
    np.testing.assert_allclose(aware.rates, plain_rates(h, aware.w).clip(max=6), atol=2e-3)
    np.testing.assert_allclose(ucf.compute_rates(h, aware.w, max_rate=6), aware.rates, atol=2e-3)
    margin = 1.01 if objective == "sum_rate" else 1.003  # fair rates are close together already
    assert aware.rates.sum() > margin * unaware.rates.clip(max=6).sum()


def test_the_cap_leaves_the_max_min_optimum_where_it_is():
    keys = {"method": "socp", "objective": "max_min", "power_w": 0.01}
    free = ucf.precode(H[:2], SERVING[:2], **keys).rates.min(1)
    capped = ucf.precode(H[:2], SERVING[:2], max_rate=free.mean(), **keys).rates.min(1)
    np.testing.assert_allclose(capped, free.clip(max=free.mean()), 1e-4)


def test_each_of_a_users_streams_has_the_cap():
    h, serving = ucf.draw_channels(2, user_antennas=2, **SMALL)
    assert ucf.precode(h, serving, streams=2, max_rate=2, method="lbfgs").rates.eq(4).all()


CLOSED = "mrt", "zf", "rzf", "rzf_equal"
SCALED = (*CLOSED, "paper", "wsmse", "wmmse")


@pytest.mark.parametrize("method", [*SCALED, "central_zf", "untrained", "unfolded", "lbfgs"])
def test_no_antenna_passes_its_limit(method):
    keys = {"method": method, "power_w": 2.0}
    w = ucf.precode(H.astype(complex), SERVING, power_limit="antenna", **keys).w
    assert 0.99 < antenna_powers(w).max() * 16 / 2 <= 1 + 1e-9
    if method in SCALED:
        free = ucf.precode(H.astype(complex), SERVING, **keys).w
        excess = (antenna_powers(free).max(-1) * 16 / 2).clip(1)
        np.testing.assert_allclose(w, free / excess[..., None, None] ** 0.5, atol=1e-6)


@pytest.mark.parametrize(
    ("keys", "tolerance"),
    [
        ({"method": "socp", "objective": "max_min"}, 1e-4),
        ({"method": "best"}, 1e-3),
        ({"method": "lbfgs"}, 2e-3),
        ({"model": "deep"}, 2e-3),
        ({}, 0.02),
    ],
)
def test_one_user_gets_equal_gain_transmission(keys, tolerance):
    rng = np.random.default_rng(0)
    h = rng.normal(size=(3, 2, 1, 8)) + 1j * rng.normal(size=(3, 2, 1, 8))
    result = ucf.precode(h, snr_db=0, power_limit="antenna", **keys)
    equal_gain = np.log2(1 + abs(h).sum((1, 3)) ** 2 / 8)
    np.testing.assert_allclose(result.rates, equal_gain, tolerance)
    assert (result.rates <= equal_gain + 1e-6).all()


def test_optimising_under_the_antennas_limit_beats_scaling_and_nears_the_proven_optimum():
    def least(method):
        keys = {"objective": "max_min", "power_limit": "antenna", "power_w": 0.1}
        return ucf.precode(H[:2], SERVING[:2], method=method, **keys).rates.min(1)

    optimum, found = least("socp"), least("best")
    assert (found <= optimum + 1e-3).all() and (found > 0.99 * optimum).all()
    scaled = total(method="wmmse", power_limit="antenna")
    five = total(model="default", power_limit="antenna")
    assert total(method="lbfgs", power_limit="antenna") > five > 1.03 * scaled
    assert total(power_limit="antenna") > five


@pytest.mark.parametrize("method", ["unfolded", "rzf"])
def test_unequal_powers_and_noises_are_a_scaling_of_the_channels(method):
    gain = np.sqrt(POWERS[:, None] / 10 ** (NOISES / 10 - 3))[..., None]
    expected = ucf.precode(H * gain, noise_dbm=30, method=method)
    for powers, noises in ((POWERS, list(NOISES)), (np.tile(POWERS, (6, 1)), NOISES[None])):
        radio = {"power_w": powers, "noise_dbm": noises}
        found = ucf.precode(H.astype(complex), method=method, **radio)
        np.testing.assert_allclose(found.rates, expected.rates, atol=5e-3)
        np.testing.assert_allclose(found.w, expected.w * POWERS[:, None, None] ** 0.5, atol=5e-3)
        np.testing.assert_allclose(ucf.compute_rates(H, found.w, noises), found.rates, atol=1e-4)
        assert (ucf.select_beams(H, **radio).beams == found.beams).all()


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"power_w": POWERS[:5]}, r"give \[drop, AP\]"),
        ({"power_w": -POWERS}, "from 0 to 1e15"),
        ({"noise_dbm": NOISES * np.nan}, "each noise in dBm"),
        ({"power_w": POWERS, "snr_db": 10}, "one power and one noise"),
        ({"power_limit": "antennas"}, "antenna"),
        ({"phase_error_deg": -1}, "phase_error_deg"),
        ({"method": "socp", "objective": "max_min", "phase_error_deg": 5}, "nonconvex"),
        ({"h": np.ones((1, 2, 2, 2, 4)), "method": "wmmse", **ALL}, "phase errors for users with"),
    ],
)
def test_what_cannot_be_is_refused(keys, words):
    with pytest.raises(ucf.InputError, match=words):
        ucf.precode(**{"h": H} | keys)


def test_powers_and_noises_may_be_lists_of_one_or_narrow_integers():
    one = H[:, :1, :1]
    listed, plain = (ucf.precode(one, None, 8, *x).rates for x in (([2], [-80]), (2, -80)))
    np.testing.assert_allclose(listed, plain, 1e-4)
    assert total(noise_dbm=NOISES.astype(np.int8)) == total(noise_dbm=NOISES)


def test_one_power_or_noise_in_a_file_is_not_passed_over_in_silence(cli):
    np.savez("a.npz", h=H[:1], power_w=2.0, noise_dbm=-70.0)
    said = cli("evaluate", "channels.path=a.npz", "methods=[mrt]", "scenario.power_w=2").err
    assert "give it as scenario.noise_dbm" in said and "'power_w'" not in said


def test_a_file_may_have_the_powers_and_noises(cli, refused, plain_rates):
    np.savez("a.npz", h=H, power_w=POWERS, noise_dbm=np.tile(NOISES, (6, 1)).T, p=POWERS)
    keys = "channels.path=a.npz", "methods=[unfolded]"
    assert "powers 'power_w'" in cli("evaluate", *keys, "save_precoders=true", "run_dir=out").out
    saved = ucf.load_results("out/precoders/unfolded.npz")
    assert (antenna_powers(saved["w"]).sum(-1) <= POWERS * 1.0001).all()
    np.testing.assert_allclose(saved["noise_dbm"][5], NOISES)
    expected = plain_rates(H, saved["w"], 10 ** (NOISES / 10 - 3))
    np.testing.assert_allclose(ucf.load_results("out/rates.npz")["unfolded"], expected, atol=2e-3)

    assert (
        "not used, as scenario.power_w is set" in cli("evaluate", *keys, "scenario.power_w=1").err
    )
    assert "give one" in refused("evaluate", *keys, "channels.power_key=p", "scenario.power_w=1")
    cli(
        "evaluate",
        *keys,
        "channels.sample_users=3",
        "drops=4",
        "save_precoders=true",
        "run_dir=pool",
    )
    pool = ucf.load_results("pool/precoders/unfolded.npz")
    assert (pool["power_w"] == POWERS).all() and np.isin(pool["noise_dbm"].round(), NOISES).all()


@pytest.mark.parametrize(
    ("signal", "objective"),
    list(itertools.product(["coherent", "noncoherent"], ["sum_rate", "max_min"])),
)
@pytest.mark.parametrize("method", ["unfolded", "lbfgs"])
def test_everything_combines(method, signal, objective):
    h = ucf.draw_channels(2, user_antennas=2, subcarriers=2, **SMALL).h
    estimate = h + 3e-7 * torch.randn(h.shape, generator=torch.Generator().manual_seed(0))
    keys = {"signal": signal, "objective": objective, "streams": 2, "noise_dbm": NOISES, **ALL}
    keys |= {"estimate": estimate, "error_variance": 1e-13, "power_w": POWERS}
    ours, simple = (ucf.precode(h, method=name, **keys) for name in (method, "mrt"))
    assert (ours.w.abs().square().sum((3, 4)).amax(-1) * 16 <= torch.tensor(POWERS) * 1.0001).all()
    scored = {key: keys[key] for key in ("signal", "noise_dbm", "phase_error_deg", "max_rate")}
    torch.testing.assert_close(
        ucf.compute_rates(h, ours.w, **scored), ours.rates, atol=2e-3, rtol=0
    )
    value = torch.sum if objective == "sum_rate" else torch.amin
    assert value(ours.rates, 1).sum() > 1.1 * value(simple.rates, 1).sum()


def test_gradients_pass_through_all_of_it():
    def rate(scale):
        h = torch.tensor(H[:2]).cdouble()
        powers = torch.tensor(POWERS) * scale
        return ucf.precode(h, SERVING[:2], power_w=powers, compile=False, **ALL).rates.sum()

    one = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    difference = (rate(1 + 1e-5) - rate(1 - 1e-5)).item() / 2e-5
    assert torch.autograd.grad(rate(one), one)[0].item() == pytest.approx(difference, 1e-3)


def test_a_mixture_draws_radios_and_a_network_learns_under_them(cli, tiny):
    mix = "mix.phase_error_deg=[5,30]", "mix.max_rate=[4,8]", "mix.power_limit=[ap,antenna]"
    cli("train", *tiny, *mix, "trainer.max_steps=40", "run_dir=a")
    keys = [x for x in tiny if x.startswith("scenario")] + [
        f"scenario.{k}={v}" for k, v in ALL.items()
    ]
    keys += ["checkpoint=a/checkpoints/last.ckpt", "methods=[untrained,unfolded]", "run_dir=out"]
    assert "power_limit=antenna" in cli("evaluate", *keys).out
    found = json.loads(Path("out/results.json").read_text())["methods"]
    assert found["unfolded"]["sum_rate"] > found["untrained"]["sum_rate"]


def test_the_study_shows_what_awareness_gains(cli):
    vary = "study.vary.scenario.phase_error_deg=[20]", "study.vary.scenario.users=[12]"
    table = cli("evaluate", "study=radios", "drops=4", "scenario.aps=8", *vary).out
    aware, unaware = (
        [float(line.split()[-1]) for line in table.splitlines() if line.startswith(start)]
        for start in ("unfolded  ", "unfolded, unaware")
    )
    assert len(aware) == 3 and all(a > b for a, b in zip(aware, unaware, strict=True))
    assert "scenario.max_rate=7.41" in table
