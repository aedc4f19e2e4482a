"""The kernel is held to torch, on each instruction set. test_safety.py adds sanitizers."""

import ctypes
import struct
import warnings
import zlib

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import unfolded_ucf as ucf
from unfolded_ucf.beams.beamspace import Codebook
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.classical.lbfgs import Lbfgs
from unfolded_ucf.kernel import binding
from unfolded_ucf.kernel.agreement import kernel_model
from unfolded_ucf.kernel.rows import run_layers, try_lbfgs
from unfolded_ucf.kernel.trial import Case
from unfolded_ucf.kernel.weights import Model, weights_file
from unfolded_ucf.problem.antenna_limit import AntennaLimit
from unfolded_ucf.problem.downlink import Downlink, strongest_modes
from unfolded_ucf.problem.objectives import OBJECTIVES, SUM_RATE
from unfolded_ucf.problem.receivers import user_rates

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_ucf.InputWarning")
SEEDS = st.integers(0, 2**32 - 1)


def channels(rng, aps, users, *rest):
    """Two drops with uneven gains and zero channels, at −40 to +90 dB; and a mask for them."""
    shape, each = (2, aps, users, *rest), (2, aps, users, *[1] * len(rest))
    h = rng.normal(size=shape) + 1j * rng.normal(size=shape)
    h *= 10 ** ((rng.uniform(-40, 90) - rng.uniform(0, 30, each)) / 20)
    h *= rng.random(each) > rng.choice([0, 0.3, 1], p=[0.55, 0.4, 0.05])
    return h, rng.random(shape[:3]) < rng.uniform(0.1, 1.2)


def some_weights(rng, users):
    return rng.uniform(0.3, 2, (2, users)) * (rng.random((2, users)) > 0.1)


def some_radio(rng):
    flaws = {"phase_error_deg": rng.uniform(1, 90), "max_rate": rng.uniform(1, 10)}
    flaws |= {"power_limit": "antenna"}
    return {key: value for key, value in flaws.items() if rng.random() < 0.35}


def some_network(rng, network, signal, objective):
    flags = ("link_mlp", "user_mlp", "adaptive", "memory", "robust", "tied", "successive")
    keys = {flag: bool(rng.random() < 0.6) for flag in (*flags, "subspace")}
    sizes = {"layers": (1, 5), "order": (0, 5), "hidden": (1, 12), "turns": (1, 4)}
    keys |= {key: int(rng.integers(*ends)) for key, ends in sizes.items()}
    trained_for = objective if rng.random() < 0.6 else SUM_RATE
    return network(signal, trained_for, **keys).requires_grad_(False)


def assert_as_good_as_float32(found, single, double):
    """Layers can magnify rounding, so torch's own float32 error sets the scale."""
    allowed = 3e-4 + 30 * np.abs(np.asarray(single - double)).max()
    assert np.abs(np.asarray(found - double)).max() <= allowed


@settings(max_examples=60)
@given(SEEDS)
def test_the_layers(kernel, network, seed):
    rng = np.random.default_rng(seed)
    aps, users, chains = (int(rng.integers(1, most)) for most in (9, 21, 12))
    antennas = int(rng.choice([1, 1, 2, 3]))
    signal, objective = (
        rng.choice(["coherent", "noncoherent"]),
        OBJECTIVES[rng.choice(list(OBJECTIVES)[:3])],
    )
    h, serving = map(torch.from_numpy, channels(rng, aps, users, antennas, chains))
    h, weights = h.cfloat(), torch.from_numpy(some_weights(rng, users)).float()
    modes = strongest_modes(h, serving, int(rng.integers(1, antennas + 1)))
    error = 0.03 * h.abs().square().mean((3, 4)) if rng.random() < 0.5 else None
    radio = Scenario(**some_radio(rng))
    d = Downlink(h, serving, weights, modes, radio.coherent_share(signal), error)
    d = d._replace(max_rate=radio.max_rate).with_objective(objective)
    if radio.power_limit == "antenna":
        beams = torch.from_numpy(rng.random((2, aps, chains + 3)).argsort()[..., :chains] - 1)
        d = d._replace(power_limit=AntennaLimit(Codebook(1, chains + 3).selected(beams, h)))
        d = d._replace(h=h * (beams >= 0)[:, :, None, None])
    net = some_network(rng, network, str(signal), objective)
    depth = int(rng.integers(net.spec.layers + 1)) if rng.random() < 0.2 else net.spec.layers

    found = run_layers(kernel_model(net, Case.of(d)), d, depth)[0]
    exact = d.double()._replace(
        weights=d.weights.double(), error=None if error is None else error.double()
    )
    double = net(exact, depth)
    assert_as_good_as_float32(found, net.float()(d, depth), double)
    assert found.abs().square().sum((2, 3)).max() <= 1 + 1e-5
    assert not found[~d.per_stream().serving].any()


