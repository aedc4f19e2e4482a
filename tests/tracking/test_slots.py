"""Moving channels, feedback as it is sent, and slots in the two commands."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.special
import torch

import unfolded_ucf as ucf
from unfolded_ucf.beams.selection import BeamRule
from unfolded_ucf.channels.drop_set import DropSet
from unfolded_ucf.channels.estimation import Pilots
from unfolded_ucf.channels.randomness import complex_normal
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.evaluation.config import Evaluation
from unfolded_ucf.evaluation.notices import announce
from unfolded_ucf.evaluation.setup import Setup
from unfolded_ucf.evaluation.study_csv import load_rows
from unfolded_ucf.tracking.episodes import Episodes, a_slot_late, to_slots
from unfolded_ucf.tracking.feedback import FeedbackLink

SMALL = "scenario.aps=6", "scenario.users=3", "scenario.side_m=100", "pilots.power_w=0.1"


def noise(*shape):
    return complex_normal(torch.Generator().manual_seed(0), *shape)


def results():
    return json.loads(Path("r/results.json").read_text())


def test_channels_decorrelate_as_clarkes_model_says():
    h = ucf.draw_channels(64, times=12, speed_kmh=30, slot_ms=0.1, antennas=1).h.flatten(2).numpy()
    h = h / (abs(h) ** 2).mean(1, keepdims=True) ** 0.5
    found = (h * h[:, :1].conj()).mean((0, 2))
    doppler_hz = 30 / 3.6 * 28e9 / 3e8
    np.testing.assert_allclose(
        found, scipy.special.j0(2e-4 * np.pi * doppler_hz * np.arange(12)), atol=0.04
    )


def test_antennas_phase_errors_last_and_no_estimate_shows_them():
    keys = {"times": 3, "speed_kmh": 3.0}
    ideal, real = (
        DropSet(
            Scenario(**keys, antenna_phase_error_deg=x), range(4), 0, "test", Pilots(power_w=1)
        ).first(4)
        for x in (0, 10)
    )
    angle = (real.h / ideal.h).angle().rad2deg()
    assert real.estimate.equal(ideal.estimate) and angle.std() == pytest.approx(10, rel=0.05)
    torch.testing.assert_close(angle, angle[:, :1, :, :1].expand_as(angle), atol=1e-3, rtol=0)


def test_feedback_is_noisy_and_has_only_its_bits():
    gains = noise(4000, 4, 4).flip(0) * 10 ** torch.linspace(-1, 3.2, 4000)[:, None, None]
    fine = FeedbackLink(bits=32).measured(gains[1500:2500], noise(1000, 4, 4))
    assert (fine - gains[1500:2500]).var() == pytest.approx(1 / 4, rel=0.05)
    sent = FeedbackLink(bits=8).measured(gains.cdouble(), torch.zeros(()))
    assert len(set(np.round(sent.numpy().ravel(), 5).tolist())) == 15 * 16 + 1
    ratio = (sent / gains)[(gains.abs() > 0.4) & (gains.abs() < 500)]
    assert (20 * ratio.abs().log10()).abs().max() < 2.251 and ratio.angle().abs().max() < 0.197
    strongest = FeedbackLink(leaks=1).measured(
        torch.tensor([[[1.0, 9, 5], [3, 9, 4], [9, 5, 1]]]) + 0j, torch.zeros(())
    )
    assert (strongest[0].abs() > 0.01).tolist() == [
        [True, True, False],
        [False, True, True],
        [True, False, True],
    ]


@pytest.mark.parametrize("delay", [1, 3])
def test_true_channels_reach_the_tracker_only_through_late_gains(delay):
    scenario = Scenario(aps=6, users=3, side_m=100, times=10, speed_kmh=3)
    drops = DropSet(scenario, range(2), 0, "test", Pilots(power_w=0.1)).first(2)

    def sent(drops, feedback):
        problem = to_slots(a_slot_late(drops, scenario), scenario, BeamRule(every=5), "sum_rate")
        z = Episodes(problem, feedback, noise(2, 10, 1, 3, 3)).tracked_by(ucf.load_model("tracker"))
        return z.unflatten(0, (2, 10))

    def first_change(field, feedback):
        other = getattr(drops, field).clone()
        other[:, 4:] *= 1 + noise(*other[:, 4:].shape)
        change = sent(drops._replace(**{field: other}), feedback) - sent(drops, feedback)
        return next(iter(change.transpose(0, 1).flatten(1).any(1).nonzero()), None)

    class Deaf(FeedbackLink):
        def measured(self, gains, noise):
            return noise

    assert first_change("h", FeedbackLink(delay_slots=delay)) == 4 + delay
    assert first_change("h", Deaf(delay_slots=delay)) is None
    assert first_change("estimate", FeedbackLink(delay_slots=delay)) == 5


def test_it_beats_rivals_that_have_the_same_slots(cli):
    keys = "scenario.speed_kmh=3", "scenario.phase_error_deg=20", "scenario.times=20", "drops=6"
    out = cli("evaluate", *keys, "pilots.power_w=0.1", "lbfgs.iterations=30", "run_dir=r").out
    found, rates = results(), ucf.load_results("r/rates.npz")
    settled = {name: m["settled_sum_rate"] for name, m in found["methods"].items()}
    assert len(settled) == 6 and max(settled, key=settled.get) == "tracker"
    assert settled["tracker"] > 1.05 * settled["unfolded"] > 1.05 * settled["rzf_equal"]
    assert settled["tracker"] == pytest.approx(np.mean(found["sum_rate_by_slot"]["tracker"][10:]))
    assert rates["tracker"].shape == (120, 8) and Path("r/rate_by_slot.png").exists()
    assert found["tuned"]["rzf_equal"]["smoothing"] != 0 and "Tuned for lbfgs" in out


def test_a_files_times_drive_it_and_rivals_are_a_slot_late(cli, radio, plain_rates):
    air = radio(drops=2, turn=0.5, phase_deg=0)
    h = np.stack([air.advance() or air.h for _ in range(8)], 1)
    np.savez("moving.npz", h=h)
    keys = "channels.path=moving.npz", "channels.axes=[drop,time,ap,user,antenna]"
    cli("evaluate", *keys, "methods=[rzf_equal,tracker]", "save_precoders=true", "run_dir=r")
    for name in ("rzf_equal", "tracker"):
        w = ucf.load_results(f"r/precoders/{name}.npz")["w"]
        scored = plain_rates(h.reshape(w.shape), w).sum(-1).mean()
        assert results()["methods"][name]["sum_rate"] == pytest.approx(scored, rel=1e-4)
    late = results()["methods"]["rzf_equal"]["sum_rate"]
    pool = "channels.sample_users=2", "drops=1", "methods=[tracker]"
    assert "1 drop of 8 times" in cli("evaluate", *keys, *pool).out
    cli("evaluate", *keys, "methods=[rzf_equal]", "run_dir=r", "overwrite=true")
    assert late < 0.95 * results()["methods"]["rzf_equal"]["sum_rate"]


def test_each_subcarrier_of_a_file_is_tracked_by_itself(cli, radio):
    air = radio(drops=2, turn=0.2)
    h = np.stack([air.advance() or air.h for _ in range(8)], 1)
    np.savez("one.npz", h=h[:, :, None])
    np.savez("two.npz", h=np.stack([h, h * 1j ** np.arange(8)[:, None, None]], 2))
    keys = "channels.axes=[drop,time,subcarrier,ap,user,antenna]", "beams.every=4", "run_dir=r"
    found = []
    for name in ("one", "two"):
        cli(
            "evaluate",
            f"channels.path={name}.npz",
            *keys,
            "methods=[rzf,tracker]",
            "overwrite=true",
        )
        found.append(results()["sum_rate_by_slot"])
    for name, by_slot in found[0].items():  # a phase for each AP changes only the reports' noise
        np.testing.assert_allclose(
            found[1][name], by_slot, rtol=0.05 if name == "tracker" else 1e-3
        )


def test_air_time_is_charged_and_batches_change_nothing(cli):
    keys = *SMALL, "methods=[rzf_equal,tracker]", "scenario.times=6", "drops=3", "overwrite=true"
    cli("evaluate", *keys, "run_dir=r")
    gross = results()["methods"]
    cli("evaluate", *keys, "run_dir=r", "scenario.coherence_symbols=100", "batch_size=1")
    # 3 uplink pilots; and 3 downlink pilots, and 9 gains of 8 bits at 2 bits a symbol.
    for name, share in {"rzf_equal": 0.97, "tracker": 0.58}.items():
        net = results()["methods"][name]["sum_rate"]
        assert net == pytest.approx(share * gross[name]["sum_rate"], rel=1e-3)
    assert FeedbackLink(leaks=2).symbols_per_slot(8) == 8 + 8 * (8 + 2 * (8 + 3)) / 2


def test_keys_that_do_nothing_warn():
    idle = {"feedback": {"bits": 4}, "scenario": {"slot_ms": 1}, "pilots": {"assignment": "greedy"}}
    with pytest.warns(ucf.InputWarning) as found:
        announce(Setup(Evaluation.build(idle | {"methods": ["mrt"], "drops": 1})))
    assert sum(" nothing " in str(x.message) for x in found) == 3


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("methods=[tracker] signal=noncoherent", "for coherent signals"),
        ("methods=[tracker] scenario.times=2", "at least 3"),
        ("methods=[tracker] slots=false", "without slots=false"),
        ("methods=[tracker] beams.every=7", "does not fit 40 slots"),
        ("methods=[tracker] checkpoint=deep", "no method would run deep"),
        ("methods=[unfolded] checkpoint=tracker", "no method would run tracker"),
        ("methods=[wsmse_tracker] objective=max_min", "use the tracker"),
        ("beams.every=4", "counts slots"),
        ("study=speed methods=[tracker]", "not for slots"),
    ],
)
def test_what_cannot_run_in_slots_is_refused(refused, keys, message):
    assert message in refused("evaluate", *keys.split())


def test_training_through_episodes_gains_and_the_study_runs_its_model(cli):
    keys = "trainer.max_steps=12", "trainer.batch_size=4", "optimizer.warmup_steps=1"
    keys += "scenario.times=8", "scenario.speed_kmh=30", "trainer.validation_drops=4"
    keys += ("scenario.subcarriers=2",)
    cli("train", "model=tracker", "mix=none", *SMALL, *keys, "run_dir=t")
    small = "study.vary.scenario.speed_kmh=[30]", "study.vary.scenario.coherence_symbols=null"
    small += "study.vary.feedback.bits=null", "methods=[untrained_tracker,tracker]", "drops=8"
    cli(
        "evaluate",
        "study=tracking",
        "checkpoint=t/checkpoints/last.ckpt",
        *SMALL[:3],
        *small,
        "run_dir=r",
    )
    untrained, trained, _, case = load_rows(Path("r/tracking.csv"))
    assert trained["settled_sum_rate"] > 1.005 * untrained["settled_sum_rate"]
    assert len(case["sum_rate_by_slot"].split()) == 60 and Path("r/tracking.png").exists()
    assert ucf.Tracker(ucf.draw_channels().h, model="t/checkpoints/last.ckpt").engine != "torch"
