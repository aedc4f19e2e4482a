"""The layers' view of a problem: one entry per link, in real arithmetic.

Real and imaginary parts are kept apart, because `torch.compile` generates no code for complex
dtypes. Links are the innermost axes, so that even a single drop vectorises.
"""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_ucf.base import limits
from unfolded_ucf.base.precision import in_transform, unrounded
from unfolded_ucf.unfolded.air import AirInterface

FLOOR = 1e-12
"""This is added to what padding makes zero. With much less, gradients would overflow float32."""
MATRIX_LINKS = 400
"""Up to this many links a drop, a sum over each AP's links is a product with a matrix."""


class Links(NamedTuple):
    """What each link's AP knows, and the few operations that need it.

    Links are laid out as [member, stream], where a stream's members are its APs. Smaller clusters
    are padded with zero channels. Axis 1 holds real and imaginary parts. A *link vector*, such as
    the precoders, is [drop, 2, chain, member, stream]. *Link gains* are [drop, 2, user, member,
    stream], and a *link scalar* is [drop, 1, 1, member, stream].
    """

    h: Tensor
    """The AP's channels to every user: [drop, 2, user, chain, member, stream]."""
    bound: Tensor
    """|h_kn| ‖h_k‖₁, whose diagonal bounds h_k h_kᴴ: [drop, 1, user, chain, member, stream]."""
    own: Tensor
    """h_i, the channel to the link's own user: a link vector."""
    is_own: Tensor
    """1 where the user is the stream's, else 0: [1, 1, user, member, stream]."""
    ap_matrix: Tensor | None
    """`same_ap`, unless there are so many links that a sum by index is faster."""
    load: Tensor
    """n_l, the number of users that the AP serves: a link scalar, 1 for padding."""
    cluster: Tensor
    """M_i, the number of APs that serve a user: [drop, user], at least 1."""
    weights: Tensor
    """ω, the weight of each user in the sum-rate: [drop, user]."""
    reach: Tensor
    """τ = Σ_l ‖h_kl‖², the channel gain from a stream's APs to a user: [drop, user, stream]."""
    error: Tensor
    """ε, the variance of the error in an entry of h: real link gains, and 0 unless it is known."""
    ap: Tensor
    """The number of the link's AP, or −1 for padding: [drop, member, stream]."""
    air: AirInterface
    """The only way to learn anything that depends on other APs' channels."""
    penalty_log: list[Any] | None = None
    """`Layer.update` returns only z, so it leaves here the leakage penalty that the state keeps."""
    cuts_overshoot: bool = False
    """Whether each turn's move is tried on the air first, and shortened if it goes too far."""
    noise: Tensor | float = 1.0
    """The noise that users report as if they heard it, [drop, 1]. Annealing raises it above 1."""
    antenna_h: Tensor | None = None
    """For users with several antennas, the channels to each of those, laid out as `h`."""
    basis: Tensor | None = None
    """If the chains are the vectors of each AP's basis, that basis: see `in_users_subspace`."""

    @property
    def same_ap(self) -> Tensor:
        """1 where two links share an AP: [drop, link, member, stream]."""
        return _same_ap(self.ap).to(self.h.dtype) if self.ap_matrix is None else self.ap_matrix

    def gains(self, z: Tensor) -> Tensor:
        """Compute h_kᴴ z for every user k: link vector → link gains."""
        return _linear(_gains, _combine, self.h, z)

    def antenna_gains(self, z: Tensor) -> Tensor:
        """Compute the gains before the combiners: [drop, 2, user · antenna, member, stream]."""
        assert self.antenna_h is not None
        return _linear(_gains, _combine, self.antenna_h, z)

    def combine(self, gains: Tensor) -> Tensor:
        """Compute Σ_k c_k h_k, the adjoint of `gains`: link gains → link vector."""
        return _linear(_combine, _gains, self.h, gains)

    def own_gain(self, gains: Tensor) -> Tensor:
        """Pick the link gains at the stream's own user: [drop, 2, 1, member, stream]."""
        return (gains * self.is_own).sum(2, keepdim=True)

    def diagonal_bound(self, v: Tensor) -> Tensor:
        """Compute D_n = Σ_k v_k |h_kn| ‖h_k‖₁ for real link gains v. D ⪰ Σ_k v_k h_k h_kᴴ."""
        if _is_shared(self.bound):
            return unrounded(torch.matmul, self.bound[..., 0, 0].mT, v[..., 0, :])[..., None, :]
        return (self.bound * v.unsqueeze(3)).sum(2)

    def error_interference(self, z: Tensor) -> Tensor:
        """Compute Σ_l ε_kl p_l, which arrives through the estimates' errors: [drop, user]."""
        return (self.error * inner(z, z)).sum((1, 3, 4))

    def missed(self, z: Tensor) -> Tensor:
        return self.error_interference(z)  # its released name, which users' layers may call

    def in_turns(self, turns: int, *values: Tensor) -> list[tuple[Any, ...]]:
        """Split the members into turns. Give each its channels, and its part of each value."""
        members = self.h.shape[-2]
        h, bound, *parts = (
            x.expand(*x.shape[:-2], members, -1).tensor_split(min(turns, members), -2)
            for x in (self.h, self.bound, *values)
        )
        groups = [
            self._replace(h=a if a.shape == self.h.shape else a.contiguous(), bound=b)
            for a, b in zip(h, bound, strict=True)
        ]
        return list(zip(groups, *parts, strict=True))

    def take(self, rows: Tensor) -> "Links":
        """Select some of the drops."""

        def picked(x: Tensor) -> Tensor:
            return x[..., :1][rows].expand(-1, *x.shape[1:]) if _is_shared(x) else x[rows]

        by_drop = {name: x for name, x in self._asdict().items() if isinstance(x, Tensor)}
        taken: dict[str, Any] = {name: picked(x) for name, x in by_drop.items() if name != "is_own"}
        return self._replace(**taken)

    def ap_sum(self, x: Tensor) -> Tensor:
        """Sum a link scalar over the links of each link's AP."""
        if self.ap_matrix is None:
            return _ap_sum_by_index(x, self.ap)
        if torch.compiler.is_compiling():  # which fuses this, but would call BLAS once per drop
            return (self.same_ap * x.flatten(1)[:, :, None, None]).sum(1)[:, None, None]
        return unrounded(torch.bmm, x.flatten(1)[:, None], self.same_ap.flatten(2)).view(x.shape)


