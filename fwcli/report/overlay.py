"""Several runs on one plot: error and gap against work, with bands over seeds."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from matplotlib.axes import Axes

from fwcli.core.arrays import Array
from fwcli.core.rounding import EPSILON
from fwcli.report.grouping import Groups, instance
from fwcli.report.progress import count_axis
from fwcli.report.style import COLOURS, DASHES, Place, Plot, legend, literal, panels
from fwcli.runs.read import RunFiles

if TYPE_CHECKING:
    import pandas as pd

Curve: TypeAlias = tuple[Array, Array]

# A column of trace.csv, then its name in files and on the axis.
WORK = {
    "iteration": ("iterations", "iterations"),
    "seconds": ("seconds", "seconds"),
    "objective_calls": ("calls", "calls of J"),
    "gradient_calls": ("gradient_calls", "gradient evaluations"),
    "samples": ("samples", "samples drawn"),
}
BAND = (0.1, 0.9)
GRID_POINTS = 2000  # more than a page can show
ROUNDING = EPSILON / 2
BAND_NOTE = "Over several seeds, a line is the median and its band holds the middle 80%."


def overlay_plots(groups: Groups) -> Iterator[Plot]:
    traces = [run.trace for runs in groups.values() for run in runs if run.trace is not None]
    lowest = lowest_objectives([run for runs in groups.values() for run in runs])

    def error(run: RunFiles, trace: pd.DataFrame) -> Array:
        best = lowest.get(instance(run), math.nan)
        distance = np.abs(trace["objective"].to_numpy() - best)
        return np.where(distance > ROUNDING * abs(best), distance, 0 * distance)

    columns = {residual_column(trace) for trace in traces}
    residual = " or ".join(sorted({"gap" if "gap" in c else "gradient norm" for c in columns}))
    quantities = {
        "error": (
            error,
            "J − lowest J found",
            "The lowest J is that of any of these runs on the same problem and seed.",
        ),
        "gap": (_residual, residual, "By the exact h, where a run logged it."),
    }
    said = {""}  # a caption stands under the first plot that needs it
    for quantity, (values, label, gloss) in quantities.items():
        for column, (name, work) in WORK.items():
            curves = _curves(groups, column, values)
            if any(x.any() for group in curves.values() for x, _ in group):
                banded = any(len(group) > 1 for group in curves.values())
                fresh = [text for text in (gloss, BAND_NOTE * banded) if text not in said]
                said.update(fresh)
                draw = partial(_overlay, list(groups), curves, column, label)
                yield Plot(f"{quantity}_{name}", f"{label} against {work}", draw, " ".join(fresh))


def lowest_objectives(runs: Sequence[RunFiles]) -> dict[str, float]:
    """For each instance, the lowest J that a run ended on, or passed if it did not converge."""
    lowest: dict[str, float] = {}
    for run in runs:
        seen = [run.summary["objective"]]
        # On the way to convergence J may be a stand-in's, and so lie below the true minimum.
        if run.trace is not None and run.summary["status"] != "converged":
            seen.append(run.trace["objective"].min())
        for value in seen:
            if value is not None and math.isfinite(value):
                lowest[instance(run)] = min(value, lowest.get(instance(run), math.inf))
    return lowest


def residual_column(trace: pd.DataFrame) -> str:
    return next((name for name in ("gradient_norm", "exact_gap") if name in trace), "gap")


def _residual(run: RunFiles, trace: pd.DataFrame) -> Array:
    return trace[residual_column(trace)].to_numpy()


def _curves(
    groups: Groups, column: str, values: Callable[[RunFiles, pd.DataFrame], Array]
) -> dict[str, list[Curve]]:
    curves: dict[str, list[Curve]] = {}
    for label, runs in groups.items():
        for run in runs:
            if run.trace is not None and column in run.trace:
                x, y = run.trace[column].fillna(0).to_numpy(float), values(run, run.trace)
                if (known := np.isfinite(y)).any():
                    curves.setdefault(label, []).append((x[known], y[known]))
    return curves


def aligned(curves: Sequence[Curve]) -> Curve:
    """The curves on one grid, a row each. A value holds until the next, and after the end."""
    grid = np.unique(np.concatenate([x for x, _ in curves]))
    grid = grid[grid >= max(x[0] for x, _ in curves)]
    if len(grid) > GRID_POINTS:
        grid = grid[np.unique(np.geomspace(1, len(grid), GRID_POINTS).round().astype(int)) - 1]
    return grid, np.array([y[np.searchsorted(x, grid, side="right") - 1] for x, y in curves])


def _overlay(
    labels: list[str], curves: dict[str, list[Curve]], column: str, label: str, place: Place
) -> None:
    (axes,) = panels(place)
    every = [curve for group in curves.values() for curve in group]
    heights = np.concatenate([y for _, y in every])
    floor = heights[heights > 0].min(initial=1) / 10
    for name, group in curves.items():
        band(axes, *aligned(group), literal(name), labels.index(name), floor)
    if (heights <= 0).any():
        axes.plot([], [], "v", color="black", ms=4, label="zero")
    axes.set_yscale("log")
    axes.set_ylabel(label)
    work = np.concatenate([x for x, _ in every])
    if column == "iteration":
        count_axis(axes, work.max(), WORK[column][1])
    else:
        axes.set_xlabel(WORK[column][1])
        if work.max() > 20 * work[work > 0].min():
            axes.set_xscale("log", nonpositive="mask")
    legend(axes)


def band(
    axes: Axes, grid: Array, rows: Array, label: str, number: int, floor: float = 1e-300
) -> None:
    """The median of the rows and their middle 80%, in the colour of that number, for a log axis."""
    colour = COLOURS[number % len(COLOURS)]
    dashes = DASHES[number // len(COLOURS) % len(DASHES)]
    # Quantiles of logarithms, so that the median of two runs lies midway on the plot.
    logs = np.log(np.maximum(rows, floor))
    low, middle, high = np.exp(np.quantile(logs, (BAND[0], 0.5, BAND[1]), axis=0))
    if len(rows) > 1:
        axes.fill_between(grid, low, high, color=colour, alpha=0.2, lw=0)
    marker = "o" if len(grid) == 1 else ""
    axes.plot(grid, middle, color=colour, ls=dashes, lw=1.3, marker=marker, label=label)
    zero = np.median(rows, axis=0) <= 0
    axes.plot(grid[zero][:1], middle[zero][:1], "v", color=colour, ms=4)
