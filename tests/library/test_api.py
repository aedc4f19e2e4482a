import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import unfolded_ucf as ucf

H, SERVING = ucf.draw_channels(3, aps=6, users=4, side_m=100)


def test_importing_loads_no_framework(root):
    heavy = "{'lightning', 'hydra', 'omegaconf', 'matplotlib', 'unfolded_ucf.training'}"
    code = "import sys, unfolded_ucf as u; u.precode(u.draw_channels().h)"
    code += f"; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=root).strip() == b"set()"


def test_arrays_come_back_as_they_went_in():
    tensors = ucf.precode(H, SERVING)
    backwards = H.numpy().astype(">c8")[::-1]
    arrays = ucf.precode(backwards, SERVING.numpy()[::-1].astype(float))
    assert isinstance(tensors.w, torch.Tensor) and not tensors.w.requires_grad
    np.testing.assert_allclose(arrays.w[::-1], tensors.w.numpy(), atol=1e-5)
    one = ucf.precode(H[0].numpy())
    assert [x.shape for x in (one.w, one.beams, one.serving, one.rates)] == [
        (6, 4, 16),
        (6, 8),
        (6, 4),
        (4,),
    ]


def test_the_small_functions_agree_with_precode(plain_rates):
    result = ucf.precode(H, cluster_size=2)
    selection = ucf.select_beams(H, cluster_size=2)
    assert torch.equal(selection.beams, result.beams) and (selection.serving.sum(1) == 2).all()
    torch.testing.assert_close(ucf.compute_rates(H, result.w), result.rates, atol=1e-4, rtol=0)
    noncoherent = ucf.compute_rates(H, result.w, -70, "noncoherent")
    np.testing.assert_allclose(
        noncoherent, plain_rates(H.numpy(), result.w.numpy(), 1e-10, False), atol=1e-4
    )
    assert torch.equal(
        ucf.precode(H, model=ucf.load_model("deep")).w, ucf.precode(H, model="deep").w
    )


def test_conjugate_is_for_y_equal_h_transposed_x(plain_rates):
    result = ucf.precode(H.numpy(), conjugate=True)
    np.testing.assert_allclose(result.rates, plain_rates(H.numpy().conj(), result.w), atol=1e-3)


def test_rates_are_differentiable_in_the_channels():
    def rates(scaled):
        return ucf.precode(scaled, noise_dbm=30).rates

    with torch.inference_mode():
        rates(H.cdouble() * 1e5)  # must not leave a cached model that cannot take gradients
    assert torch.autograd.gradcheck(rates, (H[:1].cdouble() * 1e5).requires_grad_(), fast_mode=True)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"h": H[0, 0]}, r"shape \[4, 16\]"),
        ({"h": "file.npz"}, "not numeric"),
        ({"h": H.index_fill(1, torch.tensor([2]), torch.inf)}, "drop 0, AP 2, user 0"),
        ({"serving": SERVING.mT}, "serving has shape"),
        ({"axes": "drop user antenna"}, r"shape \[3, 6, 4, 16\].*it has 4 axes, not 3"),
        ({"axes": "drop ap usr antenna"}, "did you mean 'user'"),
        ({"estimate": H[0]}, "estimate has shape"),
        ({"snr_db": 10, "noise_dbm": -85.0}, "give one"),
        ({"streams": 2}, "more than a user's 1 antenna"),
        ({"weights": [1, 2]}, "weights has shape"),
        ({"weights": [1, 2, float("nan"), 1]}, "finite"),
        ({"method": "unfoldd"}, "did you mean 'unfolded'"),
        ({"signal": "incoherent"}, "unknown signal"),
        ({"power_w": float("nan")}, "finite"),
        ({"beams": {"gama": 1}}, "did you mean 'beams.gamma'"),
        ({"model": ucf.load_model(), "signal": "noncoherent"}, "trained for signal=coherent"),
    ],
)
def test_bad_arguments(keys, message):
    with pytest.raises(ValueError, match=message):
        ucf.precode(**{"h": H} | keys)


@pytest.mark.parametrize("db", [-30, -10, 10, 20])
def test_shipped_models_stay_above_rzf_across_power(signal, db):
    h, serving = ucf.draw_channels(64, seed=7)
    ours, rzf = (
        ucf.precode(h, serving, power_w=10 ** (db / 10), signal=signal, method=method).rates.sum()
        for method in ("unfolded", "rzf")
    )
    assert ours > rzf


def test_the_model_for_estimates_beats_wmmse_on_weak_pilots(cli):
    keys = "checkpoint=estimated", "pilots.power_w=0.002", "methods=[wmmse,unfolded]", "drops=32"
    cli("evaluate", *keys, "run_dir=r")
    rates = ucf.load_results("r/rates.npz")
    assert rates["unfolded"].sum() > 1.1 * rates["wmmse"].sum()


