import subprocess
import sys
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
        rates(H.cdouble())  # must not leave a cached model that cannot take gradients
    assert torch.autograd.gradcheck(rates, (H[:1].cdouble() * 1e5).requires_grad_(), fast_mode=True)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"h": H[0, 0]}, r"shape \[4, 16\]"),
        ({"h": "file.npz"}, "not numeric"),
        ({"h": H.index_fill(1, torch.tensor([2]), torch.inf)}, "drop 0, AP 2, user 0"),
        ({"serving": SERVING.mT}, "serving has shape"),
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
