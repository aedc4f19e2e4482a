"""The precoders that the cell-free book recommends."""

from dataclasses import dataclass
from functools import partial

from unfolded_ucf.classical.partial_mmse import lp_mmse, partial_mmse
from unfolded_ucf.methods.method import Method, Task
from unfolded_ucf.problem.downlink import Downlink


@dataclass(frozen=True, kw_only=True, eq=False)
class OnAverage(Method):
    """A closed form that keeps an AP's power only as a mean over the rows of a drop."""

    is_standard: bool = False
    keeps_mean_power: bool = True

    def supports_user_antennas(self, coherent_share: float) -> bool:
        return False

    def check(self, task: Task) -> None:
        super().check(task)
        if task.in_slots:
            raise self.unsupported("slots, as its power rule looks ahead", "use rzf_equal")


class Partial(OnAverage):
    """A processor for each user takes the estimates of its APs, and sends them their precoders."""

    def scalars(self, downlink: Downlink, iterations: float) -> float:
        return downlink.central_scalars


METHODS = [
    OnAverage(name="lp_mmse", precoder=lp_mmse, look=("#117733", "2")),
    Partial(name="p_rzf", precoder=partial(partial_mmse, with_errors=False), look=("#ddaa33", "3")),
    Partial(name="p_mmse", precoder=partial_mmse, look=("#004488", "4")),
]
HARDENING_METHODS = ("rzf_equal", *(method.name for method in METHODS), "lbfgs", "unfolded")
"""These run under the hardening bound, where no methods are named."""
