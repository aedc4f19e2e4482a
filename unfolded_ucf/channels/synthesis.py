"""Drawing drops: positions, shadowing and paths."""

import math

import torch
from torch import Tensor

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.channels.drops import Drops, check_channels
from unfolded_ucf.channels.pathloss import PATH_LOSS, Site
from unfolded_ucf.channels.randomness import complex_normal, normal, uniform
from unfolded_ucf.channels.scenario import DIRECT_MODELS, Scenario


def steering(theta: Tensor, antennas: int) -> Tensor:
    """a(θ) = [e^(−j2πθv)] / √N, v = −(N−1)/2 … (N−1)/2: the paper's (7). [...] → [..., N]."""
    offset = torch.arange(antennas, device=theta.device, dtype=theta.dtype) - (antennas - 1) / 2
    phase = theta[..., None] * (-2 * math.pi * offset)
    return torch.complex(phase.cos(), phase.sin()) * antennas**-0.5


def draw(scenario: Scenario, count: int, source: torch.Generator) -> Drops:
    """`count` drops of the scenario's channel model, on the generator's device."""
    if scenario.model in PATH_LOSS:
        drops = _draw_umi(scenario, count, source)
    else:
        drops = Drops(DIRECT_MODELS[scenario.model](scenario, count, source))
        shape = (count, scenario.aps, scenario.users, scenario.antennas)
        if not (isinstance(drops.h, Tensor) and drops.h.is_complex() and drops.h.shape == shape):
            raise InputError(
                f"scenario.model={scenario.model} must return a complex tensor "
                f"[drop, AP, user, antenna] = {list(shape)}"
            )
        if scenario.model == "rayleigh":
            drops = drops._replace(variance=torch.ones_like(drops.h.real[..., 0]))
    check_channels(drops.h, scenario, f"scenario.model={scenario.model}")
    if scenario.weight_spread == 1:
        return drops
    exponent = 2 * uniform(source, count, scenario.users) - 1
    return drops._replace(weights=scenario.weight_spread**exponent)


def _draw_umi(scenario: Scenario, count: int, source: torch.Generator) -> Drops:
    """h = Σ_p CN(0, 1) √PL_p a(½ sin φ_p), with path 0 the line of sight: the paper's (6)."""
    if min(scenario.grid) > 1:
        raise InputError(
            f"scenario.model={scenario.model} draws linear arrays: leave scenario.rows and "
            "scenario.columns unset, or give planar channels with channels.path"
        )
    pairs = (count, scenario.aps, scenario.users)
    aps = uniform(source, count, scenario.aps, 1, 2)
    users = uniform(source, count, 1, scenario.users, 2)
    ground_m = (aps - users).square().sum(-1).sqrt() * scenario.side_m
    heights = scenario.ap_height_m, scenario.user_height_m
    site = Site(ground_m, scenario.carrier_ghz, *heights, scenario.blockage)
    loss = PATH_LOSS[scenario.model](site)

    def shadowed(median_db: Tensor, sigma_db: float) -> Tensor:
        return torch.exp((median_db + sigma_db * normal(source, *pairs)) * (-math.log(10) / 10))

    los = shadowed(loss.los_db, loss.los_sigma_db) * (
        uniform(source, *pairs) < loss.los_probability
    )
    nlos = shadowed(loss.nlos_db, loss.nlos_sigma_db)
    if loss.nlos_is_total:
        nlos = nlos / max(1, scenario.nlos_paths)
    physical = scenario.model == "tr38901" if scenario.array_gain is None else scenario.array_gain
    array_gain = scenario.antennas if physical else 1

    h = torch.zeros(*pairs, scenario.antennas, dtype=torch.complex64, device=source.device)
    for power in [los] + [nlos] * scenario.nlos_paths:
        amplitude = complex_normal(source, *pairs) * (power * array_gain).sqrt()
        theta = 0.5 * torch.sin(2 * math.pi * uniform(source, *pairs))
        h.addcmul_(amplitude[..., None], steering(theta, scenario.antennas))
    variance = (los + scenario.nlos_paths * nlos) * (array_gain / scenario.antennas)
    return Drops(h, distance_m=site.distance_m(), variance=variance)
