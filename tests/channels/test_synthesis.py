import math

import numpy as np
import pytest
import torch
from scipy import stats

from unfolded_ucf.base.errors import InputError, InputWarning
from unfolded_ucf.beams.selection import BeamRule
from unfolded_ucf.channels.clusters import form_clusters, with_clusters
from unfolded_ucf.channels.drop_set import DropSet
from unfolded_ucf.channels.drops import Drops
from unfolded_ucf.channels.estimation import Pilots, estimate
from unfolded_ucf.channels.pathloss import PATH_LOSS, Site
from unfolded_ucf.channels.randomness import SPLITS, seeded_generator
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.channels.synthesis import draw
from unfolded_ucf.methods.registry import METHODS
from unfolded_ucf.problem.beamspace_problem import to_beamspace_problem

FIRST_METRE_DB = 61.391  # free space at 28 GHz


def drawn(count=40, **keys):
    return draw(Scenario(**keys), count, seeded_generator(3, "test"))


def narrow(h):
    """[drop, AP, user, antenna] with the axes of `Drops.h`."""
    return h[:, None, :, :, None]


def power(drops):
    return drops.h.cdouble().abs().square().mean((1, 4, 5))


@pytest.mark.parametrize(
    ("model", "exponent", "sigma"), [("open_square", 1.85, 4.2), ("street_canyon", 1.98, 3.1)]
)
def test_los_loss_and_shadowing_follow_the_formula(model, exponent, sigma):
    drops = drawn(model=model, nlos_paths=0)
    loss = -10 * np.log10(16 * drops.variance.numpy())
    shadow = loss - FIRST_METRE_DB - 10 * exponent * np.log10(drops.distance_m.numpy())
    assert stats.kstest(shadow.ravel(), "norm", (0, sigma)).pvalue > 0.01


@pytest.mark.parametrize(
    ("model", "exponent", "sigma"), [("open_square", 2.89, 7.1), ("street_canyon", 3.19, 8.2)]
)
def test_nlos_loss_and_shadowing_follow_the_formula(model, exponent, sigma):
    drops = drawn(model=model, nlos_paths=1, blockage=True, side_m=100_000)  # no line of sight
    loss = -10 * np.log10(16 * drops.variance.double().numpy())
    shadow = loss - FIRST_METRE_DB - 10 * exponent * np.log10(drops.distance_m.numpy())
    assert stats.kstest(shadow.ravel(), "norm", (0, sigma)).pvalue > 0.01


@pytest.mark.parametrize(("model", "near", "decay"), [("open_square", 20, 39), ("tr38901", 18, 36)])
def test_los_share_follows_the_formula(model, near, decay):
    drops = drawn(200, model=model, blockage=True, nlos_paths=0)
    d = np.sqrt(drops.distance_m.numpy() ** 2 - 8.5**2 + 1e-3)
    expected = np.minimum(near / d, 1) * (1 - np.exp(-d / decay)) + np.exp(-d / decay)
    for ring in (d < 40, (d >= 40) & (d < 120), d >= 120):
        share = (drops.variance.numpy() > 0)[ring].mean()
        assert abs(share - expected[ring].mean()) < 4 * 0.5 / math.sqrt(ring.sum())


def test_tr38901_against_values_worked_by_hand():
    loss = PATH_LOSS["tr38901"](Site(torch.tensor([3.0, 100, 3000]), 28, 10, 1.5, False))
    # 3 m counts as 10 m, and 3 km is past the break point of 1,681 m.
    assert loss.los_db.tolist() == pytest.approx([84.82, 103.38, 139.14], abs=0.02)
    assert loss.nlos_db.tolist() == pytest.approx([92.69, 123.88, 175.97], abs=0.02)
    assert (loss.los_sigma_db, loss.nlos_sigma_db) == (4, 7.82)


def test_fading_is_rayleigh_and_angles_are_uniform():
    drops = drawn(nlos_paths=0)
    fading = power(drops) / drops.variance
    assert stats.kstest(fading.ravel(), "expon").pvalue > 0.01
    sine = (drops.h[..., 0] / drops.h[..., 1]).angle() / math.pi
    assert stats.kstest(sine.ravel(), "arcsine", (-1, 2)).pvalue > 0.01


