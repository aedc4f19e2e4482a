"""What a layer receives: the APs' state, and the users' feedback."""

from typing import Any, ClassVar, Self

from torch import Tensor


class Record(tuple[Tensor, ...]):
    """A named tuple of tensors that may lack its last field.

    Users' layers unpack these, so a model without `memory` must not have the fields for it. Such a
    tuple is of a subclass with the shorter `_fields`, which a named tuple keeps on its type.
    """

    _fields: ClassVar[tuple[str, ...]]
    _whole: ClassVar[Any]
    _short: ClassVar[Any]

    def __init_subclass__(cls) -> None:
        if Record in cls.__bases__:
            cls._whole, cls._fields = cls, tuple(cls.__annotations__)
            cls._short = type(cls.__name__, (cls,), {"_fields": cls._fields[:-1]})

    def __new__(cls, *values: Tensor, **named: Tensor) -> Self:
        names, count = cls._whole._fields, len(values) + len(named)
        kind, rest = cls._whole if count == len(names) else cls._short, names[len(values) : count]
        if count != len(kind._fields) or set(rest) != set(named):
            given = f"{len(values)} values and {tuple(named)}"
            raise ValueError(f"{cls.__name__} has the fields {names}, but got {given}")
        return tuple.__new__(kind, [*values, *(named[name] for name in rest)])

    def __getattr__(self, name: str) -> Tensor:
        if name not in self._fields:
            raise AttributeError(f"this {type(self).__name__} has no field {name}")
        return self[self._fields.index(name)]

    def __reduce__(self) -> tuple[Any, tuple[Tensor, ...]]:
        return self._whole, tuple(self)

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
