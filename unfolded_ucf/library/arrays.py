"""Callers' arrays in and out: NumPy or torch, with their axes in any order."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_ucf.base.errors import InputError, unknown, warn
from unfolded_ucf.channels.drops import checked_mask, checked_variance, checked_weights
from unfolded_ucf.files.axes import AXES, ORDER, STANDARD, Axes, checked, completed, uplink

RESULT_AXES = ORDER, ("drop", "ap", "chain"), ("drop", "ap", "user"), ("drop", "user")
"""The axes of w, beams, serving and rates. A result lacks those that the caller's h lacks."""
COMBINER_AXES = ("drop", "subcarrier", "user", "stream", "user_antenna")
_SIDE_ARRAYS = {
    "serving": (RESULT_AXES[2], checked_mask, torch.bool),
    "weights": (RESULT_AXES[3], checked_weights, torch.float64),
    "error_variance": (RESULT_AXES[2], checked_variance, torch.float64),
}
_TORCH_DTYPES = set(map(np.dtype, "?bhilqefdFD"))


def as_tensor(array: Any, name: str, device: torch.device | None = None) -> Tensor:
    """Make a tensor, maybe a view, of an array of any numeric type, byte order and strides."""
    if not isinstance(array, Tensor):
        try:
            array = np.asarray(array)
        except ValueError as error:
            raise InputError(f"{name} has rows of unequal length: give one array") from error
        is_reversed = 1 in array.shape and min(array.strides) < 0  # which `carray` lets pass
        if is_reversed or not (array.dtype in _TORCH_DTYPES and array.flags.carray):
            if array.dtype.kind not in "biufc":
                raise InputError(f"{name} is not numeric: give a NumPy array or a torch tensor")
            dtype = array.dtype.newbyteorder("=")
            widest = {"f": "f8", "c": "c16"}.get(dtype.kind, "i8")
            array = array.astype(dtype if dtype in _TORCH_DTYPES else widest, order="C")
        array = torch.from_numpy(array)
    return array if device is None else array.to(device)


