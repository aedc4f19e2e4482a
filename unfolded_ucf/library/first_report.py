"""A tracker's first report, against the gains that its own estimate gives.

Gains in another convention or unit raise no error, and the rate just collapses.
"""

import torch
from torch import Tensor

from unfolded_ucf.base.arithmetic import squared
from unfolded_ucf.base.errors import warn

_FIX = "give gains[drop, user, stream] = Σ hᴴw in √W, or Σ hᵀw with conjugate=True"


@torch.no_grad()
def warn_of_first_report(gains: Tensor, expected: Tensor, noise_w: float) -> None:
    """Warn if the gains [drop, user, stream] seem scaled, transposed or conjugated. NaN is lost."""
    gains = gains.to(expected).nan_to_num(0, 0, 0)
    is_own = torch.eye(gains.shape[-1], dtype=torch.bool, device=gains.device)
    heard = is_own & (gains != 0)
    power, expected_power = squared(gains[heard]).sum(), squared(expected[heard]).sum()
    if power > 1000 * (expected_power + noise_w * heard.sum()) or 1000 * power < expected_power:
        warn(f"the first gains are over 30 dB from what the estimate gives: {_FIX}")

    def agreement(x: Tensor) -> float:
        """Sum the cosines of the leaks' angles to the expected ones."""
        return float((x.sgn() * expected.sgn().conj()).real.masked_fill(is_own, 0).sum())

    chance = 4 * float(((gains != 0) & ~is_own).sum()) ** 0.5  # four standard deviations
    readings = {"transposed": gains.mT, "conjugated": gains.conj()}
    readings["transposed and conjugated"] = gains.mH
    name = max(readings, key=lambda key: agreement(readings[key]))
    if agreement(readings[name]) > agreement(gains) + chance:
        warn(f"the first gains fit the estimate far better if they are {name}: {_FIX}")
