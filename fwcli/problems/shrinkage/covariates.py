"""Covariates as users give them: columns, or formulas in columns and the standard error."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fwcli.core.arrays import Array, Values
from fwcli.core.errors import InputError, require
from fwcli.core.given import named_columns
from fwcli.core.settings import Rows, Table, logger
from fwcli.formulas import compile_formula, names_in
from fwcli.formulas.language.parser import indicated
from fwcli.problems.mixtures.checks import as_floats
from fwcli.problems.mixtures.user.rows import indicator

# What a formula calls each row's standard error, unless the table has a column of this name.
SE = "se"


def columns_of(argument: str, given: Any) -> dict[str, Any]:
    """From Python: each covariate by name, as a column or as a formula in the standard error."""
    if given is None:
        return {}
    if getattr(given, "ndim", 0) == 1 and isinstance(name := getattr(given, "name", None), str):
        return {name: given}
    if (columns := named_columns(given)) is not None:
        return {str(name): column for name, column in columns.items()}
    texts = [given] if isinstance(given, str) else given
    if isinstance(texts, list | tuple) and all(isinstance(text, str) for text in texts):
        return {text: text for text in texts}
    array = as_floats(argument, given)
    array = array.reshape(len(array), -1)
    return {f"{argument}[{place}]": column for place, column in enumerate(array.T)}


def stacked(columns: dict[str, Any], count: int) -> Array | None:
    """The columns side by side, with all of a row masked if any of it is missing."""
    arrays = [as_floats(f"The covariate '{name}'", c, (count,)) for name, c in columns.items()]
    if not arrays:
        return None
    table = np.column_stack(arrays)
    return np.ma.masked_array(table, np.isnan(table).any(axis=1)[:, None] | np.isnan(table))


def evaluated(text: str, names: Sequence[str], column: Callable[[str], Values]) -> Values:
    require(names, f"The covariate '{text}' is constant. Leave it out.")
    formula = compile_formula(text, names, "The covariate")
    return formula(np.column_stack([column(name) for name in names]))


def names_used(table: Table, text: str) -> list[str]:
    """In a column's name or a formula."""
    if table.has(text):
        return [text]
    return [name for name in names_in(text) if name != "pi" or table.has(name)]


def numeric_columns(table: Table, texts: Sequence[str]) -> list[str]:
    """Those of the table that the covariates read as numbers."""
    names = (name for text in texts for name in names_used(table, text))
    wanted = (n for n in names if table.has(n) or not (n == SE or indicated(n)))
    found = list(dict.fromkeys(map(table.find, wanted)))
    for name in found:
        try:
            table.numbers(name)
        except InputError as error:
            raise InputError(
                f"{error} For a covariate of words, give a formula for each word but one, as in "
                f"({name} == 'word')."
            ) from None
    return found


def worded(rows: Rows, texts: Sequence[str], *, new: bool) -> Rows:
    """Without the rows that lack a compared word. Each word must occur, unless the rows are new."""
    table, filled = rows.table, np.ones(len(rows.points), bool)
    for name in (name for text in texts for name in names_used(table, text)):
        if not table.has(name) and (pair := indicated(name)):
            words = np.array(table.words(pair[0]), dtype=object)[rows.kept]
            words[words == "NA"] = ""
            filled &= ~np.isnan(indicator(words, *pair, needed=not new))
    if filled.all():
        return rows
    logger.warning("Left out %d rows with an empty cell in a column of words.", (~filled).sum())
    kept = rows.kept.copy()
    kept[kept] = filled
    weights = None if rows.weights is None else rows.weights[filled]
    return replace(
        rows, kept=kept, points=rows.points[filled], weights=weights, extras=rows.extras[filled]
    )


def from_table(rows: Rows, text: str, se: Values) -> Values:
    """One covariate, on the rows that are kept."""
    table = rows.table

    def column(name: str) -> Values:
        if table.has(name):
            require(
                table.find(name) not in rows.names,
                f"The covariate '{text}' uses the estimates themselves, so it would explain their "
                "noise too. Use what is known apart from them.",
            )
            return table.numbers(name)[rows.kept]
        if (pair := indicated(name)) is None:
            return se
        words = np.array(table.words(pair[0]), dtype=object)[rows.kept]
        return (words == pair[1]).astype(float)

    return column(text) if table.has(text) else evaluated(text, names_used(table, text), column)
