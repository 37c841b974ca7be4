"""A bound on the maximum of a sum of smooth terms over a box. docs/gap.md gives the argument.

Where terms are analytic, on a small enough cell they equal their Chebyshev interpolant up to an
error that their envelope bounds. Wide terms become a polynomial on large cells, which smaller
cells inherit; once all have, only polynomials are subdivided.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, cast

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Points, Values, blocks, mesh_of, unique
from fwcli.core.domain import Domain
from fwcli.core.errors import BudgetSpent
from fwcli.engine.proof import chebyshev
from fwcli.engine.proof.terms import DEGREE, LEBESGUE, Patches, Piecewise, Seamless, Terms, frame

# The bound may exceed the maximum by this share of the tolerance, or of the gap that it finds.
TOLERANCE_SHARE, GAP_SHARE = 0.02, 1e-3
# Below this slack, in the sum's unit, rounding error alone keeps cells open.
LEAST_SLACK = 2e-11
# Pieces per axis when a polynomial's cell is split, by dimension; 2 in higher ones.
PIECES = {1: 16, 2: 4}
# Coefficients handled at once (8 MB), so that memory never limits a proof.
BATCH = 1 << 20
# Coefficients made in all: about a minute's work. A sum that needs more has a pole or a plateau.
MOST_COEFFICIENTS = 1 << 31
# A cell's middle is evaluated if its ceiling is so many units above the best value seen.
SUSPICIOUS = 100.0
# A point where the sum has no bound costs a few cells per halving. So many mean a curve of them.
MOST_UNBOUNDED = 1 << 14

Limit = Literal["time", "budget", "cells"]


@dataclass(frozen=True)
class Bound:
    upper: float  # on the maximum; infinite if the proof was given up, or the sum has no bound
    peaks: Points  # where the sum was found to exceed its level, roughly
    limit: Limit | None = None  # why it was given up: the clock, the terms' budget, or our own
    pole: Values | None = None  # a point near which the terms gave no bound, if that is why


def bound(
    parts: Sequence[Terms | Piecewise],
    domain: Domain,
    level: float,
    tolerance: float,
    *,
    unit: float = 1.0,
    cuts: Sequence[Values] = (),
    most_cells: int = 1 << 20,
) -> Bound:
    """Bound the sum of the parts over the domain's box, to within a share of the tolerance.

    The sum is known to reach `level`, as −h reaches 0. `unit` is its usual size, and `cuts` are
    points on each axis at which the first cells meet.
    """
    pieces = [part if hasattr(part, "thresholds") else Seamless(part) for part in parts]
    proof = _Proof(cast(list[Piecewise], pieces), domain, level, tolerance, unit, most_cells)
    limit: Limit | None = None
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            proof.run(_first_cells(domain, cuts, len(parts)))
    except BudgetSpent:
        exhausted = proof.cells_left < 0 or proof.coefficients_left < 0
        limit = "time" if clock.expired() else "cells" if exhausted else "budget"
    peaks = domain.project(np.concatenate(proof.peaks))
    upper = math.inf if limit else proof.upper
    return Bound(upper, peaks, limit, proof.pole if proof.upper == math.inf else None)


class _Cells(NamedTuple):
    lows: Points
    highs: Points
    pending: Array  # (cells, parts): which parts are not yet in the series
    series: Array
    errors: Values  # of the series

    def take(self, index: Array | slice) -> _Cells:
        return _Cells(*(array[index] for array in self))

    def frame(self) -> tuple[Points, Points]:
        return frame(self.lows, self.highs)


def _first_cells(domain: Domain, cuts: Sequence[Values], parts: int) -> _Cells:
    edges = [
        np.concatenate([[low], unique(inner[(low < inner) & (inner < high)]), [high]])
        for low, high, inner in zip(
            domain.lower, domain.upper, [*cuts, *[np.empty(0)] * domain.dim], strict=False
        )
    ]
    lows, highs = mesh_of([e[:-1] for e in edges]), mesh_of([e[1:] for e in edges])
    series = np.zeros((len(lows),) + (DEGREE + 1,) * domain.dim)
    return _Cells(lows, highs, np.ones((len(lows), parts), bool), series, np.zeros(len(lows)))


class _Proof:
    def __init__(
        self,
        parts: Sequence[Piecewise],
        domain: Domain,
        level: float,
        tolerance: float,
        unit: float,
        most_cells: int,
    ) -> None:
        self.parts, self.dim, self.level, self.unit = parts, domain.dim, level, unit
        self.sides = np.maximum(domain.upper / 2 - domain.lower / 2, 1e-300)
        by_axis = zip(*(part.thresholds for part in parts if part.thresholds), strict=True)
        self.thresholds = [unique(np.concatenate(found)) for found in by_axis]
        self.pole: Values | None = None
        self.unbounded = 0
        self.least = max(TOLERANCE_SHARE * tolerance, LEAST_SLACK * unit)
        self.best = self.upper = level
        self.peaks = [np.empty((0, self.dim))]
        self.cells_left, self.coefficients_left = most_cells, MOST_COEFFICIENTS

    @property
    def slack(self) -> float:
        return max(self.least, GAP_SHARE * (self.best - self.level))

    def run(self, first: _Cells) -> None:
        waiting, ready = [first], []
        while waiting and self.upper < math.inf:
            cells = waiting.pop()
            if cells.series.size > BATCH and len(cells.lows) > 1:
                waiting += map(cells.take, blocks(len(cells.lows), cells.series[0].size, BATCH))
                continue
            self._spend(len(cells.lows), 0)
            whole, halved = self._resolve(cells)
            waiting += [halved] if len(halved.lows) else []
            ready.append(whole)
            if not waiting or sum(done.series.size for done in ready) > BATCH:
                self._subdivide(_Cells(*map(np.concatenate, zip(*ready, strict=True))))
                ready = []

    def _spend(self, cells: int, coefficients: int) -> None:
        self.cells_left -= cells
        self.coefficients_left -= coefficients
        if self.cells_left < 0 or self.coefficients_left < 0 or clock.expired():
            raise BudgetSpent

    def _close(self, bounds: Values) -> None:
        self.upper = max(self.upper, float(np.where(np.isnan(bounds), np.inf, bounds).max()))

    def _note(self, points: Points, values: Values) -> None:
        values = np.where(np.isfinite(values), values, -np.inf)
        self.peaks.append(points[values > self.level + self.slack])
        self.best = max(self.best, float(values.max(initial=-np.inf)))

    def _resolve(self, cells: _Cells) -> tuple[_Cells, _Cells]:
        """One round: the cells on which all is now a polynomial, and the halves of the others."""
        centres, halves = cells.frame()
        tops = cells.errors + (chebyshev.ceiling(cells.series)[0] if len(self.parts) > 1 else 0)
        examined = []
        for part, pending in zip(self.parts, cells.pending.T, strict=True):
            if (among := np.flatnonzero(pending)).size:
                examined.append((part.on(cells.lows[among], cells.highs[among]), among, pending))
                tops[among] += examined[-1][0].ceilings
        high = ~(tops <= self.best + SUSPICIOUS * max(self.unit, self.slack))
        # Along a kink no cell becomes a polynomial, so only such looks raise the best value.
        high[tops.argmax()] |= bool(self.thresholds) and tops.max() > self.best + self.slack
        if high.any():
            self._probe(centres[high])
        closed = tops <= self.best + self.slack
        remainders = np.zeros(centres.shape)
        allowed = self.slack / (4 * len(self.parts))
        for patches, among, pending in examined:
            if (own := np.flatnonzero(~closed[among])).size:
                index, errors = among[own], patches.remainders(own, allowed)
                smooth = errors.sum(axis=1) <= allowed
                if smooth.any():
                    self._absorb(patches, own[smooth], cells, index[smooth], errors[smooth])
                    pending[index[smooth]] = False
                remainders[index[~smooth]] += np.where(np.isnan(errors), np.inf, errors)[~smooth]
        # Cut the axis that errs most, and among equals the longest. Floats limit both.
        ends, starts = self._partings(cells.lows, cells.highs, centres)
        divisible = (ends < cells.highs) & (starts > cells.lows)
        remainders[~divisible] = -1
        worst = remainders == remainders.max(axis=1, keepdims=True)
        axis = np.where(worst, halves / self.sides, -1).argmax(axis=1)
        rough = cells.pending.any(axis=1)
        closed |= rough & ~divisible.any(axis=1)
        if (unbounded := ~(tops < math.inf)).any():
            self.pole, self.unbounded = centres[unbounded][0], self.unbounded + unbounded.sum()
            closed |= self.unbounded > MOST_UNBOUNDED
        if closed.any():
            self._close(tops[closed])
        rough &= ~closed
        cut = np.flatnonzero(rough), axis[rough]
        return cells.take(~closed & ~rough), _halved(
            cells.take(rough), cut[1], ends[cut], starts[cut]
        )

    def _partings(self, lows: Points, highs: Points, centres: Points) -> tuple[Points, Points]:
        """Where each cell's first part would end and its second start, on each axis.

        A point is a double, so nothing lies between a threshold and its neighbours.
        """
        ends, starts = centres.copy(), centres.copy()
        for axis, known in enumerate(self.thresholds):
            first = np.searchsorted(known, lows[:, axis])
            last = np.searchsorted(known, highs[:, axis], side="right")
            place = known[(first + last)[held := first < last] // 2]
            alone = place == lows[held, axis]
            ends[held, axis] = np.where(alone, place, np.nextafter(place, -np.inf))
            starts[held, axis] = np.where(alone, np.nextafter(place, np.inf), place)
        return ends, starts

    def _probe(self, points: Points) -> None:
        values = np.sum([part(points) for part in self.parts], axis=0)
        top = np.nan_to_num(values, nan=-np.inf).argmax(axis=0, keepdims=True)
        self._note(points[top], values[top])

    def _absorb(
        self, patches: Patches, own: Array, cells: _Cells, index: Array, remainders: Points
    ) -> None:
        values, errors = patches.values(own, chebyshev.interpolation(DEGREE + 1)[0])
        series = chebyshev.fitted(values)
        cells.series[index] += series
        cells.errors[index] += remainders.sum(axis=1) + LEBESGUE**self.dim * errors
        cells.errors[index] += chebyshev.ceiling(series)[1]

    def _subdivide(self, cells: _Cells) -> None:
        """Split polynomials until their ceilings are within the slack."""
        pieces = PIECES.get(self.dim, 2)
        shifts = mesh_of([chebyshev.middles(pieces)] * self.dim)
        waiting = [(cells.series, *cells.frame(), cells.errors)] if len(cells.lows) else []
        while waiting:
            series, centres, halves, errors = batch = waiting.pop()
            if series.size * len(shifts) > BATCH and len(series) > 1:
                runs = blocks(len(series), series[0].size * len(shifts), BATCH)
                waiting += [(series[r], centres[r], halves[r], errors[r]) for r in runs]
                continue
            self._spend(0, batch[0].size * len(shifts))
            series = chebyshev.split(series, pieces)
            centres = (centres[:, None] + halves[:, None] * shifts).reshape(-1, self.dim)
            tops, rounding = chebyshev.ceiling(series)
            errors = np.repeat(errors, len(shifts)) + rounding
            means = series.reshape(len(series), -1)[:, 0]  # c₀ is an average of the polynomial
            top = means.argmax(axis=0, keepdims=True)
            self._note(centres[top], means[top] - errors[top])
            # No split undoes an error, so a cell also closes once its ceiling is that near.
            live = (tops > self.best + self.slack) & (tops - means > errors / 16)
            if not live.all():
                self._close((tops + errors)[~live])
            if live.any():
                series, dropped = chebyshev.trimmed(series[live], self.slack / 256)
                halves = np.repeat(halves / pieces, len(shifts), axis=0)
                waiting.append((series, centres[live], halves[live], errors[live] + dropped))


def _halved(cells: _Cells, axis: Array, ends: Values, starts: Values) -> _Cells:
    count, (centres, halves) = len(axis), cells.frame()
    both, own = cells.take(np.tile(np.arange(count), 2)), np.arange(count)
    both.highs[own, axis], both.lows[count + own, axis] = ends, starts
    if (carried := np.flatnonzero(~both.pending.all(axis=1))).size:
        inner, reach = (array[carried] for array in both.frame())
        outer, sides = centres[carried % count], np.maximum(halves[carried % count], 1e-300)
        series = chebyshev.restricted(both.series[carried], (inner - outer) / sides, reach / sides)
        both.errors[carried] += chebyshev.ceiling(both.series[carried])[1]
        both.series[carried] = series
    return both
