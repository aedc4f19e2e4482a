"""The hardening bound, in which a user knows only its mean gain. See docs/problems.md.

SINR_k = |m_k|² / (Σ_i E|X_ki|² − |m_k|² + 1), with m_k = E X_kk. The means are over a drop's
fadings, which are successive rows. With one fading, this is the instantaneous SINR.
"""

import torch
from torch import Tensor

from unfolded_ucf.base import limits
from unfolded_ucf.base.arithmetic import squared
from unfolded_ucf.base.errors import InputError, warn
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.problem.rates import split_powers

BOUNDS = INSTANTANEOUS, HARDENING = "instantaneous", "hardening"
ENOUGH_FADINGS = 50
"""With fewer, the bound of precoders that were fitted to them is over about 0.5% too high."""


def mean_over(fadings: int, x: Tensor) -> Tensor:
    """Give each row of x [row, ...] the mean over its drop's fadings."""
    return x.unflatten(0, (-1, fadings)).mean(1).repeat_interleave(fadings, 0)


def joint_gains(h: Tensor, z: Tensor) -> Tensor:
    """Return X [row, user, stream] in complex128, for h and z [row, AP, user, chain]."""
    size = limits.drops_per_chunk(h[0].numel(), len(h))  # so that no copy holds all the fadings
    pieces = zip(h.split(size), z.split(size), strict=True)
    return torch.cat(
        [
            torch.einsum("dlkn,dlin->dki", a.to(torch.complex128).conj(), b.to(torch.complex128))
            for a, b in pieces
        ]
    )


def mean_gain_and_interference(
    gains: Tensor, fadings: int, noise: Tensor | float
) -> tuple[Tensor, Tensor]:
    """Return m_k, and the rest of what arrives, each [row, user]. The noise may vary by row."""
    own = gains.diagonal(dim1=1, dim2=2)
    mean, (_, others) = mean_over(fadings, own), split_powers(squared(gains), noise)
    return mean, mean_over(fadings, others + squared(own - mean))


def check_hardening(scenario: Scenario, signal: str, times: int) -> None:
    """Refuse what we have no such bound for."""
    if scenario.coherent_share(signal) < 1 or scenario.user_antennas * scenario.subcarriers > 1:
        raise InputError(
            "bound=hardening is for coherent signals with no phase errors, users with one antenna "
            "and one subcarrier: leave the rest out, or use bound=instantaneous"
        )
    if times < 2:
        raise InputError(
            "bound=hardening takes means over a drop's times, and there is only one: give channels "
            f"with a time axis, or set scenario.times, to {ENOUGH_FADINGS} or more"
        )


def warn_of_few_fadings(times: int) -> None:
    """Warn if the means would flatter the bound."""
    if times < ENOUGH_FADINGS:
        warn(
            f"over only {times} times, the hardening bound comes out too high, by roughly "
            f"{1.3 / times:.2f} bit/s/Hz a user: give {ENOUGH_FADINGS} or more"
        )
