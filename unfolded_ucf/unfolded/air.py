"""The one boundary between users and APs. All that crosses the air passes through here."""

from typing import TYPE_CHECKING, NamedTuple, TypeVar

import torch
from torch import Tensor

from unfolded_ucf.base.arithmetic import squared
from unfolded_ucf.problem.link_layout import cluster_members, members_in_turns
from unfolded_ucf.problem.rates import rate, split_powers
from unfolded_ucf.problem.receivers import Covariances, parts_in_power
from unfolded_ucf.problem.reweighting import BROADCAST_MEANS
from unfolded_ucf.unfolded.state import Feedback

if TYPE_CHECKING:
    from unfolded_ucf.unfolded.links import Links

Message = TypeVar("Message")


class Measurement(NamedTuple):
    """What the users measure of some precoders. The last three fields are [drop, user]."""

    gains: Tensor
    """X_ki, as link gains: h_klᴴ z_il, which for coherent signals is summed over the APs l."""
    wanted: Tensor
    interference: Tensor
    """The power of the other streams, of the noise, and of `from_errors`."""
    from_errors: Tensor | float
    """Σ_l ε_kl p_l, the power that arrives through the errors of the APs' estimates."""


class AirInterface:
    """Makes each measurement, carries each message, and counts the real `scalars` that are sent.

    An AP learns of other APs' channels only through what `send` returns. Measurements here are
    exact and come from the channels as the APs know them. For noisy ones, override
    `received_gains`; for quantised or late messages, override `send`.
    """

    def __init__(self, coherent_share: float, robust: bool = False) -> None:
        """With `robust`, the errors of the APs' estimates count as interference."""
        self.coherent_share, self.coherent = coherent_share, coherent_share > 0
        self.robust, self.scalars = robust, 0

    @property
    def has_phase_errors(self) -> bool:
        return 0 < self.coherent_share < 1

    def send(self, message: Message, scalars: int) -> Message:
        """Deliver a message of that many real numbers. A broadcast counts once."""
        if not torch.compiler.is_compiling():  # a changing count would compile each layer anew
            self.scalars += scalars
        return message

    def received_gains(self, links: "Links", z: Tensor) -> Tensor:
        """Return the gains X_ki that the users observe of the link vector z."""
        gains = links.gains(z)
        return gains.sum(3, keepdim=True) if self.coherent else gains

    def measure(self, links: "Links", z: Tensor) -> Measurement:
        """Let each user measure its signal and its interference. Nothing is sent yet."""
        gains = self.received_gains(links, z)
        received = (gains * gains).sum((1, 3))
        if self.has_phase_errors:  # then this is the mean over the phases
            share = self.coherent_share
            received = share * received + (1 - share) * links.gains(z).square().sum((1, 3))
        wanted, interference = self.split(received, links.noise)
        if not self.robust:
            return Measurement(gains, wanted, interference, 0.0)
        from_errors = links.error_interference(z)
        return Measurement(gains, wanted, interference + from_errors, from_errors)

    def split(self, received: Tensor, noise: Tensor | float) -> tuple[Tensor, Tensor]:
        """Divide powers [drop, user, stream] into the wanted one, and the rest with the noise."""
        return split_powers(received, noise)

    def known_gain(self, links: "Links", gains: Tensor) -> Tensor:
        """Return the part of its own gain that each link's user knows, and so can decode."""
        return links.own_gain(gains)

    def leaks(self, links: "Links", gains: Tensor) -> tuple[Tensor, Tensor]:
        """Return a mask of the gains that interfere, and the gains less what users know of them."""
        return 1 - links.is_own[:, :, :, :1], gains

    def feed_back(self, feedback: Feedback) -> Feedback:
        """Send the users' reports. Noncoherent gains are each AP's own, and cost nothing."""
        free = None if self.coherent else getattr(feedback, "gains", None)
        fields = feedback if isinstance(feedback, tuple) else ()  # a variant may report any object
        sent = [x.numel() for x in fields if isinstance(x, Tensor) and x is not free]
        return self.send(feedback, sum(sent))

    def gain_changes(self, links: "Links", change: Tensor) -> Tensor:
        """Report how the gains have changed, after some APs changed their precoders by so much."""
        gains = self.received_gains(links, change)
        return self.send(gains, gains.numel())

    def rates(self, links: "Links", z: Tensor, users: int) -> Tensor:
        """Share each user's rate [drop, user] over all its streams, to set the fair weights."""
        _, wanted, interference, _ = self.measure(links, z)
        rates = rate(wanted, interference).unflatten(1, (users, -1)).sum(-1)
        return self.send(rates, len(rates) * (users + BROADCAST_MEANS))

    def combiners(self, links: "Links", z: Tensor, last: Tensor, margin: float) -> Tensor:
        """Report the users' MMSE combiners for the link vector z, under the noise times `margin`.

        They keep the phase of the `last` ones, so that what a layer remembers of the gains holds.
        """
        new = self.best_combiners(links, z, last.shape[1], margin)
        overlap = (new.conj() * last).sum(-1, keepdim=True) + 1e-12
        return self.send(new * overlap * squared(overlap).rsqrt(), 2 * new.numel())

    def best_combiners(self, links: "Links", z: Tensor, users: int, margin: float) -> Tensor:
        """Let each user find the combiners with the highest SINR. Nothing is sent yet."""
        return self.covariances(links, z, users, margin).combiners(self.coherent_share)

    def covariances(self, links: "Links", z: Tensor, users: int, margin: float) -> Covariances:
        """Let each user measure what arrives at its antennas, over the links alone."""
        gains = torch.complex(*links.antenna_gains(z).unbind(1)).mT.unflatten(1, (users, -1))
        noise = links.noise * margin
        if self.robust:
            noise = noise + links.error_interference(z).unflatten(1, (users, -1))[..., 0]
        return Covariances.of(parts_in_power(gains, self.coherent_share, -1), noise)

    def assign_turns(self, h: Tensor, serving: Tensor, members: int, turns: int) -> Tensor:
        """List each link's AP, turn by turn, from real channels [drop, AP, user, chain, 2].

        A user ranks its APs when its cluster forms, which all methods need and none counts.
        """
        if turns == 1 or not self.coherent:
            return cluster_members(serving, members)
        strength = h.detach().square().sum((3, 4))
        return self.send(members_in_turns(strength, serving, members, turns), 0)


