"""The cell-free book's correlated fading and shadowing. See docs/channels.md."""

import math

import torch
from torch import Generator, Tensor

from unfolded_ucf.base.precision import unrounded
from unfolded_ucf.channels.randomness import complex_normal, normal
from unfolded_ucf.channels.scenario import Scenario

SPREAD = math.radians(15)
"""The standard deviation of a path's azimuth, and of its elevation, around the link's."""
DECORRELATION_M = 9.0
WIDTH = 5.0
"""The integral over each angle ends at this many standard deviations."""


def correlated_normal(offsets_m: Tensor, aps: int, generator: Generator) -> Tensor:
    """Draw N(0, 1) numbers [drop, AP, user], which at one AP correlate as 2^(−distance / 9 m).

    `offsets_m` is [drop, user, user, 2].
    """
    correlation = 2 ** (-offsets_m.double().norm(dim=-1) / DECORRELATION_M)
    white = normal(generator, len(offsets_m), aps, offsets_m.shape[1])
    return white @ _root(correlation).mT.float()


def spatial_correlation(azimuth: Tensor, elevation: Tensor, antennas: int) -> Tensor:
    """Return E exp(jπ (m − n) sin(φ + δ) cos(θ + ε)) as [..., m, n], for Gaussian δ and ε.

    The means are sums on an even grid, which is as fine as the phase across the array needs.
    """
    half = math.ceil(WIDTH * (math.pi * SPREAD * antennas + 6) / (2 * math.pi))
    grid = torch.linspace(-WIDTH, WIDTH, 2 * half + 1, device=azimuth.device)
    weights = (-grid.square() / 2).softmax(0)
    lag = math.pi * torch.arange(antennas, device=azimuth.device)[:, None]
    sines = (azimuth[..., None, None] + SPREAD * grid).sin()
    first = torch.zeros(*azimuth.shape, antennas, dtype=torch.complex64, device=azimuth.device)
    for weight, offset in zip(weights, grid, strict=True):
        phase = lag * sines * (elevation + SPREAD * offset).cos()[..., None, None]
        first += weight * torch.complex(
            (phase.cos() * weights).sum(-1), (phase.sin() * weights).sum(-1)
        )
    index = torch.arange(antennas, device=azimuth.device)
    entries = first[..., (index[:, None] - index).abs()]
    return entries.where(index[:, None] >= index, entries.conj())


def correlated_fading(covariance: Tensor, scenario: Scenario, generator: Generator) -> Tensor:
    """Draw h, shaped as `Drops.h`, with that covariance [drop, AP, user, antenna, antenna]."""
    white = complex_normal(generator, len(covariance), *scenario.shape)
    return apply_to_links(_root(covariance.to(torch.complex128)), white)


def apply_to_links(matrices: Tensor, h: Tensor) -> Tensor:
    """Multiply each link's vectors in `Drops.h` by its own matrix of [drop, AP, user, N, N]."""
    return unrounded(torch.einsum, "dlkmn,dtlkqn->dtlkqm", matrices.to(h), h).contiguous()


def _root(matrix: Tensor) -> Tensor:
    """Return the Hermitian root, which exists also where users coincide or the rank is low."""
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.clamp_min(0).sqrt()[..., None, :]) @ vectors.mH
