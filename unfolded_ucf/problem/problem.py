"""The problem for users with one antenna: what linear precoders, layers and plugins see."""

from typing import NamedTuple

import torch
from torch import Tensor

SIGNALS = ("coherent", "noncoherent")


class Problem(NamedTuple):
    """Maximise Σ_k weight_k · rate_k over z [drop, AP, user, chain], with power 1 at each AP."""

    h: Tensor
    """Complex [drop, AP, user, chain]: channels on the chosen beams, scaled so that noise is 1."""
    serving: Tensor
    """Bool [drop, AP, user]. z is zero elsewhere."""
    weights: Tensor
    """[drop, user], of mean 1 in each drop unless all are zero."""
    coherent: bool
    """Whether a stream's contributions from several APs add in amplitude, or else in power."""

    def take(self, index: slice) -> "Problem":
        """Some of the drops."""
        return Problem(self.h[index], self.serving[index], self.weights[index], self.coherent)

    def double(self) -> "Problem":
        """With complex128 channels, for scoring: deep nulls cancel in float32."""
        return self._replace(h=self.h.to(torch.complex128))
