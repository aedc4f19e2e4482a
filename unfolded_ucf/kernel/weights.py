"""A network as the kernel takes it: the weights file of docs/kernel.md, and its loaded form."""

import ctypes
import struct
import weakref
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor, nn

from unfolded_ucf.base.storage import VERSIONS
from unfolded_ucf.kernel.binding import Kernel, check
from unfolded_ucf.unfolded.auto import AutoNetwork
from unfolded_ucf.unfolded.fairness import Reweighting
from unfolded_ucf.unfolded.layer import Layer
from unfolded_ucf.unfolded.link_network import LinkNetwork
from unfolded_ucf.unfolded.memory import Memory
from unfolded_ucf.unfolded.mlp import Mlp
from unfolded_ucf.unfolded.network import Network
from unfolded_ucf.unfolded.prediction import Predictor
from unfolded_ucf.unfolded.series import Series
from unfolded_ucf.unfolded.shrinkage import Shrinkage
from unfolded_ucf.unfolded.start import Start
from unfolded_ucf.unfolded.tracker import Carry, TrackerNetwork

OBJECTIVE_CODES = {"sum_rate": 0, "proportional_fair": 1, "max_min": 2}
PARTS = (LinkNetwork, AutoNetwork, Start, Layer, Series, Memory, Mlp, Reweighting, Shrinkage)
TRACKER_PARTS = (TrackerNetwork, Predictor, Carry)
"""The modules that the kernel has a copy of."""
_NATIVE_TYPES = {*PARTS, *TRACKER_PARTS, nn.ModuleList}
_TORCH_INTERNALS = {name for name in vars(nn.Module()) if name.startswith("_")}


def has_native_form(network: Network) -> bool:
    """Say whether the network has only our own parts, with no hook or method put on one."""
    return native_contents(network) is not None


def native_contents(network: Network) -> tuple[list[Tensor], list[object]] | None:
    """List the parameters and the parts' switches; or return None, unless `has_native_form`.

    A call with the caller's own network pays for this walk, so it avoids torch's slower ones.
    """
    parts: list[Any] = [network]
    parameters: list[Any] = []
    switches: list[object] = []
    for part in parts:
        if type(part) not in _NATIVE_TYPES or part._forward_hooks or part._forward_pre_hooks:
            return None
        for name in vars(part).keys() - _TORCH_INTERNALS:
            if isinstance(value := vars(part)[name], int | float | str):
                switches += name, value
            elif callable(value) and hasattr(type(part), name):
                return None
        parameters += [x for x in part._parameters.values() if x is not None]
        parts += [x for x in part._modules.values() if x is not None]
    return (parameters, switches) if network.objective.name in OBJECTIVE_CODES else None


def weights_file(network: Network) -> bytes:
    """Return the bytes of the `.ucf` file, for a network that `has_native_form`."""
    assert isinstance(network, LinkNetwork | TrackerNetwork)
    spec, coherent = network.spec, network.signal == "coherent"
    body = struct.pack(
        "<11I",
        *(coherent, OBJECTIVE_CODES[network.objective.name], spec.layers, spec.order),
        *(spec.adaptive, spec.memory and coherent, spec.turns if coherent else 1, spec.robust),
        *(spec.hidden * has for has in (spec.link_mlp, spec.user_mlp, spec.robust or spec.tracks)),
    )
    deep = weights_file(x) if (x := getattr(network, "deep", None)) else b""
    later = spec.successive and not coherent, spec.subspace, network.has_exits, len(deep)
    body += struct.pack("<4I", *later) if any(later) else b""
    body += np.concatenate([x.ravel() for x in _values(network)]).astype("<f4").tobytes() + deep
    version = VERSIONS["weights"] if any(later) else 1  # which earlier libraries read too
    magic = b"UCFT" if spec.tracks else b"UCFW"
    return magic + struct.pack("<2I", version, zlib.crc32(body)) + body


def _values(network: LinkNetwork | TrackerNetwork) -> Iterator[np.ndarray]:
    start, *layers = network.stages().values()
    yield from (*_series(start.series), _array(start.steps), _units(start.link_mlp, 8, 2))
    for number, layer in enumerate(layers):
        own: Any = isinstance(network, LinkNetwork) and network.reweighting_of(number)
        yield from (*_series(layer.series), _array(layer.steps))
        yield _array(layer._memory.steps) if layer._memory else np.zeros(5)
        yield _array(own.steps) if own else np.zeros(2)
        yield from (_units(layer.user_mlp, 5, 4), _units(layer.link_mlp, 16, 7))
        yield _units(own.mlp if own else None, 5, 2)
    if isinstance(network, TrackerNetwork):
        yield from (_array(network.predictor.steps), _units(network.predictor.mlp, 7, 4))
        yield from (*_series(network.carry.series), np.exp(_array(network.carry.steps)))
    else:
        yield _units(network.shrinkage.mlp if network.shrinkage else None, 3, 2)


def _series(series: Series) -> tuple[np.ndarray, np.ndarray]:
    return np.exp(_array(series.log_beta)), np.exp(_array(series.log_momentum))


def _units(mlp: Mlp | None, inputs: int, outputs: int) -> np.ndarray:
    """Lay an MLP out as [unit, bias and inputs and outputs], with zeros for what it lacks."""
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
