"""Code must follow its input's device. With no GPU here, a stand-in keeps a GPU's rules."""

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

import unfolded_ucf as ucf
from unfolded_ucf.classical.lbfgs import Lbfgs
from unfolded_ucf.methods.registry import METHODS
from unfolded_ucf.training.config import Training
from unfolded_ucf.training.data import ChannelData
from unfolded_ucf.training.module import RateMaximiser
from unfolded_ucf.unfolded.checkpoints import load_checkpoint, locate

ELSEWHERE = torch.device("meta")
H = ucf.draw_channels(2, aps=5, users=4, side_m=100).h


def is_elsewhere(x):
    return getattr(x, "elsewhere", False)


class SecondDevice(TorchFunctionMode):
    """Tensors sent to `ELSEWHERE` keep their values and say that they are there.

    As on a GPU, they cannot meet a CPU tensor, unless that is a scalar or an index.
    """

    is_mps = False

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        there = any(map(is_elsewhere, tensors))
        if func == torch.Tensor.device.__get__:
            return ELSEWHERE if there else func(*args)
        if func == torch.Tensor.is_cpu.__get__:
            return not there
        if func == torch.Tensor.is_mps.__get__:
            return there and self.is_mps
        if name in ("device", "_parse_to", "_has_compatible_shallow_copy_type", "__deepcopy__"):
            return func(*args, **kwargs)
        if name == "__set__":  # how a module moves its parameters
            args[0].elsewhere = is_elsewhere(args[1]) or is_elsewhere(args[0])
            return func(*args)
        assert not (there and name == "numpy" and not kwargs.get("force")), "numpy() off the CPU"

        target = kwargs.get("device")
        if name == "to":
            named = (x for x in args[1:] if isinstance(x, str | torch.device | torch.Tensor))
            target = next(named, target)
            target = (ELSEWHERE if is_elsewhere(target) else "cpu") if tensors[1:] else target
        target = "cpu" if name == "cpu" else target
        if target is not None:
            there = torch.device(target) == ELSEWHERE
            args, kwargs = tree_map(self.on_cpu, (args, kwargs))
        elif there and not (name in ("__getitem__", "__setitem__") and is_elsewhere(args[0])):
            assert all(is_elsewhere(x) or x.ndim == 0 for x in tensors), f"{name} mixes devices"

        result = func(*args, **kwargs)
        if any(result is x for x in tensors) and is_elsewhere(result) != there:
            result = result.clone()
        for x in result if isinstance(result, tuple | list) else [result]:
            if isinstance(x, torch.Tensor):
                x.elsewhere = there
                assert not (there and self.is_mps and x.dtype in (torch.double, torch.cdouble))
        return result

    @staticmethod
    def on_cpu(x):
        is_device = isinstance(x, torch.device) or (isinstance(x, str) and x == "meta")
        return "cpu" if is_device else x


@pytest.fixture(autouse=True)
def _no_model_outlives_the_stand_in():
    yield
    ucf.library.in_torch._place_once.cache_clear()


@pytest.mark.parametrize("keys", [{}, {"compile": False}, {"method": "wmmse"}])
def test_a_tensor_on_a_device_with_no_float64_goes_to_the_cpu_and_back(keys):
    expected, mode = ucf.precode(H, weights=torch.arange(4.0), **keys), SecondDevice()
    mode.is_mps = True
    with mode:
        h = H.to(ELSEWHERE)
        found = ucf.precode(h, weights=torch.arange(4.0).to(ELSEWHERE), **keys)
        rates = ucf.compute_rates(h, found.w)
        assert found.w.device == rates.device == ELSEWHERE
        assert torch.allclose(found.w.cpu(), expected.w, atol=1e-5)
        assert torch.allclose(rates.cpu(), expected.rates, atol=1e-3)


