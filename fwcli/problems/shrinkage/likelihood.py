"""The likelihood of a prior with a mass at the null, as a mixture in one number."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.domain import Box
from fwcli.core.expansion import Expansion
from fwcli.core.measure import Measure
from fwcli.core.problem import Certificate
from fwcli.core.rounding import EPSILON
from fwcli.engine.rows.family import Family
from fwcli.engine.rows.tiling import MOST_ROWS
from fwcli.problems.mixtures.gaussian import Gaussian
from fwcli.problems.mixtures.likelihood import (
    Likelihood,
    PooledLikelihood,
    Shortening,
)
from fwcli.problems.shrinkage.kernels import TINY, Layered
from fwcli.problems.shrinkage.noise import Estimates
from fwcli.problems.shrinkage.shapes import NULL, Shape

_NULL_POINT = np.array([[NULL]])


@dataclass(frozen=True, eq=False)
class WithNull(Family):
    """The slab's family, but with the null's own φ at the point NULL.

    The pull towards the null is a row that only the null can produce. Its place in the slab is
    held by a copy of the last row, which keeps the rows in order.
    """

    slab: Family
    at_null: Values
    pulls: Array  # whether each row is that one

    def __len__(self) -> int:
        return len(self.at_null)

    def take(self, rows: slice | Array) -> Self:
        return type(self)(self.slab.take(rows), self.at_null[rows], self.pulls[rows])

    @property
    def modes(self) -> Points:
        return self.slab.modes

    @property
    def scales(self) -> Points:
        return self.slab.scales

    @property
    def rounding(self) -> float:  # type: ignore[override]
        return self.slab.rounding

    @functools.cached_property
    def _pull(self) -> Array:
        return np.flatnonzero(self.pulls)

    def log_peaks(self) -> Values:
        return np.where(self.pulls, 0, self.slab.log_peaks())

    def _amended(self, ratio: Array, points: Points) -> Array:
        ratio[:, self._pull] = 0
        ratio[points[:, 0] == NULL] = self.at_null
        return ratio

    def ratio(self, points: Points, origin: Points | None = None) -> Array:
        return self._amended(self.slab.ratio(points, origin), points)

    def log_ratio(self, points: Points, origin: Points | None = None) -> Array:
        return np.log(np.maximum(self.ratio(points, origin), TINY))

    def derivatives(self, points: Points) -> tuple[Array, Array, Array]:
        """The null does not move, so its slopes are never used."""
        ratio, score, bend = self.slab.derivatives(points)
        return self._amended(ratio, points), score, bend

    def log_envelope(self, centres: Points, real: Points, imaginary: Points) -> Array:
        logs = self.slab.log_envelope(centres, real, imaginary)
        logs[:, self._pull] = -np.inf
        return logs

    def reach(self, depth: float | Values) -> tuple[Points, Points] | None:
        return None if len(self._pull) else self.slab.reach(depth)

    def summarised(self, coefficients: Values) -> tuple[Family, Values, float]:
        """The slab's short sum, and one row for all that D has at the null."""
        fewer, signed, error = self.slab.summarised(np.where(self.pulls, 0, coefficients))
        if fewer is self.slab:
            return self, coefficients, 0.0
        pulls = np.arange(len(signed) + 1) == len(signed)
        short = WithNull(fewer.take(_last_twice(len(signed))), pulls.astype(float), pulls)
        return short, np.append(signed, (coefficients * self.at_null).sum()), error


def _last_twice(count: int) -> Array:
    return np.minimum(np.arange(count + 1), count - 1)


@dataclass(frozen=True, eq=False)
class _Sortable(Gaussian):
    """Rows of the width that a kernel sorts them by, with their own noise carried along."""

    own: Values
    df: Values


def pooled(rows: Estimates, weights: Values, shape: Shape) -> tuple[Estimates, Values]:
    df = np.ones(1) if rows.df is None else rows.df
    sortable = _Sortable(rows.y[:, None], shape.blurred(rows.se)[:, None], rows.se, df)
    found, weights = Family.pooled(sortable, weights)
    assert isinstance(found, _Sortable)
    return Estimates(found.y[:, 0], found.own, None if rows.df is None else found.df), weights


