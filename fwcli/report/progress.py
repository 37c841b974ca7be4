"""One run's trace: objective, gap and number of atoms against the iteration."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fwcli.core.arrays import Array
from fwcli.core.problem import Columns
from fwcli.report.style import BLUE, COLOURS, GREY, Place, Plot, legend, panels
from fwcli.runs.contents import Contents

MARKED = 40  # a trace this short shows each iterate
LONG = 150  # a trace longer than this gets a logarithmic axis, where a rate is a straight line


def progress_plots(run: Contents, still: bool) -> Iterator[Plot]:
    if not (trace := run.trace):
        return
    if still or _moves(trace["objective"]):
        yield Plot("objective", "Objective", partial(_objective, trace), diagnostic=True)
    residuals = _residuals(run, trace)
    if any(still or _moves(trace[name]) for name in residuals):
        title = " and ".join(residuals.values()).capitalize()
        yield Plot("gap", title, partial(_gap, run, trace, residuals), diagnostic=True)
    if still or _moves(trace["atoms"]):
        yield Plot("atom_count", "Size of the support", partial(_atoms, trace), diagnostic=True)


def _moves(values: Array) -> bool:
    return len(np.unique(values[np.isfinite(values)])) > 1


def count_axis(axes: Axes, largest: float, label: str) -> None:
    """An x axis for a count that starts at zero."""
    axes.set_xlabel(label)
    if largest > LONG:
        axes.set_xscale("symlog", linthresh=1, linscale=0.3)
        axes.set_xlim(left=0)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _curve(axes: Axes, trace: Columns, values: Array, colour: str, label: str = "") -> None:
    marker = "o" if len(values) <= MARKED else ""
    width = 1.5 if len(values) <= LONG else 1
    axes.plot(trace["iteration"], values, color=colour, marker=marker, ms=3, lw=width, label=label)
    count_axis(axes, trace["iteration"].max(), "iteration")


def _objective(trace: Columns, place: Place) -> None:
    (axes,) = panels(place)
    values = trace["objective"]
    _curve(axes, trace, values, BLUE)
    axes.set(title="Objective", ylabel="objective J")
    finite = values[np.isfinite(values)]
    if len(finite) and finite.max() > 100 * finite.min() > 0:
        axes.set_yscale("log")


def _residuals(run: Contents, trace: Columns) -> dict[str, str]:
    estimated = run.summary["gap_kind"] == "estimated"
    labels = {
        "gap": "estimated gap" if estimated else "gap",
        "exact_gap": "gap by the exact h",
        "gradient_norm": "gradient norm",
    }
    return {n: label for n, label in labels.items() if n in trace and np.isfinite(trace[n]).any()}


def _gap(run: Contents, trace: Columns, residuals: dict[str, str], place: Place) -> None:
    (axes,) = panels(place)
    summary = run.summary
    tolerance, closing = summary["stop"].get("gap") or 0, summary["gap"] or 0
    seen = np.append([trace[name] for name in residuals], [tolerance, closing])
    floor = seen[seen > 0].min(initial=1) / 10  # where exact zeros are marked
    zeros = "exactly zero"
    for (name, label), colour in zip(residuals.items(), COLOURS, strict=False):
        values = trace[name]
        _curve(axes, trace, np.where(values > 0, values, np.nan), colour, label)
        if len(at := trace["iteration"][values <= 0]):
            axes.plot(at, np.full(len(at), floor), "v", color=colour, ms=4, label=zeros)
            zeros = ""
    if closing > 0 and closing != trace["gap"][-1]:
        label = f"final gap, {summary['gap_kind']}"
        axes.plot(summary["iterations"], closing, "*", color="black", ms=8, label=label)
    if tolerance:
        axes.axhline(tolerance, color=GREY, ls="--", lw=1, label="stop.gap")
    name = "gradient norm" if "gradient_norm" in residuals else "gap"
    axes.set(title=name.capitalize(), ylabel="−min h" if name == "gap" else name)
    axes.set_yscale("log")
    legend(axes)


def _atoms(trace: Columns, place: Place) -> None:
    (axes,) = panels(place)
    _curve(axes, trace, trace["atoms"], BLUE)
    axes.set(title="Size of the support", ylabel="atoms", ylim=(0, 1.05 * trace["atoms"].max()))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
