"""Callers' arrays in and out: NumPy or torch, with their axes in any order."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_ucf.base.errors import InputError, unknown, warn
from unfolded_ucf.base.machine import find_device
from unfolded_ucf.channels.drops import (
    Drops,
    check_channels,
    checked_mask,
    checked_variance,
    checked_weights,
)
from unfolded_ucf.channels.scenario import Scenario
from unfolded_ucf.channels.snr import warn_of_estimate
from unfolded_ucf.files.axes import AXES, ORDER, STANDARD, Axes, checked, completed, fault, uplink


def as_tensor(array: Any, name: str, device: torch.device | None = None) -> Tensor:
    """A tensor from an array of any numeric type, byte order and strides."""
    if not isinstance(array, Tensor):
        try:
            array = np.asarray(array)
        except ValueError as error:
            raise InputError(f"{name} has rows of unequal length: give one array") from error
        if array.dtype.kind not in "biufc":
            raise InputError(f"{name} is not numeric: give a NumPy array or a torch tensor")
        widest = {"f": np.dtype("f8"), "c": np.dtype("c16"), "u": np.dtype("i8")}.get(
            array.dtype.kind
        )
        too_wide = widest is not None and (
            array.dtype.itemsize > widest.itemsize or array.dtype.kind == "u"
        )
        dtype = widest if too_wide else array.dtype.newbyteorder("=")
        array = torch.from_numpy(np.array(array, dtype, order="C"))
    return array.to(device)


class Arrays:
    """A caller's channels as `h`, with the axes of `ORDER`, and the way back to their form."""

    def __init__(self, h: Any, conjugate: bool, axes: Any, device: Any = None) -> None:
        self._home = h.device if isinstance(h, Tensor) else None
        tensor = as_tensor(h, "h", None if device is None else find_device(device))
        self._conjugate, self._named = conjugate, axes is not None
        self._shape, self.axes = tensor.shape, _axes_of(tensor, axes)
        double = tensor.dtype in (torch.float64, torch.complex128)
        self._dtype = torch.complex128 if double else torch.complex64
        self.h = self._arranged(tensor, "h")

    def checked(
        self, serving: Any, weights: Any, estimate: Any, **keys: Any
    ) -> tuple[Drops, Scenario]:
        """The drops, and the scenario of their shape with those of these keys that are not None."""
        count, band, aps, users, user_antennas, antennas = self.h.shape
        given = {key: value for key, value in keys.items() if value is not None}
        sizes = {"aps": aps, "users": users, "antennas": antennas}
        scenario = Scenario.build(
            sizes | {"subcarriers": band, "user_antennas": user_antennas} | given
        )
        check_channels(self.h, scenario, "h")
        if serving is not None:
            if scenario.cluster_size is not None:
                raise InputError("cluster_size would do nothing beside a serving mask: give one")
            serving = self._beside(serving, "serving", {"drop": count, "ap": aps, "user": users})
            serving = checked_mask(serving, (count, aps, users), "serving")
        if weights is not None:
            weights = self._beside(weights, "weights", {"drop": count, "user": users})
            weights = checked_weights(weights, (count, users), "weights")
        if estimate is not None:
            estimate = as_tensor(estimate, "estimate", self.h.device)
            if estimate.shape != self._shape or fault(self.axes, estimate.is_complex()):
                raise InputError(
                    f"estimate has shape {list(estimate.shape)}: give it as h is, "
                    f"{list(self._shape)}"
                )
            estimate = self._arranged(estimate, "estimate")
            check_channels(estimate, scenario, "estimate")
            warn_of_estimate(self.h[:1], estimate[:1], "estimate")
        return Drops(self.h, serving, weights, estimate=estimate), scenario

    def variance(self, array: Any, name: str) -> Tensor:
        """One for each AP and user, [drop, AP, user]."""
        sizes = {"drop": len(self.h), "ap": self.h.shape[2], "user": self.h.shape[3]}
        tensor = as_tensor(array, name, self.h.device)
        return checked_variance(
            self._beside(tensor, name, sizes) if tensor.ndim else tensor, list(sizes.values()), name
        )

    def precoders(self, w: Any) -> Tensor:
        """From the form in which `precode` returns them."""
        tensor = as_tensor(w, "w", self.h.device)
        full = list(self.h.shape)
        if self.axes.where("user_antenna") and tensor.ndim > 1:
            full[4] = tensor.shape[-2]  # any number of streams
        shape = self._shape_out(full, ORDER)
        if list(tensor.shape) != shape or not tensor.isfinite().all():
            raise InputError(
                f"w has shape {list(tensor.shape)}: it must be finite, and shaped like "
                f"{'the w of precode' if self._named or len(shape) > 4 else 'h'}, {shape}"
            )
        return tensor.reshape(full)

    def out(self, tensor: Tensor, names: Sequence[str]) -> Any:
        """A result, whose axes have these names, in the caller's form."""
        tensor = tensor.reshape(self._shape_out(tensor.shape, names))
        return tensor.numpy(force=True) if self._home is None else tensor.to(self._home)

    def _shape_out(self, shape: Sequence[int], names: Sequence[str]) -> list[int]:
        return [
            n
            for n, name in zip(shape, names, strict=True)
            if name not in AXES or self.axes.where(name)
        ]

    def _arranged(self, tensor: Tensor, name: str) -> Tensor:
        if not tensor.is_complex() and "re_im" not in self.axes.names:
            warn(f"{name} is real: if it has an imaginary part, pass one complex array")
        exact = self._dtype.to_real() if "re_im" in self.axes.names else self._dtype
        h = self.axes.arrange(tensor.to(exact))
        return (h.conj() if self._conjugate else h).resolve_conj().contiguous()

    def _beside(self, array: Any, name: str, sizes: dict[str, int]) -> Tensor:
        """A mask or weights. Beside named axes, they may lack those that h lacks."""
        tensor = as_tensor(array, name, self.h.device)
        full = list(sizes.values())
        for shape in (full, [1, *full[1:]]) if self._named else ():
            short = self._shape_out(shape, list(sizes))
            if list(tensor.shape) in (short, self._shape_out(shape[1:], list(sizes)[1:])):
                return tensor.reshape(-1, *full[1:])
        return tensor


def _axes_of(h: Tensor, names: Any) -> Axes:
    if names is None:
        standard = STANDARD | {3: STANDARD[4][1:], 6: ORDER}
        if h.ndim not in standard or 0 in h.shape:
            raise InputError(
                f"h has shape {list(h.shape)}: give [drop, AP, user, antenna], or [AP, user, "
                "antenna] for one drop, with no empty axis; or name its axes with axes="
            )
        parts = h.ndim > 4 and h.shape[-1] == 2 and not h.is_complex()
        axes = Axes(standard[h.ndim - parts] + ("re_im",) * parts, tuple(h.shape))
        if swapped := uplink(axes):
            warn(
                "h gives users more antennas than APs: if it is an uplink, pass "
                f"axes={list(swapped.names)}, and if not, axes={list(axes.names)}"
            )
        return axes
    names = names.replace(",", " ").split() if isinstance(names, str) else names
    if not isinstance(names, list | tuple):
        raise InputError(
            f'axes={names!r} is no list of names: write axes=["drop", "user", "antenna"]'
        )
    known = [name for name in AXES if name != "ap*antenna"]
    for name in names:
        if name not in known:
            raise unknown("axis", name, known)
    return checked(completed(names, h.shape, h.is_complex(), False), h.is_complex(), "h", "axes")
