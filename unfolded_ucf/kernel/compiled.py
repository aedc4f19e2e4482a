"""`compile=true`, where the kernel does not apply: torch.compile, one stage at a time."""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch

from unfolded_ucf.base.errors import first_line, warn
from unfolded_ucf.kernel.build import compiler
from unfolded_ucf.unfolded.link_network import LinkNetwork
from unfolded_ucf.unfolded.network import Network, Runner

OPTIONS: dict[str, Any] = {
    "realize_reads_threshold": 1,  # store broadcast values once, so their loops use full vectors
    "cpp.enable_tiling_heuristics": False,  # they leave the MLPs' first layer scalar
    "cpp.enable_floating_point_contract_flag": "fast",  # fused multiply-add
    "assert_indirect_indexing": False,  # the only indices are our own
}


def known_options() -> dict[str, Any]:
    """Return those of `OPTIONS` that this version of torch has."""
    from torch._inductor import list_options

    return {name: OPTIONS[name] for name in OPTIONS.keys() & list_options()}


def use_compiler(network: Network, tell: Callable[[str], None], training: bool = False) -> bool:
    """Have the network compile when torch next runs it. If it cannot, warn and leave it eager."""
    if not isinstance(network, LinkNetwork):
        name = "a tracker" if network.spec.tracks else "model=paper"
        warn(f"{name} is complex arithmetic, which torch cannot compile: running eagerly")
    elif not compiler():
        warn("no C++ compiler found (install g++, or set CXX): running eagerly")
    else:
        network.run = Compiler(tell, training)
        return True
    return False


class Compiler(Runner):
    """Compiles the start and the layer, so that one compile serves every depth."""

    engine = "torch.compile"

    def __init__(self, tell: Callable[[str], None], training: bool) -> None:
        self._tell, self._training = _once(tell), training

    def __call__(self, stage: Callable[..., Any], *arguments: Any) -> Any:
        validating = self._training and not torch.is_grad_enabled()  # too little to compile for
        if self.engine == Runner.engine or validating:
            return stage(*arguments)
        try:
            self._tell("Compiling the layers: up to a few minutes the first time")
            return _compiled()(stage, *arguments)
        except Exception as error:  # whatever is the stage's own fault will show again, eagerly
            result = stage(*arguments)
            warn(f"compiling failed ({first_line(error)}): running eagerly")
            self.engine = Runner.engine
            return result


@cache
def _once(tell: Callable[[str], None]) -> Callable[[str], None]:
    return cache(tell)


@cache
def _compiled() -> Callable[..., Any]:
    return torch.compile(lambda stage, *arguments: stage(*arguments), options=known_options())