def told(function, *arguments, **keys):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return function(*arguments, **keys), {
            str(w.message) for w in caught if "rzf" not in str(w.message)
        }


@settings(max_examples=60)
@given(SEEDS)
def test_the_whole_way(kernel, network, plain_rates, seed):
    rng = np.random.default_rng(seed)
    aps, users, rows, columns = (int(rng.integers(1, most)) for most in (8, 12, 4, 12))
    h, serving = channels(rng, aps, users, rows * columns)
    h = h.astype(rng.choice([np.complex64, np.complex128]))
    signal, objective = (
        str(rng.choice(["coherent", "noncoherent"])),
        str(rng.choice(list(OBJECTIVES)[:3])),
    )
    rule = {"spare": str(rng.choice(["fill", "idle"])), "gamma": rng.uniform(0, 3)}
    rule |= {"inter_cluster": bool(rng.random() < 0.8), "digital": bool(rng.random() < 0.1)}
    keys = {"rows": rows, "columns": columns, "beams": rule, "conjugate": bool(rng.random() < 0.3)}
    keys |= {
        "rf_chains": int(rng.integers(1, rows * columns + 1)),
        "power_w": 2.0,
        "noise_dbm": 33.0,
    }
    keys |= (
        {"serving": serving}
        if rng.random() < 0.5
        else {"cluster_size": int(rng.integers(1, aps + 1))}
    )
    keys |= {"signal": signal, "objective": objective, "weights": some_weights(rng, users)}
    keys |= (radio := some_radio(rng))
    keys["model"] = some_network(rng, network, signal, OBJECTIVES[objective])
    keys["model"].trained_for = {
        "median_snr_db": [0, 40],
        "cluster_size": [2, 3],
        "weighted": [0, 0],
    }

    found, said = told(ucf.precode, h, **keys)
    single, expected = told(ucf.precode, h.astype(np.complex64), compile=False, **keys)
    double = ucf.precode(h.astype(np.complex128), compile=False, **keys)
    assert (found.engine, double.engine, said) == (kernel.engine, "torch", expected)
    assert found.w.dtype == h.dtype and found.rates.dtype == h.real.dtype
    np.testing.assert_array_equal(found.serving, double.serving)
    np.testing.assert_array_equal(np.sort(found.beams), np.sort(double.beams))
    assert_as_good_as_float32(found.w, single.w, double.w)
    assert (abs(found.w) ** 2).sum((2, 3)).max() <= 2 + 100 * np.finfo(h.dtype).eps
    heard = h.conj() if keys["conjugate"] else h
    true = plain_rates(heard, found.w, 10**0.3, signal == "coherent")
    if radio.pop("power_limit", None):
        assert (abs(found.w) ** 2).sum(2).max() * rows * columns <= 2 + 100 * np.finfo(h.dtype).eps
    if radio:
        true = ucf.compute_rates(heard.astype(complex), found.w, 33, signal, **radio)
    np.testing.assert_allclose(found.rates, true, rtol=1e-6, atol=1e-12)


