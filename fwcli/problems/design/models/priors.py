"""The parameter values that a design is made for: nominal ones, or a table of plausible ones."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from fwcli.core.errors import InputError, require, unknown
from fwcli.core.measure import Measure
from fwcli.core.settings import Sources, Table
from fwcli.problems.design.models.factors import complete_rows, row_weights
from fwcli.problems.design.models.model import Scenarios


def scenarios_of(nominal: Mapping[str, float], path: str | None, sources: Sources) -> Scenarios:
    """The nominal values, with those that the prior's table has a column for replaced."""
    for name, value in nominal.items():
        require(math.isfinite(value), f"problem.parameters gives '{name}' no finite value.")
    if path is None:
        return Scenarios(list(nominal), np.array([list(nominal.values())]), np.ones(1))
    table = sources.table(path)
    headings = _headings(table, list(nominal))
    weights = row_weights(table, path, list(headings.values()))
    columns = [n for n in table.numeric_names() if n in headings.values() or n.lower() != "weight"]
    for name in (name for name in columns if nominal and name not in headings.values()):
        raise InputError(f"{path}: {unknown('parameter', name, nominal)}")
    require(columns, f"{path} has no column of numbers. Give one for each parameter.")
    names = list(nominal) or columns
    headings = headings or dict(zip(columns, columns, strict=True))
    values = [
        table.numbers(headings[n]) if n in headings else np.full(len(table), nominal[n])
        for n in names
    ]
    cells = np.column_stack([*values, weights])
    cells = cells[complete_rows(table, cells, path)]
    prior = Measure(cells[:, :-1], cells[:, -1]).tidied()
    return Scenarios(names, prior.atoms, prior.weights)


def _headings(table: Table, names: list[str]) -> dict[str, str]:
    """The column of each parameter that has one. Beside a parameter `k`, `K` has not k's."""
    headings = {name: name for name in names if name in table.names}
    for name in (name for name in names if name not in headings and table.has(name)):
        if (heading := table.find(name)) not in names:
            require(
                heading not in headings.values(),
                f"The prior's column '{heading}' fits more than one of the parameters "
                f"{', '.join(names)}. Spell it as the one that is meant.",
            )
            headings[name] = heading
    return headings
