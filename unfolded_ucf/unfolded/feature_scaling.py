"""How positive quantities enter the MLPs: as logarithms, brought to about ±1.

Trained models depend on these numbers. Each centre and width is in nepers, with noise and power 1.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Level(NamedTuple):
    """x ↦ (ln x − centre) / width."""

    centre: float
    width: float

    def __call__(self, x: Tensor) -> Tensor:
        return (torch.log(x + 1e-9) - self.centre) * (1 / self.width)


SNR = Level(centre=6, width=4)
"""Of a channel or a user: 26 dB, give or take 17."""
EXPOSURE = Level(centre=8, width=4)
"""How strongly an AP reaches the users that a link does not serve."""
INTERFERENCE = Level(centre=1, width=2)
USER_WEIGHT = Level(centre=0, width=1.5)
CLUSTER = Level(centre=1, width=1)
LOAD = Level(centre=0.5, width=1)
LINK_POWER = Level(centre=-2, width=2)
AP_POWER = Level(centre=-1, width=1.5)
MULTIPLIER = Level(centre=-2, width=3)
STIFFNESS = Level(centre=-1, width=2)
OWN_CURVATURE = Level(centre=-1, width=3)
"""‖h_i‖² / T_i."""
UNSETTLED = Level(centre=0, width=4)
"""The squared gradient that the power constraint does not explain, over the stiffness squared."""
MOVED = Level(centre=-5, width=3)
"""The squared change of a link's precoder in the layer before."""
MISSED = Level(centre=-2, width=2)
"""The share of a user's interference that comes from the estimates' errors."""
OWN_ERROR = Level(centre=-5, width=3)
RISK = Level(centre=0, width=4)
OVER_ERROR = Level(centre=0, width=2.5)
"""An estimate's power over its error's."""
RATE = Level(centre=1.5, width=1.5)
"""A user's, in bit/s/Hz."""
