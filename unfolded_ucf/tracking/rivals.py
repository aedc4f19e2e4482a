"""What the tracker's rivals get in slots: smoothed estimates, and settings that are tuned."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_ucf.base.arithmetic import squared
from unfolded_ucf.beams.beamspace import onto_new_beams
from unfolded_ucf.classical.linear import rzf
from unfolded_ucf.classical.wsmse import Wsmse, WsmseIteration
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.power_limit import PER_AP
from unfolded_ucf.tracking.episodes import Episodes
from unfolded_ucf.unfolded.prediction import Belief, Predictor
from unfolded_ucf.unfolded.tracker import NUDGE

DOPPLER = "doppler"
CHOICES = {
    "smoothing": (0.0, 0.5, 0.75, 0.9, DOPPLER),
    "step": (1.0, 0.5, 0.25, 0.1),
    "noise_db": (0, 5, 10, 15, 20),
    "error_factor": (1.0, 0.3, 0.1, 3.0),
}
SURPRISE_RATE = 0.2


class Tuning(NamedTuple):
    """A rival's settings, each of which is one of its `CHOICES`."""

    smoothing: float | str = 0.0
    """The forgetting factor of the estimates' running mean; or the tracker's own predictor."""
    step: float = 1.0
    """The share of an iteration's move that is taken, on measured gains."""
    noise_db: float = 0
    """The method assumes this much more noise, and so spends less on nulls that will not hold."""
    error_factor: float = 1.0
    """A method for estimates is told this multiple of the errors' variance."""


def best_tuning(names: Sequence[str], value: Callable[[Tuning], float]) -> Tuning:
    """Find the best choice of each of these settings in turn, and go over them all twice."""
    values = {(best := Tuning()): value(best)}
    for name in [*names] * 2:
        for choice in CHOICES[name]:
            if (other := best._replace(**{name: choice})) not in values:  # type: ignore[arg-type]
                values[other] = value(other)
        best = max(values, key=values.__getitem__)
    return best


def smoothed(episodes: Episodes, smoothing: float | str, predictor: Predictor) -> Episodes:
    """Replace each slot's estimates by a prediction from all so far, and their errors by its own.

    That error is by how much the last predictions missed the estimates, less the estimates' own
    variance; but at least a tenth of that variance.
    """
    columns = zip(*_predictions(episodes, smoothing, predictor), strict=True)
    h, error = (torch.stack([first, first, *rest], 1).flatten(0, 1) for first, *rest in columns)
    known = episodes.problem.known._replace(h=h[:, :, :, None], error=error)
    return episodes._replace(problem=episodes.problem._replace(known=known))


def _predictions(
    episodes: Episodes, smoothing: float | str, predictor: Predictor
) -> Iterator[tuple[Tensor, Tensor]]:
    now = episodes.at(1)
    error = now.known.error_or_zero
    belief, surprise = Belief.first(now.known.flat_h, error), 2 * error
    yield (h := belief.ahead), error
    for slot in range(2, episodes.slots):
        last, now = now, episodes.at(slot)
        estimate = now.known.flat_h
        if not last.beams.equal(now.beams):
            belief = belief.on_new_beams(last.beams, now.beams, Belief.first(estimate, error))
            h = onto_new_beams(h, last.beams, now.beams, estimate)
        surprise = surprise.lerp(squared(estimate - h).mean(-1), SURPRISE_RATE)
        if isinstance(smoothing, str):
            belief, (_, h, _) = predictor(belief, estimate, error)
        else:
            h = estimate + min(smoothing, 1 - 1 / slot) * (h - estimate)
        yield h, (surprise - error).maximum(0.1 * error)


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
