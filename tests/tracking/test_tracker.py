"""`unfolded_ucf.Tracker`, driven by a radio that is written apart from the package."""

import copy
import pickle
import re
import subprocess
import warnings
from collections import deque

import numpy as np
import pytest
import torch

import unfolded_ucf as ucf
from unfolded_ucf.kernel import build
from unfolded_ucf.unfolded import prediction

engines = pytest.mark.parametrize("compile", [None, False], ids=["kernel", "torch"])


def start(air, **keys):
    return ucf.Tracker(air.estimate, error_variance=air.variance, **keys)


def level(rates):
    return rates.sum(-1).mean()


@engines
def test_measured_gains_cancel_phase_errors_that_no_estimate_shows(radio, compile):
    air = radio(users=12, turn=0, phase_deg=30)
    tracker = start(air, compile=compile)
    assert tracker.engine.startswith("torch" if compile is False else "kernel")
    tracked = level(air.run(tracker, 25)[15:])
    uplink = air.h / air.phases  # which is more than any estimate can tell
    blind = ucf.precode(uplink, tracker.serving, method="lbfgs", phase_error_deg=30).w
    ideal = ucf.precode(air.h, tracker.serving, method="lbfgs").rates
    assert 1.03 * level(ucf.compute_rates(air.h, blind)) < tracked
    assert 0.85 * level(ideal) < tracked < level(ideal)
    assert (abs(tracker.w) ** 2).sum((2, 3)).max() < 1 + 1e-5
    assert not tracker.w[~tracker.serving].any()


@engines
def test_an_ap_learns_of_other_aps_only_through_the_gains(radio, compile):
    air, slots = radio(), []
    tracker = start(air, serving=(serving := start(air).serving), compile=compile)
    changed = np.arange(8)[:, None, None] > 0

    def spoilt():
        return np.where(changed, air.estimate * air.normal(air.estimate.shape), air.estimate)

    other = ucf.Tracker(
        spoilt().astype("c8"), serving, error_variance=air.variance, compile=compile
    )
    for number in range(6):
        air.advance()
        gains, anew = air.gains(tracker.w), number == 3
        tracker.step(air.estimate, gains, reselect=anew)
        slots.append(other.step(spoilt(), gains, reselect=anew) - tracker.w)
    assert abs(tracker.w[:, 0]).max() > 0.1
    assert abs(np.array(slots)[:, :, 0]).max() < 1e-4 < 0.1 < abs(slots[-1][:, 1:]).max()


@pytest.mark.parametrize("fault", [np.nan, np.inf, 1e3, 1e-4 * (1 + 1j), 0])
def test_it_recovers_from_a_bad_report_within_ten_slots(radio, fault):
    air = radio(drops=8)
    air.run(tracker := start(air), 20)
    twin, twin_air = copy.deepcopy(tracker), copy.deepcopy(air)
    air.run(tracker, 1, lambda gains: np.full_like(gains, fault))
    twin_air.run(twin, 1)
    assert level(air.run(tracker, 10)[-1]) > 0.98 * level(twin_air.run(twin, 10)[-1])


@pytest.mark.parametrize("objective", ["sum_rate", "max_min"])
def test_a_user_whose_reports_stop_is_served_from_the_estimates(radio, objective):
    air = radio(drops=8)
    before = air.run(tracker := start(air, objective=objective), 20)[10:].mean((0, 1))
    lost = np.arange(4)[:, None] == 0
    after = air.run(tracker, 60, lambda gains: np.where(lost, np.nan, gains))[40:].mean((0, 1))
    assert after[0] > 0.5 * before[0] and after[1:].sum() > 0.95 * before[1:].sum()


@engines
@pytest.mark.parametrize("objective", ["sum_rate", "proportional_fair"])
def test_a_user_of_weight_0_gets_no_power_and_can_come_back(radio, compile, objective):
    air = radio()
    before = air.run(tracker := start(air, compile=compile, objective=objective), 15)[-1]
    assert air.run(tracker, 15, weights=[0, 1, 1, 1])[-1, :, 1:].mean() > before[:, 1:].mean()
    assert not tracker.w[:, :, 0].any()
    assert air.run(tracker, 10, weights=[1, 1, 1, 1])[-1, :, 0].mean() > 0.85 * before[:, 0].mean()