def test_array_gain_is_root_n_and_the_3gpp_default():
    torch.testing.assert_close(drawn(array_gain=True).h * 1e6, drawn().h * 4e6)
    assert torch.equal(drawn(model="tr38901").h, drawn(model="tr38901", array_gain=True).h)


def test_splits_never_share_a_stream_and_the_global_generator_is_untouched():
    before = torch.get_rng_state()
    for index, split in enumerate(SPLITS):
        assert {seeded_generator(s, split, s).initial_seed() >> 30 for s in range(200)} == {index}
    drawn()
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize("keys", [{}, {"user_antennas": 2, "subcarriers": 3}])
@pytest.mark.parametrize("size", [1, 7, 64, 500])
def test_test_drops_do_not_depend_on_chunks_or_count(size, keys):
    def drop_set(count):
        return DropSet(Scenario(aps=3, **keys), range(count), 0, "test", Pilots(power_w=0.1))

    whole, pieces = drop_set(200).first(150), list(drop_set(150).chunks(size))
    assert torch.equal(whole.h, torch.cat([piece.h for piece in pieces]))
    assert torch.equal(whole.estimate, torch.cat([piece.estimate for piece in pieces]))


@pytest.mark.parametrize(("rule", "axis"), [("nearest", 1), ("strongest", 1), ("ap_strongest", 2)])
def test_cluster_rules_pick_the_best(rule, axis):
    drops = drawn()
    score = -drops.distance_m if rule == "nearest" else power(drops)
    third = score.sort(axis, descending=True).values.narrow(axis, 2, 1)
    assert torch.equal(
        form_clusters(drops, Scenario(cluster=rule, cluster_size=3))[0], score >= third
    )


def test_a_hybrid_ap_keeps_its_strongest_users_and_none_keeps_a_zero_channel():
    h = narrow(torch.tensor([3.0, 0, 1, 2]).view(1, 1, 4, 1).expand(1, 1, 4, 2) + 0j)
    everyone, sizes = (
        Drops(h, torch.ones(1, 1, 4, dtype=torch.bool)),
        {"aps": 1, "users": 4, "antennas": 2},
    )
    serving, dropped = form_clusters(everyone, Scenario(**sizes, rf_chains=1))
    assert serving.flatten().tolist() == [True, False, False, False] and dropped == (2, 3, 2, 4)
    for digital in ({"rf_chains": 2}, {"rf_chains": 1, "digital": True}):
        serving, dropped = form_clusters(everyone, Scenario(**sizes, **digital))
        assert serving.flatten().tolist() == [True, False, True, True] and not dropped.links
    with pytest.raises(InputError, match="needs positions"):
        form_clusters(Drops(h), Scenario(**sizes, cluster="nearest"))


@pytest.mark.parametrize(("count", "error"), [(2, (1 / 3, 2 / 5)), (1, (3 / 4, 2 / 2))])
def test_lmmse_error_has_its_theoretical_variance(count, error):
    # β = (1, 2) and p/σ² = 1: the error is β − τβ² / (1 + τ Σβ), the sum over one pilot.
    beta = torch.tensor([1.0, 2.0])
    h = torch.randn(4000, 1, 2, 8, dtype=torch.cfloat, generator=seeded_generator(0, "test"))
    drops = Drops(narrow(h * beta.sqrt()[:, None]), variance=beta.expand(4000, 1, 2))
    known = estimate(
        drops, Pilots(power_w=1, count=count), 1.0, seeded_generator(1, "test")
    ).estimate
    assert (known - drops.h).abs().square().mean((0, 1, 2, 4, 5)).tolist() == pytest.approx(
        error, 0.03
    )
    assert abs(((known - drops.h) * known.conj()).mean()) < 0.01


@pytest.mark.parametrize("paths", [1, 3, 8])
def test_3gpp_links_with_no_line_of_sight_have_the_standards_loss_in_all(paths):
    drops = drawn(100, model="tr38901", nlos_paths=paths, side_m=100_000)
    median = 22.4 + 35.3 * np.log10(drops.distance_m.numpy()) + 21.3 * np.log10(28)
    shadow = -10 * np.log10(drops.variance.double().numpy()) - median
    assert np.median(shadow) == pytest.approx(0, abs=0.2)
    fading = power(drops) / drops.variance
    assert fading.mean() == pytest.approx(1, abs=0.03)


