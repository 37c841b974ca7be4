"""Sums of formulas, for the prover.

total = FormulaSum([f, g], [2.0, -1.0], domain.names)
prover.bound([total], domain, level, tolerance)
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fwcli.core import clock
from fwcli.core.arrays import Array, Points, Values, blocks
from fwcli.core.errors import BudgetSpent
from fwcli.core.rounding import EPSILON
from fwcli.engine.proof.terms import LEBESGUE, frame, remainder_share
from fwcli.formulas.bounds.discs import discs
from fwcli.formulas.bounds.enclosure import Disc, chosen, coordinates, exact, flat, real
from fwcli.formulas.language.doubles import Arithmetic, doubles
from fwcli.formulas.language.expression import (
    COMPARISONS,
    ZERO,
    Expression,
    coefficient,
    ordered,
    substituted,
)
from fwcli.formulas.language.program import Program
from fwcli.formulas.language.rewriting import entire

# A disc is a dozen arrays, which at this size all stay in cache.
DISC_ENTRIES = 1 << 13
# As do the few arrays that values need at this size.
VALUE_ENTRIES = 1 << 15
# A mesh in several coordinates stays there with so many rows.
MESH_ROWS = 96
# Bounding a formula on a cell takes about as long as so many values of it.
DISC_COST = 40
# Jumps and edges make a few rough cells each. So many at once may be rounding's doing.
MANY_ROUGH = 1024
# A threshold that had to be computed is this far from the true one at most, as a rule.
THRESHOLD_DOUBT = 64 * EPSILON
SWITCHES = (*COMPARISONS, "abs", "sign", "min", "max")

Survey = tuple[Values, Points, Values, Values]
Terms = Iterator[tuple[slice, Disc, Values]]


class FormulaSum:
    """S(x) = Σ_r Σ_k c[r, k]·e_k(x; row r of the columns), with coefficients of either sign.

    The proof is given up after `budget` evaluations of a row, or their equivalent.
    """

    def __init__(
        self,
        expressions: Sequence[Expression],
        coefficients: ArrayLike,
        names: Sequence[str],
        columns: Mapping[str, Values] | None = None,
        budget: float = math.inf,
    ) -> None:
        columns = {name: np.asarray(values, float) for name, values in (columns or {}).items()}
        self.coefficients = np.asarray(coefficients, float).reshape(-1, len(expressions))
        self.program = Program([entire(e) for e in expressions], names, list(columns))
        self.budget = budget
        self.thresholds = thresholds(expressions, names, columns)
        self.run = DISC_ENTRIES if len(names) == 1 else MESH_ROWS  # rows whose values go together
        self.rows = len(self.coefficients)  # what one point costs
        self.columns = list(columns.values())
        self._hoisted: dict[Arithmetic, list[tuple[Array, list[Any]]]] = {}
        rows, width = self.coefficients.shape  # next, the relative rounding error of their sum
        self._summing = EPSILON * (min(rows, DISC_ENTRIES) + width * (2 + rows // MESH_ROWS) + 4)

    def _chunks(self, arithmetic: Arithmetic) -> list[tuple[Array, list[Any]]]:
        """Coefficients, and all that does not depend on the point, for each run of rows."""
        if arithmetic not in self._hoisted:
            self._hoisted[arithmetic] = found = []
            for rows in blocks(
                len(self.coefficients), 1, self.run if arithmetic is doubles else DISC_ENTRIES
            ):
                own = [column[rows] if len(column) > 1 else column for column in self.columns]
                given = own if arithmetic is doubles else map(exact, own)
                found.append(
                    (self.coefficients[rows].T.copy(), self.program.hoist(given, arithmetic))
                )
        return self._hoisted[arithmetic]

    def terms(self, axes: Array) -> Iterator[tuple[slice, Array, Values]]:
        """Blocks of the meshes, some terms on them, and those terms' coefficients."""
        for coefficients, hoisted in self._chunks(doubles):
            for block, inputs in meshes(axes, coefficients.shape[1]):
                found = self.program.run(inputs, hoisted)
                yield from ((block, *pair) for pair in zip(found, coefficients, strict=True))

    def discs(self, lows: Points, highs: Points) -> Terms:
        """The same for cells."""
        return self._discs_of(self._chunks(discs), lows, highs)

    def _discs_of(
        self, chunks: list[tuple[Array, list[Any]]], lows: Points, highs: Points
    ) -> Terms:
        for coefficients, hoisted in chunks:
            for block in blocks(len(lows), coefficients.shape[1], DISC_ENTRIES):
                found = self.program.run(coordinates(lows[block], highs[block]), hoisted, discs)
                yield from ((block, *pair) for pair in zip(found, coefficients, strict=True))

    def spend(self, evaluations: int) -> None:
        self.budget -= evaluations
        if self.budget < 0:
            raise BudgetSpent

    def __call__(self, points: Points) -> Values:
        return self._on_meshes(points[:, :, None]).ravel()

    def _on_meshes(self, axes: Array) -> Array:
        count, dim, size = axes.shape
        sums = np.zeros((count,) + (size,) * dim)
        self.spend(sums.size * self.rows)
        with np.errstate(all="ignore"):
            for block, values, coefficients in self.terms(axes):
                clock.check()
                sums[block] += _weighted(values, coefficients)
        return sums

    def within(self, lows: Points, highs: Points, axes: Array) -> tuple[Array, Values]:
        """S on each cell's mesh, and any error beyond the survey's rounding.

        The meshes' axes have shape (cells, dim, size).
        """
        return self._on_meshes(axes), np.zeros(len(axes))

    def on(self, lows: Points, highs: Points) -> _Patches:
        return _Patches(self, lows, highs, *self.survey(lows, highs))

    def rounding(self, points: Points) -> Values:
        """A bound on the error of S as it is computed at each point."""
        _, _, rough, noise = self.survey(points, points)
        return noise + rough

    def survey(self, lows: Points, highs: Points) -> Survey:
        """By cell: a ceiling, each axis' interpolation error, `rough`, and the values' rounding."""
        self.spend(DISC_COST * len(lows) * self.rows)
        return self._summed(self.discs(lows, highs), *lows.shape)

    def _summed(self, terms: Terms, count: int, dim: int) -> Survey:
        sums, slopes, envelopes = np.zeros((7, count)), *np.zeros((2, dim, count))
        share, magnified = remainder_share(dim), 1 + LEBESGUE**dim
        with np.errstate(all="ignore"):
            for block, disc, signed in terms:
                clock.check()
                sizes, (low, high) = np.abs(signed), disc.interval
                if disc.slopes is not None:  # a term that hardly varies need not be analytic
                    reach = np.abs(disc.centre) + disc.radius[1:]
                    error = share * reach.sum(axis=0) + magnified * disc.rough
                    disc = chosen(error <= magnified * (high - low) / 2, disc, flat(disc.interval))
                if disc.slopes is not None:
                    slopes[:, block] += _weighted(disc.slopes, signed)
                    envelopes[:, block] += _weighted(np.abs(disc.centre) + disc.radius[1:], sizes)
                top = high if signed.min() >= 0 else np.where(signed < 0, low, high)
                size = np.abs(disc.centre) + real(disc.radius) + disc.rough
                parts = top, disc.centre, np.abs(top), size, real(disc.rest), disc.rough, disc.noise
                for row, part in enumerate(parts):
                    sums[row, block] += _weighted(part, signed if row < 2 else sizes)
            top, centre, tall, size, rest, rough, noise = np.where(np.isnan(sums), np.inf, sums)
            summing = self._summing * size
            tangent = centre + np.abs(slopes).sum(axis=0) + rest + rough + summing
            ceilings = np.fmin(top + self._summing * tall, tangent)
            return ceilings, share * envelopes.T, magnified * rough, noise + summing


