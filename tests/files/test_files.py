import io
import pickle
import warnings
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

from unfolded_ucf import InputError, InputWarning, draw_channels, precode
from unfolded_ucf.base import limits
from unfolded_ucf.channels.drop_set import DropSet
from unfolded_ucf.files.channel_file import ChannelFile
from unfolded_ucf.files.fingerprints import fingerprints
from unfolded_ucf.files.options import FileOptions
from unfolded_ucf.files.survey import survey

H = draw_channels(6, aps=3, users=5, antennas=4, side_m=60).h.numpy()
MASK = np.array([[1, 1, 0, 0, 1], [0, 1, 1, 0, 0], [1, 0, 0, 1, 0]])
PARTS = np.stack([H.real, H.imag], -1)
BOOK = H.transpose(1, 3, 0, 2).reshape(12, 6, 5)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cells(arrays):
    row = np.empty((1, len(arrays)), object)
    for index, array in enumerate(arrays):
        row[0, index] = array
    return row


def save_v73(name, contents):
    def put(file, key, value):
        if value.dtype == object:
            refs = [put(file, f"#refs#/{n}", cell).ref for n, cell in enumerate(value.flat)]
            return file.create_dataset(
                key, data=np.array(refs, h5py.ref_dtype).reshape(value.shape).T
            )
        if scipy.sparse.issparse(value):
            file.create_group(key).update(data=value.data, ir=value.indices, jc=value.indptr)
            return file[key].attrs.create("MATLAB_sparse", value.shape[0])
        if np.iscomplexobj(value):
            value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
        return file.create_dataset(key, data=np.ascontiguousarray(value.T))

    with h5py.File(name, "w", userblock_size=512) as file:
        for key, value in contents.items():
            put(file, key, value)


def save(name, contents):
    """`name` ends in the format; a 73 before that makes a .mat file HDF5."""
    suffix = Path(name).suffix.lower()
    if suffix == ".h5":
        with h5py.File(name, "w") as file:
            file.update(contents)
    elif name.endswith("73.mat"):
        save_v73(name, contents)
    else:
        with Path(name).open("wb") as file:
            if suffix == ".npy":
                np.save(file, contents)
            elif suffix == ".npz":
                np.savez_compressed(file, **contents)
            elif suffix == ".mat":
                scipy.io.savemat(file, contents, do_compression=True)
            else:
                torch.save(contents, file)


def opened(name, given=(), **keys):
    return ChannelFile(FileOptions(path=name, **keys), dict(given))


def flat(h):
    return h.flatten(0, 1).squeeze(3).numpy()


def grid(array):
    """Cells over the first two axes."""
    return cells([array[at] for at in np.ndindex(array.shape[:2])]).reshape(array.shape[:2])


def structs(**fields):
    return np.rec.fromarrays([cells(list(x)) for x in fields.values()], names=list(fields))


