"""The run sheet as a picture, where its factors fit on a page."""

from __future__ import annotations

import numpy as np

from fwcli.core.view import Layer, View
from fwcli.problems.design.sheet.search import Found
from fwcli.problems.design.views import is_mixture


def sheet_views(found: Found) -> list[View]:
    """One for up to two factors that are numbers, or three proportions; otherwise none."""
    factors, layout = found.space.lattice.factors, found.space.layout
    region = factors.region
    varied = np.flatnonzero(region.lower < region.upper)
    names, points = [region.names[axis] for axis in varied], found.points[:, varied]
    ternary = len(varied) == 3 and is_mixture(found.space.basis.survey.points[:, varied])
    if factors.labels or not (ternary or 1 <= len(varied) <= 2):
        return []
    layers = []
    for label, rows in (("new runs", ~layout.given), ("existing runs", layout.given)):
        if rows.any():
            places, group = np.unique(points[rows], axis=0, return_inverse=True)
            counts = np.bincount(group.ravel(), layout.counts[rows])
            label = label if layout.given.any() else ""
            if len(varied) == 1:
                layers.append(Layer("stems", places[:, 0], counts, label=label))
            else:
                layers.append(Layer("points", places[:, -2], places[:, -1], counts, label))
    title = f"Run sheet: {layout.counts.sum():,} runs"
    if len(varied) == 1:
        return [View("run_sheet", title, names[0], "runs", layers)]
    corners = names if ternary else ()
    return [
        View("run_sheet", f"{title}, area by number", names[-2], names[-1], layers, corners=corners)
    ]
