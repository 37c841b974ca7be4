"""What a sheet promises for each parameter: its standard error, and the power of its test."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import scipy

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.problem import Columns
from fwcli.formulas.language.polynomial import polynomial
from fwcli.problems.design.models.factors import Factors
from fwcli.problems.design.models.terms import Term
from fwcli.problems.design.sheet.space import NULL, Space, estimable

# Of the two-sided test of each parameter.
LEVEL = 0.05
# With fewer degrees of freedom for its error, a parameter has no test.
FEWEST_DEGREES = 0.5
# The power at this noncentrality is 1 for any degrees of freedom.
CERTAIN = 1e5


def coding(terms: Sequence[Term], factors: Factors) -> Array | None:
    """The coefficients for factors scaled to [−1, 1], as columns that combine the user's.

    None if scaling changes nothing, or would change the model: in a mixture, or unless the terms
    are products of powers, with all their lower terms.
    """
    region, box = factors.region, factors.box or factors.region
    if not terms or (factors.constraints is not None and factors.constraints.equal.any()):
        return None
    places, sizes = {}, []
    for place, term in enumerate(terms):
        if len(expanded := polynomial(term.plain, region.names) or {}) != 1:
            return None
        ((powers, size),) = expanded.items()
        places[powers, term.levels] = place
        sizes.append(size)
    ends = [(Fraction(a), Fraction(b)) for a, b in zip(box.lower, box.upper, strict=True)]
    columns = np.zeros((len(terms),) * 2, object)
    for (powers, levels), row in places.items():
        series = [
            {n: Fraction(1)} if axis in factors.labels else _binomial(*ends[axis], n)
            for axis, n in enumerate(powers)
        ]
        for lower in itertools.product(*series):
            if (column := places.get((lower, levels))) is None:
                return None
            parts = (part[n] for part, n in zip(series, lower, strict=True))
            columns[row, column] = math.prod(parts) * sizes[row] / sizes[column]
    return None if (columns == np.eye(len(terms))).all() else columns


def _binomial(low: Fraction, high: Fraction, power: int) -> dict[int, Fraction]:
    """x^power in powers of u, which runs from −1 to 1 as x does from low to high."""
    centre, half = (high + low) / 2, (high - low) / 2
    parts = {n: math.comb(power, n) * centre ** (power - n) * half**n for n in range(power + 1)}
    return {n: part for n, part in parts.items() if part}


def parameters(space: Space, sheet: Points) -> Columns:
    """A row for each parameter. A cell is NaN where the sheet cannot estimate or test it."""
    basis, plan, sigma = space.basis, space.plan, space.plan.sigma or 1.0
    rows = space.features(sheet) / space.scale
    information = space.layout.information(rows)
    spectrum, axes = np.linalg.eigh(information)
    kept = spectrum > NULL * spectrum[:, -1:]
    inverse_root = axes * (kept / np.sqrt(np.where(kept, spectrum, 1)))[:, None]
    table: dict[str, Sequence[str] | Values] = {"parameter": list(basis.model.labels)}
    combinations = {"standard_error": np.eye(basis.size), "coded_standard_error": plan.coding}
    for name, columns in combinations.items():
        if columns is not None:
            columns = columns.astype(float) if basis.model.degrees is None else columns
            targets = basis.targets(np.broadcast_to(columns, axes.shape))
            factor = inverse_root.mT @ targets
            errors = np.linalg.norm(factor, axis=1)
            errors[~estimable(information, targets)] = np.nan
            table[name] = sigma * np.sqrt(basis.shares @ errors**2)
    if plan.effects is not None:  # of the coded coefficients, if there are any
        usual = int(basis.shares.argmax())
        degrees = _degrees(
            space, rows[usual], inverse_root[usual][:, kept[usual]], factor[usual][kept[usual]]
        )
        table["power"] = basis.shares @ _power(plan.effects / (sigma * errors), degrees)
    return table


def _degrees(space: Space, rows: Array, inverse_root: Array, factor: Array) -> Values | None:
    """Of each parameter's error, by Satterthwaite if blocks are random; None if σ is known."""
    layout, responses = space.layout, space.basis.responses
    if space.basis.model.noise in ("binary", "count"):
        return None
    if layout.block is None or layout.ratio is None:
        blocks = 1 if layout.block is None else len(layout.starts)
        left = responses * (layout.counts.sum() - blocks + 1) - inverse_root.shape[1]
        return np.full(space.basis.size, float(left))
    count = len(rows) * responses
    units = np.eye(count).reshape(len(rows), responses, count)
    whitened = layout.weighed(rows).reshape(count, -1) @ inverse_root
    residual = layout.weighed(units).reshape(count, count) - whitened @ whitened.T
    estimators = whitened @ factor

    def by_component(matrix: Array) -> list[Array]:
        """Times the derivative of V in each of the two variances."""
        return [matrix, layout.totals(matrix.reshape(len(rows), -1), 0).reshape(matrix.shape)]

    parts = by_component(residual)
    fisher = np.array([[np.vdot(a.T, b) / 2 for a in parts] for b in parts])
    slopes = np.array([(estimators * part).sum(axis=0) for part in by_component(estimators)])
    spread = np.linalg.solve(fisher + NULL * count * np.eye(2), slopes)
    return (
        2 * np.square(factor).sum(axis=0) ** 2 / np.maximum((slopes * spread).sum(axis=0), 1e-300)
    )


def _power(shifts: Array, degrees: Values | None) -> Array:
    special = scipy.special
    if degrees is None:
        critical = special.ndtri(1 - LEVEL / 2)
        return special.ndtr(shifts - critical) + special.ndtr(-shifts - critical)
    degrees = np.where(degrees >= FEWEST_DEGREES, degrees, np.nan)
    critical = special.fdtri(1, degrees, 1 - LEVEL)
    missed = special.ncfdtr(1, degrees, np.minimum(shifts**2, CERTAIN), critical)
    # Far in its tail the distribution function underflows to NaN.
    return 1 - np.where(np.isnan(missed) & np.isfinite(shifts + degrees), 0, missed)
