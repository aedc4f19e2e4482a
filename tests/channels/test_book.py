"""The cell-free book's scenario, precoders and workspace."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import torch

import unfolded_ucf as ucf
from unfolded_ucf.channels.clusters import form_clusters
from unfolded_ucf.channels.drop_set import DropSet
from unfolded_ucf.channels.drops import Drops
from unfolded_ucf.channels.estimation import Pilots, assign_pilots, mmse_matrices
from unfolded_ucf.channels.local_scattering import correlated_normal, spatial_correlation
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.evaluation.study_csv import load_rows

SMALL = {"model": "local_scattering", "aps": 5, "users": 4, "antennas": 3, "side_m": 300}
SMALL |= {"ap_height_m": 11.5, "noise_dbm": -94, "power_w": 0.2, "wrap_around": True}
FILE = "channels.preset=cell_free_book", "channels.estimate_key=Hhat", "scenario.power_w=0.2"
FILE += "beams.digital=true", "bound=hardening", "scenario.coherence_symbols=200", "run_dir=r"
BOOK = "lp_mmse", "p_mmse", "p_rzf"


def drawn(**keys):
    pilots = Pilots(power_w=0.1, count=2, assignment="greedy")
    scenario = Scenario(**SMALL, cluster="by_pilot", **keys)
    drops = DropSet(scenario, range(1), 0, "test", pilots).first(1)
    return drops._replace(serving=form_clusters(drops, scenario)[0])


def pilots_and_clusters(gains, count):
    gains = torch.as_tensor(gains)[None]
    drops = Drops(gains[:, None, :, :, None, None] + 0j, variance=gains)
    pilot = assign_pilots(drops, Pilots(count=count, assignment="greedy"))
    scenario = Scenario(aps=gains.shape[1], users=gains.shape[2], antennas=1, cluster="by_pilot")
    return pilot, form_clusters(drops._replace(pilot=pilot), scenario)[0][0]


@pytest.mark.parametrize("antennas", [4, 48])
def test_the_correlation_is_the_mean_over_the_angles(antennas):
    azimuth, elevation = np.radians(15) * np.random.default_rng(0).normal(size=(2, 100_000, 1))
    sines = np.sin(0.9 + azimuth) * np.cos(0.3 + elevation)
    response = np.exp(1j * np.pi * np.arange(antennas) * sines)
    found = spatial_correlation(torch.tensor(0.9), torch.tensor(0.3), antennas)
    np.testing.assert_allclose(found, response.T @ response.conj() / len(sines), atol=0.012)


def test_shadowing_correlates_by_the_users_distance():
    places = torch.tensor([[0.0, 0], [9, 0], [0, 18], [0, 0]])
    offsets = (places[:, None] - places)[None]
    shadowing = correlated_normal(offsets, 20_000, torch.Generator().manual_seed(0))[0]
    np.testing.assert_allclose(shadowing.T.cov()[0], [1, 0.5, 0.25, 1], atol=0.03)


def test_channels_and_errors_have_their_covariances_and_point_at_the_user():
    drops = drawn(times=4000)

    def assert_covariance(a, b, expected):
        found = torch.einsum("dtlkqm,dtlkqn->dlkmn", a, b.conj()) / 4000
        assert ((found - expected).abs().amax((3, 4)) < 0.07 * drops.variance).all()

    error = drops.h - drops.estimate
    assert_covariance(drops.h, drops.h, drops.covariance)
    assert_covariance(error, error, drops.error_covariance)
    assert_covariance(error, drops.estimate, 0)
    assert (drops.error > 0.3 * drops.variance).any() and (drops.error < 0.1 * drops.variance).any()
    north = (drops.users_m[0, :, 1] - drops.aps_m[0, :, 1, None] + 150) % 300 - 150
    phase = drops.covariance[0, :, :, 1, 0].angle()
    assert torch.corrcoef(torch.stack([north.flatten(), phase.flatten()]))[0, 1] > 0.7


def test_a_user_takes_the_quietest_pilot_and_aps_serve_one_user_a_pilot():
    pilot, serving = pilots_and_clusters([[9.0, 1, 5, 2], [1, 4, 2, 3], [2, 1, 1, 1.5]], 2)
    assert pilot.tolist() == [[0, 1, 1, 0]]
    assert serving.int().tolist() == [[1, 0, 1, 0], [0, 1, 0, 1], [1, 1, 1, 0]]


def plain_precoders(name, estimate, errors, gains, serving, p, power):
    """The recipe, user by user on the stacked antennas."""
    times, aps, users, antennas = estimate.shape
    v = np.zeros_like(estimate)
    for t, k in np.ndindex(times, users):
        own = np.flatnonzero(serving[:, k])
        for group in own[:, None] if name == "lp_mmse" else [own]:
            others = np.flatnonzero(serving[group].any(0))
            h = estimate[t, group].swapaxes(0, 1).reshape(users, -1)
            c = scipy.linalg.block_diag(*errors[group][:, others].sum(1)) * (name != "p_rzf")
            matrix = p * (h[others].T @ h[others].conj() + c) + np.eye(len(c))
            v[t, group, k] = np.linalg.solve(matrix, h[k]).reshape(-1, antennas)
    at_aps = (abs(v) ** 2).sum(-1).mean(0)
    if name == "lp_mmse":
        shares = serving * gains**0.5
        return (
            v
            * (power * shares / shares.sum(1, keepdims=True) / (at_aps + 1e-300))[..., None] ** 0.5
        )
    largest = at_aps.max(0) / at_aps.sum(0)
    a = (largest * (serving * gains).sum(0)) ** -0.5
    load = (serving * (serving @ (largest * a))[:, None]).max(0)
    return v * (power * a / load / at_aps.sum(0))[:, None] ** 0.5


@pytest.fixture
def workspace(cli):
    """A layout of ours, saved as the book's code has it: in units of the noise in mW."""
    drops, unit = drawn(times=50), 10**9.4
    h, estimate = (
        x[0, :, :, :, 0].cdouble().numpy() * unit**0.5 for x in (drops.h, drops.estimate)
    )
    errors, gains = (
        drops.error_covariance[0].cdouble().numpy() * unit,
        drops.variance[0].numpy() * unit,
    )
    arrays = {"H": h, "Hhat": estimate}
    arrays = {name: x.transpose(1, 3, 0, 2).reshape(15, 50, 4) for name, x in arrays.items()}
    arrays |= {"D": drops.serving[0].numpy() * 1.0, "C": errors.transpose(2, 3, 0, 1)}
    arrays |= {"gainOverNoisedB": 10 * np.log10(gains), "p": 30.0, "tau_p": 2.0}
    scipy.io.savemat("book.mat", arrays)
    return arrays, (estimate, errors, gains, arrays["D"] > 0)


