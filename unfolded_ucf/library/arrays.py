"""Callers' arrays in and out: NumPy or torch, with or without a drop axis."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.base.machine import find_device
from unfolded_ucf.channels.drops import Drops, check_channels, checked_mask, checked_weights
from unfolded_ucf.channels.scenario import Scenario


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
    """A caller's channels as `h` [drop, AP, user, antenna], and the way back to their form."""

    def __init__(self, h: Any, conjugate: bool = False, device: Any = None) -> None:
        self._home = h.device if isinstance(h, Tensor) else None
        tensor = as_tensor(h, "h", None if device is None else find_device(device))
        if tensor.ndim not in (3, 4) or 0 in tensor.shape:
            raise InputError(
                f"h has shape {list(tensor.shape)}: give [drop, AP, user, antenna], "
                "or [AP, user, antenna] for one drop, with no empty axis"
            )
        self._single = tensor.ndim == 3
        double = tensor.dtype in (torch.float64, torch.complex128)
        tensor = tensor.to(torch.complex128 if double else torch.complex64)
        tensor = tensor[None] if self._single else tensor
        self.h = (tensor.conj() if conjugate else tensor).resolve_conj().contiguous()

    def checked(self, serving: Any, weights: Any, **keys: Any) -> tuple[Drops, Scenario]:
        """The drops, and the scenario of their shape with these keys."""
        count, aps, users, antennas = self.h.shape
        scenario = Scenario(aps=aps, users=users, antennas=antennas, **keys)
        check_channels(self.h, scenario, "h")
        if serving is not None:
            if scenario.cluster_size is not None:
                raise InputError("cluster_size would do nothing beside a serving mask: give one")
            serving = as_tensor(serving, "serving", self.h.device)
            serving = checked_mask(serving, (count, aps, users), "serving")
        if weights is not None:
            weights = as_tensor(weights, "weights", self.h.device)
            weights = checked_weights(weights, (count, users), "weights")
        return Drops(self.h, serving, weights), scenario

    def like_h(self, array: Any, name: str) -> Tensor:
        """Another array of the shape that `h` came in."""
        tensor = as_tensor(array, name, self.h.device)
        shape = self.h.shape[self._single :]
        if tensor.shape != shape or not tensor.isfinite().all():
            raise InputError(
                f"{name} has shape {list(tensor.shape)}: it must be finite, "
                f"and shaped like h, {list(shape)}"
            )
        return tensor.reshape(self.h.shape)

    def out(self, pieces: list[Tensor]) -> Any:
        """Results of consecutive drops, in the caller's form."""
        tensor = pieces[0] if len(pieces) == 1 else torch.cat(pieces)
        tensor = tensor[0] if self._single else tensor
        return tensor.numpy(force=True) if self._home is None else tensor.to(self._home)
