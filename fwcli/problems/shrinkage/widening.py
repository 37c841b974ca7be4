"""The second prior behind the default's intervals.

The data cannot tell the null from a narrow component, nor a few sharp components from one broad
one, and the fit prefers the sharp. Its intervals are then too short, down to a point. So the prior
is fitted again with a floor under every scale, the null's too: the widest floor that the data
hardly object to. An interval is the hull of those under the two priors.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy

from fwcli.core.arrays import Array
from fwcli.core.domain import Box
from fwcli.core.errors import BudgetSpent
from fwcli.core.measure import Measure
from fwcli.core.unknowns import Fit, Refit
from fwcli.problems.shrinkage.likelihood import NullLikelihood
from fwcli.problems.shrinkage.model import Model
from fwcli.problems.shrinkage.noise import Estimates
from fwcli.problems.shrinkage.placed import Placed
from fwcli.problems.shrinkage.prior import Prior, Wider
from fwcli.problems.shrinkage.shapes import Components
from fwcli.problems.shrinkage.slabs import Normals

# The log-likelihood that the floor may cost.
COST = 1.0
# The search ends at a floor whose cost is within this factor of that, or after so many fits, which
# find a floor among five decades to about 2%.
NEAR_ENOUGH, MOST_FITS = 1.5, 9
# Each fit's log-likelihood is within this of its greatest.
PRECISION = 0.05


def widened(
    model: Model, inner: NullLikelihood, fit: Fit, refit: Refit, rows: float, null_rows: float
) -> Model:
    """By bisection on the floor's logarithm. If the budget ends, the last floor found serves."""

    def log_likelihood(problem: Placed, measure: Measure) -> float:
        pull = scipy.special.xlogy(null_rows, measure.weights[measure.atoms[:, 1] == 0].sum())
        return float(-(rows + null_rows) * problem.objective(measure) - pull)

    plain = Placed(inner.among(inner.parts))
    best, short = log_likelihood(plain, fit.measure), plain._inner
    # No floor costs less than the error of the rows' mean, or more than their whole spread.
    precision = (rows + null_rows) * float((short.row_weights / short.rows.se**2).sum())
    low = max(0.5 * precision**-0.5, inner.parts.shape.floor)
    high = 4 * max(low, math.sqrt(np.average(short.rows.y**2, weights=short.row_weights)))
    found = low, fit.measure
    for _ in range(MOST_FITS):
        floor = math.sqrt(low * high)
        problem = Placed(inner.among(_floored(inner.parts, floor)))
        try:
            trial = refit(problem, fit, PRECISION / (rows + null_rows))
        except BudgetSpent:
            break
        cost = best - log_likelihood(problem, trial.measure)
        if cost <= NEAR_ENOUGH * COST:
            low, found = floor, (floor, trial.measure)
        else:
            high = floor
        if COST / NEAR_ENOUGH <= cost <= NEAR_ENOUGH * COST:
            break
    floor, measure = found
    measure = measure.pruned()
    table = np.column_stack([measure.atoms, measure.weights, np.zeros(len(measure))])
    model = replace(model, floor=floor, wider=table.tolist())
    table[:, 3] = _doubts(model, short.rows, (rows + null_rows) * short.row_weights)
    return replace(model, wider=table.tolist())


def _floored(parts: Components, floor: float) -> Components:
    shape, ends = replace(parts.shape, floor=floor), (parts.box.lower[0], parts.box.upper[0])
    return Components(shape, parts.centre, parts.null, Box(*shape.extent(*ends)), floor)


def _doubts(model: Model, rows: Estimates, counts: Array) -> Array:
    """The variance of each component's location, as the mean of the rows that it explains.

    Without it, a far row that has a component to itself would seem to be confirmed by the prior.
    """
    wider = wider_prior(model)
    assert wider is not None

    def information(part: Estimates) -> Array:
        shares = wider.on(part).shares(part)[1]
        return (shares / (part.layers[1] ** 2 + wider.slab.spreads**2)).sum(axis=1)

    total = Prior(0.0, 0.0, wider.slab).by_blocks(information, rows) @ counts
    pinned = model.has_null & (np.array(model.wider)[:, 0] == model.null)
    return np.where(pinned, 0, 1 / np.maximum(total, 1e-150))


def wider_prior(model: Model) -> Wider | None:
    if model.wider is None or model.floor is None:
        return None
    locations, scales, weights, doubts = np.array(model.wider).T
    slab = Normals.of(weights, locations - model.centre, np.maximum(scales, model.floor))
    return Wider(replace(slab, doubts=doubts[:, None, None]), scales[:, None, None] == 0)
