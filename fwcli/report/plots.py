"""The plots of one run, in the order in which a reader wants them."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import partial

from fwcli.report.progress import progress_plots
from fwcli.report.solution import atoms_plot, influence_plot
from fwcli.report.style import Plot
from fwcli.report.views import draw_view
from fwcli.runs.contents import Contents

TRACES = ("objective", "gap", "atom_count")


def answer_plots(run: Contents) -> list[Plot]:
    """The problem's own views, then the atoms, unless a view has that name."""
    own = [plot for plot in _views(run) if not plot.diagnostic]
    return [*own, *([] if _has_view(run, "atoms") else atoms_plot(run))]


def diagnostic_plots(run: Contents, still: bool = False) -> list[Plot]:
    """Traces that do not change come only with `still`. An applied fit has no diagnostics."""
    if "status" not in run.summary:
        return []
    own = [plot for plot in _views(run) if plot.diagnostic]
    usual = [] if _has_view(run, "influence") else influence_plot(run)
    hidden = {view.name for view in run.views if not (view.layers or view.panels)}
    return [*own, *usual, *(p for p in progress_plots(run, still) if p.name not in hidden)]


def _has_view(run: Contents, name: str) -> bool:
    return any(view.name == name for view in run.views)


def _views(run: Contents) -> Iterator[Plot]:
    """An empty one draws nothing, and so only removes the usual plot of its name."""
    taken = set(TRACES)
    for view in (view for view in run.views if view.layers or view.panels):
        name = re.sub(r"[^\w-]", "_", view.name)
        while name in taken:
            name = f"problem_{name}"
        taken.add(name)
        diagnostic = view.diagnostic or name == "influence"
        yield Plot(
            name, view.title, partial(draw_view, view), view.caption, diagnostic, bool(view.panels)
        )
