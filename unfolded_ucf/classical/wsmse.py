"""The paper's Algorithm 1, with each of four corrections as a switch. docs/paper.md says why."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from unfolded_ucf.base import limits
from unfolded_ucf.base.arithmetic import energy, squared
from unfolded_ucf.base.settings import among, within
from unfolded_ucf.classical.active_aps import find_active_aps
from unfolded_ucf.classical.iterative import LazyIterate, Solver, falling_noise
from unfolded_ucf.classical.subproblem import LowRank, decompose, find_multiplier, series_solve
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.objectives import MAX_MIN, SUM_RATE, TINY
from unfolded_ucf.problem.power_limit import normalised
from unfolded_ucf.problem.rates import blend, split_powers
from unfolded_ucf.problem.receivers import channel_rates, diagonalised, mmse_combiners, user_rates
from unfolded_ucf.problem.reweighting import BROADCAST_MEANS, FairnessWeights

CORRECTIONS = ("a", "b", "c", "d")
STEP_EXPONENT = 0.6
"""APs that update at once overshoot, unless stream i's step is M_i to the minus this."""
MAX_MIN_ROUNDS, MAX_MIN_STEP = 3, 0.075
"""Under `max_min`, the weights move this often before an iteration, by this step × pace.

Short moves keep a cell stable where users outnumber antennas, and several keep up with WMMSE.
"""
AP_SHARE = 0.3
"""An AP's power follows its streams' by this exponent: at high SNR, it is slow to come back."""
ANNEALED_FORGETTING = 0.993
"""The ρ of a round while the noise falls: weights that suited more noise must fade."""


@dataclass(frozen=True, kw_only=True)
class PaperWsmse(Solver):
    """A WSMSE solver. The defaults are the preset `paper`: Algorithm 1 as printed."""

    section = "paper."

    iterations: int = within(5, 0, limits.ITERATIONS)
    order: int = within(7, 0, limits.ITERATIONS)
    """The order of the series."""
    exact: bool = False
    """Whether to solve exactly, and not by the series."""
    corrections: tuple[str, ...] = among((), CORRECTIONS)
    """Which of the four corrections of docs/paper.md it has."""
    in_turn: bool = False
    """With correction d, whether APs update one after another, or at once with damping."""
    pace: float = within(3.0, 0, 100)
    """A factor on how fast the users' weights move under `max_min`."""

    def supports_user_antennas(self, coherent_share: float) -> bool:
        return coherent_share == 1 and {"a", "c", "d"} <= set(self.corrections)

    def run(self, downlink: Downlink, z: Tensor) -> Iterator[LazyIterate]:
        noises = falling_noise(self.anneal_db, self.iterations)
        if downlink.user_antennas == 1 and downlink.objective is SUM_RATE:
            return self._iterate(downlink, z, noises)
        steps = self._iterate_with_new_weights_and_combiners(downlink, z, noises)
        if downlink.objective is not SUM_RATE:
            steps = _highest_so_far(downlink, steps)
        return (step.clone for step in steps)

    def _iterate_with_new_weights_and_combiners(
        self, downlink: Downlink, z: Tensor, noises: list[float]
    ) -> Iterator[Tensor]:
        """Once a user's streams are `diagonalised`, its matrix of MSE weights is diagonal. So one
        iteration on the streams as users, with MMSE combiners, is one of textbook MIMO WMMSE."""
        now, fair, objective = downlink, FairnessWeights.of(downlink.weights), downlink.objective
        for noise in noises:
            if objective is not SUM_RATE:
                fair, z = self._reweighted(downlink, fair, z, noise)
                now = downlink._replace(weights=fair.weights)
            z = diagonalised(now, z, noise)
            combiners = mmse_combiners(now, z, noise) if now.user_antennas > 1 else None
            (iterate,) = self._iterate(now.per_stream(combiners), z, [noise])
            yield (z := iterate())

    def _reweighted(
        self, downlink: Downlink, fair: FairnessWeights, z: Tensor, noise: float
    ) -> tuple[FairnessWeights, Tensor]:
        """Move the users' weights, and return them with the z from which to iterate.

        An iteration shifts a stream's power by only about 1 / SINR of itself. Under `max_min` the
        weights add up, and would swing ever wider while they wait for it. So there each stream's
        amplitude moves by the same factor as its weight. Then all APs scale up alike until one is
        at its limit, which raises every SINR.
        """
        objective, limit = downlink.objective, downlink.power_limit

        def prioritised(fair: FairnessWeights, z: Tensor) -> FairnessWeights:
            rates = channel_rates(downlink.h, z, downlink.coherent_share, downlink.noise(z, noise))
            return fair.prioritised(objective, rates, downlink.weights)

        if objective is not MAX_MIN:
            return prioritised(fair, z).updated(objective.forgetting, objective.step_size), z
        step, forgetting = MAX_MIN_STEP * self.pace, ANNEALED_FORGETTING if noise > 1 else 1.0
        for _ in range(MAX_MIN_ROUNDS):
            fair = prioritised(fair, z).updated(forgetting, step)
            factor = (step * fair.priority).exp().repeat_interleave(downlink.streams, -1)
            moved = z * factor[:, None, :, None]
            growth = (limit.usage(moved) + TINY) / (limit.usage(z) + TINY)
            z = limit.enforce(normalised(moved, growth[..., None, None] ** (1 - AP_SHARE)))
        return fair, normalised(z, limit.usage(z).amax(1)[:, None, None, None])

    def _iterate(self, downlink: Downlink, z: Tensor, noises: list[float]) -> Iterator[LazyIterate]:
        iteration = WsmseIteration(downlink, self)
        z = iteration.aps.sparse(z)
        for noise in noises:
            z = iteration.update(z, noise=noise)
            yield partial(iteration.dense, z)

    def scalars(self, downlink: Downlink, iterations: float) -> float:
        """An iteration sends each stream's α and μ; with (d) the gains X, after each AP's turn.

        A user with an array also sends its combiners, and how to rotate its streams. Under
        `max_min` the amplitudes move with the weights. So each active AP sends its power, and APs
        in turn need all of X afresh.
        """
        users, streams = downlink.weights.shape[1], downlink.stream_serving.shape[2]
        fair: float = 0 if downlink.objective is SUM_RATE else users + BROADCAST_MEANS
        if downlink.objective is MAX_MIN:
            fair = MAX_MIN_ROUNDS * fair + float(downlink.serving.any(-1).sum(1).double().mean())
        if not downlink.coherent and "a" in self.corrections:
            return iterations * (fair + 2 * streams)  # T and I; each AP knows its own gains
        if not (downlink.coherent and "d" in self.corrections):
            return iterations * (fair + 3 * streams)
        links = float(downlink.stream_serving.sum((1, 2)).double().mean())
        afresh = streams if downlink.objective is MAX_MIN else 0
        gains = 2 * streams * (links + afresh if self.in_turn else streams)
        rotations = 2 * streams * downlink.streams * (downlink.streams > 1)
        each = fair + 2 * streams + gains + downlink.combiner_scalars + rotations
        return downlink.combiner_scalars + iterations * each


