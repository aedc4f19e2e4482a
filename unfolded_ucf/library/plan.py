"""A call's settings, checked once and kept: a drop takes less time than checking them does."""

import math
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_ucf.base.errors import InputError, unknown, warn
from unfolded_ucf.base.machine import find_device
from unfolded_ucf.base.settings import checked, unwrapped
from unfolded_ucf.beams.beamspace import Codebook
from unfolded_ucf.beams.selection import BeamRule
from unfolded_ucf.channels.drops import Drops, check_channels
from unfolded_ucf.channels.scenario import NOISE_DBM, Scenario
from unfolded_ucf.channels.snr import check_error_variance, warn_of_estimate, warn_of_scale
from unfolded_ucf.files.axes import Axes
from unfolded_ucf.files.options import FileOptions
from unfolded_ucf.files.presets import NO_PRESET, PRESETS, Preset
from unfolded_ucf.files.stored import StoredArray
from unfolded_ucf.kernel.trial import Case
from unfolded_ucf.kernel.weights import OBJECTIVE_CODES
from unfolded_ucf.kernel.whole_call import kernel_setup, output_layout
from unfolded_ucf.library.arrays import COMBINER_AXES, RESULT_AXES, ArrayForm, as_tensor
from unfolded_ucf.methods.method import Method, Task
from unfolded_ucf.methods.networks import NetworkMethod
from unfolded_ucf.methods.registry import METHODS
from unfolded_ucf.problem.hardening import (
    HARDENING,
    INSTANTANEOUS,
    check_hardening,
    warn_of_few_fadings,
)
from unfolded_ucf.problem.objectives import SUM_RATE
from unfolded_ucf.runs.job import Job
from unfolded_ucf.unfolded.checkpoints import SHIPPED, Checkpoint, load_checkpoint, locate
from unfolded_ucf.unfolded.network import Network

PLANS: dict[object, "Plan"] = {}
_SIMPLE = {type(None), bool, int, float, str}


def plan_for(h: Any, settings: dict[str, Any], device: Any = None) -> tuple["Plan", Tensor]:
    """Return the plan for channels like these with these settings, and the channels as a tensor."""
    tensor = as_tensor(h, "h", None if device is None else find_device(device))
    out_device, values = h.device if isinstance(h, Tensor) else None, settings.values()
    # The types tell 1 from True, and the text of a list or a dict does so too.
    key: object = tensor.shape, tensor.dtype, out_device, *settings, *values, *map(type, values)
    try:
        plan = PLANS.get(key)
    except TypeError:
        shown = [x if type(x) in _SIMPLE else repr(_in_full(x)) for x in values]
        key = tensor.shape, tensor.dtype, out_device, *settings, *shown, *map(type, values)
        plan = PLANS.get(key)
    if plan is None:
        if len(PLANS) > 1000:
            PLANS.clear()
        plan = Plan(tensor, out_device, **settings)
        if not any(isinstance(value, Tensor) for value in values):  # which may change in place
            PLANS[key] = plan
    return plan, tensor


def power_and_noise(
    settings: dict[str, Any], power_w: Any, noise_dbm: Any, snr_db: Any
) -> tuple[Any, Any]:
    """Add power and noise to the settings where each is one number. Return those that are not."""
    settings["snr_db"], power, noise = snr_db, None, None
    if type(power_w) is float or not _has_several(power_w, "power_w"):
        settings["power_w"] = power_w
    else:
        power = power_w
    if type(noise_dbm) is not float and _has_several(noise_dbm, "noise_dbm"):
        noise = noise_dbm
    elif noise_dbm is None:  # or it would pass for unset
        Scenario.check_one("noise_dbm", noise_dbm)
    elif noise_dbm is not NOISE_DBM:  # only the default is that very object
        settings["noise_dbm"] = noise_dbm
    if snr_db is not None and not (power is noise is None):
        raise InputError("snr_db is for one power and one noise: give noise_dbm in its place")
    return power, noise


def _has_several(value: Any, name: str) -> bool:
    """Tell whether this has a value for each AP or user. NumPy's [[x]] is MATLAB's one number."""
    if isinstance(value, list | tuple):
        return True
    if getattr(value, "ndim", 0) == 0:
        return False
    return isinstance(value, Tensor) or as_tensor(value, name).numel() != 1


def _in_full(value: Any) -> Any:
    """Make a value's text show all of it: an array's is rounded, and a mapping's may be empty."""
    if isinstance(value, np.ndarray):
        return value.tolist()
    return dict(value) if hasattr(value, "keys") else value


