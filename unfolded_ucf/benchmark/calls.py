"""`study=calls`: each form of `precode` against the plain call, and against plain NumPy."""

import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from unfolded_ucf.base.errors import InputError, InputWarning
from unfolded_ucf.base.terminal import say
from unfolded_ucf.evaluation.config import Evaluation, Study
from unfolded_ucf.evaluation.report.tables import print_table
from unfolded_ucf.evaluation.study_csv import save_rows
from unfolded_ucf.library.functions import draw_channels, precode

BATCH, BAND, CELL = 256, 64, (64, 256)
TURNS, TURN_S = 20, 0.01
"""A round gives each call so many turns of about this long, so that all share any slow spell."""
PLAIN, IN_BATCHES, NUMPY = "one drop", "a drop in a batch", "NumPy's RZF of that cell"
EARLIER = "a drop in a batch, in study.earlier"
_WORKER = f"""
import sys, time, torch, unfolded_ucf as ucf
torch.set_num_threads(1)
h = ucf.draw_channels({BATCH}).h.numpy()
for _ in sys.stdin:
    ucf.precode(h, model="default")
    start = time.perf_counter()
    engine = ucf.precode(h, model="default").engine
    print((time.perf_counter() - start) / {BATCH} if "kernel" in engine else "", flush=True)
"""

Timer = Callable[[], float]
"""It does one turn, and returns the seconds that a drop took."""


def numpy_rzf(h: np.ndarray) -> np.ndarray:
    """Return the RZF precoders [user, antenna] of a cell's channels h, at unit power and noise."""
    gram = h @ h.conj().T + len(h) * np.eye(len(h), dtype=h.dtype)
    w = np.linalg.solve(gram, h)
    return w / np.linalg.norm(w)


class Calls:
    """The table of calls. Its workloads are fixed, and have five layers."""

    def __init__(self, config: Evaluation) -> None:
        self.study = config.study or Study()
        self.earlier = Path(self.study.earlier).expanduser() if self.study.earlier else None
        if self.earlier and not (self.earlier / "unfolded_ucf").is_dir():
            raise InputError(f"study.earlier={self.earlier} has no unfolded_ucf: give a checkout")
        usual = Evaluation().plain()
        problem = "scenario", "channels", "signal", "objective", "checkpoint", "compile", "drops"
        changed = [key for key in problem if config.plain()[key] != usual[key]]
        if changed and self.study.kind == "calls":
            raise InputError(f"study=calls has fixed workloads: leave {changed[0]} out")

    def outputs(self, folder: Path) -> list[str]:
        """List the files in that folder that this would spoil."""
        return ["calls.csv"]

    def run(self, folder: Path) -> list[dict[str, Any]]:
        """Time all calls in turns on one thread, then save and print the medians."""
        with ExitStack() as stack:
            stack.enter_context(warnings.catch_warnings(action="ignore", category=InputWarning))
            stack.enter_context(threadpool_limits(1))
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
            # Cores differ in speed, so keep to one. The other process inherits that.
            if sys.platform == "linux":
                stack.callback(os.sched_setaffinity, 0, cores := os.sched_getaffinity(0))
                os.sched_setaffinity(0, [min(cores)])
            calls = dict(_calls())
            if self.earlier:
                calls[EARLIER] = stack.enter_context(_in_checkout(self.earlier)), None
                calls[IN_BATCHES] = calls[IN_BATCHES][0], EARLIER
            turns = range(TURNS * self.study.rounds)
            seconds = np.array([[timer() for timer, _ in calls.values()] for _ in turns])
        times, rows = dict(zip(calls, seconds.T, strict=True)), list[dict[str, Any]]()
        for name, (_, against) in calls.items():
            rows.append(
                {"call": name, "ms_per_drop": 1000 * np.median(times[name]), "against": against}
                | {"ratio": against and np.median(times[name] / times[against])}
                | {"ratio_to_numpy": np.median(times[name] / times[NUMPY])}
            )
        save_rows(folder / "calls.csv", rows)
        say("\nAll of precode, with five layers on one thread:")
        cells = [
            [
                *(row["call"], row["against"] or "", f"{row['ratio']:.2f}" if row["ratio"] else ""),
                *(f"{1000 * row['ms_per_drop']:,.0f}", f"{row['ratio_to_numpy']:.3f}"),
            ]
            for row in rows
        ]
        print_table(["call", "against", "ratio", "µs/drop", "of NumPy's RZF"], cells, labels=2)
        return rows


def _calls() -> Iterator[tuple[str, tuple[Timer, str | None]]]:
    """Yield each call's name, with its timer and the name of what it is compared with."""
    h, rng = draw_channels(BATCH).h.numpy(), np.random.default_rng(0)

    def timer(x: np.ndarray, drops: int = 1, model: str = "default", **keys: Any) -> Timer:
        return _timer(partial(precode, x, model=model, **keys), drops)

    def normal(*shape: int) -> np.ndarray:
        return rng.normal(size=(*shape, 2)).astype(np.float32).view(np.complex64)[..., 0] * 0.5**0.5

    yield PLAIN, (timer(h[0]), None)
    yield "with axes=", (timer(h[0], axes=["ap", "user", "antenna"]), PLAIN)
    turned = np.ascontiguousarray(h[0].T)
    yield "with axes= in another order", (timer(turned, axes=["antenna", "user", "ap"]), PLAIN)
    variance = np.full(h.shape[1:3], 1e-12)
    known = {"estimate": h[0] + 1e-6 * normal(*h[0].shape), "error_variance": variance}
    yield "with an estimate and its variance", (timer(h[0], model="estimated", **known), PLAIN)
    yield IN_BATCHES, (timer(h, BATCH), None)
    band = draw_channels(BATCH // BAND, subcarriers=BAND).h.numpy()
    yield f"a subcarrier, of {BAND}", (timer(band, BATCH), IN_BATCHES)
    two_antennas = draw_channels(BAND, user_antennas=2).h.numpy()
    yield "two antennas and two streams", (timer(two_antennas, BAND, streams=2), IN_BATCHES)
    cell, name = normal(*CELL), f"a cell of {CELL[1]} antennas and {CELL[0]} users"
    yield name, (timer(cell[None], beams={"digital": True}, snr_db=10), NUMPY)
    yield "the same by rf_chains=", (timer(cell[None], rf_chains=CELL[1], snr_db=10), NUMPY)
    yield NUMPY, (_timer(partial(numpy_rzf, cell), 1), None)


def _timer(call: Callable[[], object], drops: int) -> Timer:
    def turn() -> float:
        call()  # which warms the caches
        times = list[float]()
        while sum(times) < TURN_S:
            start = time.perf_counter()
            call()
            times.append(time.perf_counter() - start)
        return float(np.median(times)) / drops

    return turn


@contextmanager
def _in_checkout(folder: Path) -> Iterator[Timer]:
    """Time the plain batch in another version of the package, whose process waits for its turns."""
    command, pipe = [sys.executable, "-c", _WORKER], subprocess.PIPE
    with subprocess.Popen(
        command, cwd=folder, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, text=True
    ) as worker:

        def turn() -> float:
            assert worker.stdin and worker.stdout
            print(file=worker.stdin, flush=True)
            if not (answer := worker.stdout.readline().strip()):
                fix = "run python -m unfolded_ucf.kernel there"
                raise InputError(f"the kernel of study.earlier={folder} does not run: {fix}")
            return float(answer)

        yield turn
