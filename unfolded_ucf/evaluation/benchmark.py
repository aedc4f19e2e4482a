"""`study=speed`: warm, interleaved times of every method, and the ratios at equal rate."""

import copy
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unfolded_ucf.base.errors import InputError, NoSuchFormError
from unfolded_ucf.base.terminal import Progress, say
from unfolded_ucf.channels.drops import Drops
from unfolded_ucf.evaluation.config import Evaluation
from unfolded_ucf.evaluation.counting import multiplications_per_row
from unfolded_ucf.evaluation.memory import peak_megabytes
from unfolded_ucf.evaluation.methods import Method, NetworkMethod, Precoder
from unfolded_ucf.evaluation.report import plots, tables
from unfolded_ucf.evaluation.results import environment, save_json
from unfolded_ucf.evaluation.rivals import Rival, find_rivals, mean_value
from unfolded_ucf.evaluation.scoring import timed
from unfolded_ucf.evaluation.setup import Setup
from unfolded_ucf.evaluation.sheets import save_rows
from unfolded_ucf.kernel.compiled import use_compiler
from unfolded_ucf.kernel.exported import exported_precoder
from unfolded_ucf.problem.objectives import MAX_MIN

AT_EQUAL_RATE = " at equal rate"
SINGLE_DROPS = 2
SGEMM_SIZE = 768
WHOLE_ENTRIES = 2**21


@dataclass
class Case:
    """One thing to time. `work` handles `drops` drops, `batch` at a time."""

    method: str
    mode: str
    stage: str
    batch: int
    drops: int
    work: Callable[[], object]
    sum_rate: float | None = None
    compile_s: float | None = None


