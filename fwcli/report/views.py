"""A `View` on a pair of axes: each kind of layer, on plain or ternary coordinates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from fwcli.core.arrays import Array
from fwcli.core.view import Layer, View
from fwcli.report.style import COLOURS, GREY, RED, legend, literal

HEIGHT = np.sqrt(3) / 2  # of the ternary triangle
LEVELS = 14
SHADES = "Blues"  # pale enough for marks to show on top
LARGEST_MARKER = 160.0  # in square points
CROWD = 2000  # more marks than this are drawn as pixels, to keep PDF and SVG files small
BACKDROPS = ("field", "mesh")


def draw_view(view: View, figure: Figure) -> None:
    axes = figure.subplots()
    draw_layers(axes, view)
    legend(axes)


def draw_layers(axes: Axes, view: View) -> None:
    if view.corners:
        _triangle(axes, view)
    shaded = any(layer.kind in BACKDROPS for layer in view.layers)
    colours = COLOURS[1:] if shaded else COLOURS
    marks = 0
    for layer in view.layers:
        muted = layer.kind in (*BACKDROPS, "level") or (
            len(view.layers) > 1 and _is_background(layer, view)
        )
        colour = GREY if muted else colours[marks % len(colours)]
        marks += not muted
        layer = _ternary(layer) if view.corners else layer
        KINDS[layer.kind](axes, replace(layer, label=literal(layer.label)), colour)
    axes.set_title(literal(view.title), pad=16 if view.corners else None)
    axes.set(xlabel=literal(view.xlabel), ylabel=literal(view.ylabel, 40))
    if view.log_x:
        axes.set_xscale("log")
    if view.log_y:
        axes.set_yscale("log", nonpositive="mask")
    if view.equal_axes:
        axes.set_aspect("equal", adjustable="box" if shaded else "datalim")
    if view.categories:
        _categories(axes, [literal(name, 18) for name in view.categories])


def _is_background(layer: Layer, view: View) -> bool:
    """A lone histogram or cloud of data is the ground against which the rest is seen."""
    alone = sum(other.kind == layer.kind and other.z is None for other in view.layers) == 1
    alone = alone and layer.z is None
    return layer.kind in ("bars", "points") and layer is view.layers[0] and alone


def _categories(axes: Axes, names: list[str]) -> None:
    places = range(0, len(names), -(-len(names) // 24))  # as many as fit
    shown = [names[place] for place in places]
    if sum(map(len, shown)) > 45:
        axes.set_xticks(places, shown, rotation=45, ha="right", rotation_mode="anchor")
    else:
        axes.set_xticks(places, shown)


def _ternary(layer: Layer) -> Layer:
    if layer.kind == "field":
        x, y = np.meshgrid(layer.x, layer.y)
        z = np.where(x + y <= 1 + 1e-9, np.asarray(layer.z), np.nan)
        layer = Layer("mesh", x.ravel(), y.ravel(), z.ravel(), layer.label)
    if layer.kind == "level":
        return layer
    return replace(layer, x=layer.x + layer.y / 2, y=HEIGHT * layer.y)


def _triangle(axes: Axes, view: View) -> None:
    corners = np.array([[0, 0], [1, 0], [0.5, HEIGHT]])
    axes.fill(*corners.T, fill=False, linewidth=0.8, zorder=2)
    for share in (0.25, 0.5, 0.75):
        for at in range(3):
            ends = share * corners[at] + (1 - share) * np.delete(corners, at, axis=0)
            axes.plot(*ends.T, color=GREY, linewidth=0.4, alpha=0.5, zorder=1.5)
    for name, corner in zip(view.corners, corners, strict=True):
        above = corner[1] > 0
        axes.annotate(
            literal(name, 24),
            corner,
            (0, 9 if above else -9),
            textcoords="offset points",
            ha="center",
            va="bottom" if above else "top",
        )
    axes.set(xlim=(-0.08, 1.08), ylim=(-0.05, HEIGHT + 0.05), aspect="equal")
    axes.set_axis_off()


def _line(axes: Axes, layer: Layer, colour: str) -> None:
    marker = "o" if len(layer.x) == 1 else ""
    axes.plot(layer.x, layer.y, color=colour, marker=marker, label=layer.label)


def _steps(axes: Axes, layer: Layer, colour: str) -> None:
    axes.step(layer.x, layer.y, where="post", color=colour, label=layer.label)


def _stems(axes: Axes, layer: Layer, colour: str) -> None:
    few = len(layer.x) <= 50
    axes.vlines(layer.x, 0, layer.y, color=colour, linewidth=1.2 if few else 0.6, zorder=3)
    size = 4.5 if few else 2
    axes.plot(layer.x, layer.y, "o", color=colour, markersize=size, label=layer.label, zorder=3)


def _area(axes: Axes, layer: Layer, colour: str) -> None:
    floor = 0 if layer.z is None else layer.z
    axes.fill_between(layer.x, floor, layer.y, color=colour, alpha=0.25, lw=0, label=layer.label)


def _bars(axes: Axes, layer: Layer, colour: str) -> None:
    alpha = 0.35 if colour == GREY else 0.7
    if len(layer.y) <= 60:
        widths = np.diff(layer.x)
        style: dict[str, Any] = {"color": colour, "alpha": alpha, "ec": "white", "lw": 0.5}
        axes.bar(layer.x[:-1], layer.y, widths, align="edge", label=layer.label, **style)
    else:
        axes.stairs(layer.y, layer.x, fill=True, color=colour, alpha=alpha, label=layer.label)


def _points(axes: Axes, layer: Layer, colour: str) -> None:
    count = max(len(layer.x), 1)
    if layer.z is None:
        areas: Array | float = float(np.clip(3000 / count, 3, 22))
        alpha, edge = (0.9 if count <= 100 else 0.5), 0.0
    else:
        largest = LARGEST_MARKER * min(1, (20 / count) ** 0.5)
        areas = np.maximum(largest * layer.z / (np.nanmax(layer.z, initial=0) or 1), largest / 14)
        alpha, edge = 0.85, 0.5
    axes.scatter(
        layer.x,
        layer.y,
        areas,
        color=colour,
        alpha=alpha,
        edgecolors="white",
        linewidths=edge,
        zorder=2 if layer.z is None else 4,
        clip_on=False,  # atoms often sit on the boundary
        in_layout=False,
        rasterized=count > CROWD,
    )
    if layer.label:  # a marker of a fixed size for the legend
        axes.add_line(Line2D([], [], ls="", marker="o", ms=5, color=colour, label=layer.label))


def _level(axes: Axes, layer: Layer, colour: str) -> None:
    for at, height in enumerate(layer.y):
        axes.axhline(height, color=colour, ls="--", lw=1, label="" if at else layer.label)


def _field(axes: Axes, layer: Layer, colour: str) -> None:
    z = np.ma.masked_invalid(np.asarray(layer.z))
    if min(z.shape) < 2 or not z.count():
        x, y = np.meshgrid(layer.x, layer.y)
        shade(axes, x.ravel(), y.ravel(), z.filled(np.nan).ravel(), layer.label)
    else:
        filled = axes.contourf(layer.x, layer.y, *_levelled(z), cmap=SHADES, alpha=0.85)
        axes.figure.colorbar(filled, ax=axes, label=layer.label)


def _mesh(axes: Axes, layer: Layer, colour: str) -> None:
    shade(axes, layer.x, layer.y, np.asarray(layer.z), layer.label)


def shade(axes: Axes, x: Array, y: Array, z: Array, label: str, shades: str = SHADES) -> None:
    """Filled contours of scattered values, or coloured dots where they span no area."""
    known = np.isfinite(z)
    mesh = _triangles(x, y, known)
    if mesh is None:
        dots = axes.scatter(x[known], y[known], c=z[known], cmap=shades, ec=GREY, lw=0.2)
        axes.figure.colorbar(dots, ax=axes, label=label)
    else:
        heights = np.where(known, z, z[known].min())
        filled = axes.tricontourf(mesh, *_levelled(heights), cmap=shades, alpha=0.85)
        axes.figure.colorbar(filled, ax=axes, label=label)


def _levelled(heights: Array) -> tuple[Array, Array]:
    """Heights and their contour levels. A plateau on the outermost level would be left blank."""
    levels = np.asarray(MaxNLocator(LEVELS).tick_values(heights.min(), heights.max()))
    margin = 1e-6 * (levels[-1] - levels[0])
    return heights.clip(levels[0] + margin, levels[-1] - margin), levels


def _triangles(x: Array, y: Array, known: Array) -> Triangulation | None:
    if min(len(np.unique(x)), len(np.unique(y))) < 6:  # the levels of a factor, not a continuum
        return None
    unit = np.column_stack([(axis - axis.min()) / np.ptp(axis) for axis in (x, y)])
    if abs(np.corrcoef(unit.T)[0, 1]) > 1 - 1e-9:
        return None
    triangles = Triangulation(*unit.T).triangles
    corners = unit[triangles]
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    # A triangle far longer than the rest bridges a hole in the region.
    hidden = ~known[triangles].all(axis=1) | (longest > 6 * np.quantile(longest, 0.75))
    return None if hidden.all() else Triangulation(x, y, triangles, hidden)


def mark_atoms(axes: Axes, x: Array, y: Array, weights: Array) -> None:
    _points(axes, Layer("points", x, y, weights, "atoms, area by weight"), RED)


KINDS: dict[str, Callable[[Axes, Layer, str], None]] = {
    "line": _line,
    "steps": _steps,
    "stems": _stems,
    "area": _area,
    "bars": _bars,
    "points": _points,
    "field": _field,
    "mesh": _mesh,
    "level": _level,
}
