"""Running a network's stages through `torch.compile`: one compile serves all its layers."""

import os
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.errors import first_line, warn
from unfolded_ucf.precoding.links import Links
from unfolded_ucf.precoding.network import LinkNetwork, Network, Runner

OPTIONS: dict[str, Any] = {
    "unroll_reductions_threshold": 17,  # sums over 8 users or chains become straight code
    "realize_reads_threshold": 1,  # store broadcast values once, so their loops use full vectors
    "cpp.enable_tiling_heuristics": False,  # they leave the MLPs' first layer scalar
    "cpp.enable_floating_point_contract_flag": "fast",  # fused multiply-add
    "size_asserts": False,
}
BREAK_EVEN = 1.2e9
"""Link-channel entries times layers at which a first compile pays for itself; about 120,000
drops of the default scenario."""

_compiled_for: set[tuple[Any, ...]] = set()
"""Mirrors torch's own cache, which is one for the process, so that later calls skip our set-up."""
_eager = ContextVar("eager", default=False)


def worth_compiling(scenario: Scenario, drops: int, layers: int) -> bool:
    """Whether compiling from nothing would finish sooner than running eagerly."""
    entries = scenario.cluster_members * scenario.users**2 * scenario.chains
    return drops * entries * layers > BREAK_EVEN and has_compiler()


def has_compiler() -> bool:
    """Whether the C++ compiler that torch would call is there."""
    default = {"win32": "cl", "darwin": "clang++"}.get(sys.platform, "g++")
    return shutil.which(os.environ.get("CXX", default)) is not None


def cache_folder() -> Path:
    """Where compiled code is kept. torch's own default is under /tmp, which a reboot empties."""
    name = "TORCHINDUCTOR_CACHE_DIR"
    if not os.environ.get(name) or "torchinductor_" in Path(os.environ[name]).name:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "unfolded_ucf"
        try:
            home.mkdir(parents=True, exist_ok=True)
            os.environ[name] = str(home)
        except OSError:
            pass
    from torch._inductor.runtime.cache_dir_utils import cache_dir

    return Path(cache_dir())


def use_compiler(network: Network, tell: Callable[[str], None]) -> bool:
    """Have the network compile on its next call. If it cannot, warn and leave it eager."""
    if not isinstance(network, LinkNetwork):
        warn("model=paper is complex arithmetic, which torch cannot compile: running eagerly")
    elif not has_compiler():
        warn("no C++ compiler found (install g++, or set CXX): running eagerly")
    else:
        network.run = Compiler(tell, (replace(network.spec, layers=1), network.signal))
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
    """Compiles each stage once per count of users and chains, for any drops and slots."""

    least = 2  # torch compiles an axis of length 1 separately

    def __init__(self, tell: Callable[[str], None], architecture: object) -> None:
        self.tell, self._architecture = tell, repr(architecture)

    def __call__(self, stage: Callable[..., Any], *arguments: Any) -> Any:
        if self.broken or _eager.get():
            return stage(*arguments)
        learning = torch.is_grad_enabled() and _needs_gradients(stage, arguments)
        h = arguments[0].h if isinstance(arguments[0], Links) else arguments[0]
        mode = (learning, torch.is_inference_mode_enabled(), torch.get_num_threads())
        key = (self._architecture, type(stage), h.shape[2:4], h.dtype, h.device, mode)
        if key in _compiled_for and not learning:
            with torch.no_grad():
                return _compiled(False)(stage, *arguments)
        return self._first_call(key, learning, stage, arguments)

    def _first_call(self, key: tuple[Any, ...], learning: bool, stage: Any, arguments: Any) -> Any:
        if not _compiled_for:
            self.tell(
                "Compiling the layers: a minute or two for a new network size, then seconds "
                f"from the cache in {cache_folder()}"
            )
        _compiled_for.add(key)
        _mark_dynamic(arguments, learning)
        try:
            limits = torch._dynamo.config.patch(recompile_limit=256)
            with limits, torch.set_grad_enabled(learning):
                return _compiled(learning)(stage, *arguments)
        except torch._dynamo.exc.TorchDynamoException as error:
            warn(f"compiling failed ({first_line(error)}): running eagerly")
            self.broken = True
            return stage(*arguments)


def _needs_gradients(stage: Any, arguments: tuple[Any, ...]) -> bool:
    parameters = stage.parameters() if isinstance(stage, torch.nn.Module) else ()
    return any(x.requires_grad for x in (*_tensors(arguments), *parameters))


def _tensors(arguments: tuple[Any, ...]) -> list[Tensor]:
    return [x for part in arguments for x in (part if isinstance(part, tuple) else (part,))]


def _mark_dynamic(arguments: tuple[Any, ...], learning: bool) -> None:
    """Drops, APs and slots vary. So do users and chains in training, whose batches mix sizes."""
    gathering = not isinstance(arguments[0], Links)
    for x in _tensors(arguments):
        if gathering:  # h, each link's AP, and the weights
            axes = [0, 1] if x.ndim > 2 else [0]
        else:
            axes = [0, x.ndim - 2] if x.ndim > 2 else [0]
        torch._dynamo.maybe_mark_dynamic(x, [axis for axis in axes if x.shape[axis] > 1])
    if not gathering:
        torch._dynamo.maybe_mark_dynamic(arguments[0].same_ap, 1)


def _run_stage(stage: Callable[..., Any], *arguments: Any) -> Any:
    return stage(*arguments)


def _train_stage(stage: Callable[..., Any], *arguments: Any) -> Any:
    return stage(*arguments)


@cache
def _compiled(learning: bool) -> Callable[..., Any]:
    if learning:
        return torch.compile(_train_stage, options=OPTIONS)
    return torch.compile(_run_stage, dynamic=False, options=OPTIONS | {"cpp_wrapper": True})