def _same_ap(ap: Tensor) -> Tensor:
    return (ap.flatten(1)[:, :, None, None] == ap[:, None]) & (ap >= 0)[:, None]


def _ap_sum_by_index(x: Tensor, ap: Tensor) -> Tensor:
    index = ap.flatten(1) + 1  # padding adds up in place 0
    sums = x.new_zeros(len(x), limits.APS + 1).scatter_add(1, index, x.flatten(1))
    return (sums.gather(1, index) * (index > 0)).view(x.shape)


def _is_shared(h: Tensor) -> bool:
    """Tell whether all links have one copy of their channels, as in a single cell."""
    return not torch.compiler.is_compiling() and h.shape[-1] > 1 and h.stride(-1) == 0


def _product(real: Tensor, imaginary: Tensor, x: Tensor) -> Tensor:
    """Multiply a complex matrix [drop, out, in] into x [drop, 2, in, member, stream]."""
    matrix = torch.cat([torch.cat([real, -imaginary], 2), torch.cat([imaginary, real], 2)], 1)
    result = unrounded(torch.bmm, matrix, x.flatten(1, 2).flatten(2))
    return result.view(len(x), 2, -1, *x.shape[3:])


def _gains(h: Tensor, z: Tensor) -> Tensor:
    if _is_shared(h):
        return _product(h[:, 0, ..., 0, 0], -h[:, 1, ..., 0, 0], z)
    (a, b), (c, d) = h.unbind(1), z.unsqueeze(2).unbind(1)
    return torch.stack([(a * c).addcmul_(b, d).sum(2), (a * d).addcmul_(b, c, value=-1).sum(2)], 1)


def _combine(h: Tensor, gains: Tensor) -> Tensor:
    if _is_shared(h):
        return _product(h[:, 0, ..., 0, 0].mT, h[:, 1, ..., 0, 0].mT, gains)
    (a, b), (c, d) = h.unbind(1), gains.unsqueeze(3).unbind(1)
    return torch.stack([(a * c).addcmul_(b, d, value=-1).sum(1), (a * d).addcmul_(b, c).sum(1)], 1)


def _linear(forward: Any, adjoint: Any, h: Tensor, x: Tensor) -> Tensor:
    """Apply forward(h, x). In training its gradient is the adjoint, at half of autograd's cost."""
    is_learning = x.requires_grad and not h.requires_grad and not torch.compiler.is_compiling()
    if is_learning and not in_transform():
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
    """Compute Re xᴴy: two link vectors → link scalar."""
    return (x * y).sum((1, 2), keepdim=True)


def complex_product(scalar: Tensor, x: Tensor) -> Tensor:
    """Multiply a link vector by a complex scalar [drop, 2, 1, member, stream]."""
    (a, b), (c, d) = scalar.unbind(1), x.unbind(1)
    return torch.stack([a * c - b * d, a * d + b * c], 1)


def by_stream(x: Tensor) -> Tensor:
    """View [drop, user] as a link scalar: each link sees its own user's value."""
    return x[:, None, None, None, :]


def by_user(x: Tensor) -> Tensor:
    """View [drop, user] as real link gains: each link sees every user's value."""
    return x[:, None, :, None, None]


def gather_channels(h: Tensor, ap: Tensor) -> Tensor:
    """Lay real channels [drop, AP, user, chain, 2] out as `Links.h`."""
    drop = torch.arange(len(ap), device=h.device)[:, None, None]
    picked = h[drop, ap.clamp_min(0)] * (ap >= 0).to(h.dtype)[..., None, None, None]
    # Transpose, then split real from imaginary: each step vectorises, but not both in one go.
    return picked.permute(0, 3, 4, 5, 1, 2).contiguous().permute(0, 3, 1, 2, 4, 5).contiguous()