class Benchmark:
    """Building one checks its input and writes nothing; `run` does the work."""

    def __init__(self, config: Evaluation, precode: Callable[..., Any]) -> None:
        """`precode` is the library's, whose whole call is timed too."""
        self._precode = precode
        assert config.study is not None
        self.config, self.study = config, config.study
        if self.study.export and (config.precision != "float32" or config.steps is not None):
            raise InputError(
                "study.export is for a whole network in float32: unset precision, steps"
            )
        if self.study.vary or self.study.cases or self.study.schemes:
            raise InputError("study=speed varies nothing: choose with methods=[...]")
        # `best` is a yardstick, so nobody needs its time unless they ask.
        standard = Setup(replace(config, methods=None, compile=False)).methods
        asked = list(config.methods or (name for name in standard if name != "best"))
        if not config.methods and config.objective == MAX_MIN.name:
            with suppress(NoSuchFormError):
                Setup(replace(config, methods=("socp",)))
                asked.append("socp")
        names = (*asked, *(["wmmse"] if "wmmse" in standard else []), "unfolded")
        self.setup = Setup(
            replace(config, methods=names, compile=False), usual_drops=self.study.drops
        )
        if (
            self.study.export
            and self.setup.scenario.user_antennas * self.setup.scenario.subcarriers > 1
        ):
            raise InputError("study.export is for one antenna a user and one subcarrier: unset it")
        self.setup.announce()

    def outputs(self, folder: Path) -> list[str]:
        """The files in that folder that this would spoil."""
        return [f"{self.study.name}.csv"]

    @torch.no_grad()
    def run(self, folder: Path) -> list[dict[str, Any]]:
        """Time one chunk of drops, on one thread and on two, then save, print and plot."""
        setup, threads_before = self.setup, torch.get_num_threads()
        self.drops = next(setup.chunks())
        self.posed = setup.select_beams_and_pose(self.drops)
        if self.drops.weights is not None:
            own = self.drops.weights.repeat_interleave(setup.scenario.subcarriers, 0)
            own = own * self.posed.known.reached()
            self.posed = self.posed._replace(true=self.posed.true._replace(weights=own))
        unfolded = setup.methods["unfolded"]
        target = self._sum_rate(unfolded)
        say(f"Tuning the classical solvers to reach the network's {target:.2f} bit/s/Hz")
        rivals = dict(find_rivals(self.config, self.posed, target))
        matched = {name + AT_EQUAL_RATE: rival.method for name, rival in rivals.items()}
        rows: list[dict[str, Any]] = []
        sgemm = {}
        try:
            for threads in (1, 2):
                torch.set_num_threads(threads)
                cases = list(self._cases(setup.methods | matched, threads))
                measured, sgemm[str(threads)] = self._time(cases, threads)
                rows += measured
                save_rows(folder / f"{self.study.name}.csv", rows)
        finally:
            torch.set_num_threads(threads_before)
        headline = self._headline(rows, rivals, sgemm)
        measure = self.posed.known.objective.describe(self.drops.weights is not None)
        record = {
            "measure": measure,
            "headline": headline,
            "config": self.config.plain(),
            **environment(),
        }
        save_json(folder / f"{self.study.name}.json", "study", record)
        tables.print_speed(rows, headline, measure)
        plots.plot_speed(rows, measure, folder / self.study.name)
        return rows

    def _sum_rate(self, precoder: Precoder, one_by_one: bool = False) -> float:
        known = self.posed.known
        parts = (
            [known.take(slice(n, n + 1)) for n in range(len(known.h))] if one_by_one else [known]
        )
        z = torch.cat([precoder(part) for part in parts])
        return mean_value(self.posed, self.posed.rates(z))

    def _cases(self, methods: dict[str, Method], threads: int) -> Iterator[Case]:
        setup, known, count = self.setup, self.posed.known, len(self.drops.h)
        band = setup.scenario.subcarriers
        some = [slice(n, n + 1) for n in islice(range(count), SINGLE_DROPS)]
        ways = {
            count: ([self.drops], [known]),
            1: (
                [self.drops.take(n) for n in some],
                [known.take(slice(n.start * band, n.stop * band)) for n in some],
            ),
        }
        for batch, (drops, _) in ways.items():
            yield Case(
                "",
                "eager",
                "selection",
                batch,
                batch * len(drops),
                partial(_each, setup.select_beams_and_pose, drops),
            )
        if self._has_whole_call():
            yield from self._whole_calls(count)
        for name, mode, precoder, compile_s in self._precoders(methods, threads):
            sum_rate = self._sum_rate(precoder, one_by_one=mode == "exported")
            for batch, (drops, problems) in ways.items():
                if mode == "exported" and batch > 1:
                    continue
                case = partial(
                    Case,
                    name,
                    mode,
                    batch=batch,
                    drops=batch * len(drops),
                    sum_rate=sum_rate,
                    compile_s=compile_s,
                )
                yield case(stage="precoding", work=partial(_each, precoder, problems))
                if name == "unfolded":
                    yield case(
                        stage="both", work=partial(_each, partial(self._both, precoder), drops)
                    )

    def _has_whole_call(self) -> bool:
        """Whether `precode` can be given the very problem of this job, and the kernel takes it."""
        s, config = self.setup.scenario, self.config
        plain = s.user_antennas * s.subcarriers == 1 and not (
            config.has_estimates or config.knows_errors
        )
        return (
            plain
            and config.steps is None
            and self._in_kernel(self.setup.methods["unfolded"]) is not None
        )

    def _whole_calls(self, count: int) -> Iterator[Case]:
        """From NumPy channels to NumPy precoders and rates. The batch is the drops, repeated."""
        s, config, drops = self.setup.scenario, self.config, self.drops
        keys = {
            "rf_chains": s.chains,
            "power_w": s.power_w,
            "noise_dbm": s.noise_dbm,
            "rows": s.rows,
            "columns": s.columns,
        }
        call = partial(
            self._precode,
            signal=config.signal,
            objective=config.objective,
            model=config.checkpoint,
            beams=config.beams.plain(),
            **keys,
        )
        parts = {"h": drops.h[:, 0, :, :, 0], "serving": drops.serving, "weights": drops.weights}
        arrays = {key: x.contiguous().numpy() for key, x in parts.items() if x is not None}
        value = mean_value(self.posed, torch.from_numpy(call(**arrays).rates))
        copies = max(1, WHOLE_ENTRIES // drops.h.numel())
        many = [{key: np.concatenate([x] * copies) for key, x in arrays.items()}]
        singles = [{key: x[n] for key, x in arrays.items()} for n in range(count)]
        for batch, calls in ((copies * count, many), (1, singles)):
            work = partial(_each, lambda arguments: call(**arguments), calls)
            yield Case("unfolded", "kernel", "precode()", batch, batch * len(calls), work, value)

    def _in_kernel(self, method: Method) -> Method | None:
        """The same method in the kernel, if that has a form for it and may be used."""
        native = replace(method, native=True)
        if self.config.compile is False or self.config.precision != "float32" or not method.depth:
            return None
        native(self.posed.known.take(slice(1)))
        return native if native.engine.startswith("kernel") else None

    def _both(self, precoder: Precoder, drops: Drops) -> torch.Tensor:
        return precoder(self.setup.select_beams_and_pose(drops).known)

    def _precoders(
        self, methods: dict[str, Method], threads: int
    ) -> Iterator[tuple[str, str, Precoder, float | None]]:
        for name, method in methods.items():
            # Only the headline needs the runs at equal rate, and they are the slowest.
            if threads == 1 or not name.endswith(AT_EQUAL_RATE):
                yield name, "eager", method, None
                if ("lbfgs" in name or name == "unfolded") and (native := self._in_kernel(method)):
                    yield name, "kernel", native, None
        unfolded = methods["unfolded"]
        assert isinstance(unfolded, NetworkMethod)
        network, start = copy.deepcopy(unfolded.network), time.perf_counter()
        if self.config.compile and use_compiler(network, say):
            compiled = replace(unfolded, network=network)
            compiled(self.posed.known)
            if compiled.engine != Method.engine:
                yield "unfolded", "compiled", compiled, time.perf_counter() - start
        if self.study.export and threads == 1:
            say("Exporting the network: a few minutes")
            slots, start = max(1, int(self.posed.known.serving.sum(1).max())), time.perf_counter()
            scenario = replace(
                self.setup.scenario,
                rf_chains=self.posed.known.h.shape[-1],
                cluster=None,
                cluster_size=slots,
            )
            yield (
                "unfolded",
                "exported",
                exported_precoder(unfolded.network, scenario),
                time.perf_counter() - start,
            )

    def _time(self, cases: list[Case], threads: int) -> tuple[list[dict[str, Any]], float]:
        """Round by round, so that a slow spell of the machine hits every case alike."""
        device = self.setup.device
        matrix = torch.ones(SGEMM_SIZE, SGEMM_SIZE, device=device)
        works = [case.work for case in cases] + [partial(torch.mm, matrix, matrix)]
        with Progress(f"{threads} thread(s)", self.study.rounds + 1) as progress:
            peaks = [peak_megabytes(case.work, device) for case in cases]  # also the warm-up
            progress.advance()
            rounds = []
            for _ in range(self.study.rounds):
                rounds.append([timed(work, device, repeat_s=0.05)[1] for work in works])
                progress.advance()
        *quartiles, sgemm = np.percentile(rounds, [25, 50, 75], axis=0).T
        rows = []
        for case, peak, seconds in zip(cases, peaks, quartiles, strict=True):
            low, median, high = (1000 * seconds / case.drops).tolist()
            rows.append(
                {"method": case.method, "mode": case.mode, "stage": case.stage, "batch": case.batch}
                | {"threads": threads, "ms_per_drop": median, "ms_q1": low, "ms_q3": high}
                | {"sum_rate": case.sum_rate, "peak_mb": peak, "compile_s": case.compile_s}
            )
        return rows, float(2 * SGEMM_SIZE**3 / sgemm[1] / 1e9)

    def _headline(
        self, rows: list[dict[str, Any]], rivals: dict[str, Rival], sgemm: dict[str, float]
    ) -> dict[str, Any]:
        """Each rival's cost over the network's. Times are eager on both sides, on one thread."""
        count, unfolded = len(self.drops.h), self.setup.methods["unfolded"]
        times = {
            (row["method"], row["mode"], row["batch"]): row["ms_per_drop"]
            for row in rows
            if (row["stage"], row["threads"]) == ("precoding", 1)
        }

        def ratio(method: str, batch: int) -> float:
            return times[method, "eager", batch] / times["unfolded", "eager", batch]

        known = self.posed.known
        ours = multiplications_per_row(unfolded, known)
        compared: dict[str, dict[str, Any]] = {
            name: {
                "settings": settings,
                "rate_reached": reached,
                "rounds": method.depth,
                "scalars_ratio": method.scalars(known) / unfolded.scalars(known),
                "arithmetic_ratio": multiplications_per_row(method, known) / ours,
                "time_ratio": ratio(name + AT_EQUAL_RATE, count),
                "one_drop_ratio": ratio(name + AT_EQUAL_RATE, 1),
            }
            for name, (method, settings, reached) in rivals.items()
        }
        if (rival := ("tuned lbfgs" + AT_EQUAL_RATE, "kernel", count)) in times:
            with suppress(KeyError):
                compared["tuned lbfgs"]["kernel_ratio"] = (
                    times[rival] / times["unfolded", "kernel", count]
                )
        flops = 2 * ours * self.setup.scenario.subcarriers
        fastest = min(ms for (name, _, n), ms in times.items() if (name, n) == ("unfolded", count))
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


def _each(function: Callable[[Any], object], arguments: list[Any]) -> None:
    for argument in arguments:
        function(argument)
