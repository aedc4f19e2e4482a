"""The layers' view of a problem: one entry per link, in real arithmetic.

A link is an AP serving a user. Links are laid out as [slot, stream]: the stream is the user served,
and the slots are its APs, padded with zero channels to the largest cluster. Complex values have
their real and imaginary parts on axis 1, because `torch.compile` generates no code for complex
dtypes. Links are the innermost axes, so that even a single drop vectorises.

    link vector   [drop, 2, chain, slot, stream]      z, h_i, gradients
    link gains    [drop, 2, user, slot, stream]       h_kᴴ z for every user k
    link scalar   [drop, 1, 1, slot, stream]          powers, steps
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_ucf.problem.rates import split_powers

FLOOR = 1e-12
"""Added to what padding and idle APs make zero. Much smaller, and gradients overflow float32."""


class Links(NamedTuple):
    """What each link's AP knows, and the few operations that need it."""

    h: Tensor
    """The AP's channels to every user: [drop, 2, user, chain, slot, stream]."""
    bound: Tensor
    """|h_kn| ‖h_k‖₁, whose diagonal bounds h_k h_kᴴ: [drop, 1, user, chain, slot, stream]."""
    own: Tensor
    """h_i, the channel to the link's own user: a link vector."""
    is_own: Tensor
    """1 where the user is the stream's, else 0: [1, 1, user, slot, stream]."""
    same_ap: Tensor
    """1 where two links share an AP: [drop, link, slot, stream]."""
    load: Tensor
    """n_l, the number of users that the AP serves: a link scalar, 1 for padding."""
    cluster: Tensor
    """M_i, the number of APs that serve a user: [drop, user], at least 1."""
    weights: Tensor
    """[drop, user]."""
    reach: Tensor
    """τ = Σ_l ‖h_kl‖² over a stream's APs, how strongly they reach a user: [drop, user, stream]."""
    error: Tensor
    """ε, the variance of the error in an entry of h: real link gains, and 0 unless it is known."""

    def gains(self, z: Tensor) -> Tensor:
        """h_kᴴ z for every user k: link vector → link gains."""
        return _linear(_gains, _combine, self.h, z)

    def combine(self, gains: Tensor) -> Tensor:
        """Σ_k c_k h_k, the adjoint of `gains`: link gains → link vector."""
        return _linear(_combine, _gains, self.h, gains)

    def own_gain(self, gains: Tensor) -> Tensor:
        """The entries of link gains where the user is the stream's: [drop, 2, 1, slot, stream]."""
        return (gains * self.is_own).sum(2, keepdim=True)

    def diagonal_bound(self, v: Tensor) -> Tensor:
        """D_n = Σ_k v_k |h_kn| ‖h_k‖₁, so that D ⪰ Σ_k v_k h_k h_kᴴ. v is real link gains."""
        return (self.bound * v.unsqueeze(3)).sum(2)

    def missed(self, z: Tensor) -> Tensor:
        """Σ_l ε_lk p_l, the interference that the estimates miss: [drop, user]."""
        return (self.error * inner(z, z)).sum((1, 3, 4))

    def in_turns(self, turns: int, *values: Tensor) -> list[tuple[Any, ...]]:
        """For each run of slots: links that serve for a series, and their part of each value."""
        slots = self.h.shape[-2]
        h, bound, *parts = (
            x.expand(*x.shape[:-2], slots, -1).tensor_split(min(turns, slots), -2)
            for x in (self.h, self.bound, *values)
        )
        groups = [self._replace(h=a.contiguous(), bound=b) for a, b in zip(h, bound, strict=True)]
        return list(zip(groups, *parts, strict=True))

    def ap_sum(self, x: Tensor) -> Tensor:
        """A link scalar, summed over the links of each link's AP."""
        if torch.compiler.is_compiling():  # which fuses this, but would call BLAS once per drop
            return (self.same_ap * x.flatten(1)[:, :, None, None]).sum(1)[:, None, None]
        return torch.bmm(x.flatten(1)[:, None], self.same_ap.flatten(2)).view(x.shape)


def _gains(h: Tensor, z: Tensor) -> Tensor:
    (a, b), (c, d) = h.unbind(1), z.unsqueeze(2).unbind(1)
    return torch.stack([(a * c).addcmul_(b, d).sum(2), (a * d).addcmul_(b, c, value=-1).sum(2)], 1)


def _combine(h: Tensor, gains: Tensor) -> Tensor:
    (a, b), (c, d) = h.unbind(1), gains.unsqueeze(3).unbind(1)
    return torch.stack([(a * c).addcmul_(b, d, value=-1).sum(1), (a * d).addcmul_(b, c).sum(1)], 1)


