"""Gaussian noise in independent coordinates."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from fwcli.core.arrays import Array, Points, Values, blocks, run_starts, triangle
from fwcli.engine.proof.chebyshev import interpolation, powers
from fwcli.engine.rows.compress import cell_keys, gauss_rules
from fwcli.engine.rows.family import FEW_DIMENSIONS, Family, exponential
from fwcli.engine.rows.gram import LEAST_DENSITY
from fwcli.engine.rows.summary import Summary
from fwcli.engine.rows.tiling import octaves
from fwcli.problems.mixtures.summary import of_estimates, of_plane

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# In many dimensions, exponents are one matrix product. It cancels terms of size (y/σ)², and up
# to this size it keeps ten digits.
LARGEST_CANCELLATION = 1e5
# From so many points on, sums of derivatives are quicker as a matrix product.
MANY_POINTS = 8
# From so many rows and points on, a density is a polynomial, where it varies by at most a factor …
SERIES_ROWS, SERIES_POINTS, SERIES_SPREAD = 2048, 3, 8.0
# … to within this share, going by an ellipse that is so many σ high. More terms than these would
# cancel as powers.
SERIES_ERROR, SERIES_ELLIPSE, SERIES_TERMS = 1e-14, 3.0, 24
# Cells to compress, in σ. With one σ in one dimension, five nodes then keep h to about 1e-11.
CELL_WIDTH, PLANAR_CELL_WIDTH = 0.5, 1.0
# A picture takes its range and its typical errors from at most so many rows.
RANKED_ROWS = 100_000


@dataclass(frozen=True, eq=False)
class Gaussian(Family):
    """y_i ~ N(x, diag(se_i²))."""

    y: Points
    se: Points  # (n or 1, dim)

    @property
    def modes(self) -> Points:
        return self.y

    @property
    def scales(self) -> Points:
        return self.se

    @property
    def translates(self) -> bool:
        return len(self.se) == 1

    @functools.cached_property
    def _rates(self) -> Array:
        """1 / (√2·se), shape (dim, n or 1)."""
        return np.ascontiguousarray(math.sqrt(0.5) / self.se.T)

    @functools.cached_property
    def _curvatures(self) -> tuple[Array, Array]:
        """1 / se², shape (dim, 1, n), and ∇²log φ."""
        precision = np.ascontiguousarray(self.sharpness.T)[:, None]
        return precision, -np.eye(len(precision))[..., None, None] * precision

    @functools.cached_property
    def _expansion(self) -> tuple[Values, Array] | None:
        """A centre, and for each row the coefficients of (x, 1, x²) in log φ about it."""
        if self.y.shape[1] <= FEW_DIMENSIONS:
            return None
        centre = self.y.mean(axis=0)
        y, precision = self.y - centre, self.se**-2.0
        if np.square(y).max(axis=0) @ precision.max(axis=0) > LARGEST_CANCELLATION:
            return None
        constant = -0.5 * (precision * y * y).sum(axis=1)
        return centre, np.column_stack([precision * y, constant, -0.5 * precision + 0 * y])

    def log_peaks(self) -> Values:
        return -np.where(np.isfinite(self.se), np.log(self.se) + LOG_ROOT_TWO_PI, 0).sum(axis=1)

    def _differences(self, axis: int, offsets: Values, origin: Array | None = None) -> Array:
        y = self.y[:, axis] if origin is None else self.y[:, axis] - origin[:, None]
        return y - offsets[:, None]

    def _squares(self, axis: int, offsets: Values, origin: Array | None) -> Array:
        squares = self._differences(axis, offsets, origin)
        squares *= self._rates[axis]
        return np.square(squares, out=squares)

    def log_ratio(self, points: Points, origin: Points | None = None) -> Array:
        if self._expansion is not None and origin is None:
            centre, terms = self._expansion
            x = points - centre
            return np.column_stack([x, np.ones(len(x)), x * x]) @ terms.T
        origins = [None] * points.shape[1] if origin is None else list(origin.T)
        total = self._squares(0, points[:, 0], origins[0])
        for axis in range(1, points.shape[1]):
            total += self._squares(axis, points[:, axis], origins[axis])
        return np.negative(total, out=total)

    def derivatives(self, points: Points) -> tuple[Array, Array, Array]:
        precision, hessian = self._curvatures
        differences = self.y.T[:, None] - points.T[:, :, None]
        score = differences * precision
        differences *= score
        exponent = differences[0] if len(score) == 1 else differences.sum(axis=0)
        exponent *= -0.5
        return exponential(exponent), score, hessian

    def mixed(self, points: Points, mass: Values) -> Values:
        """With one σ, the sum is a polynomial in y on rows that lie close together.

        It is interpolated, to the degree that its size on an ellipse calls for (docs/gap.md).
        """
        if self.se.shape != (1, 1) or len(self.y) < SERIES_ROWS or len(points) < SERIES_POINTS:
            return super().mixed(points, mass)
        y, sigma = self.y[:, 0], self.se[0, 0]
        middle = y[len(y) // 2]
        offsets, ways = y - middle, (points[:, 0] - middle) / sigma
        half = max(offsets.max() / sigma, -offsets.min() / sigma, 1e-9)
        major = math.hypot(half, SERIES_ELLIPSE)
        apart = np.maximum(np.abs(ways) + np.array([[half], [-half], [-major]]), 0)
        least, most, beside = exponential(-0.5 * apart**2) @ mass
        if not least > LEAST_DENSITY:  # the exponentials' floor would hide how it varies
            return super().mixed(points, mass)
        rho = (major + SERIES_ELLIPSE) / half
        error = 4 * beside / least * math.exp(SERIES_ELLIPSE**2 / 2) / SERIES_ERROR
        terms = np.inf if most > SERIES_SPREAD * least else math.log(error / (rho - 1), rho) + 2
        if terms > SERIES_TERMS:
            halves = map(self.take, blocks(len(y), 1, (len(y) + 1) // 2))
            return np.concatenate([rows.mixed(points, mass) for rows in halves])
        size = max(int(terms), 2)
        nodes, transform = interpolation(size)
        series = transform @ (exponential(-0.5 * (half * nodes[:, None] - ways) ** 2) @ mass)
        *lower, top = powers(size) @ series
        offsets *= 1 / (half * sigma)
        found = np.full(len(y), top)
        for coefficient in reversed(lower):
            found *= offsets
            found += coefficient
        return found

    def pullback(self, points: Points, coefficients: Values) -> tuple[Values, Points]:
        if self._expansion is None:
            return super().pullback(points, coefficients)
        (centre, terms), dim = self._expansion, points.shape[1]
        weighted = terms * coefficients[:, None]
        weighted[:, dim] = coefficients
        sums = self.ratio(points) @ weighted
        return sums[:, dim], sums[:, :dim] + 2 * (points - centre) * sums[:, dim + 1 :]

    @functools.cached_property
    def _moments(self) -> tuple[Values, Array] | None:
        """A centre, and for each row the products of (1, y/σ², 1/σ²) about it, in pairs."""
        centre, precision = self.y.mean(axis=0), self.sharpness
        offsets = self.y - centre
        if len(centre) > FEW_DIMENSIONS or (offsets**2 * precision).max() > LARGEST_CANCELLATION:
            return None
        terms = np.column_stack([np.ones(len(offsets)), offsets * precision, precision])
        first, second = triangle(terms.shape[1])[:2]
        return centre, terms[:, first] * terms[:, second]

    def derivative_sums(self, points: Points, coefficients: Values) -> Array:
        """The score is linear in x, so all the sums are one matrix product."""
        if self._moments is None or len(points) < MANY_POINTS:
            return super().derivative_sums(points, coefficients)
        (centre, pairs), dim = self._moments, points.shape[1]
        weighted = self.ratio(points)
        weighted *= coefficients
        sums, x = (weighted @ pairs)[:, triangle(1 + 2 * dim)[2]], points - centre
        pulled = sums[:, 1 : 1 + dim] - x[:, :, None] * sums[:, 1 + dim :]
        second = pulled[:, :, 1 : 1 + dim] - pulled[:, :, 1 + dim :] * x[:, None]
        sharpness = sums[:, 0, 1 + dim :]
        second -= sharpness[:, None] * np.eye(dim)
        return np.hstack([sums[:, 0, :1], pulled[:, :, 0], second.reshape(len(x), -1), sharpness])

    def log_envelope(self, centres: Points, real: Points, imaginary: Points) -> Array:
        total = np.zeros((len(centres), len(self)))
        for axis, rate in enumerate(self._rates):
            beyond = np.abs(self._differences(axis, centres[:, axis])) - real[:, axis, None]
            total += np.square(imaginary[:, axis, None] * rate)
            total -= np.square(np.maximum(beyond, 0) * rate)
        return total

    def on_mesh(self, axes: Sequence[Values], origin: Values, coefficients: Values) -> Array:
        if len(axes) != 2:
            return super().on_mesh(axes, origin, coefficients)
        first, second = (exponential(-self._squares(j, axes[j], origin[j, None])) for j in (0, 1))
        return (first * coefficients) @ second.T

    def mesh_cost(self, per_axis: int) -> int:
        return per_axis * self.y.shape[1]

    def reach(self, depth: float | Values) -> tuple[Points, Points]:
        radius = np.reshape(np.sqrt(2 * depth), (-1, 1)) * self.se
        return self.y - radius, self.y + radius

    def pooled(self, weights: Values) -> tuple[Family, Values]:
        if len(self.se) > 1 and (self.se == self.se[0]).all():
            return Gaussian(self.y, self.se[:1]).pooled(weights)
        if self.se.shape != (1, 1) or (weights.strides[0] and np.ptp(weights)):
            return super().pooled(weights)
        y = np.sort(self.y[:, 0])  # several times quicker than finding the order
        if (y[1:] == y[:-1]).any():
            firsts = run_starts(y)
            y, weights = y[firsts], np.add.reduceat(weights, firsts)
        return Gaussian(y[:, None], self.se), weights

    def compressed(self, weights: Values) -> tuple[Family, Values] | None:
        """Rows are alike in y and log σ."""
        (count, dim), shared = self.y.shape, self.translates
        if dim > FEW_DIMENSIONS or not np.isfinite(self.se).all():
            return None
        levels = [] if shared else [octaves(se) for se in self.se.T]
        width = CELL_WIDTH if shared and dim == 1 else PLANAR_CELL_WIDTH
        cells = [y - y[count // 2] for y in self.y.T]
        for axis, along in enumerate(cells):
            rate = 1 / (width * self.se[:, axis].min())
            along *= rate if shared else rate * np.exp2(levels[axis] / -2)
            np.floor(along, out=along)
        coordinates = [*self.y.T, *([] if shared else np.log(self.se).T)]
        nodes, shares, raw = gauss_rules(cell_keys(*levels, *cells), coordinates, weights)
        y = np.vstack([np.column_stack(nodes[:dim]), self.y[raw]])
        se = self.se if shared else np.vstack([np.exp(np.column_stack(nodes[dim:])), self.se[raw]])
        return Gaussian(y, se), np.append(shares, weights[raw])

    @functools.cached_property
    def _summary(self) -> tuple[Family, Summary] | None:
        dim, shared = self.y.shape[1], self.translates
        if dim == 1:
            summary = of_estimates(self.y[:, 0], self.se[:, 0])
        else:
            summary = of_plane(self.y, self.se[0]) if dim == 2 and shared else None
        if summary is None:
            return None
        raw = self.take(summary.raw)
        se = self.se if shared else np.append(summary.nodes[1] ** -0.5, raw.se)[:, None]
        return Gaussian(np.vstack([np.column_stack(summary.nodes[:dim]), raw.y]), se), summary

    def density(
        self, atoms: Points, mass: Values, weights: Values
    ) -> tuple[Values, Values, Values]:
        y, some = self.y[:, 0], slice(None, None, 1 + len(self) // RANKED_ROWS)
        quantile = functools.partial(np.quantile, weights=weights[some], method="inverted_cdf")
        low, high = quantile(y[some], [0.001, 0.999])
        se = self.se[some, 0]
        margin, bins = np.median(se), int(np.clip(2 * math.sqrt(len(y)), 15, 100))
        edges = np.linspace(low - margin, high + margin, bins + 1)
        se = se if len(se) == 1 else quantile(se, (np.arange(50) + 0.5) / 50)
        below = np.zeros(len(edges))
        for block in blocks(len(mass), len(edges) * len(se)):
            z = (edges[:, None, None] - atoms[block]) / se
            below += scipy.special.ndtr(z).mean(axis=2) @ mass[block]
        return edges, np.histogram(y, edges, weights=weights)[0], np.diff(below)
