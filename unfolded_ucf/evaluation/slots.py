"""Running a method on a chunk of drops: each row by itself, or slot by slot."""

from functools import cached_property

import torch

from unfolded_ucf.channels.randomness import complex_normal, seeded_generator
from unfolded_ucf.classical.iterative import Solution
from unfolded_ucf.evaluation.setup import Setup
from unfolded_ucf.methods.method import Method
from unfolded_ucf.methods.trackers import TRACKER
from unfolded_ucf.problem.beamspace_problem import BeamspaceProblem
from unfolded_ucf.tracking.episodes import Episodes, second_half
from unfolded_ucf.tracking.rivals import Tuning, as_told, best_tuning, smoothed
from unfolded_ucf.unfolded.checkpoints import load_checkpoint, locate
from unfolded_ucf.unfolded.prediction import Predictor

TUNING_DROPS, TUNING_ROWS = 8, 5
"""A rival is tuned on the first drops that it is then scored on, which can only favour it. One
without feedback is tried on this many of their later rows."""


class Solving:
    """Runs a setup's methods. `tunings` has, by name, the settings that a rival got in slots."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.tunings: dict[str, Tuning] = {}
        self._smoothed: dict[float | str, Episodes] = {}

    def __call__(self, method: Method, problem: BeamspaceProblem, first_row: int = 0) -> Solution:
        if not self.setup.in_slots:
            return method(problem.known)
        episodes, tuning = self._episodes(problem, first_row), self.tune(method)
        if method.tuned:
            episodes = smoothed(episodes, tuning.smoothing, self._predictor)
        return method.in_slots(episodes, tuning)

    def tune(self, method: Method) -> Tuning:
        """Find the settings with which a method does best in the second half of the slots."""
        if method.name not in self.tunings:
            self.tunings[method.name] = self._best(method) if method.tuned else Tuning()
        return self.tunings[method.name]

    def _best(self, method: Method) -> Tuning:
        problem = self._first.problem
        rows = self._first.rows[:, second_half(self._first.slots)].flatten(1)
        rows = rows[:, :: 1 if method.uses_feedback else max(1, rows.shape[1] // TUNING_ROWS)]
        sample = problem.take(rows := rows.flatten())

        def value(tuning: Tuning) -> float:
            if tuning.smoothing not in self._smoothed:
                found = smoothed(self._first, tuning.smoothing, self._predictor)
                self._smoothed[tuning.smoothing] = found
            episodes = self._smoothed[tuning.smoothing]
            if method.uses_feedback:
                z = method.in_slots(episodes, tuning).z[rows]
            else:
                z = method(as_told(episodes.problem.known.take(rows), tuning)).z
            return float(sample.true.value(sample.rates(z)).nanmean())

        return best_tuning(method.tuned, value)

    @cached_property
    def _first(self) -> Episodes:
        setup = self.setup
        count = min(TUNING_DROPS, 4 * setup.drop_set.chunk)
        return self._episodes(setup.to_beamspace_problem(next(setup.chunks(count))), 0)

    @cached_property
    def _predictor(self) -> Predictor:
        """Rivals may use the shipped tracker's predictor, so that only feedback sets it apart."""
        method = TRACKER.with_model(load_checkpoint(locate(TRACKER.name, "coherent")))
        return method.tracker.predictor.to(self.setup.device, self.setup.drop_set.dtype.to_real())

    def _episodes(self, problem: BeamspaceProblem, first_row: int) -> Episodes:
        """Each drop has a generator of its own, so that its noise is the same in any chunk."""
        config, s = self.setup.config, self.setup.scenario
        first, shape = first_row // s.rows_per_drop, (s.times, s.subcarriers, s.users, s.users)
        numbers = range(first, first + len(problem.beams) // s.rows_per_drop)
        generators = (seeded_generator(config.seed, "test", n, "feedback") for n in numbers)
        noise = torch.stack([complex_normal(x, *shape) for x in generators])
        return Episodes(problem, config.feedback, noise.to(self.setup.device))