class Arrays(NamedTuple):
    """The arrays of a call, as the caller gave them, except that h is a tensor."""

    h: Tensor
    serving: Any = None
    weights: Any = None
    estimate: Any = None
    error_variance: Any = None
    power_w: Any = None
    noise_dbm: Any = None
    """These two are None where the caller gave one number, which is then the scenario's."""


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
        preset: str | None = None,
        subcarriers: int | None = None,
        beams: Any = None,
        signal: str = "coherent",
        objective: str = "sum_rate",
        bound: str = INSTANTANEOUS,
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
        tool = PRESETS[FileOptions.check_one("preset", preset)] if preset is not None else NO_PRESET
        self.objective = Job.check_one("objective", objective)
        self.bound = Job.check_one("bound", bound)
        self.conjugate = _switch(conjugate) or tool.conjugate
        self.method = _configured(method, options, compile is not False)
        given = {key: value for key, value in keys.items() if value is not None}
        grid = {key: Scenario.check_one(key, given.pop(key, None)) for key in ("rows", "columns")}
        axes = _preset_axes(h, tool) if axes is None and tool.forms else axes
        self.form, self.rule = ArrayForm(h, axes, out_device, grid), BeamRule.build(beams or {})
        self.rule.check_lasting()
        count, *shape = self.form.full_shape
        names = "subcarriers", "aps", "users", "user_antennas", "antennas"
        given |= dict(zip(names, shape, strict=True)) | self.rule.scenario_keys
        given |= _array_grid(grid, self.form.axes, tool)
        if tool.noise_dbm is not None and "snr_db" not in given:
            given.setdefault("noise_dbm", tool.noise_dbm)
        s, self._power_scale = Scenario.build(given), _power_scale(preset, subcarriers)
        if self._power_scale > 1:  # to lower the noise gives the same rates as to raise h
            s = replace(s, noise_dbm=s.noise_dbm - 10 * math.log10(self._power_scale))
        self.scenario = s
        if has_mask and s.cluster_size is not None:
            raise InputError("cluster_size would do nothing beside a serving mask: give one")
        self.codebook = Codebook(*s.grid, self.rule.grid)
        self.checks_grid = s.grid[0] > 1 and s.chains < s.antennas
        """Whether to look if the other grid fits better, which is likely only with several rows."""
        self._task = Task.of(s, signal, objective)._replace(bound=bound)
        if bound == HARDENING:
            check_hardening(s, signal, self.form.times)
        radio = self._task.has_phase_errors, s.max_rate, s.power_limit == "antenna"
        self.case = Case(objective, s.user_antennas > 1, has_variance).with_radio(*radio)
        self._model = model
        if self.method.uses_feedback:
            Method.check(self.method, self._task)
        if isinstance(self.method, NetworkMethod) and model is not Network:
            self._model = locate(model, signal, has_variance, objective, bound)
            if self._model.parent == SHIPPED:
                self.method = _with_shipped(method, self._model, signal, compile is not False)
        self._is_ready = not isinstance(self.method, NetworkMethod) or self.method.sealed
        if self._is_ready:
            self.method.check(self._task)

        self.quiet: set[object] = set()
        """The kinds of drops that have given no warning, and so need no second look."""
        self.setup = None
        """The kernel's settings, if it can take such drops the whole way."""
        is_trained = isinstance(self.method, NetworkMethod) and self.method.is_trained
        is_native = self.method.use_kernel and objective in OBJECTIVE_CODES and bound != HARDENING
        if is_trained and is_native:
            self.setup = kernel_setup(s, self.rule, objective, self.form.double, self.conjugate)
        self.layout = self._output_layout()
        """The kernel's `Outputs`, with the caller's shapes for those that it gets."""

    def _output_layout(self) -> list[tuple[Any, Any]]:
        form, (count, band) = self.form, self.form.full_shape[:2]
        layout = output_layout(self.scenario, form.double, count, count)
        for n, names in [*enumerate(RESULT_AXES), (-1, COMBINER_AXES)]:
            (_, *rest), dtype = layout[n]
            layout[n] = (
                form.shape_out([count, *[band] * ("subcarrier" in names), *rest], names),
                dtype,
            )
        return layout if form.axes.where("user_antenna") else layout[:-1]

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

    def drops(self, arrays: Arrays, h_name: str = "h") -> Drops:
        """Check the caller's arrays, and return them in order, with y = hᴴx."""
        form, device = self.form, arrays.h.device
        h = form.channels(arrays.h, h_name, device)
        serving, weights, error, power_w, noise_w = (
            None if (x := getattr(arrays, name)) is None else form.side_array(x, name, device)
            for name in ("serving", "weights", "error_variance", "power_w", "noise_dbm")
        )
        given = arrays.estimate
        estimate = None if given is None else form.channels(given, "estimate", device)
        noise_w = noise_w if noise_w is None else noise_w / self._power_scale
        drops = Drops(h, serving, weights, estimate=estimate, error=error)
        drops = drops._replace(power_w=power_w, noise_w=noise_w)
        check_channels(h, gain := drops.gain(self.scenario), h_name)
        if estimate is not None:
            check_channels(estimate, gain, "estimate")
        self.check_scales(drops)
        return drops.map(torch.conj_physical) if self.conjugate else drops

    def check_scales(self, drops: Drops) -> None:
        """Warn of estimates, or their errors' variance, that seem to be in other units than h."""
        if drops.estimate is not None:
            first = 0, slice(self.scenario.subcarriers)  # the first drop's first time
            warn_of_estimate(drops.h[first], drops.estimate[first], "estimate")
        if drops.error is not None:
            check_error_variance(drops, self.scenario, "error_variance")

    def drops_for_kernel(self, arrays: Arrays) -> Drops:
        """Lay the arrays out for the kernel, which checks their values and conjugates.

        Only their memory has the order of `Drops`, unless a drop has several rows.
        """
        form, (h, serving, weights, estimate, error, power_w, noise_dbm) = self.form, arrays
        laid_out = form.for_kernel
        drops = Drops(
            laid_out(h, "h"),
            serving if serving is None else laid_out(serving, "serving"),
            weights if weights is None else laid_out(weights, "weights"),
            estimate=estimate if estimate is None else laid_out(estimate, "h", "estimate"),
            error=error if error is None else laid_out(error, "error_variance"),
            power_w=power_w if power_w is None else laid_out(power_w, "power_w"),
            noise_w=None
            if noise_dbm is None
            else laid_out(noise_dbm, "noise_dbm") / self._power_scale,
        )
        if form.times * self.scenario.subcarriers == 1:
            return drops
        count = form.full_shape[0]
        drops = drops.map(lambda x: x.view(form.full_shape if x.is_complex() else (count, -1)))
        return form.with_times(drops).map(Tensor.contiguous)

    def warn_of_call(
        self, method: Method, values: dict[str, float], unserved: int, has_variance: bool
    ) -> None:
        """Warn of what does not fit, from the drops' `characteristics` and users with no link."""
        method.warn_of_estimates(has_variance)
        method.warn_of_bound(self.bound)
        if self.bound == HARDENING:
            warn_of_few_fadings(self.form.times)
        if "median_snr_db" in values:
            warn_of_scale(values["median_snr_db"], self.scenario)
        if isinstance(method, NetworkMethod):
            method.warn_of_range(values)
        if unserved and self.objective != SUM_RATE.name:
            left_out = f"objective={self.objective} leaves them out"
            warn(f"{unserved:,} user(s) have no link, and rate 0: {left_out}")


