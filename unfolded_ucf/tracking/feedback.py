"""The users' reports as they are sent: measured on pilots, quantised and late."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_ucf.base.arithmetic import squared
from unfolded_ucf.base.settings import Settings, within

LOWEST_DB, RANGE_DB = -12.0, 72.0
"""A gain's size is sent in even steps of dB over the noise, from there up. The lowest means 0."""


@dataclass(frozen=True, kw_only=True)
class FeedbackLink(Settings):
    """How the gains come back to the APs."""

    section = "feedback."

    bits: int = within(8, 2, 32)
    """The bits of a gain: half for its size, from −12 to 60 dB over the noise, and its phase."""
    delay_slots: int = within(1, 1, 100)
    """How late the reports are."""
    leaks: int | None = within(None, 0, 1_000)
    """A user reports its own gain and this many of the strongest others. Unset, it sends all."""
    bits_per_symbol: float = within(2.0, 0.01, 1_000)
    """The rate at which reports are sent, for their air time."""

    def measured(self, gains: Tensor, noise: Tensor) -> Tensor:
        """Return what arrives of true gains [drop, user, stream]. Gradients pass straight through.

        The K streams send orthogonal pilots of K symbols, so the CN(0, 1) `noise` is scaled to the
        variance 1 / K. Half the bits, rounded up, are for the phase.
        """
        users = gains.shape[-1]
        noisy = gains.detach() + noise.to(gains) * users**-0.5
        levels, phases = 2 ** (self.bits // 2), 2 ** (self.bits - self.bits // 2)
        step_db, step = RANGE_DB / levels, 2 * math.pi / phases
        level = ((20 * noisy.abs().log10() - LOWEST_DB) / step_db).round().clamp(0, levels - 1)
        size = 10 ** ((LOWEST_DB + step_db * level) / 20) * (level > 0)
        if self.leaks is not None and self.leaks < users - 1:
            own = torch.eye(users, dtype=torch.bool, device=gains.device)
            rank = squared(noisy).masked_fill(own, torch.inf).argsort(-1, True).argsort(-1)
            size = size * (rank <= self.leaks)
        return gains + (torch.polar(size, (noisy.angle() / step).round() * step) - gains).detach()

    def bits_per_slot(self, users: int) -> int:
        """Count all users' bits. A user who sends only some leaks also says which they are."""
        if self.leaks is None or self.leaks >= users - 1:
            return users * users * self.bits
        return users * (self.bits + self.leaks * (self.bits + math.ceil(math.log2(users))))

    def symbols_per_slot(self, users: int) -> float:
        """Count the downlink pilots, and the reports, which the users send one after another."""
        return users + self.bits_per_slot(users) / self.bits_per_symbol