USUAL = {"axes": "drop ap user antenna"}
LAYOUTS = {
    "npz": ("a.npz", {"h": H, "notes": np.arange(3)}, {}),
    "odd name": ("mes données été.NPZ", {"h": H}, {}),
    "npy": ("a.npy", H, USUAL),
    "big-endian, Fortran order": ("a.npy", np.asfortranarray(H.astype(">c16")), USUAL),
    "long double": ("a.npy", H.astype(np.clongdouble), USUAL),
    "parts as an axis": ("a.npy", PARTS, USUAL),
    "parts first": ("a.npy", np.moveaxis(PARTS, -1, 0), {"axes": "re_im drop ap user antenna"}),
    "parts by name": ("a.npz", {"h_real": H.real, "h_imag": H.imag}, {}),
    "parts by key": ("a.npz", {"h": H.real, "q": H.imag}, {"imag_key": "q"}),
    "transposed": ("a.npy", H.conj().T, {"axes": "antenna user ap drop", "conjugate": True}),
    "two drop axes": (
        "a.npy",
        H.reshape(2, 3, 3, 5, 4).transpose(0, 2, 3, 4, 1),
        {"axes": "drop ap user antenna drop"},
    ),
    "pt": ("a.pt", torch.tensor(H).conj().clone().conj(), USUAL),
    "pt dict": ("a.pt", {"h": torch.tensor(PARTS), "note": "text"}, {}),
    "hdf5 group": ("a.h5", {"run/x": H}, {"axes": "drop ap user antenna"}),
    "v5": ("a.mat", {"H": H, "K": 5.0, "title": "text"}, {}),
    "v5 struct": ("a.mat", {"s": {"x": H}}, {"key": "s/x", "axes": "drop ap user antenna _"}),
    "v5 cells": (
        "a.mat",
        {"c": cells(list(H.transpose(1, 3, 2, 0)))},
        {"axes": "antenna user drop"},
    ),
    "v7.3": ("a73.mat", {"H": H}, {}),
    "v7.3 cells": (
        "a73.mat",
        {"c": cells(list(H.swapaxes(0, 1)))},
        {"axes": "ap drop user antenna"},
    ),
    "sionna_rt": (
        "a.npz",
        {"cfr": H.conj().transpose(2, 1, 3, 0).reshape(5, 1, 3, 4, 6, 1), "a": H},
        {"preset": "sionna_rt", "times_as_drops": True},
    ),
    "sionna": (
        "a.npz",
        {"h_freq": H.conj().swapaxes(1, 2).reshape(6, 5, 1, 3, 4, 1, 1), "a": H},
        {"preset": "sionna"},
    ),
    "deepmimo": (
        "a.npz",
        {
            f"bs{n}": ap[:, None] / 8
            for n, ap in zip((2, 9, 10), H.conj().transpose(1, 2, 3, 0), strict=True)
        },
        {"preset": "deepmimo", "key": "bs*", "subcarriers": 64, "subcarriers_as_drops": True},
    ),
    "H beside others": ("a.mat", {"pos": np.full((5, 3), 2.5), "H": H, "h": 10.0, "G": H}, {}),
    "a lone pair": ("a.mat", {"H_real": H.real, "H_imag": H.imag, "fc": [1.0, 2.0]}, {}),
    "a pair of another name": ("a.mat", {"chanRe": H.real, "chanIm": H.imag}, USUAL),
    "h left by a loop": ("a.mat", {"h": H[0, 0, :1], "H": H}, {}),
    "H in a struct": ("a.mat", {"s": {"t": {"H": H}, "pos": np.full((5, 3), 2.5)}}, {}),
    "cells by drop": ("a.mat", {"c": cells(list(H))}, USUAL),
    "cells by user": (
        "a.mat",
        {"c": cells(list(H.swapaxes(0, 2))).T},
        {"axes": "user ap drop antenna"},
    ),
    "a grid of cells": ("a.mat", {"c": grid(H)}, USUAL),
    "a v7.3 grid": ("a73.mat", {"c": grid(H)}, USUAL),
    "cells of cells": ("a.mat", {"c": cells([cells(list(drop)) for drop in H])}, USUAL),
    "cells of vectors": ("a.mat", {"c": cells([grid(drop[..., None]) for drop in H])}, USUAL),
    "a struct array": ("a.mat", {"s": structs(H=H, pos=np.ones((6, 3)))}, USUAL),
    "a list of dicts": ("a.pt", [{"h": torch.tensor(drop), "note": "text"} for drop in H], USUAL),
    "paths": ("a.npy", np.stack([2 * H, -H, 0 * H], 2), {"axes": "drop ap path user antenna"}),
    "book": ("a.mat", {"H": BOOK}, {"preset": "cell_free_book", "times_as_drops": True}),
}


