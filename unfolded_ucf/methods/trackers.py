"""The methods that keep their precoders from slot to slot, and move them on measured gains."""

from dataclasses import dataclass
from typing import Self

from torch import Tensor

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.classical.iterative import Solution
from unfolded_ucf.classical.wsmse import Wsmse
from unfolded_ucf.methods.method import Method, Task
from unfolded_ucf.methods.networks import NetworkMethod
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.objectives import SUM_RATE
from unfolded_ucf.tracking.episodes import Episodes
from unfolded_ucf.tracking.rivals import Tuning, tracked_by_wsmse
from unfolded_ucf.unfolded.checkpoints import Checkpoint
from unfolded_ucf.unfolded.tracker import TrackerNetwork


@dataclass(frozen=True, kw_only=True, eq=False)
class OnFeedback(Method):
    """A method that runs only in slots."""

    uses_feedback: bool = True
    is_standard: bool = False

    def scalars(self, downlink: Downlink, iterations: float) -> float:
        return 2 * downlink.weights.shape[1] ** 2


@dataclass(frozen=True, kw_only=True, eq=False)
class TrackerMethod(OnFeedback, NetworkMethod):
    """The tracker, which smooths its own estimates and has nothing to tune."""

    @property
    def tracker(self) -> TrackerNetwork:
        assert isinstance(self.network, TrackerNetwork)
        return self.network

    @property
    def tuned(self) -> tuple[str, ...]:
        return ()

    def in_slots(self, episodes: Episodes, tuning: Tuning) -> Solution:
        return Solution(episodes.tracked_by(self.tracker))

    def with_model(self, checkpoint: Checkpoint, sealed: bool = True) -> Self:
        if not checkpoint.network.spec.tracks:
            fix = "choose the one named tracker, or train with experiment=coherent-tracker"
            raise InputError(f"this model is no tracker: {fix}")
        return super().with_model(checkpoint, sealed)

    def check_result(self, downlink: Downlink, z: Tensor) -> None:
        Method.check_result(self, downlink, z)  # on stale estimates, RZF is no yardstick


class WsmseTracker(OnFeedback):
    """The corrected WSMSE of the paper, one iteration a slot."""

    @property
    def tuned(self) -> tuple[str, ...]:
        return "smoothing", "noise_db", "step"

    def in_slots(self, episodes: Episodes, tuning: Tuning) -> Solution:
        return Solution(tracked_by_wsmse(episodes, Wsmse(), tuning))

    def check(self, task: Task) -> None:
        super().check(task)
        if task.objective != SUM_RATE.name:
            raise self.unsupported(f"objective={task.objective}", "use the tracker")


METHODS = [
    WsmseTracker(name="wsmse_tracker", look=("#44aacc", "1")),
    TrackerMethod(name="untrained_tracker", look=("#999999", "x"), is_trained=False),
    TRACKER := TrackerMethod(name="tracker", look=("#aa0033", "8")),
]
SLOT_METHODS = ("rzf_equal", "lbfgs", "unfolded", *(method.name for method in METHODS))
"""These run in slots, where no methods are named."""
