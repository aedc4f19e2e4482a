"""Path loss and line-of-sight probability, in town and in a room. docs/channels.md has sources."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

LIGHT_M_S = 299_792_458.0


class Site(NamedTuple):
    """Path loss depends on these. `ground_m` is the 2-D distance, [drop, AP, user]."""

    ground_m: Tensor
    carrier_ghz: float
    ap_height_m: float
    user_height_m: float
    blockage: bool
    side_m: float = 0.0

    def distance_m(self) -> Tensor:
        """Return the 3-D distance, but no less than the models' reference distance of 1 m."""
        height = self.ap_height_m - self.user_height_m
        return (self.ground_m.square() + height**2).sqrt().clamp_min(1)


class PathLoss(NamedTuple):
    """A model gives median losses [drop, AP, user] and their shadowing's σ, all in dB."""

    los_db: Tensor
    nlos_db: Tensor
    los_sigma_db: float
    nlos_sigma_db: float
    los_probability: Tensor
    nlos_is_total: bool = False
    """This is true if `nlos_db` is the loss of all NLoS paths together, and not of each."""
    los_is_geometric: bool = False
    """This is true if the LoS path does not fade, and has the phase and angle of its geometry."""


def close_in(site: Site, exponents: tuple[float, float], sigmas: tuple[float, float]) -> PathLoss:
    """The close-in model loses 20 log10(4πf/c) + 10 n log10 d dB, with (LoS, NLoS) exponents n.

    With blockage, P(LoS) = min(20/d, 1)(1 − e^(−d/39)) + e^(−d/39), d in 2-D. Without, it is 1.
    """
    los, nlos = (_first_metre_db(site) + 10 * n * site.distance_m().log10() for n in exponents)
    clear = _los_probability(site.ground_m, 20, 39) if site.blockage else torch.ones_like(los)
    return PathLoss(los, nlos, *sigmas, clear)


def tr38901(site: Site) -> PathLoss:
    """Follow 3GPP TR 38.901, UMi street canyon. Pairs nearer than its 10 m count as that far."""
    site = site._replace(ground_m=site.ground_m.clamp_min(10))
    log_d, log_f = site.distance_m().log10(), math.log10(site.carrier_ghz)
    ap, user = site.ap_height_m, site.user_height_m
    break_m = 4 * (ap - 1) * (user - 1) * site.carrier_ghz * 1e9 / LIGHT_M_S
    far = 40 * log_d - 9.5 * math.log10(break_m**2 + (ap - user) ** 2)
    los = 32.4 + 20 * log_f + torch.where(site.ground_m <= break_m, 21 * log_d, far)
    nlos = torch.maximum(los, 22.4 + 35.3 * log_d + 21.3 * log_f - 0.3 * (user - 1.5))
    return PathLoss(los, nlos, 4.0, 7.82, _los_probability(site.ground_m, 18, 36), True)


def room(site: Site) -> PathLoss:
    """The LoS path is in free space. A reflection goes one side further, and loses 6 dB."""
    distance_m = site.distance_m()
    los, nlos = (_first_metre_db(site) + 20 * (distance_m + x).log10() for x in (0, site.side_m))
    return PathLoss(los, nlos + 6, 2.0, 2.0, torch.ones_like(los), los_is_geometric=True)


def _first_metre_db(site: Site) -> float:
    return 20 * math.log10(4 * math.pi * site.carrier_ghz * 1e9 / LIGHT_M_S)


def _los_probability(ground_m: Tensor, sure_m: float, decay_m: float) -> Tensor:
    decay = torch.exp(-ground_m / decay_m)
    return sure_m / ground_m.clamp_min(sure_m) * (1 - decay) + decay


PATH_LOSS: dict[str, Callable[[Site], PathLoss]] = {
    "open_square": partial(close_in, exponents=(1.85, 2.89), sigmas=(4.2, 7.1)),
    "street_canyon": partial(close_in, exponents=(1.98, 3.19), sigmas=(3.1, 8.2)),
    "tr38901": tr38901,
    "room": room,
}


def cell_free_book(site: Site) -> tuple[Tensor, float]:
    """Return the median loss and shadowing's σ, in dB, of Björnson et al.'s book, at 2 GHz."""
    return 30.5 + 36.7 * site.distance_m().log10(), 4.0