class ArrayForm:
    """The way from a caller's arrays to the axes of `ORDER`, and back. It holds no values.

    Results go to `out_device`, that of the caller's tensor h. If it is None, they go to NumPy.
    """

    def __init__(self, h: Tensor, names: Any, out_device: torch.device | None) -> None:
        self._shape, self._named, self.out_device = h.shape, names is not None, out_device
        self.axes = _standard_axes(h) if names is None else _named_axes(h, names)
        self._as_uplink = None if self._named else uplink(self.axes)
        self.double = h.dtype in (torch.float64, torch.complex128)
        self._dtype = torch.complex128 if self.double else torch.complex64
        self.full_shape = tuple(map(self.axes.length, ORDER))
        self._absent = {name for name in ORDER if not self.axes.where(name)}
        self._kernel_layouts = {
            name: (dtype, tuple(self.shape_out([*map(self.axes.length, axes)], axes)))
            for name, (axes, _, dtype) in _SIDE_ARRAYS.items()
        }
        if [name for name in ORDER if name in self.axes.names] == list(self.axes.names):
            self._kernel_layouts["h"] = self._dtype, h.shape

    def channels(self, array: Any, name: str, device: torch.device) -> Tensor:
        """Put h, or an estimate of it, in the order of `ORDER`. It is not yet conjugated."""
        tensor, has_parts = as_tensor(array, name, device), "re_im" in self.axes.names
        if tensor.shape != self._shape or (has_parts and tensor.is_complex()):
            shape = list(tensor.shape)
            raise InputError(f"{name} has shape {shape}: give it as h is, {list(self._shape)}")
        if self._as_uplink and name == "h":
            warn(
                "h gives users more antennas than APs: if it is an uplink, pass "
                f"axes={list(self._as_uplink.names)}, and if not, axes={list(self.axes.names)}"
            )
        if not (has_parts or tensor.is_complex()):
            warn(f"{name} is real: if it has an imaginary part, pass one complex array")
        tensor = tensor.to(self._dtype.to_real() if has_parts else self._dtype)
        return self.axes.arrange(tensor).resolve_conj().contiguous()

    def side_array(self, array: Any, name: str, device: torch.device) -> Tensor:
        """Check `serving`, `weights` or `error_variance`, and give it an entry for every drop."""
        tensor, (names, check, _) = as_tensor(array, name, device), _SIDE_ARRAYS[name]
        count, *rest = map(self.axes.length, names)
        if self._named and tensor.ndim:  # then it may lack the axes that h lacks
            forms = [self.shape_out([first, *rest], names) for first in (count, 1)]
            if list(tensor.shape) in (*forms, self.shape_out(rest, names[1:])):
                tensor = tensor.reshape(-1, *rest)
        return check(tensor, (count, *rest), name)

    def for_kernel(self, array: Any, name: str) -> Tensor:
        """Lay h, `serving` or `weights` out in memory as the kernel reads it, if it is not yet."""
        tensor = array if isinstance(array, Tensor) else as_tensor(array, name)
        tensor = tensor if tensor.is_cpu else tensor.cpu()
        is_lazy = tensor.is_conj() or tensor.is_neg()  # then its memory holds other values
        if is_lazy or (tensor.dtype, tensor.shape) != self._kernel_layouts.get(name):
            arrange = self.channels if name == "h" else self.side_array
            tensor = arrange(tensor, name, tensor.device).resolve_neg()
        return tensor.contiguous()

    def precoders(self, w: Any, device: torch.device) -> Tensor:
        """Put precoders, shaped as `precode` returns them, in the order of `ORDER`."""
        tensor, full = as_tensor(w, "w", device), list(self.full_shape)
        if self.axes.where("user_antenna") and tensor.ndim > 1:
            full[4] = tensor.shape[-2]  # any number of streams
        shape = self.shape_out(full, ORDER)
        if list(tensor.shape) != shape or not tensor.isfinite().all():
            raise InputError(
                f"w has shape {list(tensor.shape)}: it must be finite, and shaped like "
                f"{'the w of precode' if self._named or len(shape) > 4 else 'h'}, {shape}"
            )
        return tensor.reshape(full)

    def out(self, tensor: Tensor, names: Sequence[str]) -> Any:
        """Return a result, whose axes have these names, in the caller's form."""
        tensor = tensor.reshape(self.shape_out(tensor.shape, names))
        return tensor.numpy(force=True) if self.out_device is None else tensor.to(self.out_device)

    def shape_out(self, shape: Sequence[int], names: Sequence[str]) -> list[int]:
        """Leave out of a shape the axes that the caller's h lacks."""
        return [n for n, name in zip(shape, names, strict=True) if name not in self._absent]


def _standard_axes(h: Tensor) -> Axes:
    standard = STANDARD | {3: STANDARD[4][1:], 6: ORDER}
    if h.ndim not in standard or 0 in h.shape:
        raise InputError(
            f"h has shape {list(h.shape)}: give [drop, AP, user, antenna], or [AP, user, "
            "antenna] for one drop, with no empty axis; or name its axes with axes="
        )
    parts = h.ndim > 4 and h.shape[-1] == 2 and not h.is_complex()
    return Axes(standard[h.ndim - parts] + ("re_im",) * parts, tuple(h.shape))


def _named_axes(h: Tensor, names: Any) -> Axes:
    names = names.replace(",", " ").split() if isinstance(names, str) else names
    if not isinstance(names, list | tuple):
        example = 'axes=["drop", "user", "antenna"]'
        raise InputError(f"axes={names!r} is no list of names: write {example}")
    known = [name for name in AXES if name != "ap*antenna"]
    for name in names:
        if name not in known:
            raise unknown("axis", name, known)
    return checked(completed(names, h.shape, h.is_complex(), False), h.is_complex(), "h", "axes")