@pytest.mark.filterwarnings("error::unfolded_ucf.InputWarning")
@pytest.mark.parametrize("case", LAYOUTS)
def test_every_format_and_layout_gives_the_same_channels_and_rate(case):
    name, contents, keys = LAYOUTS[case]
    save(name, contents)
    keys = {k: v.split() if k == "axes" else v for k, v in keys.items()}
    file = opened(name, {"antennas": 4}, **keys)
    h = file.read(0, 6).h
    np.testing.assert_array_equal(flat(h), H)
    np.testing.assert_array_equal(flat(file.read(1, 5, slice(2, 4)).h), H[1:5, :, 2:4])
    assert torch.equal(fingerprints(h), fingerprints(torch.tensor(H)[:, None, :, :, None]))
    assert precode(flat(h)).rates.sum() == pytest.approx(precode(H).rates.sum(), 1e-4)


@pytest.mark.parametrize("mask", [MASK.astype(float), scipy.sparse.csc_matrix(MASK.astype(float))])
def test_matlab_masks_and_weights(mask):
    save("a.mat", {"H": BOOK, "D": mask, "weights": np.arange(5.0)[:, None]})
    file = opened("a.mat", {"antennas": 4}, preset="cell_free_book")
    drops = file.read(0, 1)
    assert (file.count, file.scenario.times) == (1, 6)
    np.testing.assert_array_equal(drops.h[0, :, :, :, 0], H)
    assert drops.serving.tolist() == [(MASK == 1).tolist()]
    assert drops.weights.tolist() == [[0, 1, 2, 3, 4]]
    assert file.scenario.noise_dbm == 0


def test_matlab_may_drop_trailing_axes():
    save("a.mat", {"H": H[0].T})
    h = opened("a.mat", axes=["antenna", "user", "ap", "drop"]).read(0, 1).h
    np.testing.assert_array_equal(flat(h), H[:1])


def with_nan():
    h = H.copy()
    h[4, 2, 1, 3] = np.nan
    return h


@pytest.mark.filterwarnings("ignore::unfolded_ucf.InputWarning")
@pytest.mark.parametrize(
    ("name", "contents", "keys", "message"),
    [
        ("a.npz", {"x": H, "y": H}, {}, r"set channels.key.*'x' \[6, 3, 5, 4\], 'y'"),
        ("a.npz", {"x": H}, {}, "axes of 'x'.*not known"),
        ("a.npz", {"h": H[0]}, {}, "axes of 'h'.*not known"),
        ("a.npz", {"h": H}, {"key": "g"}, "no array 'g'.*holds 'h'"),
        (
            "a.npy",
            H,
            {"axes": ["ap", "user", "antenna"]},
            r"\[6, 3, 5, 4\].*it has 4 axes, not 3",
        ),
        ("a.npy", H, {"axes": ["ap", "ap", "user", "antenna"]}, "once"),
        (
            "a.npy",
            H,
            {"axes": ["drop", "_", "user", "antenna"]},
            "axis 1 is marked _ but has length 3",
        ),
        (
            "a.npy",
            H,
            {"axes": ["ap", "user", "_", "antenna"]},
            r"uplink.*=\[user,ap,antenna,user_antenna\]",
        ),
        (
            "a.npy",
            H.T,
            {"axes": ["ap", "user", "_", "antenna"]},
            r"nearest.*=\[ap,user,user_antenna,antenna\]",
        ),
        (
            "a.npy",
            H[0],
            {"axes": ["drop", "ap", "user", "antenna"]},
            "it has 3 axes, not 4",
        ),
        (
            "a.npz",
            {"h_freq": H[:, :, :, None, :, None, None]},
            {"preset": "sionna", "axes": ["drop", "user", "_", "ap", "antenna", "drop", "drop"]},
            "marked _",
        ),
        (
            "a.npz",
            {"h_freq": H[..., None, None, None]},
            {"preset": "sionna"},
            r"uplink.*=\[drop,ap,antenna,user,user_antenna,",
        ),
        ("a.npz", {"a": H[:, None]}, {"preset": "sionna_rt"}, "paths.a lacks"),
        ("a.npz", {"h": H, "e": H[0]}, {"estimate_key": "e"}, "as the channels are"),
        ("a.npz", {"h": H}, {"serving_axes": ["user", "ap"]}, "describes no array"),
        ("a.npz", {"h": H, "serving": MASK}, {"serving_axes": ["user", "ap"]}, "does not make it"),
        ("a.npz", {"h": np.ones((1, 1, 2000, 1), complex)}, {}, "channels.sample_users=K"),
        ("a.npz", {"h": H}, {"sample_users": 6}, "has 5 users with a path"),
        ("a.csv", {"h": 1}, {}, "table of text"),
        ("a.npy", BOOK, {"axes": ["ap*antenna", "drop", "user"]}, "set scenario.antennas"),
        ("a.npy", H[:0], {}, "empty"),
        ("a.npy", with_nan(), {}, "drop 4, AP 2, user 1, antenna 3"),
        ("a.npy", H * 1e12, {}, "over the limit of 160 dB"),
        ("a.mat", {"c": cells([H[0, 0], H[0, 0, :2]])}, {}, r"unequal size, \[5, 4\], \[2, 4\]"),
        ("a.npz", {"h": H, "serving": MASK[:2]}, {}, r"shape \[2, 5\]: give"),
        ("a.npz", {"h": H, "serving": MASK * 0.5}, {}, "other than 0 and 1"),
        ("a.npz", {"h": H, "weights": np.ones(6)}, {}, r"shape \[6\]: give"),
        ("a.npz", {"h": H, "weights": -np.ones(5)}, {}, "not negative"),
        ("a.npz", {"h": H}, {"preset": "deepmimo"}, "set channels.subcarriers"),
    ],
)
def test_ambiguous_and_wrong_files_are_refused(name, contents, keys, message):
    save(name, contents)
    with pytest.raises(InputError, match=message):
        opened(name, **keys).split("all", 0)[0].read(0, 6)


