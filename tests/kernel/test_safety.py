"""Sanitizers, threads, Ctrl-C, a missing or stale build, and the C example."""

import os
import re
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from torch.autograd import forward_ad

import unfolded_ucf as ucf
from unfolded_ucf.kernel import binding, build

pytestmark = pytest.mark.skipif(not build.compiler(), reason="no C++ compiler")


def run(*command, **keys):
    return subprocess.run([*map(str, command)], capture_output=True, text=True, **keys)


@pytest.mark.skipif(sys.platform != "linux", reason="needs LD_PRELOAD")
def test_the_property_tests_pass_under_the_sanitizers(root, tmp_path):
    flags = (
        "-O0",  # which compiles fastest, and leaves every access to be checked
        "-fsanitize=address,undefined",
        "-fno-sanitize-recover=all",
        "-D_GLIBCXX_ASSERTIONS",
    )
    assert build.build(tmp_path, flags) is None
    assert b"__asan_report" in build.library_path(tmp_path, "baseline").read_bytes()
    first = [
        run(*build.compiler(), f"-print-file-name={x}").stdout.strip()
        for x in ("libasan.so", "libstdc++.so")
    ]
    added = {
        "LD_PRELOAD": " ".join(first),
        "ASAN_OPTIONS": "detect_leaks=0",
        "SANITIZED_KERNEL": str(tmp_path),
    }
    tests = "tests/kernel/test_against_torch.py", "-k", "not shipped and not float64"
    done = run(
        sys.executable,
        "-m",
        "pytest",
        "-qxs",
        "-p",
        "no:cacheprovider",
        *tests,
        cwd=root,
        env=os.environ | added,
    )
    assert done.returncode == 0 and " passed" in done.stdout, (
        done.stdout[-3000:] + done.stderr[-3000:]
    )


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


def test_threads_and_batches_change_no_bit(two_threads):
    h = ucf.draw_channels(300).h.numpy()
    whole = ucf.precode(h)
    with ThreadPoolExecutor(4) as pool:
        parts = list(pool.map(ucf.precode, [*h[:200], h[200:]]))
    assert whole.engine.startswith("kernel")
    np.testing.assert_array_equal(whole.w[:200], [part.w for part in parts[:200]])
    np.testing.assert_array_equal(whole.rates[200:], parts[-1].rates)


def test_threads_that_share_a_band_change_no_bit(two_threads):
    h = ucf.draw_channels(5, subcarriers=32).h.numpy()
    by_drops, by_rows = ucf.precode(h), ucf.precode(h[3:])
    np.testing.assert_array_equal(by_drops.w[3:], by_rows.w)
    np.testing.assert_array_equal(by_drops.beams[3:], by_rows.beams)


def test_a_fault_in_a_late_drop_is_named(two_threads):
    h = ucf.draw_channels(300).h.numpy()
    h[287, 3, 2, 1] = np.nan
    with pytest.raises(ucf.InputError, match="drop 287, AP 3, user 2"):
        ucf.precode(h)


def test_ctrl_c_stops_a_long_batch():
    """The batch would take over an hour."""
    code = """if True:
        import torch, unfolded_ucf as ucf
        from unfolded_ucf.kernel.binding import run_in_threads as run
        from unfolded_ucf.kernel import rows
        from unfolded_ucf.classical.lbfgs import Lbfgs
        from unfolded_ucf.problem.problem import to_downlink
        torch.set_num_threads(2)
        h = torch.randn(40_000, 4, 8, 8, dtype=torch.complex64)
        d = to_downlink(ucf.Problem(h, torch.ones(h.shape[:3]) > 0, torch.ones(len(h), 8), True))
        def announced(call, *rest):
            return run(lambda a, b: (a == 3 and print("on", flush=True)) or call(a, b), *rest)
        rows.run_in_threads = announced
        rows.try_lbfgs(Lbfgs(iterations=100_000), d)
    """
    with subprocess.Popen([sys.executable, "-c", code], stdout=-1, stderr=-1, text=True) as process:
        try:
            assert process.stdout.readline() == "on\n"
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=120)[1]
        finally:
            process.kill()


