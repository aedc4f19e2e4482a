"""Users' own precoders, layers, objectives and channel models. docs/extending.md has examples.

Settings and checkpoints refer to these by name only. Code is imported solely from the files that
the user lists, never from anything that a data file says.
"""

import importlib
import importlib.util
import math
import sys
import zlib
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from torch import Tensor

from unfolded_ucf.base.errors import InputError, first_line, unknown
from unfolded_ucf.channels.scenario import DIRECT_MODELS, MODELS
from unfolded_ucf.library.plan import PLANS
from unfolded_ucf.methods.method import Method
from unfolded_ucf.methods.registry import METHODS
from unfolded_ucf.problem.downlink import Downlink
from unfolded_ucf.problem.objectives import OBJECTIVES, Registered
from unfolded_ucf.problem.problem import Problem, to_problem
from unfolded_ucf.unfolded.layer import LAYERS, Layer
from unfolded_ucf.unfolded.network import PAPER_LAYER

T = TypeVar("T")
_BUILT_IN = {
    "precoder": set(METHODS),
    "layer": {*LAYERS, PAPER_LAYER},
    "objective": set(OBJECTIVES),
    "channel_model": {name for table in MODELS for name in table},
}
_RESERVED = ("format", "format_version", "subcarriers", "times", "file", "allow_pickle")
"""These names are taken by rates.npz and np.savez."""


class _Plugin(Method):
    def scalars(self, downlink: Downlink, iterations: float) -> float:
        return math.nan  # we do not know what a user's precoder exchanges


def _call(precoder: Callable[[Problem], Any], downlink: Downlink) -> Any:
    z = precoder(to_problem(downlink))
    is_valid = isinstance(z, Tensor) and z.is_complex() and z.shape == downlink.flat_h.shape
    return downlink.power_limit.fit(z) if is_valid else z  # `check_result` refuses the rest


def register(kind: str, name: str) -> Callable[[T], T]:
    """Return a decorator that makes one of these known by `name`:

    "precoder": a function `Problem` → z, for `methods=[name]`.
    "layer": a subclass of `Layer`, for `model.layer=name`.
    "objective": a function (rates, weights) → one value a drop, for `objective=name`.
    "channel_model": a function (scenario, drops, generator) → h, for `scenario.model=name`.
    """
    if kind not in _BUILT_IN:
        raise unknown("kind", kind, _BUILT_IN)
    if name in _BUILT_IN[kind] or name in _RESERVED:
        raise InputError(f"the name {name!r} is taken: choose another for your {kind}")
    if not name.replace("-", "_").isidentifier():
        raise InputError(f"{name!r} will name files and overrides: use letters, digits, _ and -")

    def add(thing: Any) -> Any:
        if kind == "precoder":
            METHODS[name] = _Plugin(name=name, precoder=partial(_call, thing), is_standard=False)
            PLANS.clear()  # they may hold an earlier precoder of this name
        elif kind == "objective":
            OBJECTIVES[name] = Registered(name, thing)
        elif kind == "channel_model":
            DIRECT_MODELS[name] = thing
        elif isinstance(thing, type) and issubclass(thing, Layer):
            LAYERS[name] = thing
        else:
            raise InputError(f"layer {name!r} must be a subclass of unfolded_ucf.Layer")
        return thing

    return add


def load_plugins(names: Iterable[str]) -> None:
    """Import each `.py` file, or installed module, once."""
    for name in names:
        path = Path(name).expanduser().resolve()
        if name.endswith(".py") and not path.is_file():
            raise InputError(f"plugin {name} does not exist: give the path of a Python file")
        try:
            _import_file(path) if name.endswith(".py") else importlib.import_module(name)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"plugin {name} fails to import ({type(error).__name__}: {first_line(error)}): "
                "run it with python to see where"
            ) from error


def _import_file(path: Path) -> None:
    name = f"ucf_plugin_{path.stem}_{zlib.crc32(bytes(path))}"
    spec = importlib.util.spec_from_file_location(name, path)
    if name not in sys.modules and spec and spec.loader:
        sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[name])
