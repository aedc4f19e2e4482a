"""Reference optima, too slow to deploy. Tables give the other methods in percent of them."""

from unfolded_ucf.classical.best import best
from unfolded_ucf.classical.iterative import Solution
from unfolded_ucf.classical.socp import socp
from unfolded_ucf.methods.method import Method, Task
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.hardening import HARDENING
from unfolded_ucf.problem.objectives import MAX_MIN


class Best(Method):
    """Each drop's highest objective over several classical runs, at a central processor."""

    def __call__(self, downlink: Downlink) -> Solution:
        return Solution(best(downlink))

    def scalars(self, downlink: Downlink, iterations: float) -> float:
        return downlink.central_scalars


class Socp(Best):
    """The proven max-min optimum."""

    def __call__(self, downlink: Downlink) -> Solution:
        return Solution(socp(downlink), "clarabel")

    def check(self, task: Task) -> None:
        if task.objective != MAX_MIN.name:
            fix = "set objective=max_min, or use best"
            raise self.unsupported(f"objective={task.objective}", fix)
        if task.signal != "coherent" or task.user_antennas > 1:
            raise self.unsupported("noncoherent signals or users with several antennas", "use best")
        if task.bound == HARDENING:
            raise self.unsupported("bound=hardening", "use best")
        if task.has_phase_errors:
            raise self.unsupported("phase errors, which make the problem nonconvex", "use best")


METHODS = [
    Best(name="best", look=("#000000", "*"), is_yardstick=True, gradient="none"),
    Socp(
        name="socp",
        look=("#445566", "H"),
        is_yardstick=True,
        is_standard=False,
        may_fail=True,
        gradient="none",
    ),
]
