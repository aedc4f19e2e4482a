"""One unfolded WSMSE iteration. The numbered steps and the symbols are those of docs/network.md."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_ucf.base import limits
from unfolded_ucf.base.settings import Settings, within
from unfolded_ucf.classical.wsmse import STEP_EXPONENT
from unfolded_ucf.problem.power_limit import back_off
from unfolded_ucf.problem.rates import interference_price
from unfolded_ucf.unfolded import feature_scaling as scaled
from unfolded_ucf.unfolded.links import FLOOR, Links, by_stream, by_user, complex_product, inner
from unfolded_ucf.unfolded.memory import LeakagePenalty, Memory
from unfolded_ucf.unfolded.mlp import Mlp
from unfolded_ucf.unfolded.series import Series
from unfolded_ucf.unfolded.state import Feedback, State


@dataclass(frozen=True, kw_only=True)
class LayerSpec(Settings):
    """What a layer is built from."""

    section = "model."

    order: int = within(3, 0, limits.ORDER)
    """The order t of the series."""
    link_mlp: bool = True
    """Whether an MLP shifts each link's coefficients."""
    user_mlp: bool = True
    """Whether an MLP shifts what each user reports."""
    hidden: int = within(8, 1, 256)
    """The hidden units of each MLP."""
    adaptive: bool = False
    """Whether each link works out its own factors for the series, by conjugate gradients."""
    memory: bool = False
    """Whether the price of a leak builds up over the layers. Only for coherent signals."""
    turns: int = within(1, 1, 8)
    """A cluster's APs step in this many groups, one by one. Only for coherent signals."""
    robust: bool = False
    """Whether the layer takes the variance of the estimates' errors into account."""


class Coefficients(NamedTuple):
    """The learned scalars of steps 3 to 6."""

    log_a: Tensor  # a scales the multiplier of the power constraint
    log_c: Tensor  # c scales the curvature toward the link's own user
    log_d: Tensor  # d scales the damping
    log_eta: Tensor  # η is the size of the move
    e: Tensor  # the share of the old precoder that is kept
    q: Tensor  # the move shrinks as the cluster's size to the power −q
    nu: Tensor  # the momentum from layer to layer


class Gradient(NamedTuple):
    """The result of step 2."""

    total: Tensor  # r, a link vector
    signal: Tensor  # s, the part of r that comes from the link's own user
    error_penalty: Tensor | float  # Σ_k w_k ε_k, what power costs through the estimates' errors


class PowerCost(NamedTuple):
    """The result of step 3, as link scalars. The first three are the link's, the rest its AP's."""

    link_power: Tensor  # ‖z‖²
    slope: Tensor  # Re zᴴr
    signal_slope: Tensor  # Re zᴴs
    power: Tensor  # p
    multiplier: Tensor  # λ / a
    damping: Tensor  # ρ