@settings(max_examples=60)
@given(SEEDS)
def test_every_form_of_call_goes_the_whole_way(kernel, network, seed):
    rng = np.random.default_rng(seed)
    aps, users, antennas, each = (int(rng.integers(1, most)) for most in (5, 6, 14, 4))
    times, band = (int(rng.choice([1, 1, 3])) for _ in range(2))
    h, serving = channels(rng, aps, users, each, antennas, times, band)
    names = ["drop", "ap", "user", "user_antenna", "antenna", "time", "subcarrier"]
    order = rng.permutation(7)
    dtype = rng.choice([np.complex64, np.complex128])
    h = h.astype(np.complex64).astype(dtype)
    signal = str(rng.choice(["coherent", "noncoherent"]))
    radio = {"axes": [names[n] for n in order], "conjugate": bool(rng.random() < 0.3)}
    radio |= {"signal": signal, "noise_dbm": rng.uniform(25, 35, users if seed % 3 else ())}
    radio |= {"power_w": rng.uniform(0.5, 2, aps if seed % 4 else ())} | some_radio(rng)
    keys = {"rf_chains": int(rng.choice([antennas, rng.integers(1, antennas + 1)]))}
    keys |= {
        "streams": int(rng.integers(1, each + 1)),
        "power_limit": radio.pop("power_limit", "ap"),
    }
    keys |= {"model": some_network(rng, network, signal, SUM_RATE), "serving": serving}
    if rng.random() < 0.5:
        error = rng.normal(size=h.shape) * abs(h) * rng.choice([0.1, 100], p=[0.9, 0.1])
        keys["estimate"] = (h + error).astype(np.complex64).astype(dtype).transpose(order)
    if rng.random() < 0.5:
        keys["error_variance"] = 0.01 * (abs(h) ** 2).mean((0, 3, 4, 5, 6))
    h = h.transpose(order)

    with pytest.MonkeyPatch.context() as patch:
        patch.delattr("unfolded_ucf.library.functions.in_torch")
        found, said = told(ucf.precode, h, **keys, **radio)
    single, expected = told(ucf.precode, h.astype(np.complex64), compile=False, **keys, **radio)
    double = ucf.precode(h.astype(np.complex128), compile=False, **keys, **radio)
    assert said == expected and found.w.dtype == found.combiners.dtype == dtype
    for name in ("serving", "layers"):
        np.testing.assert_array_equal(getattr(found, name), getattr(double, name), strict=True)
    np.testing.assert_array_equal(np.sort(found.beams), np.sort(double.beams), strict=True)
    assert_as_good_as_float32(found.w, single.w, double.w)
    is_sent = np.linalg.norm(double.w, axis=(2, 5))[..., None] > 0.05
    assert_as_good_as_float32(*(x.combiners * is_sent for x in (found, single, double)))
    true = ucf.compute_rates(h.astype(complex), found.w, **radio)
    np.testing.assert_allclose(found.rates, true, rtol=1e-5, atol=1e-7)
    assert found.rates.shape == true.shape


@pytest.mark.parametrize("compile", [None, False], ids=["kernel", "torch"])
def test_a_large_array_needs_only_its_users_subspace(kernel, compile):
    """The rates on 64 antennas are those on any 6 dimensions that hold the users' channels."""
    rng = np.random.default_rng(0)
    small = rng.normal(size=(3, 2, 6, 12)).view(complex) * rng.uniform(0.1, 3, (3, 2, 6, 1))
    small[0, 0, 1], small[1, 0, 2] = 2j * small[0, 0, 0], 0
    rates = []
    for size in (7, 64):
        span = np.linalg.qr(rng.normal(size=(size, 12)).view(complex))[0]
        keys = {"rf_chains": size, "snr_db": 10, "model": "default", "compile": compile}
        found = ucf.precode(small @ span.T, **keys)
        np.testing.assert_allclose(found.w @ span.conj() @ span.T, found.w, atol=1e-5)
        rates.append(found.rates)
    np.testing.assert_allclose(*rates, atol=2e-3)


@pytest.mark.parametrize("model", ["auto", "estimated"])
def test_both_deal_noncoherent_aps_out_by_the_same_estimates(kernel, model):
    h = 3e-6 * np.random.default_rng(0).normal(size=(1, 9, 9, 2, 8)).view(complex)
    keys = {"signal": "noncoherent", "error_variance": 1e-12, "model": model}
    found, expected = (ucf.precode(h, compile=x, **keys) for x in (None, False))
    assert found.engine == kernel.engine
    np.testing.assert_allclose(found.rates, expected.rates, atol=1e-3)


def test_a_variance_is_checked_before_its_times_are_averaged(kernel):
    h, variance = np.full((1, 2, 1, 2, 2, 1, 8), 1e-6j), np.full((2, 2, 2), 1e-13)
    with pytest.raises(ucf.InputError, match="not negative"):
        ucf.precode(h, error_variance=variance * [[[1]], [[-1]]])


@pytest.mark.parametrize("name", ["default", "deep"])
def test_the_shipped_models_on_their_own_scenario(kernel, signal, name):
    h, serving = ucf.draw_channels(12, seed=3)
    found, expected = (
        ucf.precode(h, serving, signal=signal, model=name, compile=c) for c in (None, False)
    )
    assert found.engine == kernel.engine and isinstance(found.w, torch.Tensor)
    assert torch.equal(found.beams.sort().values, expected.beams.sort().values)
    torch.testing.assert_close(found.rates.sum(-1), expected.rates.sum(-1), rtol=2e-3, atol=0)


