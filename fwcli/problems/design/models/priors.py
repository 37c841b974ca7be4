"""The parameter values that a design is made for: nominal ones, or a table of plausible ones."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from fwcli.core.errors import InputError, require, unknown
from fwcli.core.measure import Measure
from fwcli.core.settings import Sources
from fwcli.problems.design.models.factors import complete_rows, row_weights
from fwcli.problems.design.models.model import Scenarios


def scenarios_of(nominal: Mapping[str, float], path: str | None, sources: Sources) -> Scenarios:
    """The nominal values, with those that the prior's table has a column for replaced."""
    for name, value in nominal.items():
        require(math.isfinite(value), f"problem.parameters gives '{name}' no finite value.")
    if path is None:
        return Scenarios(list(nominal), np.array([list(nominal.values())]), np.ones(1))
    table = sources.table(path)
    weights = row_weights(table, path, list(nominal))
    columns = [n for n in table.numeric_names() if n in nominal or n.lower() != "weight"]
    for name in (name for name in columns if nominal and name not in nominal):
        raise InputError(f"{path}: {unknown('parameter', name, nominal)}")
    require(columns, f"{path} has no column of numbers. Give one for each parameter.")
    names = list(nominal) or columns
    values = [table.numbers(n) if n in columns else np.full(len(table), nominal[n]) for n in names]
    cells = np.column_stack([*values, weights])
    cells = cells[complete_rows(table, cells, path)]
    prior = Measure(cells[:, :-1], cells[:, -1]).tidied()
    return Scenarios(names, prior.atoms, prior.weights)