@pytest.mark.parametrize("name", ["a.npz", "a.npy", "a.mat", "a73.mat", "a.h5", "a.pt"])
def test_missing_empty_cut_off_and_foreign_files(name):
    with pytest.raises(InputError, match="does not exist"):
        opened(name)
    save(name, H if "npy" in name else {"h": torch.tensor(H) if "pt" in name else H})
    whole = Path(name).read_bytes()
    for contents, message in (
        (b"", "empty"),
        (whole[:-900], "cut off"),
        (b"text\n" * 99, "damaged"),
    ):
        Path(name).write_bytes(contents)
        with pytest.raises(InputError, match=message):
            opened(name).read(0, 6)


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.pt"])
def test_nothing_is_unpickled(name):
    objects = np.array([Trap()], object)
    save(name, objects if "npy" in name else {"h": objects})
    with pytest.raises(InputError, match="objects"):
        opened(name)
    assert not Path("sprung").exists()
    pickle.loads(pickle.dumps(Trap()))
    assert Path("sprung").exists()


def test_sizes_are_refused_from_the_header_alone(monkeypatch):
    header = io.BytesIO()
    layout = {"descr": "<c8", "fortran_order": False, "shape": (10**6, 32, 8, 16)}
    np.lib.format.write_array_header_1_0(header, layout)
    with zipfile.ZipFile("a.npz", "w") as archive:
        archive.writestr("h.npy", header.getvalue())
    with pytest.raises(InputError, match="unpacks to 30.5 GiB"):
        opened("a.npz").read(0, 1)
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("h", (1, 10**5, 8, 16), "c8")
    with pytest.raises(InputError, match="too large"):
        opened("a.h5")
    save("a.mat", {"c": cells([np.zeros((99, 99))] * 3)})
    monkeypatch.setattr(limits, "LOADED_BYTES", 10**5)
    with pytest.raises(InputError, match="unpacks to"):
        opened("a.mat")


