"""Finding the solvers that end below a closed form, and so would flatter their rivals."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypedDict

import numpy as np
from torch import Tensor

from unfolded_ucf.classical.iterative import Solver
from unfolded_ucf.classical.lbfgs import Lbfgs
from unfolded_ucf.classical.wsmse import CORRECTIONS, PaperWsmse
from unfolded_ucf.evaluation.config import Evaluation
from unfolded_ucf.evaluation.scores import Score, Scores
from unfolded_ucf.evaluation.setup import Setup
from unfolded_ucf.methods.method import Method
from unfolded_ucf.methods.registry import METHODS
from unfolded_ucf.problem.beamspace_problem import BeamspaceProblem
from unfolded_ucf.problem.hardening import HARDENING
from unfolded_ucf.problem.objectives import OBJECTIVES

CLOSED_FORMS = [method for method in METHODS.values() if method.precoder and method.is_standard]
"""The others ignore the clusters, or are users' own, which may be anything."""
TIE = 1e-4
"""Where a closed form is optimal, a solver may end below it by this share and has not lost."""


class Shortfall(TypedDict):
    """The closed form that beats a solver most, the mean measure of each, and what to do."""

    closed_form: str
    closed_form_value: float
    objective_value: float
    fix: str


class ClosedFormCheck:
    """The closed forms on the drops of a comparison's solvers, whether or not they were named."""

    def __init__(self, setup: Setup) -> None:
        self._config, self._data_share = setup.config, setup.data_share
        self._solvers = [m for m in setup.methods.values() if isinstance(m.options, Solver)]
        self._rates: dict[str, list[np.ndarray]] = {form.name: [] for form in CLOSED_FORMS}

    def add(self, name: str, z: Tensor, problem: BeamspaceProblem) -> None:
        """Run the closed forms on the rows of the first solver. This is `score`'s `on_result`."""
        if self._solvers and name == self._solvers[0].name:
            for form in CLOSED_FORMS:
                rates = self._data_share(form) * problem.rates(form(problem.known).z)
                self._rates[form.name].append(rates.float().cpu().numpy())

    def shortfalls(self, scores: Scores) -> dict[str, Shortfall]:
        """Return, by name, the solvers whose mean measure is below that of a closed form."""
        if not self._solvers:
            return {}
        forms = {name: Score(np.concatenate(parts), None) for name, parts in self._rates.items()}
        means = {name: float(replace(scores, methods=forms).values(name).mean()) for name in forms}
        rival, highest = max(means.items(), key=lambda item: item[1])
        return {
            solver.name: Shortfall(
                closed_form=rival,
                closed_form_value=highest,
                objective_value=value,
                fix=_fix(solver, self._config),
            )
            for solver in self._solvers
            if (value := float(scores.values(solver.name).mean())) < highest - TIE * abs(highest)
        }

    def cells(self, name: str, scores: Scores) -> dict[str, str]:
        """Return a method's cells in a study's CSV, which are empty unless it falls short."""
        if found := self.shortfalls(scores).get(name):
            return {"below_closed_form": found["closed_form"], "fix": found["fix"]}
        return {"below_closed_form": "", "fix": ""}


def _fix(method: Method, config: Evaluation) -> str:
    """Name the likeliest cure that has not been tried."""
    name, solver = method.name, method.options
    if isinstance(solver, PaperWsmse) and set(solver.corrections) != set(CORRECTIONS):
        return f"""set "{name}.corrections=[{",".join(CORRECTIONS)}]" {name}.start=rzf_equal"""
    if config.bound == HARDENING and not solver.climbs_bound:
        return "use lbfgs, which climbs the hardening bound"
    if config.has_estimates and not (method.is_robust and config.knows_errors):
        return "use robust_wmmse with the errors' variance, as this takes estimates for exact"
    if solver.start != "rzf_equal":
        return f"set {name}.start=rzf_equal"
    if method.depth < solver.iterations:
        return "raise steps"
    if isinstance(solver, Lbfgs) and OBJECTIVES[config.objective].is_nonsmooth:
        return f"raise {name}.sharpness and {name}.iterations"
    return f"lower {name}.tolerance" if solver.tolerance else f"raise {name}.iterations"


def comparison_warnings(shortfalls: Mapping[str, Shortfall]) -> Iterator[str]:
    """Yield the lines that go under a comparison's table."""
    for name, found in shortfalls.items():
        yield (
            f"warning: {name} ({found['objective_value']:.4g}) ends below the closed form "
            f"{found['closed_form']} ({found['closed_form_value']:.4g}), so it is a weak baseline "
            f"here: {found['fix']}"
        )


def study_warnings(rows: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    """Yield the lines that go under the tables of one varied key, one for each scheme and fix."""
    groups: dict[tuple[str, str], list[Mapping[str, Any]]] = {}
    for row in rows:
        if row.get("below_closed_form"):  # an earlier release's CSV has no such column
            scheme = f"{row['panel']} {row['scheme']}".strip()
            groups.setdefault((scheme, row["fix"]), []).append(row)
    for (scheme, fix), group in groups.items():
        forms = " or ".join(dict.fromkeys(row["below_closed_form"] for row in group))
        values = "; ".join(str(row["value"]) for row in group)
        yield (
            f"warning: {scheme} ends below the closed form {forms} where {group[0]['vary']} is "
            f"{values}: {fix}"
        )
