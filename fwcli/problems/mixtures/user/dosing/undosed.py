"""A table of doses and levels, met by a model that has no place for doses."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from fwcli.core.arrays import Array, Values
from fwcli.core.errors import InputError
from fwcli.core.settings import Table

AMOUNTS = ("DOSE", "AMT", "AMOUNT")


def level_rows(
    table: Table, columns: Mapping[str, Values], chosen: Array, labels: Array | None, function: bool
) -> Array:
    """The chosen rows that EVID and MDV call levels. Doses that would be lost are refused."""
    used, levels = {name.upper() for name in columns}, chosen.copy()
    if used.isdisjoint(("EVID", "MDV")):
        for name in filter(table.has, ("EVID", "MDV")):
            levels &= ~(table.numbers(name, chosen) > 0)
    complete = levels & ~np.isnan([*columns.values()]).any(axis=0)
    # Only a function of a group's rows can carry a dose from one row to another.
    carries = function and labels is not None
    for name, values in columns.items() if (chosen & ~complete).any() else ():
        named, given = name.upper() in AMOUNTS, chosen & (np.nan_to_num(values) != 0)
        lost = given & ~complete
        if not (given & complete).any():
            others = [np.isnan(own) for other, own in columns.items() if other != name]
            undosed = levels & ~given & ~np.any(others, axis=0)
            lost &= (named or carries) and undosed.any()
        elif named and carries and labels is not None and table.has("time"):
            groups = np.unique(labels.astype(str), return_inverse=True)[1]
            lost &= np.isin(groups, groups[chosen & ~given])  # not a dose that every row repeats
        else:
            continue
        for row in np.flatnonzero(lost)[:1]:
            raise InputError(
                f"{table.locate(int(row))} has {name} = {values[row]:g} and no level, so that dose "
                "would be left out. To use the doses, set problem.states and problem.doses, or "
                "give a Python function an argument named doses. See docs/dosing.md."
            )
    return levels
