"""Building AOTInductor packages, and keeping them between runs."""

import hashlib
import inspect
import os
import shutil
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_ucf.base.storage import replacing

OPTIONS: dict[str, Any] = {
    "realize_reads_threshold": 1,  # store broadcast values once, so their loops use full vectors
    "cpp.enable_tiling_heuristics": False,  # they leave the MLPs' first layer scalar
    "cpp.enable_floating_point_contract_flag": "fast",  # fused multiply-add
    "assert_indirect_indexing": False,  # the only indices are our own
}
Package = Callable[[list[Tensor]], list[Tensor]]


def has_compiler() -> bool:
    """Whether the C++ compiler that torch would call is there."""
    default = {"win32": "cl", "darwin": "clang++"}.get(sys.platform, "g++")
    return shutil.which(os.environ.get("CXX", default)) is not None


def cache_folder() -> Path:
    """Where packages are kept. torch's own cache is under /tmp, which a reboot empties."""
    chosen = os.environ.get("TORCHINDUCTOR_CACHE_DIR", "")
    if chosen and not Path(chosen).name.startswith("torchinductor_"):  # torch sets that one itself
        return Path(chosen) / "unfolded_ucf"
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "unfolded_ucf"


def cache_path(key: object, module: object) -> Path:
    """A file name that changes with the key, the code behind `module`, torch and the processor."""
    machine = (torch.__version__, sorted(torch.cpu.get_capabilities().items()))
    digest = hashlib.sha256(repr((key, machine)).encode())
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(file.read_bytes())
    for part in module.modules() if isinstance(module, nn.Module) else ():
        digest.update(Path(inspect.getfile(type(part))).read_bytes())  # a user's own layer
    return cache_folder() / f"{digest.hexdigest()[:24]}.pt2"


def build(
    module: nn.Module,
    example: Sequence[Tensor],
    path: Path,
    options: dict[str, Any],
    dynamic: Any = None,
) -> None:
    """Compile `module(*example)` into a package. `dynamic` names the axes that may change."""
    with torch.no_grad(), warnings.catch_warnings(), replacing(path, shared=True) as file:
        warnings.simplefilter("ignore", FutureWarning)  # torch's notes to itself
        program = torch.export.export(module, tuple(example), dynamic_shapes=dynamic)
        torch._inductor.aoti_compile_and_package(
            program, package_path=file, inductor_configs=OPTIONS | options
        )


def load(path: Path) -> Package:
    """The package as a function from a list of contiguous tensors to another. It checks nothing."""
    # What `aoti_load_package` does, without the seconds and 100 MB of importing the compiler.
    loader: Any = torch._C._aoti.AOTIModelPackageLoader
    return loader(str(path), "model", False, 1, -1).run
