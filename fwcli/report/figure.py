"""A run's plots as a matplotlib figure, for a notebook or a script."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fwcli.core.errors import require, unknown
from fwcli.report.plots import answer_plots, diagnostic_plots
from fwcli.report.style import PANEL, Plot, Sheet, house_style
from fwcli.runs.contents import Contents

# The main pictures are the first so many, in rows of so many.
MAIN, ACROSS = 4, 2


def figure_of(run: Contents, names: str | Sequence[str] | None, axes: Any) -> Figure:
    if isinstance(names, Axes):
        names, axes = None, names
    places = [] if axes is None else list(np.ravel(np.array(axes, dtype=object)))
    require(
        axes is None or (places and all(isinstance(place, Axes) for place in places)),
        f"ax is a {type(axes).__name__}. Give matplotlib axes, or a list of them.",
    )
    if names is None:
        plots = answer_plots(run)[: len(places) or MAIN]
    else:
        plots = [_named(run, name) for name in ([names] if isinstance(names, str) else names)]
    require(plots, "There is no picture to draw. Name one, or give no name for the main ones.")
    if not places:
        return _arranged(plots)
    require(
        len(places) >= len(plots),
        f"{len(plots)} pictures are named, and ax has room for {len(places)}. Give axes for each.",
    )
    for plot, place in zip(plots, places, strict=False):
        plot.draw(place)
    return places[0].figure.figure  # that of a subfigure is the whole


def _named(run: Contents, name: str) -> Plot:
    """The diagnostics may take work, so they are looked at last."""
    plots = {plot.name: plot for plot in answer_plots(run)}
    if name not in plots:
        plots |= {plot.name: plot for plot in diagnostic_plots(run, still=True)}
    if name not in plots:
        raise unknown("picture", name, plots)
    return plots[name]


def _arranged(plots: Sequence[Plot]) -> Figure:
    """Side by side, but for a grid of panels, which has a row to itself."""
    narrow = [plot for plot in plots if not plot.wide]
    rows = [narrow[at : at + ACROSS] for at in range(0, len(narrow), ACROSS)]
    rows += [[plot] for plot in plots if plot.wide]
    rows.sort(key=lambda row: plots.index(row[0]))
    with house_style():
        sheet = _sheet()
        if len(plots) == 1:
            plots[0].draw(sheet)
            return sheet
        sheet.set_size_inches(ACROSS * PANEL[0], len(rows) * PANEL[1])
        grid, heights = sheet.add_gridspec(len(rows)), []
        for at, row in enumerate(rows):
            band = sheet.add_subfigure(grid[at])
            parts = [band] if row[0].wide else list(band.subfigures(1, ACROSS, squeeze=False)[0])
            for plot, part in zip(row, parts, strict=False):
                plot.draw(part)
            heights.append(max(sheet.heights.get(part, PANEL[1]) for part in parts))
        grid.set_height_ratios(heights)
        sheet.set_figheight(sum(heights))
    return sheet


def _sheet() -> Sheet:
    """pyplot knows it, so that `show` works, unless a notebook would then show it twice."""
    options: dict[str, Any] = {"figsize": PANEL, "layout": "constrained"}
    pyplot = sys.modules.get("matplotlib.pyplot")
    if pyplot is None or "inline" in matplotlib.get_backend():
        return Sheet(**options)
    return pyplot.figure(FigureClass=Sheet, **options)