def test_a_file_far_larger_than_memory_is_read_in_pieces():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("h", (5 * 10**6, 64, 8, 16), "c8", chunks=(1, 64, 8, 16))[-1] = 1e-6
    assert opened("a.h5").read(5 * 10**6 - 2, 5 * 10**6).h.flatten(1).any(1).tolist() == [
        False,
        True,
    ]


def surveyed(h, **given):
    save("a.npz", {"h": h})
    file = opened("a.npz", given)
    return survey(file, DropSet(file.scenario, range(len(h)), 0, "test", file=file)).text


def test_the_survey_counts_zeros_and_warns_of_the_wrong_scale():
    h = H.copy()
    h[:, :, 0] = 0
    assert "20% of the channels are zero; 6 of 30 users have no link" in surveyed(h)
    with pytest.warns(InputWarning, match="scenario.noise_dbm=30"):
        surveyed(H * 1e4)
    with pytest.warns(InputWarning, match="scenario.noise_dbm=-85"):
        surveyed(H, noise_dbm=30)


def test_settings_that_a_file_would_overrule_are_refused():
    save("a.npz", {"h": H, "serving": MASK})
    for given in ({"users": 8}, {"side_m": 100}, {"cluster_size": 2}):
        with pytest.raises(InputError, match=f"scenario.{next(iter(given))}"):
            opened("a.npz", given)
    assert opened("a.npz", {"cluster_size": 2}, serving_key="none").serving is None


@pytest.mark.filterwarnings("error::unfolded_ucf.InputWarning")
@pytest.mark.parametrize("suffix", ["npz", "mat", "h5", "pt"])
def test_a_pattern_of_files_is_a_container_in_numeric_order(suffix):
    masks = np.stack([np.roll(MASK, n, 1) for n in range(6)])
    for number, h, mask in zip((1, 2, 9, 10, 11, 100), H, masks, strict=True):
        contents = {"h": h, "serving": mask}
        save(
            f"run{number}.{suffix}",
            {k: torch.tensor(v) for k, v in contents.items()} if suffix == "pt" else contents,
        )
    drops = opened(f"run*.{suffix}", axes=USUAL["axes"].split()).read(1, 6)
    np.testing.assert_array_equal(flat(drops.h), H[1:])
    np.testing.assert_array_equal(drops.serving, masks[1:])
    with pytest.raises(InputError, match="those of its cells or files first"):
        opened(f"run*.{suffix}")
    with pytest.raises(InputError, match="no file matches"):
        opened(f"walk*.{suffix}")


SPARSE = scipy.sparse.csc_matrix(MASK.T)
EACH = np.broadcast_to(MASK, (6, 3, 5))


@pytest.mark.filterwarnings("error::unfolded_ucf.InputWarning")
@pytest.mark.parametrize(
    ("name", "contents", "keys"),
    [
        ("a.mat", {"s": {"H": H, "serving": SPARSE, "weights": np.arange(5)}}, {}),
        (
            "a.mat",
            {"s": {"H": H}, "serving": EACH.T, "weights": np.tile(np.arange(5), (6, 1)).T},
            {},
        ),
        ("a73.mat", {"H": H, "serving": SPARSE, "weights": np.arange(5)[None]}, {}),
        (
            "a.h5",
            {
                "a/h": H,
                "a/serving": MASK,
                "a/weights": np.arange(5),
                "b/h": H,
                "b/serving": 1 - MASK,
            },
            {"key": "a/h", **USUAL},
        ),
        (
            "a.mat",
            {"ap": structs(H=H.swapaxes(0, 1), serving=MASK), "weights": np.arange(5)},
            {"axes": "ap drop user antenna"},
        ),
        (
            "a.mat",
            {"c": cells(list(H)), "serving": cells(list(EACH)), "weights": np.arange(5)},
            USUAL,
        ),
        (
            "a.npz",
            {"h": H, "m": EACH.swapaxes(0, 2), "w": np.arange(5)},
            {"serving_key": "m", "serving_axes": "user ap drop", "weights_key": "w"},
        ),
    ],
)
def test_masks_and_weights_are_found_beside_the_channels_in_any_order(name, contents, keys):
    save(name, contents)
    drops = opened(name, **{k: v.split() if "axes" in k else v for k, v in keys.items()}).read(1, 4)
    np.testing.assert_array_equal(drops.serving, EACH[1:4])
    assert drops.weights.tolist() == [[0, 1, 2, 3, 4]] * 3


