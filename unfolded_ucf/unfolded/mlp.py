"""The small networks that adapt a layer's parameters to each link or user."""

import torch
from torch import Tensor, nn

from unfolded_ucf.base.precision import unrounded


class Mlp(nn.Module):
    """One hidden layer of softsign units. Its output starts at zero, and is bounded.

    Softsign costs one division, far less than tanh.
    """

    def __init__(self, inputs: int, hidden: int, outputs: int, generator: torch.Generator) -> None:
        super().__init__()
        first = torch.randn(hidden, inputs + 1, generator=generator, device=generator.device)
        self.first = nn.Parameter(first[:, 1:] * inputs**-0.5)
        self.bias = nn.Parameter(first[:, :1] * 0.3)
        self.last = nn.Parameter(first.new_zeros(outputs, hidden))

    def forward(self, *inputs: Tensor, **named: Tensor) -> tuple[Tensor, ...]:
        """Map tensors [drop, ...], in the order given, to outputs of their broadcast shape."""
        x = torch.stack(torch.broadcast_tensors(*inputs, *named.values()), 1)
        hidden = nn.functional.softsign(_mix(self.first, x.flatten(2)) + self.bias)
        return _mix(self.last, hidden).unflatten(2, x.shape[2:]).unbind(1)


def _mix(weight: Tensor, x: Tensor) -> Tensor:
    """Return weight @ x. The compiler fuses the spelt-out sum, but calls BLAS once per drop."""
    if torch.compiler.is_compiling():
        return (weight[:, :, None] * x[:, None]).sum(2)
    return unrounded(torch.bmm, weight.expand(len(x), -1, -1), x)
