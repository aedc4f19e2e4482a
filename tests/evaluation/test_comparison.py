import json
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from unfolded_ucf import draw_channels, load_results
from unfolded_ucf.evaluation.intervals import paired_percent


def test_the_reported_figures_follow_from_the_saved_precoders(cli, plain_rates, signal):
    h, serving = (x.numpy() for x in draw_channels(9, aps=6, users=4, side_m=100))
    weights = np.array([1, 2, 0, 4.0])
    np.savez("mes données.npz", h=h, serving=serving, weights=weights)
    keys = "save_precoders=true", "batch_size=4", "scenario.power_w=2", f"signal={signal}"
    out = cli("evaluate", "channels.path=mes données.npz", *keys, "run_dir=007").out
    results, saved = load_results("007/results.json"), load_results("007/rates.npz")
    assert len(results["methods"]) == 11 and results["beam_selection_ms_per_drop"] > 0
    assert results["seed"] == 0 and "torch" in results["versions"]
    for name, figures in results["methods"].items():
        precoders = load_results(f"007/precoders/{name}.npz")
        np.testing.assert_array_equal(precoders["serving"], serving)
        rates = plain_rates(h, precoders["w"], coherent=signal == "coherent")
        np.testing.assert_allclose(saved[name], rates, atol=1e-3)
        sums = rates.sum(1)
        low, high = stats.ttest_1samp(sums, 0).confidence_interval()
        gain = stats.ttest_rel(rates @ weights, saved["untrained"] @ weights).confidence_interval()
        expected = {
            "sum_rate": sums.mean(),
            "ci95": (high - low) / 2,
            "weighted_sum_rate": (rates @ weights).mean(),
            "user_rate_p5": np.percentile(rates, 5),
            "percent_of_best": 100 * (rates @ weights).sum() / (saved["best"] @ weights).sum(),
            "gain_over_untrained": np.mean(gain),
            "gain_ci95": (gain.high - gain.low) / 2,
        }
        assert {key: figures[key] for key in expected} == pytest.approx(expected, abs=2e-3)
        assert re.search(f"{name} +{figures['weighted_sum_rate']:.2f} ±.* {sums.mean():.2f} ", out)
    assert {"cdfs.png", "rate_by_layer.pdf"} <= {path.name for path in Path("007").iterdir()}


def test_drops_depend_on_the_seed_alone(cli):
    def rzf(folder, *keys):
        cli("evaluate", "pilots.power_w=1", f"run_dir={folder}", *keys)
        return load_results(f"{folder}/rates.npz")["rzf"]

    first = rzf("a", "methods=[rzf]", "drops=70")
    np.testing.assert_allclose(
        rzf("b", "methods=[mrt,rzf]", "drops=90", "batch_size=7")[:70], first, atol=1e-4
    )
    assert abs(rzf("c", "methods=[rzf]", "drops=70", "seed=1") - first).mean() > 1


def test_one_drop_has_no_interval_and_results_are_not_overwritten(cli, refused):
    keys = "drops=1", "methods=[wmmse]", "wmmse.tolerance=0.5", "run_dir=run"
    assert "100% converged" in cli("evaluate", *keys).out
    assert json.loads(Path("run/results.json").read_text())["methods"]["wmmse"]["ci95"] is None
    assert "overwrite=true" in refused("evaluate", *keys)
    cli("evaluate", *keys, "overwrite=true")


@pytest.mark.parametrize(
    ("override", "note"),
    [
        ("seed=3", ""),
        ("scenario.power_w=1e6", "median_snr_db"),
        ("scenario.users=100", "users=100"),
        ("pilots.power_w=0.1", "pilot_power_w=0.1"),
    ],
)
def test_a_model_off_its_range_says_so(cli, override, note):
    err = cli("evaluate", "methods=[unfolded]", "checkpoint=default", "drops=2", override).err
    assert note in err and ("trained for" in err) == bool(note)


def test_the_paired_interval_covers_the_true_percent_19_times_in_20():
    rng = np.random.default_rng(0)
    reference = rng.gamma(9, 10, (2000, 30))
    samples = 0.8 * reference + rng.normal(9, 3, reference.shape)  # 90% of the mean
    percent, half_width = np.array([*map(paired_percent, samples, reference)]).T
    assert (abs(percent - 90) < half_width).mean() == pytest.approx(0.95, abs=0.015)
    assert half_width.mean() < 2  # unpaired, it would be about 15


def test_channels_that_are_all_zero_have_no_percent(cli):
    np.save("zero.npy", np.zeros((2, 2, 2, 2), complex))
    cli("evaluate", "channels.path=zero.npy", "methods=[mrt,lbfgs,best]", "run_dir=run")
    assert load_results("run/results.json")["methods"]["lbfgs"]["percent_of_best"] is None


@pytest.mark.parametrize(
    ("name", "sizes"), [("single_cell", (1, 5, 16)), ("cell_free_book", (100, 5, 4))]
)
def test_the_fields_workloads_are_one_override_away(cli, name, sizes):
    assert not cli(
        "evaluate", f"scenario={name}", "scenario.users=5", "methods=[mrt]", "drops=2", "run_dir=r"
    ).err
    scenario = load_results("r/results.json")["scenario"]
    assert (scenario["aps"], scenario["users"], scenario["rf_chains"]) == sizes
