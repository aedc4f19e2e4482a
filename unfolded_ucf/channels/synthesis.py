"""Drawing drops: positions, shadowing and paths."""

import math

import torch
from torch import Generator, Tensor

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.channels.drops import Drops, check_channels
from unfolded_ucf.channels.local_scattering import (
    correlated_fading,
    correlated_normal,
    spatial_correlation,
)
from unfolded_ucf.channels.pathloss import LIGHT_M_S, PATH_LOSS, Site, cell_free_book
from unfolded_ucf.channels.randomness import complex_normal, normal, offshoot, uniform
from unfolded_ucf.channels.scenario import DIRECT_MODELS, Scenario, rayleigh

EXCESS_DELAY_S = 66e-9
"""This is an NLoS path's mean delay after the LoS path: UMi's delay spread at 28 GHz."""
Paths = list[tuple[Tensor, Tensor, Tensor]]
"""Each path, the LoS first, has its fading, θ = ½ sin φ at the AP, and its rms amplitude. All three
are [drop, AP, user]."""


def steering(theta: Tensor, antennas: int) -> Tensor:
    """Return the paper's (7), a(θ) = [e^(−j2πθv)] / √N for v = −(N−1)/2 … (N−1)/2: [..., N]."""
    phase = _phases(theta, antennas).movedim(0, -1).contiguous()
    return torch.complex(phase.cos(), phase.sin()) * antennas**-0.5


def _phases(theta: Tensor, antennas: int) -> Tensor:
    """Return the phases of the steering vectors a(θ), in radians, with antennas first: [N, ...]."""
    offset = torch.arange(antennas, device=theta.device, dtype=theta.dtype) - (antennas - 1) / 2
    return (-2 * math.pi * offset).view(-1, *[1] * theta.ndim) * theta


def draw(scenario: Scenario, count: int, generator: Generator, some: slice = slice(None)) -> Drops:
    """Draw `count` drops of the scenario on the generator's device, and return `some` of them.

    Users' antennas, the band and times change no position, path or weight that a generator gives.
    """
    paths: Paths = []
    if scenario.model in PATH_LOSS:
        drops, paths = _draw_paths(scenario, count, generator)
    elif scenario.model in DIRECT_MODELS:
        drops = _draw_directly(scenario, count, generator)
    elif scenario.model == "local_scattering":
        drops = _draw_local_scattering(scenario, count, generator)
    else:  # uncorrelated Rayleigh fading on each pair's shadowed path loss
        drops, site = _place(scenario, count, generator)
        variance = _shadowed(*cell_free_book(site), generator)
        h = rayleigh(scenario, count, generator) * variance.sqrt()[:, None, :, :, None, None]
        drops = drops._replace(h=h, variance=variance)
    if scenario.weight_spread != 1:
        exponent = 2 * uniform(generator, count, scenario.users) - 1
        drops = drops._replace(weights=scenario.weight_spread**exponent)
    h = _add_up(paths, drops, scenario, generator, some) if paths else drops.h[some]
    check_channels(h, scenario.gain, f"scenario.model={scenario.model}")
    return drops.take(some)._replace(h=h)


def with_phase_errors(drops: Drops, scenario: Scenario, generator: Generator) -> Drops:
    """Draw each AP's and antenna's phase error, for all of a drop's rows.

    An antenna's goes into the true channels, and not into the estimates. Every σ scales the
    same numbers.
    """
    if degrees := scenario.antenna_phase_error_deg:
        shape = len(drops.h), 1, scenario.aps, 1, 1, scenario.antennas
        angle = math.radians(degrees) * normal(offshoot(generator, "antennas"), *shape)
        drops = drops._replace(h=drops.h * (1j * angle).exp(), estimate=drops.known)
    if not scenario.phase_error_deg:
        return drops
    unit = normal(offshoot(generator, "phases"), len(drops.h), scenario.aps)
    return drops._replace(phase_error=unit * math.radians(scenario.phase_error_deg))


def _draw_directly(scenario: Scenario, count: int, generator: Generator) -> Drops:
    """Call a direct model. It may omit the subcarrier axis, then the user antenna's, if 1 long."""
    h, full = DIRECT_MODELS[scenario.model](scenario, count, generator), (count, *scenario.shape)
    rows = "time · subcarrier" if scenario.times > 1 else "subcarrier"
    forms: dict[tuple[int, ...], str] = {full: f"drop, {rows}, AP, user, user antenna, antenna"}
    if scenario.rows_per_drop == 1:
        forms[count, *full[2:]] = "drop, AP, user, user antenna, antenna"
        if scenario.user_antennas == 1:
            forms[count, *full[2:4], full[5]] = "drop, AP, user, antenna"
    if not (isinstance(h, Tensor) and h.is_complex() and h.shape in forms):
        shape, axes = forms.popitem()
        raise InputError(
            f"scenario.model={scenario.model} must return a complex tensor [{axes}] = [drops, "
            f"{', '.join(map(str, shape[1:]))}]"
        )
    h = h.reshape(full)
    variance = torch.ones_like(h.real[:, 0, :, :, 0, 0]) if scenario.model == "rayleigh" else None
    return Drops(h, variance=variance)


