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
from unfolded_ucf.classical.active_aps import find_active_aps, full_power
from unfolded_ucf.classical.iterative import Iterative, State, falling_noise
from unfolded_ucf.classical.subproblem import LowRank, decompose, find_multiplier, series_solve
from unfolded_ucf.problem.constraints import power_cap
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.objectives import MAX_MIN, SUM_RATE
from unfolded_ucf.problem.problem import Problem
from unfolded_ucf.problem.rates import mse_weight, split_powers
from unfolded_ucf.problem.receivers import best_combiners, rates_on, separated, user_rates
from unfolded_ucf.problem.reweighting import FairnessWeights, reweighting_scalars

CORRECTIONS = ("a", "b", "c", "d")
DAMPING = 0.6
"""APs that update at once overshoot, unless stream i's step is M_i to the minus this."""


@dataclass(frozen=True, kw_only=True)
class Solver(Iterative):
    """A WSMSE solver. The defaults are the preset `paper`: Algorithm 1 as printed.

    corrections: (a) μ and α fit the signal model; (b) the series expands the change of z;
        (c) H counts all users; (d) coherent only: b counts the other APs' part of each stream.
    exact: solve exactly, and not by the series of that `order`.
    in_turn: with (d), APs update by number, and not at once with damping.
    pace: a factor on τ under `max_min`. Iterations move less than layers, so weights move more.
    """

    section = "paper."

    iterations: int = within(5, 0, limits.ITERATIONS)
    order: int = within(7, 0, limits.ITERATIONS)
    exact: bool = False
    corrections: tuple[str, ...] = among((), CORRECTIONS)
    in_turn: bool = False
    pace: float = within(3.0, 0, 100)

    def supports_user_antennas(self, coherent: bool) -> bool:
        return coherent and {"a", "c", "d"} <= set(self.corrections)

    def states(self, downlink: Downlink, z: Tensor) -> Iterator[State]:
        """Each iteration starts from new weights if the objective is fair, and new combiners.

        Once a user's streams are `separated`, its matrix of MSE weights is diagonal. So one
        iteration on the streams as users, with MMSE combiners, is one of textbook MIMO WMMSE.
        """
        noises, objective = falling_noise(self.anneal_db, self.iterations), downlink.objective
        if downlink.user_antennas == 1 and objective is SUM_RATE:  # one problem all the way
            yield from self._states(downlink, downlink.as_users(), z, noises)
            return
        steps = self._reposed(downlink, z, noises)
        if objective is not SUM_RATE:
            steps = _highest_so_far(downlink, steps)
        yield from (step.clone for step in steps)

    def _reposed(self, downlink: Downlink, z: Tensor, noises: list[float]) -> Iterator[Tensor]:
        now, emphasis, objective = (
            downlink,
            FairnessWeights.of(downlink.weights),
            downlink.objective,
        )
        for noise in noises:
            if objective is not SUM_RATE:
                rates = rates_on(downlink.h, z, downlink.coherent, downlink.noise(z, noise))
                emphasis = emphasis.needing(objective, rates, downlink.weights)
                pace = self.pace if objective is MAX_MIN else 1
                emphasis = emphasis.moved(objective.keep, pace * objective.gain)
                now = downlink._replace(weights=emphasis.weights)
            z = separated(now, z, noise)
            combiners = best_combiners(now, z, noise) if now.user_antennas > 1 else None
            (state,) = self._states(now, now.as_users(combiners), z, [noise])
            yield (z := state())

    def _states(
        self, downlink: Downlink, problem: Problem, z: Tensor, noises: list[float]
    ) -> Iterator[State]:
        iteration = Iteration(
            problem, self, None if downlink.error is None else downlink.stream_error()
        )
        z = iteration.stations.sparse(z)
        for noise in noises:
            z = iteration.update(z, noise=noise)
            yield partial(iteration.dense, z)

    def scalars(self, downlink: Downlink, iterations: float) -> float:
        """Per iteration: each stream's α and μ; with (d) the gains X, again after each AP's turn.

        A user with an array also sends its combiners, and how to turn its streams.
        """
        return self._scalars(downlink, iterations) + iterations * reweighting_scalars(downlink)

    def _scalars(self, downlink: Downlink, iterations: float) -> float:
        problem = downlink.as_users()
        streams = problem.h.shape[2]
        if not problem.coherent and "a" in self.corrections:
            return iterations * 2 * streams  # T and I; each AP knows its own gains
        if not (problem.coherent and "d" in self.corrections):
            return iterations * 3 * streams
        changed = float(problem.serving.sum((1, 2)).double().mean()) if self.in_turn else streams
        turns = 2 * streams * downlink.streams * (downlink.streams > 1)
        each = 2 * streams + 2 * streams * changed + downlink.combiner_scalars + turns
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
class Wsmse(Solver):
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
    """WMMSE with white errors of variance ε_lk in AP l's estimate of user k.

    They add Σ_l ε_lk p_l to the user's interference, and Σ_k w_k ε_lk to the AP's ridge.
    """

    section = "robust_wmmse."
    robust = True


