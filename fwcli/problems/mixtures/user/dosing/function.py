"""A Python function that is handed each subject's doses."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fwcli.core.arrays import Array, Values, ranges
from fwcli.core.domain import Box
from fwcli.core.errors import require
from fwcli.core.settings import Table
from fwcli.problems.mixtures.user.dosing.doses import Doses, Entry
from fwcli.problems.mixtures.user.dosing.records import INPUTS, RESET, RESET_AND_DOSE
from fwcli.problems.mixtures.user.function import FunctionUnits
from fwcli.problems.mixtures.user.units import HIDDEN

ARGUMENT = "doses"
SUBJECT = f"{HIDDEN}subject"


def arguments(function: Callable[..., Any] | None) -> list[str]:
    try:
        return [*inspect.signature(function).parameters] if function else []
    except (TypeError, ValueError):  # the mixture says what is wrong with it
        return []


def wants_doses(function: Callable[..., Any] | None, table: Table) -> bool:
    return ARGUMENT in arguments(function) and not table.has(ARGUMENT)


def without_doses(function: Callable[..., Any]) -> Callable[..., Any]:
    """A stand-in whose arguments are the columns and the parameters."""
    signature, other = inspect.signature(function), functools.partial(function)
    others = [argument for argument in signature.parameters.values() if argument.name != ARGUMENT]
    other.__signature__ = signature.replace(parameters=others)  # type: ignore[attr-defined]
    return other


def units(
    function: Callable[..., Any],
    doses: Doses,
    read: Array,
    columns: Mapping[str, Values],
    box: Box,
    groups: Array | None,
    locate: Callable[[int], str],
    theta: Mapping[str, float],
) -> FunctionUnits:
    """`read` are the records that the columns go over."""
    records, tables = doses.records, _tables(doses)
    subjects = records.subjects[read][np.argsort(records.rows[read])]

    def dosed(**values: Any) -> Any:
        own = values.pop(SUBJECT)
        if (own != own[0]).any():
            raise ValueError("it takes one subject at a time")
        return function(**values, **{ARGUMENT: tables[int(own[0])]})

    return FunctionUnits(dosed, {**columns, SUBJECT: subjects}, box, groups, locate, theta)


def _tables(doses: Doses) -> list[dict[str, Values]]:
    """Each subject's doses in order of time, with the repeated ones written out."""
    records, only = doses.records, "works only with problem.states, and not with a function"
    for own, name in doses.entries:
        plain = Entry(own.state, own.amount)
        require(
            own == plain and own.amount and own.amount.detail == name,
            f"problem.doses.{own.state} may only name a column: anything more {only}.",
        )
    records.refuse(doses.steady > 0, f"a steady state {only}", "SS")
    records.refuse(doses.rates < 0, f"a modelled infusion {only}", "RATE")
    resets = np.isin(records.kinds, (RESET, RESET_AND_DOSE))
    records.refuse(resets & (np.diff(records.subjects, prepend=-1) == 0), f"a reset {only}", "EVID")
    entry, at = np.nonzero([doses.given & (amounts > 0) for amounts in doses.amounts.values()])
    counts = doses.repeats[at].astype(int) + 1
    entry, at, number = np.repeat(entry, counts), np.repeat(at, counts), ranges(0 * counts, counts)
    codes = records.item(records.first_of(*INPUTS), doses.given)[at]
    table = {
        "time": doses.times[at] + number * doses.intervals[at],
        "amount": np.array([*doses.amounts.values()])[entry, at],
        "duration": doses.lengths()[at],
        "input": np.where(codes > 0, codes, entry + 1),
    }
    order = np.lexsort([table["time"], records.subjects[at]])
    cuts = np.searchsorted(records.subjects[at][order], np.arange(1, records.subjects[-1] + 1))
    parts = {name: np.split(column[order], cuts) for name, column in table.items()}
    for column in (column for own in parts.values() for column in own):
        column.flags.writeable = False
    return [dict(zip(parts, own, strict=True)) for own in zip(*parts.values(), strict=True)]
