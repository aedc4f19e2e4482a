"""The problem that every method solves, for users with any number of antennas and streams."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_ucf.base.arithmetic import eigenvectors, energy
from unfolded_ucf.base.precision import unrounded
from unfolded_ucf.problem.objectives import SUM_RATE, Objective, unit_mean
from unfolded_ucf.problem.power_limit import PER_AP, PowerLimit
from unfolded_ucf.problem.rate_cap import with_cap

SIGNALS = ("coherent", "noncoherent")
RANK_TOLERANCE = 1e-11
"""An eigenmode with less than this share of the strongest one's power is float32's rounding."""


class Downlink(NamedTuple):
    """Maximise the objective of the users' rates over precoders z [row, AP, user · stream, chain].

    A row is one time and subcarrier of a drop. Channels are scaled so that power and noise are 1.
    """

    h: Tensor
    """The channels on the selected beams, complex [row, AP, user, user antenna, chain]."""
    serving: Tensor
    """Who serves whom, bool [row, AP, user]. z is zero elsewhere."""
    weights: Tensor
    """The users' weights [row, user], of about 1. A user of weight 0 does not count."""
    modes: Tensor
    """The first combiners [row, user, stream, user antenna], which are zero for unused streams."""
    coherent_share: float
    """The share χ of a stream's power that adds in amplitude over its APs. The rest adds in power.

    It is 1 for coherent signals, 0 for noncoherent ones, and exp(−σ²) with phase errors of σ.
    """
    error: Tensor | None = None
    """The variance of the error in an entry of h, [row, AP, user], where h is an estimate."""
    objective: Objective = SUM_RATE
    power_limit: PowerLimit = PER_AP
    max_rate: float | None = None
    """The most that a user gets over all its streams, in bit/s/Hz."""
    rows_per_drop: int = 1
    hardening: bool = False
    """Whether rates are the hardening bound over each drop's rows. Then `take` only whole drops."""
    variance: Tensor | None = None
    error_covariance: Tensor | None = None
    uplink_share: float = 1.0
    """Only the book's precoders use these: β [row, AP, user], C [row, AP, user, chain, chain], and
    a user's power over an AP's."""
    sends: Tensor | None = None
    """`stream_serving`, where an AP sends only some of a user's streams."""

    @property
    def fadings(self) -> int:
        """The number of successive rows that share their rates."""
        return self.rows_per_drop if self.hardening else 1

    @property
    def coherent(self) -> bool:
        """Whether the APs send coherently, if with phase errors."""
        return self.coherent_share > 0

    @property
    def user_antennas(self) -> int:
        return self.h.shape[3]

    @property
    def streams(self) -> int:
        """The number of streams to each user."""
        return self.modes.shape[2]

    @property
    def flat_h(self) -> Tensor:
        """The channels to each receiving antenna, [row, AP, user · user antenna, chain]."""
        return self.h.flatten(2, 3)

    @property
    def stream_serving(self) -> Tensor:
        """Which AP sends which stream, bool [row, AP, user · stream]. Unused streams have none."""
        if self.sends is not None:
            return self.sends
        return (self.serving[..., None] & self.modes.any(-1)[:, None]).flatten(2)

    @property
    def combiner_scalars(self) -> int:
        """The real numbers in one row's combiners. A single antenna needs none."""
        return 2 * self.modes[0].numel() if self.user_antennas > 1 else 0

    @property
    def central_scalars(self) -> float:
        """The real numbers a row, on average, if channels go to a processor and precoders back."""
        _, _, users, user_antennas, chains = self.h.shape
        up = users * user_antennas * self.serving.any(-1).sum(1)
        down = self.stream_serving.sum((1, 2))
        return 2 * chains * float((up + down).double().mean())

    @property
    def error_or_zero(self) -> Tensor:
        """The errors' variance [row, AP, user], which is 0 for exact channels."""
        return self.h.real.new_zeros(self.serving.shape) if self.error is None else self.error

    def take(self, index: slice | Tensor) -> "Downlink":
        """Select some of the rows."""
        taken = Downlink._make(x[index] if isinstance(x, Tensor) else x for x in self)
        return taken._replace(power_limit=self.power_limit.take(index))

    def with_objective(self, objective: Objective) -> "Downlink":
        """Set the objective. A user with no link would make a fair one 0, so it gets weight 0."""
        is_fair = objective is not SUM_RATE
        weights = unit_mean(self.weights * self.has_link()) if is_fair else self.weights
        return self._replace(objective=with_cap(objective, self.max_rate), weights=weights)

    def with_ap_limit(self) -> "Downlink":
        """Pose the problem for a method that limits only each AP, and is `fit` to the rest."""
        return self._replace(power_limit=PER_AP)

    def capped(self, rates: Tensor) -> Tensor:
        """Hold the users' rates to the highest one."""
        return rates if self.max_rate is None else rates.clamp_max(self.max_rate)

    def has_link(self) -> Tensor:
        """Say whether each user is served over any channel that is not zero: bool [row, user]."""
        return (self.serving & (self.h != 0).flatten(3).any(-1)).any(1)

    def value(self, rates: Tensor) -> Tensor:
        """Return the objective's value [..., row] for rates [..., row, user]."""
        return self.objective(self.capped(rates), self.weights)

    def without_errors(self) -> "Downlink":
        """Pose the problem for a method that takes estimates for the truth."""
        return self._replace(error=None)

    def noise(self, z: Tensor, floor: float = 1.0) -> Tensor | float:
        """Return each user's noise [row, user], to which estimation errors add Σ_l ε_kl p_l."""
        if self.error is None:
            return floor
        return floor + (self.error * energy(z).sum(-1, keepdim=True)).sum(1)

    def double(self) -> "Downlink":
        """Convert the channels to complex128, since deep nulls cancel in float32."""
        return self._replace(h=self.h.to(torch.complex128))

    def per_stream(self, combiners: Tensor | None = None) -> "Downlink":
        """Treat each stream as a user with one antenna, whose channel is Σ_q u_q h_q.

        The combiners u are `modes` by default. Being of unit norm, they leave white error as it is.
        """
        if self.user_antennas == 1:
            return self
        u = (self.modes if combiners is None else combiners).to(self.h.dtype)
        h = unrounded(torch.einsum, "dksq,dlkqn->dlksn", u, self.h).flatten(2, 3)
        h = h.contiguous()[:, :, :, None]
        error = None if self.error is None else self.error.repeat_interleave(self.streams, -1)
        if error is not None and self.sends is not None:  # so that empty ones change nothing
            error = error * self.sends.any(1, keepdim=True)
        return self._replace(
            h=h,
            serving=self.stream_serving,
            weights=self.weights.repeat_interleave(self.streams, -1),
            modes=strongest_modes(h, self.serving, 1),
            error=error,
            sends=None,
        )


def strongest_modes(h: Tensor, serving: Tensor, streams: int) -> Tensor:
    """Find the orthogonal unit combiners that collect most power from each user's own APs.

    A user whose channels have a lower rank than `streams` gets zeros for the rest.
    """
    if h.shape[3] == 1:
        return torch.ones_like(h[:, 0, :, :, :1])
    own = (h * serving[..., None, None]).to(torch.complex128)
    powers, vectors = eigenvectors(torch.einsum("dlkqn,dlkpn->dkqp", own.conj(), own))
    used = powers > RANK_TOLERANCE * powers[..., :1]
    return (vectors.mT * used[..., None])[:, :, :streams]
