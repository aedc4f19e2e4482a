"""The hardening bound as a function for L-BFGS to climb. It joins all the fadings of a drop."""

import torch
from torch import Tensor

from unfolded_ucf.base import limits
from unfolded_ucf.base.arithmetic import squared, value_and_gradient
from unfolded_ucf.classical.link_power import link_power
from unfolded_ucf.classical.preconditioned import LEAST_SLACK, SOFT_MINIMUM, inverse_root, ridge_for
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.hardening import mean_over
from unfolded_ucf.problem.rates import interference_price, rate
from unfolded_ucf.problem.receivers import hardening_terms


class HardeningObjective:
    """Coordinates x [drop, n] around `z`, which are those of `PreconditionedObjective`.

    A user's own stream can disturb it here, so all the links of an AP share one C. A row's links
    are listed as [link, 1], which is what `link_power` takes for [stream, member].
    """

    def __init__(self, downlink: Downlink, z: Tensor, noise: float) -> None:
        self.downlink = downlink = Downlink._make(_detached(x) for x in downlink)
        (rows, self.aps, self.users, chains), z = z.shape, z.detach()
        serving = downlink.serving.flatten(1)
        present, self.pair = serving.byte().topk(max(1, int(serving.sum(1).max())))
        limits.check_matrices(downlink.fadings * self.pair.shape[1], chains)
        self.row, self.ap = torch.arange(rows, device=z.device)[:, None], self.pair // self.users
        self.z = z.flatten(1, 2)[self.row, self.pair]
        self.power = link_power(downlink.power_limit, self.ap[..., None].contiguous(), self.aps, z)
        self.slack = (1 - downlink.power_limit.usage(z)).clamp_min(LEAST_SLACK).sqrt()
        root, self.slack_scale = self._precondition(z, noise)
        self.preconditioner = root[self.row, self.ap] * present[..., None, None]

    def origin(self) -> Tensor:
        """Return x = 0."""
        each = self.slack.new_zeros(len(self.z), 2 * self.z[0].numel() + self.aps)
        return each.view(len(each) // self.downlink.fadings, -1)

    def precoders(self, x: Tensor) -> Tensor:
        """Return the precoders z [row, AP, stream, chain] at x."""
        return self.downlink.power_limit.fit(self._dense(x))

    def tighten(self, x: Tensor) -> bool:
        """Bring a smooth stand-in for the power limit closer to it at x; say if there is one."""
        return self.power.tighten(self._normalised(x)[:, :, None])

    def __call__(self, x: Tensor, noise: float, sharpness: float) -> tuple[Tensor, Tensor]:
        """Return the objective's sum over the fadings, [drop, 1], and its gradient in x."""

        def value_of(x: Tensor) -> Tensor:
            mean, interference = hardening_terms(self.downlink, self._dense(x), noise)
            rates = rate(squared(mean), interference)
            values = self.downlink.objective.smooth(rates, self.downlink.weights, sharpness)
            return values.view(len(x), -1).sum(1, keepdim=True)

        return value_and_gradient(value_of, x)

    def _normalised(self, x: Tensor) -> Tensor:
        move, slack = x.view(len(self.z), -1).tensor_split([-self.aps], 1)
        move = torch.view_as_complex(move.reshape(*self.z.shape, 2).clone())
        y = self.z + (self.preconditioner * move[..., None, :]).sum(-1)
        total = self.power(y[:, :, None])[0] + (self.slack + self.slack_scale * slack).square()
        return y * total.rsqrt().gather(1, self.ap)[..., None]

    def _dense(self, x: Tensor) -> Tensor:
        z = self.z.new_zeros(len(self.z), self.aps * self.users, self.z.shape[-1])
        z = z.scatter(1, self.pair[..., None].expand_as(self.z), self._normalised(x))
        return z.unflatten(1, (self.aps, self.users))

    def _precondition(self, z: Tensor, noise: float) -> tuple[Tensor, Tensor]:
        """Return C [row, AP, chain, chain], and its counterpart for each AP's slack amplitude."""
        downlink, h = self.downlink, self.downlink.flat_h
        mean, interference = hardening_terms(downlink, z, noise)
        wanted = squared(mean)

        def soft_value(rates: Tensor) -> Tensor:
            return downlink.objective.smooth(rates, downlink.weights, SOFT_MINIMUM)

        weights = value_and_gradient(soft_value, rate(wanted, interference))[1].clamp_min(0)
        pull = (weights * mean / (wanted + interference))[:, None]
        damping = mean_over(downlink.fadings, (pull * (z.conj() * h).sum(-1)).real.abs().sum(-1))
        ridge = ridge_for(damping)
        price = (weights * interference_price(wanted, interference))[:, None, :, None]
        return inverse_root((price * h).mT @ h.conj(), ridge[..., None]), ridge.rsqrt()


def _detached(x: object) -> object:
    return x.detach() if isinstance(x, Tensor) else x
