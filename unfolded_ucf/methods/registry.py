"""Every precoder behind one interface, by name."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, NamedTuple

from torch import Tensor

from unfolded_ucf.base.errors import UnsupportedError, warn
from unfolded_ucf.classical import linear
from unfolded_ucf.classical.best import FINISH, best
from unfolded_ucf.classical.iterative import Iterative, Solution, iterates, solve
from unfolded_ucf.classical.lbfgs import Lbfgs
from unfolded_ucf.classical.socp import socp
from unfolded_ucf.classical.wsmse import RobustWmmse, Solver, Wmmse, Wsmse
from unfolded_ucf.kernel.rows import run_layers, suits_kernel, try_lbfgs
from unfolded_ucf.kernel.weights import Model, native_model
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.objectives import MAX_MIN, SUM_RATE
from unfolded_ucf.problem.problem import Problem
from unfolded_ucf.problem.receivers import user_rates
from unfolded_ucf.unfolded.checkpoints import check_objective
from unfolded_ucf.unfolded.network import LinkNetwork, Network

Precoder = Callable[[Downlink], Tensor]


class Form(NamedTuple):
    """What decides whether a method applies."""

    user_antennas: int
    signal: str
    objective: str


@dataclass(kw_only=True)
class Method:
    """What evaluation needs of a precoder."""

    depth: int = 0
    """Iterations or layers."""
    native: bool = False
    """Whether it may use the kernel."""
    engine: str = "torch"
    """What did the work in its latest call."""
    may_fail: ClassVar[bool] = False
    """Whether it gives NaN for a row that it could not solve."""

    def __call__(self, downlink: Downlink) -> Tensor:
        """z [row, AP, user · stream, chain]."""
        raise NotImplementedError

    def trace(self, known: Downlink, true: Downlink) -> Iterator[Tensor]:
        """Rates [row, user] at the start and after each iteration or layer."""
        yield user_rates(true, self(known))

    @property
    def robust(self) -> bool:
        """Whether it needs the variance of the estimates' errors to do well."""
        return False

    def supports_user_antennas(self, coherent: bool) -> bool:
        """Whether it has a form for users with several antennas."""
        return True

    def check(self, name: str, job: Form) -> None:
        """Refuse a job for which it has no form."""
        if job.user_antennas > 1 and not self.supports_user_antennas(job.signal == "coherent"):
            raise UnsupportedError(
                f"method {name}",
                f"{job.signal} signals to users with {job.user_antennas} antennas",
                "use lbfgs, best or the default network",
            )

    def links(self, downlink: Downlink) -> Tensor:
        """Who serves whom, [row, AP, user]."""
        return downlink.serving

    def scalars(self, downlink: Downlink) -> float:
        """Real numbers exchanged per row, a broadcast counted once. See docs/paper.md."""
        raise NotImplementedError


@dataclass(kw_only=True)
class OneShot(Method):
    """A precoder in closed form, on the strongest modes. Of a user's, `exchanged` is unknown."""

    precoder: Callable[[Problem], Tensor]
    exchanged: float = 0.0

    def __call__(self, downlink: Downlink) -> Tensor:
        return self.precoder(downlink.as_users())

    def scalars(self, downlink: Downlink) -> float:
        return self.exchanged + downlink.combiner_scalars


class CentralZf(Method):
    """Centralised ZF, which ignores the clusters: every active AP serves every user."""

    def __call__(self, downlink: Downlink) -> Tensor:
        return linear.central_zf(downlink.as_users())

    def links(self, downlink: Downlink) -> Tensor:
        return downlink.serving.any(-1, keepdim=True).expand_as(downlink.serving).clone()

    def scalars(self, downlink: Downlink) -> float:
        each_ap = 4 * downlink.h.shape[2] * downlink.streams * downlink.h.shape[4]
        active = float(downlink.serving.any(-1).sum(1).double().mean())
        return each_ap * active + downlink.combiner_scalars


class Best(Method):
    """Each drop's highest over several classical runs: a yardstick, which nobody would deploy."""

    def __call__(self, downlink: Downlink) -> Tensor:
        return best(downlink)

    def scalars(self, downlink: Downlink) -> float:
        return FINISH.scalars(downlink, FINISH.iterations)


class Socp(Method):
    """The proven max-min optimum."""

    may_fail = True

    def __call__(self, downlink: Downlink) -> Tensor:
        return socp(downlink)

    def check(self, name: str, job: Form) -> None:
        if job.objective != MAX_MIN.name:
            raise UnsupportedError(
                "method socp", f"objective={job.objective}", "set objective=max_min, or use best"
            )
        if job.signal != "coherent" or job.user_antennas > 1:
            raise UnsupportedError(
                "method socp", "noncoherent signals or users with several antennas", "use best"
            )

    def scalars(self, downlink: Downlink) -> float:
        return FINISH.scalars(downlink, 1)


