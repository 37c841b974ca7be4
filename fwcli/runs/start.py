"""A warm start, read from an atoms.csv."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from fwcli.core.domain import Domain
from fwcli.core.errors import InputError, require
from fwcli.core.measure import Measure
from fwcli.runs.folder import ATOMS
from fwcli.runs.sheets import restored
from fwcli.runs.write import coordinate_columns


def read_start(path: str, domain: Domain) -> Measure:
    """Coordinates are matched by name, or else by position. With no `weight`, weights are equal."""
    from fwcli.inputs.read import read_table  # pandas is slow to import

    table = read_table(str(Path(path) / ATOMS) if Path(path).is_dir() else path)
    spelling = {restored(name): name for name in table.names}
    weight = next((name for name in reversed(table.names) if name.lower() == "weight"), None)
    wanted = coordinate_columns(domain.names)
    if all(name in spelling for name in wanted):
        columns = [spelling[name] for name in wanted]
    else:
        columns = [name for name in table.numeric_names() if name != weight]
    require(
        len(columns) == domain.dim,
        f"start={path} has {len(columns)} coordinate columns and the problem has {domain.dim}. "
        f"Give a table with the columns {', '.join(wanted)} and weight.",
    )
    atoms = np.column_stack([table.numbers(name) for name in columns])
    weights = None if weight is None else table.numbers(weight)
    try:
        return Measure(atoms, weights)
    except InputError as error:
        raise InputError(f"start={path} is not a measure. {error}") from None