def test_new_beams_and_clusters_keep_what_was_learnt(radio):
    air = radio(drops=8, turn=0.1)
    before = level(air.run(tracker := start(air), 30)[20:])
    beams, serving, fresh = tracker.beams, tracker.serving, start(air)
    after = air.run(tracker, 2, reselect=True)[1]
    assert (tracker.beams != beams).any() and (tracker.serving != serving).any()
    assert level(after) > 0.9 * before and level(after) > 1.1 * level(air.run(fresh, 1))
    air.run(tracker, 1, serving=(mask := np.eye(8, 4, dtype=bool)))
    assert (tracker.serving == mask).all() and not tracker.w[:, ~mask].any()


def test_objectives_and_limits_are_served(radio):
    def settled(**keys):
        air = radio(users=12)
        return air.run(tracker := start(air, **keys), 40)[25:].mean(0), tracker

    (plain, _), (fair, _) = settled(), settled(objective="max_min")
    assert fair.min(-1).mean() > 1.05 * plain.min(-1).mean()
    capped, _ = settled(max_rate=10)
    assert capped.clip(max=10).mean() > plain.clip(max=10).mean()
    limited, tracker = settled(power_limit="antenna")
    assert (abs(tracker.w) ** 2).sum(2).max() < 1.0001 / 16 and limited.mean() > 0.88 * plain.mean()
    _, tracker = settled(power_w=(power := np.array([4, 1, 0.1, 1, 0, 2, 1, 1])))
    np.testing.assert_allclose((abs(tracker.w) ** 2).sum((2, 3)).max(0), power, rtol=1e-3)


def test_telling_it_the_delay_pays(radio):
    def settled(told):
        air, late = radio(drops=8), deque([np.full((8, 4, 4), np.nan)] * 3)
        tracker = start(air, delay_slots=told)
        return level(air.run(tracker, 60, lambda x: late.append(x) or late.popleft())[30:])

    assert settled(4) > 1.05 * settled(1)


@engines
def test_units_conventions_and_forms_change_nothing(radio, compile):
    air, noise = radio(drops=1), np.full(4, -55.0)
    scaled = {"error_variance": 1000 * air.variance / 4, "power_w": 4.0, "compile": compile}
    forms = [
        (lambda x: x, lambda x: x, lambda w: w, {"error_variance": air.variance}),
        (
            lambda x: torch.from_numpy(x[0].conj().astype("c16")).transpose(0, 1),
            lambda x: torch.from_numpy(x[0]),
            lambda w: w.numpy()[None],
            {"error_variance": air.variance, "conjugate": True, "axes": "user ap antenna"},
        ),
        *(
            (lambda x: x * 250**0.5, lambda x: x * 1000**0.5, lambda w: w / 2, scaled | keys)
            for keys in ({"noise_dbm": -55.0}, {"noise_dbm": noise})
        ),
    ]
    trackers = [ucf.Tracker(to(air.estimate), **{"compile": compile} | k) for to, *_, k in forms]
    for _ in range(4):
        air.advance()
        gains = air.gains(trackers[0].w)
        pairs = zip(trackers, forms, strict=True)
        found = [back(t.step(to(air.estimate), of(gains))) for t, (to, of, back, _) in pairs]
    np.testing.assert_allclose(found, [found[0]] * 4, atol=2e-3)


@engines
@pytest.mark.parametrize("drops", [1, 3])
def test_refused_input_leaves_it_as_it_was(radio, compile, drops):
    air = radio(drops=drops)
    air.run(tracker := start(air, compile=compile), 2)
    twin, gains, broken = copy.copy(tracker), air.gains(tracker.w), air.estimate.copy()
    broken[-1, 2, 1, 3] = np.nan
    for arguments, keys, message in [
        ((broken, gains), {}, f"estimate holds NaN.* drop {drops - 1}, AP 2, user 1"),
        ((air.estimate[:, 1:], gains), {}, "estimate has shape"),
        ((air.estimate, gains[:, 0]), {}, rf"gains has shape.*\[{drops}, 4, 4\]"),
        ((air.estimate, abs(gains)), {}, "gains is real"),
        ((air.estimate, gains), {"weights": [1, -1, 1, 1], "reselect": True}, "weights must be"),
        ((air.estimate, gains), {"reselect": "no"}, "reselect"),
    ]:
        with pytest.raises(ucf.InputError, match=message):
            tracker.step(*arguments, **keys)
    np.testing.assert_array_equal(*(t.step(air.estimate, gains) for t in (tracker, twin)))
    assert tracker.slot == 3