class Layer(nn.Module):
    """One corrected WSMSE iteration, with no inverse, eigendecomposition or bisection.

    `report` is what users do, and `update` what each AP does. Override either for a variant.
    `source` is the random generator of the initial parameters.
    """

    def __init__(self, spec: LayerSpec, coherent: bool, source: torch.Generator) -> None:
        super().__init__()
        self.coherent, self._robust = coherent, spec.robust
        self._turns = spec.turns if coherent else 1
        self.series = Series(spec.order, spec.adaptive)
        self._memory = Memory() if spec.memory and coherent else None
        # These are the `Coefficients`, which checkpoints and `model.learn` know as "steps".
        untrained = [0, 0, math.log(0.37), 0, 1, STEP_EXPONENT * coherent, 0]
        self.steps = nn.Parameter(torch.tensor(untrained, device="cpu"))
        user_sizes = 4 + spec.robust, spec.hidden, 3 + (self._memory is not None)
        link_sizes = 14 + 2 * spec.robust, spec.hidden, len(untrained)
        self.user_mlp = Mlp(*user_sizes, source) if spec.user_mlp else None
        self.link_mlp = Mlp(*link_sizes, source) if spec.link_mlp else None

    def forward(self, links: Links, state: State) -> State:
        """Run one round of feedback, and one update."""
        feedback = links.air.feed_back(self.report(links, state.z))
        if self._memory is None:
            z = self.update(links, state, feedback)
        else:
            z, penalty = self._update_and_penalty(links, state, feedback)
            state = state._replace(force=penalty.gradient[:, :, :, 0])
        # Step 7: the power limit stands here, so that no variant of `update` can exceed it.
        z = z * back_off(links.ap_sum(inner(z, z)))
        return state._replace(z=z, previous=state.z)

    def report(self, links: Links, z: Tensor) -> Feedback:
        """Step 1: each user measures what arrives, and puts a price on interference."""
        gains, wanted, interference, from_errors = links.air.measure(links, z)
        weights, errors = links.weights, {}
        log_kappa: list[Tensor] = []
        if self._robust:
            errors["error_share"] = scaled.ERROR_SHARE(from_errors / interference + 1e-3)
        price = curvature = interference_price(wanted, interference)
        if self.user_mlp is not None:
            log_weight, log_price, log_curvature, *log_kappa = self.user_mlp(
                sinr=scaled.SNR(wanted / interference),
                interference=scaled.INTERFERENCE(interference),
                cluster=scaled.CLUSTER(links.cluster),
                weight=scaled.USER_WEIGHT(weights + 0.01),
                **errors,
            )
            weights, price = weights * log_weight.exp(), price * log_price.exp()
            curvature = price * log_curvature.exp()
        pull, price = weights / (wanted + interference), weights * price
        return Feedback(gains, wanted, interference, pull, price, weights * curvature, *log_kappa)

    def update(self, links: Links, state: State, feedback: Feedback) -> Tensor:
        """Steps 2 to 6: each AP finds its new precoders, from its own channels and the feedback."""
        z, last_move = state.z, state.z - state.previous
        penalty = self._leakage_penalty(links, state, feedback)
        shared_curvature = links.air.coherent_share * penalty.curvature
        if links.air.has_phase_errors:
            feedback, penalty = _with_local_share(links, z, feedback, penalty)
        gradient = self._gradient(links, z, feedback, penalty)
        cost = self._power_cost(links, z, gradient)
        learned = self._coefficients(links, z, last_move, feedback, gradient, cost)

        # Step 4: the system Z x = r − λz, with Z = Σ_k v_k h_k h_kᴴ + (λ + dρ) I.
        multiplier = learned.log_a.exp() * cost.multiplier
        v = penalty.curvature + learned.log_c.exp() * by_stream(feedback.pull) * links.is_own
        ridge = multiplier + learned.log_d.exp() * cost.damping + gradient.error_penalty
        target = gradient.total - multiplier * z

        # Steps 5 and 6: the series gives x, and z ← e z + ν (z − z_previous) + η M^−q x.
        base = learned.e * z + learned.nu * last_move
        size = (learned.log_eta - learned.q * by_stream(links.cluster.log())).exp()
        if self._turns == 1:
            return base + size * self.series(links, v, ridge, target)
        return self._move_in_turns(links, v, ridge, target, base, size, z, shared_curvature)

    def _leakage_penalty(self, links: Links, state: State, feedback: Feedback) -> LeakagePenalty:
        """Price each leak to another user: its gradient is w_k X_ki, unless `Memory` filters it."""
        penalty = _at_full_price(links, feedback, feedback.gains)
        if self._memory is not None:
            penalty = self._memory(links, feedback, penalty, state.force)
        if links.penalty_log is not None:
            links.penalty_log.append((self, links, state, feedback, penalty))
        return penalty

    def _update_and_penalty(
        self, links: Links, state: State, feedback: Feedback
    ) -> tuple[Tensor, LeakagePenalty]:
        """Run `update`, and reuse its penalty unless a variant made that from other arguments."""
        log: list[tuple[Layer, Links, State, Feedback, LeakagePenalty]] = []
        logged = links._replace(penalty_log=log)
        z = self.update(logged, state, feedback)
        while log:
            *used, penalty = log.pop()
            if all(a is b for a, b in zip(used, (self, logged, state, feedback), strict=True)):
                return z, penalty
        return z, self._leakage_penalty(links, state, feedback)

    def _gradient(
        self, links: Links, z: Tensor, feedback: Feedback, penalty: LeakagePenalty
    ) -> Gradient:
        """Step 2: s = (ω_i / T_i) X_ii h_i, and the gradient r = s − Σ_{k≠i} w_k X_ki h_k."""
        own_gain = links.air.known_gain(links, feedback.gains)
        signal = complex_product(own_gain * by_stream(feedback.pull), links.own)
        total = signal - links.combine(penalty.gradient)
        if not self._robust:
            return Gradient(total, signal, 0.0)
        error_penalty = (by_user(feedback.price) * links.error).sum(2, keepdim=True)
        return Gradient(total - error_penalty * z, signal, error_penalty)

    def _power_cost(self, links: Links, z: Tensor, gradient: Gradient) -> PowerCost:
        """Step 3: each AP estimates its multiplier λ from r = λz, and its damping ρ from s."""
        own, slope, signal_slope = (inner(z, x) for x in (z, gradient.total, gradient.signal))
        power = links.ap_sum(own) + FLOOR
        multiplier = links.ap_sum(slope).clamp_min(0) / power
        damping = links.ap_sum(signal_slope.abs()) / power
        return PowerCost(own, slope, signal_slope, power, multiplier, damping)

    def _coefficients(
        self,
        links: Links,
        z: Tensor,
        last_move: Tensor,
        feedback: Feedback,
        gradient: Gradient,
        cost: PowerCost,
    ) -> Coefficients:
        """Return the learned coefficients, which the link MLP shifts for each link."""
        values = self.steps.unbind()
        if self.link_mlp is None:
            return Coefficients(*values)
        residual, signal = gradient.total - cost.multiplier * z, cost.signal_slope
        kkt_residual, moved = inner(residual, residual), inner(last_move, last_move)
        whole_signal = by_stream(feedback.pull) * by_stream(feedback.wanted)
        own_curvature = inner(links.own, links.own) * by_stream(feedback.pull)
        shifts = self.link_mlp(
            sinr=by_stream(scaled.SNR(feedback.wanted / feedback.interference)),
            interference=by_stream(scaled.INTERFERENCE(feedback.interference)),
            cluster=by_stream(links.cluster.log()) - 1,
            load=scaled.LOAD(links.load),
            link_power=scaled.LINK_POWER(cost.link_power),
            ap_power=scaled.AP_POWER(cost.power),
            multiplier=scaled.MULTIPLIER(cost.multiplier + 1e-4),
            damping=scaled.DAMPING(cost.damping),
            own_curvature=scaled.OWN_CURVATURE(own_curvature),
            kkt_residual=scaled.KKT_RESIDUAL(kkt_residual / (cost.damping.square() + FLOOR) + 1e-5),
            last_move=scaled.LAST_MOVE(moved + 1e-5),
            power_benefit=2 * cost.slope / (cost.slope.abs() + signal.abs() + FLOOR),
            signal_share=2 * signal / (signal.abs() + 0.3 * whole_signal + FLOOR) - 1,
            alignment=2 * inner(residual, last_move) * (kkt_residual * moved + FLOOR).rsqrt(),
            **(csi_error_features(links, gradient.error_penalty) if self._robust else {}),
        )
        return Coefficients(*(value + shift for value, shift in zip(values, shifts, strict=True)))

    def _move_in_turns(self, links: Links, *values: Tensor) -> Tensor:
        """Steps 5 and 6 by groups of APs, each of which hears how the earlier ones changed X."""
        groups = links.in_turns(self._turns, *values)
        new: list[Tensor] = []
        changed: Tensor | float = 0.0
        for group, v, ridge, target, base, size, z, curvature in groups:
            if new:
                target = target - group.combine(curvature * changed)
            move = size * self.series(group, v, ridge, target)
            if links.cuts_overshoot:
                move = move * _share_that_helps(group, move, target, ridge, curvature)
            new.append(base + move)
            if len(new) < len(groups):
                changed = changed + links.air.gain_changes(group, new[-1] - z)
        return torch.cat(new, -2)

    def learned(self) -> dict[str, float]:
        """Return the parameters by name, without the MLPs'."""
        values = self.series.learned() | (self._memory.learned() if self._memory else {})
        for name, value in zip(Coefficients._fields, self.steps, strict=True):
            is_log = name.startswith("log_")
            values[name.removeprefix("log_")] = (value.exp() if is_log else value).item()
        return values


