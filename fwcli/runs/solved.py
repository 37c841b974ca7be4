"""The contents of a run that is still in memory. Each part is computed when first asked for."""

from __future__ import annotations

from functools import cached_property

from fwcli.core.measure import Measure
from fwcli.core.problem import Columns, Problem
from fwcli.runs.contents import Contents


class Described(Contents):
    """What a problem makes of a measure."""

    def __init__(self, problem: Problem, measure: Measure) -> None:
        self._problem, self._measure = problem, measure

    @cached_property
    def _tables(self) -> dict[str, Columns]:
        return self._problem.tables(self._measure)

    @cached_property
    def files(self) -> dict[str, str]:
        return {name.removesuffix(".parquet"): name for name in self._tables}

    def table(self, name: str) -> Columns:
        return self._tables[self.files[name]]
