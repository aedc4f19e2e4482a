"""L-BFGS on a batch of functions, each with its own history and line search."""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

ValueAndGradient = Callable[[Tensor], tuple[Tensor, Tensor]]
"""It maps real x [drop, n] to the values [drop, 1], and the gradients [drop, n]."""

FIRST_SCALE = 0.2
"""The first step is this times the gradient. The function should have a curvature of about 1."""
ARMIJO = 1e-4
"""A step is taken if it gains this share of what the gradient promised: Armijo's rule."""
BACKTRACK = 0.3
"""A step that fails is tried again at this share of its length."""


class BatchedLbfgs:
    """Maximises from `x`. Each `step` evaluates the function once, for all drops.

    A drop whose step fails stays where it is, and tries a shorter one in the next round. So no
    value ever falls, and no drop waits for another's line search.
    """

    def __init__(self, function: ValueAndGradient, x: Tensor, memory: int) -> None:
        self.x, self._last_step = x, torch.zeros_like(x)
        self._scale = torch.full_like(x[:, :1], FIRST_SCALE)
        self._history: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=memory)
        self.set_function(function)

    def set_function(self, function: ValueAndGradient) -> None:
        """Change to a function that is so like the last that the history still helps."""
        self._function = function
        self.value, self._gradient = function(self.x)
        self._failed = torch.zeros_like(self.value, dtype=torch.bool)

    def step(self) -> None:
        """Try one step."""
        step = torch.where(self._failed, BACKTRACK * self._last_step, self._direction())
        trial = self.x + step
        value, gradient = self._function(trial)
        taken = value >= self.value + ARMIJO * _dot(step, self._gradient).clamp_min(0)

        # A pair with ρ = 0 has no effect, which is how each drop keeps a history of its own.
        change = torch.where(taken, self._gradient - gradient, 0)
        curvature, size = _dot(step, change), _dot(change, change)
        concave = curvature > 1e-10 * (size * _dot(step, step)).sqrt() + 1e-100
        self._history.append((step, change, torch.where(concave, 1 / curvature, 0)))
        # Where the slope grew along the step, as it does off a saddle, the step was too short.
        longer = torch.where(curvature < 0, self._scale / BACKTRACK, self._scale)
        self._scale = torch.where(concave, curvature / size, longer)

        self.x = torch.where(taken, trial, self.x)
        self.value = torch.where(taken, value, self.value)
        self._gradient = torch.where(taken, gradient, self._gradient)
        self._last_step, self._failed = step, ~taken

    def _direction(self) -> Tensor:
        """Multiply the gradient by the estimated inverse Hessian, by the two-loop recursion."""
        direction, shares = self._gradient.clone(), []
        for step, change, rho in reversed(self._history):
            shares.append(rho * _dot(step, direction))
            direction.addcmul_(shares[-1], change, value=-1)
        direction *= self._scale
        for step, change, rho in self._history:
            direction.addcmul_(shares.pop() - rho * _dot(change, direction), step)
        return direction


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.linalg.vecdot(a, b)[:, None]
