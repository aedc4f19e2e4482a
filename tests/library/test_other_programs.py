"""The library inside programs that have set torch's modes, or pass their own kinds of input."""

import numpy as np
import pytest
import torch
from torch.func import grad, jacrev, vmap

import unfolded_ucf as ucf

pytestmark = pytest.mark.filterwarnings("ignore:outside the range")
SMALL = {"aps": 4, "users": 3, "side_m": 80}
H, SERVING = ucf.draw_channels(2, **SMALL)
ONE, WEIGHTS = torch.tensor(1.0).double(), torch.tensor([1.0, 2, 3]).double()
LONG = {"method": "lbfgs", "options": {"iterations": 2000}}


def rates(scale=1.0, weights=None, **keys):
    return ucf.precode(H.cdouble() * scale, SERVING, weights=weights, compile=False, **keys).rates


def difference(function, x, step=1e-5):
    return ((function(x + step) - function(x - step)) / (2 * step)).tolist()


@pytest.mark.parametrize("mode", ["autocast", "medium"])
def test_lower_precision_for_the_caller_leaves_ours_alone(mode):
    def rate_and_gradient():
        h = H.clone().requires_grad_()
        total = ucf.precode(h, SERVING).rates.sum()
        return total, torch.autograd.grad(total, h)[0]

    expected = rate_and_gradient()
    try:
        torch.set_float32_matmul_precision("medium" if mode == "medium" else "highest")
        with torch.autocast("cpu", enabled=mode == "autocast"):
            found = rate_and_gradient()
    finally:
        torch.set_float32_matmul_precision("highest")
    for ours, plain in zip(found, expected, strict=True):
        assert (ours - plain).norm() < 2e-3 * plain.norm()


@pytest.mark.parametrize("objective", ["sum_rate", "max_min"])
def test_torch_func_agrees_with_finite_differences(objective):
    def in_h(x):
        return rates(x, objective=objective).sum()

    assert grad(in_h)(ONE).item() == pytest.approx(difference(in_h, ONE), 1e-3)
    jacobian = jacrev(lambda w: rates(1.0, w, objective=objective))(WEIGHTS)
    first = difference(lambda x: rates(1.0, WEIGHTS + x * torch.eye(3)[0], objective=objective), 0)
    np.testing.assert_allclose(jacobian[..., 0], first, atol=1e-3, rtol=1e-3)


def test_vmap_gets_a_true_message_and_a_compiled_model_works():
    with pytest.raises(ucf.InputError, match="leave vmap out"):
        vmap(lambda h: ucf.precode(h).rates)(H)
    compiled = torch.compile(ucf.load_model())
    torch.testing.assert_close(ucf.precode(H, model=compiled).rates, ucf.precode(H).rates)


FIRST_CALLS = """
import multiprocessing, torch, unfolded_ucf as ucf
def rate(seed):
    return float(ucf.precode(*ucf.draw_channels(64, seed), method="rzf").rates.sum())
torch.set_num_threads(2)
h, serving = ucf.draw_channels(1)
print(torch.func.grad(lambda x: ucf.precode(h * x, serving).rates.sum())(torch.tensor(1.0)) > 0)
own = rate(0), ucf.precode(*ucf.draw_channels(64))
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(abs(pool.apply_async(rate, [0]).get(60) / own[0] - 1) < 1e-4)
"""


def test_a_first_call_may_be_a_transform_and_a_forked_pool_does_not_hang(spawn, finish, tmp_path):
    (script := tmp_path / "first.py").write_text(FIRST_CALLS)
    said = finish(spawn(script, env={"OMP_NUM_THREADS": "2"}))
    assert said.out.split() == ["tensor(True)", "True"]


@pytest.mark.parametrize(("method", "objective"), [("best", "sum_rate"), ("socp", "max_min")])
def test_a_method_without_a_gradient_gives_none(method, objective):
    with pytest.warns(ucf.InputWarning, match="has no gradient"):
        found = rates(ONE.clone().requires_grad_(), method=method, objective=objective)
    assert not found.requires_grad


