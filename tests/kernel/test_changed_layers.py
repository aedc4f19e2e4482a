"""The kernel never stands in for a layer whose Python has changed."""

import re
import shutil
import subprocess
import sys
import warnings

import pytest
import torch

import unfolded_ucf as ucf
from unfolded_ucf.kernel import build
from unfolded_ucf.kernel.agreement import verdict
from unfolded_ucf.kernel.trial import Case
from unfolded_ucf.problem import rates
from unfolded_ucf.problem.objectives import MAX_MIN, MaxMin
from unfolded_ucf.unfolded import feature_scaling, layer, link_network
from unfolded_ucf.unfolded.checkpoints import SHIPPED
from unfolded_ucf.unfolded.mlp import Mlp

pytestmark = pytest.mark.skipif(not build.compiler(), reason="no C++ compiler")
H = ucf.draw_channels(2, aps=6, users=4, side_m=100).h
ARRAYS = ucf.draw_channels(2, aps=6, users=4, side_m=100, user_antennas=2).h
UPDATE = ucf.Layer.update


def assert_torch_runs(h=H, **keys):
    with pytest.warns(ucf.InputWarning, match="differs from the kernel's C.*so torch runs it"):
        found = ucf.precode(h, **keys)
    assert found.engine == "torch"
    assert torch.equal(found.w, ucf.precode(h, compile=False, **keys).w)


@pytest.mark.parametrize(
    ("owner", "name", "value", "keys"),
    [
        (ucf.Layer, "update", lambda *arguments: 0.995 * UPDATE(*arguments), {}),
        (ucf.Layer, "update", lambda *arguments: 0.99 * UPDATE(*arguments), {"model": "deep"}),
        (layer, "interference_price", lambda wanted, rest: 1 / rest, {"signal": "noncoherent"}),
        (feature_scaling, "LOAD", feature_scaling.LogScale(0, 1), {}),
        (feature_scaling, "RATE", feature_scaling.LogScale(0, 1), {"objective": "max_min"}),
        (link_network, "COMBINER_DB", 0, {"h": ARRAYS}),
        (MaxMin, "log_priority", lambda _, rates, weights: -rates, {"objective": "max_min"}),
    ],
)
def test_a_patch_counts_from_the_next_call_until_it_is_undone(owner, name, value, keys):
    before = ucf.precode(**{"h": H} | keys)
    assert before.engine.startswith("kernel")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, value)
        assert_torch_runs(**keys)
    assert torch.equal(ucf.precode(**{"h": H} | keys).w, before.w)


def test_a_formula_that_a_notebook_reloads_counts(monkeypatch):
    """IPython's autoreload runs the module again, and gives its old functions the new code."""
    assert ucf.precode(H).engine.startswith("kernel")
    old, new = rates.interference_price, lambda wanted, rest: 1 / rest
    monkeypatch.setattr(rates, "interference_price", new)
    monkeypatch.setattr(old, "__code__", new.__code__)
    assert_torch_runs()


def test_a_first_call_under_autocast_hides_no_change(monkeypatch):
    monkeypatch.setattr(ucf.Layer, "update", lambda *arguments: 0.995 * UPDATE(*arguments))
    with torch.autocast("cpu"):
        assert verdict(ucf.load_model(), Case("sum_rate"))[1]
    assert_torch_runs()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_model_in_half_precision_runs_in_single(dtype):
    model = ucf.load_model().to(dtype)
    found = ucf.precode(H, model=model)
    assert found.engine.startswith("kernel")
    torch.testing.assert_close(found.w, ucf.precode(H, model=model.float()).w, atol=1e-4, rtol=0)


def test_a_switch_on_one_layer_counts():
    model = ucf.load_model()
    assert ucf.precode(H, model=model).engine.startswith("kernel")
    model.layers[3].series.adaptive = False
    with pytest.warns(ucf.InputWarning, match="first in layer 4"):
        ucf.precode(H, model=model)
    assert_torch_runs(model=model)


def test_evaluation_and_export_notice_too(cli, monkeypatch):
    monkeypatch.setattr(ucf.Layer, "update", lambda *arguments: 0.9 * UPDATE(*arguments))
    assert "so torch runs it" in cli("evaluate", "methods=[unfolded]", "drops=2", "run_dir=r").err
    assert ucf.load_results("r/results.json")["engines"] == {"unfolded": "torch"}
    with pytest.raises(ucf.InputError, match="differs from the kernel's C"):
        ucf.export_model("changed.ucf")


def test_an_edit_of_the_source_counts(root, tmp_path):
    shutil.copytree(root / "unfolded_ucf", tmp_path / "unfolded_ucf")
    source = tmp_path / "unfolded_ucf/unfolded/layer.py"
    source.write_text(source.read_text().replace(" - links.combine(penalty.gradient)", ""))
    code = "import unfolded_ucf as u; r = u.precode(u.draw_channels(4).h)"
    code += "; print(r.engine, float(r.rates.sum(-1).mean()))"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    engine, rate = done.stdout.split()
    assert engine == "torch" and float(rate) < 80 and "first in layer 1" in done.stderr


@pytest.mark.parametrize("path", sorted(SHIPPED.glob("*.ckpt")), ids=lambda path: path.stem)
def test_no_shipped_model_raises_a_false_alarm(kernel, path):
    network = ucf.load_model(path)
    for arrays in {False, network.supports_user_antennas}:
        model, complaint = verdict(
            network, Case(network.objective.name, arrays, network.spec.robust)
        )
        assert model and not complaint


def test_the_mlps_inputs_have_the_same_names_in_both_languages(downlink, network):
    net, seen = network(objective=MAX_MIN, robust=True, layers=1), set()
    tracker = network(tracks=True, robust=True, layers=1)
    for mlp in (part for part in (*net.modules(), *tracker.modules()) if isinstance(part, Mlp)):
        mlp.register_forward_pre_hook(lambda _, a, named: seen.add(tuple(named)), with_kwargs=True)
    d = downlink(drops=1).with_objective(MAX_MIN)
    with warnings.catch_warnings(action="error"):
        net(d._replace(error=d.serving * 0.1))
        tracker.step(tracker.begin(d), d, torch.ones(1, 8, 8, dtype=d.h.dtype))
    structs = re.findall(
        r"struct \w+Inputs {(.*?);", (build.SOURCES / "model.hpp").read_text(), re.S
    )
    assert seen == {tuple(re.findall(r"\w+", fields)[1:]) for fields in structs} and len(seen) == 6
