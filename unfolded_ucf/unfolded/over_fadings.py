"""The layers under the hardening bound, whose means join all the fadings of a drop."""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.hardening import joint_gains, mean_gain_and_interference, mean_over
from unfolded_ucf.problem.link_layout import largest_cluster
from unfolded_ucf.unfolded.air import AirInterface, HardeningAir
from unfolded_ucf.unfolded.links import Links, dense_precoders

if TYPE_CHECKING:
    from unfolded_ucf.unfolded.link_network import LinkNetwork


def iterates_over_fadings(
    network: "LinkNetwork", downlink: Downlink, rows_at_once: int
) -> Iterator[Callable[[], Tensor]]:
    """Yield, for the start and each layer, a function that gives z [row, AP, stream, chain].

    A layer is one pass over the rows, after which the means are taken anew. Between passes only
    the precoders are kept, and not the links, which hold far more.
    """
    (count, aps, *_), members = downlink.h.shape, largest_cluster(downlink)
    rows = [slice(first, first + rows_at_once) for first in range(0, count, rows_at_once)]
    parts = [network.as_seen(downlink.take(each)) for each in rows]

    @lru_cache(1)  # so that a single part is gathered only once
    def links_of(n: int) -> Links:
        return network.links_of(parts[n], members, AirInterface(1.0, network.spec.robust))

    layouts, states = [], []
    for n, part in enumerate(parts):
        layouts.append(links_of(n).ap)
        states.append(network.first_stage(links_of(n), part))

    def dense(precoders: list[Tensor]) -> Iterator[Tensor]:
        return (dense_precoders(z, ap, aps) for z, ap in zip(precoders, layouts, strict=True))

    for number in range(network.spec.layers + 1):
        precoders = [stage.state.z for stage in states]
        yield partial(lambda z: torch.cat([*dense(z)]), precoders)
        if number < network.spec.layers:
            means = _means(parts, dense(precoders), downlink.fadings)
            for n, (part, each) in enumerate(zip(parts, rows, strict=True)):
                air = HardeningAir(*(x[each] for x in means))
                states[n] = network.advance(links_of(n)._replace(air=air), states[n], number, part)


def _means(parts: list[Downlink], precoders: Iterator[Tensor], fadings: int) -> list[Tensor]:
    """Return the arguments of `HardeningAir` for all rows."""
    gains, from_errors = [], []
    for part, z in zip(parts, precoders, strict=True):
        gains.append(joint_gains(part.flat_h, z))
        from_errors.append(part.noise(z, 0.0) + torch.zeros_like(part.weights))
    errors = mean_over(fadings, torch.cat(from_errors))
    mean, interference = mean_gain_and_interference(torch.cat(gains), fadings, 1 + errors)
    return [mean.to(z.dtype), interference.to(errors.dtype), errors]
