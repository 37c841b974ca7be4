"""A bound on max D over a box, by branch and bound. docs/gap.md gives the argument.

Each φ_i is an entire function, so on a small enough cell D equals its Chebyshev interpolant up to
an error that the family's envelope bounds. From there on only polynomials are subdivided.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from fwcli.core.arrays import Array, Points, Values, blocks, mesh_of
from fwcli.core.domain import Domain
from fwcli.problems.mixtures.family import CHUNK_ROWS, Family
from fwcli.problems.mixtures.ratio import Ratio

# With this degree and Bernstein ellipse, a cell four σ wide is resolved to about 1e-12.
DEGREE, ELLIPSE = 24, 5.0
LEBESGUE = 1 + 2 / math.pi * math.log(DEGREE + 1)
EPSILON = float(np.finfo(float).eps)
# The bound may exceed max D by this share of the tolerance, or of the gap that it finds.
TOLERANCE_SHARE, GAP_SHARE = 0.02, 1e-3
# Below this slack, rounding error alone keeps cells open.
LEAST_SLACK = 2e-11
# Pieces per axis when a polynomial's cell is split, by dimension.
PIECES = {1: 16, 2: 4}
# Polynomial coefficients held at once (128 MB). A proof that needs more has run out of budget.
MOST_COEFFICIENTS = 1 << 24


@dataclass(frozen=True)
class Bound:
    upper: float  # on max D; infinite if the budget ran out
    peaks: Points  # where D was found to exceed 1, roughly


def bound(ratio: Ratio, domain: Domain, tolerance: float, budget: float) -> Bound:
    """Bound max D with at most about `budget` likelihood evaluations."""
    with np.errstate(over="ignore", invalid="ignore"):
        return _Proof(ratio, domain, tolerance, budget).run()


@functools.cache
def _interpolation() -> tuple[Values, Array]:
    """Chebyshev's extreme points, and the map from values there to coefficients."""
    nodes = chebyshev.chebpts2(DEGREE + 1)
    return nodes, np.linalg.inv(chebyshev.chebvander(nodes, DEGREE))


@functools.cache
def _splitting(pieces: int) -> tuple[Values, Array]:
    """The pieces' middles, and for each the map from coefficients on the cell to those on it."""
    nodes, transform = _interpolation()
    middles = (2 * np.arange(pieces) + 1) / pieces - 1
    maps = [transform @ chebyshev.chebvander(m + nodes / pieces, DEGREE) for m in middles]
    return middles, np.triu(np.array(maps))


