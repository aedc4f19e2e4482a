"""Files as people have them: with objects, ragged cells, flat axes, gaps and full variances."""

import struct
import warnings
import zlib
from itertools import permutations
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch

from unfolded_ucf import InputError, InputWarning, load_results, precode
from unfolded_ucf.base import limits
from unfolded_ucf.files.axes import checked, completed
from unfolded_ucf.files.channel_file import ChannelFile, Demand
from unfolded_ucf.files.options import FileOptions

pytestmark = pytest.mark.filterwarnings("error")
MRT = "methods=[mrt]", "beams.digital=true", "run_dir=r"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def gains(*shape):
    return 1e-5 * np.random.default_rng(shape).normal(size=(*shape, 2)) @ [1, 1j]


def opened(path, axes=None, given=(), **keys):
    keys = {k: v.split() if k.endswith("_axes") else v for k, v in keys.items()}
    return ChannelFile(FileOptions(path=str(path), axes=axes and axes.split(), **keys), dict(given))


def read(*arguments, **keys):
    file = opened(*arguments, **keys)
    return file.read(0, file.count)


def cells(arrays, *shape):
    row = np.empty(len(arrays), object)
    for index, array in enumerate(arrays):
        row[index] = array
    return row.reshape(shape or (1, -1))


def put_v73(group, key, value):
    """Store a value as MATLAB's -v7.3 does."""
    if isinstance(value, dict):
        node, kind = group.create_group(key), "struct"
        for field, item in value.items():
            put_v73(node, field, item)
    elif value.dtype == object:
        store = group.file.require_group("#refs#")
        refs = [put_v73(store, str(len(store)), cell).ref for cell in value.flat]
        data = np.array(refs, h5py.ref_dtype).reshape(value.shape).T
        node, kind = group.create_dataset(key, data=data), "cell"
    elif value.size == 0:
        node, kind = group.create_dataset(key, data=np.uint64(value.shape)), "canonical empty"
        node.attrs["MATLAB_empty"] = 1
    else:
        if np.iscomplexobj(value):
            value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
        node, kind = group.create_dataset(key, data=np.ascontiguousarray(value.T)), "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def save_mat(version, **variables):
    if version == "7":
        scipy.io.savemat("a.mat", variables, do_compression=True)
        return
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        for key, value in variables.items():
            put_v73(file, key, value)


def as_matlab(array):
    """MATLAB drops trailing axes of length 1, and has [] where there is nothing."""
    while array.ndim > 2 and array.shape[-1] == 1:
        array = array[..., 0]
    return array if array.size else np.zeros((0, 0))


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def matrix(kind, shape, name, *parts):
    """A v7 array of that class. An object, of class 17, has no shape."""
    size = element(5, np.int32(shape).tobytes()) if shape else b""
    flags = element(6, struct.pack("<II", kind, 0))
    return element(14, flags + size + element(1, name) + b"".join(parts))


def matlab_object(name, kind):
    ids = matrix(13, (6, 1), b"", element(6, np.uint32([0xDD000000, 2, 1, 1, 1, 1]).tobytes()))
    return matrix(17, None, name, element(1, b"MCOS"), element(1, kind), ids)


