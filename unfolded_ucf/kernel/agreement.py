"""The kernel serves a network only once it has given torch's answer on a small problem.

The Python is the definition, and the C++ a copy of it. Without this check, whoever changed the
layer would train one algorithm and then measure another.
"""

import copy
import gc
import inspect
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_ucf.base.errors import InputError, warn
from unfolded_ucf.channels.randomness import complex_normal, seeded_generator, uniform
from unfolded_ucf.classical import series
from unfolded_ucf.kernel import binding
from unfolded_ucf.kernel.rows import run_layers
from unfolded_ucf.kernel.weights import OBJECTIVE_CODES, PARTS, Model, native_contents, weights_file
from unfolded_ucf.problem import link_layout, power_limit, rates
from unfolded_ucf.problem.downlink import Downlink, strongest_modes
from unfolded_ucf.problem.objectives import OBJECTIVES
from unfolded_ucf.problem.receivers import Covariances
from unfolded_ucf.problem.reweighting import FairnessWeights
from unfolded_ucf.unfolded.air import AirInterface
from unfolded_ucf.unfolded.feature_scaling import LogScale
from unfolded_ucf.unfolded.link_network import LinkNetwork, dense_precoders
from unfolded_ucf.unfolded.links import Links
from unfolded_ucf.unfolded.network import Network, Runner

ROUNDING = 2e-5
"""Entries of z may differ by this, plus 30 times the error that float32 causes in torch."""
_CLASSES = (
    *(*PARTS, Links, AirInterface, LogScale),
    *(FairnessWeights, Covariances, *map(type, OBJECTIVES.values())),
)
_MODULES = {*map(inspect.getmodule, _CLASSES), link_layout, power_limit, rates, series}
_NAMESPACES = [*map(vars, _MODULES), *gc.get_referents(*map(vars, _CLASSES))]
"""The dicts that hold the layers' code. `gc` lists their values faster than a loop does."""
_code: list[object] = []
"""What those namespaces held at the last check, by which a later patch or reload shows."""
_verdicts: dict[object, tuple[Model | None, str]] = {}


class Case(NamedTuple):
    """What decides which parts of a network's code a problem reaches."""

    objective: str
    has_user_antennas: bool = False
    has_errors: bool = False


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
    if torch._C._are_functorch_transforms_active():  # where new tensors have no memory to read
        return None, ""
    identity = network if sealed else _cache_key(network)
    if identity is None or case.objective not in OBJECTIVE_CODES:
        return None, ""
    _forget_stale_verdicts()
    key = identity, case, binding.find_kernel()
    if (found := _verdicts.get(key)) is None:
        found = _verdicts[key] = _load_and_compare(network, case)
    return found


def _forget_stale_verdicts() -> None:
    """Forget all verdicts if the layers' code has changed, or if too many have piled up."""
    now = gc.get_referents(*_NAMESPACES)
    try:
        if now == _code and len(_verdicts) <= 64:
            return
    except (RuntimeError, ValueError):  # a patch has put arrays there
        pass
    _verdicts.clear()  # first, or another thread would take them for current
    _code[:] = now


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
    eager, downlink = network.run_by(Runner()), _small_problem(network, case)
    native = torch.stack([run_layers(model, downlink, n) for n in range(network.spec.layers + 1)])
    gaps = _median_gap(native - _after_each_layer(eager, case))
    if not (gaps <= ROUNDING).all():  # deep networks magnify rounding, so see how much
        single, double = (copy.deepcopy(eager).to(x) for x in (torch.float32, torch.float64))
        rounding = _median_gap(_after_each_layer(single, case) - _after_each_layer(double, case))
        if len(apart := (~(gaps <= ROUNDING + 30 * rounding.cummax(0).values)).nonzero()):
            where = f"layer {int(apart[0])}" if apart[0] else "the start"
            return None, f"this network's Python differs from the kernel's C++, first in {where}"
    return model, ""


def _after_each_layer(network: Network, case: Case) -> Tensor:
    assert isinstance(network, LinkNetwork)
    links, iterates = network.begin(downlink := _small_problem(network, case), 5)
    return torch.stack([dense_precoders(z, links, downlink.h.shape[1]) for z in iterates])


def _median_gap(difference: Tensor) -> Tensor:
    """Reduce [depth, drop, AP, stream, chain] to the median of the drops' largest entries."""
    return difference.abs().flatten(2).amax(2).median(1).values


def _small_problem(network: Network, case: Case) -> Downlink:
    """Draw 7 drops of 5 APs and 3 users, with uneven clusters and weights, at 0 to 20 dB."""
    generator, real = seeded_generator(0, "test", "kernel"), next(network.parameters()).dtype
    antennas, gain = 1 + case.has_user_antennas, 10 ** uniform(generator, 7, 5, 3).to(real)
    h = complex_normal(generator, 7, 5, 3, antennas, 4) * gain[..., None, None]
    serving, weights = uniform(generator, 7, 5, 3) < 0.7, 0.5 + uniform(generator, 7, 3).to(real)
    modes, error = strongest_modes(h, serving, antennas), 0.02 * gain**2
    downlink = Downlink(h, serving, weights, modes, network.signal == "coherent")
    downlink = downlink._replace(error=error) if case.has_errors else downlink
    return downlink.with_objective(OBJECTIVES[case.objective])
