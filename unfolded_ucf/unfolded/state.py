"""What a layer receives: the APs' state, and the users' feedback."""

from typing import ClassVar, Self

from torch import Tensor


class Record(tuple[Tensor, ...]):
    """A named tuple of tensors that may lack its last field.

    Users' layers unpack these, so a model without `memory` must not have the fields for it.
    """

    _names: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        cls._names = tuple(cls.__annotations__)

    def __new__(cls, *values: Tensor, **named: Tensor) -> Self:
        rest = cls._names[len(values) : len(values) + len(named)]
        if set(rest) != set(named):
            raise ValueError(f"{cls.__name__} has the fields {cls._names}, not {tuple(named)}")
        return tuple.__new__(cls, [*values, *(named[name] for name in rest)])

    def __getattr__(self, name: str) -> Tensor:
        if name not in self._fields:
            raise AttributeError(f"this {type(self).__name__} has no field {name}")
        return self[self._names.index(name)]

    def __getnewargs__(self) -> tuple[Tensor, ...]:
        return tuple(self)

    @property
    def _fields(self) -> tuple[str, ...]:
        return self._names[: len(self)]

    @classmethod
    def _make(cls, values: tuple[Tensor, ...]) -> Self:
        return cls(*values)

    def _asdict(self) -> dict[str, Tensor]:
        return dict(zip(self._fields, self, strict=True))

    def _replace(self, **changes: Tensor) -> Self:
        return type(self)(**self._asdict() | changes)


class State(Record):
    """What the APs keep from one layer to the next."""

    z: Tensor
    """The precoders, a link vector."""
    previous: Tensor
    """The precoders of a layer ago."""
    force: Tensor
    """With `memory` only: the filtered gradient F of each leak's cost, [drop, 2, user, stream]."""


class Feedback(Record):
    """What the users report. The gains are link gains, and the other fields are [drop, user]."""

    gains: Tensor
    """X_ki, the gain of stream i at user k."""
    wanted: Tensor
    """S_kk, the power of the user's own stream."""
    interference: Tensor
    """I_k, the power of all other streams and of the noise."""
    pull: Tensor
    """ω_k / (S_kk + I_k), which is what one unit of the user's own signal gains."""
    price: Tensor
    """w_k, which is what one unit of interference costs at this user."""
    curvature: Tensor
    """The price as it enters the matrix Z, where it sets how boldly the APs move."""
    log_kappa: Tensor
    """With `memory` and a user MLP only: ln κ, which says how slowly the price builds up."""
