"""Files in other tools' layouts, end to end: our own, and real ones where those are at hand."""

import json
import warnings

import numpy as np
import pytest

from unfolded_ucf import load_results
from unfolded_ucf.base.errors import InputWarning
from unfolded_ucf.files.channel_file import ChannelFile
from unfolded_ucf.files.options import FileOptions

SIONNA = {"sionna_rt": ("cfr", "kxlntd,dlin->dki"), "sionna": ("h_freq", "dkxlntf,dlin->dki")}


def rays(rng, *shape):
    """Three paths to an array of 8, as [..., antenna]. All sizes differ, so no swap can hide."""
    gain = 1e-5 * (rng.normal(size=(*shape, 3, 1)) + 1j * rng.normal(size=(*shape, 3, 1)))
    return (gain * np.exp(1j * np.pi * rng.uniform(-1, 1, gain.shape) * np.arange(8))).sum(-2)


def check_precoders_on_the_raw_array(cli, file, preset):
    key, formula = SIONNA[preset]
    keys = f"channels.preset={preset}", "methods=[unfolded]", "save_precoders=true"
    cli("evaluate", f"channels.path={file}", *keys, "run_dir=r")
    raw, w = np.load(file)[key].astype(complex), np.load("r/precoders/unfolded.npz")["w"]
    power = abs(np.einsum(formula, raw, w)) ** 2  # y = hᵀx
    wanted = np.einsum("dkk->dk", power)
    rate = np.log2(1 + wanted / (power.sum(-1) - wanted + 10**-11.5)).sum(-1).mean()
    reported = load_results("r/results.json")["methods"]["unfolded"]["sum_rate"]
    assert reported == pytest.approx(rate, 1e-4) and rate > 10


@pytest.mark.parametrize("preset", SIONNA)
def test_precoders_work_on_an_array_laid_out_as_sionnas(cli, preset):
    h = rays(np.random.default_rng(0), 2, 3, 1, 5).astype(np.complex64)  # drop, user, 1, AP
    if preset == "sionna":
        np.savez("a.npz", h_freq=h[..., None, None], tau=np.ones((2, 3, 5, 3)))
    else:
        np.savez("a.npz", cfr=np.moveaxis(h, 0, -1)[..., None, :], tau=np.ones((3, 5, 3)))
    check_precoders_on_the_raw_array(cli, "a.npz", preset)


@pytest.mark.parametrize(
    ("name", "preset"), [("sionna_rt_munich", "sionna_rt"), ("sionna_tr38901_umi", "sionna")]
)
def test_precoders_work_on_sionnas_own_array(cli, shared, name, preset):
    check_precoders_on_the_raw_array(cli, shared / "data" / "exports" / f"{name}.npz", preset)


def test_mat_files_that_octave_wrote(cli, refused, octave, plain_rates):
    folder, h = octave
    file = f"channels.path={folder}/one_drop.mat"
    assert "not known" in refused("evaluate", file)
    keys = "channels.axes=[_,antenna,user,ap]", "channels.conjugate=true", "methods=[rzf]"
    out = cli("evaluate", file, *keys, "save_precoders=true", "run_dir=r").out
    assert "3 APs, 5 users, 4 antennas" in out
    rates = plain_rates(h[:1].conj(), load_results("r/precoders/rzf.npz")["w"])
    np.testing.assert_allclose(load_results("r/rates.npz")["rzf"], rates, atol=1e-4)
    assert "unequal size" in refused("evaluate", f"channels.path={folder}/unequal_cells.mat")


def test_mat_files_that_matlab_wrote(cli, refused, shared):
    two_cells = f"channels.path={shared}/data/exports/matlab_two_cells.mat"
    assert "not known" in refused("evaluate", two_cells)
    keys = "channels.axes=[_,antenna,user,ap]", "channels.conjugate=true", "scenario.noise_dbm=30"
    assert "2 APs, 4 users, 8 antennas" in cli("evaluate", two_cells, *keys).out
    cells = f"channels.path={shared}/data/exports/matlab_cell_array.mat"
    assert "unequal size" in refused("evaluate", cells)


@pytest.mark.filterwarnings("error::unfolded_ucf.InputWarning")
@pytest.mark.parametrize("name", ["containers.mat", "containers.h5"])
@pytest.mark.parametrize(
    ("key", "axes"),
    [("run/H", None), ("stations/H", "ap drop user antenna"), ("grid", "ap user antenna drop")],
)
def test_containers_that_octave_wrote(octave, name, key, axes):
    folder, h = octave
    drops = ChannelFile(
        FileOptions(path=str(folder / name), key=key, axes=axes and axes.split()), {}
    ).read(0, 6)
    np.testing.assert_allclose(drops.h[:, 0, :, :, 0], h)
    np.testing.assert_array_equal(
        drops.serving[5], (np.arange(1, 4)[:, None] + np.arange(1, 6)) % 3 > 0
    )