@pytest.fixture
def unfound():
    for function in (binding.find_kernel, binding.open_build):
        function.cache_clear()
    yield
    for function in (binding.find_kernel, binding.open_build):
        function.cache_clear()


@pytest.mark.parametrize(
    "name, value, cause",
    [
        ("digest", lambda: "other", "sources have changed"),
        ("library_path", lambda folder, _: folder / "none", "not built"),
    ],
)
def test_with_no_fit_build_one_line_says_that_torch_works(
    unfound, monkeypatch, capsys, name, value, cause
):
    monkeypatch.setattr(build, name, value)
    h = ucf.draw_channels(2).h
    assert [ucf.precode(h).engine for _ in range(2)] == ["torch", "torch"]
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and line.endswith("python -m unfolded_ucf.kernel")


def test_the_install_succeeds_with_no_compiler(root, tmp_path):
    for name in ("unfolded_ucf", "conf"):
        shutil.copytree(root / name, tmp_path / name, ignore=shutil.ignore_patterns("*.so"))
    for name in ("setup.py", "pyproject.toml", "README.md"):
        shutil.copy(root / name, tmp_path)
    done = run(
        sys.executable,
        "-m",
        "build",
        "--wheel",
        "--no-isolation",
        cwd=tmp_path,
        env=os.environ | {"CXX": "no-such-compiler"},
    )
    assert done.returncode == 0 and "torch will do" in done.stdout + done.stderr
    assert list(tmp_path.glob("dist/*.whl")) and not list(tmp_path.rglob("*.so"))


def test_which_engine_runs(network):
    h = ucf.draw_channels(2, aps=4, users=3).h

    class Own(ucf.Layer):
        pass

    def engine(x=h, **keys):
        return ucf.precode(x, **keys).engine.split()[0]

    own, hooked = ucf.load_model(), ucf.load_model()
    own.layers[2].__class__ = Own
    hooked.layers[0].register_forward_hook(lambda *_: None)
    assert {
        engine(),
        engine(h.cdouble().numpy()),
        engine(compile=True),
        engine(method="lbfgs"),
    } == {"kernel"}
    assert {
        engine(estimate=h, error_variance=1e-14),
        engine(h[:, :, :, None].repeat(1, 1, 1, 2, 1)),
    } == {"kernel"}
    assert {engine(compile=False), engine(h.clone().requires_grad_()), engine(method="wmmse")} == {
        "torch"
    }
    assert {engine(model=own), engine(model=hooked), engine(model=network().float())} == {"torch"}


def test_a_model_that_changes_between_calls_is_read_again():
    h, model = ucf.draw_channels(2).h, ucf.load_model()
    before = ucf.precode(h, model=model)
    model.layers[4].steps.data[3] += 1
    after, expected = (ucf.precode(h, model=model, compile=c) for c in (None, False))
    assert after.engine == before.engine != "torch" and not torch.allclose(
        after.w, before.w, atol=1e-3
    )
    torch.testing.assert_close(after.w, expected.w, atol=2e-4, rtol=0)


def test_a_model_whose_parts_were_swapped_or_removed_gives_torchs_result():
    h, model = ucf.draw_channels(2).h, ucf.load_model()
    for other in (0, 1, None):
        if other is None:
            model.layers[0].link_mlp = None
        else:
            model.layers[2] = model.layers[other]
        found, expected = (ucf.precode(h, model=model, compile=c) for c in (None, False))
        torch.testing.assert_close(found.w, expected.w, atol=1e-3, rtol=0)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_every_kind_of_derivative_goes_through_torch():
    h, one = ucf.draw_channels(2, aps=4, users=3).h, torch.tensor(1.0)

    def total(x):
        return ucf.precode(h * x).rates.sum()

    expected = torch.autograd.functional.jacobian(total, one)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(total(forward_ad.make_dual(one, one))).tangent
    for found in (tangent, torch.func.jvp(total, (one,), (one,))[1], torch.func.grad(total)(one)):
        torch.testing.assert_close(found, expected, rtol=1e-3, atol=0)
    assert torch.func.grad(lambda x: ucf.compute_rates(h * x, ucf.precode(h).w).sum())(one) > 0


