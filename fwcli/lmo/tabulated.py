"""A scan of a linear loss in one coordinate, whose many features are tabulated once.

h is a weighted sum of the features. On a mesh that resolves each of them it can have no narrower
dip, whatever the weights, so that mesh stands in for the closing sweep, which would be dear.
"""

from __future__ import annotations

import numpy as np

from fwcli.core.arrays import Array, Points, Values, blockwise
from fwcli.core.domain import Box, lattice, widths
from fwcli.core.linear import SmoothLinearLoss
from fwcli.core.measure import Measure
from fwcli.core.parts import Estimate, Step
from fwcli.engine.search.descent import differenced
from fwcli.engine.search.minima import Function, Mesh, minima

# With fewer features, h is cheap enough for the general search and its sweep.
MANY_FEATURES = 256
# Meshes tried in turn, while their table has at most so many entries (128 MB).
MESHES, MOST_ENTRIES = (257, 1025, 4097), 1 << 24
# A resolved feature has second differences under this share of its range: a Gaussian at σ/4.
MOST_CURVATURE = 0.06

_TABLE = "lmo.table"


def resolving(step: Step, influence: Estimate) -> tuple[Points, Array] | None:
    """A mesh that resolves every feature of the run's problem, and the features on it."""
    problem = step.problem
    if influence.problem is not problem or not isinstance(problem, SmoothLinearLoss):
        return None
    if step.cache.get(_TABLE, (None,))[0] is not problem:
        step.cache[_TABLE] = problem, _tabulated(problem)
    return step.cache[_TABLE][1]


def _tabulated(problem: SmoothLinearLoss) -> tuple[Points, Array] | None:
    domain, width = problem.domain, problem.width
    if domain.dim > 1 or width < MANY_FEATURES or not isinstance(domain, Box):
        return None
    for count in (count for count in MESHES if count * width <= MOST_ENTRIES):
        table = blockwise(problem.features, mesh := lattice(domain, count), width)
        with np.errstate(invalid="ignore"):
            seconds = np.diff(table, 2, axis=0)
            largest = np.maximum(seconds.max(axis=0), -seconds.min(axis=0))
            # A feature that is zero all over the mesh may lie between its points.
            seen = table.any(axis=0) & (largest <= MOST_CURVATURE * np.ptp(table, axis=0))
        if seen.all():
            return mesh, table
    return None


def scan(step: Step, measure: Measure, influence: Estimate) -> tuple[Points, Values] | None:
    """Local minimisers of h and h at them; None if no mesh resolves the features."""
    problem, found = step.problem, resolving(step, influence)
    if found is None or influence.gradient is None or not isinstance(problem, SmoothLinearLoss):
        return None
    mesh, heights = found[0], found[1] @ problem.loss_slope(problem.mean(measure))
    if not np.isfinite(heights).all():
        return None
    domain = problem.domain
    taylor = differenced(influence.gradient, domain, 2 * widths(domain) / len(mesh))
    h = Function(influence.value, domain, taylor=taylor, unit=float(np.ptp(heights)))
    return minima(h, Mesh(mesh, heights.shape, heights))