def test_deepmimos_nested_cells_need_only_the_preset(octave):
    folder, h = octave
    file = ChannelFile(
        FileOptions(path=str(folder / "containers.mat"), preset="deepmimo", subcarriers=4), {}
    )
    np.testing.assert_allclose(file.read(0, 1).h[0, :, :, :, 0], 2 * h.conj())


@pytest.mark.parametrize("name", ["text.mat", "binary.mat"])
def test_octaves_own_formats_are_not_called_damaged(refused, octave, name):
    assert "save -v7" in refused("evaluate", f"channels.path={octave[0] / name}")


@pytest.mark.filterwarnings("error::unfolded_ucf.InputWarning")
@pytest.mark.parametrize("pair", [False, True])
@pytest.mark.parametrize("user_antennas", [1, 2])
@pytest.mark.parametrize(
    ("preset", "key", "form"),
    [
        ("sionna_rt", "cfr", "kqlntf"),
        ("sionna_rt", "a", "kqlnpt"),
        ("sionna_rt", "taps", "kqlntp"),
        ("sionna", "h_freq", "dkqlntf"),
        ("sionna", "a", "dkqlnpt"),
        ("sionna", "h_time", "dkqlntp"),
        *(("deepmimo", "channel", form) for form in ("lkqnf", "kqnf", "lkqnft", "kqnft")),
        *(("deepmimo_paths", "channel", form) for form in ("lkqnp", "kqnp", "kqnpt")),
    ],
)
def test_a_preset_takes_each_form_of_its_tool(tmp_path, preset, key, form, user_antennas, pair):
    sizes = {"d": 2, "t": 3, "f": 4, "l": 5, "k": 9, "q": user_antennas, "n": 8, "p": 6}
    rng = np.random.default_rng(0)
    parts = 1e-5 * rng.normal(size=(2, *map(sizes.get, form)))
    raw = parts[0] + 1j * parts[1]
    np.savez(tmp_path / "a.npz", **{key: parts if pair else raw}, tau=np.ones((9, 6)))
    options = FileOptions(path=str(tmp_path / "a.npz"), preset=preset, subcarriers=1)
    file = ChannelFile(options, {})
    expected = np.einsum(f"{form}->{''.join(axis for axis in 'dtflkqn' if axis in form)}", raw)
    np.testing.assert_allclose(file.read(0, file.count).h.ravel(), expected.conj().ravel())
    found = file.count, file.scenario.times, file.scenario.subcarriers, *file.scenario.shape[1:]
    assert found == tuple(sizes[axis] if axis in form else 1 for axis in "dtflkqn")


@pytest.mark.parametrize(("preset", "rows"), [("sionna", 8), (None, 2)])
def test_a_planar_array_numbered_down_its_columns_is_noticed(tmp_path, preset, rows):
    down, across = np.random.default_rng(0).uniform(-np.pi, np.pi, (2, 3, 4, 1, 5, 1, 1))
    h = 1e-5 * np.exp(1j * (down * np.arange(2) + across * np.arange(8)[:, None])).reshape(
        3, 4, 1, 5, 16, 1, 1
    )
    np.savez(tmp_path / "a.npz", h_freq=h)
    axes = None if preset else ["drop", "user", "_", "ap", "antenna", "_", "_"]
    options = FileOptions(path=str(tmp_path / "a.npz"), preset=preset, axes=axes)
    with pytest.warns(InputWarning, match="fits scenario.rows=8 scenario.columns=2"):
        assert ChannelFile(options, {"rows": 2, "columns": 8}).scenario.rows == rows
    with warnings.catch_warnings(action="error"):
        ChannelFile(options, {"rows": 8, "columns": 2})


def test_files_from_the_field(cli, shared):
    folder = shared / "data" / "field"
    for name, case in json.loads((folder / "cases.json").read_text()).items():
        keys = "methods=[mrt]", "beams.digital=true", *case["overrides"].split(), f"run_dir={name}"
        err = cli(
            "evaluate",
            f"channels.path={folder / case['file']}",
            *keys,
            status=2 * ("refused" in case),
        ).err
        if "mrt" in case:
            assert load_results(f"{name}/results.json")["methods"]["mrt"][
                "sum_rate"
            ] == pytest.approx(case["mrt"], 1e-3), name
        else:
            assert case.get("warns", case.get("refused")) in err, name
