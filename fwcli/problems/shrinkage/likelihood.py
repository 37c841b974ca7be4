"""The likelihood of a prior with a mass at the null, as a mixture of components."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.expansion import Expansion
from fwcli.core.measure import Measure
from fwcli.core.problem import Certificate
from fwcli.core.rounding import EPSILON
from fwcli.engine.proof.prover import Bound
from fwcli.engine.rows.family import Family
from fwcli.engine.rows.search import Scan
from fwcli.engine.rows.tiling import MOST_ROWS
from fwcli.problems.mixtures.gaussian import Gaussian
from fwcli.problems.mixtures.likelihood import (
    Likelihood,
    PooledLikelihood,
    Shortening,
)
from fwcli.problems.shrinkage.crossed import CrossedScan
from fwcli.problems.shrinkage.kernels import TINY
from fwcli.problems.shrinkage.noise import Estimates
from fwcli.problems.shrinkage.shapes import NULL, Components, Shape


@dataclass(frozen=True, eq=False)
class WithNull(Family):
    """The slab's family, but with the null's own φ where the last coordinate is NULL.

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
    def sharpness(self) -> Points:
        return self.slab.sharpness

    @functools.cached_property
    def arms(self) -> list[Family]:
        """As `Crossed` has them, if that is the slab."""
        return [replace(self, slab=arm) for arm in self.slab.arms]  # type: ignore[attr-defined]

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
        ratio[points[:, -1] == NULL] = self.at_null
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
        if len(self._pull) or (boxes := self.slab.reach(depth)) is None:
            return None
        # With covariates, the null may explain a row that lies far from the slab's centre.
        served = (self.at_null > np.exp(-depth))[:, None]
        lows, highs = np.minimum(boxes[0], 0), np.maximum(boxes[1], NULL)
        return np.where(served, lows, boxes[0]), np.where(served, highs, boxes[1])

    def summarised(self, coefficients: Values) -> tuple[Family, Values, float]:
        """The slab's short sum, and one row for all that D has at the null."""
        fewer, signed, error = self.slab.summarised(np.where(self.pulls, 0, coefficients))
        if fewer is self.slab:
            return self, coefficients, 0.0
        if not self._short:  # its rows never change, and it remembers their blocks
            pulls = np.arange(len(signed) + 1) == len(signed)
            self._short.append(WithNull(fewer.take(_last_twice(len(signed))), 1.0 * pulls, pulls))
        return self._short[0], np.append(signed, (coefficients * self.at_null).sum()), error

    @functools.cached_property
    def _short(self) -> list[WithNull]:
        return []


def _last_twice(count: int) -> Array:
    return np.minimum(np.arange(count + 1), count - 1)


@dataclass(frozen=True, eq=False)
class _Sortable(Gaussian):
    """Rows of the width that a kernel sorts them by, with all else that tells them apart."""

    others: Array


def pooled(rows: Estimates, weights: Values, shape: Shape) -> tuple[Estimates, Values]:
    own = {name: a for name, a in rows.arrays.items() if len(a) > 1 and name != "y"}
    others = np.column_stack([*own.values()] or [np.zeros(1)])
    sortable = _Sortable(rows.y[:, None], shape.sorting_width(rows.se)[:, None], others)
    found, weights = Family.pooled(sortable, weights)
    assert isinstance(found, _Sortable)
    columns: dict[str, Any] = dict(zip(own, np.ascontiguousarray(found.others.T), strict=False))
    return replace(rows, y=found.y[:, 0], **columns), weights


class Shortener:
    """Fewer rows for the same problem, if the rows differ only in estimate and standard error."""

    def __init__(self, rows: Estimates, weights: Values, has_null: bool) -> None:
        self._rows = rows
        alike = (rows.df is None or len(rows.df) == 1) and (len(rows.null) == 1 or not has_null)
        alike &= rows.raw is None or len(rows.unit) == 1
        normal = Gaussian(rows.y[:, None], (rows.se if rows.raw is None else rows.raw)[:, None])
        self._normal = normal.pooled(weights) if alike else None  # in the order of their errors

    def __call__(self, shorten: Shortening) -> tuple[Estimates, Values] | None:
        if self._normal is None or (fewer := shorten(*self._normal)) is None:
            return None
        rows, y, se = self._rows, fewer[0].modes[:, 0], fewer[0].scales[:, 0]
        if rows.variances is None or rows.df is None:
            short = Estimates(y, se, rows.df)
        else:
            short = rows.variances.estimates(y, se, rows.df)
        return replace(short, null=rows.null[:1]), fewer[1]


