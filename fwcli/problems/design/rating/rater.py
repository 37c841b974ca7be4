"""One model's tables about any sheet: its parameters, its F tests and its aliases."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fwcli.core.arrays import Array
from fwcli.core.problem import Columns
from fwcli.problems.design.models.basis import Basis
from fwcli.problems.design.models.factors import Factors
from fwcli.problems.design.models.terms import Term
from fwcli.problems.design.rating.aliasing import Aliasing, two_factor_interactions
from fwcli.problems.design.rating.coding import Coding
from fwcli.problems.design.rating.precision import Precision
from fwcli.problems.design.sheet.plan import Sheet


@dataclass(frozen=True)
class Rater:
    basis: Basis
    factors: Factors
    terms: Sequence[Term]  # none unless the model or its predictor is linear
    quantities: Mapping[str, Array]  # rated beside the parameters
    sigma: float = 1.0
    # The sizes to detect, by parameter, quantity or worded effect; or a factor's level means.
    effects: Mapping[str, float | Sequence[float]] | None = None
    left_out: Sequence[Term] | None = None  # by default the two-factor interactions

    @functools.cached_property
    def coding(self) -> Coding | None:
        return Coding(self.terms, self.factors, self.basis) if self.terms else None

    @functools.cached_property
    def aliasing(self) -> Aliasing | None:
        if self.coding is None or self.coding.effects is None:
            return None
        wanted = self.left_out
        wanted = two_factor_interactions(self.terms, self.factors) if wanted is None else wanted
        return Aliasing(self.coding, self.coding.effects[0], wanted)

    def tables(self, sheet: Sheet) -> dict[str, Columns]:
        precision = Precision(self.basis, sheet)
        tables = {"parameters": self._parameters(precision)}
        if tests := self._f_tests(precision):
            tables["f_tests"] = tests
        if self.aliasing is not None and self.aliasing.left_out is not None:
            tables["aliases"] = self.aliasing.table(sheet)
        return tables

    def _parameters(self, precision: Precision) -> Columns:
        """A row for each parameter, and then for each quantity."""
        basis, more = self.basis, [column[:, :, None] for column in self.quantities.values()]
        labels = [*basis.model.labels, *self.quantities]
        table: dict[str, Any] = {"parameter": labels}
        if self.coding is not None and self.coding.linked:
            values = basis.shares @ basis.model.scenarios.values
            table["term"] = [*(term.label for term in self.terms), *[""] * len(more)]
            table["value"] = np.append(values, np.full(len(more), np.nan))
        own = basis.targets(np.broadcast_to(np.eye(basis.size), basis.whitener.shape))
        coded = None if self.coding is None else self.coding.coded
        for name, columns in (("standard_error", own), ("coded_standard_error", coded)):
            if columns is not None:
                targets = np.concatenate([columns, *more], axis=2)
                table[name] = self.sigma * precision.errors(targets)
        if self.effects is not None:  # of the coded coefficients, if there are any
            sizes = [self.effects.get(label, np.nan) for label in labels]
            table["power"] = precision.powers(targets, np.array(sizes) / self.sigma)
        return table

    def _f_tests(self, precision: Precision) -> Columns:
        """Of each effect of worded factors, given all the others."""
        worded = any(term.codes and term.text in (self.effects or ()) for term in self.terms)
        if not worded or self.effects is None or not (self.coding and self.coding.effects):
            return {}
        (matrix, targets), rows = self.coding.effects, []
        for name, group, tables in zip(matrix.names, matrix.groups, matrix.tables, strict=True):
            if tables and name in self.effects:
                patterns = _patterns(tables, self.effects[name]) / self.sigma
                # Cells that stand alone beside an intercept are each compared with the first.
                if patterns.shape[1] > (count := group.stop - group.start):
                    patterns = patterns[:, 1:] - patterns[:, :1]
                rows.append((name, count, *precision.f_test(targets[:, :, group], patterns)))
        names = ("term", "df", "error_df", "power")
        return dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))


def _patterns(tables: Sequence[Array], effect: float | Sequence[float]) -> Array:
    """The coefficients for these level means, or for each way to set two levels at ± one size.

    In an interaction, two levels of each factor form such a chequer.
    """
    patterns: Array = np.ones((1, 1))
    for table in tables:
        levels = np.eye(len(table))
        pairs = (
            [effect] if np.ndim(effect) else [a - b for a, b in itertools.combinations(levels, 2)]
        )
        complete = np.hstack([table, np.ones((len(table), len(table) - table.shape[1]))])
        own = np.linalg.solve(complete, np.transpose(pairs)).T[:, : table.shape[1]]
        patterns = np.kron(patterns, own)
    return patterns if np.ndim(effect) else patterns * effect
