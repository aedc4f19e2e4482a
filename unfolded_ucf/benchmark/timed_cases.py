"""What the benchmark times: each method in each of its forms, in a batch and drop by drop."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from unfolded_ucf.base.terminal import say
from unfolded_ucf.benchmark.rivals import mean_value
from unfolded_ucf.channels.drops import Drops
from unfolded_ucf.classical.iterative import Solution
from unfolded_ucf.evaluation.setup import Setup
from unfolded_ucf.kernel.exported import exported_precoder
from unfolded_ucf.library.functions import precode
from unfolded_ucf.methods.method import Method
from unfolded_ucf.methods.networks import UNFOLDED, NetworkMethod
from unfolded_ucf.methods.solvers import LBFGS
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.link_layout import largest_cluster

Precoder = Callable[[Downlink], Solution]
SINGLE_DROPS = 2
"""So many drops are timed one by one, as a solver takes a second for each."""
WHOLE_ENTRIES = 2**21
"""The channel entries of a whole `precode` call, which must be enough to share among threads."""


class Case(NamedTuple):
    """One thing to time: `function` on each of the `inputs`, which hold `batch` drops each."""

    method: str
    mode: str
    stage: str
    batch: int
    function: Callable[[Any], object]
    inputs: Sequence[Any]
    value: float | None = None
    compile_s: float | None = None
    threads: int = 1

    def ready(self) -> Callable[[], None]:
        """Give torch this case's threads, and return what does the case once."""
        torch.set_num_threads(self.threads)
        return self._work

    def _work(self) -> None:
        for argument in self.inputs:
            self.function(argument)


class Variant(NamedTuple):
    """A method in one `mode`: eager, kernel, compiled or exported."""

    name: str
    mode: str
    precoder: Precoder
    compile_s: float | None = None


class Workload:
    """A setup's first chunk of drops, and the cases that are timed on it."""

    def __init__(self, setup: Setup, compile: bool | None) -> None:
        self.setup, self._compile = setup, compile
        self.drops = next(setup.chunks())
        self.problem = problem = setup.to_beamspace_problem(self.drops)
        if self.drops.weights is not None:  # so that measures are in the user's own scale
            own = self.drops.weights.repeat_interleave(setup.scenario.rows_per_drop, 0)
            true = problem.true._replace(weights=own * problem.known.has_link())
            self.problem = problem._replace(true=true)

    def value(self, precoder: Precoder, one_by_one: bool = False) -> float:
        """Return the objective's mean value."""
        parts = self.problem.split(1 if one_by_one else len(self.problem.beams))
        z = torch.cat([precoder(part.known).z for part in parts])
        return mean_value(self.problem, self.problem.rates(z))

    def cases(self, methods: Mapping[str, Method], export: bool) -> Iterator[Case]:
        """Yield beam selection, the whole call, and each method's precoding."""
        count, pose = len(self.drops.h), self.setup.to_beamspace_problem
        singles = [self.drops.take(slice(n, n + 1)) for n in range(min(count, SINGLE_DROPS))]
        problems = [part.known for part in self.problem.split(self.setup.scenario.rows_per_drop)]
        ways = {count: ([self.drops], [self.problem.known]), 1: (singles, problems[:SINGLE_DROPS])}
        for batch, (drops, _) in ways.items():
            yield Case("", "eager", "selection", batch, pose, drops)
        yield from self._whole_calls()
        for name, mode, precoder, compile_s in self._variants(methods, export):
            one_only = mode == "exported"
            notes = self.value(precoder, one_only), compile_s
            for batch in [1] if one_only else ways:
                drops, problems = ways[batch]
                yield Case(name, mode, "precoding", batch, precoder, problems, *notes)
                if name == UNFOLDED.name:
                    both = partial(self._both, precoder)
                    yield Case(name, mode, "both", batch, both, drops, *notes)

    def _both(self, precoder: Precoder, drops: Drops) -> Solution:
        return precoder(self.setup.to_beamspace_problem(drops).known)

    def _whole_calls(self) -> Iterator[Case]:
        """Time `precode` from NumPy to NumPy, if the kernel goes that whole way."""
        s, config, drops = self.setup.scenario, self.setup.config, self.drops
        if s.user_antennas * s.rows_per_drop > 1 or config.has_estimates or config.knows_errors:
            return
        if config.steps is not None or not self._in_kernel(self.setup.methods[UNFOLDED.name]):
            return
        keys = {key: getattr(s, key) for key in ("power_w", "noise_dbm", "rows", "columns")}
        keys |= {"rf_chains": s.chains, "beams": config.beams.plain(), "signal": config.signal}
        keys |= {"objective": config.objective, "model": config.checkpoint}

        def call(arrays: dict[str, Any]) -> Any:
            return precode(**arrays, **keys)

        parts = {"h": drops.h[:, 0, :, :, 0], "serving": drops.serving, "weights": drops.weights}
        arrays = {key: x.contiguous().numpy() for key, x in parts.items() if x is not None}
        value = mean_value(self.problem, torch.from_numpy(call(arrays).rates))
        count, copies = len(drops.h), max(1, WHOLE_ENTRIES // drops.h.numel())
        many = [{key: np.concatenate([x] * copies) for key, x in arrays.items()}]
        singles = [{key: x[n] for key, x in arrays.items()} for n in range(count)]
        for batch, inputs in ((copies * count, many), (1, singles)):
            yield Case(UNFOLDED.name, "kernel", "precode()", batch, call, inputs, value)

    def _in_kernel(self, method: Method) -> Method | None:
        """Return the method as run by the kernel, if that supports it and may be used."""
        if self._compile is False or self.setup.config.precision != "float32" or not method.depth:
            return None
        native = replace(method, use_kernel=True)
        engine = native(self.problem.known.take(slice(1))).engine
        return native if engine.startswith("kernel") else None

    def _variants(self, methods: Mapping[str, Method], export: bool) -> Iterator[Variant]:
        for name, method in methods.items():
            yield Variant(name, "eager", method)
            if method.name in (LBFGS.name, UNFOLDED.name) and (native := self._in_kernel(method)):
                yield Variant(name, "kernel", native)
        ours, known, start = methods[UNFOLDED.name], self.problem.known, time.perf_counter()
        assert isinstance(ours, NetworkMethod)
        if self._compile:
            compiled = ours.placed(known.h.device, known.h.dtype.to_real(), True, say)
            if compiled(known).engine != ours.network.run.engine:
                yield Variant(ours.name, "compiled", compiled, time.perf_counter() - start)
        if export:
            say("Exporting the network: a few minutes")
            chains, size = known.h.shape[-1], largest_cluster(known)
            scenario = replace(
                self.setup.scenario, cluster=None, rf_chains=chains, cluster_size=size
            )
            start, exported = time.perf_counter(), exported_precoder(ours.network, scenario)
            yield Variant(ours.name, "exported", exported, time.perf_counter() - start)