def meshes(axes: Array, rows: int) -> Iterator[tuple[slice, list[Array]]]:
    """Blocks of meshes, with coordinates that broadcast to (cells, size, …, size, rows).

    So whatever depends on one coordinate alone is computed along its axis only.
    """
    count, dim, size = axes.shape
    shapes = [(-1, *(size if j == axis else 1 for j in range(dim)), 1) for axis in range(dim)]
    for block in blocks(count, rows * size**dim, VALUE_ENTRIES):
        yield block, [axes[block, axis].reshape(shape) for axis, shape in enumerate(shapes)]


def _weighted(values: Any, coefficients: Values) -> Array:
    """Σ over the last axis, along which the values may be shared. A coefficient 0 drops a term."""
    if np.shape(values)[-1:] != coefficients.shape:
        values = np.broadcast_to(values, (*np.shape(values)[:-1], len(coefficients))) + 0.0
    if np.isnan(sums := values @ coefficients).any():
        return np.asarray(np.where(coefficients == 0, 0.0, values) @ coefficients)
    return np.asarray(sums)


@dataclass(frozen=True)
class _Patches:
    total: FormulaSum
    lows: Points
    highs: Points
    ceilings: Values
    smooth: Points
    rough: Values
    noise: Values

    def remainders(self, index: Array, allowed: float) -> Points:
        """What is rough is laid to the axis that errs most when the others are held."""
        errors, rough = self.smooth[index], self.rough[index]
        count, dim = errors.shape
        shares = np.full((count, dim), 1 / dim)
        mainly = (rough > errors.sum(axis=1)) & (rough + errors.sum(axis=1) > allowed)
        if mainly.sum() > MANY_ROUGH:  # what is as rough at a single point, no cut will smooth
            some = index[mainly]
            inside = self.lows[some] + (self.highs[some] - self.lows[some]) / np.pi
            lasting = np.flatnonzero(mainly)[
                self.total.survey(inside, inside)[2] >= rough[mainly] / 2
            ]
            self.noise[index[lasting]] += rough[lasting]
            rough[lasting], mainly[lasting] = 0, False
        if dim > 1 and mainly.any():
            lows, highs = self.lows[index[mainly]], self.highs[index[mainly]]
            centres, free = lows / 2 + highs / 2, np.eye(dim, dtype=bool)[:, None]
            lines = (np.where(free, ends, centres).reshape(-1, dim) for ends in (lows, highs))
            _, smooth, rest, _ = self.total.survey(*lines)
            alone = (smooth.sum(axis=1) + rest).reshape(dim, -1).T
            blamed = alone >= np.maximum(alone.max(axis=1, keepdims=True) / 2, allowed / dim)
            blamed |= ~blamed.any(axis=1, keepdims=True)
            shares[mainly] = blamed / blamed.sum(axis=1, keepdims=True)
            errors[mainly] = 0
            rough = np.where(mainly, rough + self.smooth[index].sum(axis=1), rough)
        return errors + np.where(shares > 0, shares * rough[:, None], 0)

    def values(self, index: Array, nodes: Values) -> tuple[Array, Values]:
        lows, highs = self.lows[index], self.highs[index]
        centres, halves = frame(lows[..., None], highs[..., None])
        axes = np.clip(centres + halves * nodes, lows[..., None], highs[..., None])
        values, errors = self.total.within(lows, highs, axes)
        return values, self.noise[index] + errors


