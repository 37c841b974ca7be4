"""A proved ceiling on the sensitivity over a region. docs/design-reference.md has the argument."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Points, blocks, mesh_of
from fwcli.core.rounding import EPSILON
from fwcli.engine.proof import bernstein, prover
from fwcli.engine.proof.prover import Bound
from fwcli.formulas import Expression, FormulaSum, Program, add, symbol
from fwcli.formulas.language.expression import substituted
from fwcli.problems.design.bound.patches import Patches, cover
from fwcli.problems.design.models.basis import Basis
from fwcli.problems.design.models.model import Model, Unprovable
from fwcli.problems.design.models.polynomial import PolynomialModel
from fwcli.problems.regions.region import describe

# A cell has 5⁶ coefficients for a quadratic in six factors, and 25² for a formula in two.
POLYNOMIAL_DIMENSIONS, FORMULA_DIMENSIONS = 6, 2
# Values of a polynomial sensitivity that a proof may start from: a fraction of a second's work.
MOST_VALUES = 1 << 21
# A formula has a proof for each combination of levels, and they share some seconds' operations.
MOST_PATCHES = 256
OPERATIONS = 1e9

LIMITS = {
    "time": "stop.seconds ran out before a proof ended",
    "cells": "a proof needs too many cells here",
    "budget": "a proof needs too many evaluations here",
}


class Proof(NamedTuple):
    ceiling: float  # infinite if there is no proof
    peaks: Points  # where d was seen above its known height
    obstacle: str = ""  # why there is none


def prove(basis: Basis, root: Array, height: float, tolerance: float) -> Proof:
    """Bound ‖f(x)·root‖², which is known to reach this height, to about the tolerance."""
    model, roots = basis.model, basis.whitener @ root
    ceiling, peaks = height, [basis.survey.points[:0]]
    if basis.obstacle:
        return Proof(math.inf, peaks[0], basis.obstacle)
    if isinstance(model, PolynomialModel):
        bounds = _of_polynomial(model, roots[0], height, tolerance)
    else:
        bounds = _of_formula(model, roots, height, tolerance)
    try:
        for found in bounds:
            ceiling = max(ceiling, found.upper)
            peaks.append(basis.region.project(found.peaks))
            if found.limit is not None:
                raise Unprovable(LIMITS[found.limit])
            if not found.upper < math.inf:
                place = "" if found.pole is None else f" near {describe(basis.region, found.pole)}"
                raise Unprovable(f"the formula as written has no bound{place}")
    except Unprovable as obstacle:
        basis.obstacle = "" if clock.expired() else str(obstacle)
        return Proof(math.inf, np.concatenate(peaks), str(obstacle))
    return Proof(ceiling, np.concatenate(peaks))


def _of_polynomial(
    model: PolynomialModel, root: Array, height: float, tolerance: float
) -> Iterator[Bound]:
    region, orders = model.region, model.degrees
    # d is convex along a factor that enters linearly, so on a box its ends are enough.
    curved = [axis for axis in region.moving if orders[:, axis].max() > 1]
    covered = cover(region, curved, POLYNOMIAL_DIMENSIONS, MOST_VALUES // region.dim)
    series = model.coefficients @ root
    # The series is rounded, which makes d another polynomial nearby.
    sizes = (np.abs(model.coefficients) @ np.abs(root)).sum(axis=0)
    apart = EPSILON * len(root) * float(np.linalg.norm(sizes))
    for patches in covered:
        values = _on_nodes(model, series, patches)
        # No Chebyshev product exceeds 1, and Markov's inequality bounds what a node's error does.
        slips = len(series) / 2 + (2 + patches.dim) * np.square(orders).sum(axis=1)
        off, top = EPSILON * float(np.linalg.norm(slips @ np.abs(series))), float(values.max())
        error = off * (2 * math.sqrt(top) + off) + EPSILON * series.shape[1] * top
        found = bernstein.bound(values, error, height, tolerance)
        corners = patches.corners[found.peaks[:, 0].astype(int)]
        peaks = patches.at(corners, found.peaks[:, None, 1:])[:, 0]
        yield Bound((math.sqrt(found.upper) + apart) ** 2, peaks, found.limit)


def _on_nodes(model: PolynomialModel, series: Array, patches: Patches) -> Array:
    """d on each patch's mesh, placed in coded units to keep its digits on [1e6, 1e6 + 2]."""
    region, orders = model.region, model.degrees
    if patches.axes is None:
        degrees = [2 * max(int(orders[:, region.moving].sum(axis=1).max()), 1)] * patches.dim
    else:
        degrees = (2 * orders[:, patches.axes].max(axis=0)).tolist()
    shape = (len(patches.corners), *(degree + 1 for degree in degrees))
    if math.prod(shape) > MOST_VALUES:
        raise Unprovable("the polynomial has too many coefficients for a proof")
    cube, corners = mesh_of(list(map(bernstein.nodes, degrees))), model.coded(patches.corners)
    values = np.empty((len(corners), len(cube)))
    for some in blocks(len(corners), len(cube) * len(series)):
        for part in blocks(len(cube), len(series)):
            if clock.expired():
                raise Unprovable(LIMITS["time"])
            coded = patches.at(corners[some], cube[part])
            projected = model.products(coded.reshape(-1, region.dim)) @ series
            values[some, part] = np.einsum("mr,mr->m", projected, projected).reshape(len(coded), -1)
    return values.reshape(shape)


def _sensitivity(model: Model, roots: Array) -> tuple[Expression, dict[str, Array]]:
    """Each scenario is a row of a sum, with its root in columns that no user can have named."""
    _, size, rank = roots.shape
    columns = dict(zip(model.scenarios.inputs, model.scenarios.values.T, strict=True))
    columns |= {f"`{k},{r}": roots[:, k, r] for k in range(size) for r in range(rank)}
    parts = (
        add(*(symbol(f"`{k},{r}") * f for k, f in enumerate(row) if roots[:, k, r].any()))
        for row in model.formulas()
        for r in range(rank)
    )
    return add(*(part**2 for part in parts)), columns


def _of_formula(model: Model, roots: Array, height: float, tolerance: float) -> Iterator[Bound]:
    region, (_, size, rank), (parts, constant) = model.region, roots.shape, model.parts(roots)
    sums = [(*_sensitivity(part, own), np.ones(len(own))) for part, own in parts]
    covered = cover(region, list(region.moving), FORMULA_DIMENSIONS, MOST_PATCHES)
    budget = OPERATIONS / (model.responses * size * (5 + rank)) / len(sums)
    for patches in covered:
        for corners in patches.corners:
            box, factors = patches.chart(region, corners)
            totals = [
                FormulaSum([substituted(whole, factors)], ones, box.names, columns, budget)
                for whole, columns, ones in sums
            ]
            found = prover.bound(totals, box, height - constant, tolerance, unit=height)
            budget = min(total.budget for total in totals)
            place = Program(list(factors.values()), box.names)
            pole = None if found.pole is None else place(found.pole[:, None])[0]
            yield Bound(found.upper + constant, place(found.peaks.T), found.limit, pole)