@pytest.mark.filterwarnings("ignore::unfolded_ucf.InputWarning")
def test_any_array_gives_what_its_plain_copy_gives():
    h, serving = (x.numpy() for x in ucf.draw_channels(3, aps=5, users=4))
    expected = ucf.precode(h, serving, weights=[1, 2, 3, 4])
    unaligned = np.frombuffer(b"0" + h.tobytes(), h.dtype, offset=1).reshape(h.shape)
    for form in (
        np.asfortranarray(h),
        h[::-1].copy()[::-1],
        unaligned,
        h.astype(">c8"),
        h.tolist(),
        torch.from_numpy(h.conj()).conj(),
    ):
        for mask in (
            serving.astype(float),
            np.asfortranarray(serving),
            (2 * serving).astype("u1").view(bool),
        ):
            found = ucf.precode(form, mask, weights=np.arange(4, 0, -1)[::-1])
            np.testing.assert_allclose(found.w, expected.w, atol=1e-4)


def test_the_c_example_gives_pythons_rates(root, tmp_path):
    h = ucf.draw_channels().h[0].numpy()
    h.tofile(tmp_path / "h.bin")
    weights = ucf.export_model(tmp_path / "default.ucf")
    flags = "-std=c99", "-Wall", "-Wextra", "-Wpedantic", "-Werror", f"-I{build.SOURCES}"
    library = build.library_path(build.SOURCES, "baseline")
    built = run(
        *build.compiler(),
        "-xc",
        *flags,
        root / "examples/precode.c",
        "-xnone",
        library,
        "-o",
        tmp_path / "precode",
    )
    assert built.returncode == 0, built.stderr
    done = run(tmp_path / "precode", weights, tmp_path / "h.bin")
    rates = [float(rate) for rate in re.findall(r": ([\d.]+)", done.stdout)]
    np.testing.assert_allclose(rates, ucf.precode(h, compile=False).rates, atol=2e-3)
    refused = run(tmp_path / "precode", tmp_path / "h.bin", tmp_path / "h.bin")
    assert refused.returncode == 1 and "no weights file" in refused.stderr


def test_a_lazily_negated_tensor_is_read_with_its_sign():
    h = ucf.draw_channels(2, aps=6, users=4, side_m=100).h
    weights = torch.arange(8.0, dtype=torch.float64).view(2, 4)
    found = ucf.precode(torch._neg_view(-h), weights=torch._neg_view(-weights))
    assert torch.equal(found.w, ucf.precode(h, weights=weights).w)


def test_too_many_links_are_refused_with_their_count():
    h, serving = np.full((64, 200, 4), 1e-5j), np.ones((64, 200), bool)
    with pytest.raises(ucf.InputError, match="163,840,000 a drop, over the limit"):
        ucf.precode(h, serving, beams={"digital": True})


@pytest.mark.parametrize("own_model", [False, True])
def test_plain_arrays_work_inside_a_transform(own_model):
    h, weights = ucf.draw_channels(2, aps=6, users=4, side_m=100).h, [1, 2, 3, 4]
    keys = {"weights": weights, "model": ucf.load_model() if own_model else None}
    expected = ucf.precode(h, **keys).rates.sum()
    slope = torch.func.grad(lambda x: x * ucf.precode(h, **keys).rates.sum())
    torch.testing.assert_close(slope(torch.tensor(1.0)), expected, rtol=1e-4, atol=0)