class NullLikelihood(Likelihood):
    """J(μ) = −Σ_i p_i log ∫L_i dμ − q log μ{NULL}, for rows with Σ p_i + q = 1.

    If the prior has no null, q is 0. `offset` is added to J, for rows that were rescaled.
    """

    def __init__(
        self, rows: Estimates, weights: Values, parts: Components, pull: float, offset: float = 0.0
    ) -> None:
        self.rows, self.row_weights, self.parts = rows, weights, parts
        self._pull, self._offset = pull, offset
        if pull:
            rows, weights = rows.take(_last_twice(len(rows))), np.append(weights, pull)
        family = parts.shape.family(rows)
        if parts.null is not None:
            pulls = np.arange(len(rows)) == (len(rows) - 1 if pull else -1)
            at_null = rows.at_null(parts.null_scale) * np.exp(rows.log_peaks() - family.log_peaks())
            family = WithNull(family, np.where(pulls, 1, at_null), pulls)
        super().__init__(family, weights, parts.box)

    def unpulled(self, parts: Components) -> NullLikelihood:
        """The same rows by themselves, for other components."""
        share = 1 - self._pull
        return NullLikelihood(self.rows, self.row_weights / share, parts, 0.0, self._offset / share)

    @functools.cached_property
    def family(self) -> Family:
        """Not rescaled for rows beyond the bounds, which would lift the pulling row too."""
        return self._pooled[0]

    @functools.cached_property
    def _constant(self) -> float:
        return super()._constant + self._offset

    @functools.cached_property
    def _scan(self) -> Scan:
        return (Scan if self.domain.dim == 1 else CrossedScan)(self.family, self.domain)

    def start(self, rng: np.random.Generator) -> Measure:
        guide, null = self._guide, self.parts.null_points
        slab = self.parts.shape.start(guide.family, guide.weights, self.domain)
        return slab.mix(Measure.dirac(null), 0.5) if len(null) else slab

    def expand(self, measure: Measure) -> Expansion | None:
        if (expansion := super().expand(measure)) is None:
            return None
        width = self.parts.shape.width(measure.atoms, expansion.taylor)
        width = np.where(measure.atoms[:, -1:] == NULL, 0, width)
        return replace(expansion, taylor=expansion.taylor._replace(width=width))

    def search(self, measure: Measure, rng: np.random.Generator) -> tuple[Points, Values]:
        points, values = super().search(measure, rng)
        if len(null := self.parts.null_points):
            points = np.vstack([points, null])
            values = np.append(values, self.influence(measure)(null))
        order = np.argsort(values, kind="stable")
        return points[order], values[order]

    def _bound(self, measure: Measure, tolerance: float, budget: float) -> Bound:  # type: ignore[override]
        if isinstance(self._guide._scan, CrossedScan):
            return self._guide._scan.bound(self._ratio(measure), tolerance, budget)
        return super()._bound(measure, tolerance, budget)

    def prove(self, measure: Measure, tolerance: float) -> Certificate:
        """The prover's bound over the components, or else h at the null."""
        found = super().prove(measure, tolerance)
        if not len(null := self.parts.null_points):
            return found
        depth = -float(self.influence(measure)(null)[0])
        # The rounding of φ, of each row's density, and of the sums within and over blocks.
        terms = 2 * (self.family.rounding + len(measure)) + MOST_ROWS + len(self.family.blocks)
        gap = max(found.gap, depth + EPSILON * terms * (1 + abs(depth)))
        points = null if found.points is None else np.vstack([found.points, null])
        return replace(found, gap=gap, points=points)


class PooledNullLikelihood(NullLikelihood, PooledLikelihood):
    @functools.cached_property
    def _shortener(self) -> Shortener:
        return Shortener(self.rows, self.row_weights, self.parts.null is not None)

    def _shortened(self, shorten: Shortening) -> Likelihood | None:
        if (fewer := self._shortener(shorten)) is None:
            return None
        return NullLikelihood(*fewer, self.parts, self._pull, self._offset)
