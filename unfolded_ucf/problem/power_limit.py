"""The power constraint, which every solver, layer and check takes from here."""

import torch
from torch import Tensor

from unfolded_ucf.base.arithmetic import energy


class PowerLimit:
    """Each AP sends a power of at most 1 over all its streams, which is the paper's (10b).

    Precoders z are [..., stream, chain] here, and their leading axes run over the APs.
    """

    def usage(self, z: Tensor) -> Tensor:
        """Return the share of its limit that each AP uses, shaped as the leading axes."""
        return energy(z).sum(-1)

    def enforce(self, z: Tensor) -> Tensor:
        """Scale down the precoders of each AP that is over its limit."""
        return z * back_off(self.usage(z))[..., None, None]

    def fit(self, z: Tensor) -> Tensor:
        """Scale down to this limit some precoders that were found under `PER_AP`."""
        return z

    def take(self, index: slice | Tensor) -> "PowerLimit":
        """Return the limit of some of a problem's rows."""
        return self

    def exhaust(self, z: Tensor) -> Tensor:
        """Scale each AP's precoders so that it is at its limit, unless it is silent."""
        return normalised(z, self.usage(z)[..., None, None])

    def largest_gain(self, gradient: Tensor) -> Tensor:
        """Return each AP's largest Re gᴴz over all z within the limit, which is ‖g‖."""
        return energy(gradient.flatten(-2)).sqrt()


PER_AP = PowerLimit()


def back_off(usage: Tensor) -> Tensor:
    """Return the factor on an AP's precoders that brings this usage of its limit down to 1."""
    return usage.clamp_min(1).rsqrt()


def normalised(z: Tensor, power: Tensor) -> Tensor:
    """Return z / √power, and z itself where the power is zero."""
    return z * torch.where(power > 0, power, 1).rsqrt()