@dataclass(kw_only=True)
class SolverMethod(Method):
    """An iterative solver. `last` is its latest solution."""

    solver: Iterative
    last: Solution | None = None

    def __call__(self, downlink: Downlink) -> Tensor:
        solver = replace(self.solver, iterations=self.depth)
        if self.native and (found := try_lbfgs(solver, downlink)):
            z, self.engine = found
            return z
        self.last, self.engine = solve(downlink, solver), Method.engine
        return self.last.z

    @property
    def robust(self) -> bool:
        return self.solver.robust

    def supports_user_antennas(self, coherent: bool) -> bool:
        return self.solver.supports_user_antennas(coherent)

    def trace(self, known: Downlink, true: Downlink) -> Iterator[Tensor]:
        solver = replace(self.solver, iterations=self.depth)
        return (user_rates(true, z) for z in iterates(known, solver))

    def scalars(self, downlink: Downlink) -> float:
        ran = self.depth if self.last is None else float(self.last.iterations.double().mean())
        return self.solver.scalars(downlink, ran)


@dataclass(kw_only=True)
class NetworkMethod(Method):
    """An unfolded network."""

    network: Network

    def __call__(self, downlink: Downlink) -> Tensor:
        if self.native and suits_kernel(downlink) and self._model:
            self.engine = self._model.kernel.engine
            return run_layers(self._model, downlink, self.depth)
        z = self.network(downlink, self.depth)
        self.engine = self.network.run.engine
        return z

    @cached_property
    def _model(self) -> Model | None:
        return native_model(self.network)

    @property
    def robust(self) -> bool:
        return self.network.spec.robust

    def supports_user_antennas(self, coherent: bool) -> bool:
        return self.network.supports_user_antennas

    def check(self, name: str, job: Form) -> None:
        super().check(name, job)
        if job.objective != SUM_RATE.name and not isinstance(self.network, LinkNetwork):
            raise UnsupportedError(
                "model=paper", f"objective={job.objective}", "use the default network"
            )
        check_objective(self.network, job.objective, "this model")

    def trace(self, known: Downlink, true: Downlink) -> Iterator[Tensor]:
        return self.network.rates_by_layer(known, true)

    def scalars(self, downlink: Downlink) -> float:
        return self.network.scalars(downlink, self.depth)


ONE_SHOT: dict[str, Method] = {
    "mrt": OneShot(precoder=linear.mrt),
    "zf": OneShot(precoder=linear.zf),
    "rzf": OneShot(precoder=linear.rzf),
    "rzf_equal": OneShot(precoder=partial(linear.rzf, equal_power=True)),
    "central_zf": CentralZf(),
    "best": Best(),
    "socp": Socp(engine="clarabel"),
}
"""The methods that have no iterations to set. Users' own precoders are added here."""
SOLVERS: dict[str, Iterative] = {
    "paper": Solver(),
    "wsmse": Wsmse(),
    "wmmse": Wmmse(),
    "robust_wmmse": RobustWmmse(),
    "lbfgs": Lbfgs(),
}
NETWORKS = ("untrained", "unfolded")


def method_names() -> list[str]:
    """Every method that is known by now."""
    return [*ONE_SHOT, *SOLVERS, *NETWORKS]


def make_method(
    name: str,
    network: Callable[[str], Network],
    solvers: Mapping[str, Iterative] = SOLVERS,
    native: bool = False,
) -> Method:
    """The method of that name. `network` supplies `untrained` or `unfolded` when one is needed."""
    if name in NETWORKS:
        chosen = network(name)
        return NetworkMethod(network=chosen, depth=chosen.spec.layers, native=native)
    if name in solvers:
        return SolverMethod(solver=solvers[name], depth=solvers[name].iterations, native=native)
    return ONE_SHOT[name]


def warn_if_blind(name: str, method: Method, has_variance: bool) -> None:
    """Warn if a robust method has no errors to take into account, or a network ignores them."""
    if method.robust and not has_variance:
        warn(
            f"method {name} is for estimates, and needs their errors' variance to do well: set "
            "pilots.power_w or channels.error_key (error_variance= in the library)"
        )
    elif has_variance and name == "unfolded" and not method.robust:
        warn(
            "this model takes the estimates for exact, and ignores their errors' variance: choose "
            "the model named estimated, or train one with model.robust=true"
        )
