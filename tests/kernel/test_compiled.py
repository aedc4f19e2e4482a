"""torch.compile, for what the kernel leaves to torch. It is slow, so the network is small."""

import pytest
import torch

from unfolded_ucf import InputWarning, Layer, draw_channels, load_model, precode
from unfolded_ucf.kernel import compiled as compiling
from unfolded_ucf.kernel.build import compiler


class Own(Layer):
    def update(self, links, state, feedback):
        return 0.9 * super().update(links, state, feedback)


@pytest.fixture
def own(network):
    net = network(order=1, layers=3, link_mlp=False, user_mlp=False).float().requires_grad_(False)
    for layer in net.layers:
        layer.__class__ = Own
    return net


@pytest.mark.skipif(not compiler(), reason="no C++ compiler")
@pytest.mark.filterwarnings("error::unfolded_ucf.InputWarning")
def test_a_layer_of_ones_own_compiles_and_equals_eager(own):
    h = draw_channels(5, aps=6, users=3, antennas=4, side_m=100).h
    compiled, eager = (precode(h, model=own, compile=c) for c in (True, None))
    assert (compiled.engine, eager.engine) == ("torch.compile", "torch")
    torch.testing.assert_close(compiled.w, eager.w, atol=2e-4, rtol=0)


def test_without_a_compiler_one_line_says_so_and_the_result_is_eager(own, monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    h = draw_channels(2).h
    with pytest.warns(InputWarning, match=r"no C\+\+ compiler"):
        result = precode(h, model=own, compile=True)
    assert result.engine == "torch" and torch.equal(result.w, precode(h, model=own).w)


@pytest.mark.skipif(not compiler(), reason="no C++ compiler")
@pytest.mark.filterwarnings("error:compiling failed")
def test_the_shipped_layer_is_one_graph_for_every_depth(monkeypatch):
    graphs = []

    def backend(graph, _):
        graphs.append(graph)
        return graph.forward

    whole = torch.compile(lambda stage, *rest: stage(*rest), backend=backend, fullgraph=True)
    monkeypatch.setattr(compiling, "_compiled", lambda: whole)
    h = draw_channels(2, aps=4, users=3, antennas=8, side_m=100).h.requires_grad_()
    assert precode(h, model=load_model(), compile=True).engine == "torch.compile"
    assert len(graphs) <= 3  # the start, the first layer, whose F has no gradient, and the others