class Shortener:
    """Fewer rows for the same problem, as under normal noise; the rows must share their df."""

    def __init__(self, rows: Estimates, weights: Values) -> None:
        self._df, normal = rows.df, Gaussian(rows.y[:, None], rows.se[:, None])
        shared = rows.df is None or len(rows.df) == 1
        self._normal = normal.pooled(weights) if shared else None  # in the order of their errors

    def __call__(self, shorten: Shortening) -> tuple[Estimates, Values] | None:
        if self._normal is None or (fewer := shorten(*self._normal)) is None:
            return None
        return Estimates(fewer[0].modes[:, 0], fewer[0].scales[:, 0], self._df), fewer[1]


class NullLikelihood(Likelihood):
    """J(μ) = −Σ_i p_i log ∫L_i dμ − q log μ{NULL}, for rows with Σ p_i + q = 1."""

    def __init__(self, rows: Estimates, weights: Values, shape: Shape, domain: Box, pull: float):
        self._given = rows, weights, shape, pull
        if pull:
            rows, weights = rows.take(_last_twice(len(rows))), np.append(weights, pull)
        pulls = np.arange(len(rows)) == (len(rows) - 1 if pull else -1)
        if rows.df is None:
            slab = shape.family(rows.y[:, None], rows.se[:, None])
        else:
            slab = Layered(rows, shape.family)
        heights, widths = rows.layers
        at_null = (heights * np.exp(-0.5 * np.square(rows.y / widths))).sum(axis=0)
        at_null *= np.exp(rows.log_peaks() - slab.log_peaks())
        super().__init__(WithNull(slab, np.where(pulls, 1, at_null), pulls), weights, domain)

    @functools.cached_property
    def family(self) -> Family:
        """Not rescaled for rows beyond the bounds, which would lift the pulling row too."""
        return self._pooled[0]

    def start(self, rng: np.random.Generator) -> Measure:
        guide = self._guide
        slab = self._given[2].start(guide.family, guide.weights, self.domain)
        return slab.mix(Measure.dirac(_NULL_POINT), 0.5)

    def expand(self, measure: Measure) -> Expansion | None:
        if (expansion := super().expand(measure)) is None:
            return None
        width = np.where(
            measure.atoms == NULL, 0, self._given[2].width(measure.atoms, expansion.taylor)
        )
        return replace(expansion, taylor=expansion.taylor._replace(width=width))

    def search(self, measure: Measure, rng: np.random.Generator) -> tuple[Points, Values]:
        points, values = super().search(measure, rng)
        points = np.vstack([points, _NULL_POINT])
        values = np.append(values, self.influence(measure)(_NULL_POINT))
        order = np.argsort(values, kind="stable")
        return points[order], values[order]

    def prove(self, measure: Measure, tolerance: float) -> Certificate:
        """The prover's bound over the components, or else h at the null."""
        found = super().prove(measure, tolerance)
        depth = -float(self.influence(measure)(_NULL_POINT)[0])
        # The rounding of φ, of each row's density, and of the sums within and over blocks.
        terms = 2 * (self.family.rounding + len(measure)) + MOST_ROWS + len(self.family.blocks)
        gap = max(found.gap, depth + EPSILON * terms * (1 + abs(depth)))
        points = _NULL_POINT if found.points is None else np.vstack([found.points, _NULL_POINT])
        return replace(found, gap=gap, points=points)


class PooledNullLikelihood(NullLikelihood, PooledLikelihood):
    @functools.cached_property
    def _shortener(self) -> Shortener:
        return Shortener(*self._given[:2])

    def _shortened(self, shorten: Shortening) -> Likelihood | None:
        fewer, (shape, pull) = self._shortener(shorten), self._given[2:]
        return None if fewer is None else NullLikelihood(*fewer, shape, self.domain, pull)
