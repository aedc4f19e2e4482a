"""Callers' arrays in and out: NumPy or torch, with their axes in any order."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_ucf.base.errors import InputError, warn
from unfolded_ucf.base.precision import in_transform, outside_transforms
from unfolded_ucf.channels.drops import (
    Drops,
    checked_mask,
    checked_noise,
    checked_power,
    checked_variance,
    checked_weights,
)
from unfolded_ucf.files.axes import ORDER, STANDARD, Axes, check_names, checked, completed, uplink

RESULT_AXES = ORDER, ("drop", "ap", "chain"), ("drop", "ap", "user"), ("drop", "user")
"""The axes of w, beams, serving and rates. A result lacks those that the caller's h lacks."""
COMBINER_AXES = ("drop", "subcarrier", "user", "stream", "user_antenna")
_SIDE_ARRAYS = {
    "serving": (RESULT_AXES[2], checked_mask, torch.bool),
    "weights": (RESULT_AXES[3], checked_weights, torch.float64),
    "error_variance": (RESULT_AXES[2], checked_variance, torch.float64),
    "power_w": (("drop", "ap"), checked_power, torch.float64),
    "noise_dbm": (RESULT_AXES[3], checked_noise, torch.float64),
}
_TORCH_DTYPES = set(map(np.dtype, "?bhilqefdFD"))


def as_tensor(array: Any, name: str, device: torch.device | None = None) -> Tensor:
    """Make a tensor, maybe a view, of an array of any numeric type, byte order and strides."""
    if isinstance(array, Tensor):
        if in_transform() and torch.func.debug_unwrap(array).ndim > array.ndim:
            raise InputError(
                f"{name} is batched by vmap, which cannot follow our checks and choices by value: "
                "leave vmap out, and give the batch as the first axis, the drops'"
            )
        if array.layout is not torch.strided:
            array = array.to_dense()
        if array.is_mps:  # which has no float64. Results and gradients go back there.
            array = array.cpu()
    else:
        if type(array) is not np.ndarray:
            array = _plain_array(array, name)
        is_reversed = 1 in array.shape and min(array.strides) < 0  # which `carray` lets pass
        if is_reversed or not (array.dtype in _TORCH_DTYPES and array.flags.carray):
            if array.dtype.kind not in "biufc":
                raise InputError(f"{name} is not numeric: give a NumPy array or a torch tensor")
            dtype = array.dtype.newbyteorder("=")
            widest = {"f": "f8", "c": "c16"}.get(dtype.kind, "i8")
            array = array.astype(dtype if dtype in _TORCH_DTYPES else widest, order="C")
        array = torch.from_numpy(array)
    return array if device is None else array.to(device)


def _plain_array(array: Any, name: str) -> np.ndarray:
    if _has_masked_entries(array):
        raise InputError(f"{name} has masked entries: fill them, as by {name}.filled(0)")
    try:
        return np.asarray(array)
    except ValueError as error:
        raise InputError(f"{name} has rows of unequal length: give one array") from error


def _has_masked_entries(array: Any) -> bool:
    if isinstance(array, list | tuple):
        return any(map(_has_masked_entries, array))
    return isinstance(array, np.ma.MaskedArray) and np.ma.is_masked(array)


