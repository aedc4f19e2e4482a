"""Typed, range-checked settings. The library and the commands share them, and so their messages."""

import functools
import itertools
import math
import numbers
import types
import typing
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any, ClassVar, Self

import numpy as np
from torch import Tensor

from unfolded_ucf.base.errors import InputError, unknown
from unfolded_ucf.base.precision import in_transform

_KINDS = {bool: "true or false", int: "a whole number", float: "a finite number", str: "text"}
PLUGIN_HINT = ". For one of your own, name its file with plugins=[FILE.py]"
_hints: Any = functools.cache(typing.get_type_hints)


def within(default: Any, low: float, high: float) -> Any:
    """Declare a field whose value, or each of whose items, lies in [low, high]."""
    return field(default=default, metadata={"range": (low, high)})


def among(default: Any, *tables: Collection[str], hint: str = "") -> Any:
    """Declare a field whose value, or each of whose items, is in one of the growing `tables`."""
    return field(default=default, metadata={"tables": tables, "hint": hint})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Every settings class derives from this, which checks each field's type and range."""

    section: ClassVar[str] = ""
    """Messages put this before a key, as the command line does."""

    def __post_init__(self) -> None:
        for name in (key.name for key in fields(self)):
            object.__setattr__(self, name, self.check_one(name, getattr(self, name)))
        self.check()

    @classmethod
    def check_one(cls, name: str, value: Any) -> Any:
        """Check one field's value by itself, and return it in the field's type."""
        rules = cls.__dataclass_fields__[name].metadata
        return _checked(cls.section + name, value, _hints(cls)[name], rules)

    def check(self) -> None:
        """Check the rules that involve several fields."""

    @classmethod
    def build(cls, values: Any) -> Self:
        """Build settings from nested dicts and lists, and refuse unknown keys."""
        if not isinstance(values, Mapping):
            name = cls.section.rstrip(".") or "the config"
            raise InputError(f"{name} must be a group of keys, not {values!r}")
        known = [cls.section + key.name for key in fields(cls)]
        for key in values:
            if f"{cls.section}{key}" not in known:
                raise unknown("key", f"{cls.section}{key}", known)
        return cls(**values)

    def plain(self) -> dict[str, Any]:
        """Return nested dicts and lists of scalars, which JSON, YAML and checkpoints can hold."""
        return _plain(asdict(self))

    def changed(self, changes: Mapping[str, Any]) -> Self:
        """Return a copy in which dotted keys, such as `scenario.power_w`, are replaced."""
        values = self.plain()
        for key, value in changes.items():
            *groups, leaf = str(key).split(".")
            node = values
            for group in groups:
                node = node.setdefault(group, {})
                if not isinstance(node, dict):
                    raise InputError(f"unknown key {key!r}: '{group}' has no keys below it")
            node[leaf] = value
        return self.build(values)


def checked(key: str, value: Any, kind: type, low: float | None = None, high: float = 0) -> Any:
    """Check a single argument as a field of that type and range would be, and return it."""
    return _checked_scalar(key, value, kind, {} if low is None else {"range": (low, high)})


def unwrapped(value: Any) -> Any:
    """Take one number out of its array, as SciPy reads MATLAB's 8 as [[8.0]].

    It stays inside if that would lose its mask or its gradient, and is then refused.
    """
    if isinstance(value, np.ndarray | np.generic):
        is_plain = value.size == 1 and not np.ma.is_masked(value)
    else:
        is_single = isinstance(value, Tensor) and value.numel() == 1
        is_plain = is_single and not (value.requires_grad or in_transform())
    return value.item() if is_plain else value


def flatten(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Turn nested dicts into one dict with dotted keys."""
    flat = {}
    for key, value in values.items():
        nested = isinstance(value, Mapping) and value
        flat.update(flatten(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value})
    return flat


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, tuple | list) else value


def _checked(key: str, value: Any, hint: Any, rules: Mapping[str, Any]) -> Any:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if hint is Any:
        return value
    if origin in (types.UnionType, typing.Union):
        return None if value is None else _checked(key, value, arguments[0], rules)
    if origin is tuple:
        if not isinstance(value, tuple | list):
            raise InputError(f"{key} must be a list, as in {key}=[{value}]")
        return tuple(_checked(key, item, arguments[0], rules) for item in value)
    if origin is dict:
        if not isinstance(value, Mapping):
            raise InputError(f"{key} must be a group of keys, not {value!r}")
        if len(set(map(str, value))) < len(value):
            raise InputError(f"{key} has one name both as a number and as text: rename one")
        return {str(k): _checked(f"{key}.{k}", v, arguments[1], rules) for k, v in value.items()}
    if issubclass(hint, Settings):
        return value if isinstance(value, hint) else hint.build(value)
    return _checked_scalar(key, value, hint, rules)


def _checked_scalar(key: str, value: Any, kind: type, rules: Mapping[str, Any]) -> Any:
    value = unwrapped(value)
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    fits = {
        bool: isinstance(value, bool),
        int: whole or (real and abs(value) < 2**53 and value == int(value)),
        float: whole or (real and math.isfinite(value)),
        str: isinstance(value, str) or whole,  # a folder may be called 2024
    }
    if not fits[kind]:
        raise InputError(f"{key} must be {_KINDS[kind]}, not {value!r}")
    if "range" in rules and not rules["range"][0] <= value <= rules["range"][1]:
        low, high = rules["range"]
        raise InputError(f"{key}={value} is out of range: give a value from {low:,} to {high:,}")
    if "tables" in rules and not any(value in table for table in rules["tables"]):
        raise unknown(key, value, itertools.chain(*rules["tables"]), rules["hint"])
    return kind(value)
