"""A network as the kernel takes it: the weights file of docs/kernel.md, and its loaded form."""

import ctypes
import struct
import weakref
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor, nn

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.base.storage import VERSIONS
from unfolded_ucf.kernel import binding
from unfolded_ucf.kernel.binding import Kernel, check, is_plain
from unfolded_ucf.unfolded.fairness import Reweighting
from unfolded_ucf.unfolded.layer import Layer, Start
from unfolded_ucf.unfolded.memory import Memory
from unfolded_ucf.unfolded.mlp import Mlp
from unfolded_ucf.unfolded.network import LinkNetwork, Network
from unfolded_ucf.unfolded.series import Series
from unfolded_ucf.unfolded.shrinkage import Shrinkage

OBJECTIVE_CODES = {"sum_rate": 0, "proportional_fair": 1, "max_min": 2}
_OURS = {LinkNetwork, Start, Layer, Series, Memory, Mlp, Reweighting, Shrinkage, nn.ModuleList}


def has_native_form(network: Network) -> bool:
    """Whether it is made of our own parts alone, with no hook or method put on one of them."""
    return network.objective.name in OBJECTIVE_CODES and all(
        type(part) in _OURS
        and not (part._forward_hooks or part._forward_pre_hooks)
        and not {"forward", "report", "update"} & vars(part).keys()
        for part in network.modules()
    )


def weights_file(network: Network) -> bytes:
    """For a network that `has_native_form`."""
    assert isinstance(network, LinkNetwork)
    spec, coherent = network.spec, network.signal == "coherent"
    body = struct.pack(
        "<11I",
        *(coherent, OBJECTIVE_CODES[network.objective.name], spec.layers, spec.order),
        *(spec.adaptive, spec.memory and coherent, spec.turns if coherent else 1, spec.robust),
        *(spec.hidden * has for has in (spec.link_mlp, spec.user_mlp, spec.robust)),
    )
    body += np.concatenate([x.ravel() for x in _values(network)]).astype("<f4").tobytes()
    return b"UCFW" + struct.pack("<2I", VERSIONS["weights"], zlib.crc32(body)) + body


def _values(network: LinkNetwork) -> Iterator[np.ndarray]:
    start, *layers = network.stages().values()
    yield from (*_series(start.series), _array(start.steps), _units(start.link_mlp, 8, 2))
    for number, layer in enumerate(layers):
        own: Any = network.reweighting_of(number)
        yield from (*_series(layer.series), _array(layer.steps))
        yield _array(layer._memory.steps) if layer._memory else np.zeros(5)
        yield _array(own.steps) if own else np.zeros(2)
        yield from (_units(layer.user_mlp, 5, 4), _units(layer.link_mlp, 16, 7))
        yield _units(own and own.mlp, 5, 2)
    yield _units(network.shrinkage.mlp if network.shrinkage else None, 3, 2)


def _series(series: Series) -> tuple[np.ndarray, np.ndarray]:
    return np.exp(_array(series.log_beta)), np.exp(_array(series.log_momentum))


def _units(mlp: Mlp | None, inputs: int, outputs: int) -> np.ndarray:
    """[unit, bias and inputs and outputs], with zeros for those that this model lacks."""
    if mlp is None:
        return np.zeros(0)
    first, last = _array(mlp.first), _array(mlp.last).T
    units = np.zeros((len(first), 1 + inputs + outputs))
    units[:, :1], units[:, 1 : 1 + first.shape[1]] = _array(mlp.bias), first
    units[:, 1 + inputs :][:, : last.shape[1]] = last
    return units


def _array(x: Tensor) -> np.ndarray:
    return x.numpy(force=True).astype(float)


class Model:
    """A weights file, loaded into a build of the kernel."""

    def __init__(self, kernel: Kernel, contents: bytes) -> None:
        self.kernel, self.handle = kernel, ctypes.c_void_p()
        check(kernel.library.ucf_load(contents, len(contents), ctypes.byref(self.handle)))
        weakref.finalize(self, kernel.library.ucf_free, self.handle).atexit = False


_loaded: weakref.WeakKeyDictionary[Network, tuple[object, Model]] = weakref.WeakKeyDictionary()


def native_model(network: Network) -> Model | None:
    """The network as its parameters are now; None if torch has to run it."""
    parameters = [x for _, x in network.named_parameters(remove_duplicate=False)]
    if not (all(map(is_plain, parameters)) and has_native_form(network)):
        return None
    if (kernel := binding.find_kernel()) is None:
        return None
    state = kernel, network.spec, [x.numpy(force=True).tobytes() for x in parameters]
    if (known := _loaded.get(network)) is None or known[0] != state:
        try:
            known = _loaded[network] = state, Model(kernel, weights_file(network))
        except InputError:  # a parameter is not finite, or a part was changed against the spec
            return None
    return known[1]
