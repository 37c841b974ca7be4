"""Plain settings into typed dataclasses, with errors that name the key."""

from __future__ import annotations

import dataclasses
import functools
import numbers
import os
import types
import typing
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeVar

from fwcli.core.errors import InputError, unknown
from fwcli.core.schedule import PresetSetting, ScheduleSetting

T = TypeVar("T")

_WORDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


class _Mismatch(Exception):
    pass


@functools.cache
def field_types(schema: type) -> dict[str, Any]:
    hints = typing.get_type_hints(schema)
    return {field.name: hints[field.name] for field in dataclasses.fields(schema) if field.init}


def defaults(schema: type) -> dict[str, Any]:
    """Every setting of a dataclass with its default; None where it has none."""
    values: dict[str, Any] = {}
    for field in dataclasses.fields(schema):
        if field.default_factory is not dataclasses.MISSING:
            values[field.name] = field.default_factory()
        elif field.init:
            values[field.name] = None if field.default is dataclasses.MISSING else field.default
    return values


def is_schedule(hint: Any) -> bool:
    return hint in (ScheduleSetting, ScheduleSetting | None, PresetSetting)


def checked(
    values: Mapping[str, Any],
    hints: Mapping[str, Any],
    group: str,
    metadata: Mapping[str, Mapping[str, Any]] | None = None,
) -> dict[str, Any]:
    """The values as their declared types, in plain lists and dicts.

    Where a type says too little, a field's metadata has the words for what to `give`.
    """
    typed = {}
    for name, value in values.items():
        key = f"{group}.{name}" if group else name
        if name not in hints:
            raise unknown("key", key, [f"{group}.{known}".lstrip(".") for known in hints])
        try:
            typed[name] = _convert(value, hints[name])
        except _Mismatch:
            wanted = (metadata or {}).get(name, {}).get("give") or describe(hints[name])
            raise InputError(f"{key} is {value!r}. Give {wanted}.") from None
    return typed


def fits(value: Any, hint: Any) -> bool:
    try:
        _convert(value, hint)
    except _Mismatch:
        return False
    return True


def bind(schema: type[T], values: Mapping[str, Any]) -> T:
    """An instance from those of the checked values that are its fields."""
    names = field_types(typing.cast(type, schema))
    return schema(**{name: values[name] for name in names if name in values})


def _convert(value: Any, hint: Any, lenient: bool = True) -> Any:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    value = value.tolist() if hasattr(value, "tolist") else value
    if hint is Any:
        return value
    if origin in (types.UnionType, typing.Union):
        for loosely in (False, True) if lenient else (False,):
            for option in arguments:
                try:
                    return _convert(value, option, loosely)
                except _Mismatch:
                    continue
    elif typing.is_typeddict(hint):
        if isinstance(value, Mapping):
            return checked(value, typing.get_type_hints(hint), "")
    elif origin is Literal:
        if value in arguments:
            return value
    elif origin is list:
        if isinstance(value, Sequence) and not isinstance(value, str):
            return [_convert(item, arguments[0], lenient) for item in value]
        if lenient and arguments[0] is str:  # one name where a list of names is expected
            return [_convert(value, str)]
    elif origin is dict:
        if isinstance(value, Mapping):
            return {str(k): _convert(item, arguments[1], lenient) for k, item in value.items()}
    else:
        return _scalar(value, hint, lenient)
    raise _Mismatch


def _scalar(value: Any, hint: Any, lenient: bool) -> Any:
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if hint in (int, float) and lenient and isinstance(value, str):
        try:  # YAML 1.1 reads 1e-8 as text
            value, number = float(value), True
        except ValueError:
            raise _Mismatch from None
    if hint is float and number and value == value:
        return float(value)
    if hint is int and number and float(value).is_integer():
        return int(value)
    if hint is str and (isinstance(value, os.PathLike) or (number and lenient)):
        return str(value)
    if hint not in (int, float) and isinstance(value, typing.get_origin(hint) or hint):
        return value
    raise _Mismatch


def describe(hint: Any) -> str:
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (types.UnionType, typing.Union):
        return " or ".join(describe(option) for option in arguments if option is not type(None))
    if typing.is_typeddict(hint):
        return f"a mapping with any of {', '.join(hint.__annotations__)}"
    if origin is Literal:
        return "one of " + ", ".join(map(str, arguments))
    if origin is list:
        return f"a list (each {describe(arguments[0])})"
    if origin is dict:
        return f"a mapping (each value {describe(arguments[1])})"
    return _WORDS.get(hint, "a value")
