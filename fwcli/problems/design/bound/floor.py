"""A lower bound on the best J: by a proof where there is one, and otherwise by a hard search."""

from __future__ import annotations

import contextlib
import math
from typing import NamedTuple

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Points, Values
from fwcli.core.errors import BudgetSpent
from fwcli.core.measure import Measure
from fwcli.core.problem import GapKind
from fwcli.core.rounding import EPSILON
from fwcli.problems.design.bound.proof import prove
from fwcli.problems.design.criteria.smooth import Dual, Local
from fwcli.problems.design.models.basis import Basis, heights
from fwcli.problems.design.search import climb, most_climbs, scour
from fwcli.problems.regions.candidates import Candidates

# What rounding may hide from J, per regressor and unit of condition number.
ROUNDING = 2 * EPSILON
# A proof above the tolerance still counts if its gap is at most this many times the one found.
LOOSEST = 2.0

SEARCHED = (
    "The efficiency bound is searched, not proved: {}. It holds unless the search missed a peak "
    "of the sensitivity."
)

LATE = "stop.seconds ran out before a proof or a thorough search"


class Standing(NamedTuple):
    """The design that is judged."""

    measure: Measure
    objective: float
    local: Local
    rival: Measure | None  # a design of the user's, whose points the search must try


class Floor(NamedTuple):
    value: float
    gap: float  # the g that makes order/(order + g) the design's efficiency bound
    kind: GapKind
    peaks: Points | None  # of the sensitivity, where the usual search may not find them
    note: str = ""
    hasty: bool = False  # whether time ran out before it was either proved or searched hard


def floor_of(
    basis: Basis,
    dual: Dual,
    found: tuple[Points, Values],
    standing: Standing,
    tolerance: float | None,
    rng: np.random.Generator,
) -> Floor:
    """`found` are the peaks that the usual search gave, and their heights.

    With no tolerance, those are taken on trust.
    """
    (points, tops), root, most = found, dual.root, most_climbs(basis)
    rounding = _rounding(basis, standing.measure, standing.local)

    def gap(floor: float) -> float:
        return dual.order * math.expm1(min(max(standing.objective - floor, 0) / dual.order, 700))

    def concluded(peak: float, obstacle: str = "") -> Floor:
        value = dual.floor(peak) - (0 if obstacle else rounding)
        hints = points[:most] if tops[0] > found[1][0] else None
        note = obstacle and SEARCHED.format(obstacle)
        size = gap(value) if math.isfinite(standing.objective) else math.inf
        return Floor(value, size, "searched" if obstacle else "proved", hints, note)

    if isinstance(basis.region, Candidates):
        differenced = "the model's derivatives are computed numerically"
        return concluded(tops[0], differenced if basis.model.differenced else "")
    if tolerance is None:
        return concluded(tops[0], "none was asked for")._replace(note="")
    proof = prove(basis, root, float(tops[0]), tolerance)
    with contextlib.suppress(BudgetSpent):
        if len(proof.peaks):
            starts = _highest(basis, dual, proof.peaks)
            points, tops = climb(basis, root, np.vstack([starts, points[:1]]))
    obstacle = proof.obstacle
    if not obstacle:
        proved = concluded(proof.ceiling)
        if proved.gap <= max(tolerance, LOOSEST * gap(dual.floor(tops[0]))):
            return proved
        obstacle = f"rounding lets a proof show only a gap of {proved.gap:.1g}"
    with contextlib.suppress(BudgetSpent):
        if standing.rival is not None:
            starts = _highest(basis, dual, standing.rival.atoms)
            points, tops = climb(basis, root, np.vstack([starts, points[:most]]))
        if not clock.expired():
            starts = scour(basis, root, np.vstack([standing.measure.atoms, points[:1]]), rng)
            points, tops = climb(basis, root, np.vstack([starts, points[:most]]))
    return (
        concluded(tops[0], LATE)._replace(hasty=True)
        if clock.expired()
        else concluded(tops[0], obstacle)
    )


def _rounding(basis: Basis, measure: Measure, local: Local) -> float:
    """The error of J itself. To first order, an error in f changes it as it does the mean of d."""
    conditioning = basis.conditioning + float(np.linalg.cond(local.inverse_root).max())
    doubts = heights(basis.model.doubt(measure.atoms), np.abs(basis.whitener @ local.root))
    return ROUNDING * basis.size * conditioning + 2 * math.sqrt(
        local.level * measure.weights @ doubts
    )


def _highest(basis: Basis, dual: Dual, points: Points) -> Points:
    return points[np.argsort(-basis.heights(points, dual.root))[: most_climbs(basis)]]
