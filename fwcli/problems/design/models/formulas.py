"""Regressors given by general formulas. Importing this module imports mpmath, so import it late.

They are computed in doubles, and in many digits wherever doubles will not do: at a point where
a formula is 0/0, cancels or overflows, and everywhere if the regressors are nearly dependent.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import mpmath
import numpy as np
import scipy

from fwcli.core import clock
from fwcli.core.arrays import Array, Points, Values
from fwcli.formulas import Expression, Program, add, call, jet, multiply, symbol
from fwcli.formulas.language.doubles import jittered
from fwcli.formulas.language.expression import base_of, substituted
from fwcli.formulas.language.precise import limit, precisely
from fwcli.problems.design.models.model import (
    MEAN,
    Model,
    Scenarios,
    Unprovable,
    column_sizes,
    ill_conditioned,
    orthogonalised,
    stacked,
)
from fwcli.problems.regions.region import Region

# Digits for nearly dependent regressors. With fewer than 20 of them left, they are dependent.
DIGITS = 100
DEPENDENT = 1e-80
# Where a slope does not exist, that this share of the way towards the interior stands in.
NUDGE = 1e-12
# Rounding error above this share of a regressor's size is a hill that a search would climb.
NOISE = 1e-11
# That size is its largest value that is right to this share, at random points and at these shares
# of the way from the region's lowest corner to its middle.
SURE = 1e-8
TOWARDS = 10.0 ** -np.arange(0.5, 6, 0.5)[:, None]
# Points computed in many digits are remembered, up to so many.
MOST_KEPT = 100_000
# Each costs about as much as so many points in doubles.
MENDING_COST = 20_000

LINKS = {"binary": "logistic", "count": "exp"}


def gradient_regressors(
    mean: Expression, parameters: Sequence[str], response: str
) -> list[Expression]:
    """∂mean/∂θ over the standard deviation of one observation."""
    if response == "normal":
        return [mean.diff(parameter) for parameter in parameters]
    factors = [mean, _failure(mean)] if response == "binary" else [mean]
    # With the canonical link the mean's slope is the variance, and cancelling it avoids 0/0.
    canonical = mean.operation == LINKS[response]
    inner, power = (mean.arguments[0], 0.5) if canonical else (mean, -0.5)
    scale = multiply(*(factor**power for factor in factors))
    return [inner.diff(parameter) * scale for parameter in parameters]


def _failure(chance: Expression) -> Expression:
    """1 − p as a formula of its own, since subtracting loses every digit as p nears 1."""
    if chance.operation in ("logistic", "normal_cdf"):
        return call(chance.operation, -chance.arguments[0])
    below = 1 / multiply(*(factor for factor in chance.parts("product") if base_of(factor)[1] < 0))
    return (below - chance * below) / below


def weighted(
    regressors: Sequence[Expression], variance: Expression, mean: Expression | None
) -> list[Expression]:
    """The regressors over the standard deviation. The variance may use any mean given."""
    known = variance if mean is None else substituted(variance, {MEAN: mean})
    # Only f·fᵀ matters, so a square's root may have either sign, and then cancels as in x/|x|.
    powers = [base_of(factor) for factor in known.parts("product")]
    root = multiply(*(base ** (times // 2) for base, times in powers if times % 2 == 0))
    rest = multiply(*(base**times for base, times in powers if times % 2))
    return [regressor / root * rest**-0.5 for regressor in regressors]


def linked_mean(
    regressors: Sequence[Expression], parameters: Sequence[str], response: str
) -> Expression:
    """The mean of a generalised linear model with the canonical link."""
    predictor = add(*(f * symbol(b) for f, b in zip(regressors, parameters, strict=True)))
    return call(LINKS[response], predictor)


class FormulaModel(Model):
    """Inside, the responses' rows of regressors lie end to end."""

    def __init__(
        self,
        rows: Sequence[Sequence[Expression]],
        labels: Sequence[str],
        region: Region,
        scenarios: Scenarios,
        noise: str = "normal",
    ) -> None:
        self.region, self.labels, self.scenarios = region, labels, scenarios
        self.responses, self.noise = len(rows), noise
        self._rows = [list(row) for row in rows]
        self._regressors = [regressor for row in rows for regressor in row]
        self._value = Program(self._regressors, region.names, scenarios.inputs)
        self._jitter = jittered()
        self._triangles: dict[int, Array] = {}  # T, for the scenarios computed in many digits
        self._mended: dict[tuple[bool, int, bytes], Array] = {}
        probes = region.sample(16, np.random.default_rng(0))
        self._anchor = probes.mean(axis=0)
        if len(region.moving):  # a dose's regressors are often largest near its low end
            low = region.project(region.lower[None])
            probes = np.vstack([probes, region.project(low + TOWARDS * (self._anchor - low))])
        inputs = self._inputs(probes)
        with np.errstate(invalid="ignore", over="ignore"):
            usual = self._value(inputs)
            sure = np.abs(self._value(inputs, self._jitter) - usual) < SURE * np.abs(usual)
        self._sizes = np.where(sure, np.abs(usual), 0).max(axis=1, keepdims=True)

    def cost(self, points: Points) -> float:
        sound = self._rounded(self._value, points)[1]
        sound[list(self._triangles)] = False
        return 1 + MENDING_COST * (1 - float(sound.mean()))

    def doubt(self, points: Points) -> Array:
        table, sound = self._rounded(self._value, points)
        sound[list(self._triangles)] = False
        with np.errstate(invalid="ignore", over="ignore"):
            change = np.abs(self._value(self._inputs(points), self._jitter) - table[:, :, 0])
        return np.where(sound[:, :, None], change, 0).reshape(*sound.shape, self.responses, -1)

    def formulas(self) -> list[list[Expression]]:
        if self._triangles:
            raise Unprovable("the regressors are too nearly dependent for a proof in doubles")
        return self._rows

    @functools.cached_property
    def _jet(self) -> Program:
        names = self.region.names
        moving = [names[axis] for axis in self.region.moving]
        return Program(jet(self._regressors, moving), names, self.scenarios.inputs)

    def values(self, points: Points) -> Array:
        return self._table(self._value, points)[:, :, 0]

    def jet(self, points: Points) -> Array:
        sides = self.region.sides[self.region.moving]
        units = np.concatenate([[1], sides, np.outer(sides, sides).ravel()])[:, None, None]
        with np.errstate(over="ignore"):
            return np.nan_to_num(self._table(self._jet, points) * units, posinf=0, neginf=0)

    def _inputs(self, points: Points) -> list[Array]:
        return [*points.T[:, None], *self.scenarios.values.T[:, :, None]]

    def _rounded(self, program: Program, points: Points) -> tuple[Array, Array]:
        """A table in doubles, and where the regressors in it can be trusted."""
        inputs = self._inputs(points)
        table = program(inputs).reshape(len(self.scenarios), len(points), -1, self._value.size)
        with np.errstate(invalid="ignore", over="ignore"):
            error = np.abs(self._value(inputs, self._jitter) - table[:, :, 0])
            return table, (error <= NOISE * (np.abs(table[:, :, 0]) + self._sizes)).all(axis=2)

    def _nudged(self, points: Points) -> Points:
        return points + NUDGE * (self._anchor - points)

    def _table(self, program: Program, points: Points) -> Array:
        """Shape (scenarios, m, derivatives, q, p)."""
        table, sound = self._rounded(program, points)
        steep = sound & ~np.isfinite(table).all(axis=(2, 3))
        if len(rows := np.flatnonzero(steep.any(axis=0))):
            beside, trusted = self._rounded(program, self._nudged(points[rows]))
            scenarios, at = np.nonzero(steep[:, rows] & trusted)
            table[scenarios, rows[at], 1:] = beside[scenarios, at, 1:]
            sound &= np.isfinite(table).all(axis=(2, 3))
        sound[list(self._triangles)] = False
        for scenario, row in np.argwhere(~sound).tolist():
            key = program is self._value, scenario, points[row].tobytes()
            if key not in self._mended:
                if len(self._mended) >= MOST_KEPT:
                    self._mended.clear()
                self._mended[key] = self._mend(program, points[row], scenario)
            table[scenario, row] = self._mended[key]
        return table.reshape(*table.shape[:3], self.responses, -1)

    def _precisely(self, program: Program, point: Array, scenario: int) -> Array | None:
        clock.check()
        values = precisely(program, point, self.scenarios.values[scenario])
        return None if values is None else values.reshape(-1, self._value.size)

    def _split(self, rows: Array) -> Array:
        """With a row for each response."""
        return rows.reshape(-1, len(self.labels))

    def _mend(self, program: Program, point: Values, scenario: int) -> Array:
        """One point's part of a table, in many digits."""
        with mpmath.workdps(DIGITS):
            if (rows := self._precisely(program, point, scenario)) is None:
                rows = self._precisely(program, self._nudged(point), scenario)
                values = self._limit(point, scenario)
                if rows is None:
                    rows = np.zeros((program.size // len(values), len(values)), object)
                rows[0] = values
            if scenario in self._triangles:
                rows = (self._split(rows) @ self._triangles[scenario]).reshape(rows.shape)
            rows = rows.astype(float)
        if not np.isfinite(rows[0]).all():
            raise self.undefined(point, scenario, "is too large to compute with")
        return np.nan_to_num(rows, posinf=0, neginf=0)

    def _limit(self, point: Values, scenario: int) -> Array:
        """The user's regressors at the point, or their limit from the interior."""
        clock.check()
        way = self._anchor - point
        way = way if way.any() else self.region.sides
        if (found := limit(self._value, point, way, self.scenarios.values[scenario])) is not None:
            return found
        raise self.undefined(point, scenario)

    def condition(self, points: Points, values: Array) -> Array:
        scaled = stacked(values) / column_sizes(values)
        for scenario in np.flatnonzero(ill_conditioned(scaled)):
            count = len(self.labels)
            pivots = scipy.linalg.qr(scaled[scenario].T, mode="r", pivoting=True)[1][:count]
            spread = np.random.default_rng(0).permutation(len(points))[: 3 * count + 20]
            rows = np.union1d(pivots // self.responses, spread)
            with mpmath.workdps(DIGITS):
                self._triangles[int(scenario)] = self._triangle(points[rows], points, int(scenario))
        self._mended.clear()
        return self.values(points) if self._triangles else values

    def _triangle(self, some: Points, every: Points, scenario: int) -> Array:
        """The T that makes the regressors orthonormal on some points, or failing that on all."""
        table = np.array([self._limit(point, scenario) for point in some])
        orthogonal, triangle = orthogonalised(self._split(table))
        sizes, lengths = np.abs(self._split(table)).max(axis=0), np.abs(orthogonal).max(axis=0)
        # A part that rounding the points changes is made of that rounding: x + y + z − 1 in a
        # mixture, for one.
        shaken = np.nextafter(some, self._anchor + np.spacing(self._anchor))
        rows = zip((self._precisely(self._value, x, scenario) for x in shaken), table, strict=True)
        changes = np.array([0 * old if new is None else new[0] - old for new, old in rows])
        changes = self._split(changes)
        noise = np.maximum(100 * np.abs(changes @ triangle).max(axis=0), DEPENDENT * sizes)
        for column in np.flatnonzero(lengths <= noise)[:1]:
            if len(some) < len(every):  # a rare level may be missing from the first choice
                rows_left = self._witnesses(every, triangle[:, column], noise[column], scenario)
                if len(rows_left):
                    return self._triangle(np.vstack([some, rows_left]), every, scenario)
            parts = triangle[:, column] * sizes
            parts = parts / np.abs(parts).max() if parts.any() else triangle[:, column]
            raise self.dependent(parts.astype(float), scenario)
        return triangle / lengths

    def _witnesses(self, points: Points, combination: Array, noise: Any, scenario: int) -> Points:
        """The point at which a combination of the regressors is furthest from zero, if it is."""
        table = self._value([*points.T, *self.scenarios.values[scenario]])
        rounded = np.nan_to_num(np.abs(self._split(table) @ combination.astype(float)))
        point = points[rounded.argmax() // self.responses]
        clear = np.abs(self._split(self._limit(point, scenario)) @ combination).max() > 100 * noise
        return point[None] if clear else points[:0]

    def recode(self, columns: Array, scenario: int) -> Array:
        if scenario not in self._triangles:
            return columns
        with mpmath.workdps(DIGITS):
            recoded = self._triangles[scenario].T @ columns.astype(object)
        return np.vectorize(_fraction, otypes=[object])(recoded)

    def log_volumes(self) -> Values:
        volumes = np.zeros(len(self.scenarios))
        for scenario, triangle in self._triangles.items():
            volumes[scenario] = sum(mpmath.log(entry) for entry in triangle.diagonal())
        return volumes


def _fraction(number: Any) -> Fraction:
    """Exactly, so that later arithmetic does not depend on mpmath's working precision."""
    return Fraction(*map(int, mpmath.libmp.to_rational(number._mpf_)))
