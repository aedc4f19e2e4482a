"""Users' arrays and the band, as synthesized."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from unfolded_ucf import draw_channels
from unfolded_ucf.channels.randomness import seeded_generator
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.channels.synthesis import draw


def drawn(count=20, **keys):
    return draw(Scenario(**keys), count, seeded_generator(3, "test"))


def test_the_middle_antenna_and_subcarrier_are_the_narrowband_drop():
    narrow, wide = (
        draw_channels(70, aps=4, **keys) for keys in ({}, {"user_antennas": 3, "subcarriers": 5})
    )
    assert wide.h.shape == (70, 5, 4, 8, 3, 16) and torch.equal(narrow.serving, wide.serving)
    torch.testing.assert_close(1e6 * wide.h[:, 2, :, :, 1], 1e6 * narrow.h)
    assert torch.equal(*(drawn(weight_spread=3, user_antennas=q).weights for q in (1, 2)))


def test_one_path_has_rank_one_and_arrives_from_a_uniform_angle():
    h = drawn(nlos_paths=0, user_antennas=4).h.cdouble()
    values = torch.linalg.svdvals(h)
    assert (values[..., 1] < 1e-6 * values[..., 0]).all()
    arrival, departure = (
        (h[..., 0, 0] / x).angle().ravel() / math.pi for x in (h[..., 1, 0], h[..., 0, 1])
    )
    assert stats.kstest(arrival, "arcsine", (-1, 2)).pvalue > 0.01
    assert abs(np.corrcoef(arrival, departure)[0, 1]) < 0.05


def test_the_line_of_sight_is_delayed_by_its_length():
    drops = drawn(nlos_paths=0, subcarriers=4, bandwidth_mhz=1, squint=False)
    received = drops.h.conj()[..., 0, 0]
    delay_s = -(received[:, 1] / received[:, 0]).angle() / (2 * math.pi * 250e3)
    torch.testing.assert_close(delay_s * 299_792_458, drops.distance_m, atol=0.01, rtol=0)


def test_other_paths_come_later_by_an_exponential_excess():
    keys = {
        "blockage": True,
        "side_m": 100_000,
        "subcarriers": 2,
        "bandwidth_mhz": 1,
        "squint": False,
    }
    drops = drawn(nlos_paths=1, **keys)  # no line of sight
    received = drops.h.cdouble().conj()[..., 0, 0]
    turns = -(received[:, 1] / received[:, 0]).angle() / (2 * math.pi)
    excess_s = (turns - 500e3 * drops.distance_m.double() / 299_792_458) % 1 / 500e3
    assert stats.kstest(excess_s.ravel(), "expon", (0, 66e-9)).pvalue > 0.01


@pytest.mark.parametrize(("squint", "ratio"), [(True, 29 / 27), (False, 1)])
def test_squint_scales_the_steering_phase_by_the_frequency(squint, ratio):
    h = drawn(nlos_paths=0, subcarriers=2, bandwidth_mhz=4000, squint=squint).h[..., 0, :]
    low, high = (h[..., 0] / h[..., 1]).angle().unbind(1)
    plain = (low.abs() > 0.1) & (low.abs() < 2.5)
    assert (high / low)[plain].median() == pytest.approx(ratio, abs=1e-4)


def test_snr_db_sets_the_noise_below_the_power():
    assert Scenario(snr_db=20, power_w=4).noise_w == pytest.approx(0.04)