class HardeningAir(AirInterface):
    """The air of one layer under the hardening bound, with its means over the drop's fadings.

    They are the gain m and the powers of a `Measurement`, all [row, user]. What a user's own gain
    differs from m is one more leak.
    """

    def __init__(self, mean: Tensor, interference: Tensor, from_errors: Tensor) -> None:
        super().__init__(1.0)
        self._mean = torch.stack([mean.real, mean.imag], 1)[:, :, None, None]
        self._powers = squared(mean), interference, from_errors

    def measure(self, links: "Links", z: Tensor) -> Measurement:
        return Measurement(self.received_gains(links, z), *self._powers)

    def known_gain(self, links: "Links", gains: Tensor) -> Tensor:
        return self._mean

    def leaks(self, links: "Links", gains: Tensor) -> tuple[Tensor, Tensor]:
        is_own = links.is_own[:, :, :, :1]
        return torch.ones_like(is_own), gains - is_own * self._mean


class MeasuredAir(AirInterface):
    """The air of one slot, in which the users have measured `gains`, complex [drop, user, stream].

    Nothing here is worked out from the APs' channels. What their errors cause is in the gains.
    """

    def __init__(self, gains: Tensor) -> None:
        super().__init__(1.0)
        self._gains = torch.stack([gains.real, gains.imag], 1)[:, :, :, None]

    def received_gains(self, links: "Links", z: Tensor) -> Tensor:
        return self._gains
