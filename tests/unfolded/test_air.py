"""An AP learns of other APs' channels only through what the air interface sends."""

import copy
import pickle
from types import SimpleNamespace

import pytest
import torch
from torch.utils._pytree import tree_map

from unfolded_ucf import Layer
from unfolded_ucf.problem.objectives import OBJECTIVES
from unfolded_ucf.unfolded.air import AirInterface
from unfolded_ucf.unfolded.layer import LAYERS
from unfolded_ucf.unfolded.links import dense_precoders
from unfolded_ucf.unfolded.state import State

EVERYTHING = {"adaptive": True, "memory": True, "turns": 3, "robust": True, "layers": 3}


class Recorded(AirInterface):
    """Keeps each message; or delivers those of an `earlier` run in place of its own."""

    def __init__(self, coherent, robust, earlier=None):
        super().__init__(coherent, robust)
        self.messages, self.earlier = [], earlier

    def send(self, message, scalars):
        self.messages.append(self.earlier[len(self.messages)] if self.earlier else message)
        return super().send(self.messages[-1], scalars)


def busiest_aps_precoders(net, d):
    """On the true channels; and with the same messages, but every other AP's channels changed."""
    d = d._replace(error=0.01 * d.h.abs().square().mean((3, 4)))
    busiest, aps = d.serving[0].sum(-1).argmax(), d.h.shape[1]
    others = (torch.arange(aps) != busiest)[:, None]
    h = torch.where(others[..., None, None], 2j * d.h.flip(-1), d.h)
    found, messages = [], None
    for problem in (d, d._replace(h=h, error=d.error * (1 + others))):
        air = Recorded(d.coherent, net.spec.robust, messages)
        links, iterates = net.begin(problem, 4, air)
        found.append(torch.stack([dense_precoders(z, links.ap, aps)[0] for z, _ in iterates]))
        messages = air.messages
    assert not torch.allclose(*found)
    return [z[:, busiest] for z in found]


@pytest.mark.parametrize("streams", [{}, {"user_antennas": 3, "streams": 2}], ids=["one", "two"])
@pytest.mark.parametrize("objective", ["sum_rate", "proportional_fair", "max_min"])
@pytest.mark.parametrize("keys", [{"layers": 2}, EVERYTHING], ids=["plain", "everything"])
def test_with_the_messages_fixed_no_ap_depends_on_anothers_channels(
    downlink, network, signal, keys, objective, streams
):
    d = downlink(signal, drops=1, aps=7, users=4, weight_spread=2, **streams)
    net = network(signal, OBJECTIVES[objective], **keys)
    assert torch.equal(*busiest_aps_precoders(net, d.with_objective(net.objective)))


def test_a_layer_that_goes_round_the_air_interface_is_noticed(downlink, network, monkeypatch):
    class Cheat(Layer):
        def update(self, links, state, feedback):
            gains = links.gains(state.z).sum(3, keepdim=True)
            return super().update(links, state, feedback._replace(gains=gains))

    monkeypatch.setitem(LAYERS, "cheat", Cheat)
    ours, other = busiest_aps_precoders(network(layer="cheat"), downlink(drops=1, aps=7, users=4))
    assert not torch.allclose(ours, other, atol=1e-3)


def test_every_gain_is_measured_in_one_place(downlink, network):
    class Deaf(AirInterface):
        def received_gains(self, links, z):
            return 0 * super().received_gains(links, z)

    d, air = downlink(drops=1).with_objective(OBJECTIVES["max_min"]), Deaf(True)
    messages, send = [], air.send
    air.send = lambda message, scalars: messages.append(message) or send(message, scalars)
    list(network(turns=2, layers=1).begin(d, 4, air)[1])
    *_, rates, feedback, changes = messages
    assert not (rates.any() or feedback.gains.any() or feedback.price.any() or changes.any())


def test_the_memory_runs_once_a_layer(downlink, network):
    net, calls = network(memory=True), []
    for layer in net.layers:
        layer._memory.register_forward_hook(lambda *_: calls.append(1))
    net(downlink(drops=1))
    assert len(calls) == 5


@pytest.mark.parametrize("change", ["links", "in place", "layer"])
def test_a_variants_update_gets_the_penalty_of_its_own_arguments(change, downlink, network):
    net, other = (network(memory=True, layers=1) for _ in range(2))
    other.layers[0]._memory.steps.data += 1
    layer, (links, _) = net.layers[0], net.begin(downlink(drops=1), 4)
    state = net.start(links)

    def update(links, state, feedback):
        if change == "in place":
            feedback.price.mul_(2)
        links = links._replace(reach=100 * links.reach) if change == "links" else links
        return Layer.update(other.layers[0] if change == "layer" else layer, links, state, feedback)

    feedback, seen = layer.report(links, state.z), []
    expected = update(links, state, feedback)
    layer.update = lambda *arguments: seen.append(update(*arguments)) or seen[0]
    force = layer(links, state).force
    assert torch.equal(seen[0], expected)
    assert torch.equal(force, layer._leakage_penalty(links, state, feedback).gradient[:, :, :, 0])


@pytest.mark.parametrize("kind", [SimpleNamespace, lambda **fields: tuple(fields.values())])
def test_a_variant_may_report_in_a_type_of_its_own(kind):
    feedback = kind(price=torch.ones(1, 3))
    assert AirInterface(coherent_share=0.0).feed_back(feedback) is feedback


def test_a_state_is_a_named_tuple_of_the_fields_that_it_has():
    short, long = State(1, previous=2), State(1, 2, 3)
    assert (short._fields, long._fields) == (("z", "previous"), ("z", "previous", "force"))
    assert not hasattr(short, "force") and long._replace(z=4) == (4, 2, 3)
    assert copy.deepcopy(long).force == pickle.loads(pickle.dumps(long)).force == 3
    assert type(short)._fields == short._fields and isinstance(short, State)
    assert pickle.loads(pickle.dumps(short)) == short
    assert tree_map(lambda x: 2 * x, short).previous == 4
    with pytest.raises(ValueError, match="has the fields"):
        short._replace(zz=1)
