"""When a row leaves the network: at the end of any block of layers, once it is finished.

All that this needs, the users measure anyway. docs/network.md has the rule and its reasons.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from unfolded_ucf.base.errors import warn
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.power_limit import PER_AP
from unfolded_ucf.problem.progress import Progress
from unfolded_ucf.problem.rates import rate
from unfolded_ucf.unfolded.air import Measurement
from unfolded_ucf.unfolded.links import Links

if TYPE_CHECKING:
    from unfolded_ucf.unfolded.link_network import LinkNetwork

SILENT_SINR = 0.1
"""A stream under this SINR has been given up, so interference takes nothing from it."""
SMALL_LOSS = 0.01
"""A row that loses less than this share to interference is finished."""
SMALL_GAIN = 0.003
"""So is one that gained less than this share in its last block: it will keep what is left."""


class Iterates:
    """Yields the link vector z of the start and of each layer, until all rows have left.

    A row that has left keeps the best z of its exits. z is not yet `fit` to each antenna's limit.
    """

    def __init__(self, network: "LinkNetwork", links: Links, downlink: Downlink) -> None:
        self._network, self._links, self._downlink = network, links, downlink
        self.progress: Progress | None = None
        """That of the last z, if the network has exits."""

    def __iter__(self) -> Iterator[Tensor]:
        network, links, downlink = self._network, self._links, self._downlink
        stage = network.first_stage(links, downlink)
        if not network.spec.max_layers:
            yield stage.state.z
            for number in range(network.spec.layers):
                yield (stage := network.advance(links, stage, number, downlink)).state.z
            return
        kept, kept_value = stage.state.z, links.weights.new_zeros(len(links.ap))
        rows = torch.arange(len(kept), device=kept.device)
        layers, loss, gain = self.progress = Progress(0 * rows, kept_value * 0, kept_value + 1)
        yield kept
        for number in range(network.spec.max_layers):
            stage = network.advance(links, stage, number, downlink)
            layers[rows] = number + 1
            if number + 1 not in network.spec.exits:
                yield kept.index_copy(0, rows, stage.state.z)
                continue
            with torch.no_grad():
                value, lost = _value_and_loss(network.measured(links, stage, downlink), downlink)
            value, lost = links.air.send((value, lost), len(rows) * exit_scalars(downlink))
            if is_later := number + 1 > network.spec.exits[0]:
                gain[rows] = _share(value - kept_value[rows], value)
            better = gain[rows] > 0
            kept = kept.index_copy(0, rows[better], stage.state.z[better])
            kept_value[rows[better]], loss[rows[better]] = value[better], lost[better]
            yield kept
            # The antennas' weights settle slowly, which costs power and shows as no interference.
            is_settled = is_later or downlink.power_limit is PER_AP
            goes_on = ((loss[rows] > SMALL_LOSS) | (not is_settled)) & (gain[rows] > SMALL_GAIN)
            if not len(rest := goes_on.nonzero()[:, 0]):
                return
            rows, links, downlink = rows[rest], links.take(rest), downlink.take(rest)
            stage = stage.map(lambda x: x[rest])  # noqa: B023


def is_unfinished(loss: Any, gain: Any) -> Any:
    """Tell, from numbers or arrays of a `Progress`, which rows may be far from the best rate."""
    return (loss > 0.2) | ((loss > 0.02) & (gain > SMALL_GAIN) & (gain < 1))


def warn_of_unfinished(count: int, rows: int) -> None:
    """Warn if so many of the rows are unfinished."""
    if count:
        warn(
            f"the network left {count:,} of {rows:,} drop(s) unfinished, as their users still lose "
            "rate to interference: compare with the method lbfgs, and give it 1,000 iterations"
        )


def exit_scalars(downlink: Downlink) -> int:
    """Count what crosses the air at an exit: two rates from each user, and the verdict back."""
    return 2 * downlink.weights.shape[1] + 1


def _value_and_loss(measured: Measurement, downlink: Downlink) -> tuple[Tensor, Tensor]:
    """Return the objective f(R), and f(R′) / f(R) − 1 for the rates R′ with no leaks: [row]."""
    _, wanted, interference, from_errors = measured
    alone = torch.where(wanted > SILENT_SINR * interference, 1 + from_errors, interference)
    rates = rate(wanted, torch.stack([interference, alone]))
    value, free = downlink.value(rates.unflatten(-1, (-1, downlink.streams)).sum(-1)).to(
        rates.dtype
    )
    return value, _share(free - value, value)


def _share(part: Tensor, value: Tensor) -> Tensor:
    return part / (value.abs() + 1e-30)
