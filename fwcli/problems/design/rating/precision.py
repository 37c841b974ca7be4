"""What a sheet promises: standard errors, and the power of tests."""

from __future__ import annotations

import functools

import numpy as np
import scipy

from fwcli.core.arrays import Array, Values
from fwcli.problems.design.models.basis import Basis
from fwcli.problems.design.sheet.plan import Sheet
from fwcli.problems.design.sheet.space import NULL, estimable

# Of each test.
LEVEL = 0.05
# With fewer degrees of freedom for its error, a parameter has no test.
FEWEST_DEGREES = 0.5
# The power at this noncentrality is 1 for any degrees of freedom.
CERTAIN = 1e5


class Precision:
    """For a noise of 1. Targets are combinations in the basis, of shape (scenarios, p, r).

    A result is NaN where the sheet cannot estimate or test it.
    """

    def __init__(self, basis: Basis, sheet: Sheet) -> None:
        self.basis, self.layout = basis, sheet.layout
        rows = basis.features(sheet.points)
        self._information = self.layout.information(rows)
        spectrum, axes = np.linalg.eigh(self._information)
        kept = spectrum > NULL * spectrum[:, -1:]
        self._inverse_root = axes * (kept / np.sqrt(np.where(kept, spectrum, 1)))[:, None]
        # Degrees of freedom are those of the likeliest scenario.
        self._usual = int(basis.shares.argmax())
        self._rows, self._rank = rows[self._usual], int(kept[self._usual].sum())

    def _variances(self, targets: Array) -> Array:
        variances = np.square(self._inverse_root.mT @ targets).sum(axis=1)
        return np.where(estimable(self._information, targets), variances, np.nan)

    def errors(self, targets: Array) -> Values:
        return np.sqrt(self.basis.shares @ self._variances(targets))

    def powers(self, targets: Array, sizes: Values) -> Values:
        """Of the two-sided test of each combination, if it has this size."""
        shifts = sizes**2 / self._variances(targets)
        return self.basis.shares @ _power(shifts, 1, self._degrees(targets[self._usual]))

    def f_test(self, targets: Array, patterns: Array) -> tuple[float, float]:
        """The error's degrees of freedom, and the power to find that these are not all zero.

        The power is the least for the given `patterns`, which are rows of their values.
        """
        if not estimable(self._information, targets).all():
            return np.nan, np.nan
        _, roots, axes = np.linalg.svd(self._inverse_root.mT @ targets, full_matrices=False)
        shifts = np.square(patterns @ axes.mT / roots[:, None]).sum(axis=2).min(axis=1)
        each = self._degrees(targets[self._usual] @ axes[self._usual].T)
        # Fai and Cornelius (1996) match the mean of F, which it has beyond two degrees.
        degrees = each.min()
        if 2 < degrees < each.max():
            degrees = 2 + 1 / np.mean(1 / (each - 2))
        return float(degrees), float(self.basis.shares @ _power(shifts, len(each), degrees))

    def _degrees(self, targets: Array) -> Values:
        """Of each one's error, by Satterthwaite if blocks are random; infinite if σ is known."""
        layout = self.layout
        if self.basis.model.noise in ("binary", "count"):
            return np.full(targets.shape[1], np.inf)
        if layout.block is None or layout.ratio is None:
            blocks = 1 if layout.block is None else len(layout.starts)
            left = self.basis.responses * (layout.counts.sum() - blocks + 1) - self._rank
            return np.full(targets.shape[1], float(left))
        (whitened, fisher), factor = self._reml, self._inverse_root[self._usual].T @ targets
        estimators = whitened @ factor
        slopes = np.array([(estimators * part).sum(axis=0) for part in self._parts(estimators)])
        spread = (slopes * np.linalg.solve(fisher, slopes)).sum(axis=0)
        return 2 * np.square(factor).sum(axis=0) ** 2 / np.maximum(spread, 1e-300)

    @functools.cached_property
    def _reml(self) -> tuple[Array, Array]:
        """V⁻¹X·H, and the information about the two variances."""
        rows, count = self._rows, len(self._rows) * self.basis.responses
        units = np.eye(count).reshape(len(rows), self.basis.responses, count)
        whitened = self.layout.weighed(rows).reshape(count, -1) @ self._inverse_root[self._usual]
        parts = self._parts(
            self.layout.weighed(units).reshape(count, count) - whitened @ whitened.T
        )
        fisher = np.array([[np.vdot(a.T, b) / 2 for a in parts] for b in parts])
        return whitened, fisher + NULL * count * np.eye(2)

    def _parts(self, matrix: Array) -> list[Array]:
        """Times the derivative of V in each of the two variances."""
        totals = self.layout.totals(matrix.reshape(len(self._rows), -1), 0)
        return [matrix, totals.reshape(matrix.shape)]


def _power(shifts: Array, count: int, degrees: Values | float) -> Array:
    """Of an F test of so many combinations with these noncentralities."""
    special, capped = scipy.special, np.minimum(shifts, CERTAIN)
    if np.isinf(degrees).all():
        return 1 - special.chndtr(special.chdtri(count, LEVEL), count, capped)
    degrees = np.where(np.greater_equal(degrees, FEWEST_DEGREES), degrees, np.nan)
    missed = special.ncfdtr(count, degrees, capped, special.fdtri(count, degrees, 1 - LEVEL))
    # Far in its tail the distribution function underflows to NaN.
    return 1 - np.where(np.isnan(missed) & np.isfinite(shifts + degrees), 0, missed)
