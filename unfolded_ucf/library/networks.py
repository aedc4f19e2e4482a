"""The network that a call of the library runs."""

import copy
import sys
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from unfolded_ucf.base.errors import InputError
from unfolded_ucf.kernel.compiled import use_compiler
from unfolded_ucf.unfolded.checkpoints import (
    SHIPPED,
    build_network,
    check_signal,
    load_checkpoint,
)
from unfolded_ucf.unfolded.network import Network


def network_for(method: str, model: Any, signal: str, h: Tensor, compile: bool) -> Network:
    """`model`, a network or its path, in the precision and on the device of `h`; not in place."""
    key = (h.device, h.dtype.to_real(), compile)
    if isinstance(model, Network):
        check_signal(model, signal, "this model")
        network = model
    elif model.parent == SHIPPED and method == "unfolded":
        return _shipped(model, *key)
    else:
        checkpoint = load_checkpoint(model, signal)
        network = checkpoint.network if method == "unfolded" else checkpoint.untrained()
    if method == "untrained" and network is model:
        network = build_network(network.spec, signal, 0, network.objective).requires_grad_(False)
    return _placed(network, *key)


@cache
def _shipped(path: Path, device: torch.device, dtype: torch.dtype, compile: bool) -> Network:
    # Made outside inference mode, or a later call that wants gradients could not use it.
    with torch.inference_mode(False):
        return _placed(load_checkpoint(path).network, device, dtype, compile)


def _placed(network: Network, device: torch.device, dtype: torch.dtype, compile: bool) -> Network:
    parameter = next(network.parameters())
    if (parameter.device, parameter.dtype) != (device, dtype):
        if parameter.requires_grad and torch.is_grad_enabled():
            raise InputError(
                f"the model is {parameter.dtype} on {parameter.device}, and h is {dtype} on "
                f"{device}: convert one, or no gradient would reach the model"
            )
        network = copy.deepcopy(network).to(device, dtype)
    if compile:
        network = copy.copy(network)  # shares the parameters
        use_compiler(network, _tell)
    return network


def _tell(text: str) -> None:
    print(text, file=sys.stderr)