def _preset_axes(h: Tensor, tool: Preset) -> tuple[str, ...]:
    """Name the axes of the first array that the tool has, such as Sionna's frequency response."""
    array = StoredArray(tuple(h.shape), h.is_complex(), np.asarray)
    axes, doubt = tool.axes_of("h", array, next(iter(tool.forms)))
    if doubt:
        warn(f"h is read as {axes}. That is a guess, as {doubt}: confirm or correct it with axes=")
    return axes.names


def _array_grid(given: dict[str, Any], axes: Axes, tool: Preset) -> dict[str, Any]:
    """Return the scenario's rows and columns: those of h's axes, or else the caller's."""
    for key, length in axes.grid.items() if axes.where("row") else ():
        if given[key] not in (None, length):
            raise InputError(f"{key}={given[key]}, but h has {length}: leave it out, or check axes")
    if axes.where("row") or (axes.grid and None in given.values()):
        return axes.grid
    return dict(zip(given, reversed(given.values()), strict=True)) if tool.column_first else given


def _power_scale(preset: str | None, subcarriers: Any) -> int:
    """Return the number by which the caller's tool has divided the power of h."""
    if subcarriers is None and preset == "deepmimo":
        raise InputError(
            "DeepMIMO scales OFDM channels by 1/√subcarriers: give subcarriers=, its total number, "
            'to undo that, or 1 to take them as they are; for its paths, preset="deepmimo_paths"'
        )
    return FileOptions.check_one("subcarriers", subcarriers) or 1


def _switch(conjugate: Any) -> bool:
    """Take 0, 1 and None as well as a bool, but no text: "false" would count as true."""
    value = unwrapped(conjugate)
    is_switch = value is None or (isinstance(value, int | float) and value in (0, 1))
    return bool(value) if is_switch else checked("conjugate", value, bool)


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
    return method.with_model(load_checkpoint(path, signal))
