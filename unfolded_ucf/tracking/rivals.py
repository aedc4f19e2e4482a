"""What the tracker's rivals get in slots: smoothed estimates, and settings that are tuned."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_ucf.beams.beamspace import onto_new_beams
from unfolded_ucf.classical.linear import rzf
from unfolded_ucf.classical.wsmse import Wsmse, WsmseIteration
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.power_limit import PER_AP
from unfolded_ucf.tracking.episodes import Episodes
from unfolded_ucf.unfolded.prediction import Belief, Predictor
from unfolded_ucf.unfolded.tracker import NUDGE

SMOOTHINGS: tuple[float | str, ...] = 0.0, 0.5, 0.8, 0.95, "doppler"
CHOICES: dict[str, tuple[Any, ...]] = {
    "noise_db": (5, 10, 15, 20, 25),
    "step": (0.5, 0.25, 0.1),
    "error_factor": (1.0, 0.3, 0.1, 0.03, 0.01),
}
"""The values that are tried after a setting's default, in this order."""


class Tuning(NamedTuple):
    """A rival's settings."""

    smoothing: float | str = 0.0
    """The forgetting factor of the estimates' running mean; or the tracker's own predictor."""
    step: float = 1.0
    """The share of an iteration's move that is taken, on measured gains."""
    noise_db: float = 0
    """The method assumes this much more noise, and so spends less on nulls that will not hold."""
    error_factor: float = 3.0
    """A method for estimates is told this multiple of the errors' variance."""


def best_tuning(names: Sequence[str], value: Callable[[Tuning], float]) -> Tuning:
    """For each smoothing, move each of the other named settings for as long as that gains."""
    ends = {}
    for smoothing in SMOOTHINGS:
        highest = value(best := Tuning(smoothing))
        for name in names:
            for choice in CHOICES.get(name, ()):
                if not (found := value(other := best._replace(**{name: choice}))) > highest:
                    break
                best, highest = other, found
        ends[best] = highest
    return max(ends, key=ends.__getitem__)


def smoothed(episodes: Episodes, smoothing: float | str, predictor: Predictor) -> Episodes:
    """Replace each slot's estimates by a prediction from all so far."""
    now = episodes.at(1)
    error = now.known.error_or_zero
    belief = Belief.first(h := now.known.flat_h, error)
    found = [h, h]
    for slot in range(2, episodes.slots):
        last, now = now, episodes.at(slot)
        estimate = now.known.flat_h
        if not last.beams.equal(now.beams):
            belief = belief.on_new_beams(last.beams, now.beams, Belief.first(estimate, error))
            h = onto_new_beams(h, last.beams, now.beams, estimate)
        if isinstance(smoothing, str):
            belief, (_, h, _) = predictor(belief, estimate, error)
        else:
            h = estimate + min(smoothing, 1 - 1 / slot) * (h - estimate)
        found.append(h)
    known = episodes.problem.known._replace(h=episodes.joined(found)[:, :, :, None])
    return episodes._replace(problem=episodes.problem._replace(known=known))


def as_told(known: Downlink, tuning: Tuning) -> Downlink:
    """Pose the problem with that much more noise, and that multiple of the errors."""
    gain = 10 ** (-tuning.noise_db / 20)
    error = known.error_or_zero * (tuning.error_factor * gain**2)
    return known._replace(h=known.h * gain, error=error)


def tracked_by_wsmse(episodes: Episodes, solver: Wsmse, tuning: Tuning) -> Tensor:
    """Run one iteration a slot from `rzf_equal`, with the measured gains in place of X."""

    def begin(known: Downlink) -> tuple[Tensor, Tensor]:
        return (z := rzf(known.with_ap_limit(), equal_power=True)), z

    def step(
        z: Tensor, known: Downlink, gains: Tensor, old: Tensor, new: Tensor
    ) -> tuple[Tensor, Tensor]:
        if not old.equal(new):
            z = PER_AP.enforce(onto_new_beams(z, old, new, torch.zeros_like(z)))
        if gains.isnan().any():  # the first report is still on its way
            return z, z
        plain = known.with_ap_limit().without_errors()._replace(coherent_share=1.0).double()
        iteration = WsmseIteration(plain, solver)
        measured = (gains + NUDGE * torch.eye(gains.shape[1], device=gains.device)).to(plain.h)
        last, noise = iteration.aps.sparse(z.to(plain.h)), 10 ** (tuning.noise_db / 10)
        z = iteration.dense(iteration.update(last, None, tuning.step, noise, measured)).to(z)
        return z, z

    return episodes.run(begin, step)