def _place(scenario: Scenario, count: int, generator: Generator) -> tuple[Drops, Site]:
    """Place APs and users uniformly on the square. The drops have no channels yet."""
    aps = uniform(generator, count, scenario.aps, 2)
    users = uniform(generator, count, scenario.users, 2)
    side_m = scenario.side_m
    ground_m = _offsets(aps, users, scenario).square().sum(-1).sqrt() * side_m
    heights = scenario.ap_height_m, scenario.user_height_m
    site = Site(ground_m, scenario.carrier_ghz, *heights, scenario.blockage, side_m)
    placed = {"distance_m": site.distance_m(), "aps_m": aps * side_m, "users_m": users * side_m}
    return Drops(aps.new_empty(count, 0), **placed), site


def _offsets(origins: Tensor, ends: Tensor, scenario: Scenario) -> Tensor:
    """Return the shortest way [drop, origin, end, 2] between places on the unit square."""
    offset = ends[:, None] - origins[:, :, None]
    return offset - offset.round() if scenario.wrap_around else offset


def _draw_local_scattering(s: Scenario, count: int, generator: Generator) -> Drops:
    """Draw correlated Rayleigh fading on the book's path loss, with correlated shadowing."""
    _check_linear(s)
    drops, site = _place(s, count, generator)
    assert drops.aps_m is not None and drops.users_m is not None
    aps, users = drops.aps_m / s.side_m, drops.users_m / s.side_m
    loss_db, sigma_db = cell_free_book(site)
    shadowing = correlated_normal(_offsets(users, users, s) * s.side_m, s.aps, generator)
    variance = 10 ** ((sigma_db * shadowing - loss_db) / 10)
    azimuth = torch.view_as_complex(_offsets(aps, users, s)).angle()
    elevation = ((s.ap_height_m - s.user_height_m) / site.distance_m()).clamp(-1, 1).asin()
    covariance = variance[..., None, None] * spatial_correlation(azimuth, elevation, s.antennas)
    h = correlated_fading(covariance, s, generator)
    return drops._replace(h=h, variance=variance, covariance=covariance)


def _check_linear(scenario: Scenario) -> None:
    if min(scenario.grid) > 1:
        raise InputError(
            f"scenario.model={scenario.model} draws linear arrays: leave scenario.rows and "
            "scenario.columns unset, or give planar channels with channels.path"
        )


def _shadowed(median_db: Tensor, sigma_db: float, generator: Generator) -> Tensor:
    """Draw power gains [drop, AP, user] with log-normal shadowing around a median loss."""
    loss_db = median_db + sigma_db * normal(generator, *median_db.shape)
    return torch.exp(loss_db * (-math.log(10) / 10))


def _draw_paths(scenario: Scenario, count: int, generator: Generator) -> tuple[Drops, Paths]:
    """Place drops and draw their paths, with amplitudes CN(0, 1) √PL_p and uniform angles φ_p."""
    _check_linear(scenario)
    pairs = (count, scenario.aps, scenario.users)
    drops, site = _place(scenario, count, generator)
    loss = PATH_LOSS[scenario.model](site)
    los = _shadowed(loss.los_db, loss.los_sigma_db, generator)
    los = los * (uniform(generator, *pairs) < loss.los_probability)
    nlos = _shadowed(loss.nlos_db, loss.nlos_sigma_db, generator)
    if loss.nlos_is_total:
        nlos = nlos / max(1, scenario.nlos_paths)
    array_gain = scenario.antennas if scenario.has_array_gain else 1

    paths = [
        (complex_normal(generator, *pairs), _theta(generator, *pairs), (power * array_gain).sqrt())
        for power in [los] + [nlos] * scenario.nlos_paths
    ]
    if loss.los_is_geometric:
        paths[0] = *_geometric_path(drops, scenario, generator), paths[0][2]
    variance = (los + scenario.nlos_paths * nlos) * (array_gain / scenario.antennas)
    return drops._replace(variance=variance), paths


