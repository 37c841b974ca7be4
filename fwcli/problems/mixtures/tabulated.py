"""What every problem with a posterior does with a user's rows: count them, and write them back."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fwcli.core.arrays import Array, Values
from fwcli.core.errors import require
from fwcli.core.measure import Measure
from fwcli.core.problem import Columns, Problem
from fwcli.core.settings import Rows, logger
from fwcli.problems.mixtures.checks import as_floats, check_rows


class Tabulated(Problem):
    """Its settings fill in these attributes after they have built it."""

    proof_budget: float | None = None
    _origin: Rows | Columns | None = None  # the user's table, or simulated columns
    _level = 0.95
    _table_name = "posterior"
    _logged = False  # whether the rows are the logarithms of the table's columns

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
        return {
            "rows": len(self._counts) + empty,
            "rows_missing": empty,
            "rows_uninformative": self._silent,
        }

    def tables(self, measure: Measure) -> dict[str, Columns]:
        computed = self._columns(measure)
        if not isinstance(self._origin, Rows):
            data = {"data": self._origin} if self._origin else {}
            return data | {self._table_name: {**(self._origin or {}), **computed}}
        columns, kept = dict(self._origin.table.cells()), self._origin.kept
        for name, values in computed.items():
            while name in columns:  # the user's own column keeps its name
                name += "_"
            columns[name] = np.full(len(kept), np.nan)
            columns[name][kept] = values
        return {self._table_name: columns}
