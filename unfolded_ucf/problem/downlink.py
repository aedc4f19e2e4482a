"""The problem in full, for users with any number of antennas and streams."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_ucf.base.arithmetic import eigenvectors, energy
from unfolded_ucf.problem.objectives import SUM_RATE, Objective, unit_mean
from unfolded_ucf.problem.problem import Problem

RANK_TOLERANCE = 1e-11
"""A mode with less than this share of the strongest one's power is float32's rounding."""


class Downlink(NamedTuple):
    """Maximise the objective of the log-determinant rates over z [row, AP, user · stream, chain].

    A row is one subcarrier of one drop. Power and noise are 1. With one antenna a user, this is a
    `Problem`; with more, it is one once each stream has a combiner.
    """

    h: Tensor
    """Complex [row, AP, user, user antenna, chain]."""
    serving: Tensor
    """Bool [row, AP, user]."""
    weights: Tensor
    """[row, user], of about 1. A user of weight 0 does not count."""
    modes: Tensor
    """The combiners to start from, [row, user, stream, user antenna]: zero for an unused stream."""
    coherent: bool
    error: Tensor | None = None
    """The variance of the error in an entry of h, [row, AP, user], where h is an estimate."""
    objective: Objective = SUM_RATE

    @staticmethod
    def of(problem: "Problem | Downlink") -> "Downlink":
        """The same problem in this form."""
        if isinstance(problem, Downlink):
            return problem
        h = problem.h[:, :, :, None]
        return Downlink(
            h,
            problem.serving,
            problem.weights,
            strongest_modes(h, problem.serving, 1),
            problem.coherent,
        )

    @property
    def user_antennas(self) -> int:
        """Q."""
        return self.h.shape[3]

    @property
    def streams(self) -> int:
        """S, of each user."""
        return self.modes.shape[2]

    @property
    def combiner_scalars(self) -> int:
        """The real numbers in one row's combiners. A single antenna needs none."""
        return 2 * self.modes[0].numel() if self.user_antennas > 1 else 0

    def take(self, index: slice | Tensor) -> "Downlink":
        """Some of the rows."""
        return Downlink._make(x[index] if isinstance(x, Tensor) else x for x in self)

    def with_objective(self, objective: Objective) -> "Downlink":
        """With that objective. A user that no link reaches would flatten it, so gets weight 0."""
        if objective is SUM_RATE:
            return self._replace(objective=objective)
        return self._replace(objective=objective, weights=unit_mean(self.weights * self.reached()))

    def reached(self) -> Tensor:
        """Whether each user has a link with any channel, bool [row, user]."""
        return (self.serving & (self.h != 0).flatten(3).any(-1)).any(1)

    def value(self, rates: Tensor) -> Tensor:
        """The objective's measure [..., row] of rates [..., row, user]."""
        return self.objective(rates, self.weights)

    def assuming(self, errors: bool) -> "Downlink":
        """As it is, or for a method that takes estimates for the truth."""
        return self if errors else self._replace(error=None)

    def stream_error(self) -> Tensor:
        """`error` for the streams as users: a unit combiner leaves white error as it is."""
        assert self.error is not None
        return self.error.repeat_interleave(self.streams, -1)

    def noise(self, z: Tensor, floor: float = 1.0) -> Tensor | float:
        """Each user's noise [row, user], with the Σ_l ε_lk p_l that the estimates miss."""
        if self.error is None:
            return floor
        return floor + (self.error * energy(z).sum(-1, keepdim=True)).sum(1)

    def double(self) -> "Downlink":
        """With complex128 channels, for solvers and scoring: deep nulls cancel in float32."""
        return self._replace(h=self.h.to(torch.complex128))

    def as_users(self, combiners: Tensor | None = None) -> Problem:
        """Each stream as a user with one antenna, whose channel is Σ_q u_q h_q.

        The combiners u are shaped as `modes`, and are those by default. Unused ones get no link.
        """
        if self.user_antennas == 1:
            return Problem(self.h[:, :, :, 0], self.serving, self.weights, self.coherent)
        u = (self.modes if combiners is None else combiners).to(self.h.dtype)
        serving = self.serving[..., None] & self.modes.any(-1)[:, None]
        h = torch.einsum("dksq,dlkqn->dlksn", u, self.h).flatten(2, 3)
        weights = self.weights.repeat_interleave(self.streams, -1)
        return Problem(h.contiguous(), serving.flatten(2), weights, self.coherent)


def strongest_modes(h: Tensor, serving: Tensor, streams: int) -> Tensor:
    """The orthogonal unit combiners that collect most power from each user's own APs.

    A user whose channels have a lower rank than `streams` gets zeros for the rest.
    """
    if h.shape[3] == 1:
        return torch.ones_like(h[:, 0, :, :, :1])
    own = (h * serving[..., None, None]).to(torch.complex128)
    powers, vectors = eigenvectors(torch.einsum("dlkqn,dlkpn->dkqp", own.conj(), own))
    used = powers > RANK_TOLERANCE * powers[..., :1]
    return (vectors.mT * used[..., None])[:, :, :streams]
