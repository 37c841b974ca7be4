"""A found sheet as summary entries and tables."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fwcli.core.problem import Columns, GapKind
from fwcli.problems.design.sheet.precision import parameters
from fwcli.problems.design.sheet.search import MET, Found
from fwcli.problems.design.sheet.specimens import specimens

UNBLOCKED = (
    "The weighted design, its efficiency bound and any scored efficiency are for completely "
    "randomised runs. They say nothing of the run sheet, whose criterion allows for its blocks."
)
BEATEN = (
    "The run sheet is better than the weighted design's bound allows, so the search for that bound "
    "missed a peak. Use the sheet, and disregard the gap and the efficiency bound."
)
UNPROVED = "the best found, not proved optimal"


def entries(
    found: Found, floor: float, kind: GapKind, value_of: Callable[[float], float]
) -> dict[str, Any]:
    """Random blocks have no efficiency: the weighted optimum takes no account of their variance."""
    space = found.space
    shown = {
        "run_sheet_status": _status(found, kind),
        "run_sheet_criterion_value": value_of(found.value),
    }
    if found.value < floor - space.criterion.order * MET:
        return shown | {"run_sheet_status": UNPROVED, "caution": BEATEN}
    if space.plan.ratio:
        return shown | {"caution": UNBLOCKED}
    efficiency = math.exp(min(floor - found.value, 0) / space.criterion.order)
    return shown | {"run_sheet_efficiency": efficiency}


def _status(found: Found, kind: GapKind) -> str:
    if not (found.met or found.met_unrounded) or kind == "estimated":
        return UNPROVED + ", when stop.seconds ran out" * found.hurried
    rounding = "" if found.met else " but for rounding"
    if kind == "proved":
        return f"proved optimal{rounding}"
    return f"optimal{rounding}, unless the search for the bound missed a peak"


def tables(found: Found, rng: np.random.Generator) -> dict[str, Columns]:
    return {"run_sheet": _runs(found, rng), "parameters": parameters(found.space, found.points)}


def _runs(found: Found, rng: np.random.Generator) -> Columns:
    """Block by block, in random order within each. Runs already made come first, as they were."""
    plan, layout = found.space.plan, found.space.layout
    rows = np.repeat(np.arange(len(layout.counts)), layout.counts)
    made = layout.given[rows] & (plan.existing is not None and plan.existing.made)
    turns = np.where(made, rows - len(rows), rng.permutation(len(rows)))
    block = np.zeros(len(rows), int) if layout.block is None else layout.block
    rows = rows[np.lexsort((turns, block))]
    before = {"run": np.arange(1, len(rows) + 1)}
    before |= {} if layout.block is None else {"block": block[rows] + 1}
    after = {} if plan.existing is None else {"existing": layout.given[rows]}
    lattice, points = found.space.lattice, found.points
    if not lattice.factors.cells:
        return lattice.factors.columns(points[rows], before, after)
    known = {} if plan.existing is None else plan.existing.cells
    used = specimens(lattice, points, layout.given, known, once=not plan.repeats)
    return lattice.factors.columns(points[rows], before, after, used[rows])