@settings(max_examples=25)
@given(SEEDS)
def test_lbfgs(kernel, seed):
    rng = np.random.default_rng(seed)
    aps, users, chains = (int(rng.integers(1, most)) for most in (7, 19, 10))
    h, serving = map(torch.from_numpy, channels(rng, aps, users, 1, chains))
    h, weights = h.cfloat(), torch.from_numpy(some_weights(rng, users)).float()
    d = Downlink(
        h, serving, weights, strongest_modes(h, serving, 1), float(rng.choice([0, 1, 0.8]))
    )
    solver = Lbfgs(
        iterations=int(rng.integers(7)),
        memory=int(rng.integers(1, 5)),
        anneal_db=rng.choice([0, 10]),
    )
    z, engine, *_ = try_lbfgs(solver, d)
    found, expected = (d.value(user_rates(d.double(), x.cdouble())) for x in (z, solver.solve(d).z))
    torch.testing.assert_close(found, expected, rtol=5e-3, atol=1e-7)
    assert engine == kernel.engine and z.abs().square().sum((2, 3)).max() <= 1 + 1e-5


@pytest.mark.parametrize("power_w", [1e-6, 1, 1e6])
def test_lbfgs_goes_as_far_as_in_float64(kernel, downlink, signal, power_w):
    d = downlink(signal, power_w=power_w)
    found, expected = (
        user_rates(d, z).sum() for z in (try_lbfgs(Lbfgs(), d)[0], Lbfgs().solve(d).z)
    )
    assert found > 0.997 * expected


@settings(max_examples=300)
@given(SEEDS)
def test_a_damaged_weights_file_is_refused_or_harmless(kernel, seed):
    """With its checksum mended, damage reaches the reader's other checks, and then the layers."""
    rng = np.random.default_rng(seed)
    contents = bytearray(GOOD)
    for _ in range(rng.integers(1, 4)):
        at = 4 * int(rng.integers(14 if rng.random() < 0.6 else len(GOOD) // 4))
        contents[at : at + 4] = struct.pack(
            "<I", rng.choice([0, 1, 2, 9, 101, 2**31, 2**32 - 1, 0x7F000000, rng.integers(2**32)])
        )
    if rng.random() < 0.3:
        contents = (contents * 2)[: rng.integers(len(GOOD) + 99 if rng.random() < 0.5 else 70)]
    if contents != GOOD:
        with pytest.raises(ucf.InputError, match="weights file"):
            Model(kernel, bytes(contents))
    contents[8:12] = struct.pack("<I", zlib.crc32(contents[12:]))
    try:
        z = run_layers(Model(kernel, bytes(contents)), SMALL, 5)[0]
    except ucf.InputError:
        return
    assert z.shape == (1, 3, 3, 2)


GOOD = weights_file(ucf.load_model("estimated"))
ONES = torch.ones(1, 3, 3, 1, 2, dtype=torch.complex64)
SMALL = Downlink(
    ONES,
    ONES.real[..., 0, 0] > 0,
    torch.ones(1, 3),
    ONES[:, 0, :, :, :1],
    True,
    torch.ones(1, 3, 3),
)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e30])
def test_the_layers_survive_any_numbers(kernel, bad):
    for name in ("h", "weights", "error"):
        spoilt = SMALL._replace(**{name: getattr(SMALL, name) * bad})
        assert (
            run_layers(Model(kernel, GOOD), spoilt, 5)[0].shape
            == try_lbfgs(Lbfgs(), spoilt)[0].shape
        )


def test_the_c_interface_refuses_bad_sizes_and_pointers(kernel):
    model, run = Model(kernel, GOOD), kernel.library.ucf_precode
    arrays = [np.zeros(2**12) for _ in range(9)]
    good = {
        "aps": 2,
        "users": 2,
        "rows": 1,
        "columns": 4,
        "chains": 2,
        "cluster_size": 1,
        "power_w": 1,
        "noise_w": 1,
    }
    buffers = ctypes.byref(binding.Buffers(*(x.ctypes.data for x in arrays)))
    assert run(model.handle, ctypes.byref(binding.Setup(**good)), buffers, 0, 1, 1) is None
    for key in good.keys() - {"cluster_size"}:
        for value in (0, -1) if key.endswith("_w") else (0, -1, 2**31 - 1):
            assert run(
                model.handle, ctypes.byref(binding.Setup(**good | {key: value})), buffers, 0, 1, 1
            )
    setup = ctypes.byref(binding.Setup(**good))
    assert run(None, setup, buffers, 0, 1, 0) and run(model.handle, None, buffers, 0, 1, 0)
    assert run(model.handle, setup, ctypes.byref(binding.Buffers()), 0, 1, 0)
    assert run(model.handle, setup, buffers, -1, 1, 0)
    assert kernel.library.ucf_layers(model.handle, 5, None, 0, 1)
    assert kernel.library.ucf_lbfgs(5, 0, 0, ctypes.byref(binding.Rows()), 0, 1)


