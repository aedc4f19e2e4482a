"""Compiling a network stage by stage, so that one compile serves all layers, batches and clusters.

With gradients, a stage goes through `torch.compile`. Without, the same compiler builds it ahead of
time: that is called in a third of the time, and loads from the cache far sooner.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_ucf.base import limits
from unfolded_ucf.base.errors import first_line, warn
from unfolded_ucf.base.machine import THREADED
from unfolded_ucf.kernel import packages
from unfolded_ucf.unfolded.layer import State, StateWithMemory
from unfolded_ucf.unfolded.links import Links
from unfolded_ucf.unfolded.network import LinkNetwork, Network, Runner

BREAK_EVEN = {"cold": 1.6e9, "cached": 1e7}
"""Link-channel entries times layers from which compiling pays: about 150,000 drops of the default
scenario the first time, and 1,000 after that."""

_loaded: dict[tuple[Any, ...], packages.Package] = {}
_eager = ContextVar("eager", default=False)


def worth_compiling(network: Network, drops: int, cluster: int, users: int, chains: int) -> bool:
    """Whether compiling, or loading what was compiled before, would finish sooner than not."""
    work = drops * cluster * users**2 * chains * network.spec.layers
    if work < BREAK_EVEN["cached"] or not isinstance(network, LinkNetwork):
        return False
    compiler, layer = Compiler(network, print, False), network.layers[0]
    key = compiler.key(layer, users, chains, next(layer.parameters()))
    cached = packages.cache_path(key, layer).exists()
    return packages.has_compiler() and (cached or work > BREAK_EVEN["cold"])


def use_compiler(network: Network, tell: Callable[[str], None], training: bool = False) -> bool:
    """Have the network compile on its next call. If it cannot, warn and leave it eager."""
    if not isinstance(network, LinkNetwork):
        warn("model=paper is complex arithmetic, which torch cannot compile: running eagerly")
    elif not packages.has_compiler():
        warn("no C++ compiler found (install g++, or set CXX): running eagerly")
    else:
        network.run = Compiler(network, tell, training)
        return True
    return False


@contextmanager
def eagerly() -> Iterator[None]:
    """Within this, compiled networks run eagerly."""
    token = _eager.set(True)
    try:
        yield
    finally:
        _eager.reset(token)


class Compiler(Runner):
    """Compiles each kind of stage once per count of users and of chains."""

    def __init__(self, network: Network, tell: Callable[[str], None], training: bool) -> None:
        self._tell, self._training = cache(tell), training
        self._architecture = repr((replace(network.spec, layers=1, tied=False), network.signal))
        self._parameters = {stage: _parameters(stage) for stage in network.stages().values()}

    def __call__(self, stage: Callable[..., Any], *arguments: Any) -> Any:
        validating = self._training and not torch.is_grad_enabled()  # too little to compile for
        if self.broken or validating or _eager.get():
            return stage(*arguments)
        tensors = [x for part in arguments for x in (part if isinstance(part, tuple) else (part,))]
        tensors += self._parameters.get(stage, {}).values()
        try:
            if torch.is_grad_enabled() and any(x.requires_grad for x in tensors):
                self._tell("Compiling the layers and their gradients: a few minutes the first time")
                return _with_gradients()(stage, *arguments)
            if self._training:  # the gather, whose sizes change from batch to batch
                return stage(*arguments)
            outputs = self._package(stage, tensors)([x.contiguous() for x in tensors])
        except Exception as error:  # whatever is the stage's own fault will show again, eagerly
            result = stage(*arguments)
            warn(f"compiling failed ({first_line(error)}): running eagerly")
            self.broken = True
            return result
        return _state(outputs) if isinstance(stage, nn.Module) else Links(*outputs)

    def key(self, stage: Any, users: int, chains: int, like: Tensor) -> tuple[Any, ...]:
        """What a stage's package depends on. One gather serves every architecture."""
        is_module = isinstance(stage, nn.Module)
        kind = (type(stage), self._architecture) if is_module else stage.__name__
        threads = torch.get_num_threads() if users**2 * chains >= THREADED else 1
        return kind, users, chains, like.dtype, like.device, threads

    def _package(self, stage: Any, tensors: list[Tensor]) -> packages.Package:
        h = tensors[0]
        key = self.key(stage, h.shape[2], h.shape[3], h)
        if key not in _loaded:
            path = packages.cache_path(key, stage)
            if not path.exists():
                self._tell(
                    "Compiling the layers: a minute or two, once for each count of users and "
                    f"chains. The result is kept in {path.parent}"
                )
                flat = _Flat(stage, len(tensors))
                example, dynamic = _example(tensors, flat.inputs, isinstance(stage, nn.Module))
                packages.build(flat, example, path, {"cpp.threads": key[-1]}, (dynamic,))
            _loaded[key] = packages.load(path)
        return _loaded[key]


def _state(tensors: Sequence[Tensor]) -> State | StateWithMemory:
    return State(*tensors) if len(tensors) == len(State._fields) else StateWithMemory(*tensors)


def _parameters(stage: Any) -> dict[str, Tensor]:
    if not isinstance(stage, nn.Module):
        return {}
    return dict(stage.named_parameters()) | dict(stage.named_buffers())


class _Flat(nn.Module):
    """A stage whose arguments and parameters are all inputs, so that one package serves any."""

    def __init__(self, stage: Any, count: int) -> None:
        super().__init__()
        self._stage, self._names = [stage], list(_parameters(stage))  # a list hides the submodule
        self.inputs = count - len(self._names)

    def forward(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        (stage,), fields = self._stage, len(Links._fields)
        if not isinstance(stage, nn.Module):
            return tuple(stage(*tensors))
        links, state = Links(*tensors[:fields]), tensors[fields : self.inputs]
        parameters = dict(zip(self._names, tensors[self.inputs :], strict=True))
        arguments = (links, _state(state)) if state else (links,)
        return tuple(torch.func.functional_call(stage, parameters, arguments))


def _example(tensors: list[Tensor], inputs: int, on_links: bool) -> tuple[list[Tensor], Any]:
    """Zeros of typical sizes, and their dynamic axes. torch would fix an axis of length 1."""
    drops, slots, aps = torch.export.dims("drops", "slots", "aps")
    users, chains = tensors[0].shape[2:4]
    axes: list[dict[int, Any]] = [{0: drops, 1: aps}, {0: drops, 1: slots}, {0: drops}]
    if on_links:
        axes = [
            {0: drops, x.ndim - 2: slots} if x.ndim > 4 else {0: drops} for x in tensors[:inputs]
        ]
        axes[Links._fields.index("same_ap")] |= {1: users * slots, 2: slots}
        del axes[Links._fields.index("is_own")][0]
    axes += [{} for _ in tensors[inputs:]]
    typical = {drops: max(2, limits.drops_per_chunk(32 * users**2 * chains)), slots: 4, aps: 32}
    example = []
    for x, dynamic in zip(tensors, axes, strict=True):
        shape = [
            typical.get(dynamic[n], 4 * users) if n in dynamic else size
            for n, size in enumerate(x.shape)
        ]
        example.append(torch.zeros(shape, dtype=x.dtype, device=x.device))
    return example, tuple(axes)


@cache
def _with_gradients() -> Callable[..., Any]:
    return torch.compile(lambda stage, *arguments: stage(*arguments), options=packages.OPTIONS)