def _linear(forward: Any, adjoint: Any, h: Tensor, x: Tensor) -> Tensor:
    """forward(h, x). In training, its gradient is the adjoint, at half of autograd's cost."""
    if x.requires_grad and not h.requires_grad and not torch.compiler.is_compiling():
        return _ByAdjoint.apply(x, h, forward, adjoint)
    return forward(h, x)


class _ByAdjoint(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, h: Tensor, forward: Any, adjoint: Any) -> Tensor:
        context.save_for_backward(h)
        context.adjoint, context.shape = adjoint, x.shape
        return forward(h, x)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        (h,) = context.saved_tensors
        return context.adjoint(h, gradient).sum_to_size(context.shape), None, None, None


def inner(x: Tensor, y: Tensor) -> Tensor:
    """Re xᴴy: two link vectors → link scalar."""
    return (x * y).sum((1, 2), keepdim=True)


def times(scalar: Tensor, x: Tensor) -> Tensor:
    """The complex product of [drop, 2, 1, slot, stream] and a link vector."""
    (a, b), (c, d) = scalar.unbind(1), x.unbind(1)
    return torch.stack([a * c - b * d, a * d + b * c], 1)


def by_stream(x: Tensor) -> Tensor:
    """[drop, user] as a link scalar: each link sees its own user's value."""
    return x[:, None, None, None, :]


def by_user(x: Tensor) -> Tensor:
    """[drop, user] as real link gains: each link sees every user's value."""
    return x[:, None, :, None, None]


def measure(links: Links, z: Tensor, coherent: bool) -> tuple[Tensor, Tensor, Tensor]:
    """What users measure: the gains X, and their wanted power and interference, [drop, user].

    X[l,k,i] is h_klᴴ z_il summed over the stream's APs if coherent, and by itself if not.
    """
    gains = links.gains(z)
    if coherent:
        gains = gains.sum(3, keepdim=True)
    return gains, *split_powers((gains * gains).sum((1, 3)))


def gather_links(h: Tensor, ap: Tensor, weights: Tensor) -> Links:
    """Links from real channels [drop, AP, user, chain, 2] and the result of `cluster_members`."""
    count, slots, users = ap.shape
    present = (ap >= 0).to(h.dtype)
    drop = torch.arange(count, device=h.device)[:, None, None]
    picked = h[drop, ap.clamp_min(0)] * present[..., None, None, None]
    # Transpose, then split real from imaginary: each step vectorises, but not both in one go.
    planes = picked.permute(0, 3, 4, 5, 1, 2).contiguous().permute(0, 3, 1, 2, 4, 5).contiguous()
    # The offset keeps the root's gradient finite on zero channels.
    power = planes[:, :1].square() + planes[:, 1:].square()
    modulus = (power + 1e-30).sqrt()
    user = torch.arange(users, device=h.device)
    is_own = (user[:, None, None] == user).to(h.dtype).expand(1, 1, users, slots, users)
    same_ap = (ap.flatten(1)[:, :, None, None] == ap[:, None]).to(h.dtype) * present[:, None]
    return Links(
        h=planes,
        bound=modulus * modulus.sum(3, keepdim=True),
        own=planes.diagonal(dim1=2, dim2=5).contiguous(),
        is_own=is_own.contiguous(),
        same_ap=same_ap,
        load=same_ap.sum(1).clamp_min(1)[:, None, None],
        cluster=present.sum(1).clamp_min(1),
        weights=weights,
        reach=power.sum(3).sum(3)[:, 0],
        error=h.new_zeros(count, 1, users, slots, users),
    )


def gather_error(error: Tensor, ap: Tensor) -> Tensor:
    """`Links.error`, from variances [drop, AP, user]."""
    drop = torch.arange(len(ap), device=ap.device)[:, None, None]
    return (
        (error[drop, ap.clamp_min(0)] * (ap >= 0)[..., None])
        .permute(0, 3, 1, 2)[:, None]
        .contiguous()
    )


def scatter_links(z: Tensor, ap: Tensor, aps: int) -> Tensor:
    """A link vector as real precoders [drop, AP, user, chain, 2]."""
    count, _, chains, slots, users = z.shape
    drop = torch.arange(count, device=z.device)[:, None, None]
    row = (drop * aps + ap.clamp_min(0)) * users + torch.arange(users, device=z.device)
    values = z.permute(0, 3, 4, 2, 1).reshape(count * slots * users, chains * 2)
    # Padding is zero, so adding it to AP 0 changes nothing.
    dense = z.new_zeros(count * aps * users, chains * 2).index_add_(0, row.flatten(), values)
    return dense.view(count, aps, users, chains, 2)
