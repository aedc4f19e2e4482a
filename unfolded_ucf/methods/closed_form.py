"""The linear precoders."""

from functools import partial

from torch import Tensor

from unfolded_ucf.classical.linear import central_zf, mrt, rzf, zf
from unfolded_ucf.methods.method import Method
from unfolded_ucf.problem.downlink import Downlink


class Centralised(Method):
    """A precoder that ignores the clusters: every active AP serves every user."""

    def links(self, downlink: Downlink) -> Tensor:
        return downlink.serving.any(-1, keepdim=True).expand_as(downlink.serving).clone()

    def scalars(self, downlink: Downlink, iterations: float) -> float:
        each_ap = 4 * downlink.h.shape[2] * downlink.streams * downlink.h.shape[4]
        active = float(downlink.serving.any(-1).sum(1).double().mean())
        return each_ap * active + downlink.combiner_scalars


METHODS = [
    Method(name="mrt", precoder=mrt, look=("#888888", "X")),
    Method(name="zf", precoder=zf, look=("#999933", "<")),
    Method(name="rzf", precoder=rzf, look=("#882255", "d")),
    Method(name="rzf_equal", precoder=partial(rzf, equal_power=True), look=("#cc79a7", "D")),
    Centralised(name="central_zf", precoder=central_zf, look=("#663300", ">"), is_standard=False),
]
