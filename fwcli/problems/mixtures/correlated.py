"""Gaussian noise with a full covariance per row."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from fwcli.core.arrays import Array, Points, Values, summed
from fwcli.core.domain import Domain
from fwcli.engine.rows.family import Family, exponential
from fwcli.problems.mixtures.gaussian import LOG_ROOT_TWO_PI

# Sweeps of coordinate ascent towards a row's peak within the bounds. Two settle it on one wall.
SWEEPS = 30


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
        return summed(self._precision[:, j, None] * part for j, part in enumerate(differences))

    def _differences(self, points: Points, origin: Points | None = None) -> Array:
        y = self.y.T[:, None] if origin is None else self.y.T[:, None] - origin.T[:, :, None]
        return y - points.T[:, :, None]

    def extent(self, domain: Domain) -> tuple[Values, Values]:
        """At a maximum x over the domain, D does not rise towards any point c of the domain.

        So (x − y_i)ᵀΣ_i⁻¹(x − c) ≤ 0 for some row: x lies in an ellipsoid that has c and y_i at the
        ends of a diameter. If that row lacks a coordinate, x is along it between the other rows'
        conditional modes.
        """
        centre = domain.project(self.y.mean(axis=0, keepdims=True))
        known = np.broadcast_to(~self._absent, self.y.shape)
        reach = np.sqrt(-2 * self.log_ratio(centre).T) / 2 * np.where(known, self._spreads, 0)
        middles = np.where(known, (self.y + centre) / 2, centre)
        low, high = (middles - reach).min(axis=0), (middles + reach).max(axis=0)
        if not known.all():
            far, sizes = np.maximum(high - self.y, self.y - low), np.abs(self._precision)
            own = np.einsum("jjn->nj", sizes)
            lean = (np.einsum("jln,nl->nj", sizes + 0 * far.T, far) - own * far) / (own + ~known)
            low = np.minimum(low, np.where(known, self.y - lean, np.inf).min(axis=0))
            high = np.maximum(high, np.where(known, self.y + lean, -np.inf).max(axis=0))
        low, high = domain.project(np.array([low, high]))
        return low, high

    def modes_within(self, domain: Domain) -> Points:
        best = domain.project(self.y)
        for _ in range(SWEEPS):
            for axis, row in enumerate(self._precision):
                pull = ((self.y - best).T * row).sum(axis=0) / np.maximum(row[axis], 1e-300)
                best[:, axis] = np.clip(
                    best[:, axis] + pull, domain.lower[axis], domain.upper[axis]
                )
        return best

    def reach(self, depth: float | Values) -> tuple[Points, Points]:
        radius = np.reshape(np.sqrt(2 * depth), (-1, 1)) * self._spreads
        return self.y - radius, self.y + radius

    def log_peaks(self) -> Values:
        known = (~self._absent).sum(axis=1)
        return -0.5 * np.linalg.slogdet(self._finite)[1] - known * LOG_ROOT_TWO_PI

    def log_ratio(self, points: Points, origin: Points | None = None) -> Array:
        differences = self._differences(points, origin)
        return -0.5 * np.maximum((differences * self._pull(differences)).sum(axis=0), 0)

    def derivatives(self, points: Points) -> tuple[Array, Array, Array]:
        differences = self._differences(points)
        score = self._pull(differences)
        return (
            exponential(-0.5 * (differences * score).sum(axis=0)),
            score,
            -self._precision[:, :, None],
        )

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
