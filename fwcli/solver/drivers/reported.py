"""A problem as it is reported: with a table for the second unknown that a driver found."""

from __future__ import annotations

from typing import Any

from fwcli.core.measure import Measure
from fwcli.core.problem import Columns, Problem
from fwcli.core.view import View


class WithTables(Problem):
    """A table of the problem's own wins over one of the same name."""

    def __init__(self, problem: Problem, tables: dict[str, Columns]) -> None:
        self._problem, self._tables = problem, tables
        self.convex, self.gap_unit = problem.convex, problem.gap_unit

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._problem, name)

    def objective(self, measure: Measure) -> float:
        return self._problem.objective(measure)

    def summary(self, measure: Measure) -> dict[str, Any]:
        return self._problem.summary(measure)

    def tables(self, measure: Measure) -> dict[str, Columns]:
        return self._tables | self._problem.tables(measure)

    def views(self, measure: Measure) -> list[View]:
        return self._problem.views(measure)
