"""Each kind of layer, drawn on a pair of axes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from fwcli.core.arrays import Array
from fwcli.core.view import Layer
from fwcli.report.style import GREY, RED, literal

LEVELS = 14
SHADES = "Blues"  # pale enough for marks to show on top
SIGNED_SHADES = "RdBu_r"
LARGEST_MARKER = 160.0  # in square points
THICKEST_RULE = 4.0  # in points
CROWD = 2000  # more marks than this are drawn as pixels, to keep PDF and SVG files small


def _line(axes: Axes, layer: Layer, colour: str) -> None:
    marker = "o" if len(layer.x) == 1 else ""
    axes.plot(layer.x, layer.y, ls=_dashes(layer), color=colour, marker=marker, label=layer.label)


def _dashes(layer: Layer) -> str:
    return "--" if layer.dashed else "-"


def _steps(axes: Axes, layer: Layer, colour: str) -> None:
    axes.step(layer.x, layer.y, where="post", ls=_dashes(layer), color=colour, label=layer.label)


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
        areas = np.maximum(largest * _shares(layer.z), largest / 14)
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


def _rules(axes: Axes, layer: Layer, colour: str) -> None:
    draw, places = (axes.axhline, layer.y) if layer.kind == "level" else (axes.axvline, layer.x)
    dashes, widths = "--", np.ones(len(places))
    if layer.z is not None:
        dashes, widths = _dashes(layer), np.maximum(THICKEST_RULE * _shares(layer.z), 0.4)
    for at, (place, width) in enumerate(zip(places, widths, strict=True)):
        label = "" if at else layer.label
        # An atom on the boundary would lose half its width.
        draw(
            place, color=colour, ls=dashes, lw=width, label=label, clip_on=layer.z is None, zorder=3
        )


def _shares(sizes: Array) -> Array:
    return sizes / (np.nanmax(sizes, initial=0) or 1)


def _intervals(axes: Axes, layer: Layer, colour: str) -> None:
    width, dashes = 1.5 if len(layer.y) <= 60 else 0.6, _dashes(layer)
    ends = np.asarray(layer.z)
    axes.hlines(layer.y, layer.x, ends, color=colour, lw=width, ls=dashes, label=layer.label)


def _arrows(axes: Axes, layer: Layer, colour: str) -> None:
    starts, ends = np.column_stack([layer.x, layer.y]), np.reshape(np.asarray(layer.z), (-1, 2))
    style: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1, "minlength": 0}
    width = 0.004 if len(starts) <= 100 else 0.002
    axes.quiver(*starts.T, *(ends - starts).T, color=colour, width=width, zorder=3, **style)
    axes.update_datalim(ends[np.isfinite(ends).all(axis=1)])
    axes.autoscale_view()
    if layer.label:
        axes.add_line(Line2D([], [], marker=">", ms=4, lw=1, color=colour, label=layer.label))


def _text(axes: Axes, layer: Layer, colour: str) -> None:
    style: dict[str, Any] = {"textcoords": "offset points", "fontsize": 7.5, "zorder": 5}
    for text, x, y in zip(layer.texts, layer.x, layer.y, strict=True):
        axes.annotate(literal(text, cut=24), (x, y), (3, 3), color=colour, **style)
    axes.plot(layer.x, layer.y, ls="")  # so that the axes reach them


def _image(axes: Axes, layer: Layer, colour: str) -> None:
    z = np.ma.masked_invalid(np.asarray(layer.z))
    low, high = layer.z_limits or ((z.min(), z.max()) if z.count() else (0, 1))
    shades = SHADES
    if low < 0 < high:
        shades, low, high = SIGNED_SHADES, min(low, -high), max(-low, high)
    style: dict[str, Any] = {"shading": "nearest", "rasterized": z.size > CROWD}
    cells = axes.pcolormesh(layer.x, layer.y, z, cmap=shades, vmin=low, vmax=high, **style)
    axes.figure.colorbar(cells, ax=axes, label=layer.label)


def _field(axes: Axes, layer: Layer, colour: str) -> None:
    z = np.ma.masked_invalid(np.asarray(layer.z))
    if min(z.shape) < 2 or not z.count():
        x, y = np.meshgrid(layer.x, layer.y)
        shade(axes, x.ravel(), y.ravel(), z.filled(np.nan).ravel(), layer.label)
    else:
        filled = axes.contourf(
            layer.x, layer.y, *_levelled(z, layer.z_limits), cmap=SHADES, alpha=0.85
        )
        axes.figure.colorbar(filled, ax=axes, label=layer.label)


def _mesh(axes: Axes, layer: Layer, colour: str) -> None:
    shade(axes, layer.x, layer.y, np.asarray(layer.z), layer.label, limits=layer.z_limits)


def shade(
    axes: Axes,
    x: Array,
    y: Array,
    z: Array,
    label: str,
    shades: str = SHADES,
    limits: tuple[float, float] | None = None,
) -> None:
    """Filled contours of scattered values, or coloured dots where they span no area."""
    known = np.isfinite(z)
    mesh = _triangles(x, y, known)
    if mesh is None:
        dots = axes.scatter(x[known], y[known], c=z[known], cmap=shades, ec=GREY, lw=0.2)
        axes.figure.colorbar(dots, ax=axes, label=label)
    else:
        heights = np.where(known, z, z[known].min())
        filled = axes.tricontourf(mesh, *_levelled(heights, limits), cmap=shades, alpha=0.85)
        axes.figure.colorbar(filled, ax=axes, label=label)


def _levelled(heights: Array, limits: tuple[float, float] | None) -> tuple[Array, Array]:
    """Heights and their contour levels. A plateau on the outermost level would be left blank."""
    levels = np.asarray(MaxNLocator(LEVELS).tick_values(*limits or (heights.min(), heights.max())))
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
    "image": _image,
    "level": _rules,
    "rule": _rules,
    "intervals": _intervals,
    "arrows": _arrows,
    "text": _text,
}