def _highest_so_far(downlink: Downlink, steps: Iterator[Tensor]) -> Iterator[Tensor]:
    """Weights that follow the rates can swing, so the last iterate need not be a row's best."""
    kept, highest = None, None
    for z in steps:
        value = downlink.value(user_rates(downlink, z.detach()))
        if kept is not None and highest is not None:
            z = z.where((value >= highest)[:, None, None, None], kept)
            value = value.maximum(highest)
        kept, highest = z, value
        yield z


@dataclass(frozen=True, kw_only=True)
class Wsmse(PaperWsmse):
    """The preset with all four corrections."""

    section = "wsmse."

    corrections: tuple[str, ...] = among(CORRECTIONS, CORRECTIONS)


@dataclass(frozen=True, kw_only=True)
class Wmmse(Wsmse):
    """Textbook WMMSE: exact solves, and coherent APs in turn."""

    section = "wmmse."

    iterations: int = within(100, 0, limits.ITERATIONS)
    exact: bool = True
    in_turn: bool = True


@dataclass(frozen=True, kw_only=True)
class RobustWmmse(Wmmse):
    """WMMSE with white errors of variance ε_kl in AP l's estimate of user k.

    They add Σ_l ε_kl p_l to the user's interference, and Σ_k w_k ε_kl to the AP's ridge.
    """

    section = "robust_wmmse."
    robust = True