def gather_vector(z: Tensor, ap: Tensor) -> Tensor:
    """Lay real precoders [drop, AP, user, chain, 2] out as a link vector."""
    drop = torch.arange(len(ap), device=z.device)[:, None, None]
    picked = z[drop, ap.clamp_min(0), torch.arange(z.shape[2], device=z.device)]
    return (picked * (ap >= 0)[..., None, None]).permute(0, 4, 3, 1, 2).contiguous()


def gather_links(
    h: Tensor, ap: Tensor, weights: Tensor, air: AirInterface, error: Tensor | None = None
) -> Links:
    """Gather each link's part of real channels [drop, AP, user, chain, 2] and their `error`."""
    count, members, users = ap.shape
    present = (ap >= 0).to(h.dtype)
    drop = torch.arange(count, device=h.device)[:, None, None]
    planes = _planes(h, ap)
    user = torch.arange(users, device=h.device)
    is_own = (user[:, None, None] == user).to(h.dtype).expand(1, 1, users, members, users)
    matrix = _same_ap(ap).to(h.dtype) if members * users <= MATRIX_LINKS else None
    load = _ap_sum_by_index(present, ap) if matrix is None else matrix.sum(1)
    variance = h.new_zeros(count, members, users, users)
    if error is not None:
        variance = error[drop, ap.clamp_min(0)] * (ap >= 0)[..., None]
    return Links(
        **_with_bound(planes, users),
        is_own=is_own.contiguous(),
        ap_matrix=matrix,
        load=load.clamp_min(1)[:, None, None],
        cluster=present.sum(1).clamp_min(1),
        weights=weights,
        reach=planes.square().sum((1, 3, 4)).expand(count, users, users),
        error=variance.permute(0, 3, 1, 2)[:, None].contiguous(),
        ap=ap,
        air=air,
    )


def _planes(h: Tensor, ap: Tensor) -> Tensor:
    """Gather the links' channels; or in a single cell just one copy, for all streams."""
    is_one_cell = h.shape[1] == 1 and not torch.compiler.is_compiling() and bool((ap >= 0).all())
    return gather_channels(h, ap[..., :1] if is_one_cell else ap)


def _with_bound(planes: Tensor, streams: int) -> dict[str, Any]:
    """Return the `h`, `bound` and `own` of links with these channels."""
    # The offset keeps the root's gradient finite on zero channels.
    modulus = (planes[:, :1].square() + planes[:, 1:].square() + 1e-30).sqrt()
    h, bound = (
        x.expand(*x.shape[:-1], streams) for x in (planes, modulus * modulus.sum(3, keepdim=True))
    )
    return {"h": h, "bound": bound, "own": h.diagonal(dim1=2, dim2=5).contiguous()}


def with_channels(links: Links, h: Tensor) -> Links:
    """Give the links other channels [row, AP, stream, chain]. Their reach and errors stay."""
    return links._replace(**_with_bound(_planes(real_pairs(h), links.ap), links.ap.shape[2]))


def with_user_antennas(links: Links, h: Tensor) -> Links:
    """Give the links their part of the channels [row, AP, user · user antenna, chain]."""
    planes = _planes(real_pairs(h), links.ap)
    return links._replace(antenna_h=planes.expand(*planes.shape[:-1], links.ap.shape[2]))


def with_combiners(links: Links, u: Tensor) -> Links:
    """Give the links the channels Σ_q u_q h_q, for u [drop, user, stream, user antenna]."""
    assert links.antenna_h is not None
    planes = links.antenna_h[..., :1] if _is_shared(links.antenna_h) else links.antenna_h
    a, b = u.real.to(planes.dtype), u.imag.to(planes.dtype)
    c, d = planes.flatten(3).unflatten(2, (u.shape[1], -1)).unbind(1)
    times = partial(unrounded, torch.matmul)
    h = torch.stack([times(a, c) - times(b, d), times(a, d) + times(b, c)], 1)
    h = h.view(len(u), 2, -1, *planes.shape[3:])
    return links._replace(**_with_bound(h, links.ap.shape[2]))


def scatter_links(z: Tensor, ap: Tensor, aps: int) -> Tensor:
    """Return a link vector as real precoders [drop, AP, user, chain, 2]."""
    count, _, chains, members, users = z.shape
    drop = torch.arange(count, device=z.device)[:, None, None]
    row = (drop * aps + ap.clamp_min(0)) * users + torch.arange(users, device=z.device)
    values = z.permute(0, 3, 4, 2, 1).reshape(count * members * users, chains * 2)
    # Padding is zero, so adding it to AP 0 changes nothing.
    dense = z.new_zeros(count * aps * users, chains * 2).index_add_(0, row.flatten(), values)
    return dense.view(count, aps, users, chains, 2)


def dense_precoders(z: Tensor, ap: Tensor, aps: int) -> Tensor:
    """Return a link vector as complex precoders [row, AP, stream, chain]."""
    return torch.view_as_complex(scatter_links(z, ap, aps))


def real_pairs(h: Tensor) -> Tensor:
    """View a complex tensor as real, with a last axis of its two parts."""
    return torch.view_as_real(h.resolve_conj().contiguous())
