"""A call's settings, checked once and kept: a drop takes less time than checking them does."""

from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_ucf.base.errors import InputError, unknown
from unfolded_ucf.base.machine import find_device
from unfolded_ucf.beams.selection import BeamRule
from unfolded_ucf.channels.drops import Drops, check_channels
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.channels.snr import check_error_variance, warn_of_estimate
from unfolded_ucf.kernel.agreement import Case
from unfolded_ucf.kernel.weights import OBJECTIVE_CODES
from unfolded_ucf.kernel.whole_call import kernel_setup
from unfolded_ucf.library.arrays import RESULT_AXES, ArrayForm, as_tensor
from unfolded_ucf.methods.method import Method, Task
from unfolded_ucf.methods.networks import NetworkMethod
from unfolded_ucf.methods.registry import METHODS
from unfolded_ucf.runs.job import Job
from unfolded_ucf.unfolded.checkpoints import SHIPPED, Checkpoint, load_checkpoint, locate
from unfolded_ucf.unfolded.network import Network

PLANS: dict[object, "Plan"] = {}


def plan_for(h: Any, settings: dict[str, Any], device: Any = None) -> tuple["Plan", Tensor]:
    """Return the plan for channels like these with these settings, and the channels as a tensor."""
    tensor = as_tensor(h, "h", None if device is None else find_device(device))
    out_device, values = h.device if isinstance(h, Tensor) else None, settings.values()
    # The types tell 1 from True, and the text of a list or a dict does so too.
    key: object = tensor.shape, tensor.dtype, out_device, *settings, *values, *map(type, values)
    try:
        plan = PLANS.get(key)
    except TypeError:  # the text of another mapping may be only its address
        shown = [dict(x) if hasattr(x, "keys") else x for x in values]
        plan = PLANS.get(key := (tensor.shape, tensor.dtype, out_device, *settings, repr(shown)))
    if plan is None:
        if len(PLANS) > 1000:
            PLANS.clear()
        plan = PLANS[key] = Plan(tensor, out_device, **settings)
    return plan, tensor


class Arrays(NamedTuple):
    """The arrays of a call, as the caller gave them, except that h is a tensor."""

    h: Tensor
    serving: Any = None
    weights: Any = None
    estimate: Any = None
    error_variance: Any = None


class Plan:
    """All that follows from a call's sizes and settings, which are the arguments of `precode`.

    `model` is `Network` itself where the caller gives one, and `keys` are scenario keys.
    """

    def __init__(
        self,
        h: Tensor,
        out_device: torch.device | None,
        *,
        axes: Any,
        conjugate: bool,
        beams: Any = None,
        signal: str = "coherent",
        objective: str = "sum_rate",
        method: str = "mrt",
        options: Any = None,
        model: Any = None,
        compile: bool | None = None,
        has_mask: bool = False,
        has_variance: bool = False,
        **keys: Any,
    ) -> None:
        self.signal = Job.check_one("signal", signal)
        self.compile = Job.check_one("compile", compile)
        self.objective, self.conjugate = Job.check_one("objective", objective), bool(conjugate)
        self.method = _configured(method, options, compile is not False)
        self.form, self.rule = ArrayForm(h, axes, out_device), BeamRule.build(beams or {})
        count, *shape = self.form.full_shape
        names = "subcarriers", "aps", "users", "user_antennas", "antennas"
        given = {key: value for key, value in keys.items() if value is not None}
        given |= dict(zip(names, shape, strict=True)) | self.rule.scenario_keys
        s = self.scenario = Scenario.build(given)
        if has_mask and s.cluster_size is not None:
            raise InputError("cluster_size would do nothing beside a serving mask: give one")
        self._task, self.case = Task(s.user_antennas, signal, objective), Case(objective)
        self._model = model
        if isinstance(self.method, NetworkMethod) and model is not Network:
            self._model = locate(model, signal, has_variance, objective)
            if self._model.parent == SHIPPED:
                self.method = _with_shipped(method, self._model, signal, compile is not False)
        self._is_ready = not isinstance(self.method, NetworkMethod) or self.method.sealed
        if self._is_ready:
            self.method.check(self._task)

        self.setup = None
        """The kernel's settings, if it can take such drops the whole way."""
        is_flat = s.subcarriers == 1 and not self.form.axes.where("user_antenna")
        is_trained = isinstance(self.method, NetworkMethod) and self.method.is_trained
        if is_flat and is_trained and self.method.use_kernel and objective in OBJECTIVE_CODES:
            self.setup = kernel_setup(s, self.rule, objective, self.form.double, self.conjugate)
        shapes = (count, *shape), (count, s.aps, s.chains), (count, *shape[1:3]), (count, s.users)
        self.result_shapes = list(map(self.form.shape_out, shapes, RESULT_AXES))

    def method_with(self, model: Any) -> Method:
        """Return the method. A caller's network or checkpoint may change, so it is taken anew."""
        if self._is_ready or not isinstance(self.method, NetworkMethod):
            return self.method
        if isinstance(model, Network):
            checkpoint = Checkpoint(model, {"seed": 0}, 0, torch.empty(0))
        else:
            checkpoint = load_checkpoint(self._model, self.signal)
        method = self.method.with_model(checkpoint, sealed=False)
        method.check(self._task)
        return method

    def drops(self, arrays: Arrays) -> Drops:
        """Check the caller's arrays, and return them in order, with y = hᴴx."""
        form, device = self.form, arrays.h.device
        h = form.channels(arrays.h, "h", device)
        serving, weights, error = (
            None if (x := getattr(arrays, name)) is None else form.side_array(x, name, device)
            for name in ("serving", "weights", "error_variance")
        )
        given = arrays.estimate
        estimate = None if given is None else form.channels(given, "estimate", device)
        drops = Drops(h, serving, weights, estimate=estimate, error=error)
        check_channels(h, self.scenario, "h")
        if estimate is not None:
            check_channels(estimate, self.scenario, "estimate")
            warn_of_estimate(h[:1], estimate[:1], "estimate")
        if error is not None:
            check_error_variance(drops, self.scenario, "error_variance")
        return drops.map(torch.conj_physical) if self.conjugate else drops


def _configured(name: str, options: Any, use_kernel: bool) -> Method:
    if not isinstance(name, str) or name not in METHODS:
        raise unknown("method", name, METHODS)
    if (method := METHODS[name]).options is None:
        if options:
            with_options = ", ".join(key for key, other in METHODS.items() if other.options)
            raise InputError(f"method {name} has no options: leave them out, or use {with_options}")
        return method.with_options(None, use_kernel)
    return method.with_options(method.options.build({} if options is None else options), use_kernel)


@cache
def _with_shipped(name: str, path: Path, signal: str, use_kernel: bool) -> Method:
    method = METHODS[name].with_options(None, use_kernel)
    assert isinstance(method, NetworkMethod)
    with torch.inference_mode(False):  # or a later call could not take gradients with it
        return method.with_model(load_checkpoint(path, signal))