def roots(expressions: Sequence[Expression], names: Sequence[str]) -> list[list[Expression]]:
    """By coordinate, where a comparison, abs, min or max that is linear in it changes sides."""
    found: dict[str, dict[Expression, None]] = {name: {} for name in names}
    for node in (node for node in ordered(expressions) if node.operation in SWITCHES):
        first, second = (*node.arguments, ZERO)[:2]
        for side in _branches(first - second):
            if len(used := side.names.intersection(names)) != 1:
                continue
            (name,) = used
            if name in (slope := side.diff(name)).names or slope is ZERO:
                continue
            root = -substituted(side, {name: ZERO}) / slope
            bare = all(a.operation == "symbol" or name not in a.names for a in node.arguments)
            ways = (0, -1, 1) if node.operation in COMPARISONS and not bare else (0,)
            found[name] |= dict.fromkeys(root * (1 + way * THRESHOLD_DOUBT) for way in ways)
    return [list(places) for places in found.values()]


def thresholds(
    expressions: Sequence[Expression], names: Sequence[str], columns: Mapping[str, Values]
) -> list[Values]:
    """The roots for all rows, sorted."""
    programs = (Program(places, [], list(columns)) for places in roots(expressions, names))
    tables = (program(columns.values()) for program in programs)
    return [np.unique(table[np.isfinite(table)]) for table in tables]


def _branches(difference: Expression) -> list[Expression]:
    """With an abs that is one of its terms taken each way, as in abs(y − x) − 1."""
    for term in difference.parts("sum"):
        times, rest = coefficient(term)
        if rest.operation == "abs":
            return [difference - term + way * times * rest.arguments[0] for way in (-1, 1)]
    return [difference]
