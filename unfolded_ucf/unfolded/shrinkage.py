"""A learned second look at the estimates, which knows what white error does not.

A mmWave channel lies in a few beams. So a beam whose estimate stands far above its error is better
than the estimator thinks, and one that does not is mostly noise.
"""

import torch
from torch import nn

from unfolded_ucf.base.arithmetic import squared
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.unfolded import feature_scaling as scaled
from unfolded_ucf.unfolded.mlp import Mlp


class Shrinkage(nn.Module):
    """Each AP scales each entry of its estimates, and their errors' variance, once, by an MLP."""

    def __init__(self, hidden: int, generator: torch.Generator) -> None:
        super().__init__()
        self.mlp = Mlp(3, hidden, 2, generator)

    def forward(self, downlink: Downlink) -> Downlink:
        """Return the problem with better estimates, or as it is if their errors are not known."""
        if downlink.error is None:
            return downlink
        error = downlink.error[..., None, None].to(downlink.h.real.dtype)
        snr = (squared(downlink.h) / (error + 1e-9)).clamp_max(1e6)
        log_gain, log_error = self.mlp(
            beam_snr=scaled.ESTIMATE_SNR(snr + 1e-4),
            mean_snr=scaled.ESTIMATE_SNR(snr.mean((3, 4), keepdim=True) + 1e-4),
            error=scaled.ERROR_SUM(error + 1e-3),
        )
        error = (error * log_error.exp()).mean((3, 4))
        return downlink._replace(h=downlink.h * log_gain.exp(), error=error)