@pytest.mark.parametrize("method", [name for name, m in METHODS.items() if not m.uses_feedback])
def test_every_method_follows_its_inputs_device(method, signal, monkeypatch):
    for name in ("FINISH", "STAGE"):  # the stand-in is slow
        monkeypatch.setattr(f"unfolded_ucf.classical.best.{name}", Lbfgs(iterations=2))
    keys = {"rf_chains": 2, "method": method, "signal": signal, "weights": np.arange(4)}
    if method == "socp":
        keys |= {"objective": "max_min", "signal": "coherent"}
    expected = ucf.precode(H, compile=False, **keys).w
    with SecondDevice():
        w = ucf.precode(H.to(ELSEWHERE), **keys).w
        assert w.device == ELSEWHERE
        assert torch.equal(w.cpu(), expected)
        sent = ucf.precode(H.numpy(), device="meta", **keys)
    np.testing.assert_array_equal(sent.w, expected)


@pytest.mark.parametrize("device", ["cpu", None])
def test_the_stand_in_notices_a_device_that_is_fixed_or_left_out(monkeypatch, device):
    arange = torch.arange
    monkeypatch.setattr(torch, "arange", lambda *a, **k: arange(*a, **k | {"device": device}))
    ucf.precode(H, compile=False)
    with SecondDevice(), pytest.raises(AssertionError, match="mixes devices"):
        ucf.precode(H.to(ELSEWHERE))


def test_evaluation_runs_on_the_device(cli, monkeypatch):
    monkeypatch.setattr(torch.accelerator, "synchronize", lambda _: None)
    keys = (
        "methods=[rzf,wmmse,lbfgs,unfolded]",
        "drops=2",
        "steps=2",
        "pilots.power_w=1",
        "scenario.weight_spread=2",
    )
    cli("evaluate", *keys, "compile=false", "run_dir=a")
    with SecondDevice():
        cli("evaluate", *keys, "device=meta", "save_precoders=true", "run_dir=b")
    np.testing.assert_equal(ucf.load_results("b/rates.npz"), ucf.load_results("a/rates.npz"))


def test_trackers_follow_the_device(cli, monkeypatch):
    monkeypatch.setattr(torch.accelerator, "synchronize", lambda _: None)
    monkeypatch.setattr("unfolded_ucf.tracking.rivals.CHOICES", {})
    monkeypatch.setattr("unfolded_ucf.tracking.rivals.SMOOTHINGS", ["doppler"])
    keys = "methods=[rzf,wsmse_tracker,tracker]", "drops=1", "scenario.times=4", "beams.every=2"
    keys += "scenario.aps=4", "scenario.users=3"
    cli("evaluate", *keys, "run_dir=a")
    gains = torch.ones(len(H), 4, 4) * 1e-5j
    expected = ucf.Tracker(H, compile=False).step(H, gains, reselect=True)
    with SecondDevice():
        cli("evaluate", *keys, "device=meta", "run_dir=b")
        w = ucf.Tracker(moved := H.to(ELSEWHERE)).step(moved, gains, reselect=True)
        assert w.device == ELSEWHERE and torch.equal(w.cpu(), expected)
    np.testing.assert_equal(ucf.load_results("b/rates.npz"), ucf.load_results("a/rates.npz"))


def test_the_loss_follows_the_device():
    config = Training.build({"pilots": {"power_w": 1}, "trainer": {"batch_size": 2}})
    module = RateMaximiser(load_checkpoint(locate("default", "coherent")), config)
    batch = ChannelData(config).batch(0, 0)
    expected, _ = module.loss(batch.known, batch.true)
    with SecondDevice():
        moved = module.to(ELSEWHERE).transfer_batch_to_device(batch, ELSEWHERE, 0)
        loss, _ = module.loss(moved.known, moved.true)
        assert loss.device == ELSEWHERE and torch.equal(loss.cpu(), expected)


@pytest.mark.parametrize("method", ["wsmse", "lbfgs", "unfolded"])
def test_streams_and_subcarriers_follow_the_device(method):
    h = ucf.draw_channels(aps=3, users=2, user_antennas=2, subcarriers=2).h
    expected = ucf.precode(h, method=method, streams=2, estimate=h, compile=False)
    with SecondDevice():
        moved = h.to(ELSEWHERE)
        result = ucf.precode(moved, method=method, streams=2, estimate=moved)
        assert result.w.device == ELSEWHERE and torch.equal(
            result.combiners.cpu(), expected.combiners
        )
