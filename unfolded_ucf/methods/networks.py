"""The unfolded network, trained and with its initial parameters."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor, nn

from unfolded_ucf.base.errors import InputError, UnsupportedError, warn
from unfolded_ucf.base.precision import outside_transforms
from unfolded_ucf.classical.iterative import Solution
from unfolded_ucf.kernel.agreement import kernel_model
from unfolded_ucf.kernel.compiled import use_compiler
from unfolded_ucf.kernel.rows import run_layers, suits_kernel
from unfolded_ucf.kernel.trial import Case
from unfolded_ucf.methods.method import Method, Task
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.hardening import HARDENING
from unfolded_ucf.problem.objectives import SUM_RATE
from unfolded_ucf.unfolded.checkpoints import Checkpoint, check_signal
from unfolded_ucf.unfolded.link_network import LinkNetwork
from unfolded_ucf.unfolded.network import Network
from unfolded_ucf.unfolded.ranges import outside, warn_if_below_rzf
from unfolded_ucf.unfolded.successive import most_parts


@dataclass(frozen=True, kw_only=True, eq=False)
class NetworkMethod(Method):
    """A method that runs a network, which `with_model` gives it."""

    is_trained: bool = True
    network: Network = field(default_factory=nn.Module)  # type: ignore[assignment]
    sealed: bool = False
    """Whether the network is out of every caller's reach, so that it cannot change."""

    def __call__(self, downlink: Downlink) -> Solution:
        if self.use_kernel and suits_kernel(downlink):
            model = kernel_model(self.network, Case.of(downlink), self.sealed)
            if model is not None:
                z, found = run_layers(model, downlink, self.depth)
                return Solution(
                    z, model.kernel.engine, progress=found if self.network.has_exits else None
                )
        if not self.network.has_exits:  # as a module, which may have a caller's hooks
            return Solution(self.network(downlink, self.depth), self.network.run.engine)
        z, progress = self.network.solution(downlink, self.depth)
        return Solution(z, self.network.run.engine, progress=progress)

    @property
    def tie(self) -> float:
        """The share by which it may end below RZF with no warning. RZF may be all but optimal."""
        return 0.02 if self.network.has_exits else 0.005

    def with_model(self, checkpoint: Checkpoint, sealed: bool = True) -> Self:
        """Return this method with the checkpoint's network, or an untrained one like it."""
        network = (
            checkpoint.network if self.is_trained else outside_transforms(checkpoint.untrained)
        )
        depth, robust = network.depth, network.spec.robust
        return replace(self, network=network, sealed=sealed, depth=depth, is_robust=robust)

    def placed(
        self, device: torch.device, dtype: torch.dtype, compile: bool, tell: Callable[[str], None]
    ) -> Self:
        """Move a copy of the network to that device and real type, and have it compile if asked."""
        network, parameter = self.network, next(self.network.parameters())
        if (parameter.device, parameter.dtype) != (device, dtype):
            if parameter.requires_grad and torch.is_grad_enabled():
                raise InputError(
                    f"the model is {parameter.dtype} on {parameter.device}, and h is {dtype} on "
                    f"{device}: convert one, or no gradient would reach the model"
                )
            network = outside_transforms(lambda: copy.deepcopy(self.network).to(device, dtype))
        if compile:
            use_compiler(network := copy.copy(network), tell)  # which shares the parameters
        return replace(self, network=network)

    def trace(self, known: Downlink, true: Downlink) -> Iterator[Tensor]:
        return map(true.capped, self.network.rates_by_layer(known, true))

    def scalars(self, downlink: Downlink, iterations: float) -> float:
        return self.network.scalars(downlink, iterations)

    def supports_user_antennas(self, coherent_share: float) -> bool:
        return self.network.supports_user_antennas

    def check(self, task: Task) -> None:
        check_signal(self.network, task.signal, "this model")
        super().check(task)
        if self.network.spec.tracks and not self.uses_feedback:
            raise InputError("this model is a tracker: use it with unfolded_ucf.Tracker")
        if task.objective != SUM_RATE.name and not self.network.supports_fairness:
            case, fix = f"objective={task.objective}", "use the default network"
            raise UnsupportedError(f"model=paper does not support {case}", fix, case)
        if task.bound == HARDENING and not isinstance(self.network, LinkNetwork):
            raise self.unsupported("bound=hardening with model=paper", "use the default network")
        if task.bound == HARDENING and self.network.has_exits:
            raise self.unsupported("bound=hardening with exits", "use the model hardening")
        if (own := self.network.objective.name) not in (task.objective, SUM_RATE.name):
            raise InputError(
                f"this model was trained for objective={own}, not {task.objective}: set "
                f"objective={own}, or choose another model"
            )

    @property
    def _suits_exact_channels(self) -> bool:
        """Trackers and models for the hardening bound serve exact channels as well as estimates."""
        return self.network.spec.tracks or self.network.bound == HARDENING

    def warn_of_range(self, values: dict[str, float]) -> list[str]:
        """Return the drops' `characteristics` that the model never saw.

        Warn of them too, unless it has exits, and so can tell from each drop how well it did.
        """
        if self._suits_exact_channels:
            values = {k: v for k, v in values.items() if (k, v) != ("pilot_power_w", 0)}
        beyond = outside(values, self.network.trained_for)
        # What poor estimates cost does not show in the rates that the network works out.
        if told := [
            text
            for key, text in beyond.items()
            if not self.network.has_exits or key == "pilot_power_w"
        ]:
            warn(f"outside the range that the model was trained for: {', '.join(told)}")
        return list(beyond.values())

    def warn_of_estimates(self, has_variance: bool) -> None:
        if not self.is_trained:
            return
        super().warn_of_estimates(has_variance or self._suits_exact_channels)
        if has_variance and not self.is_robust:
            warn(
                "this model takes the estimates for exact, and ignores their errors' variance: "
                "choose the model named estimated, or train one with model.robust=true"
            )

    def warn_of_bound(self, bound: str) -> None:
        if self.network.bound != bound and self.is_trained:
            warn(
                f"this model was trained for bound={self.network.bound}, and loses much under "
                f"bound={bound}: name no model, which picks the one that suits"
            )

    def warn_of_shared_parts(self, cluster: int, user_antennas: int, streams: int) -> None:
        """Warn of what it costs if APs share a combiner, since that shows as no interference."""
        network, most = self.network, most_parts(user_antennas, streams)
        if network.decodes_successively(user_antennas) and cluster > most:
            warn(
                f"in noncoherent clusters of over {most}, several APs share a combiner, which can "
                "cost the network a tenth of the rate: compare with the method lbfgs"
            )

    def check_result(self, downlink: Downlink, z: Tensor) -> None:
        super().check_result(downlink, z)
        cluster = int(downlink.serving.sum(1).max())
        self.warn_of_shared_parts(cluster, downlink.user_antennas, downlink.streams)
        if self.is_trained and self.depth == self.network.depth and not downlink.hardening:
            warn_if_below_rzf(downlink, z, self.tie)


METHODS = [
    UNTRAINED := NetworkMethod(name="untrained", look=("#e69f00", "h"), is_trained=False),
    UNFOLDED := NetworkMethod(name="unfolded", look=("#d55e00", "o")),
]