def _share_that_helps(
    links: Links, move: Tensor, target: Tensor, ridge: Tensor, curvature: Tensor
) -> Tensor:
    """Return the share α ≤ 1 of a stream's joint move x that is best under step 4's model.

    α = Σ_l Re xᴴb / (Σ_k v_k |ΔX_k|² + Σ_l ridge ‖x‖²). Many APs that each cancel the same leak
    go too far together, which none of them can see alone.
    """
    change = links.air.gain_changes(links, move)
    own = torch.cat([inner(move, target), ridge * inner(move, move)], 1)
    slope, cost = links.air.send(own.sum(3, keepdim=True), own.numel()).split(1, 1)
    cost = cost + (curvature[:, :, :, :1] * change.square()).sum((1, 2), keepdim=True)
    return (slope / (cost + FLOOR)).clamp(0, 1)


def _at_full_price(links: Links, feedback: Feedback, gains: Tensor) -> LeakagePenalty:
    interferes, leaks = links.air.leaks(links, gains)
    gradient = by_user(feedback.price) * interferes * leaks
    return LeakagePenalty(gradient, by_user(feedback.curvature) * interferes)


def _with_local_share(
    links: Links, z: Tensor, feedback: Feedback, shared: LeakagePenalty
) -> tuple[Feedback, LeakagePenalty]:
    """Under phase errors, put χ X + (1 − χ) g in place of X, for each AP's own gains g.

    No other AP can cancel the share 1 − χ of a leak, so no memory applies to that.
    """
    share, own = links.air.coherent_share, links.gains(z)
    pairs = zip(shared, _at_full_price(links, feedback, own), strict=True)
    penalty = LeakagePenalty(*(share * joint + (1 - share) * local for joint, local in pairs))
    return feedback._replace(gains=share * feedback.gains + (1 - share) * own), penalty


def csi_error_features(links: Links, error: Tensor | float) -> dict[str, Tensor]:
    """Return an MLP's inputs on estimation errors: the own channel's, and the sum `error`."""
    own = links.own_gain(links.error) / (inner(links.own, links.own) + FLOOR)
    own, total = own.clamp_max(100) + 1e-6, torch.as_tensor(error) + 1e-3
    return {"own_error": scaled.OWN_ERROR(own), "error": scaled.ERROR_SUM(total)}


LAYERS: dict[str, type[Layer]] = {"wsmse": Layer}
"""The layers that work on links, by their name in `model.layer`. Users' are added here."""