class ArrayForm:
    """The way from a caller's arrays to the axes of `ORDER`, and back. It holds no values.

    Results go to `out_device`, that of the caller's tensor h, or to NumPy if that is None. In them,
    each time of a drop has an entry of its own along the drops' axis. The `lengths` are the
    caller's `rows` and `columns`, which may split an axis that is a product.
    """

    def __init__(
        self, h: Tensor, names: Any, out_device: torch.device | None, lengths: Mapping[str, Any]
    ) -> None:
        self._shape, self._named, self.out_device = h.shape, names is not None, out_device
        axes = _standard_axes(h) if names is None else _named_axes(h, names, lengths)
        self._as_uplink = None if self._named else uplink(axes)
        self.axes = axes.renamed(time="drop")
        merged, self._has_drops = self.axes.where("drop"), bool(axes.where("drop"))
        times = [n for n, axis in enumerate(merged) if axes.names[axis] == "time"]
        entries = np.arange(self.axes.length("drop")).reshape([axes.sizes[n] for n in merged])
        self.times = math.prod(entries.shape[n] for n in times)
        self._by_drop = np.moveaxis(entries, times, range(-len(times), 0)).reshape(-1, self.times)
        """The place of each [drop, time] along the merged axis."""
        self.double = h.dtype in (torch.float64, torch.complex128)
        self._dtype = torch.complex128 if self.double else torch.complex64
        self.full_shape = tuple(map(self.axes.length, ORDER))
        self._absent = {name for name in ORDER if not self.axes.where(name)}
        self._kernel_layouts = {
            name: (dtype, tuple(self.shape_out([*map(self.axes.length, axes)], axes)))
            for name, (axes, _, dtype) in _SIDE_ARRAYS.items()
            if name in ("serving", "weights", "error_variance") and self.times == 1
        }
        """The type and shape of each array that the kernel can take, and check, as it comes."""
        self._kernel_order = [axis for name in (*ORDER, "_") for axis in self.axes.where(name)]
        if len(self._kernel_order) == len(self.axes.names) and not self._as_uplink:
            self._kernel_layouts["h"] = self._dtype, h.shape
        long_axes = [axis for axis in self._kernel_order if self.axes.sizes[axis] > 1]
        self._is_in_order = long_axes == sorted(long_axes)
        self._has_times_last = bool((self._by_drop.ravel() == entries.ravel()).all())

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
        """Check one of the `_SIDE_ARRAYS`, and give it an entry for every drop."""
        tensor, (names, check, _) = as_tensor(array, name, device), _SIDE_ARRAYS[name]
        count, *rest = map(self.axes.length, names)
        if self.times > 1 and tensor.ndim == len(names) and len(tensor) == len(self._by_drop):
            tensor = tensor[self._by_drop.argsort(axis=None) // self.times]
        forms = [[count, *rest], [1, *rest], rest]
        if self._named:  # then it may lack the axes that h lacks
            forms += [self.shape_out(form, names[-len(form) :]) for form in forms]
        if tensor.ndim and list(tensor.shape) in forms:
            tensor = tensor.reshape(-1, *rest)
        elif name == "error_variance" and self._broadcasts(tensor):
            entries = checked_variance(tensor, tensor.shape, name).expand(self._shape)
            tensor = self.axes.renamed(re_im="path").arrange(entries).mean((1, 4, 5))
        return check(tensor, (count, *rest), name)

    def _broadcasts(self, tensor: Tensor) -> bool:
        lengths = zip(tensor.shape, self._shape, strict=False)
        return tensor.ndim == len(self._shape) and all(own in (1, ours) for own, ours in lengths)

    def for_kernel(self, array: Any, name: str, called: str = "") -> Tensor:
        """Lay h or one of the `_SIDE_ARRAYS` out in memory as the kernel reads it."""
        tensor = as_tensor(array, name)
        tensor = tensor if tensor.is_cpu else tensor.cpu()
        is_lazy = tensor.is_conj() or tensor.is_neg()  # then its memory holds other values
        layout = self._kernel_layouts.get(name)
        if name == "error_variance" and layout and tensor.is_floating_point():
            tensor = tensor.double() if tensor.ndim else tensor.double().expand(layout[1])
        if is_lazy or (tensor.dtype, tensor.shape) != layout:
            arrange = self.channels if name == "h" else self.side_array
            tensor = arrange(tensor, called or name, tensor.device).resolve_neg()
        elif name == "h" and not self._is_in_order:  # NumPy's copy is twice as fast as torch's
            split = tensor.detach().numpy().reshape(self.axes.sizes)
            return torch.from_numpy(np.ascontiguousarray(split.transpose(self._kernel_order)))
        return tensor.contiguous()

    def with_times(self, drops: Drops, must: bool = False) -> Drops:
        """Gather each drop's times, and average their errors, unless another array changes."""
        if self.times == 1:
            return drops
        grouped = drops.map(self.by_drop)
        beside = grouped.serving, grouped.weights, grouped.power_w, grouped.noise_w
        if not all(x is None or x.equal(x[:, :1].expand_as(x)) for x in beside):
            cause = "serving, weights, powers or noises change with time"
            if must:
                raise InputError(f"{cause}, but the bound is one for all times: give one a drop")
            warn(f"{cause}, so each time is a drop")
            return drops.map(lambda x: x[self._by_drop.ravel()])
        error = None if grouped.error is None else grouped.error.mean(1)
        first = grouped.map(lambda x: x.flatten(1, 2) if x.is_complex() else x[:, 0])
        return first._replace(error=error)

    def in_callers_order(self, array: Any) -> Any:
        """Undo the order of `with_times`, along a first axis of drop · time."""
        return array if self._has_times_last else array[self._by_drop.argsort(axis=None)]

    def by_drop(self, tensor: Tensor) -> Tensor:
        """Arrange a first axis that is in the caller's order as [drop, time]."""
        if self._has_times_last:
            return tensor.unflatten(0, self._by_drop.shape)
        return tensor[self._by_drop]

    def drop_rates(self, rates: Tensor) -> Any:
        """Return rates [drop, user] that hold for all times, with a drop axis if h has one."""
        return self.out(
            rates if self._has_drops else rates[0], RESULT_AXES[3][not self._has_drops :]
        )

    def precoders(self, w: Any, device: torch.device) -> Tensor:
        """Put precoders, shaped as `precode` returns them, in the order of `ORDER`."""
        tensor, full = as_tensor(w, "w", device), list(self.full_shape)
        if self.axes.where("user_antenna") and tensor.ndim > 1:
            full[4] = tensor.shape[-1 - bool(self.axes.where("antenna"))]  # any number of streams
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
        if self.out_device is None:
            return outside_transforms(lambda: torch.func.debug_unwrap(tensor).numpy(force=True))
        return tensor.to(self.out_device)

    def shape_out(self, shape: Sequence[int], names: Sequence[str]) -> list[int]:
        """Leave out of a shape the axes that the caller's h lacks."""
        return [n for n, name in zip(shape, names, strict=True) if name not in self._absent]


def _standard_axes(h: Tensor) -> Axes:
    standard = STANDARD | {3: STANDARD[4][1:], 6: ORDER, 7: ("drop", "time", *ORDER[1:])}
    if h.ndim not in standard or 0 in h.shape:
        raise InputError(
            f"h has shape {list(h.shape)}: give [drop, AP, user, antenna], or [AP, user, "
            "antenna] for one drop, with no empty axis; or name its axes with axes="
        )
    parts = h.ndim > 4 and h.shape[-1] == 2 and not h.is_complex()
    return Axes(standard[h.ndim - parts] + ("re_im",) * parts, tuple(h.shape))


def _named_axes(h: Tensor, names: Any, lengths: Mapping[str, Any]) -> Axes:
    names = names.replace(",", " ").split() if isinstance(names, str) else names
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        example = 'axes=["drop", "user", "antenna"]'
        raise InputError(f"axes={names!r} is no list of names: write {example}")
    check_names(names, "axes")
    axes = completed(names, h.shape, h.is_complex(), False)
    return checked(axes, h.is_complex(), "h", "axes", given=lengths)