def matlab_struct(name, **fields):
    names = b"".join(field.encode().ljust(32, b"\0") for field in fields)
    return matrix(
        2, (1, 1), name, struct.pack("<HHi", 5, 4, 32), element(1, names), *fields.values()
    )


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("in_struct", [False, True])
def test_v7_objects_beside_the_channels_or_in_their_struct_are_passed_over(in_struct, compressed):
    h = gains(2, 3, 5, 4)
    parts = (element(9, part.tobytes("F")) for part in (h.real, h.imag))
    channels = matrix(0x806, h.shape, b"" if in_struct else b"chan", *parts)
    handle = matlab_struct(b"", workspace=matlab_object(b"", b"function_handle_workspace"))
    others = {"when": matlab_object(b"", b"datetime"), "f": matrix(16, (1, 1), b"", handle)}
    variables = [
        matlab_object(b"title", b"string"),
        matlab_struct(b"s", **others, **({"chan": channels} if in_struct else {})),
        matlab_object(b"log", b"table"),
        matrix(16, (1, 1), b"g", handle),
        matrix(
            1,
            (1, 2),
            b"c",
            matlab_object(b"", b"string"),
            matrix(6, (1, 1), b"", element(9, bytes(8))),
        ),
        *([] if in_struct else [channels]),
        matrix(9, (1, 8), b"", element(2, bytes(8))),  # where MATLAB keeps the objects' data
    ]
    if compressed:
        variables = [struct.pack("<II", 15, len(z)) + z for z in map(zlib.compress, variables)]
    Path("a.mat").write_bytes(b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM" + b"".join(variables))
    np.testing.assert_array_equal(read("a.mat", "drop ap user antenna").h[:, 0, :, :, 0], h)


def test_v73_objects_are_not_taken_for_arrays():
    h = gains(2, 3, 5, 4)
    save_mat("7.3", s={"parts": np.stack([h.real, h.imag], -1)})
    with h5py.File("a.mat", "a") as file:
        for key, kind in {"title": "string", "s/log": "table", "s/weights": "datetime"}.items():
            file[key] = np.uint32([[0xDD000000, 2, 1, 1, 1, 1]])
            file[key].attrs.update(MATLAB_class=np.bytes_(kind), MATLAB_object_decode=3)
        file["s/f/workspace/x"] = np.ones((3, 3), complex)
        file["s/f"].attrs.update(MATLAB_class=np.bytes_("function_handle"), MATLAB_object_decode=1)
    drops = read("a.mat", "drop ap user antenna", weights_key="none")
    np.testing.assert_array_equal(drops.h[:, 0, :, :, 0], h)


PATHS = np.array([[3, 1], [0, 2], [4, 1]])
"""The number of paths of each [user, AP]."""
RAYS = gains(3, 2, 2, 5, 4)
"""[user, AP, user antenna, antenna, path]."""
LINKS = [RAYS[at][: 1 + at[0] % 2, :, : PATHS[at]] for at in np.ndindex(3, 2)]
SUMS = np.zeros((2, 3, 2, 5), complex)
for (user, ap), link in zip(np.ndindex(3, 2), LINKS, strict=True):
    SUMS[ap, user, : len(link)] = link.sum(-1)
RAGGED = "user ap user_antenna antenna path"


@pytest.mark.parametrize("form", ["7", "7.3", "nested", "structs", "lists", "files", "keys"])
def test_ragged_paths_and_user_antennas_are_zeros(form):
    ours, path, keys = [as_matlab(link) for link in LINKS], "a.mat", {}
    doubled = [2 * link for link in ours]
    if form in ("7", "7.3"):
        delays = cells([np.ones((1, count)) for count in PATHS.flat], 3, 2)
        save_mat(form, C=cells(ours, 3, 2), e=cells(doubled, 3, 2), tau=delays)
    elif form == "nested":
        nested = [cells([cells(x[n : n + 2]) for n in (0, 2, 4)]) for x in (ours, doubled)]
        save_mat("7", C=nested[0], e=nested[1])
    elif form == "structs":
        save_mat("7", s=np.rec.fromarrays([cells(ours, 3, 2), cells(doubled, 3, 2)], names="C,e"))
    elif form == "lists":
        links = [
            {"C": torch.tensor(x), "e": torch.tensor(2 * x)} if x.size else None for x in LINKS
        ]
        torch.save([links[n : n + 2] for n in (0, 2, 4)], path := "a.pt")
    elif form == "files":
        for user in range(3):
            own = slice(2 * user, 2 * user + 2)
            scipy.io.savemat(f"u{user}.mat", {"C": cells(ours[own]), "e": cells(doubled[own])})
        path = "u*.mat"
    else:
        np.savez(
            "a.npz",
            **{
                f"{k}{n}": s * x
                for k, s in zip("Ce", (1, 2), strict=True)
                for n, x in enumerate(LINKS)
            },
        )
        path, keys = "a.npz", {"key": "C*", "given": {"aps": 2}}
    axes = RAGGED.replace("user ap", "user*ap") if keys else RAGGED
    file = opened(path, axes, estimate_key="e*" if keys else "e", **keys)
    drops = file.read(0, 1)
    np.testing.assert_allclose(drops.h[0, 0], SUMS, atol=1e-18)
    np.testing.assert_allclose(drops.estimate[0, 0], 2 * SUMS, atol=1e-18)
    np.testing.assert_allclose(file.read(0, 1, slice(1, 2)).h[0, 0], SUMS[:, 1:2], atol=1e-18)


def test_paths_may_be_a_struct_array_and_estimates_may_have_fewer():
    rays = gains(2, 3, 4)
    paths = [np.rec.fromarrays([cells(list(x))], names="a") for x in (rays[0], rays[1, :1])]
    firsts = [np.rec.fromarrays([cells(list(x[:2]))], names="a") for x in rays]
    save_mat("7", C=cells(paths), e=cells(firsts))
    drops = read("a.mat", "user path _ antenna", key="C/a", estimate_key="e/a")
    np.testing.assert_allclose(drops.h[0, 0, 0, :, 0], [rays[0].sum(0), rays[1, 0]])
    np.testing.assert_allclose(drops.estimate[0, 0, 0, :, 0], rays[:, :2].sum(1))


@pytest.mark.parametrize(
    ("arrays", "axes", "message"),
    [
        ([gains(3, 4), gains(2, 4)], "drop user antenna", r"unequal size, \[3, 4\], \[2, 4\]"),
        ([gains(3, 4), gains(3, 2)], "ap user antenna", "unequal size"),
        ([gains(4, 1), gains(2, 4)], "user user_antenna antenna", "unequal size"),
        ([gains(3, 4), np.zeros((0, 0))], "drop user antenna", "empty cells.*not for a whole drop"),
        ([np.zeros((0, 0))] * 2, "ap user antenna", "empty"),
    ],
)
def test_padding_that_would_change_the_network_is_refused(arrays, axes, message):
    save_mat("7", C=cells(arrays))
    with pytest.raises(InputError, match=message):
        opened("a.mat", axes)


def test_padding_has_a_limit(monkeypatch):
    save_mat("7", C=cells([gains(2, 600), gains(2, 1)]))
    monkeypatch.setattr(limits, "DROP_ENTRIES", 2000)
    with pytest.raises(InputError, match="padded with zeros = 2,400 a drop"):
        opened("a.mat", "user antenna path")


def test_single_antenna_aps_need_no_antenna_axis(cli, plain_rates):
    h = gains(5, 3, 2)
    np.save("a.npy", h)
    keys = "channels.path=a.npy", "channels.axes=[drop,ap,user]", "save_precoders=true"
    assert "3 APs, 2 users, 1 antenna" in cli("evaluate", *keys, *MRT).out
    rates = plain_rates(h[..., None], load_results("r/precoders/mrt.npz")["w"])
    np.testing.assert_allclose(load_results("r/rates.npz")["mrt"], rates, atol=1e-4)
    ours, theirs = precode(h, axes="drop ap user"), precode(h[..., None])
    np.testing.assert_allclose(ours.w, theirs.w[..., 0], atol=1e-4)


@pytest.mark.parametrize("names", ["row column", "antenna antenna", "column row", "column*row"])
def test_rows_and_columns_give_the_planar_array(names):
    h = gains(3, 2, 4, 5)  # user, row, column, AP
    stored = h.swapaxes(1, 2) if names.startswith("column") else h
    np.save("a.npy", stored.reshape(3, 8, 5) if "*" in names else stored)
    file = opened("a.npy", f"user {names} ap", {"rows": 2} if "*" in names else {})
    assert file.scenario.grid == (2, 4)
    expected = h.reshape(3, 8, 5).transpose(2, 0, 1)
    np.testing.assert_array_equal(file.read(0, 1).h[0, 0, :, :, 0], expected)


def test_scenario_keys_may_regroup_two_antenna_axes_but_not_rows_and_columns():
    np.save("a.npy", gains(3, 2, 4))
    given = {"rows": 8, "columns": 1}
    assert opened("a.npy", "user antenna antenna", given).scenario.grid == (8, 1)
    with pytest.raises(InputError, match="scenario.rows=8, but .* has 2"):
        opened("a.npy", "user row column", given)


SIZES = {"drop": 2, "subcarrier": 3, "ap": 4, "user": 5, "user_antenna": 2, "antenna": 6}


@pytest.mark.parametrize("flat", [*permutations(SIZES, 2), ("ap", "antenna", "user"), (*SIZES,)])
def test_any_product_of_axes_is_split_by_the_scenario_keys(flat):
    h, names = gains(*SIZES.values()), [name for name in SIZES if name not in flat]
    stored = h.transpose([list(SIZES).index(name) for name in (*names, *flat)])
    stored = stored.reshape(*stored.shape[: len(names)], -1)
    with h5py.File("a.h5", "w") as file:
        file.update(h=stored, e=2 * stored, v=abs(stored) ** 2)
    names.append("*".join(flat))
    given = {
        f"{name}s": SIZES[name]
        for name in [name for name in flat if name != "drop"][1 - len(flat) :]
    }
    file = opened("a.h5", " ".join(names), given, estimate_key="e", error_key="v")
    np.testing.assert_array_equal(file.read(0, 2).h, h)
    drops, some = file.read(1, 2, slice(2, 4)), h[1:, :, :, 2:4]
    np.testing.assert_array_equal(drops.estimate, 2 * some)
    np.testing.assert_allclose(drops.error, (abs(some) ** 2).mean((1, 4, 5)))
    axes = checked(completed(names, stored.shape, True, False), True, "h", "axes", given=given)
    np.testing.assert_array_equal(axes.arrange(torch.tensor(stored)), h)


def test_stacked_parts_and_flat_masks():
    h, mask = gains(2, 3, 5, 4), np.random.default_rng(0).random((2, 3, 5)) < 0.5
    stacked = np.concatenate([h.real, h.imag], -1)
    np.savez("a.npz", h=stacked, serving=mask.swapaxes(0, 1).reshape(3, 10))
    drops = read("a.npz", "drop ap user re_im*antenna", serving_axes="ap drop*user")
    np.testing.assert_array_equal(drops.h[:, 0, :, :, 0], h)
    np.testing.assert_array_equal(drops.serving, mask)


def test_a_flat_band_may_be_thinned_or_become_drops():
    h = gains(2, 6, 4)
    np.save("a.npy", h.reshape(2, 24))
    options = FileOptions(path="a.npy", axes=["user", "subcarrier*antenna"])
    thinned = ChannelFile(options, {"subcarriers": 6}, Demand(most_rows=3))
    np.testing.assert_array_equal(thinned.read(0, 1).h[0, :, 0, :, 0], h[:, ::2].swapaxes(0, 1))
    drops = read("a.npy", "user subcarrier*antenna", {"subcarriers": 6}, subcarriers_as_drops=True)
    np.testing.assert_array_equal(drops.h[:, 0, 0, :, 0], h.swapaxes(0, 1))


@pytest.mark.parametrize(
    ("axes", "given", "message"),
    [
        ("drop*user antenna", {}, "set scenario.users, so that its factors make 12"),
        ("drop*user antenna", {"users": 5}, "set scenario.users, so that its factors make 12"),
        ("ap*user*user_antenna antenna", {}, "set 2 of scenario.user_antennas, scenario.users, "),
        ("drop*path user", {}, "reshape the array"),
        ("ap*user antenna", {"aps": 2, "users": 3}, "scenario.aps=2, but .* has 4"),
        ("ap*usr antenna", {}, "did you mean 'user'"),
        ("user*user antenna", {}, "user may be named only once"),
        ("user row", {}, "row and column go together"),
        ("user re_im*antenna", {}, "in a real array"),
        ("user " + "*".join(["drop"] * 32), {}, "over 32 axes"),
    ],
)
def test_products_that_cannot_be_split_are_refused(axes, given, message):
    np.save("a.npy", gains(12, 4))
    with pytest.raises(InputError, match=message):
        opened("a.npy", axes, given)


@pytest.mark.parametrize(
    ("shape", "axes", "proposal"),
    [
        ((1, 9, 4), "user ap", "[_,user,ap], if you mean _=1, user=9, ap=4"),
        ((9, 4), "user _ antenna", "[user,antenna]"),
        ((9, 2, 4), "user _ antenna", "[user,user_antenna,antenna]"),
        ((5, 3, 2), "drop ap user antenna", None),
        ((5, 3, 2, 4), "ap user antenna", None),
        ((5, 3, 2, 4), "drop _ user antenna", None),
        ((5, 3, 4), "drop ap antenna", None),
        ((5, 3, 4), "user user antenna", None),
    ],
)
def test_only_axes_that_keep_the_meaning_of_the_names_are_proposed(shape, axes, proposal):
    np.save("a.npy", gains(*shape))
    with pytest.raises(InputError) as refusal:
        opened("a.npy", axes)
    advice = str(refusal.value).partition("; ")[2]
    assert f"channels.axes={proposal}" in advice if proposal else "axes=" not in advice


@pytest.mark.parametrize("name", ["netcdf4.nc", "classic.nc"])
def test_netcdf_is_scaled_and_its_fill_values_are_gaps(octave, name):
    path, expected = octave[0] / name, octave[1].copy()
    with pytest.raises(InputError, match="dimensions run, host, position, element, are not known"):
        opened(path)
    with pytest.raises(InputError, match="NaN or infinity at drop 2, AP 1, user 3, antenna 0"):
        opened(path, "drop ap user antenna")
    file = opened(path, "drop ap user antenna", sample_users=2)
    assert file.pool.skipped.nonzero().tolist() == [[2, 3], [5, 0]]
    expected[2, :, 3] = expected[5, :, 0] = 0
    np.testing.assert_allclose(file.read(0, 6).h[:, 0, :, :, 0], expected, atol=1e-8)
    Path(name).write_bytes(path.read_bytes()[:-900])
    with pytest.raises(InputError, match="cut off"):
        read(name, "drop ap user antenna")


def test_netcdf_dimensions_with_our_names_are_the_axes():
    h, mask = gains(3, 4, 3), np.triu(np.ones((3, 3)))
    with scipy.io.netcdf_file("a.nc", "w") as file:
        for name, size in {"user": 3, "antenna": 4, "ap": 3}.items():
            file.createDimension(name, size)
        for name, part in {"real": h.real, "imag": h.imag}.items():
            file.createVariable(name, "d", ("user", "antenna", "ap"))[:] = part
        file.createVariable("serving", "b", ("user", "ap"))[:] = mask
    drops = read("a.nc")
    np.testing.assert_array_equal(drops.h[0, 0, :, :, 0], h.transpose(2, 0, 1))
    np.testing.assert_array_equal(drops.serving[0], mask.T)
    Path("b.nc").write_bytes(b"CDF\x05" + bytes(99))
    with pytest.raises(InputError, match="nccopy"):
        opened("b.nc")


def test_a_pool_skips_and_counts_positions_with_nan_or_infinity(cli, refused):
    h, weights = gains(20, 3, 2), np.arange(20.0)
    estimate, error = h.copy(), np.full(h.shape, 1e-12)
    h[4, 1, 0], h[9, 2, 1], estimate[11, 0, 0] = np.nan, np.inf, np.nan
    error[4] = weights[9] = np.nan
    np.savez("a.npz", h=h, e=estimate, v=error, weights=weights)
    file = opened("a.npz", "user ap antenna", sample_users=4, estimate_key="e", error_key="v")
    drawn = file.split("all", 0)[0].read(0, 100)
    assert set(drawn.weights.ravel().tolist()) == set(range(20)) - {4, 9, 11}
    without_estimates = opened("a.npz", "user ap antenna", sample_users=4).pool
    assert (file.pool.members("train") <= without_estimates.members("train")).all()
    keys = "channels.path=a.npz", "channels.axes=[user,ap,antenna]", "drops=3", *MRT
    with warnings.catch_warnings(action="default"):
        result = cli("evaluate", *keys, "channels.sample_users=4")
        assert "2 of 20 positions" in result.err and "the first is user 4" in result.err
        assert "18 with a path; 2 positions skipped" in result.out
        keys += ("overwrite=true",)
        assert "18 users with a path and no NaN" in refused(
            "evaluate", *keys, "channels.sample_users=19"
        )


SIONNA = (2, 4, 2, 3, 8, 2, 5)
"""[drop, user, user antenna, AP, antenna, time, subcarrier]."""


@pytest.mark.parametrize("field", ["error", "variance"])
@pytest.mark.parametrize(
    "shape", [SIONNA, (), (5,), (2, 4, 1, 3, 1, 1, 1), (1, 4, 1, 1, 1, 2, 5), (1, 1, 2, 1, 8, 1, 1)]
)
def test_a_variance_that_broadcasts_to_the_channels_is_averaged_over_each_link(shape, field):
    h, variance = gains(*SIONNA), 1e-12 * np.random.default_rng(0).random(shape)
    np.savez("a.npz", h_freq=h, e=h, v=variance)
    drops = read("a.npz", preset="sionna", estimate_key="e", **{f"{field}_key": "v"})
    expected = np.einsum("dkqlntf->dlk", np.broadcast_to(variance, SIONNA)) / (2 * 8 * 2 * 5)
    np.testing.assert_allclose(getattr(drops, field), expected)


def test_matlab_broadcasts_a_variance_from_the_first_axis():
    variance = 1e-12 * np.arange(1.0, 6)
    save_mat("7", H=gains(4, 5, 3, 2), v=variance[None])
    drops = read("a.mat", "antenna user ap drop", variance_key="v")
    np.testing.assert_array_equal(drops.variance, np.broadcast_to(variance, (2, 3, 5)))


def test_a_ragged_variance_is_summed_over_paths_and_ignores_the_padding():
    power = [as_matlab(abs(link) ** 2) for link in LINKS]
    save_mat("7", H=cells([as_matlab(link) for link in LINKS], 3, 2), v=cells(power, 3, 2))
    expected = [(abs(link) ** 2).sum(-1).mean() for link in LINKS]
    np.testing.assert_allclose(
        read("a.mat", RAGGED, variance_key="v").variance[0].T.ravel(), expected
    )


def test_an_unclear_or_negative_variance_is_not_read_silently():
    variance, axes = 1e-12 * np.arange(1.0, 5), "drop ap user antenna"
    mixed = np.broadcast_to([-1, 1, 1, 1], (2, 3, 4, 4))
    np.savez("a.npz", h=gains(2, 3, 4, 4), v=variance, mixed=mixed, odd=np.ones(7))
    with pytest.warns(InputWarning, match=r"read as \[antenna\].*channels.variance_axes"):
        opened("a.npz", axes, variance_key="v")
    drops = read("a.npz", axes, variance_key="v", variance_axes="user")
    np.testing.assert_array_equal(drops.variance[1, 2], variance)
    with pytest.raises(InputError, match="not negative"):
        read("a.npz", axes, variance_key="mixed")
    with pytest.raises(InputError, match=r"broadcasts to \[2, 3, 4, 4\]"):
        opened("a.npz", axes, variance_key="odd")
