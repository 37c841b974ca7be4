"""How the terms that a model leaves out would bias those in it.

If the left-out columns X₂ have coefficients β₂, the estimates for X₁ are off by A·β₂, where
A = (X₁ᵀV⁻¹X₁)⁻¹X₁ᵀV⁻¹X₂ is the alias matrix. Both are in coded factors.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fwcli.core.arrays import Array, Points, Values, blocks
from fwcli.core.problem import Columns
from fwcli.formulas.language.wilkinson import written
from fwcli.problems.design.models.factors import Factors
from fwcli.problems.design.models.terms import Term, expanded, key_of
from fwcli.problems.design.rating.coding import Coding, Matrix, explained
from fwcli.problems.design.sheet.plan import Sheet

# More left-out columns than this, as from 46 two-level factors, make a table that nobody reads.
MOST_LEFT_OUT = 1000
# Shares of a column's size that are rounding error, in sums of squares of up to a million runs.
NEGLIGIBLE = 1e-9
# Aliasing is compared to so many decimals; rounded settings change the next ones.
DECIMALS = 6


def two_factor_interactions(terms: Sequence[Term], factors: Factors) -> list[Term]:
    """Those that the model does not list; none if they are too many."""
    region, listed = factors.region, {key_of(term.text) for term in terms}
    varied = [written(n) for a, n in enumerate(region.names) if region.lower[a] < region.upper[a]]
    texts = (
        text
        for text in map("*".join, itertools.combinations(varied, 2))
        if key_of(text) not in listed
    )
    every = (term for text in texts for term in expanded(text, factors))
    found = list(itertools.islice(every, MOST_LEFT_OUT + 1))
    return found if len(found) <= MOST_LEFT_OUT else []


class Correlations(NamedTuple):
    """Between effects. Where either has several columns, 1 says that one lies within the other."""

    names: list[str]
    table: Array
    fitted: int  # the first so many are the model's


class Aliasing:
    def __init__(self, coding: Coding, model: Matrix, wanted: Sequence[Term]) -> None:
        """Of the `wanted` effects, those that the model spans are not left out."""
        self.model, self.left_out = model, None
        columns = model(coding.probes)
        # Terms that could not be coded are still brought to the size of those that could.
        sizes = np.abs(columns).max(axis=0)
        self._sizes = np.ones(len(sizes)) if model.scaled else sizes
        if wanted:
            matrix = Matrix(wanted, coding)
            spanned = explained(columns, matrix(coding.probes))[1]
            kept = [
                term
                for group in matrix.groups
                if not spanned[group].all()
                for term in wanted[group]
            ]
            self.left_out = (
                None if not kept else matrix if len(kept) == len(wanted) else Matrix(kept, coding)
            )
        self._parts = [model] if self.left_out is None else [model, self.left_out]
        self.size = len(model.terms)

    def _columns(self, points: Points) -> Array:
        """A constant, the model's and the left-out ones."""
        fitted, *others = (matrix(points) for matrix in self._parts)
        return np.column_stack([np.ones(len(points)), fitted / self._sizes, *others])

    def _moments(self, sheet: Sheet, blocked: bool) -> Array:
        """XᵀV⁻¹X for each run, or without the blocks XᵀX."""
        points, layout = sheet
        if blocked and layout.block is not None:
            return layout.information(self._columns(points)[:, None]) / len(points)
        roots = np.sqrt(layout.counts / layout.counts.sum())[:, None]
        parts = (
            self._columns(points[r]) * roots[r] for r in blocks(len(points), MOST_LEFT_OUT // 10)
        )
        return np.asarray(sum(part.T @ part for part in parts))

    def matrix(self, sheet: Sheet) -> Array:
        """A, with a row for each term of the model."""
        moments = self._moments(sheet, blocked=True)[1 : 1 + self.size, 1:]
        fitted, crossed = np.hsplit(moments, [self.size])
        return (np.linalg.pinv(fitted, NEGLIGIBLE, hermitian=True) @ crossed).round(12) + 0.0

    def measure(self, sheet: Sheet) -> tuple[float, ...]:
        """What is compared, in order.

        First tr(A·Aᵀ). Then the same of A's squares, which prefers many slight aliases to a few
        complete ones. Last the left-out effects' squared correlations with each other and blocks.
        """
        squares, (_, table, fitted) = np.square(self.matrix(sheet)), self.correlations(sheet)
        among = np.square(np.triu(table[fitted:, fitted:], 1)).sum()
        if sheet.layout.block is not None and sheet.layout.ratio is None:
            (whole, noise), within = self._covariances(sheet), self._covariances(sheet, True)[0]
            lost = (whole - within).diagonal() / np.maximum(whole.diagonal(), noise + 1e-300)
            among += lost[self.size :].sum()
        return tuple(round(float(part.sum()), DECIMALS) for part in (squares, squares**2, among))

    def _effects(self) -> tuple[list[str], list[slice]]:
        """Every effect's name, and its place among the columns that follow the constant."""
        names = [name for matrix in self._parts for name in matrix.names]
        others = () if self.left_out is None else self.left_out.groups
        shifted = [slice(self.size + group.start, self.size + group.stop) for group in others]
        return names, [*self.model.groups, *shifted]

    def _covariances(self, sheet: Sheet, blocked: bool = False) -> tuple[Array, Values]:
        """And the variance of each column that is only rounding."""
        moments = self._moments(sheet, blocked)
        means = moments[0, 1:]
        return moments[1:, 1:] - np.outer(means, means), NEGLIGIBLE * moments.diagonal()[1:]

    def correlations(self, sheet: Sheet) -> Correlations:
        """Effects that do not vary on the sheet, such as the intercept, are left out."""
        (covariances, noise), (names, groups) = self._covariances(sheet), self._effects()
        variances = covariances.diagonal()
        whitener = np.diag(
            np.where(variances > noise, np.maximum(variances, 1e-300), np.inf) ** -0.5
        )
        for group in (group for group in groups if group.stop > group.start + 1):
            spectrum, axes = np.linalg.eigh(covariances[group, group])
            whitener[group, group] = axes / np.sqrt(
                np.where(spectrum > noise[group].max(), spectrum, np.inf)
            )
        white, starts = whitener.T @ covariances @ whitener, [group.start for group in groups]
        shared = np.add.reduceat(np.add.reduceat(white**2, starts, axis=0), starts, axis=1)
        ranks, single = shared.diagonal().round(), np.diff([*starts, len(white)]) == 1
        table = np.sqrt(shared / np.maximum(np.minimum.outer(ranks, ranks), 1))
        table = np.where(np.outer(single, single), white[np.ix_(starts, starts)], table)
        (kept,) = ranks.nonzero()
        fitted = int((kept < len(self.model.groups)).sum())
        return Correlations([names[k] for k in kept], table[np.ix_(kept, kept)].round(12), fitted)

    def confounding(self, sheet: Sheet) -> tuple[list[str], list[str]]:
        """Chains such as 'd = -b*c': those that hold a term of the model, and the others."""
        (varying, table, fitted), (names, groups) = self.correlations(sheet), self._effects()
        chains: tuple[list[str], list[str]] = [], []
        # A left-out term that is zero in every run biases nothing.
        sizes = self._moments(sheet, blocked=False).diagonal()[1:]
        felt = [
            n
            for n, g in zip(names, groups, strict=True)
            if g.start < self.size or sizes[g].max() > NEGLIGIBLE
        ]
        if constant := [name for name in felt if name not in varying and name != "1"]:
            chains[0].append(" = ".join(["intercept", *constant]))
        full, named = np.abs(table) > 1 - 10.0**-DECIMALS, np.zeros(len(varying), bool)
        for row, name in enumerate(varying):
            (others,) = (full[row] & (np.arange(len(varying)) > row)).nonzero()
            if len(others) and not (named[row] and named[others].all()):
                signed = ["-" * int(table[row, k] < 0) + varying[k] for k in others]
                chains[row >= fitted].append(" = ".join([name, *signed]))
                named[others] = True
        if sheet.layout.block is not None and sheet.layout.ratio is None:
            within, noise = self._covariances(sheet, blocked=True)
            level = within.diagonal() <= noise
            for name, group in zip(names, groups, strict=True):
                if name in varying and level[group].all():
                    chains[varying.index(name) >= fitted].append(f"blocks = {name}")
        return chains

    def table(self, sheet: Sheet) -> Columns:
        """The entries of A that are not zero, the largest first."""
        assert self.left_out is not None
        aliases = self.matrix(sheet)
        rows, columns = np.nonzero(aliases.round(DECIMALS))
        order = np.argsort(-np.abs(aliases[rows, columns]), kind="stable")
        fitted, others = (np.array([term.label for term in m.terms], object) for m in self._parts)
        rows, columns = rows[order], columns[order]
        return {"term": fitted[rows], "left_out": others[columns], "alias": aliases[rows, columns]}
