import io
import pickle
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
            return file.create_dataset(key, data=np.array(refs, h5py.ref_dtype)[:, None])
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


LAYOUTS = {
    "npz": ("a.npz", {"h": H, "notes": np.arange(3)}, {}),
    "odd name": ("mes données été.NPZ", {"h": H}, {}),
    "npy": ("a.npy", H, {}),
    "big-endian, Fortran order": ("a.npy", np.asfortranarray(H.astype(">c16")), {}),
    "long double": ("a.npy", H.astype(np.clongdouble), {}),
    "parts as an axis": ("a.npy", PARTS, {}),
    "parts first": ("a.npy", np.moveaxis(PARTS, -1, 0), {"axes": "re_im drop ap user antenna"}),
    "parts by name": ("a.npz", {"h_real": H.real, "h_imag": H.imag}, {}),
    "parts by key": ("a.npz", {"h": H.real, "q": H.imag}, {"imag_key": "q"}),
    "transposed": ("a.npy", H.conj().T, {"axes": "antenna user ap drop", "conjugate": True}),
    "two drop axes": (
        "a.npy",
        H.reshape(2, 3, 3, 5, 4).transpose(0, 2, 3, 4, 1),
        {"axes": "drop ap user antenna drop"},
    ),
    "pt": ("a.pt", torch.tensor(H).conj().clone().conj(), {}),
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
        {"cfr": H.conj().transpose(2, 1, 3, 0).reshape(5, 1, 3, 4, 2, 3), "a": H},
        {"preset": "sionna_rt"},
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
        {"preset": "deepmimo", "key": "bs*", "subcarriers": 64},
    ),
    "book": ("a.mat", {"H": BOOK}, {"preset": "cell_free_book"}),
}


@pytest.mark.filterwarnings("error::unfolded_ucf.InputWarning")
@pytest.mark.parametrize("case", LAYOUTS)
def test_every_format_and_layout_gives_the_same_channels_and_rate(case):
    name, contents, keys = LAYOUTS[case]
    save(name, contents)
    keys = {k: v.split() if k == "axes" else v for k, v in keys.items()}
    file = opened(name, {"antennas": 4}, **keys)
    h = file.read(0, 6).h
    np.testing.assert_array_equal(h.numpy(), H)
    np.testing.assert_array_equal(file.read(1, 5).h.numpy(), H[1:5])
    assert torch.equal(fingerprints(h), fingerprints(torch.tensor(H)))
    assert precode(h).rates.sum() == pytest.approx(precode(H).rates.sum(), 1e-4)


@pytest.mark.parametrize("mask", [MASK.astype(float), scipy.sparse.csc_matrix(MASK.astype(float))])
def test_matlab_masks_and_weights(mask):
    save("a.mat", {"H": BOOK, "D": mask, "weights": np.arange(5.0)[:, None]})
    file = opened("a.mat", {"antennas": 4}, preset="cell_free_book")
    drops = file.read(2, 4)
    assert drops.serving.tolist() == [(MASK == 1).tolist()] * 2
    assert drops.weights.tolist() == [[0, 1, 2, 3, 4]] * 2
    assert file.scenario.noise_dbm == 0


def test_matlab_may_drop_trailing_axes():
    save("a.mat", {"H": H[0].T})
    h = opened("a.mat", axes=["antenna", "user", "ap", "drop"]).read(0, 1).h
    np.testing.assert_array_equal(h.numpy(), H[:1])


def with_nan():
    h = H.copy()
    h[4, 2, 1, 3] = np.nan
    return h


@pytest.mark.parametrize(
    ("name", "contents", "keys", "message"),
    [
        ("a.npz", {"x": H, "y": H}, {}, r"set channels.key.*'x' \[6, 3, 5, 4\], 'y'"),
        ("a.npz", {"x": H}, {}, "axes of 'x'.*not known"),
        ("a.npz", {"h": H[0]}, {}, "axes of 'h'.*not known"),
        ("a.npz", {"h": H}, {"key": "g"}, "no array 'g'.*holds 'h'"),
        ("a.npy", H, {"axes": ["ap", "user", "antenna"]}, "name all 4 axes"),
        ("a.npy", H, {"axes": ["ap", "ap", "user", "antenna"]}, "once"),
        ("a.npy", H, {"axes": ["drop", "_", "user", "antenna"]}, "a user's antennas"),
        ("a.npy", BOOK, {"axes": ["ap*antenna", "drop", "user"]}, "set scenario.antennas"),
        ("a.npy", H[:0], {}, "empty"),
        ("a.npy", with_nan(), {}, "drop 4, AP 2, user 1, antenna 3"),
        ("a.npy", H * 1e12, {}, "over the limit of 160 dB"),
        ("a.mat", {"c": cells([H[0, 0], H[0, 0, :2]])}, {}, r"unequal size, \[5, 4\], \[2, 4\]"),
        ("a.npz", {"h": H, "serving": MASK.T}, {}, r"shape \[5, 3\]: give"),
        ("a.npz", {"h": H, "serving": MASK * 0.5}, {}, "other than 0 and 1"),
        ("a.npz", {"h": H, "weights": np.ones(6)}, {}, r"shape \[6\]: give"),
        ("a.npz", {"h": H, "weights": -np.ones(5)}, {}, "not negative"),
        ("a.npz", {"h": H}, {"preset": "deepmimo"}, "set channels.subcarriers"),
    ],
)
def test_ambiguous_and_wrong_files_are_refused(name, contents, keys, message):
    save(name, contents)
    with pytest.raises(InputError, match=message):
        opened(name, **keys).read(0, 6)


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
    assert opened("a.h5").read(5 * 10**6 - 2, 5 * 10**6).h.any((1, 2, 3)).tolist() == [False, True]


def surveyed(h, **given):
    save("a.npy", h)
    file = opened("a.npy", given)
    return survey(file, DropSet(file.scenario, file.split("all"), 0, "test", file=file)).text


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