class WsmseIteration:
    """Iterations for single-antenna users, on precoders in the layout of `ActiveAps`."""

    def __init__(self, downlink: Downlink, solver: PaperWsmse) -> None:
        self.downlink, self.solver = downlink, solver
        self.coupled = downlink.coherent and "d" in solver.corrections
        aps = find_active_aps(downlink)
        self.turns = [slice(None)]
        self.damping: Tensor | float = 1.0
        if self.coupled and solver.in_turn:
            turn, order = _turns(downlink.serving)[aps.drop, aps.ap].sort(stable=True)
            aps = aps.take(order)
            edges = accumulate(turn.bincount().tolist(), initial=0)
            self.turns = [slice(*pair) for pair in pairwise(edges)] or self.turns
        elif self.coupled:
            cluster = downlink.serving.sum(1).flatten()[aps.rows()].clamp_min(1)
            self.damping = cluster.double()[..., None] ** -STEP_EXPONENT
        self.aps, error = aps, downlink.error
        self.error = None if error is None else error[aps.drop, aps.ap].double()

    def start(self) -> Tensor:
        """Return the paper's start, which is MRT."""
        return self.downlink.power_limit.exhaust(self.aps.own)

    def dense(self, z: Tensor) -> Tensor:
        """Return z as [drop, AP, user, chain]."""
        return self.aps.dense(z, self.downlink)

    def update(
        self,
        z: Tensor,
        factors: Tensor | None = None,
        size: Tensor | float = 1.0,
        noise: float = 1.0,
        measured: Tensor | None = None,
    ) -> Tensor:
        """Run one iteration. `factors` multiply β, term by term, and `size` the change of z.

        The gains X come from the channels, unless users have `measured` them: [drop, user, stream].
        """
        aps, share = self.aps, self.downlink.coherent_share
        if factors is None:
            factors = z.real.new_ones(self.solver.order + 1)
        gains = aps.gains(z)
        joint = self._by_stream(gains) if measured is None else measured.mT.flatten(0, 1)
        price, signal_weight = self._feedback(gains, joint, self._with_errors(noise, z))
        matrix = aps.covariance(price)
        if self.error is not None:
            error_penalty = (price * self.error).sum(-1, True)
            matrix = matrix + torch.diag_embed(error_penalty.expand(matrix.shape[:2]))
        low_rank = decompose(matrix)

        updated = []
        for turn in self.turns:
            group = aps.take(turn)
            target = signal_weight[turn, :, None] * group.own
            if self.coupled:
                from_others = (joint[group.rows()] - gains[turn]) * group.valid[..., None]
                target = target - (share * price[turn, None] * from_others) @ group.h
            solved = self._solve(low_rank.take(turn), target, z[turn], factors)
            new = z[turn] + size * self.damping * (solved - z[turn])
            new = self.downlink.power_limit.enforce(new)
            if len(self.turns) > 1:
                change = (group.gains(new) - gains[turn]).flatten(0, 1)
                joint = joint.index_add(0, group.rows().flatten(), change)
            updated.append(new)
        return torch.cat(updated)

    def _with_errors(self, noise: float, z: Tensor) -> Tensor | float:
        if self.error is None:
            return noise
        from_errors = self.error * energy(z).sum(-1, keepdim=True)
        thermal = from_errors.new_full(self.downlink.weights.shape, noise)
        return thermal.index_add(0, self.aps.drop, from_errors)

    def _feedback(
        self, gains: Tensor, joint: Tensor, noise: Tensor | float
    ) -> tuple[Tensor, Tensor]:
        """Return the paper's (13) and (15), as α|μ|² [AP, user] and αμ [AP, link]."""
        aps, downlink = self.aps, self.downlink
        matched = "a" in self.solver.corrections
        # As printed, the paper adds the powers up as noncoherent, but the own gains as coherent.
        of_powers, of_signal = (downlink.coherent_share,) * 2 if matched else (0.0, 1.0)
        received = blend(of_powers, lambda: squared(joint), lambda: self._by_stream(squared(gains)))
        wanted, interference = split_powers(received.unflatten(0, downlink.weights.shape).mT, noise)
        own = joint.unflatten(0, wanted.shape).diagonal(dim1=1, dim2=2)
        price = (wanted if matched else squared(own)) / (wanted + interference) / interference
        local = gains.gather(2, aps.stream[..., None])[..., 0]
        signal = blend(of_signal, lambda: own.flatten()[aps.rows()], lambda: local)
        price = (downlink.weights * price)[aps.drop]
        if "c" not in self.solver.corrections:
            price = price * downlink.serving[aps.drop, aps.ap]
        return price, signal * (downlink.weights / interference).flatten()[aps.rows()]

    def _solve(self, h: LowRank, target: Tensor, z: Tensor, factors: Tensor) -> Tensor:
        lam = find_multiplier(h, target)
        if self.solver.exact:
            return h.solve(target, lam)
        if "b" in self.solver.corrections:
            return z + series_solve(h, target - h.apply(z, lam), lam, factors)
        return series_solve(h, target, lam, factors)

    def _by_stream(self, values: Tensor) -> Tensor:
        """Sum values [AP, link, user] over each stream's APs: [drop · stream, user]."""
        total = values.new_zeros(self.downlink.weights.numel(), values.shape[-1])
        return total.index_add(0, self.aps.rows().flatten(), values.flatten(0, 1))


def _turns(serving: Tensor) -> Tensor:
    """Number each AP's turn [drop, AP]: just after the last earlier AP with a user in common.

    Within an iteration APs affect each other only through the streams they share. So this gives
    exactly the result of one AP at a time, in far fewer and larger batches.
    """
    free = torch.zeros_like(serving[:, 0], dtype=torch.long)
    turns = []
    for served in serving.unbind(1):
        turns.append((free * served).amax(-1))
        free = torch.where(served, turns[-1][:, None] + 1, free)
    return torch.stack(turns, 1)
