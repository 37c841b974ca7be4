"""`define`, for the settings of a problem with constraints."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

from fwcli.formulas import Definitions
from fwcli.problems.constrained.functions import REFERENCE

T = TypeVar("T")


def written_out(settings: T, keys: Sequence[str], coordinates: Sequence[str]) -> T:
    """The same settings with no `define`, and its formulas put in under these keys."""
    record: Any = settings
    definitions = Definitions(record.define)
    definitions.require_distinct({"the coordinates": coordinates})

    def written(value: Any) -> Any:
        if not isinstance(value, str):
            return value and [written(text) for text in value]
        if named := REFERENCE.fullmatch(value):  # a function's name is no formula, but its bound is
            return f"{named[1]} {definitions.written_out(named[2])}".strip()
        return definitions.written_out(value)

    return replace(record, define=None, **{key: written(getattr(record, key)) for key in keys})
