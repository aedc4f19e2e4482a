"""How each AP follows its own channels from slot to slot. See docs/tracking.md.

A beam holds about one path, so its entry turns at that path's Doppler shift. Each AP measures that
turn, averages its estimates along it, and so predicts the next slot.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_ucf.base.arithmetic import squared
from unfolded_ucf.beams.beamspace import onto_new_beams
from unfolded_ucf.unfolded import feature_scaling as scaled
from unfolded_ucf.unfolded.mlp import Mlp

LEAST_ERROR = 0.01
"""This is added to each error's variance, in units of the noise, so that exact estimates serve."""
_UNTRAINED = {
    **{"gain_bias": -0.3, "gain_surprise": 1.0, "gain_last": 0.5},
    **{"surprise_rate": -1.7, "turn_rate": -2.4, "turn_pooled": -3.9, "turn_prior": -1.2},
    "error": -2.3,
}


class Belief(NamedTuple):
    """What an AP keeps of each entry of its channels, [drop, AP, user, chain]."""

    now: Tensor
    """f, the smoothed entry in the slot of the last estimate."""
    ahead: Tensor
    """The same, turned on by one slot."""
    turn: Tensor
    """r, the running mean of y f*, whose angle is the turn of one slot."""
    surprise: Tensor
    """s, the running mean of |y − ahead|²."""
    gain: Tensor
    """K, the weight that the last estimate y got."""

    @staticmethod
    def first(estimate: Tensor, error: Tensor) -> "Belief":
        """Believe one estimate, whose errors have the variance [drop, AP, user]."""
        ones = torch.ones_like(estimate.real)
        surprise = 2 * (error[..., None] + LEAST_ERROR) * ones
        return Belief(estimate, estimate, torch.zeros_like(estimate), surprise, ones)

    def on_new_beams(self, old: Tensor, new: Tensor, fresh: "Belief") -> "Belief":
        """Keep what is known of the beams that stay, and take the others' from `fresh`."""
        pairs = zip(self, fresh, strict=True)
        return Belief._make(onto_new_beams(kept, old, new, first) for kept, first in pairs)


class Prediction(NamedTuple):
    """The channels for a layer, [drop, AP, user, chain], and their errors, [drop, AP, user]."""

    now: Tensor
    ahead: Tensor
    error: Tensor


class Predictor(nn.Module):
    """A first-order filter for each entry, whose gain follows how wrong its predictions were.

    An MLP shifts that gain, and how far the turn is pooled over a link's beams. It also shrinks an
    entry that is mostly noise, and scales the error that the layer is told of.
    """

    def __init__(self, hidden: int, generator: torch.Generator) -> None:
        super().__init__()
        self.steps = nn.Parameter(torch.tensor(list(_UNTRAINED.values()), device="cpu"))
        self.mlp = Mlp(7, hidden, 4, generator)

    def forward(self, last: Belief, estimate: Tensor, error: Tensor) -> tuple[Belief, Prediction]:
        """Take in a new estimate y, whose errors have the variance [drop, AP, user]."""
        bias, by_surprise, by_last, surprise_rate, turn_rate, pooled, prior, told = self.steps
        error, change = error[..., None] + LEAST_ERROR, estimate - last.ahead
        surprise = last.surprise.lerp(squared(change), surprise_rate.sigmoid())
        turn = last.turn + turn_rate.sigmoid() * (estimate * last.now.conj() - last.turn)
        power, link_surprise = squared(last.now) / error, surprise.mean(-1, keepdim=True) / error
        log_gain = (last.gain + 1e-3).log()
        shifts = self.mlp(
            beam_snr=scaled.BEAM_SNR(power + 0.01),
            link_snr=scaled.BEAM_SNR(power.mean(-1, keepdim=True) + 0.01),
            surprise=scaled.SURPRISE(surprise / error + 0.01),
            link_surprise=scaled.SURPRISE(link_surprise + 0.01),
            change=scaled.SURPRISE(squared(change) / error + 0.1),
            drift=scaled.DRIFT(squared(last.ahead - last.now) / error + 1e-3),
            last_gain=log_gain + 1,
        )
        log_surprise = ((surprise / error + link_surprise) / 2 + 0.01).log()
        gain = (bias + by_surprise * log_surprise + by_last * log_gain + shifts[0]).sigmoid()
        now = last.ahead + gain * change
        toward = turn + (pooled + shifts[1]).exp() * turn.mean(-1, True) + prior.exp() * error
        ahead = now * toward * (squared(toward / error) + 1e-6).rsqrt() / error
        shrink, left = shifts[2].exp(), (gain * surprise * (told + shifts[3]).exp()).mean(-1)
        belief = Belief(now, ahead, turn, surprise, gain)
        return belief, Prediction(shrink * now, shrink * ahead, left)

    def learned(self) -> dict[str, float]:
        """Return the parameters by name, without the MLP's."""
        values = zip(_UNTRAINED, self.steps.tolist(), strict=True)
        return {f"predictor_{name}": value for name, value in values}
