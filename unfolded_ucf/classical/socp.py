"""The proven max-min optimum for coherent signals and single antennas. See docs/methods.md.

For a level t, user k needs the SINR γ_k = 2^(w_k t) − 1. The most noise σ² under which all get it
is a second-order cone program, as a stream's phase is free:

    maximise σ,  with  ‖(X_ki for i ≠ k, σ)‖ ≤ Re X_kk / √γ_k  and  ‖z_l‖ ≤ 1.

A limit on each antenna has one such cone for each, on what that antenna sends.

σ falls as t rises, and the optimum is where σ = 1. Clarabel takes one drop at a time.
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_ucf.base import limits
from unfolded_ucf.base.errors import InputError, warn
from unfolded_ucf.base.terminal import Progress
from unfolded_ucf.problem.antenna_limit import AntennaLimit
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.objectives import MAX_MIN
from unfolded_ucf.problem.power_limit import PowerLimit
from unfolded_ucf.problem.rates import single_antenna_rates

TOLERANCE = 1e-5
"""The search stops once it knows the level to this share of itself."""
LEVEL_MARGIN = 1e-3
"""Precoders count only if their own rates are within this share of the level that was found."""


class SolveError(Exception):
    """One drop's solve failed, or its precoders do not give the level that it promised."""


@torch.no_grad()
def socp(downlink: Downlink) -> Tensor:
    """Return z [row, AP, user, chain]. A row whose solve failed is NaN, with a warning."""
    h = downlink.flat_h.to("cpu", torch.complex128).numpy()
    serving, weights = downlink.serving.cpu().numpy(), downlink.weights.cpu().double().numpy()
    limit = downlink.power_limit
    antennas = limit.beams.shape[-1] if isinstance(limit, AntennaLimit) else 0
    entries = int(serving.sum((1, 2)).max()) * (h.shape[2] + antennas) * h.shape[3]
    if entries > limits.CONE_ENTRIES:
        raise InputError(
            f"links × (users + limited antennas) × chains = {entries:,}, over socp's limit of "
            f"{limits.CONE_ENTRIES:,}: use the method best"
        )
    z, causes = np.zeros_like(h), []
    with Progress("socp", len(h), brief=True) as progress:
        for row in range(len(h)):
            try:
                if (counted := weights[row] > 0).any():
                    drop = h[row][:, counted], serving[row][:, counted], weights[row, counted]
                    limit = downlink.power_limit.take(slice(row, row + 1))
                    z[row][:, counted] = _ConeProgram(*drop, limit).optimum()
            except SolveError as error:
                z[row] = np.nan
                causes.append(str(error))
            progress.advance()
    if causes:
        warn(
            f"socp failed on {len(causes)} of {len(h)} drops ({causes[0]}): their precoders and "
            "rates are NaN, and no mean counts them. Use the method best there"
        )
    return torch.from_numpy(z).to(downlink.h)


