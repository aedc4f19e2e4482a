"""Training a tracker: through whole episodes, on the rates of every slot."""

import torch
from torch import Tensor

from unfolded_ucf.channels.randomness import complex_normal, seeded_generator
from unfolded_ucf.methods.registry import METHODS
from unfolded_ucf.problem.beamspace_problem import BeamspaceProblem
from unfolded_ucf.problem.receivers import user_rates
from unfolded_ucf.tracking.episodes import Episodes, second_half
from unfolded_ucf.training.config import Training
from unfolded_ucf.training.module import RateMaximiser
from unfolded_ucf.unfolded.checkpoints import Checkpoint
from unfolded_ucf.unfolded.network import Network
from unfolded_ucf.unfolded.tracker import Track, TrackerNetwork

REFERENCE = "rzf_equal"
"""Validation compares with this, on the last slot's estimates as they are."""
GROWTH = 3.0
"""Going back through the slots, a drop's gradient may grow to this multiple of the last slot's."""


class GradientLimit:
    """Clips the gradient of each drop's precoders, slot by slot.

    A few drops are chaotic, and their gradients grow by many orders over an episode. They would
    drown those of the rest, and lead training to where all drops are chaotic.
    """

    def __init__(self) -> None:
        self._most: Tensor | None = None

    def __call__(self, track: Track) -> None:
        for x in (track.z, track.move) if track.z.requires_grad else ():
            x.register_hook(self._clipped)

    def _clipped(self, gradient: Tensor) -> Tensor:
        norm = torch.linalg.vector_norm(gradient, dim=(1, 2, 3), keepdim=True)
        self._most = GROWTH * norm if self._most is None else self._most
        return gradient * (self._most / (norm + 1e-30)).clamp_max(1)


class EpisodeMaximiser(RateMaximiser):
    """A batch's rows are its drops' slots. Where a network has layers, a tracker has those."""

    def __init__(self, start: Checkpoint, config: Training, slots: int) -> None:
        super().__init__(start, config)
        self.slots = slots

    def reference(self, first: BeamspaceProblem) -> str:
        return REFERENCE

    def losses(self, batch: BeamspaceProblem) -> tuple[Tensor, Tensor]:
        """A slot counts in proportion to its number: the level matters more than the start."""
        generator = seeded_generator(self.config.seed, "train", self.step, self.global_rank, "air")
        rates = self._rates(batch, self.network, generator)
        utility = self.utility(rates, batch.true).unflatten(0, (-1, self.slots))
        weights = torch.arange(1.0, self.slots + 1, device=utility.device)
        return -(utility * weights).sum(1) / weights.sum(), batch.true.value(rates.detach())

    def curve(self, chunks: list[BeamspaceProblem], network: Network) -> list[float]:
        """Return the mean objective in each slot; in the last, that of the second half."""
        generator = seeded_generator(self.config.seed, "validation", "air")
        values = [c.true.value(self._rates(c, network, generator)) for c in chunks]
        means = torch.cat(values).unflatten(0, (-1, self.slots)).mean(0)
        return [*means[:-1].tolist(), float(means[second_half(self.slots)].mean())]

    def baselines(self, chunks: list[BeamspaceProblem], untrained: Network) -> dict[str, float]:
        values = [c.true.value(c.rates(METHODS[REFERENCE](c.known).z)) for c in chunks]
        late = torch.cat(values).unflatten(0, (-1, self.slots))[:, second_half(self.slots)]
        return {"untrained": self.curve(chunks, untrained)[-1], REFERENCE: float(late.mean())}

    def _rates(
        self, batch: BeamspaceProblem, network: Network, generator: torch.Generator
    ) -> Tensor:
        assert isinstance(network, TrackerNetwork)
        rows, users = batch.true.weights.shape
        noise = complex_normal(generator, rows // self.slots, self.slots, 1, users, users)
        episodes = Episodes(batch, self.config.feedback, noise.to(self.device))
        return user_rates(batch.true, episodes.tracked_by(network, GradientLimit()))
