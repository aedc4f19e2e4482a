"""Starting a layer of one's own from a trained model, and the names of `model=`."""

from pathlib import Path

import pytest
import torch

from unfolded_ucf.unfolded.checkpoints import build_network, load_checkpoint, locate
from unfolded_ucf.unfolded.layer import LAYERS, Layer
from unfolded_ucf.unfolded.network import NetworkSpec

SMALL = "mix=none", "scenario.aps=4", "scenario.users=3", "trainer.validation_drops=2"


class Blended(Layer):
    def __init__(self, spec, coherent, source):
        super().__init__(spec, coherent, source)
        self.blend = torch.nn.Parameter(2 + torch.randn((), generator=source))

    def update(self, links, state, feedback):
        return state.z.lerp(super().update(links, state, feedback), self.blend.sigmoid())


class Wider(Layer):
    def __init__(self, spec, coherent, source):
        super().__init__(spec, coherent, source)
        self.steps = torch.nn.Parameter(torch.zeros(9))


@pytest.fixture(autouse=True)
def own_layers(monkeypatch):
    monkeypatch.setitem(LAYERS, "blended", Blended)
    monkeypatch.setitem(LAYERS, "wider", Wider)


@pytest.mark.parametrize(("layers", "objective"), [(5, "sum_rate"), (7, "max_min")])
def test_a_new_layer_starts_from_the_shipped_parameters_and_its_own_seeded_ones(
    cli, layers, objective
):
    keys = "init=default", "model.layer=blended", f"model.layers={layers}", f"objective={objective}"
    still = "trainer.max_steps=1", "optimizer.lr=1e-12"
    cli("train", *SMALL, *keys, *still, "seed=3", "run_dir=r")
    saved = load_checkpoint(Path("r/checkpoints/last.ckpt"))
    shipped = load_checkpoint(locate("default", "coherent", objective=objective)).network
    learned, seeded = shipped.deepened(layers).state_dict(), saved.untrained().state_dict()
    assert set(seeded) - set(learned) == {f"layers.{n}.blend" for n in range(layers)}
    torch.testing.assert_close(saved.network.state_dict(), seeded | learned, atol=1e-9, rtol=0)
    assert saved.network.trained_for["users"] == shipped.trained_for["users"]


def test_a_plugins_layer_is_fine_tuned_and_resumed(cli, root):
    plugins = f"plugins=[{root}/examples/my_plugins.py]"
    keys = *SMALL, plugins, "init=default", "model.layer=averaged"
    cli("train", *keys, "trainer.max_steps=2", "run_dir=r")
    last = Path("r/checkpoints/last.ckpt")
    cli("train", *keys, f"resume={last}", "trainer.max_steps=3")
    cli("train", plugins, f"resume={last}", "trainer.max_steps=4")
    saved = load_checkpoint(last)
    assert (saved.step, saved.network.spec.layer) == (4, "averaged")
    assert saved.network.layers[0].logit != 2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("model.layer=wider", "gives the shape [9] to the learned layers.0.steps: keep"),
        ("model.layer=blended model.order=2", "leave model.order unset"),
        ("model.layer=paper", "the paper's layer has no MLPs"),
        ("model=paper", "the paper's parameters fit no other layer: unset init"),
    ],
)
def test_a_layer_that_cannot_take_the_shipped_parameters_is_refused(refused, keys, message):
    assert message in refused("train", "init=default", *keys.split())


@pytest.mark.parametrize(
    ("model", "message"),
    [("model.layer=blended", "would lose the learned layers.0.blend"), ("model=paper", "paper's")],
)
def test_no_learned_parameter_is_lost(cli, refused, model, message):
    cli("train", *SMALL, model, "trainer.max_steps=1", "run_dir=r")
    assert message in refused("train", "init=r/checkpoints/last.ckpt", "model.layer=wsmse")


def test_a_plain_run_is_model_neumann_which_is_also_called_default(cli):
    choices = [], ["model=neumann"], ["model=default"], ["model=shipped"]
    plain, neumann, default, shipped = (cli("train", *c, "--cfg", "job").out for c in choices)
    assert plain == neumann == default != shipped


def test_a_layer_with_torchs_own_modules_is_seeded_too(monkeypatch):
    class WithLinear(Layer):
        def __init__(self, spec, coherent, source):
            super().__init__(spec, coherent, source)
            self.linear = torch.nn.Linear(3, 3)

    monkeypatch.setitem(LAYERS, "linear", WithLinear)
    before, spec = torch.get_rng_state(), NetworkSpec(layer="linear")
    first, again, other = (build_network(spec, "coherent", seed).layers for seed in (0, 0, 1))
    assert first[0].linear.weight.equal(again[0].linear.weight)
    assert not first[0].linear.weight.equal(other[0].linear.weight)
    assert not first[0].linear.weight.equal(first[1].linear.weight)
    assert before.equal(torch.get_rng_state())
