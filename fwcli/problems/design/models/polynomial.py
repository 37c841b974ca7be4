"""Polynomial regressors, rewritten exactly in Chebyshev polynomials of the coded factors.

In doubles, x⁵ on [1000, 1001] has no digit left that tells it from a quartic. The change of basis
is therefore done in fractions, and only the well-conditioned result is ever rounded.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Points, Values, blocks
from fwcli.formulas.language.polynomial import Polynomial, Powers, product_of
from fwcli.problems.design.models.model import Model, Scenarios, ill_conditioned
from fwcli.problems.regions.region import Region


def _chebyshev_powers(low: float, high: float, degree: int) -> list[dict[int, Fraction]]:
    """1, x, …, x^degree as series in T_k(u), where u runs over [−1, 1] as x does over the range."""
    centre, quarter = (Fraction(high) + Fraction(low)) / 2, (Fraction(high) - Fraction(low)) / 4
    series = [{0: Fraction(1)}]
    for _ in range(degree):
        following: dict[int, Fraction] = {}
        for k, value in series[-1].items():  # 2u·T_k = T_{k+1} + T_{|k−1|}
            for order, part in ((k, centre), (k + 1, quarter), (abs(k - 1), quarter)):
                if part:
                    following[order] = following.get(order, 0) + value * part
        series.append({order: value for order, value in following.items() if value})
    return series


def _add(total: Polynomial, multiple: Fraction, terms: Iterable[tuple[Powers, Fraction]]) -> None:
    for orders, value in terms:
        term = product_of((multiple, value))
        total[orders] = total[orders] + term if orders in total else term


class PolynomialModel(Model):
    """f = L·e, with L lower triangular and e in echelon form over the Chebyshev products."""

    def __init__(
        self,
        polynomials: Sequence[Polynomial],
        labels: Sequence[str],
        region: Region,
        scenarios: Scenarios,
    ) -> None:
        self.region, self.labels, self.scenarios = region, labels, scenarios
        powers = {term for regressor in polynomials for term in regressor} | {(0,) * region.dim}
        below = (itertools.product(*(range(n + 1) for n in term)) for term in powers)
        terms = sorted(set(itertools.chain.from_iterable(below)))
        self._terms = {term: row for row, term in enumerate(terms)}
        self.degrees: Array = np.array(terms)
        self._lower: list[dict[int, Fraction]] = []
        self.coefficients = np.zeros((len(terms), len(polynomials)))
        self._eliminate(polynomials)

    def _eliminate(self, polynomials: Sequence[Polynomial]) -> None:
        ranges = zip(self.region.lower, self.region.upper, self.degrees.max(axis=0), strict=True)
        tables = [_chebyshev_powers(*ends) for ends in ranges]
        echelon: list[tuple[Powers, Polynomial]] = []
        for column, regressor in enumerate(polynomials):
            clock.check()
            series: Polynomial = {}
            for powers, value in regressor.items():
                factors = (table[n].items() for table, n in zip(tables, powers, strict=True))
                pairs = (tuple(zip(*parts, strict=True)) for parts in itertools.product(*factors))
                _add(series, value, ((orders, product_of(parts)) for orders, parts in pairs))
            row = {}
            for earlier, (pivot, reduced) in enumerate(echelon):
                if multiple := series.get(pivot):
                    row[earlier] = multiple
                    _add(series, -multiple, reduced.items())
            series = {orders: value for orders, value in series.items() if value}
            if not series:  # dependent; the column of zeros makes `condition` give up
                return
            pivot = max(series, key=lambda orders: abs(series[orders]))
            echelon.append((pivot, {orders: v / series[pivot] for orders, v in series.items()}))
            self._lower.append(row | {column: series[pivot]})
            for orders, value in echelon[-1][1].items():
                self.coefficients[self._terms[orders], column] = value

    @functools.cached_property
    def _jet_coefficients(self) -> Array:
        slopes = [self._differentiate(self.coefficients, axis) for axis in self.region.moving]
        hessians = [self._differentiate(s, axis) for s in slopes for axis in self.region.moving]
        return np.hstack([self.coefficients, *slopes, *hessians])

    def _differentiate(self, coefficients: Array, axis: int) -> Array:
        """T_n′ = 2n·(T_{n−1} + T_{n−3} + …), with T_0 halved; and du/dx = 2 in the unit box."""
        slope = np.zeros_like(coefficients)
        for row in np.flatnonzero(coefficients.any(axis=1) & (self.degrees[:, axis] > 0)):
            term = self.degrees[row].tolist()
            order = term[axis]
            for term[axis] in range(order - 1, -1, -2):
                slope[self._terms[tuple(term)]] += (
                    (4 if term[axis] else 2) * order * coefficients[row]
                )
        return slope

    def coded(self, points: Points) -> Points:
        """With every range as [−1, 1]."""
        return (points - self.region.lower) * (2 / self.region.sides) - 1

    def products(self, coded: Points) -> Array:
        """The Chebyshev products, one for each row of `degrees` and of `coefficients`."""
        tables = np.empty((max(self.degrees.max(), 1) + 1, *coded.T.shape))
        tables[0], tables[1] = 1, coded.T
        for order in range(2, len(tables)):
            tables[order] = 2 * tables[1] * tables[order - 1] - tables[order - 2]
        (orders, axes), *others = self._parts
        products = tables[orders, axes]
        for orders, axes in others:
            products *= tables[orders, axes]
        return products.T

    @functools.cached_property
    def _parts(self) -> list[tuple[Array, Array]]:
        """Each product's first factor, its second, and so on: most have only a few."""
        most = max(np.count_nonzero(self.degrees, axis=1).max(), 1)
        axes = np.argsort(self.degrees == 0, axis=1, kind="stable")[:, :most]
        return list(zip(np.take_along_axis(self.degrees, axes, axis=1).T, axes.T, strict=True))

    def values(self, points: Points) -> Array:
        table = np.empty((len(points), len(self.labels)))
        for block in blocks(len(points), len(self.coefficients)):
            np.matmul(self.products(self.coded(points[block])), self.coefficients, out=table[block])
        return table[None, :, None]

    def jet(self, points: Points) -> Array:
        table = self.products(self.coded(points)) @ self._jet_coefficients
        return table.reshape(1, len(points), -1, 1, len(self.labels))

    def condition(self, points: Points, values: Array) -> Array | None:
        return None if ill_conditioned(values)[0] else values

    def recode(self, columns: Array, scenario: int) -> Array:
        solved = np.vectorize(Fraction, otypes=[object])(columns)
        for index, row in enumerate(self._lower):
            for earlier, multiple in row.items():
                if earlier < index:
                    solved[index] -= multiple * solved[earlier]
            solved[index] /= row[index]
        return solved

    def log_volumes(self) -> Values:
        pivots = [abs(row[index]) for index, row in enumerate(self._lower)]
        return np.array([sum(math.log(v.denominator) - math.log(v.numerator) for v in pivots)])