@pytest.mark.parametrize("snr_db", [20, 60])
def test_lbfgs_leaves_a_saddle_whose_slope_float32_hardly_shows(kernel, snr_db):
    h = np.random.default_rng(0).normal(size=(20, 3, 7, 2)).view(complex)
    keys = {"snr_db": snr_db, "signal": "noncoherent", "method": "lbfgs"}
    found, expected = (ucf.precode(h, compile=c, **keys).rates.sum() for c in (None, False))
    assert found > 0.93 * expected


def test_of_equal_aps_the_first_serve(kernel):
    h = ucf.draw_channels().h[0, [0] * 32]
    for found in (ucf.precode(h), ucf.select_beams(h)):
        assert found.serving[:4].all() and not found.serving[4:].any()


def test_what_torch_refuses_the_kernel_refuses(kernel, monkeypatch):
    with pytest.raises(ucf.InputError, match="over the limit"):
        ucf.precode(np.ones((200, 200, 1), complex), np.ones((200, 200), bool), snr_db=0)
    h, model = ucf.draw_channels(2).h, ucf.load_model()
    for stage in model.stages().values():
        stage.series.log_beta.fill_(10)
    with pytest.raises(ucf.InputError, match="must be finite"):
        ucf.precode(h, model=model)
    monkeypatch.setattr("unfolded_ucf.base.limits.DROP_ENTRIES", 10_000)
    with pytest.raises(ucf.InputError, match="links × chains²"):
        ucf.precode(h[:, :, :4], method="lbfgs", rf_chains=16, cluster_size=16)


@pytest.mark.parametrize("seed", range(12))
def test_a_trackers_slots_agree(kernel, network, seed):
    rng = np.random.default_rng(seed)
    aps, users, antennas = (int(rng.integers(1, most)) for most in (9, 20, 12))
    shape, model = (
        (5, aps, users, antennas),
        network(tracks=True, robust=True, layers=1, adaptive=seed % 2 > 0),
    )

    def normal(*shape):
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    h = normal(*shape) * 10 ** rng.uniform(-1, 1.5, (*shape[:3], 1))
    keys = {
        "rf_chains": int(rng.integers(1, antennas + 1)),
        "noise_dbm": 30,
        "model": model.requires_grad_(False),
    }
    keys |= {"objective": ("sum_rate", "proportional_fair", "max_min")[seed % 3]}
    keys |= {"delay_slots": 1 + seed // 6, "max_rate": 3.0 if seed % 4 == 3 else None}
    keys |= {"error_variance": rng.uniform(0, 1, shape[:3]), "weights": rng.uniform(0.2, 2, users)}
    keys |= {"beams": {"every": 3, "spare": "idle" if seed % 5 == 0 else "fill"}}
    native, eager = (ucf.Tracker(h, compile=x, **keys) for x in (None, False))
    assert native.engine == kernel.engine
    for slot in range(5):
        assert np.median(abs(native.w - eager.w).max((1, 2, 3))) < 1e-3
        h = h * 1j**0.1 + 0.3 * normal(*shape)
        gains = np.einsum("dlkn,dlin->dki", h.conj(), eager.w)
        gains[rng.uniform(size=gains.shape) < 0.1] = np.nan
        weights = np.arange(users) if slot == 3 else None
        for tracker in (native, eager):
            tracker.step(h, gains, weights=weights)


@pytest.mark.parametrize("seed", range(9))
def test_the_layers_over_fadings_agree(kernel, network, seed):
    rng = np.random.default_rng(seed)
    objective = list(OBJECTIVES.values())[seed % 3]
    aps, users, antennas = (int(rng.integers(1, most)) for most in (9, 20, 5))
    shape = (3, 4, aps, users, antennas)
    h = (rng.normal(size=shape) + 1j * rng.normal(size=shape)) * rng.uniform(
        0, 9, (3, 1, aps, users, 1)
    )
    keys = {"axes": "drop time ap user antenna", "bound": "hardening", "noise_dbm": 30}
    keys |= {
        "model": some_network(rng, network, "coherent", objective),
        "objective": objective.name,
    }
    keys |= {
        "error_variance": rng.uniform(0, 1, (aps, users)),
        "max_rate": 2.0 if seed > 6 else None,
    }
    native, eager = (ucf.precode(h, compile=x, **keys) for x in (None, False))
    assert native.engine == kernel.engine
    assert np.median(abs(native.w - eager.w).max((1, 2, 3))) < 1e-3
