"""A sheet as pictures: its runs, and the correlations between its terms."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fwcli.core.arrays import Array
from fwcli.core.view import Layer, View
from fwcli.problems.design.models.basis import Basis
from fwcli.problems.design.models.factors import Factors
from fwcli.problems.design.rating.aliasing import Correlations
from fwcli.problems.design.sheet.plan import Sheet
from fwcli.problems.design.views import is_mixture, outline

# More rows or terms than this cannot be told apart on a page.
MOST_RUNS, MOST_TERMS = 120, 45
# A mixture whose bounds leave a smaller share of each side of the triangle is magnified.
SMALL_MIXTURE = 0.5


def sheet_view(
    name: str, title: str, sheet: Sheet, order: Array, factors: Factors, basis: Basis
) -> View:
    """Points where the factors fit on a page, and otherwise each run's settings in this order."""
    region, layout = factors.region, sheet.layout
    varied = np.flatnonzero(region.lower < region.upper)
    names, points = [region.names[axis] for axis in varied], sheet.points[:, varied]
    title = f"{title}: {layout.counts.sum():,.0f} runs"
    ternary = len(varied) == 3 and is_mixture(basis.survey.points[:, varied])
    if factors.labels or layout.block is not None or not (ternary or 1 <= len(varied) <= 2):
        return _settings(name, title, sheet, order, factors)
    layers = [] if len(varied) == 1 else outline(region, varied.tolist())
    for label, rows in (("new runs", ~layout.given), ("existing runs", layout.given)):
        if rows.any():
            places, group = np.unique(points[rows], axis=0, return_inverse=True)
            counts = np.bincount(group.ravel(), layout.counts[rows])
            label = label if layout.given.any() else ""
            if len(varied) == 1:
                layers.append(Layer("stems", places[:, 0], counts, label=label))
            else:
                layers.append(Layer("points", places[:, -2], places[:, -1], counts, label))
    if len(varied) == 1:
        return View(name, title, names[0], "runs", layers)
    caption, low = "Each mark's area is in proportion to its number of runs.", region.lower[varied]
    if ternary and (side := 1 - low.sum()) < SMALL_MIXTURE:
        layers = [replace(k, x=(k.x - low[1]) / side, y=(k.y - low[2]) / side) for k in layers]
        names = [f"{name} = {least + side:g}" for name, least in zip(names, low, strict=True)]
        caption += " The scales are pseudo-components, which are 0 at the lower bounds."
    view = View(name, title, names[-2], names[-1], layers, caption=caption)
    if ternary:
        return replace(view, corners=names)
    return replace(view, equal_axes=region.curved and not np.ptp(region.sides[varied]))


def _settings(name: str, title: str, sheet: Sheet, order: Array, factors: Factors) -> View:
    region, rows = factors.region, order[:MOST_RUNS]
    varied = np.flatnonzero((region.lower < region.upper) | (region.lower == region.upper).all())
    coded = (2 * (sheet.points[rows] - region.lower) / region.sides - 1)[:, varied]
    runs, label = np.arange(1.0, len(rows) + 1), "lowest or first level (−1) to highest or last (1)"
    layers = [Layer("image", runs, np.arange(len(varied)), coded.T, label, z_limits=(-1, 1))]
    caption = "Each column is a run, and its colours are the settings of the factors."
    if (block := sheet.layout.block) is not None:
        ends = np.flatnonzero(np.diff(block[rows])) + 1.5
        layers.append(Layer("rule", ends, np.empty(0), np.ones(len(ends)), colour="orange"))
        caption += f" Lines part the {'blocks' if sheet.layout.ratio is None else 'whole plots'}."
    title += f", the first {MOST_RUNS} drawn" * (len(order) > MOST_RUNS)
    names = [region.names[axis] for axis in varied]
    return View(name, title, "run", "", layers, y_categories=names, caption=caption)


def correlation_views(name: str, title: str, found: Correlations) -> list[View]:
    """None for a single term. Of many left-out terms, the most correlated are drawn."""
    table, fitted = np.abs(found.table), found.fitted
    if len(table) < 2:
        return []
    worst = np.where(np.arange(len(table)) < fitted, np.inf, table[:fitted].max(axis=0, initial=0))
    kept = np.sort(np.argsort(-worst, kind="stable")[:MOST_TERMS])
    names, places = [found.names[k] for k in kept], np.arange(len(kept), dtype=float)
    cells = table[np.ix_(kept, kept)]
    layers = [Layer("image", places, places, cells, "size of the correlation", z_limits=(0, 1))]
    caption = "Terms with a correlation of 0 are estimated apart, and at 1 cannot be told apart."
    if fitted < len(kept):
        edge, none = np.array([fitted - 0.5]), np.empty(0)
        layers += [
            Layer("rule", edge, none, colour="red"),
            Layer("level", none, edge, colour="red"),
        ]
        caption += " The terms beyond the lines are left out of the model."
    caption += f" Of {len(table)} terms, {len(kept)} are drawn." * (len(kept) < len(table))
    return [
        View(
            name,
            title,
            "",
            "",
            layers,
            equal_axes=True,
            categories=names,
            y_categories=names,
            caption=caption,
        )
    ]
