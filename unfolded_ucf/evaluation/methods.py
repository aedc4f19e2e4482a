"""Every precoder behind one interface, by name."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

from torch import Tensor

from unfolded_ucf.classical import linear
from unfolded_ucf.classical.best import FINISH, best
from unfolded_ucf.classical.iterative import Iterative, Solution, iterates, solve
from unfolded_ucf.classical.lbfgs import Lbfgs
from unfolded_ucf.classical.wsmse import Solver, Wmmse, Wsmse
from unfolded_ucf.problem.problem import Problem
from unfolded_ucf.problem.rates import user_rates
from unfolded_ucf.unfolded.network import Network

Precoder = Callable[[Problem], Tensor]


@dataclass(kw_only=True)
class Method:
    """What evaluation needs of a precoder."""

    depth: int = 0
    """Iterations or layers."""

    def __call__(self, problem: Problem) -> Tensor:
        """z [drop, AP, user, chain]."""
        raise NotImplementedError

    def trace(self, known: Problem, true: Problem) -> Iterator[Tensor]:
        """Rates [drop, user] at the start and after each iteration or layer."""
        yield user_rates(true, self(known))

    def links(self, problem: Problem) -> Tensor:
        """Who serves whom, [drop, AP, user]."""
        return problem.serving

    def scalars(self, problem: Problem) -> float:
        """Real numbers exchanged per drop, a broadcast counted once. See docs/paper.md."""
        raise NotImplementedError


@dataclass(kw_only=True)
class OneShot(Method):
    """A precoder in closed form, or a user's, of which we cannot know what is `exchanged`."""

    precoder: Precoder
    exchanged: float = 0.0

    def __call__(self, problem: Problem) -> Tensor:
        return self.precoder(problem)

    def scalars(self, problem: Problem) -> float:
        return self.exchanged


class CentralZf(Method):
    """Centralised ZF, which ignores the clusters: every active AP serves every user."""

    def __call__(self, problem: Problem) -> Tensor:
        return linear.central_zf(problem)

    def links(self, problem: Problem) -> Tensor:
        return problem.serving.any(-1, keepdim=True).expand_as(problem.serving).clone()

    def scalars(self, problem: Problem) -> float:
        _, _, users, chains = problem.h.shape
        return 4 * users * chains * float(problem.serving.any(-1).sum(1).double().mean())


class Best(Method):
    """Each drop's highest over several classical runs: a yardstick, which nobody would deploy."""

    def __call__(self, problem: Problem) -> Tensor:
        return best(problem)

    def scalars(self, problem: Problem) -> float:
        return FINISH.scalars(problem, FINISH.iterations)


@dataclass(kw_only=True)
class SolverMethod(Method):
    """An iterative solver. `last` is its latest solution."""

    solver: Iterative
    last: Solution | None = None

    def __call__(self, problem: Problem) -> Tensor:
        self.last = solve(problem, replace(self.solver, iterations=self.depth))
        return self.last.z

    def trace(self, known: Problem, true: Problem) -> Iterator[Tensor]:
        solver = replace(self.solver, iterations=self.depth)
        return (user_rates(true, z) for z in iterates(known, solver))

    def scalars(self, problem: Problem) -> float:
        ran = self.depth if self.last is None else float(self.last.iterations.double().mean())
        return self.solver.scalars(problem, ran)


@dataclass(kw_only=True)
class NetworkMethod(Method):
    """An unfolded network."""

    network: Network

    def __call__(self, problem: Problem) -> Tensor:
        return self.network(problem, self.depth)

    def trace(self, known: Problem, true: Problem) -> Iterator[Tensor]:
        return self.network.rates_by_layer(known, true)

    def scalars(self, problem: Problem) -> float:
        return self.network.scalars(problem, self.depth)


ONE_SHOT: dict[str, Method] = {
    "mrt": OneShot(precoder=linear.mrt),
    "zf": OneShot(precoder=linear.zf),
    "rzf": OneShot(precoder=linear.rzf),
    "rzf_equal": OneShot(precoder=partial(linear.rzf, equal_power=True)),
    "central_zf": CentralZf(),
    "best": Best(),
}
"""The methods that have no iterations to set. Users' own precoders are added here."""
SOLVERS: dict[str, Iterative] = {
    "paper": Solver(),
    "wsmse": Wsmse(),
    "wmmse": Wmmse(),
    "lbfgs": Lbfgs(),
}
NETWORKS = ("untrained", "unfolded")


def method_names() -> list[str]:
    """Every method that is known by now."""
    return [*ONE_SHOT, *SOLVERS, *NETWORKS]


def make_method(
    name: str, network: Callable[[str], Network], solvers: Mapping[str, Iterative] = SOLVERS
) -> Method:
    """The method of that name. `network` supplies `untrained` or `unfolded` when one is needed."""
    if name in NETWORKS:
        chosen = network(name)
        return NetworkMethod(network=chosen, depth=chosen.spec.layers)
    if name in solvers:
        return SolverMethod(solver=solvers[name], depth=solvers[name].iterations)
    return ONE_SHOT[name]