def test_a_mask_for_each_drop_holds_for_all_its_times():
    save("a.npz", {"h": H.reshape(2, 3, 3, 5, 4), "serving": np.stack([MASK, 1 - MASK])})
    file = opened("a.npz", axes=["drop", "time", "ap", "user", "antenna"])
    np.testing.assert_array_equal(file.read(0, 2).serving, [MASK, 1 - MASK])
    file = opened("a.npz", axes=["drop", "time", "ap", "user", "antenna"], times_as_drops=True)
    np.testing.assert_array_equal(file.read(2, 5).serving, [MASK, 1 - MASK, 1 - MASK])


SQUARE = np.triu(np.ones((3, 3)), 1)
STRONG = H[:, :, :3] * (1 + 30 * SQUARE[..., None])


@pytest.mark.parametrize(
    ("name", "contents", "keys", "message", "answer"),
    [
        ("a.npz", {"h": H, "D": MASK}, {}, "'D'.*not used.*serving_key=D", {"serving_key": "none"}),
        (
            "a.mat",
            {"H": H, "s": {"serving": MASK}},
            {},
            "serving_key=s/serving",
            {"serving_key": "s/serving"},
        ),
        (
            "a.npz",
            {"h": H, "user_weights": np.ones(5)},
            {},
            "weights_key=user_weights",
            {"weights_key": "none"},
        ),
        (
            "a.npz",
            {"h": STRONG, "serving": SQUARE.T},
            {},
            r"transposed.*=\[user,ap\]",
            {"serving_axes": "user ap"},
        ),
        (
            "a.npz",
            {"h": H[:5].T, "weights": np.ones((5, 5))},
            {"axes": "antenna user ap drop"},
            "also fits transposed",
            {"weights_axes": "user drop"},
        ),
        (
            "a.mat",
            {"c": grid(H[:, :1].transpose(1, 2, 3, 0))},
            {"axes": "ap user antenna drop"},
            "ap=5, user=4",
            {"axes": "user antenna drop _"},
        ),
        (
            "a.npy",
            H[:, None, :, :, :, None],
            {"preset": "sionna_rt"},
            "guess.*path",
            {"axes": "user _ ap antenna path time"},
        ),
        (
            "a.npz",
            {"h": H, "e": 1e5 * H},
            {"estimate_key": "e"},
            "1e.05 times as large",
            {"estimate_key": None},
        ),
        ("a.npy", H, {}, "guess, as the array has no name.*channels.axes", USUAL),
        ("a.npz", {"arr_0": H}, {}, "no name", USUAL),
        ("a.h5", {"h": H}, {}, "guess.*h5write.*channels.axes", USUAL),
        (
            "a.mat",
            {"c": cells(list(H[0, 0, :, :, None]))},
            {"axes": "user antenna"},
            "read as APs",
            {"axes": "user antenna _"},
        ),
        (
            "a.mat",
            {"c": cells(list(H[0]))},
            {"axes": "user antenna drop"},
            "read as the users",
            {"axes": "ap user antenna"},
        ),
        (
            "a.npy",
            np.stack([H[0], H[1] * MASK[..., None]], -1)[:, :, None],
            {"preset": "deepmimo", "subcarriers": 1},
            "deepmimo_paths",
            {"preset": "deepmimo_paths"},
        ),
    ],
)
def test_a_guess_gets_a_warning_that_its_own_advice_ends(name, contents, keys, message, answer):
    def read(keys):
        opened(name, **{k: v.split() if "axes" in k else v for k, v in keys.items()})

    save(name, contents)
    with pytest.warns(InputWarning, match=message):
        read(keys)
    with warnings.catch_warnings(action="error"):
        read(keys | answer)


