"""The second prior behind the default's intervals.

The data cannot tell the null from a narrow component, nor a few sharp components from one broad
one, and the fit prefers the sharp. Its intervals are then too short, down to a point. So the prior
is fitted again with a floor under every scale, the null's too: the widest floor that the data
hardly object to. These fits count no null rows. An interval is the hull of those under the
two priors.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fwcli.core.arrays import Array, Values
from fwcli.core.domain import Box
from fwcli.core.errors import BudgetSpent
from fwcli.core.measure import Measure
from fwcli.core.unknowns import Fit, Refit, Shared
from fwcli.problems.shrinkage.likelihood import NullLikelihood
from fwcli.problems.shrinkage.model import Model
from fwcli.problems.shrinkage.noise import Estimates
from fwcli.problems.shrinkage.placed import Placed
from fwcli.problems.shrinkage.posterior.prior import Prior, Wider
from fwcli.problems.shrinkage.posterior.slabs import Normals
from fwcli.problems.shrinkage.shapes import Components

# The log-likelihood that the floor may cost: what a likelihood-ratio test at 5% allows. With
# effects a fifth of their errors, a cost of 1 left one data set in eight covered under 93%.
COST = 1.92
# The search ends at a floor whose cost is within this factor of that, or after so many fits, which
# find a floor among five decades to about 2%.
NEAR_ENOUGH, MOST_FITS = 1.25, 9
# Each fit's log-likelihood is within this of its greatest.
PRECISION = 0.05


@dataclass(frozen=True)
class Floors:
    """The problems with a floor under the scales, at any slopes of the log scale.

    `slopes` is None if those are so well known that they may stay as they are. Otherwise they are
    fitted anew, since slopes that suit a prior of no width would rule out any floor.
    """

    at: Callable[[Values], NullLikelihood]  # with no floor
    slopes: Shared | None
    rows: float

    def fixed(self, floor: float, slopes: Values) -> Placed:
        inner = self.at(slopes)
        parts = inner.parts
        shape, ends = replace(parts.shape, floor=floor), (parts.box.lower[0], parts.box.upper[0])
        floored = Components(shape, parts.centre, parts.null, Box(*shape.extent(*ends)), floor)
        return Placed(inner.unpulled(floored))


class _Floored(Placed):
    """One floor's problem, for the profile driver."""

    def __init__(self, floors: Floors, floor: float, slopes: Values) -> None:
        super().__init__(floors.fixed(floor, slopes)._inner)
        self.shared, self.at = lambda: floors.slopes, functools.partial(floors.fixed, floor)


def widened(model: Model, floors: Floors, measure: Measure, refit: Refit) -> Model:
    """By bisection on the floor's logarithm. If the budget ends, the last floor found serves."""
    slopes = np.array([*model.scale_slopes.values()])
    plain = floors.at(slopes)
    shares = plain.row_weights / plain.row_weights.sum()
    # A floor well under the error of the rows' mean costs nothing; one beyond their spread, much.
    precision = floors.rows * float((shares / plain.rows.se**2).sum())
    low = max(0.25 * precision**-0.5, plain.parts.shape.floor)
    high = 4 * max(low, math.sqrt(shares @ plain.rows.y**2))

    def fitted(floor: float, start: Fit) -> Fit:
        return refit(_Floored(floors, floor, start.theta), start, PRECISION / floors.rows)

    found = Fit(measure, 0.0, 0.0, slopes)
    with contextlib.suppress(BudgetSpent):
        found = best = fitted(low, found)
        for _ in range(MOST_FITS):
            trial = fitted(floor := math.sqrt(low * high), found)
            if (cost := floors.rows * (trial.objective - best.objective)) > NEAR_ENOUGH * COST:
                high = floor
                continue
            low, found = floor, trial
            if cost >= COST / NEAR_ENOUGH:
                break
    kept, last = found.measure.pruned(), floors.at(found.theta)
    table = np.column_stack([kept.atoms, kept.weights, np.zeros(len(kept))])
    model = replace(model, floor=low, wider=table.tolist())
    counts = floors.rows * last.row_weights / last.row_weights.sum()
    table[:, 3] = _doubts(model, last.rows, counts)
    tilts = None if floors.slopes is None else (found.theta - slopes).tolist()
    return replace(model, wider=table.tolist(), wider_slopes=tilts)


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
