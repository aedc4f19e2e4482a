"""What the library and the evaluation need to know of a precoding method."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Self

import torch
from torch import Tensor

from unfolded_ucf.base.errors import InputError, UnsupportedError, warn
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.classical.iterative import Solution
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.hardening import HARDENING, INSTANTANEOUS, mean_over
from unfolded_ucf.problem.receivers import achieved_rates
from unfolded_ucf.tracking.episodes import Episodes
from unfolded_ucf.tracking.rivals import Tuning, as_told


class Task(NamedTuple):
    """What decides whether a method applies."""

    user_antennas: int
    signal: str
    objective: str
    coherent_share: float
    in_slots: bool = False
    bound: str = INSTANTANEOUS

    @staticmethod
    def of(scenario: Scenario, signal: str, objective: str) -> "Task":
        return Task(scenario.user_antennas, signal, objective, scenario.coherent_share(signal))

    @property
    def has_phase_errors(self) -> bool:
        return 0 < self.coherent_share < 1


@dataclass(frozen=True, kw_only=True, eq=False)
class Method:
    """One method's record. For a closed form, give `precoder`; otherwise override `__call__`."""

    name: str
    precoder: Callable[[Downlink], Tensor] | None = None
    """It maps the streams, as single-antenna users, to z [row, AP, stream, chain]."""
    options: Any = None
    """Its `Settings`, if any. They become the keys `NAME.*`, and the `options` of `precode`."""
    look: tuple[str, str] | None = None
    """Its colour and marker in every plot. Markers differ too, for print in grey."""
    is_standard: bool = True
    """Whether it runs where no methods are named."""
    is_yardstick: bool = False
    """Whether the other methods are given in percent of it. Such a one has no short run."""
    may_fail: bool = False
    """Whether it gives NaN for a row that it could not solve."""
    is_robust: bool = False
    """Whether it needs the variance of the estimates' errors to do well."""
    gradient: Literal["exact", "envelope", "none"] = "exact"
    """With "envelope", the precoders have no gradient, but they are at a local optimum."""
    depth: int = 0
    """The iterations or layers to run."""
    use_kernel: bool = False
    uses_feedback: bool = False
    """Whether it moves its precoders on the gains that users measure, which needs slots."""
    keeps_mean_power: bool = False
    """Whether it keeps an AP's power only on average over a drop, whose statistics it needs."""

    def __call__(self, downlink: Downlink) -> Solution:
        assert self.precoder is not None
        return Solution(self.precoder(downlink.per_stream()))

    def in_slots(self, episodes: Episodes, tuning: Tuning) -> Solution:
        """Precode every slot. Without feedback, each is a problem of its own."""
        return self(as_told(episodes.problem.known, tuning))

    @property
    def tuned(self) -> tuple[str, ...]:
        """The fields of a `Tuning` that are chosen for it in slots."""
        return "smoothing", *["error_factor"] * self.is_robust, "noise_db"

    def with_options(self, options: Any, use_kernel: bool = False) -> Self:
        """Return this method with other settings, of the type of its own."""
        return replace(self, options=options, use_kernel=use_kernel)

    def trace(self, known: Downlink, true: Downlink) -> Iterator[Tensor]:
        """Yield the rates [row, user] at the start and after each iteration or layer."""
        yield achieved_rates(true, self(known).z)

    def links(self, downlink: Downlink) -> Tensor:
        """Say who serves whom, [row, AP, user]."""
        return downlink.serving

    def scalars(self, downlink: Downlink, iterations: float) -> float:
        """Count the real numbers exchanged per row, a broadcast once. See docs/paper.md."""
        return downlink.combiner_scalars

    def supports_user_antennas(self, coherent_share: float) -> bool:
        return True

    def check(self, task: Task) -> None:
        """Refuse a task that this method does not support."""
        if self.uses_feedback and not task.in_slots:
            fix = "use unfolded_ucf.Tracker, or evaluate.py without slots=false"
            raise self.unsupported("channels that are not successive slots", fix)
        if task.user_antennas > 1 and not self.supports_user_antennas(task.coherent_share):
            signals = "phase errors for" if task.has_phase_errors else f"{task.signal} signals to"
            case = f"{signals} users with {task.user_antennas} antennas"
            raise self.unsupported(case, "use lbfgs, best or the default network")

    def unsupported(self, case: str, fix: str) -> UnsupportedError:
        return UnsupportedError(f"method {self.name} does not support {case}", fix, case)

    def warn_of_estimates(self, has_variance: bool) -> None:
        """Warn if the method and what is known of the estimates' errors do not suit each other."""
        if self.is_robust and not has_variance:
            warn(
                f"method {self.name} is for estimates, and needs their errors' variance to do "
                "well: set pilots.power_w or channels.error_key (error_variance= in the library)"
            )

    def warn_of_bound(self, bound: str) -> None:
        """Warn if the method maximises another rate than the one that is scored."""
        if bound == HARDENING and self.depth and not self.options.climbs_bound:
            warn(
                f"method {self.name} maximises each fading's own rate, and loses much under "
                "bound=hardening: use unfolded, lbfgs or p_mmse"
            )

    @torch.no_grad()
    def check_result(self, downlink: Downlink, z: Tensor) -> None:
        """Refuse precoders that break the problem's constraints, and so would earn a false rate."""
        name, links = self.name, self.links(downlink).repeat_interleave(downlink.streams, -1)
        shape = (*links.shape, downlink.h.shape[-1])
        if not (isinstance(z, Tensor) and z.is_complex() and z.shape == shape):
            raise InputError(f"method {name} must return a complex tensor shaped like problem.h")
        z = z.nan_to_num(0) if self.may_fail else z
        usage = downlink.power_limit.usage(z)
        usage = mean_over(downlink.rows_per_drop, usage) if self.keeps_mean_power else usage
        if not (most := float(usage.max())) <= 1 + 1e-4:
            raise InputError(
                f"method {name} gave an AP power {most:g}: it must be finite and at most 1, so "
                "scale it down"
            )
        if z[~links].any():
            raise InputError(f"method {name} serves outside the clusters: mask by problem.serving")