def test_real_parts_in_plain_hdf5_may_be_matlabs_whatever_the_axes_say():
    save("a.h5", {"H_real": H.real, "H_imag": H.imag})
    with pytest.warns(InputWarning, match="drop=6, ap=3.*h5write"):
        opened("a.h5", axes=USUAL["axes"].split())


def test_channels_with_their_path_loss_taken_out_get_a_warning():
    with pytest.warns(InputWarning, match="normalize=False"):
        surveyed(H / np.sqrt((abs(H) ** 2).mean((0, 3), keepdims=True)), snr_db=10)


@pytest.mark.parametrize("axes", [None, "time drop ap user"])
def test_a_mask_may_have_any_of_the_channels_axes_of_drops(axes):
    masks = np.random.default_rng(0).random((3, 2, 3, 5)) < 0.5
    named = {
        "axes": ["drop", "time", "ap", "user", "antenna"],
        "serving_axes": axes and axes.split(),
    }
    save(
        "a.npz",
        {
            "h": H.reshape(2, 3, 3, 5, 4),
            "serving": masks if axes else masks.swapaxes(0, 1),
            "weights": np.arange(15).reshape(3, 5),
        },
    )
    with pytest.warns(InputWarning, match="'serving' that changes with time"):
        drops = opened("a.npz", **named).read(1, 6)
    np.testing.assert_array_equal(drops.serving, masks.swapaxes(0, 1).reshape(6, 3, 5)[1:])
    assert drops.weights[:, 0].tolist() == [5, 10, 0, 5, 10]


@pytest.mark.filterwarnings("error::unfolded_ucf.InputWarning")
def test_what_is_stored_with_each_aps_channels_belongs_to_that_ap():
    masks = np.random.default_rng(0).random((3, 3, 5)) < 0.5  # as many drops as APs
    for ap in range(3):
        save(
            f"ap{ap}.npz",
            {
                "h": H[:3, ap] * (0.1 + masks[:, ap, :, None]),
                "serving": masks[:, ap],
                "weights": np.arange(5),
            },
        )
    drops = opened("ap?.npz", axes=["ap", "drop", "user", "antenna"]).read(0, 3)
    np.testing.assert_array_equal(drops.serving, masks)
    assert drops.weights.tolist() == [[0, 1, 2, 3, 4]] * 3


def test_what_was_inferred_is_one_record_by_which_reading_never_warns():
    save("a.h5", {"h": H, "D": MASK})
    with pytest.warns(InputWarning) as caught:
        found = opened("a.h5").interpretation
    assert found.guesses == tuple(str(warning.message) for warning in caught)
    assert len(found.guesses) == 2 and found.channels.key == "h" and not found.conjugate
    with warnings.catch_warnings(action="error"):
        np.testing.assert_array_equal(flat(found.read(0, 6).h), H)


def test_the_errors_variance_may_be_declined(cli):
    h = np.full((2, 2, 2, 4), 1e-5j)
    np.savez("mine.npz", h=h, known=0.9 * h)
    keys = "channels.key=h", "channels.estimate_key=known", "channels.error_key=none"
    printed = cli("evaluate", "channels.path=mine.npz", *keys, "methods=[unfolded]").out
    assert "ran the model coherent-auto," in printed


def test_cells_that_are_named_as_antennas_get_a_warning():
    scipy.io.savemat("a.mat", {"H": grid(H.transpose(1, 2, 3, 0))})  # H{ap, user}(antenna, drop)
    options = FileOptions(path="a.mat", axes=("antenna", "user", "ap", "drop"))
    with pytest.warns(InputWarning, match="its cells run over antennas"):
        ChannelFile(options, {})