def test_the_precoders_follow_the_recipe_on_a_workspace(cli, workspace):
    keys = "channels.path=book.mat", "scenario.antennas=3", "save_precoders=true", "batch_size=7"
    out = cli("evaluate", *FILE, *keys, f"methods=[{','.join(BOOK)}]").out
    for name in BOOK:
        expected = plain_precoders(name, *workspace[1], p=30, power=0.2)
        found = ucf.load_results(f"r/precoders/{name}.npz")["w"]
        np.testing.assert_allclose(found, expected, atol=1e-4)
    assert "only on average, and not in each fading: lp_mmse, p_mmse, p_rzf" in out
    assert json.loads(Path("r/results.json").read_text())["data_share"]["p_rzf"] == 0.99


def test_an_array_of_the_workspace_that_does_not_fit_is_named(cli, workspace):
    scipy.io.savemat("book.mat", workspace[0] | {"C": np.ones((3, 3, 5)), "p": [1, 2]})
    err = cli(
        "evaluate", *FILE, "channels.path=book.mat", "scenario.antennas=3", "methods=[p_mmse]"
    ).err
    assert "'C' is not used, as it has shape [3, 3, 5]" in err and "'p' is not used" in err
    keys = "channels.path=book.mat", "scenario.antennas=3", "methods=[p_mmse]", "overwrite=true"
    cli("evaluate", *FILE, *keys, "channels.estimate_key=null", "pilots.power_w=0.1")
    # Our 4 pilots are charged, and not the file's 2.
    assert json.loads(Path("r/results.json").read_text())["data_share"]["p_mmse"] == 0.98
    scipy.io.savemat("book.mat", workspace[0] | {"C": np.triu(np.ones((4, 5, 3, 3))).T})
    assert "no covariance" in cli("evaluate", *FILE, *keys, status=2).err


def test_the_books_own_results_are_matched_and_beaten(cli, shared):
    book = scipy.io.loadmat(path := shared / "data/book_setup.mat")
    keys = f"channels.path={path}", "scenario.antennas=4", "save_precoders=true"
    cli("evaluate", *FILE, *keys, f"methods=[{','.join(BOOK)},unfolded]")
    rates = ucf.load_results("r/rates.npz")
    for name in BOOK:
        np.testing.assert_allclose(rates[name][0], book[f"SE_{name.upper()}"][:, 0], rtol=1e-4)
    assert rates["unfolded"][0].sum() > 1.1 * book["SE_P_MMSE"].sum()
    assert (abs(ucf.load_results("r/precoders/unfolded.npz")["w"]) ** 2).sum((2, 3)).max() < 0.20001

    pilot, serving = pilots_and_clusters(10 ** (book["gainOverNoisedB"] / 10), 5)
    assert (pilot.numpy() + 1 == book["pilotIndex"].T).all() and (
        serving.numpy() == book["D"]
    ).all()
    covariance = torch.from_numpy(book["R"]).permute(2, 3, 0, 1)[None]
    error = mmse_matrices(500 * covariance, pilot)[1][0] / 500
    np.testing.assert_allclose(error.permute(2, 3, 0, 1), book["C"], rtol=1e-7, atol=1e-14)


def test_the_study_draws_both_layouts(cli):
    keys = "scenario.users=12", "scenario.times=50", "drops=1", "run_dir=r"
    cli("evaluate", "study=book", *keys, "methods=[lp_mmse,unfolded]")
    rows = load_rows(Path("r/book.csv"))
    assert len({row["value"] for row in rows}) == 2 and Path("r/book_cdfs.png").exists()
    for local, ours, fair in (rows[:3], rows[3:]):
        assert min(ours["sum_rate"], fair["sum_rate"]) > 1.1 * local["sum_rate"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("scenario.cluster=by_pilot", "set pilots.count"),
        ("scenario=book_setup scenario.cluster_size=3", "has no cluster_size"),
        ("bound=hardening scenario.times=1", "only one"),
        ("bound=hardening methods=[tracker]", "choose one of the two"),
        ("scenario.speed_kmh=3 methods=[p_mmse]", "looks ahead"),
        ("scenario.user_antennas=2 methods=[lp_mmse]", "users with 2 antennas"),
    ],
)
def test_mistakes_are_refused(refused, keys, message):
    assert message in refused("evaluate", *keys.split())
