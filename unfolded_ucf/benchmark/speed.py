"""`study=speed`: warm, interleaved times of every method, and the ratios at equal rate."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unfolded_ucf.base.errors import InputError, UnsupportedError
from unfolded_ucf.base.terminal import Progress, say
from unfolded_ucf.benchmark.calls import Calls
from unfolded_ucf.benchmark.peak_memory import peak_megabytes
from unfolded_ucf.benchmark.rivals import Rival, find_rivals
from unfolded_ucf.benchmark.timed_cases import Case, Workload
from unfolded_ucf.evaluation.config import Evaluation
from unfolded_ucf.evaluation.counting import multiplications_per_row
from unfolded_ucf.evaluation.notices import announce
from unfolded_ucf.evaluation.report import plots, tables
from unfolded_ucf.evaluation.scoring import timed
from unfolded_ucf.evaluation.setup import Setup
from unfolded_ucf.evaluation.study_csv import save_rows
from unfolded_ucf.methods.networks import UNFOLDED
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.objectives import MAX_MIN
from unfolded_ucf.runs.results import environment, save_json

AT_EQUAL_RATE = " at equal rate"
SGEMM_SIZE = 768
REPEAT_S = 0.15
"""A short case is repeated for about this long in each round."""


class Benchmark:
    """The benchmark. Building it checks its input and writes nothing; `run` does the work."""

    def __init__(self, config: Evaluation) -> None:
        assert config.study is not None
        self.config, self.study = config, config.study
        if self.study.export and (config.precision != "float32" or config.steps is not None):
            raise InputError("study.export is for all layers in float32: unset precision, steps")
        if self.study.vary or self.study.cases or self.study.schemes:
            raise InputError("study=speed varies nothing: choose with methods=[...]")
        # Nobody needs a yardstick's time unless they ask.
        standard = Setup(replace(config, methods=None, compile=False)).methods
        asked = list(config.methods or (n for n, m in standard.items() if not m.is_yardstick))
        if not config.methods and config.objective == MAX_MIN.name:
            with suppress(UnsupportedError):
                Setup(replace(config, methods=("socp",)))
                asked.append("socp")
        names = (*asked, *(["wmmse"] if "wmmse" in standard else []), UNFOLDED.name)
        eager = replace(config, methods=names, compile=False)
        self.setup = Setup(eager, usual_drops=self.study.drops)
        scenario = self.setup.scenario
        if self.study.export and scenario.user_antennas * scenario.rows_per_drop > 1:
            raise InputError(
                "study.export is for one antenna a user, and no band or times: unset it"
            )
        if self.setup.in_slots or self.setup.hardening:
            raise InputError(
                "study=speed is not for slots or bound=hardening: see a table's ms/drop"
            )
        self.calls = None if config.compile is False else Calls(config)
        announce(self.setup)

    def outputs(self, folder: Path) -> list[str]:
        """List the files in that folder that this would spoil."""
        return [f"{self.study.name}.csv", *(self.calls.outputs(folder) if self.calls else ())]

    @torch.no_grad()
    def run(self, folder: Path) -> list[dict[str, Any]]:
        """Time one chunk of drops, on one thread and on two, then save, print and plot."""
        setup, threads_before = self.setup, torch.get_num_threads()
        workload = Workload(setup, self.config.compile)
        known, weighted = workload.problem.known, workload.drops.weights is not None
        target = workload.value(setup.methods[UNFOLDED.name])
        say(f"Tuning the classical solvers to reach the network's {target:.2f} bit/s/Hz")
        rivals = dict(find_rivals(self.config, workload.problem, target))
        matched = {name + AT_EQUAL_RATE: rival.method for name, rival in rivals.items()}
        try:
            torch.set_num_threads(1)  # an export is built for the threads that torch then has
            cases = list(workload.cases(setup.methods | matched, self.study.export))
            # Only the headline needs the runs at equal rate, and they are the slowest.
            again = (c for c in cases if c.method not in matched and c.mode != "exported")
            rows, sgemm = self._time([*cases, *(case._replace(threads=2) for case in again)])
        finally:
            torch.set_num_threads(threads_before)
        save_rows(folder / f"{self.study.name}.csv", rows)
        headline = self._headline(known, rows, rivals, sgemm)
        measure = known.objective.describe(weighted)
        record = {"measure": measure, "headline": headline, "config": self.config.plain()}
        save_json(folder / f"{self.study.name}.json", "study", record | environment())
        tables.print_speed(rows, headline, measure)
        plots.plot_speed(rows, measure, folder / self.study.name)
        if self.calls:
            self.calls.run(folder)
        return rows

    def _time(self, cases: list[Case]) -> tuple[list[dict[str, Any]], dict[str, float]]:
        """Return the cases' rows, and sgemm's GFLOP/s by the number of threads.

        It goes round by round, so that a slow spell of the machine hits every case alike.
        """
        device = self.setup.device
        matrix = torch.ones(SGEMM_SIZE, SGEMM_SIZE, device=device)
        sgemms = [Case("", "", "", 1, matrix.mm, [matrix], threads=threads) for threads in (1, 2)]
        with Progress("rounds", self.study.rounds + 1) as progress:
            peaks = [peak_megabytes(case.ready(), device) for case in cases]  # also the warm-up
            progress.advance()
            rounds = []
            for _ in range(self.study.rounds):
                rounds.append([timed(case.ready(), device, REPEAT_S)[1] for case in cases + sgemms])
                progress.advance()
        *quartiles, one, two = np.percentile(rounds, [25, 50, 75], axis=0).T
        rows = []
        for case, peak, seconds in zip(cases, peaks, quartiles, strict=True):
            low, median, high = (1000 * seconds / (case.batch * len(case.inputs))).tolist()
            rows.append(
                {"method": case.method, "mode": case.mode, "stage": case.stage, "batch": case.batch}
                | {"threads": case.threads, "ms_per_drop": median, "ms_q1": low, "ms_q3": high}
                | {"sum_rate": case.value, "peak_mb": peak, "compile_s": case.compile_s}
            )
        gflop = 2 * SGEMM_SIZE**3 / 1e9
        return rows, {"1": float(gflop / one[1]), "2": float(gflop / two[1])}

    def _headline(
        self,
        known: Downlink,
        rows: list[dict[str, Any]],
        rivals: dict[str, Rival],
        sgemm: dict[str, float],
    ) -> dict[str, Any]:
        """Divide each rival's cost by the network's. Both are timed eagerly, on one thread."""
        each, unfolded = self.setup.scenario.rows_per_drop, self.setup.methods[UNFOLDED.name]
        count = len(known.h) // each
        times = {
            (row["method"], row["mode"], row["batch"]): row["ms_per_drop"]
            for row in rows
            if (row["stage"], row["threads"]) == ("precoding", 1)
        }

        def ratio(method: str, batch: int) -> float:
            return times[method, "eager", batch] / times[UNFOLDED.name, "eager", batch]

        ours = multiplications_per_row(unfolded, known)
        progress = unfolded(known).progress  # of a network with exits
        layers = float(progress.layers.double().mean()) if progress else unfolded.depth
        sent = unfolded.scalars(known, layers)
        compared: dict[str, dict[str, Any]] = {
            name: {
                "settings": rival.settings,
                "rate_reached": rival.reached,
                "rounds": rival.method.depth,
                "scalars_ratio": rival.method.scalars(known, rival.method.depth) / sent,
                "arithmetic_ratio": multiplications_per_row(rival.method, known) / ours,
                "time_ratio": ratio(name + AT_EQUAL_RATE, count),
                "one_drop_ratio": ratio(name + AT_EQUAL_RATE, 1),
            }
            for name, rival in rivals.items()
        }
        theirs = times.get(("tuned lbfgs" + AT_EQUAL_RATE, "kernel", count))
        if theirs and (native := times.get((UNFOLDED.name, "kernel", count))):
            compared["tuned lbfgs"]["kernel_ratio"] = theirs / native
        flops = 2 * ours * each
        fastest = min(
            ms for (name, _, n), ms in times.items() if (name, n) == (UNFOLDED.name, count)
        )
        headline: dict[str, Any] = {
            "rivals": compared,
            "flops_per_drop": flops,
            "share_of_sgemm": flops / (fastest * 1e6) / sgemm["1"],
            "sgemm_gflops": sgemm,
        }
        if textbook := compared.get("wmmse"):
            headline |= {
                "iterations": textbook["rounds"],
                "rate_reached": textbook["rate_reached"],
                "ratio_at_equal_rate": textbook["time_ratio"],
                "ratio_at_equal_rate_one_drop": textbook["one_drop_ratio"],
                "ratio_to_wmmse": ratio("wmmse", count),
            }
        return headline
