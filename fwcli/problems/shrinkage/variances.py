"""The distribution of the rows' true variances, from their raw ones, with no assumed shape.

limma takes that distribution to be a scaled inverse chi-squared one. Here it is the one of
greatest likelihood.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.domain import Box
from fwcli.core.measure import Measure
from fwcli.engine.newton.correction import Correction
from fwcli.engine.newton.merge import merged
from fwcli.engine.rows.family import LEAST_EXPONENT, Family, exponential
from fwcli.engine.rows.search import lattice_near
from fwcli.engine.weights.refit import refit
from fwcli.problems.mixtures.likelihood import Likelihood
from fwcli.problems.shrinkage.noise import Variances

# Log variances are rounded to about this share of their own error, so that rows can be pooled.
# That adds a part in 10,000 to the error's variance.
ROUNDED_TO = 1 / 32
# Candidate atoms per width of a row's likelihood, and the gap to which their weights are fitted.
DENSITY, GAP = 3.0, 1e-7
# An atom between two candidates shows as both. They are less than so many widths apart.
NEIGHBOURS = 0.4


@dataclass(frozen=True, eq=False)
class _Raw(Family):
    """log s² = x + log(χ²_df / df), so log φ = (df/2)·(t − eᵗ + 1) with t = log s² − x."""

    logs: Points
    df: Points

    @property
    def modes(self) -> Points:
        return self.logs

    @property
    def scales(self) -> Points:
        return np.minimum(np.sqrt(2 / self.df), 1)

    def log_peaks(self) -> Values:
        return np.zeros(1)  # nothing reports this likelihood

    def _excess(self, points: Points) -> Array:
        return np.minimum(self.logs.T - points, -LEAST_EXPONENT / 2)  # so that e^2t is a float

    def log_ratio(self, points: Points, origin: Points | None = None) -> Array:
        t = self._excess(points if origin is None else points + origin)
        return self.df.T / 2 * (t - np.expm1(t))

    def derivatives(self, points: Points) -> tuple[Array, Array, Array]:
        t, half = self._excess(points), self.df.T / 2
        rise = np.expm1(t)
        return exponential(half * (t - rise)), (half * rise)[None], -(half * (rise + 1))[None, None]


def fitted(raw: Values, df: Values, counts: Values) -> Variances:
    """Weights on a lattice near the rows, and then one Newton correction that moves the atoms."""
    logs = np.broadcast_to(2 * np.log(raw), counts.shape)[:, None]
    line = Box(logs.min(), logs.max())
    if not np.ptp(logs):
        return Variances(raw[:1], np.ones(1))
    rows = _Raw(logs, df[:, None])
    rounded = line.project(lattice_near(rows, line, 1 / ROUNDED_TO)[0])
    family, weights = _Raw(rounded, rows.df).pooled(counts / counts.sum())
    problem = Likelihood(family, weights, line)
    lattice = Measure(line.project(lattice_near(family, line, DENSITY)[0]), weights).tidied()
    coarse = refit(problem, lattice, GAP).pruned()
    paired = merged(coarse, NEIGHBOURS * family.scales.min(axis=0))
    moved = Correction(problem, GAP).apply(paired, paired.atoms[:0]) or coarse
    best = min(moved, coarse, key=problem.objective).tidied()
    return Variances(np.exp(best.atoms[:, 0] / 2), best.weights)
