"""A linear model's terms in coded factors, in which the sizes of effects can be compared.

Numbers run from −1 to 1, and proportions become L-pseudo-components: each is measured from its
lower bound, as a share of what the lower bounds leave. Words may become orthogonal contrasts.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from fwcli.core.arrays import Array, Points, Values, run_starts
from fwcli.formulas import Program, expression_of
from fwcli.formulas.language.polynomial import polynomial
from fwcli.problems.design.models.basis import Basis
from fwcli.problems.design.models.factors import Factors
from fwcli.problems.design.models.model import Scenarios
from fwcli.problems.design.models.terms import FIXED_SUM, LABEL, Term, components, substituted
from fwcli.problems.regions.candidates import Candidates

# Random settings on which spans are compared, beside twice as many as there are terms.
PROBES = 64
# A column that others explain but for this share of its size is in their span.
IN_SPAN = 1e-8


def helmert(count: int) -> Array:
    """A constant and contrasts between so many levels: orthogonal columns of mean square 1."""
    levels, columns = np.ogrid[:count, :count]
    table = np.where(levels == columns, np.maximum(columns, 1), -1.0 * (levels < columns))
    table[:, 0] = 1
    return table / np.sqrt(np.square(table).mean(axis=0))


class Matrix:
    """The model matrix of some terms. Those for the levels of one effect form a `group`."""

    def __init__(
        self, terms: Sequence[Term], coding: Coding, scaled: bool = True, contrasts: bool = True
    ) -> None:
        self.terms, self._coding, self.scaled = terms, coding, scaled
        texts = np.array([term.text for term in terms])
        self.starts = run_starts(texts)
        self.groups = [slice(*ends) for ends in itertools.pairwise([*self.starts, len(terms)])]
        self.names = texts[self.starts].tolist()
        # For each group and each of its worded factors, the value of each column at each level.
        self.tables = [self._tables(terms[group], contrasts) for group in self.groups]
        self._words: dict[str, tuple[int, Values]] = {}
        formulas, names = [], coding.factors.region.names
        for group, tables in zip(self.groups, self.tables, strict=True):
            for term in terms[group]:
                symbols = {}
                for (name, code), table in zip(term.codes.items(), tables, strict=True):
                    column = table[:, code - len(table)]
                    symbols[name] = f"`{name}{column}"  # no name of the user's has a backquote
                    self._words[symbols[name]] = names.index(name), column
                formulas.append(expression_of(substituted(term.plain, symbols), term.label, LABEL))
        self._program = Program(formulas, [*names, *self._words], coding.constants.names)

    def _tables(self, group: Sequence[Term], contrasts: bool) -> list[Array]:
        """A factor that keeps its first level is not compared with it, so it keeps indicators."""
        levels = zip(*(term.codes.values() for term in group), strict=True)
        return [
            (helmert if contrasts and min(codes) else np.eye)(max(codes) + 1)[:, min(codes) :]
            for codes in levels
        ]

    def __call__(self, points: Points, scenario: int = 0) -> Array:
        words = [column[points[:, axis].astype(int)] for axis, column in self._words.values()]
        numbers = self._coding.scaled(points) if self.scaled else points
        table = self._program([*numbers.T, *words, *self._coding.constants.values[scenario]])
        return np.where(np.isfinite(table), table, 0)


class Coding:
    def __init__(self, terms: Sequence[Term], factors: Factors, basis: Basis) -> None:
        self.terms, self.factors, self.basis = terms, factors, basis
        region, box, scenarios = (
            factors.region,
            factors.box or factors.region,
            basis.model.scenarios,
        )
        self.linked = basis.model.noise in ("binary", "count")  # the parameters are coefficients
        self.constants = Scenarios([], np.empty((1, 0)), np.ones(1)) if self.linked else scenarios
        rng = np.random.default_rng(0)
        self.probes = np.vstack(
            [basis.start(rng).atoms, region.sample(PROBES + 2 * len(terms), rng)]
        )
        varied = box.lower < box.upper
        self.origin = np.where(varied, box.lower / 2 + box.upper / 2, 0)
        self.unit = np.where(varied, box.upper / 2 - box.lower / 2, 1)
        parts = np.isin(region.names, components(factors)) & (region.lower < region.upper)
        self.mixture = bool(parts.any())
        self.origin[parts] = region.lower[parts]
        self.unit[parts] = (self.probes - region.lower)[:, parts].sum(axis=1).mean().round(12)

    def scaled(self, points: Points) -> Points:
        return (points - self.origin) / self.unit

    @functools.cached_property
    def _plain(self) -> Matrix:
        return Matrix(self.terms, self, scaled=False, contrasts=False)

    @functools.cached_property
    def coded(self) -> Array | None:
        """The coefficients for scaled factors, as combinations in the basis.

        None if scaling changes nothing, or would change the model, as it does unless each term
        comes with its lower ones.
        """
        if self.linked or not self._scalable or not (self.origin.any() or (self.unit != 1).any()):
            return None
        matrix = Matrix(self.terms, self, contrasts=False)
        same = np.array_equal(matrix(self.probes), self._plain(self.probes))
        return None if same else self._combinations(matrix)

    @functools.cached_property
    def _scalable(self) -> bool:
        expanded = (polynomial(term.plain, self.factors.region.names) for term in self.terms)
        return self.mixture or all(len(terms or ()) == 1 for terms in expanded)

    @functools.cached_property
    def effects(self) -> tuple[Matrix, Array] | None:
        """The most fully coded matrix that spans the model, and its coefficients in the basis."""
        for scaled, contrasts in itertools.product(
            (True, False)[not self._scalable :], (True, False)
        ):
            matrix = Matrix(self.terms, self, scaled, contrasts)
            if (combinations := self._combinations(matrix)) is not None:
                return matrix, combinations
        return None

    def _combinations(self, matrix: Matrix) -> Array | None:
        """If f = Z·G on the region, the coefficients of Z are G times those of f."""
        basis, found = self.basis, []
        direct = basis.model.noise == "normal"  # else the basis holds the runs' weights too
        features = basis.features(self.probes)[:, :, 0]
        # A table of blends may hold 0.333, so their sum is only nearly fixed.
        rounded = self.mixture and isinstance(basis.region, Candidates)
        for scenario in range(len(self.constants)):
            own = features[scenario] if direct else self._plain(self.probes, scenario)
            change, spanned = explained(
                matrix(self.probes, scenario), own, 10 * FIXED_SUM * rounded
            )
            if not spanned.all():
                return None
            found.append(change.T)
        every = np.broadcast_to(found, basis.whitener.shape)
        return every if direct else basis.targets(every)


def explained(columns: Array, others: Array, slack: float = 0.0) -> tuple[Array, Array]:
    """The least-squares coefficients of each of the others, and whether it is in the span."""
    sizes = np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    change = np.linalg.lstsq(columns / sizes, others)[0] / sizes[:, None]
    left = np.linalg.norm(others - columns @ change, axis=0)
    return change, left <= max(IN_SPAN, slack) * np.linalg.norm(others, axis=0)
