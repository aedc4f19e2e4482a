"""How positive quantities enter the MLPs: as logarithms, brought to about ±1.

Trained models depend on these numbers. Each centre and width is in nepers, with noise and power 1.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class LogScale(NamedTuple):
    """The map x ↦ (ln x − centre) / width."""

    centre: float
    width: float

    def __call__(self, x: Tensor) -> Tensor:
        return (torch.log(x + 1e-9) - self.centre) * (1 / self.width)


SNR = LogScale(centre=6, width=4)  # 26 dB, give or take 17
LEAKAGE_GAIN = LogScale(centre=8, width=4)
INTERFERENCE = LogScale(centre=1, width=2)
USER_WEIGHT = LogScale(centre=0, width=1.5)
CLUSTER = LogScale(centre=1, width=1)
LOAD = LogScale(centre=0.5, width=1)
LINK_POWER = LogScale(centre=-2, width=2)
AP_POWER = LogScale(centre=-1, width=1.5)
MULTIPLIER = LogScale(centre=-2, width=3)
DAMPING = LogScale(centre=-1, width=2)
OWN_CURVATURE = LogScale(centre=-1, width=3)
KKT_RESIDUAL = LogScale(centre=0, width=4)
LAST_MOVE = LogScale(centre=-5, width=3)
ERROR_SHARE = LogScale(centre=-2, width=2)
OWN_ERROR = LogScale(centre=-5, width=3)
ERROR_SUM = LogScale(centre=0, width=4)
ESTIMATE_SNR = LogScale(centre=0, width=2.5)
BEAM_SNR = LogScale(centre=2, width=3)
SURPRISE = LogScale(centre=0.5, width=1)
DRIFT = LogScale(centre=-3, width=3)
RATE = LogScale(centre=1.5, width=1.5)
