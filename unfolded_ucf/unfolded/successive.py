"""Noncoherent signals to users with several antennas, who decode their APs one after another.

A user's APs send independent signals, which one combiner cannot all receive. So a stream is split
into parts, each with some of its APs and a combiner of its own. The user takes each part away
once it has decoded it. With one AP a part, the parts' rates add up to the log-determinant.
"""

import torch
from torch import Tensor

from unfolded_ucf.base.arithmetic import energy
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.unfolded.air import AirInterface
from unfolded_ucf.unfolded.links import Links


def most_parts(user_antennas: int, streams: int) -> int:
    """Give a user twice as many parts in all as it has antennas, but a stream from 4 to 16.

    The layers' work grows with the parts, so larger clusters have several APs in one.
    """
    return min(16, max(4, 2 * user_antennas // streams))


def in_parts(downlink: Downlink, parts: int) -> Downlink:
    """Deal each stream's APs out to parts, strongest first. A user's streams are [part, stream]."""
    streams = downlink.per_stream()
    strength = energy(streams.flat_h.detach()).where(streams.serving, -1)
    rank = strength.argsort(dim=1, descending=True, stable=True).argsort(1)
    masks = [streams.serving & (rank % parts == part) for part in range(parts)]
    sends = torch.cat([mask.unflatten(2, (-1, downlink.streams)) for mask in masks], 3)
    modes = downlink.modes.repeat(1, 1, parts, 1) * sends.any(1)[..., None]
    return downlink._replace(modes=modes, sends=sends.flatten(2))


def joined_parts(z: Tensor, downlink: Downlink) -> Tensor:
    """Return precoders z [row, AP, user · part · stream, chain] as those of the whole streams."""
    if z.shape[2] == (users := downlink.h.shape[2]) * downlink.streams:
        return z
    return z.unflatten(2, (users, -1, downlink.streams)).sum(3).flatten(2, 3)


class SuccessiveAir(AirInterface):
    """The air of users with that many streams or parts, of which only the later ones interfere."""

    def __init__(self, streams: int, robust: bool) -> None:
        super().__init__(0.0, robust)
        self._streams = streams

    def split(self, received: Tensor, noise: Tensor | float) -> tuple[Tensor, Tensor]:
        interferes = self._interferes(received.shape[1], received)
        return received.diagonal(dim1=1, dim2=2), noise + (received * interferes).sum(-1)

    def leaks(self, links: Links, gains: Tensor) -> tuple[Tensor, Tensor]:
        return self._interferes(gains.shape[2], gains)[None, None, :, None], gains

    def best_combiners(self, links: Links, z: Tensor, users: int, margin: float) -> Tensor:
        """Take no margin on the noise. With one, all parts would point the same way."""
        return self.covariances(links, z, users, 1.0).combiners(0.0, successive=True)

    def _interferes(self, count: int, like: Tensor) -> Tensor:
        """Return 1 where a stream interferes at a combiner, [combiner, stream]."""
        stream = torch.arange(count, device=like.device)
        user = stream // self._streams
        return ((user[:, None] != user) | (stream[:, None] < stream)).to(like.dtype)
