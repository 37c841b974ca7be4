"""What every problem with a posterior does with a user's rows: count them, and write them back."""

from __future__ import annotations

import functools
import inspect
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fwcli.core.arrays import Array, Values
from fwcli.core.errors import require
from fwcli.core.given import GivenRows, length
from fwcli.core.measure import Measure
from fwcli.core.problem import Columns, Problem
from fwcli.core.settings import Rows, logger
from fwcli.formulas.language.parser import indicated
from fwcli.problems.mixtures.checks import RowError, as_floats, check_rows

Init = TypeVar("Init", bound=Callable[..., None])
# A column with more words than this names rows, of which a new table is expected to have others.
MOST_WORDS = 200


class Tabulated(Problem):
    """Its settings fill in these attributes after they have built it."""

    proof_budget: float | None = None
    _origin: Rows | Columns | None = None  # the user's table, or simulated columns
    _given: GivenRows | None = None  # the user's arrays
    _level = 0.95
    _table_name = "posterior"
    _logged = False  # whether the rows are the logarithms of the table's columns

    def _leave_out_masked(self, arrays: Mapping[str, Any], count: int) -> GivenRows:
        given = GivenRows.of(arrays, count)
        require(given.missing < count, "Every row has a missing value. Give one that has none.")
        if given.missing:
            logger.warning("Left out %d rows with a missing value.", given.missing)
        if given.missing or given.index is not None:
            self._given = given
        return given

    def _in_place(self, columns: dict[str, Values]) -> dict[str, Values]:
        """Columns over the rows in use, as columns over all the rows of the user's arrays."""
        return columns if self._given is None else self._given.spread(columns)

    def _screen(self, informative: Array, weights: ArrayLike | None) -> Array:
        """Which rows have both information and weight."""
        count, used = len(informative), informative
        require(count, "There are no rows. Give at least one.")
        self._counts = as_floats("weights", 1.0 if weights is None else weights, (count,))
        self._silent = count - int(np.count_nonzero(used))
        if self._silent:
            logger.warning(
                "Left out %d rows that carry no information; the posterior of each is the prior.",
                self._silent,
            )
        if weights is not None:
            valid = np.isfinite(self._counts) & (self._counts >= 0)
            check_rows("weights", valid, "a weight must be finite and not negative")
            used = used & (self._counts > 0)
        kept = np.count_nonzero(used)
        require(kept, "No row has both weight and information. Give at least one that has.")
        self._used_counts = self._counts if kept == count else self._counts[used]
        self._total = float(kept if weights is None else self._used_counts.sum())
        return used

    @abstractmethod
    def _columns(self, measure: Measure) -> dict[str, Values]:
        """The posterior, as the settings ask for it."""

    def _labels(self, unnamed: list[str]) -> list[str]:
        """What the pictures call the rows' coordinates."""
        if not isinstance(self._origin, Rows):
            return unnamed
        return [f"log {name}" if self._logged else name for name in self._origin.names]

    def _row_counts(self) -> dict[str, Any]:
        empty = int((~self._origin.kept).sum()) if isinstance(self._origin, Rows) else 0
        empty += self._given.missing if self._given else 0
        return {
            "rows": len(self._counts) + empty,
            "rows_missing": empty,
            "rows_uninformative": self._silent,
        }

    def _words_seen(self, names: Iterable[str]) -> dict[str, Any]:
        """For the summary: the words in each column that one of these names is an indicator of."""
        if not isinstance(origin := self._origin, Rows):
            return {}
        found = {}
        for column in dict.fromkeys(pair[0] for pair in map(indicated, names) if pair):
            if origin.table.has(column):
                words = {*np.array(origin.table.words(column), object)[origin.kept]} - {"", "NA"}
                if len(words) <= MOST_WORDS:
                    found[column] = sorted(words)
        return {"words": found} if found else {}

    def tables(self, measure: Measure) -> dict[str, Columns]:
        computed = self._columns(measure)
        if self._origin is None:
            return {self._table_name: computed}
        if not isinstance(self._origin, Rows):
            return {"data": self._origin, self._table_name: {**self._origin, **computed}}
        return {self._table_name: self._origin.table.beside(computed, self._origin.kept)}


def by_rows(*names: str) -> Callable[[Init], Init]:
    """For a constructor whose arguments of these names may each have an entry for every row.

    A row with a masked entry is left out, and the rows' index is kept for the posterior.
    """

    def decorate(init: Any) -> Any:
        signature = inspect.signature(init)

        @functools.wraps(init)
        def construct(self: Tabulated, *arguments: Any, **keywords: Any) -> None:
            call = signature.bind(self, *arguments, **keywords)
            arrays = {name: call.arguments[name] for name in names if name in call.arguments}
            given = self._leave_out_masked(arrays, length(arrays[names[0]]) or 1)
            call.arguments.update({name: given.take(array) for name, array in arrays.items()})
            try:
                init(*call.args, **call.kwargs)
            except RowError as error:
                if not given.missing or len(error.valid) != len(given.kept) - given.missing:
                    raise
                valid = np.ones((len(given.kept), *error.valid.shape[1:]), dtype=bool)
                valid[given.kept] = error.valid
                raise RowError(error.argument, valid, error.reason) from None

        return construct

    return decorate