H = np.full((2, 3, 2, 4), 1e-5j)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ucf.Tracker(H, signal="noncoherent"), 'for signal="coherent"'),
        (lambda: ucf.Tracker(np.stack([H, H], 3)), "one antenna, and these have 2"),
        (lambda: ucf.Tracker(H, axes="subcarrier ap user antenna"), "one subcarrier"),
        (lambda: ucf.Tracker(H, axes="time ap user antenna"), "has 2 times"),
        (lambda: ucf.Tracker(H, model="deep"), "no tracker"),
        (lambda: ucf.Tracker(H, delay_slots=0), "delay_slots"),
        (lambda: pickle.dumps(ucf.Tracker(H)), "with compile=False"),
        (lambda: ucf.precode(H, model="tracker"), "is a tracker"),
        (lambda: ucf.precode(H, method="tracker"), "use unfolded_ucf.Tracker"),
        (lambda: ucf.precode(H, beams={"every": 5}), "counts slots"),
    ],
)
def test_what_it_cannot_do_is_refused(call, message):
    with pytest.raises(ucf.InputError, match=message):
        call()


def test_gradients_go_through_the_slots(radio):
    air, scale = radio(drops=1), torch.ones((), dtype=torch.float64, requires_grad=True)
    h, estimate = torch.from_numpy(air.h), torch.from_numpy(air.estimate).cdouble()

    def rate(scale):
        tracker = ucf.Tracker(estimate, error_variance=air.variance, compile=False)
        for _ in range(2):
            tracker.step(estimate, scale * torch.einsum("dlkn,dlin->dki", h.conj(), tracker.w))
        return ucf.compute_rates(h, tracker.w).sum()

    assert torch.autograd.gradcheck(rate, (scale,), atol=1e-3)
    with pytest.raises(ucf.InputError, match="compile=False"):
        ucf.Tracker(estimate).step(scale * estimate, torch.zeros(1, 4, 4) + 0j)


def test_a_changed_predictor_is_not_ignored(radio, monkeypatch):
    monkeypatch.setattr(prediction, "LEAST_ERROR", 1.0)
    with pytest.warns(ucf.InputWarning, match="differs from the kernel's C.., first in slot 1"):
        assert start(radio()).engine == "torch"


def test_the_c_example_gives_pythons_rates(root, tmp_path):
    h = ucf.draw_channels(times=6, speed_kmh=3).h.reshape(6, 32, 8, 16).numpy()
    h.tofile(tmp_path / "h.bin")
    flags = "-xc", "-std=c99", "-Wall", "-Wextra", "-Wpedantic", "-Werror", f"-I{build.SOURCES}"
    files = root / "examples/track.c", "-xnone", build.library_path(build.SOURCES, "baseline")
    subprocess.run([*build.compiler(), *flags, *files, "-lm", "-o", tmp_path / "track"], check=True)

    def run(model):
        weights = ucf.export_model(tmp_path / f"{model}.ucf", model)
        command = tmp_path / "track", weights, tmp_path / "h.bin"
        return subprocess.run(command, capture_output=True, text=True)

    tracker, expected = ucf.Tracker(h[0], compile=False), []
    for now in h[1:]:
        expected.append(ucf.compute_rates(now, tracker.w).sum())
        tracker.step(now, np.einsum("lkn,lin->ki", now.conj(), tracker.w))
    found = [float(x) for x in re.findall(r": ([\d.]+)", run("tracker").stdout)]
    np.testing.assert_allclose(found, expected, atol=0.05)
    assert "no tracker" in run("default").stderr


@pytest.mark.parametrize(
    ("spoilt", "words"),
    [
        (lambda x: x.transpose(0, 2, 1), "if they are transposed:"),
        (np.conj, "if they are conjugated:"),
        (lambda x: x / 10 ** (-115 / 20), "over 30 dB"),
    ],
)
def test_a_first_report_in_another_convention_is_named(spoilt, words):
    h, rng = ucf.draw_channels(4).h.numpy(), np.random.default_rng(0)
    tracker = ucf.Tracker(h * np.exp(0.35j * rng.normal(size=(4, 32, 1, 1))))  # 20° off
    gains = np.einsum("dlkn,dlin->dki", h.conj(), tracker.w)
    with warnings.catch_warnings(action="error"):
        copy.copy(tracker).step(h, gains)
        tracker.step(h, gains * np.nan)
    with pytest.warns(ucf.InputWarning, match=words):
        tracker.step(h, spoilt(gains))
