"""The kernel serves a network only once it has given torch's answer on a small problem.

The Python is the definition, and the C++ a copy of it. Without this check, whoever changed the
layer would train one algorithm and then measure another.
"""

import copy
import gc
import inspect

import torch
from torch import Tensor

from unfolded_ucf.base.errors import InputError, warn
from unfolded_ucf.base.precision import in_transform, outside_transforms
from unfolded_ucf.classical import series
from unfolded_ucf.kernel import binding
from unfolded_ucf.kernel.trial import Case, in_kernel, in_torch
from unfolded_ucf.kernel.weights import (
    OBJECTIVE_CODES,
    PARTS,
    TRACKER_PARTS,
    Model,
    native_contents,
    weights_file,
)
from unfolded_ucf.problem import link_layout, power_limit, rates
from unfolded_ucf.problem.antenna_limit import AntennaLimit
from unfolded_ucf.problem.hardening import joint_gains
from unfolded_ucf.problem.objectives import OBJECTIVES
from unfolded_ucf.problem.rate_cap import Capped
from unfolded_ucf.problem.receivers import Covariances
from unfolded_ucf.problem.reweighting import FairnessWeights
from unfolded_ucf.unfolded.air import AirInterface, HardeningAir, MeasuredAir
from unfolded_ucf.unfolded.coordinates import AntennaCoordinates
from unfolded_ucf.unfolded.feature_scaling import LogScale
from unfolded_ucf.unfolded.links import Links
from unfolded_ucf.unfolded.network import Network, Runner
from unfolded_ucf.unfolded.over_fadings import iterates_over_fadings
from unfolded_ucf.unfolded.prediction import Belief
from unfolded_ucf.unfolded.subspace import in_users_subspace
from unfolded_ucf.unfolded.successive import SuccessiveAir

ROUNDING = 2e-5
"""Entries of z may differ by this, plus 30 times the error that float32 causes in torch."""
_CLASSES = (
    *(*PARTS, Links, AirInterface, LogScale, in_users_subspace),
    *(FairnessWeights, Covariances, *map(type, OBJECTIVES.values())),
)
_RARE_CLASSES = AntennaLimit, AntennaCoordinates, Capped, HardeningAir, MeasuredAir, Belief
_RARE_CODE = *_RARE_CLASSES, SuccessiveAir, *TRACKER_PARTS, iterates_over_fadings, joint_gains


def _namespaces(*classes: object) -> list[object]:
    """List the dicts that hold the layers' code. `gc` lists their values faster than a loop."""
    modules = {*map(inspect.getmodule, classes), link_layout, power_limit, rates, series}
    return [
        *map(vars, modules),
        *gc.get_referents(*(vars(x) for x in classes if isinstance(x, type))),
    ]


_NAMESPACES = _namespaces(*_CLASSES), _namespaces(*_CLASSES, *_RARE_CODE)
"""Those of a plain call; and those of any other, which take longer to look at."""
_code: tuple[list[object], ...] = [], []
"""What those namespaces held at the last check, by which a later patch or reload shows."""
_verdicts: dict[object, tuple[Model | None, str]] = {}


def kernel_model(network: Network, case: Case, sealed: bool = False) -> Model | None:
    """Load the network into the kernel, or return None if torch has to run it.

    A `sealed` network is one that nobody can change, so its parameters need no second look.
    """
    model, disagreement = verdict(network, case, sealed)
    if disagreement:
        warn(f"{disagreement}, so torch runs it: change both, or pass compile=false")
    return model


def verdict(network: Network, case: Case, sealed: bool = False) -> tuple[Model | None, str]:
    """Return the kernel's model if it may serve, and else how it disagrees, if that is why."""
    if in_transform():  # where new tensors have no memory to read
        return None, ""
    identity = network if sealed else _cache_key(network)
    if identity is None or case.objective not in OBJECTIVE_CODES:
        return None, ""
    _forget_stale_verdicts(
        any((case.radio, case.hardening, case.has_user_antennas, network.spec.tracks))
    )
    key = identity, case, binding.find_kernel()
    if (found := _verdicts.get(key)) is None:
        found = _verdicts[key] = outside_transforms(lambda: _load_and_compare(network, case))
    return found


def _forget_stale_verdicts(is_rare: bool) -> None:
    """Forget all verdicts if the layers' code has changed, or if too many have piled up."""
    now, last = gc.get_referents(*_NAMESPACES[is_rare]), _code[is_rare]
    try:
        if now == last and len(_verdicts) <= 64:
            return
    except (RuntimeError, ValueError):  # a patch has put arrays there
        pass
    _verdicts.clear()  # first, or another thread would take them for current
    last[:] = now


def _cache_key(network: Network) -> tuple[object, ...] | None:
    """Return the parameters and switches as a key; None unless the kernel could run them."""
    if (contents := native_contents(network)) is None:
        return None
    parameters, switches = contents
    if not all(binding.kernel_can_read(x) and x.element_size() >= 4 for x in parameters):
        return None  # torch could not check a network in half precision
    values = (x.numpy(force=True).tobytes() for x in parameters)
    return network.spec, network.objective, *switches, *values


@torch.no_grad()
@torch.autocast("cpu", enabled=False)  # whose rounding would hide any difference
def _load_and_compare(network: Network, case: Case) -> tuple[Model | None, str]:
    if _cache_key(network) is None or (kernel := binding.find_kernel()) is None:
        return None, ""
    try:
        model = Model(kernel, weights_file(network))
    except InputError:  # a parameter is not finite, or a part was changed against the spec
        return None, ""
    eager, stage = network.run_by(Runner()), "slot" if network.spec.tracks else "layer"
    gaps = _median_gap(in_kernel(model, network, case) - in_torch(eager, case))
    if not (gaps <= ROUNDING).all():  # deep networks magnify rounding, so see how much
        single, double = (copy.deepcopy(eager).to(x) for x in (torch.float32, torch.float64))
        rounding = _median_gap(in_torch(single, case) - in_torch(double, case))
        if len(apart := (~(gaps <= ROUNDING + 30 * rounding.cummax(0).values)).nonzero()):
            where = f"{stage} {int(apart[0])}" if apart[0] else "the start"
            where = (
                "a later block" if stage == "layer" and apart[0] > network.spec.layers else where
            )
            return None, f"this network's Python differs from the kernel's C++, first in {where}"
    return model, ""


def _median_gap(difference: Tensor) -> Tensor:
    """Reduce [depth, drop, AP, stream, chain] to the median of the drops' largest entries."""
    return difference.abs().flatten(2).amax(2).median(1).values
