"""A warm start, read from a table such as atoms.csv."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np

from fwcli.core.domain import Domain, coordinate_columns
from fwcli.core.errors import InputError, require
from fwcli.core.given import named_columns
from fwcli.core.measure import Measure
from fwcli.core.settings import Table
from fwcli.runs.folder import ATOMS


def read_start(path: str, domain: Domain) -> Measure:
    from fwcli.inputs.read import read_table  # pandas is slow to import

    table = read_table(str(Path(path) / ATOMS) if Path(path).is_dir() else path)
    return _measure_in(table, f"start={path}", domain)


def given_start(start: Any, domain: Domain) -> Measure | None:
    """A start from Python: a measure, a table of atoms, or the path of one."""
    if isinstance(start, Measure | None):
        return start
    if isinstance(start, str | os.PathLike):
        return read_start(os.fspath(start), domain)
    require(
        named_columns(start) is not None,
        f"start is a {type(start).__name__}. Give fwcli.Measure(atoms, weights).",
    )
    from fwcli.inputs.frames import FrameTable

    return _measure_in(FrameTable("start", start), "start", domain)


def _measure_in(table: Table, label: str, domain: Domain) -> Measure:
    """Coordinates are matched by name, or else by position. With no `weight`, weights are equal."""
    weight = next((name for name in reversed(table.names) if name.lower() == "weight"), None)
    wanted = coordinate_columns(domain.names)
    if all(name in table.names for name in wanted):
        columns = wanted
    else:
        columns = [name for name in table.numeric_names() if name != weight]
    require(
        len(columns) == domain.dim,
        f"{label} has {len(columns)} coordinate columns and the problem has {domain.dim}. "
        f"Give a table with the columns {', '.join(wanted)} and weight.",
    )
    atoms = np.column_stack([table.numbers(name) for name in columns])
    weights = None if weight is None else table.numbers(weight)
    try:
        return Measure(atoms, weights)
    except InputError as error:
        raise InputError(f"{label} is not a measure. {error}") from None
