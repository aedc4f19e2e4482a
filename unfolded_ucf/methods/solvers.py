"""The iterative solvers."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Self

from torch import Tensor

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.classical.iterative import Solution, Solver
from unfolded_ucf.classical.lbfgs import Lbfgs
from unfolded_ucf.classical.wsmse import PaperWsmse, RobustWmmse, Wmmse, Wsmse
from unfolded_ucf.kernel.rows import try_lbfgs
from unfolded_ucf.methods.method import Method, Task
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.objectives import OBJECTIVES
from unfolded_ucf.problem.receivers import achieved_rates


class SolverMethod(Method):
    """A method whose `options` are a `Solver`."""

    def __call__(self, downlink: Downlink) -> Solution:
        solver = replace(self.options, iterations=self.depth)
        return (self.use_kernel and try_lbfgs(solver, downlink)) or solver.solve(downlink)

    def with_options(self, options: Solver, use_kernel: bool = False) -> Self:
        chosen = super().with_options(options, use_kernel)
        return replace(chosen, depth=options.iterations, is_robust=options.robust)

    def trace(self, known: Downlink, true: Downlink) -> Iterator[Tensor]:
        solver = replace(self.options, iterations=self.depth)
        return (achieved_rates(true, z) for z in solver.iterates(known))

    def scalars(self, downlink: Downlink, iterations: float) -> float:
        return self.options.scalars(downlink, iterations)

    def supports_user_antennas(self, coherent_share: float) -> bool:
        return self.options.supports_user_antennas(coherent_share)

    def check(self, task: Task) -> None:
        super().check(task)
        if self.options.tolerance and OBJECTIVES[task.objective].is_nonsmooth:
            raise InputError(
                f"{self.name}.tolerance needs a gradient, which objective={task.objective} lacks "
                "at its optimum: unset it, and compare with socp or best"
            )


def _record(name: str, solver: Solver, colour: str, marker: str) -> SolverMethod:
    return SolverMethod(name=name, look=(colour, marker)).with_options(solver)


METHODS = [
    _record("paper", PaperWsmse(), "#332288", "P"),
    _record("wsmse", Wsmse(), "#56b4e9", "v"),
    WMMSE := _record("wmmse", Wmmse(), "#0072b2", "s"),
    _record("robust_wmmse", RobustWmmse(), "#aa44cc", "p"),
    LBFGS := replace(_record("lbfgs", Lbfgs(), "#009e73", "^"), gradient="envelope"),
]
