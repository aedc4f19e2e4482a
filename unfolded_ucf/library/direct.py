"""A plain call of `precode`, straight through the kernel.

A drop takes some tens of microseconds, so settings are checked once and kept, and the kernel checks
the channels. Whatever is unusual or wrong goes the general way, which has the messages.
"""

import math
from ctypes import addressof
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.beams.selection import BeamRule
from unfolded_ucf.channels.clusters import Dropped
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.kernel import binding
from unfolded_ucf.kernel.binding import Buffers, Kernel, Setup, is_plain, spread
from unfolded_ucf.kernel.weights import OBJECTIVE_CODES, Model, native_model
from unfolded_ucf.library.call_warnings import warn_of_misfit, warn_of_unserved
from unfolded_ucf.methods.registry import NetworkMethod, warn_if_blind
from unfolded_ucf.runs.job import Job
from unfolded_ucf.unfolded.checkpoints import (
    SHIPPED,
    check_objective,
    check_signal,
    load_checkpoint,
    locate,
)
from unfolded_ucf.unfolded.network import Network
from unfolded_ucf.unfolded.ranges import (
    MEASURED_DROPS,
    characteristics,
    compared_every,
    warn_of_loss,
)

_REAL = {np.dtype(np.complex64): np.float32, np.dtype(np.complex128): np.float64}
NOTES = 7
"""The numbers in a `ucf_notes`."""


class Plan(NamedTuple):
    """All that follows from a call's sizes and settings."""

    scenario: Scenario
    setup: Setup
    signal: str
    objective: str


@lru_cache(maxsize=256, typed=True)
def plan_for(
    sizes: tuple[int, int, int],
    double: bool,
    conjugate: bool,
    signal: str,
    objective: str,
    *beams: Any,
    **keys: Any,
) -> Plan:
    """`sizes` are APs, users and antennas; `beams` is that dict's keys and values in turn."""
    rule = BeamRule.build(dict(zip(beams[::2], beams[1::2], strict=True)))
    given = {key: value for key, value in keys.items() if value is not None}
    s = Scenario.build(
        dict(zip(("aps", "users", "antennas"), sizes, strict=True)) | given | rule.scenario_keys
    )
    setup = Setup(
        *(s.aps, s.users, *s.grid, s.chains, s.cluster_members, OBJECTIVE_CODES[objective], double),
        *(conjugate, rule.digital, rule.inter_cluster, rule.spare == "fill"),
        *(rule.gamma, s.power_w, s.noise_w),
    )
    return Plan(s, setup, Job.check_one("signal", signal), objective)


def as_plain(x: Any) -> np.ndarray | None:
    """A dense NumPy array, with no copy if it is one; None for what needs torch."""
    if isinstance(x, Tensor):
        if not is_plain(x):
            return None
        x = x.numpy(force=True)
    array = np.asarray(x, order="C")
    return array if array.flags.aligned else array.copy()


def precode_directly(
    h: Any,
    serving: Any,
    weights: Any,
    model: Any,
    conjugate: bool,
    signal: str,
    objective: str,
    beams: Any,
    keys: dict[str, Any],
) -> tuple[Any, ...] | None:
    """The fields of a `Precoding`; or None, if this call has to go the general way."""
    try:
        channels = as_plain(h)
        if channels is None or channels.ndim not in (3, 4) or not channels.size:
            return None
        lead, sizes, real = channels.shape[:-3], channels.shape[-3:], _REAL[channels.dtype]
        rule, double = sum(beams.items(), ()) if beams else (), real is np.float64
        plan = plan_for(sizes, double, bool(conjugate), signal, objective, *rule, **keys)
        aps, users, _ = sizes
        if serving is not None:
            serving = _beside(serving, lead, (aps, users), bool)
            if serving is None or plan.scenario.cluster_size is not None:
                return None
        if weights is not None and (weights := _beside(weights, lead, (users,), float)) is None:
            return None
        network, native = _loaded(model, plan)
    except (ValueError, TypeError, KeyError, AttributeError, RuntimeError):
        return None
    if native is None:
        return None

    s, count = plan.scenario, lead[0] if lead else 1
    results = (
        np.empty(channels.shape, channels.dtype),
        np.empty((*lead, aps, s.chains), np.int64),
        np.empty((*lead, aps, users), bool),
        np.empty((*lead, users), real),
    )
    snr, notes = np.empty(count * users, np.float32), np.empty((count, NOTES))
    arrays = channels, serving, weights, *results, snr, notes
    buffers = Buffers(*[None if x is None else x.ctypes.data for x in arrays])
    setup, drops, every = addressof(plan.setup), addressof(buffers), compared_every(count)

    def run(first: int, last: int) -> bytes | None:
        library = native.kernel.library
        return library.ucf_precode(native.handle, setup, drops, first, last, every)

    links = users * s.cluster_members if serving is None else np.count_nonzero(serving) / count
    passes = 10 * (1 + network.spec.layers)
    try:
        spread(run, count, users * (aps * s.antennas**2 + passes * links * s.chains), arrays)
    except InputError:
        return None
    _warn(plan, network, weights, snr, notes)
    returned = map(torch.from_numpy, results) if isinstance(h, Tensor) else results
    return *returned, None, native.kernel.engine


def _beside(x: Any, lead: tuple[int, ...], shape: tuple[int, ...], kind: type) -> np.ndarray | None:
    """A mask or weights, for every drop. None unless it is of that kind without any loss."""
    array = as_plain(x)
    if array is None or array.dtype.kind not in "biuf" or array.shape not in (shape, lead + shape):
        return None
    if array.dtype != kind:
        if not (array.astype(kind) == array).all():
            return None
        array = array.astype(kind)
    return array if array.shape == lead + shape else np.broadcast_to(array, lead + shape).copy()


def _loaded(model: Any, plan: Plan) -> tuple[Network, Model | None]:
    if not isinstance(model, Network):
        if shipped := _shipped(model, plan.signal, plan.objective, binding.find_kernel()):
            return shipped
        model = load_checkpoint(locate(model, plan.signal)).network
    check_signal(model, plan.signal, "this model")
    check_objective(model, plan.objective, "this model")
    return model, native_model(model)


@lru_cache(maxsize=64)
def _shipped(
    name: str | Path | None, signal: str, objective: str, _: Kernel | None
) -> tuple[Network, Model | None] | None:
    if (path := locate(name, signal, False, objective)).parent != SHIPPED:
        return None
    network = load_checkpoint(path, signal).network
    check_objective(network, objective, "this model")
    return network, native_model(network)


def _warn(
    plan: Plan, network: Network, weights: np.ndarray | None, snr: np.ndarray, notes: np.ndarray
) -> None:
    s = plan.scenario
    totals = notes.sum(0) if len(notes) > 1 else notes[0]
    wanted, dropped, lost, unserved, _, ours, rzf = totals.tolist()
    if network.spec.robust:
        warn_if_blind("unfolded", NetworkMethod(network=network), False)
    if dropped:
        Dropped(int(dropped), int(wanted), int(lost), len(snr)).warn(s)
    heard = sorted(filter(None, snr[: MEASURED_DROPS * s.users].tolist()))
    values = characteristics(
        s,
        int(max(notes[:MEASURED_DROPS, 4].tolist())),
        weights is not None and bool((weights != weights[..., :1]).any()),
        0,
        10 * math.log10(heard[(len(heard) - 1) // 2]) if heard else None,
    )
    warn_of_misfit(values, s, network.trained_for)
    warn_of_unserved(int(unserved), plan.objective)
    warn_of_loss(ours, rzf)
