"""One unfolded WSMSE iteration, and the start. The numbered steps are those of docs/network.md."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from unfolded_ucf.base import limits
from unfolded_ucf.base.settings import Settings, within
from unfolded_ucf.classical.wsmse import DAMPING
from unfolded_ucf.problem.constraints import power_cap
from unfolded_ucf.problem.rates import mse_weight
from unfolded_ucf.unfolded import feature_scaling
from unfolded_ucf.unfolded.links import FLOOR, Links, by_stream, by_user, inner, measure, times
from unfolded_ucf.unfolded.memory import LeakagePenalty, Memory
from unfolded_ucf.unfolded.mlp import Mlp
from unfolded_ucf.unfolded.series import Series


@dataclass(frozen=True, kw_only=True)
class LayerSpec(Settings):
    """What a layer is built from: the series' order, which MLPs it has, and their width.

    adaptive: each link works out its own factors for the series.
    memory: the price of a leak builds up over the layers. It has no effect on noncoherent signals.
    turns: a cluster's APs step in this many groups, each after the last. Only for coherent signals.
    robust: the layer takes the variance of the estimates' errors into account.
    """

    section = "model."

    order: int = within(3, 0, limits.ORDER)
    link_mlp: bool = True
    user_mlp: bool = True
    hidden: int = within(8, 1, 256)
    adaptive: bool = False
    memory: bool = False
    turns: int = within(1, 1, 8)
    robust: bool = False


class State(NamedTuple):
    """The precoders, and what they were a layer ago: two link vectors."""

    z: Tensor
    previous: Tensor


class StateWithMemory(NamedTuple):
    """The same for layers with `memory`. `State` keeps its length, as users' layers unpack it."""

    z: Tensor
    previous: Tensor
    force: Tensor
    """F, [drop, 2, user, stream]."""


class Feedback(NamedTuple):
    """All that an AP learns from outside. `gains` are link gains, and the rest [drop, user]."""

    gains: Tensor
    """X."""
    wanted: Tensor
    """S[k,k]."""
    interference: Tensor
    """I, with the noise."""
    pull: Tensor
    """The user's weight over T."""
    price: Tensor
    """The user's weight times w: what interference there costs."""
    curvature: Tensor
    """The price as it enters Z, which sets how boldly APs move."""


class FeedbackWithKappa(NamedTuple):
    """The same with `memory`, where a user's MLP also says how slowly its price is to build up."""

    gains: Tensor
    wanted: Tensor
    interference: Tensor
    pull: Tensor
    price: Tensor
    curvature: Tensor
    log_kappa: Tensor


class Coefficients(NamedTuple):
    """The learned scalars of steps 3 to 6, with their untrained values."""

    log_a: Any = 0.0
    """a scales the power constraint's multiplier."""
    log_c: Any = 0.0
    """c scales the curvature toward the link's own user."""
    log_d: Any = math.log(0.37)
    """d scales the stiffness."""
    log_eta: Any = 0.0
    """η is the size of the move."""
    e: Any = 1.0
    """The share of the old precoder that is kept."""
    q: Any = DAMPING
    """The move shrinks as the cluster's size to the minus this."""
    nu: Any = 0.0
    """The momentum from layer to layer."""


class Start(nn.Module):
    """Local RZF by the series: x ≈ (Σ_{k≠i} h_k h_kᴴ + u n_l I)⁻¹ h_i, at power 1/n_l a link.

    With `link_mlp`, an MLP shifts each link's ln u and its share of the AP's power.
    """

    def __init__(self, spec: LayerSpec, source: torch.Generator) -> None:
        super().__init__()
        self.series, self._spec = Series(spec.order, spec.adaptive), spec
        self.steps = nn.Parameter(torch.tensor([math.log(20)], device="cpu"))
        self.link_mlp = Mlp(6 + 2 * spec.robust, spec.hidden, 2, source) if spec.link_mlp else None

    def forward(self, links: Links) -> State | StateWithMemory:
        """The first precoders. They need no feedback."""
        others = 1 - links.is_own
        strength = inner(links.own, links.own)
        exposure = links.diagonal_bound(others).sum(2, keepdim=True) + links.load
        log_u, share = self.steps[0], torch.ones_like(strength)
        if self.link_mlp is not None:
            shift, log_share = self.link_mlp(
                feature_scaling.SNR(strength),
                feature_scaling.EXPOSURE(exposure),
                feature_scaling.SNR(links.ap_sum(strength)),
                feature_scaling.LOAD(links.load),
                by_stream(feature_scaling.CLUSTER(links.cluster)),
                by_stream(feature_scaling.USER_WEIGHT(links.weights + 0.01)),
                *(_doubts(links, links.error.sum(2, keepdim=True)) if self._spec.robust else ()),
            )
            log_u, share = log_u + shift, log_share.exp()
        # Only the direction of x matters. This scale keeps it far above the floor at any SNR.
        target = links.own * (exposure * (strength + FLOOR).rsqrt())
        x = self.series(links, others, log_u.exp() * links.load, target)
        z = x * ((share / (links.ap_sum(share) + 1e-7)).sqrt() * (inner(x, x) + FLOOR).rsqrt())
        state = State(z, z.clone())  # one tensor in both places would compile a second time
        if not self._spec.memory:
            return state
        return StateWithMemory(*state, z.new_zeros(z.shape[0], 2, *links.reach.shape[1:]))

    def learned(self) -> dict[str, float]:
        """The parameters by name, the MLP's aside."""
        return self.series.learned() | {"u": self.steps.exp().item()}