def test_plugins_are_trained_and_compared_and_held_to_the_constraints(cli, refused, root, tiny):
    plugins = f"plugins=[{root}/examples/my_plugins.py]", "scenario.model=lognormal"
    cli("train", *tiny, *plugins, "model.layer=averaged", "trainer.max_steps=3", "run_dir=r")
    assert ucf.load_model("r/checkpoints/last.ckpt").layers[0].logit != 2
    keys = "checkpoint=r/checkpoints/last.ckpt", "methods=[equal_mrt,unfolded]", "drops=4"
    cli("evaluate", *plugins, *keys, "run_dir=r")
    assert ucf.load_results("r/rates.npz")["equal_mrt"].min() > 0

    Path("cheat.py").write_text(
        "import unfolded_ucf as u\n"
        "u.register('precoder', 'loud')(lambda p: p.h * p.serving[..., None])\n"
        "u.register('precoder', 'wide')(lambda p: p.h * 1e-6)\n"
    )
    assert "at most 1" in refused("evaluate", "plugins=[cheat.py]", "methods=[loud]")
    assert "outside the clusters" in refused("evaluate", "plugins=[cheat.py]", "methods=[wide]")
    with pytest.raises(ucf.InputError, match="taken"):
        ucf.register("precoder", "wmmse")


def test_normalised_channels_at_physical_noise_get_the_commands_warnings():
    h = torch.randn(16, 32, 8, 16, dtype=torch.cfloat, generator=torch.Generator().manual_seed(0))
    with pytest.warns(ucf.InputWarning) as caught:
        w = ucf.precode(h, model="default").w
    scale, trained, _ = (str(warning.message) for warning in caught)
    assert "snr_db=" in scale and "median_snr_db=129 (trained for" in trained
    assert caught[0].filename == __file__
    with pytest.warns(ucf.InputWarning) as caught:
        ucf.precode(h)
    assert str(caught[0].message) == scale
    with pytest.warns(ucf.InputWarning, match="snr_db="):
        ucf.compute_rates(h, w)
    with warnings.catch_warnings(action="error"):
        result = ucf.precode(h, snr_db=10, power_w=4)
    torch.testing.assert_close(result.rates, ucf.precode(h, noise_dbm=20).rates, atol=1e-3, rtol=0)
    torch.testing.assert_close(ucf.compute_rates(h, result.w, snr_db=10, power_w=4), result.rates)


def test_the_library_says_whom_a_hybrid_ap_drops():
    for call in (ucf.precode, ucf.select_beams):
        with pytest.warns(ucf.InputWarning, match="6 of 12 links are dropped"):
            call(H[:, :1], rf_chains=2)
        assert call(H[:, :1], rf_chains=2, beams={"digital": True}).serving.all()


@pytest.mark.parametrize(
    ("h", "axes", "index"),
    [
        (H[:, 0], "drop,user,antenna", np.s_[:, :1]),
        (H[0, 0].T, ["antenna", "user"], np.s_[:1, :1]),
        (H.permute(3, 2, 1, 0), ("antenna", "user", "ap", "drop"), np.s_[:]),
        (torch.view_as_real(H[0])[:, None], "ap _ user antenna re_im", np.s_[:1]),
    ],
)
def test_named_axes_give_results_in_the_standard_order_as_far_as_h_has_them(h, axes, index):
    expected = ucf.precode(H[index], SERVING[index], weights=[1, 2, 3, 4])
    result = ucf.precode(h, SERVING[index].squeeze(), weights=[1, 2, 3, 4], axes=axes)
    for name in ("w", "beams", "serving", "rates"):
        torch.testing.assert_close(getattr(result, name), getattr(expected, name).squeeze())
    assert result.combiners is None
    torch.testing.assert_close(
        ucf.compute_rates(h, result.w, axes=axes), result.rates, atol=1e-4, rtol=0
    )
    assert torch.equal(ucf.select_beams(h, result.serving, axes=axes).beams, result.beams)


@pytest.mark.parametrize("db", [20, 30, 40, 50, 70])
@pytest.mark.parametrize("model, tie", [("default", 0.995), ("auto", 0.98)])
def test_no_shipped_model_loses_to_rzf_in_silence(signal, db, model, tie):
    h, serving = ucf.draw_channels(16, seed=7)
    keys = {"power_w": 10 ** (db / 10), "signal": signal}
    with warnings.catch_warnings(record=True, action="always") as caught:
        ours = ucf.precode(h, serving, model=model, **keys).rates.sum()
    warned = any("use the method lbfgs" in str(warning.message) for warning in caught)
    assert warned == (ours < tie * ucf.precode(h, serving, method="rzf_equal", **keys).rates.sum())
    assert warned or db < 70 or (model, signal) == ("auto", "coherent")
