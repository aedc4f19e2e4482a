"""The public form of a problem, which plugins receive and callers may pass to a network."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_ucf.problem.downlink import Downlink, strongest_modes


class Problem(NamedTuple):
    """Maximise Σ_k weight_k · rate_k over z [drop, AP, user, chain], with power 1 at each AP."""

    h: Tensor
    """The channels on the selected beams, complex [drop, AP, user, chain], with noise 1."""
    serving: Tensor
    """Who serves whom, bool [drop, AP, user]. z is zero elsewhere."""
    weights: Tensor
    """The users' weights [drop, user], of mean 1 in each drop unless all are zero."""
    coherent: bool
    """Whether a stream's contributions from several APs add in amplitude, or else in power."""

    def take(self, index: slice) -> "Problem":
        """Select some of the drops."""
        return Problem(self.h[index], self.serving[index], self.weights[index], self.coherent)

    def double(self) -> "Problem":
        """Convert the channels to complex128."""
        return self._replace(h=self.h.to(torch.complex128))


def to_problem(downlink: Downlink) -> Problem:
    """Show a `Downlink` to a plugin, with each stream as a user."""
    streams = downlink.per_stream()
    return Problem(streams.flat_h, streams.serving, streams.weights, streams.coherent)


def to_downlink(problem: Problem) -> Downlink:
    """Convert a caller's `Problem` to a `Downlink` with single-antenna users."""
    h, serving = problem.h[:, :, :, None], problem.serving
    return Downlink(h, serving, problem.weights, strongest_modes(h, serving, 1), problem.coherent)
