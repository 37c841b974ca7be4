"""A sheet, found or the user's own, as summary entries, tables and pictures."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fwcli.core.arrays import Array
from fwcli.core.problem import Columns, GapKind
from fwcli.core.view import Excerpt, View
from fwcli.problems.design.rating.picture import correlation_views, sheet_view
from fwcli.problems.design.rating.rater import Rater
from fwcli.problems.design.sheet.plan import Sheet
from fwcli.problems.design.sheet.search import MET, Found
from fwcli.problems.design.sheet.specimens import specimens

UNBLOCKED = (
    "The objective and the gap are those of a weighted design for completely randomised runs. "
    "They say nothing of a sheet in random blocks, whose own criterion allows for them."
)
BEATEN = (
    "The run sheet is better than the weighted design's bound allows, so the search for that bound "
    "missed a peak. Use the sheet, and disregard the gap and the efficiency bound."
)
UNPROVED = "the best found, not proved optimal"
# A summary names so many chains of confounded terms. The table of aliases has the rest.
MOST_CHAINS = 16


@dataclass(frozen=True)
class Rating:
    """A sheet under each model, by name. A single model has the name ''."""

    sheet: Sheet
    raters: Mapping[str, Rater]
    scored: bool  # whether it is the user's
    prefix: str = ""  # of its tables and pictures, where there are two sheets

    def entries(self) -> dict[str, Any]:
        if (aliasing := getattr(self.raters.get(""), "aliasing", None)) is None:
            return {}
        key, (fitted, others) = (
            "scored" if self.scored else "run_sheet",
            aliasing.confounding(self.sheet),
        )
        entries: dict[str, Any] = {f"{key}_confounding": _chains(fitted)}
        if aliasing.left_out is not None:
            entries[f"{key}_confounding_left_out"] = _chains(others)
            entries[f"{key}_largest_alias"] = float(np.abs(aliasing.matrix(self.sheet)).max())
        return entries

    def tables(self) -> dict[str, Columns]:
        if "" in self.raters:
            found = self.raters[""].tables(self.sheet)
        else:
            each = {name: rater.tables(self.sheet) for name, rater in self.raters.items()}
            kinds = dict.fromkeys(kind for tables in each.values() for kind in tables)
            found = {k: _stacked({n: own[k] for n, own in each.items() if k in own}) for k in kinds}
        return {self.prefix + name: table for name, table in found.items()}

    def excerpts(self) -> list[Excerpt]:
        tables, whose = self.tables(), "your sheet" if self.scored else "the run sheet"
        rater = next(iter(self.raters.values()))
        note = "For a normal response, the noise is problem.sigma, or else 1."
        if "coded_standard_error" in tables[self.prefix + "parameters"]:
            note += " Coded factors run from -1 to 1"
            note += (
                ", and proportions are pseudo-components."
                if rater.coding and rater.coding.mixture
                else "."
            )
        if rater.effects is not None:
            note += " Power is for a coded coefficient of problem.effect"
            note += ", or else of the size of the noise." if self.scored else "."
        about = {
            "parameters": (f"What {whose} will estimate", note),
            "f_tests": (
                f"F tests on {whose}",
                "Power is for two levels that lie problem.effect above and below the others, or "
                "for the means that it lists.",
            ),
        }
        return [
            Excerpt(
                title,
                {key.replace("_", " "): cells for key, cells in tables[name].items()},
                note,
                name,
            )
            for kind, (title, note) in about.items()
            if (name := self.prefix + kind) in tables
        ]

    def views(self, order: Array | None = None) -> list[View]:
        """The runs are drawn in this order of the layout's rows, or else as they stand."""
        rater, title = (
            next(iter(self.raters.values())),
            "Your sheet" if self.scored else "Run sheet",
        )
        order = np.arange(len(self.sheet.points)) if order is None else order
        name = "scored_sheet" if self.scored else "run_sheet"
        views = [sheet_view(name, title, self.sheet, order, rater.factors, rater.basis)]
        if "" in self.raters and rater.aliasing is not None:
            found, title = (
                rater.aliasing.correlations(self.sheet),
                f"{title}: correlations between terms",
            )
            views += correlation_views(self.prefix + "correlations", title, found)
        return views


def _chains(chains: list[str]) -> str:
    rest = [f"and {len(chains) - MOST_CHAINS} more"] * (len(chains) > MOST_CHAINS)
    return "; ".join([*chains[:MOST_CHAINS], *rest]) or "none"


def _stacked(tables: Mapping[str, Columns]) -> Columns:
    """The models' tables one below another. A column that one lacks is empty there."""
    sizes = {name: len(next(iter(table.values()))) for name, table in tables.items()}
    stacked = {"model": [name for name, size in sizes.items() for _ in range(size)]}
    for key in dict.fromkeys(key for table in tables.values() for key in table):
        stacked[key] = [
            cell for n, table in tables.items() for cell in table.get(key, [math.nan] * sizes[n])
        ]
    return stacked


def entries(found: Found, floor: float, order: float, kind: GapKind) -> dict[str, Any]:
    """Random blocks have no efficiency: the weighted optimum takes no account of their variance."""
    if found.value < floor - order * MET:
        return {"run_sheet_status": UNPROVED, "caution": BEATEN}
    shown = {"run_sheet_status": _status(found, kind)}
    if found.space.plan.ratio:
        return shown | {"caution": UNBLOCKED}
    return {**shown, "run_sheet_efficiency": math.exp(min(floor - found.value, 0) / order)}


def _status(found: Found, kind: GapKind) -> str:
    if not (found.met or found.met_unrounded) or kind == "estimated":
        return UNPROVED + ", when stop.seconds ran out" * found.hurried
    rounding = "" if found.met else " but for rounding"
    if kind == "proved":
        return f"proved optimal{rounding}"
    return f"optimal{rounding}, unless the search for the bound missed a peak"


def run_order(found: Found, rng: np.random.Generator) -> Array:
    """Block by block, in random order within each. Runs already made come first, as they were."""
    plan, layout = found.space.plan, found.space.layout
    rows = np.repeat(np.arange(len(layout.counts)), layout.counts)
    made = layout.given[rows] & (plan.existing is not None and plan.existing.made)
    turns = np.where(made, rows - len(rows), rng.permutation(len(rows)))
    block = np.zeros(len(rows), int) if layout.block is None else layout.block
    return rows[np.lexsort((turns, block))]


def run_sheet(found: Found, rows: Array) -> Columns:
    plan, layout = found.space.plan, found.space.layout
    before = {"run": np.arange(1, len(rows) + 1)}
    before |= {} if layout.block is None else {"block": layout.block[rows] + 1}
    after = {} if plan.existing is None else {"existing": layout.given[rows]}
    lattice, points = found.space.lattice, found.points
    if not lattice.factors.cells:
        return lattice.factors.columns(points[rows], before, after)
    known = {} if plan.existing is None else plan.existing.cells
    used = specimens(lattice, points, layout.given, known, once=not plan.repeats)
    return lattice.factors.columns(points[rows], before, after, used[rows])