class Layer(nn.Module):
    """One corrected WSMSE iteration, with no inverse, eigendecomposition or bisection.

    `report` is what users do, and `update` what each AP does. Override either for a variant.
    """

    def __init__(self, spec: LayerSpec, coherent: bool, source: torch.Generator) -> None:
        super().__init__()
        self.coherent, self._robust = coherent, spec.robust
        self._turns = spec.turns if coherent else 1
        self.series = Series(spec.order, spec.adaptive)
        self._memory = Memory() if spec.memory and coherent else None
        untrained = Coefficients(q=DAMPING if coherent else 0)
        # Checkpoints and `model.learn` know the coefficients as "steps", here and in the start.
        self.steps = nn.Parameter(torch.tensor(untrained, device="cpu"))
        reported = 3 + (self._memory is not None)
        self.user_mlp = (
            Mlp(4 + spec.robust, spec.hidden, reported, source) if spec.user_mlp else None
        )
        self.link_mlp = (
            Mlp(14 + 2 * spec.robust, spec.hidden, len(untrained), source)
            if spec.link_mlp
            else None
        )

    def forward(self, links: Links, state: Any) -> State | StateWithMemory:
        """One round of feedback, and one update."""
        feedback = self.report(links, state.z)
        z = self.update(links, state, feedback)
        if self._memory is not None:
            state = state._replace(force=self._pressure(links, state, feedback).force[:, :, :, 0])
        # 7. Here, so that no variant of `update` can exceed the power.
        return state._replace(z=z * power_cap(links.ap_sum(inner(z, z))), previous=state.z)

    def report(self, links: Links, z: Tensor) -> Any:
        """Step 1: what each user measures and feeds back."""
        gains, wanted, interference = measure(links, z, self.coherent)
        weights, doubt = links.weights, []
        log_kappa: list[Tensor] = []
        if self._robust:  # what the estimates miss arrives as noise
            missed = links.missed(z)
            interference = interference + missed
            doubt = [feature_scaling.MISSED(missed / interference + 1e-3)]
        price = curvature = mse_weight(wanted, interference)
        if self.user_mlp is not None:
            log_weight, log_price, log_curvature, *log_kappa = self.user_mlp(
                feature_scaling.SNR(wanted / interference),
                feature_scaling.INTERFERENCE(interference),
                feature_scaling.CLUSTER(links.cluster),
                feature_scaling.USER_WEIGHT(weights + 0.01),
                *doubt,
            )
            weights, price = weights * log_weight.exp(), price * log_price.exp()
            curvature = price * log_curvature.exp()
        pull = weights / (wanted + interference)
        feedback = Feedback(gains, wanted, interference, pull, weights * price, weights * curvature)
        return FeedbackWithKappa(*feedback, log_kappa[0]) if log_kappa else feedback

    def _pressure(self, links: Links, state: Any, feedback: Feedback) -> LeakagePenalty:
        """The force w_k X_ki on each leak to another user, and its curvature; or `Memory`'s."""
        others = 1 - links.is_own[:, :, :, :1]
        now = LeakagePenalty(
            by_user(feedback.price) * others * feedback.gains, by_user(feedback.curvature) * others
        )
        if self._memory is None:
            return now
        log_kappa = getattr(feedback, "log_kappa", torch.zeros_like(feedback.price))
        return self._memory(links, feedback.price, log_kappa, now, state.force[:, :, :, None])

    def update(self, links: Links, state: State, feedback: Feedback) -> Tensor:
        """Steps 2 to 6: each AP's new precoders, from its own channels and the feedback."""
        z, move = state.z, state.z - state.previous
        pressure, own_weight = self._pressure(links, state, feedback), by_stream(feedback.pull)

        # 2. s = (X_ii / T_i) h_i, and the gradient r = s − Σ_{k≠i} w_k X_ki h_k.
        pull = times(links.own_gain(feedback.gains) * own_weight, links.own)
        gradient = pull - links.combine(pressure.force)
        risk: Any = 0.0
        if self._robust:  # Σ_k w_k ε_k, the price of power that goes where we do not know
            risk = (by_user(feedback.price) * links.error).sum(2, keepdim=True)
            gradient = gradient - risk * z

        # 3. Per AP: p, λ0 and ρ.
        link_power, slope, push = inner(z, z), inner(z, gradient), inner(z, pull)
        power = links.ap_sum(link_power) + FLOOR
        multiplier = links.ap_sum(slope).clamp_min(0) / power
        stiffness = links.ap_sum(push.abs()) / power

        values = self.steps.unbind()
        log_cluster = by_stream(links.cluster.log())
        if self.link_mlp is not None:
            residual = gradient - multiplier * z
            unsettled, moved = inner(residual, residual), inner(move, move)
            whole_push = own_weight * by_stream(feedback.wanted)
            shifts = self.link_mlp(
                by_stream(feature_scaling.SNR(feedback.wanted / feedback.interference)),
                by_stream(feature_scaling.INTERFERENCE(feedback.interference)),
                log_cluster - 1,
                feature_scaling.LOAD(links.load),
                feature_scaling.LINK_POWER(link_power),
                feature_scaling.AP_POWER(power),
                feature_scaling.MULTIPLIER(multiplier + 1e-4),
                feature_scaling.STIFFNESS(stiffness),
                feature_scaling.OWN_CURVATURE(inner(links.own, links.own) * own_weight),
                feature_scaling.UNSETTLED(unsettled / (stiffness.square() + FLOOR) + 1e-5),
                feature_scaling.MOVED(moved + 1e-5),
                2 * slope / (slope.abs() + push.abs() + FLOOR),  # does more power help?
                2 * push / (push.abs() + 0.3 * whole_push + FLOOR) - 1,  # share of the signal
                2 * inner(residual, move) * (unsettled * moved + FLOOR).rsqrt(),  # still on course?
                *(_doubts(links, risk) if self._robust else ()),
            )
            values = tuple(value + shift for value, shift in zip(values, shifts, strict=True))
        log_a, log_c, log_d, log_eta, e, q, nu = Coefficients(*values)

        # 4, 5. Solve Z x = r − λz, with Z = Σ_k v_k h_k h_kᴴ + (λ + dρ) I.
        lam = log_a.exp() * multiplier
        v = pressure.curvature + log_c.exp() * own_weight * links.is_own
        ridge, target = lam + log_d.exp() * stiffness + risk, gradient - lam * z
        # 6. z ← e z + η M^−q x + ν (z − z_previous).
        kept, size = e * z + nu * move, (log_eta - q * log_cluster).exp()
        if self._turns == 1:
            return kept + size * self.series(links, v, ridge, target)

        # In turns, each group's gradient also has the leaks that the earlier ones have changed.
        new: list[Tensor] = []
        changed: Any = 0.0
        groups = links.in_turns(self._turns, v, ridge, target, kept, size, z, pressure.curvature)
        for group, v, ridge, target, kept, size, z, curvature in groups:
            if new:
                target = target - group.combine(curvature * changed)
            new.append(kept + size * self.series(group, v, ridge, target))
            if len(new) < len(groups):
                changed = changed + group.gains(new[-1] - z).sum(3, keepdim=True)
        return torch.cat(new, -2)

    def learned(self) -> dict[str, float]:
        """The parameters by name, the MLPs' aside."""
        values = self.series.learned() | (self._memory.learned() if self._memory else {})
        for name, value in zip(Coefficients._fields, self.steps, strict=True):
            is_log = name.startswith("log_")
            values[name.removeprefix("log_")] = (value.exp() if is_log else value).item()
        return values


def _doubts(links: Links, risk: Tensor) -> tuple[Tensor, Tensor]:
    """An MLP's inputs on errors: the own channel's against its strength, and `risk`."""
    own = links.own_gain(links.error) / (inner(links.own, links.own) + FLOOR)
    return feature_scaling.OWN_ERROR(own.clamp_max(100) + 1e-6), feature_scaling.RISK(risk + 1e-3)


LAYERS: dict[str, type[Layer]] = {"wsmse": Layer}
"""The layers that work on links, by their name in `model.layer`. Users' are added here."""
