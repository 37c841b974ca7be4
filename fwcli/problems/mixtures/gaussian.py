"""Gaussian noise: independent coordinates, or a full covariance per row."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from fwcli.core.arrays import Array, Points, Values, blocks
from fwcli.problems.mixtures import compress
from fwcli.problems.mixtures.family import Family

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# Above this dimension, exponents are one matrix product.
FEW_DIMENSIONS = 2
# That product cancels terms of size (y/σ)²; up to this size it keeps ten digits.
LARGEST_CANCELLATION = 1e5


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
        return -np.where(np.isfinite(self.se), np.log(self.se) + _LOG_ROOT_TWO_PI, 0).sum(axis=1)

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
        precision, bend = self._curvatures
        differences = self.y.T[:, None] - points.T[:, :, None]
        score = differences * precision
        differences *= score
        exponent = differences[0] if len(score) == 1 else differences.sum(axis=0)
        exponent *= -0.5
        return np.exp(exponent, out=exponent), score, bend

    def pullback(self, points: Points, coefficients: Values) -> tuple[Values, Points]:
        if self._expansion is None:
            return super().pullback(points, coefficients)
        (centre, terms), dim = self._expansion, points.shape[1]
        weighted = terms * coefficients[:, None]
        weighted[:, dim] = coefficients
        sums = self.ratio(points) @ weighted
        return sums[:, dim], sums[:, :dim] + 2 * (points - centre) * sums[:, dim + 1 :]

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
        first, second = (np.exp(-self._squares(j, axes[j], origin[j, None])) for j in (0, 1))
        return (first * coefficients) @ second.T

    def mesh_cost(self, per_axis: int) -> int:
        return per_axis * self.y.shape[1]

    def pooled(self, weights: Values) -> tuple[Family, Values]:
        if self.y.shape[1] > 1:
            return super().pooled(weights)
        y, se, weights = compress.sort_rows(self.y[:, 0], self.se[:, 0], weights)
        return Gaussian(y[:, None], se[:, None]), weights

    def compressed(self, weights: Values) -> tuple[Family, Values] | None:
        if self.se.shape == (1, 1):
            y, weights = compress.gauss_rules(self.y[:, 0], weights, self.se[0, 0])
            return Gaussian(y[:, None], self.se), weights
        fewer = compress.sigma_points(self.y, self.se, weights)
        return None if fewer is None else (Gaussian(*fewer[:2]), fewer[2])

    def summarised(self, coefficients: Values) -> tuple[Family, Values, float]:
        if self.y.shape[1] > 1:
            return self, coefficients, 0.0
        y, se, signed, error = compress.interpolated(self.y[:, 0], self.se[:, 0], coefficients)
        return Gaussian(y[:, None], se[:, None]), signed, error

    def density(
        self, atoms: Points, mass: Values, weights: Values
    ) -> tuple[Values, Values, Values]:
        y = self.y[:, 0]
        low, high = np.quantile(y, [0.001, 0.999], weights=weights, method="inverted_cdf")
        margin = np.median(self.se)
        bins = int(np.clip(2 * math.sqrt(len(y)), 15, 100))
        edges = np.linspace(low - margin, high + margin, bins + 1)
        levels = (np.arange(50) + 0.5) / 50
        se = self.se[:, 0]
        se = se if len(se) == 1 else np.quantile(se, levels, weights=weights, method="inverted_cdf")
        below = np.zeros(len(edges))
        for block in blocks(len(mass), len(edges) * len(se)):
            z = (edges[:, None, None] - atoms[block]) / se
            below += scipy.special.ndtr(z).mean(axis=2) @ mass[block]
        return edges, np.histogram(y, edges, weights=weights)[0], np.diff(below)


@dataclass(frozen=True, eq=False)
class Correlated(Family):
    """y_i ~ N(x, Σ_i). A coordinate that was not measured has infinite variance, uncorrelated."""

    y: Points
    covariance: Array  # (n or 1, dim, dim)

    @property
    def modes(self) -> Points:
        return self.y

    @property
    def scales(self) -> Points:
        with np.errstate(divide="ignore"):
            return np.einsum("jjn->nj", self._precision) ** -0.5

    @functools.cached_property
    def _absent(self) -> Array:
        return np.isinf(np.einsum("njj->nj", self.covariance))

    @functools.cached_property
    def _finite(self) -> Array:
        return np.nan_to_num(self.covariance, posinf=1.0)

    @functools.cached_property
    def _spreads(self) -> Points:
        return np.sqrt(np.einsum("njj->nj", self.covariance))

    @functools.cached_property
    def _precision(self) -> Array:
        """Σ⁻¹, shape (dim, dim, n or 1)."""
        inverse = np.linalg.inv(self._finite) * ~self._absent[:, None]
        return np.ascontiguousarray(inverse.transpose(1, 2, 0))

    @functools.cached_property
    def rounding(self) -> float:  # type: ignore[override]
        """Inverting Σ and summing the quadratic form both lose a factor of its condition."""
        return Family.rounding * float(np.einsum("njj,jjn->n", self._finite, self._precision).max())

    def _pull(self, differences: Array) -> Array:
        return sum(self._precision[:, j, None] * part for j, part in enumerate(differences))

    def _differences(self, points: Points, origin: Points | None = None) -> Array:
        y = self.y.T[:, None] if origin is None else self.y.T[:, None] - origin.T[:, :, None]
        return y - points.T[:, :, None]

    def extent(self) -> tuple[Values, Values]:
        """At a maximum x, (x − y_i)ᵀΣ_i⁻¹(x − c) ≤ 0 for some row, whatever the point c.

        So x lies in an ellipsoid that has c and y_i at the ends of a diameter. If that row
        lacks a coordinate, the maximum along it lies among the other rows' conditional modes.
        """
        centre = self.y.mean(axis=0, keepdims=True)
        reach = (
            np.sqrt(-2 * self.log_ratio(centre).T) / 2 * np.where(self._absent, 0, self._spreads)
        )
        middles = (self.y + centre) / 2
        low, high = (middles - reach).min(axis=0), (middles + reach).max(axis=0)
        if not self._absent.any():
            return low, high
        pull = np.einsum(
            "jkn,nk->nj", np.abs(self._precision), np.maximum(self.y - low, high - self.y)
        )
        reach = pull * np.where(self._absent, 0, self.scales**2)
        return (self.y - reach).min(axis=0), (self.y + reach).max(axis=0)

    def log_peaks(self) -> Values:
        measured = (~self._absent).sum(axis=1)
        return -0.5 * np.linalg.slogdet(self._finite)[1] - measured * _LOG_ROOT_TWO_PI

    def log_ratio(self, points: Points, origin: Points | None = None) -> Array:
        differences = self._differences(points, origin)
        return -0.5 * np.maximum((differences * self._pull(differences)).sum(axis=0), 0)

    def derivatives(self, points: Points) -> tuple[Array, Array, Array]:
        differences = self._differences(points)
        score = self._pull(differences)
        return np.exp(-0.5 * (differences * score).sum(axis=0)), score, -self._precision[:, :, None]

    def log_envelope(self, centres: Points, real: Points, imaginary: Points) -> Array:
        def largest(half: Points) -> Array:
            """The quadratic form at its largest on a box about zero, or more."""
            return np.einsum("mj,mk,jkn->mn", half, half, np.abs(self._precision))

        distance = np.sqrt(-2 * self.log_ratio(centres)) - np.sqrt(largest(real))
        by_axis = (np.abs(self._differences(centres)) - real.T[:, :, None]) / self._spreads.T[
            :, None
        ]
        distance = np.maximum(np.maximum(distance, by_axis.max(axis=0)), 0)
        return 0.5 * (largest(imaginary) - np.square(distance))