class _ConeProgram:
    """The program for h [AP, user, chain]. Its unknowns are each link's z as real pairs, then σ."""

    def __init__(
        self, h: np.ndarray, serving: np.ndarray, weights: np.ndarray, limit: PowerLimit
    ) -> None:
        from scipy import sparse

        self.h, self.weights, self.power_limit = h, weights, limit
        self.ap, self.stream = serving.nonzero()
        (_, users, chains), links = h.shape, len(self.ap)
        self.amplitude = (np.linalg.norm(h, axis=-1) * serving).sum(0)
        """Each user's amplitude if its APs served it alone."""
        # A user's cone has the rows Re X_kk, then both parts of each X_ki, then σ.
        self.cone, self.size = 2 * users, 2 * chains * links + 1
        user, link, part, chain, entry = np.indices((users, links, 2, chains, 2), sparse=True)
        gain = h[self.ap[link], user, chain].conj() * 1j**entry * (-1j) ** part
        other = self.stream[link] - (self.stream[link] > user)
        own = self.stream[link] == user
        row = user * self.cone + np.where(own, 0, 1 + 2 * other + part)
        column = 2 * (link * chains + chain) + entry
        value = gain.real * ~(own & (part == 1))
        value, row, column = map(np.ravel, np.broadcast_arrays(value, row, column))
        of_users = sparse.coo_array((value, (row, column)), (users * self.cone, self.size)).tolil()
        of_users[self.cone - 1 :: self.cone, -1] = 1
        self.of_users = of_users.tocsr()
        limited = list(self._limited(chains))
        nothing = sparse.csr_array((1, self.size))  # the row of the limit itself
        self.of_aps = sparse.vstack([x for rows in limited for x in (nothing, rows)])
        self.cones = [self.cone] * users + [1 + rows.shape[0] for rows in limited]
        self.limit = np.zeros(sum(self.cones))
        self.limit[np.cumsum(self.cones)[users - 1 : -1]] = 1

    def _limited(self, chains: int) -> Iterator[Any]:
        """Yield each matrix whose product with the unknowns may have a norm of at most 1."""
        from scipy import sparse

        unknowns, limit = sparse.eye_array(self.size, format="csr"), self.power_limit
        for ap in np.unique(self.ap):
            own = unknowns[np.flatnonzero((self.ap == ap).repeat(2 * chains))]
            if not isinstance(limit, AntennaLimit):
                yield own
                continue
            beams = limit.beams[0, ap].cpu().numpy()
            each_link = sparse.eye_array((self.ap == ap).sum())
            for antenna in beams.T.astype(complex) * beams.shape[1] ** 0.5:
                pairs = np.stack([antenna, 1j * antenna], -1).ravel()
                yield sparse.kron(each_link, np.stack([pairs.real, pairs.imag])) @ own

    def optimum(self) -> np.ndarray:
        """Find z [AP, user, chain] by Brent's method, which needs half a bisection's solves."""
        from scipy.optimize import brentq

        solve = cache(self._solve)
        rates_alone = np.log1p(self.amplitude**2) / math.log(2)
        high = float((rates_alone / self.weights).min()) * (1 + LEVEL_MARGIN)
        low, tried = high, []

        def excess(level: float) -> float:
            noise, z = solve(level)
            tried.append((self._level(z), z))
            return math.log(max(noise, 0) + 0.01) - math.log(1.01)

        while excess(low) < 0:
            high, low = low, max(0.5 * low, min(0.9 * low, tried[-1][0]))
            if len(tried) > 60:
                raise SolveError("no level is feasible")
        level = brentq(excess, low, high, rtol=TOLERANCE, xtol=1e-300) if low < high else low
        reached, z = max(tried, key=lambda pair: pair[0])
        if not abs(reached / level - 1) <= LEVEL_MARGIN:
            raise SolveError(f"its precoders give {reached:.5g} where it promised {level:.5g}")
        return z

    def _solve(self, level: float) -> tuple[float, np.ndarray]:
        """Find the largest σ at which that level is feasible, and the z that reaches it."""
        import clarabel
        from scipy import sparse

        scale = np.ones((len(self.weights), self.cone))
        scale[:, 0] = np.expm1(self.weights * level * math.log(2)) ** -0.5
        rows = sparse.vstack([sparse.diags_array(scale.ravel()) @ self.of_users, self.of_aps])
        settings, cost = clarabel.DefaultSettings(), np.zeros(self.size)
        settings.verbose, settings.max_threads, cost[-1] = False, 1, -1
        cones = [clarabel.SecondOrderConeT(size) for size in self.cones]
        nothing = sparse.csc_matrix((self.size, self.size))
        constraints = sparse.csc_matrix(-rows), self.limit, cones
        solution = clarabel.DefaultSolver(nothing, cost, *constraints, settings).solve()
        if str(solution.status) not in ("Solved", "AlmostSolved"):
            raise SolveError(f"Clarabel says {solution.status}")
        z = np.zeros_like(self.h)
        z[self.ap, self.stream] = np.array(solution.x[:-1]).view(complex).reshape(len(self.ap), -1)
        return solution.x[-1], self.power_limit.enforce(torch.from_numpy(z)[None])[0].numpy()

    def _level(self, z: np.ndarray) -> float:
        """Return the level min_k R_k / w_k that z really reaches."""
        h, precoders, weights = (torch.from_numpy(x)[None] for x in (self.h, z, self.weights))
        return float(MAX_MIN(single_antenna_rates(h, precoders, 1), weights))