class _Proof:
    def __init__(self, ratio: Ratio, domain: Domain, tolerance: float, budget: float) -> None:
        self.ratio, self.domain, self.dim = ratio, domain, domain.dim
        self.tolerance, self.budget = tolerance, budget
        self.sizes = Ratio(ratio.family, np.abs(ratio.coefficients))
        self.best = 1.0  # D averages 1 under the measure, so its maximum is no less
        self.upper = 1.0
        self.peaks = [np.empty((0, self.dim))]
        rows = len(ratio.family)
        self.rounding = EPSILON * (
            ratio.family.rounding + min(rows, CHUNK_ROWS) + rows / CHUNK_ROWS
        )

    @property
    def slack(self) -> float:
        return max(TOLERANCE_SHARE * self.tolerance, GAP_SHARE * (self.best - 1), LEAST_SLACK)

    def run(self) -> Bound:
        cells = self._resolved_cells()
        finished = cells is not None and self._subdivide(*self._interpolate(*cells))
        upper = self.upper + self.ratio.error if finished else math.inf
        return Bound(upper, self.domain.project(np.concatenate(self.peaks)))

    def _close(self, bounds: Values, closed: Array) -> None:
        self.upper = max(self.upper, float(bounds[closed].max(initial=1.0)))

    def _envelope(self, centres: Points, real: Points, imaginary: Points) -> Values:
        def term(rows: Family, sizes: Values, block: Points) -> Values:
            logs = rows.log_envelope(*np.split(block, 3, axis=1))
            return np.exp(logs, out=logs) @ sizes

        sums = self.sizes.total(term, np.hstack([centres, real, imaginary]))
        return np.where(np.isnan(sums), np.inf, sums) * (1 + self.rounding)

    def _first_cells(self) -> tuple[Points, Points]:
        """Slabs that the narrowest rows can be resolved on, unless that makes too many."""
        lower, upper = self.domain.lower, self.domain.upper
        count = math.ceil((upper - lower)[0] / (4 * self.ratio.family.scales[:, 0].min()))
        edges = np.linspace(lower[0], upper[0], min(max(count, 1), 16) + 1)
        lows, highs = np.tile(lower, (len(edges) - 1, 1)), np.tile(upper, (len(edges) - 1, 1))
        lows[:, 0], highs[:, 0] = edges[:-1], edges[1:]
        return lows, highs

    def _resolved_cells(self) -> tuple[Points, Points, Values] | None:
        """Centres, half-widths and errors of cells that cover wherever D may exceed 1."""
        lows, highs = self._first_cells()
        found, rows = [], len(self.ratio.family)
        remainder = 4 * ELLIPSE**-DEGREE / (ELLIPSE - 1) * LEBESGUE ** (self.dim - 1)
        while len(lows):
            self.budget -= len(lows) * (1 + self.dim) * rows
            if self.budget < 0:
                return None
            centres = (lows + highs) / 2
            halves = np.maximum(highs - centres, centres - lows) * (1 + EPSILON)
            # The cell itself, then the cell with one axis at a time widened to its ellipse.
            axes = np.vstack([np.zeros(self.dim), np.eye(self.dim)])[:, None]
            real = halves * (1 + axes * ((ELLIPSE + 1 / ELLIPSE) / 2 - 1))
            imaginary = halves * axes * (ELLIPSE - 1 / ELLIPSE) / 2
            ceiling, *widened = self._envelope(
                np.tile(centres, (1 + self.dim, 1)),
                real.reshape(-1, self.dim),
                imaginary.reshape(-1, self.dim),
            ).reshape(1 + self.dim, -1)
            errors = remainder * np.array(widened)
            rounding = self.rounding * ceiling * LEBESGUE**self.dim
            error = errors.sum(axis=0)
            resolved = error <= np.maximum(self.slack / 4, rounding)
            resolved &= rounding <= np.maximum(self.slack / 4, 8 * rounding / ceiling * self.best)
            axis = np.where(np.isinf(error), np.argmax(highs - lows, axis=1), errors.argmax(axis=0))
            index = np.arange(len(lows)), axis
            atomic = (centres[index] <= lows[index]) | (centres[index] >= highs[index])
            closed = (ceiling <= self.best + self.slack) | (atomic & ~resolved)
            self._close(ceiling, closed)
            resolved &= ~closed
            found.append((centres[resolved], halves[resolved], (error + rounding)[resolved]))
            self.budget -= resolved.sum() * self.ratio.family.mesh_cost(DEGREE + 1) * rows
            split = ~closed & ~resolved
            if split.any():
                self.best = max(self.best, float(self.ratio.value(centres[split]).max()))
            left, right = highs.copy(), lows.copy()
            left[index] = right[index] = centres[index]
            lows = np.concatenate([lows[split], right[split]])
            highs = np.concatenate([left[split], highs[split]])
        centres, halves, error = (np.concatenate(part) for part in zip(*found, strict=True))
        affordable = self.budget >= 0 and len(error) * (DEGREE + 1) ** self.dim <= MOST_COEFFICIENTS
        return (centres, halves, error) if affordable else None

    def _interpolate(
        self, centres: Points, halves: Points, errors: Values
    ) -> tuple[Array, Points, Points, Values]:
        nodes, transform = _interpolation()
        if self.dim == 1:
            pairs = np.column_stack([(halves * nodes).ravel(), np.repeat(centres, len(nodes))])
            values = np.empty(0)
            if len(pairs):
                values = self.ratio.total(
                    lambda rows, c, p: rows.ratio(p[:, :1], p[:, 1:]) @ c, pairs
                )
        else:
            cells = zip(centres, halves, strict=True)
            values = np.array([self.ratio.on_mesh(list(h[:, None] * nodes), c) for c, h in cells])
        values = values.reshape((len(centres),) + (len(nodes),) * self.dim)
        flat = values.reshape(len(centres), len(nodes) ** self.dim)
        places = nodes[np.array(np.unravel_index(flat.argmax(axis=1), values.shape[1:])).T]
        self._note(centres + halves * places, flat.max(axis=1))
        coefficients = values @ transform.T
        return coefficients if self.dim == 1 else transform @ coefficients, centres, halves, errors

    def _note(self, points: Points, values: Values) -> None:
        self.peaks.append(points[values > self.best + self.slack])
        self.best = max(self.best, float(values.max(initial=1.0)))

    def _subdivide(self, series: Array, centres: Points, halves: Points, errors: Values) -> bool:
        """Split until c₀ + Σ|c_k|, which bounds a Chebyshev series, is within the slack."""
        pieces = PIECES[self.dim]
        middles, maps = _splitting(pieces)
        shifts = mesh_of([middles] * self.dim)
        while len(series):
            flat = series.reshape(len(series), -1)
            wobble = np.abs(flat[:, 1:]).sum(axis=1)
            errors = errors + EPSILON * (DEGREE + 1) ** 2 * (np.abs(flat[:, 0]) + wobble)
            top = flat[:, 0].argmax(axis=0, keepdims=True)
            self._note(centres[top], flat[top, 0])  # c₀ is an average of the polynomial
            ceiling = flat[:, 0] + wobble
            closed = ceiling <= self.best + self.slack
            self._close(ceiling + errors, closed)
            series, centres, halves, errors = (
                a[~closed] for a in (series, centres, halves, errors)
            )
            if series.size * len(shifts) > MOST_COEFFICIENTS or not np.isfinite(ceiling).all():
                return False
            series = self._split(series, maps)
            centres = (centres[:, None] + halves[:, None] * shifts).reshape(-1, self.dim)
            halves = np.repeat(halves / pieces, len(shifts), axis=0)
            errors = np.repeat(errors, len(shifts))
        return True

    def _split(self, series: Array, maps: Array) -> Array:
        size = DEGREE + 1
        if self.dim == 1:
            return (series @ maps.reshape(-1, size).T).reshape(-1, size)
        parts = [
            (maps @ series[block, None])[:, :, None] @ maps.transpose(0, 2, 1)
            for block in blocks(len(series), len(maps) ** 2 * size**2)
        ]
        return np.concatenate(parts).reshape(-1, size, size) if parts else series