def _geometric_path(drops: Drops, s: Scenario, generator: Generator) -> tuple[Tensor, Tensor]:
    """Return e^(j2πd/λ) and θ of the straight way, for level arrays that point anywhere."""
    assert drops.aps_m is not None and drops.users_m is not None and drops.distance_m is not None
    way_m = _offsets(drops.aps_m / s.side_m, drops.users_m / s.side_m, s) * s.side_m
    axis = (2j * math.pi * uniform(generator, len(way_m), s.aps, 1)).exp()
    theta = 0.5 * (torch.view_as_complex(way_m) * axis).real / drops.distance_m
    wavelengths = drops.distance_m.double() * (1e9 * s.carrier_ghz / LIGHT_M_S)
    return (2j * math.pi * wavelengths.frac().float()).exp(), theta


def _theta(generator: Generator, *shape: int) -> Tensor:
    return 0.5 * torch.sin(2 * math.pi * uniform(generator, *shape))


def _later(first: Tensor, s: Scenario, generator: Generator) -> Tensor:
    """Continue the fading [path, drop, 1, 1, AP, user] to the other times, along the third axis.

    With no speed, each path but the straight one in a room fades anew. With one, it turns at the
    Doppler shift (v f_c / c) cos ψ, for a uniform angle ψ between the path and the user's heading.
    """
    if s.speed_kmh is None:
        later = complex_normal(generator, *first.shape[:2], s.times - 1, 1, s.aps, s.users)
        return (
            torch.cat([first[:1].expand_as(later[:1]), later[1:]]) if s.model == "room" else later
        )
    most = s.speed_kmh / 3.6 * 1e9 * s.carrier_ghz / LIGHT_M_S * s.slot_ms / 1000
    turns = most * torch.cos(2 * math.pi * uniform(generator, *first.shape)).double()
    slots = torch.arange(1, s.times, device=first.device)[:, None, None, None]
    return first * (2j * math.pi * (turns * slots).frac().float()).exp()


def _add_up(paths: Paths, drops: Drops, s: Scenario, generator: Generator, some: slice) -> Tensor:
    """Return h_q(f) = Σ_p c_p e^(j2πf delay_p) √Q a_q(κθ'_p) a(κθ_p), shaped as `Drops.h` is.

    f is the offset from the carrier, and κ = 1 + f/f_c. With one antenna a user and one subcarrier,
    this is the paper's (6). At each later time only the c_p differ.
    """
    fading, departure, rms = (torch.stack(column) for column in zip(*paths, strict=True))
    arrival = delay_s = torch.zeros_like(departure)
    if s.user_antennas * s.subcarriers > 1:
        arrival = _theta(generator, *arrival.shape)
        excess_s = -EXCESS_DELAY_S * torch.log1p(-uniform(generator, *delay_s.shape))
        excess_s[0] = 0
        assert drops.distance_m is not None
        delay_s = drops.distance_m.double() / LIGHT_M_S + excess_s
    index = torch.arange(s.subcarriers, dtype=torch.float64, device=generator.device)[:, None, None]
    offset_hz = (index - (s.subcarriers - 1) / 2) * (1e6 * s.bandwidth_mhz / s.subcarriers)
    squint = (1 + s.squint * offset_hz / (1e9 * s.carrier_ghz)).float()

    # Real parts apart from imaginary ones, and the short antenna axes first: twice as fast.
    count = len(drops.h[some])
    shape = s.antennas, s.user_antennas, count, s.times, s.subcarriers, s.aps, s.users
    real, imag = squint.new_zeros(shape), squint.new_zeros(shape)
    fading, rms, *geometry = (
        x[:, some, None, None] for x in (fading, rms, departure, arrival, delay_s)
    )
    if s.times > 1:  # from a generator of their own, which draws only for the drops in `some`
        own = offshoot(generator, "times", some.start or 0)
        fading = torch.cat([fading, _later(fading, s, own)], 2)
    for amplitude, at_ap, at_user, delay in zip(fading * rms, *geometry, strict=True):
        phase = 2 * math.pi * (offset_hz * delay).frac().float()
        phase = phase + _phases(squint * at_user, s.user_antennas)
        received = amplitude * s.antennas**-0.5 * torch.complex(phase.cos(), phase.sin())
        a, b = received.real.contiguous(), received.imag.contiguous()
        phase = _phases(squint * at_ap, s.antennas)[:, None]
        c, d = phase.cos(), phase.sin_()
        real.addcmul_(a, c).addcmul_(b, d, value=-1)
        imag.addcmul_(a, d).addcmul_(b, c)
    return torch.complex(real, imag).permute(2, 3, 4, 5, 6, 1, 0).contiguous().flatten(1, 2)