class Iteration:
    """One problem, prepared for iterations. Precoders here are [station, slot, chain]."""

    def __init__(self, problem: Problem, solver: Solver, error: Tensor | None = None) -> None:
        self.problem, self.solver = problem, solver
        self.coupled = problem.coherent and "d" in solver.corrections
        stations = find_active_aps(problem)
        self.turns = [slice(None)]
        self.damping: Tensor | float = 1.0
        if self.coupled and solver.in_turn:
            turn, order = _turns(problem.serving)[stations.drop, stations.ap].sort(stable=True)
            stations = stations.take(order)
            edges = accumulate(turn.bincount().tolist(), initial=0)
            self.turns = [slice(*pair) for pair in pairwise(edges)] or self.turns
        elif self.coupled:
            cluster = problem.serving.sum(1).flatten()[stations.rows()].clamp_min(1)
            self.damping = cluster.double()[..., None] ** -DAMPING
        self.stations = stations
        self.error = None if error is None else error[stations.drop, stations.ap].double()

    def start(self) -> Tensor:
        """MRT."""
        return full_power(self.stations.own)

    def dense(self, z: Tensor) -> Tensor:
        """z as [drop, AP, user, chain]."""
        return self.stations.dense(z, self.problem)

    def update(
        self,
        z: Tensor,
        factors: Tensor | None = None,
        size: Tensor | float = 1.0,
        noise: float = 1.0,
    ) -> Tensor:
        """One iteration. `factors` multiply β, term by term, and `size` multiplies the change."""
        stations = self.stations
        if factors is None:
            factors = z.real.new_ones(self.solver.order + 1)
        gains = stations.gains(z)
        joint = self._by_stream(gains)
        price, pull = self._feedback(gains, joint, self._with_errors(noise, z))
        matrix = stations.covariance(price)
        if self.error is not None:
            matrix = matrix + torch.diag_embed(
                (price * self.error).sum(-1, True).expand(matrix.shape[:2])
            )
        low_rank = decompose(matrix)

        updated = []
        for turn in self.turns:
            group = stations.take(turn)
            target = pull[turn, :, None] * group.own
            if self.coupled:
                from_others = (joint[group.rows()] - gains[turn]) * group.valid[..., None]
                target = target - (price[turn, None] * from_others) @ group.h
            solved = self._solve(low_rank.take(turn), target, z[turn], factors)
            new = z[turn] + size * self.damping * (solved - z[turn])
            new = new * power_cap(energy(new).sum(-1))[:, None, None]
            if len(self.turns) > 1:
                change = (group.gains(new) - gains[turn]).flatten(0, 1)
                joint = joint.index_add(0, group.rows().flatten(), change)
            updated.append(new)
        return torch.cat(updated)

    def _with_errors(self, noise: float, z: Tensor) -> Tensor | float:
        if self.error is None:
            return noise
        missed = self.error * energy(z).sum(-1, keepdim=True)
        return missed.new_full(self.problem.weights.shape, noise).index_add(
            0, self.stations.drop, missed
        )

    def _feedback(
        self, gains: Tensor, joint: Tensor, noise: Tensor | float
    ) -> tuple[Tensor, Tensor]:
        """The paper's (13) and (15), as α|μ|² [station, user] and αμ [station, slot]."""
        stations, problem = self.stations, self.problem
        matched = "a" in self.solver.corrections
        wanted, interference = self._powers(gains, problem.coherent and matched, noise)
        if matched and not problem.coherent:
            price = mse_weight(wanted, interference)
            signal = gains.gather(2, stations.stream[..., None])[..., 0]
        else:
            own = joint.unflatten(0, wanted.shape).diagonal(dim1=1, dim2=2)
            price = squared(own) / (wanted + interference) / interference
            signal = own.flatten()[stations.rows()]
        price = (problem.weights * price)[stations.drop]
        if "c" not in self.solver.corrections:
            price = price * problem.serving[stations.drop, stations.ap]
        return price, signal * (problem.weights / interference).flatten()[stations.rows()]

    def _solve(self, h: LowRank, target: Tensor, z: Tensor, factors: Tensor) -> Tensor:
        lam = find_multiplier(h, target)
        if self.solver.exact:
            return h.solve(target, lam)
        if "b" in self.solver.corrections:
            return z + series_solve(h, target - h.apply(z, lam), lam, factors)
        return series_solve(h, target, lam, factors)

    def _by_stream(self, values: Tensor) -> Tensor:
        """[station, slot, user], summed over each stream's APs: [drop · stream, user]."""
        total = values.new_zeros(self.problem.weights.numel(), values.shape[-1])
        return total.index_add(0, self.stations.rows().flatten(), values.flatten(0, 1))

    def _powers(
        self, gains: Tensor, coherent: bool, noise: Tensor | float
    ) -> tuple[Tensor, Tensor]:
        received = squared(self._by_stream(gains)) if coherent else self._by_stream(squared(gains))
        return split_powers(received.unflatten(0, self.problem.weights.shape).mT, noise)


def _turns(serving: Tensor) -> Tensor:
    """When each AP updates, [drop, AP]: just after the last earlier AP with a user in common.

    Within an iteration APs affect each other only through the streams they share. So this gives
    exactly the result of one AP at a time, in far fewer and larger batches.
    """
    free = torch.zeros_like(serving[:, 0], dtype=torch.long)
    turns = []
    for served in serving.unbind(1):
        turns.append((free * served).amax(-1))
        free = torch.where(served, turns[-1][:, None] + 1, free)
    return torch.stack(turns, 1)
