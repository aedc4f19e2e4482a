"""Compiling takes most of the suite's time, so these use one small network."""

import pytest
import torch

from unfolded_ucf import InputWarning, draw_channels, precode
from unfolded_ucf.kernel.compiled import use_compiler, worth_compiling
from unfolded_ucf.kernel.packages import has_compiler

needs_compiler = pytest.mark.skipif(not has_compiler(), reason="no C++ compiler")
ADDED = {"adaptive": True, "memory": True}
SMALL = {"users": 3, "antennas": 4, "rf_chains": 2, "double": False}


@needs_compiler
@pytest.mark.filterwarnings("error::unfolded_ucf.InputWarning")
@torch.no_grad()
def test_compiled_equals_eager_with_one_compile_for_all_sizes(
    problem, network, tmp_path, monkeypatch
):
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
    eager, compiled = (network(order=1, layers=3, **ADDED).float() for _ in range(2))
    assert use_compiler(compiled, print)
    for drops, cluster, aps in [
        (5, 3, 6),
        (1, 1, 6),
        (2, 2, 2),
        (33, 6, 9),
        (300, 4, 32),
        (3, 3, 3),
    ]:
        p = problem(drops=drops, cluster_size=cluster, aps=aps, weight_spread=3, **SMALL)
        torch.testing.assert_close(compiled(p), eager(p), atol=2e-4, rtol=0)
        assert len(list(tmp_path.glob("unfolded_ucf/*"))) == 3  # the gather, start and layer

    # As in a later run: other parameters and another depth, and nothing to compile.
    monkeypatch.setattr("unfolded_ucf.kernel.compiled._loaded", {})
    deeper = network(order=1, layers=4, **ADDED).float()
    expected = deeper(p)
    assert worth_compiling(deeper, 10**5, 4, 3, 2) and not worth_compiling(deeper, 10**5, 4, 3, 3)
    use_compiler(deeper, pytest.fail)
    torch.testing.assert_close(deeper(p), expected, atol=2e-4, rtol=0)


def test_without_a_compiler_one_line_says_so_and_the_result_is_eager(monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    h = draw_channels(2).h
    with pytest.warns(InputWarning, match=r"no C\+\+ compiler"):
        result = precode(h, model="deep", compile=True)
    assert torch.equal(result.w, precode(h, model="deep").w)


@needs_compiler
def test_only_large_jobs_compile_from_nothing_by_default(network):
    assert not worth_compiling(network(), 20_000, 4, 8, 8)
    assert worth_compiling(network(), 10**6, 4, 8, 8)