def test_each_of_the_papers_paths_has_the_whole_gain():
    one, three = (drawn(nlos_paths=n, blockage=True, side_m=100_000).variance for n in (1, 3))
    assert (three / one).median() == pytest.approx(3)


def test_with_no_statistics_an_estimate_depends_on_the_received_pilots_alone():
    # Two users on one pilot: channels with the same sum cannot be told apart.
    h = torch.randn(50, 2, 2, 8, dtype=torch.cdouble, generator=seeded_generator(0, "test"))
    moved = h + h[:, :, :1] * torch.tensor([[0.9], [-0.9]])
    with pytest.warns(InputWarning, match="share a pilot"):
        first, second = (
            estimate(
                Drops(narrow(x)), Pilots(power_w=1, count=1), 1.0, seeded_generator(1, "test")
            ).estimate
            for x in (h, moved)
        )
    torch.testing.assert_close(first, second)


def test_an_estimate_from_the_pilots_own_power_is_nearly_the_lmmse_one():
    h = torch.randn(500, 1, 2, 64, dtype=torch.cfloat, generator=seeded_generator(0, "test"))
    known = estimate(Drops(narrow(h)), Pilots(power_w=1), 1.0, seeded_generator(1, "test")).estimate
    assert 1 / 3 < (known - narrow(h)).abs().square().mean() < 1.03 / 3


@pytest.mark.parametrize("rule", ["nearest", "strongest", "ap_strongest"])
def test_with_estimates_held_fixed_the_true_channels_change_only_the_score(rule, signal, network):
    scenario = Scenario(aps=6, users=5, rf_chains=3, cluster=rule, cluster_size=3)
    drops = draw(scenario, 2, seeded_generator(0, "test"))
    drops = estimate(
        drops._replace(h=drops.h.cdouble()),
        Pilots(power_w=0.01),
        scenario.noise_w,
        seeded_generator(1, "test"),
    )
    other = drops._replace(h=drops.h.flip(0, 2) * (torch.arange(5) > 0)[:, None, None])
    a, b = (
        to_beamspace_problem(with_clusters(x, scenario), scenario, BeamRule(), signal)
        for x in (drops, other)
    )
    assert torch.equal(a.known.serving, b.known.serving) and torch.equal(a.beams, b.beams)
    assert torch.equal(a.known.h, b.known.h) and not torch.equal(a.true.h, b.true.h)
    for name in ("rzf", "lbfgs", "unfolded"):
        method = network(signal) if name == "unfolded" else lambda d, n=name: METHODS[n](d).z
        assert torch.equal(method(a.known), method(b.known))


def test_the_books_layout_has_its_path_loss_and_no_edge():
    keys = {"model": "cell_free_book", "side_m": 1000, "ap_height_m": 11.5, "wrap_around": True}
    drops = drawn(**keys)
    shadow = (
        10 * np.log10(drops.variance.double().numpy())
        + 30.5
        + 36.7 * np.log10(drops.distance_m.numpy())
    )
    assert stats.kstest(shadow.ravel(), "norm", (0, 4)).pvalue > 0.01
    assert (
        stats.kstest(
            (drops.h.cdouble().abs().square()[:, 0, :, :, 0, 0] / drops.variance).ravel(), "expon"
        ).pvalue
        > 0.01
    )
    ground = (drops.distance_m**2 - 100).sqrt()
    assert ground.max() < 1000 / 2**0.5 and (ground < 500).float().mean() == pytest.approx(
        math.pi / 4, abs=0.02
    )


def test_a_rooms_straight_path_has_the_gain_and_phase_of_free_space():
    keys = {"side_m": 6, "ap_height_m": 3, "carrier_ghz": 2.4, "antennas": 1, "nlos_paths": 0}
    drops = drawn(model="room", **keys)
    h, wavelengths = drops.h[:, 0, :, :, 0, 0], drops.distance_m.double() * 2.4 / 0.299792458
    over_friis = h * 4 * math.pi * wavelengths * (-2j * math.pi * wavelengths).exp()
    assert over_friis.angle().abs().max() < 0.01
    decibels = 20 * over_friis.abs().log10()
    assert abs(decibels.mean()) < 0.1 and decibels.std() == pytest.approx(2, abs=0.1)
