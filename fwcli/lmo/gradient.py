"""The gradient of h in x: the problem's own, or else central differences of h."""

from __future__ import annotations

import numpy as np

from fwcli.core.arrays import Array, Gradient, Influence, Points, Values, blockwise
from fwcli.core.domain import Domain
from fwcli.core.measure import Measure
from fwcli.core.problem import HasGradient, HasInfluence, Problem, offers

# The step, as a share of a side. Rounding then costs 1e-10, and so does a dip a tenth as wide.
STEP = 1e-6


def gradient_of(problem: Problem, measure: Measure) -> Gradient:
    if offers(problem, HasGradient):
        return problem.gradient(measure)
    assert offers(problem, HasInfluence)
    return differenced(problem.influence(measure), problem.domain)


def differenced(influence: Influence, domain: Domain, step: float = STEP) -> Gradient:
    """h is asked for all the points in one call, and for none outside the domain."""
    dim, sides = domain.dim, domain.upper - domain.lower
    shifts = np.vstack([np.zeros(dim), np.eye(dim), -np.eye(dim)])[:, None]

    def both(points: Points) -> Array:
        steps = step * np.where(np.isfinite(sides), sides, np.maximum(np.abs(points), 1))
        probes = domain.project((points + shifts * steps).reshape(-1, dim))
        values = influence(probes).reshape(len(shifts), -1)
        above, below = probes.reshape(len(shifts), -1, dim)[1:].reshape(2, dim, -1, dim)
        apart = np.einsum("jij->ij", above - below)
        with np.errstate(invalid="ignore"):
            rises = (values[1 : 1 + dim] - values[1 + dim :]).T
        return np.column_stack([values[0], rises / np.where(apart > 0, apart, np.inf)])

    def evaluate(points: Points) -> tuple[Values, Points]:
        table = blockwise(both, points, len(shifts) * dim)
        return table[:, 0], table[:, 1:]

    return evaluate