def test_lbfgs_has_the_gradient_of_its_objective_and_warns_of_any_other():
    x = ONE.clone().requires_grad_()
    slope = torch.autograd.grad(rates(x, **LONG).sum(), x)[0].item()
    assert slope == pytest.approx(difference(lambda x: rates(x, **LONG).sum(), 1, 0.05), 0.03)
    with pytest.warns(ucf.InputWarning, match="only the objective's gradient"):
        rates(x, method="lbfgs")[:, 0].sum().backward()


def test_no_mask_is_lost_and_no_text_counts_as_true():
    masked = np.ma.masked_array(H.numpy(), abs(H.numpy()) < 1e-6)
    for keys in (
        {"h": masked},
        {"h": list(masked)},
        {"h": H, "weights": np.ma.masked_less([1, 2, 3], 2)},
    ):
        with pytest.raises(ucf.InputError, match="has masked entries"):
            ucf.precode(**keys)
    with pytest.raises(ucf.InputError, match="conjugate"):
        ucf.precode(H, conjugate="false")
    for key, value in {"conjugate": np.array([1, 0]), "noise_dbm": np.ma.masked}.items():
        with pytest.raises(ucf.InputError, match=f"{key} must be"):
            ucf.precode(H, **{key: value})


def test_a_mask_may_be_a_sparse_tensor():
    assert ucf.precode(H, SERVING.to_sparse()).w.equal(ucf.precode(H, SERVING).w)


def test_a_setting_may_be_a_tensor_that_changes_unless_it_has_a_gradient():
    power = torch.tensor(1.0)
    for _ in range(2):
        assert ucf.precode(H, power_w=power).w.equal(ucf.precode(H, power_w=float(power)).w)
        power *= 2
    with pytest.raises(ucf.InputError, match="power_w must be a finite number"):
        ucf.precode(H, power_w=power.requires_grad_())


def test_whole_numbers_may_come_as_matlab_or_numpy_have_them():
    for chains in (4.0, np.float64(4), np.array([[4.0]]), torch.tensor(4)):
        assert ucf.precode(H, rf_chains=chains).beams.shape == (2, 4, 4)
    assert ucf.draw_channels(np.int64(2), np.int32(0), **SMALL | {"aps": 4.0}).h.equal(H)
    with pytest.raises(ucf.InputError, match="whole number"):
        ucf.precode(H, rf_chains=4.5)


def test_a_preset_sets_the_axes_and_the_convention(plain_rates):
    sionna = H.conj().permute(0, 2, 1, 3).reshape(2, 3, 1, 4, 16, 1, 1).resolve_conj().numpy()
    result = ucf.precode(sionna, SERVING, preset="sionna", error_variance=np.zeros(sionna.shape))
    np.testing.assert_allclose(result.rates, plain_rates(H, result.w.reshape(H.shape)), atol=1e-3)
    np.testing.assert_allclose(
        ucf.compute_rates(sionna, result.w, preset="sionna"), result.rates, atol=1e-3
    )
    assert (ucf.select_beams(sionna, SERVING, preset="sionna").beams == result.beams).all()

    deepmimo = H[0].conj()[:, :, None, :, None] / 8
    with pytest.raises(ucf.InputError, match="give subcarriers="):
        ucf.precode(deepmimo, preset="deepmimo")
    found = ucf.precode(deepmimo, preset="deepmimo", subcarriers=64, method="mrt").rates
    torch.testing.assert_close(found, ucf.precode(H[0], method="mrt").rates)


def test_rows_and_columns_may_be_axes_or_split_a_flat_one():
    expected = ucf.precode(H, rows=2, columns=8, method="mrt").rates
    by_column = H.unflatten(-1, (2, 8)).transpose(-1, -2)
    for h, keys in (
        (by_column, {"axes": "drop ap user column row"}),
        (H.transpose(1, 2).flatten(2), {"axes": "drop user ap*antenna", "rows": 2, "columns": 8}),
    ):
        torch.testing.assert_close(ucf.precode(h, method="mrt", **keys).rates, expected)
    with pytest.raises(ucf.InputError, match="rows=4, but h has 2"):
        ucf.precode(by_column, axes="drop ap user column row", rows=4)


def test_a_variance_like_the_channels_is_averaged_over_each_link():
    variance = 1e-12 * torch.rand(H.shape, generator=torch.Generator().manual_seed(0))
    found, expected = (ucf.precode(H, error_variance=x).w for x in (variance, variance.mean(-1)))
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)
