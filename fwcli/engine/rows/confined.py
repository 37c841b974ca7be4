"""Rows that peak far outside the bounds, rescaled by their peaks inside."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from fwcli.core.arrays import Array, Points, Values, blocks
from fwcli.core.domain import Domain
from fwcli.engine.rows.family import Family

# A row whose log φ stays below minus this in the domain is rescaled: it lies 3 σ outside.
FAR = 4.5
# Rows are evaluated at their own best points in square blocks of this order.
DIAGONAL_ROWS = 64


def confined(family: Family, domain: Domain) -> Family:
    """The same likelihoods, such that each φ comes near 1 in the domain if it is not 0 there."""
    modes = family.modes
    if ((modes.min(axis=0) >= domain.lower) & (modes.max(axis=0) <= domain.upper)).all():
        return family
    outside = np.flatnonzero(((modes < domain.lower) | (modes > domain.upper)).any(axis=1))
    rows = family.take(outside)
    best = rows.modes_within(domain)
    depth = -_own_log_ratios(rows, best)
    if not (far := (depth > FAR) & np.isfinite(depth)).any():
        return family
    lift, tops = np.zeros(len(family)), modes.copy()
    lift[outside[far]], tops[outside] = depth[far], best
    return Lifted(family, lift, tops)


def _own_log_ratios(rows: Family, points: Points) -> Values:
    if points.shape[1] == 1:  # each is one of the two ends
        ends, end = np.unique(points, return_inverse=True)
        return rows.log_ratio(ends[:, None])[end.ravel(), np.arange(len(points))]
    runs = blocks(len(points), 1, DIAGONAL_ROWS)
    return np.concatenate([rows.take(run).log_ratio(points[run]).diagonal() for run in runs])


@dataclass(frozen=True, eq=False)
class Lifted(Family):
    """φ_i·exp(lift_i), which is 1 at tops_i where the lift is not 0."""

    inner: Family
    lift: Values
    tops: Points

    def __len__(self) -> int:
        return len(self.lift)

    def take(self, rows: slice | Array) -> Any:
        inner, lift = self.inner.take(rows), self.lift[rows]
        return Lifted(inner, lift, self.tops[rows]) if lift.any() else inner

    @property
    def modes(self) -> Points:
        return self.tops

    @functools.cached_property
    def scales(self) -> Points:
        """At a distance of d widths from its mode, a likelihood falls off in 1/d of a width."""
        return self.inner.scales / np.sqrt(np.maximum(self.lift / FAR, 1))[:, None]

    @functools.cached_property
    def rounding(self) -> float:  # type: ignore[override]
        """The inner allowance is for exponents of up to about 350; these are larger by the lift."""
        return self.inner.rounding * (1 + float(self.lift.max()) / 350)

    def log_peaks(self) -> Values:
        return self.inner.log_peaks() - self.lift

    def log_ratio(self, points: Points, origin: Points | None = None) -> Array:
        return self.inner.log_ratio(points, origin) + self.lift

    def derivatives(self, points: Points) -> tuple[Array, Array, Array]:
        return self.ratio(points), *self.inner.derivatives(points)[1:]

    def log_envelope(self, centres: Points, real: Points, imaginary: Points) -> Array:
        return self.inner.log_envelope(centres, real, imaginary) + self.lift

    def reach(self, depth: float | Values) -> tuple[Points, Points] | None:
        return self.inner.reach(depth + self.lift)

    def summarised(self, coefficients: Values) -> tuple[Family, Values, float]:
        far = self.lift > 0
        if far.all():
            return self, coefficients, 0.0
        plain = self.inner.take(~far)
        short, signed, error = plain.summarised(coefficients[~far])
        if len(short) == len(plain):
            return self, coefficients, 0.0
        lift = np.append(np.zeros(len(short)), self.lift[far])
        rows = Lifted(
            short.joined(self.inner.take(far)), lift, np.vstack([short.modes, self.tops[far]])
        )
        return rows, np.append(signed, coefficients[far]), error
