"""A `View` as a picture: its layers on plain or ternary coordinates, or a grid of panels."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes

from fwcli.core.view import Layer, View
from fwcli.report.layers import KINDS
from fwcli.report.style import COLOURS, GREY, NAMED, Place, is_ours, legend, literal, panels, taller

HEIGHT = np.sqrt(3) / 2  # of the ternary triangle
BACKDROPS = ("field", "image", "mesh")
# The most names that fit along an axis: across, and downwards in a figure made taller for them.
NAMES_ACROSS, NAMES_DOWN = 36, 60
NAME_INCHES, TITLE_INCHES = 0.17, 0.5
# Panels that stand in one row, and their size beside that of a lone plot if there are more.
ONE_ROW, SMALL = 3, 0.48


def draw_view(view: View, place: Place) -> None:
    if view.panels:
        return _grid(view, place)
    (axes,) = panels(place)
    taller(axes, NAME_INCHES * max(min(len(view.y_categories), NAMES_DOWN) - 14, 0))
    draw_layers(axes, view)
    legend(axes)


def _grid(view: View, place: Place) -> None:
    count, shared = len(view.panels), bool(view.xlabel or view.ylabel)
    columns = count if count <= ONE_ROW else min(math.ceil(math.sqrt(count)), 6)
    scale = 1 if count == 1 else 0.75 if count <= ONE_ROW + 1 else SMALL if shared else 0.6
    grid = panels(place, columns, -(-count // columns), scale, shared)
    colours: dict[str, str] = {}
    for number, (axes, panel) in enumerate(zip(grid, view.panels, strict=False)):
        if shared:
            logs = {"log_x": view.log_x or panel.log_x, "log_y": view.log_y or panel.log_y}
            panel = replace(panel, xlabel="", ylabel="", **logs)  # type: ignore[arg-type]
            axes.tick_params(labelbottom=number + columns >= count, labelleft=not number % columns)
        draw_layers(axes, panel, colours, round(56 * scale))
    for axes in grid[count:]:
        axes.remove()
    if is_ours(figure := grid[0].figure):
        figure.suptitle(literal(view.title, 90), x=0.02, ha="left", fontsize=11)
        taller(grid[0], TITLE_INCHES)
        if view.ylabel:
            figure.supylabel(literal(view.ylabel), fontsize="medium")
    else:
        grid[0].set_ylabel(literal(view.ylabel or view.panels[0].ylabel, 40))
    for axes in grid[max(count - columns, 0) : count] if view.xlabel else ():
        axes.set_xlabel(literal(view.xlabel, round(56 * scale)))
    legend(*grid[:count])


def draw_layers(
    axes: Axes, view: View, colours: dict[str, str] | None = None, width: int = 56
) -> None:
    """`colours` has those of the labels drawn so far, and `width` is a title's in characters."""
    if view.corners:
        _triangle(axes, view)
    shaded = any(layer.kind in BACKDROPS for layer in view.layers)
    chosen = {NAMED[layer.colour] for layer in view.layers if layer.colour}
    free = [colour for colour in COLOURS[shaded:] if colour not in chosen] or list(COLOURS)
    colours, marks = {} if colours is None else colours, 0
    for layer in view.layers:
        if layer.colour or _is_muted(layer, view):
            colour = NAMED[layer.colour or ("black" if layer.kind == "text" else "grey")]
        else:
            colour = colours.get(layer.label) or free[marks % len(free)]
            marks += colour == free[marks % len(free)]
        if layer.label:
            colours.setdefault(layer.label, colour)
        layer = _ternary(layer) if view.corners else layer
        KINDS[layer.kind](axes, replace(layer, label=literal(layer.label)), colour)
    axes.set_title(literal(view.title, width), pad=16 if view.corners else None)
    axes.set(xlabel=literal(view.xlabel, width), ylabel=literal(view.ylabel, 40))
    if view.log_x:
        axes.set_xscale("log")
    if view.log_y:
        axes.set_yscale("log", nonpositive="mask")
    if view.equal_axes:
        fixed = (
            shaded
            or view.x_limits
            or view.y_limits
            or axes.get_shared_x_axes().get_siblings(axes)[1:]
        )
        axes.set_aspect("equal", adjustable="box" if fixed else "datalim")
    if view.categories:
        _categories(axes, [literal(name, 18) for name in view.categories])
    if names := view.y_categories:
        places = range(0, len(names), -(-len(names) // NAMES_DOWN))
        axes.set_yticks(places, [literal(names[at], cut=32) for at in places], fontsize=8.5)
        axes.set_ylim(len(names) - 0.5, -0.5)
    if view.x_limits:
        axes.set_xlim(*view.x_limits)
    if view.y_limits:
        axes.set_ylim(*view.y_limits)
    for marked in axes.collections if view.x_limits or view.y_limits else ():
        marked.set_clip_on(True)


def _is_muted(layer: Layer, view: View) -> bool:
    if layer.kind in ("level", "rule"):
        return layer.z is None
    return layer.kind in (*BACKDROPS, "text") or (
        len(view.layers) > 1 and _is_background(layer, view)
    )


def _is_background(layer: Layer, view: View) -> bool:
    """A lone histogram or cloud of data is the ground against which the rest is seen."""
    alone = sum(other.kind == layer.kind and other.z is None for other in view.layers) == 1
    alone = alone and layer.z is None
    return layer.kind in ("bars", "points") and layer is view.layers[0] and alone


def _categories(axes: Axes, names: list[str]) -> None:
    places = range(0, len(names), -(-len(names) // NAMES_ACROSS))
    shown = [names[place] for place in places]
    if len(shown) > NAMES_ACROSS / 2:
        axes.set_xticks(places, shown, rotation=90, fontsize=7.5)
    elif sum(map(len, shown)) > 45:
        axes.set_xticks(places, shown, rotation=45, ha="right", rotation_mode="anchor")
    else:
        axes.set_xticks(places, shown)


def _ternary(layer: Layer) -> Layer:
    if layer.kind == "field":
        x, y = np.meshgrid(layer.x, layer.y)
        z = np.where(x + y <= 1 + 1e-9, np.asarray(layer.z), np.nan)
        layer = Layer("mesh", x.ravel(), y.ravel(), z.ravel(), layer.label)
    if layer.kind in ("level", "rule"):
        return layer
    if layer.kind == "arrows":
        x, y = np.asarray(layer.z).T
        layer = replace(layer, z=np.column_stack([x + y / 2, HEIGHT * y]))
    return replace(layer, x=layer.x + layer.y / 2, y=HEIGHT * layer.y)


def _triangle(axes: Axes, view: View) -> None:
    corners = np.array([[0, 0], [1, 0], [0.5, HEIGHT]])
    axes.fill(*corners.T, fill=False, linewidth=0.8, zorder=2)
    for at in range(3):
        # A proportion's ticks lie along the side that leads up to its corner.
        outward = (corners[at] + corners[at - 1]) / 2 - corners.mean(axis=0)
        for share in (0.25, 0.5, 0.75):
            ends = share * corners[at] + (1 - share) * corners[[at - 1, at - 2]]
            axes.plot(*ends.T, color=GREY, linewidth=0.4, alpha=0.5, zorder=1.5)
            x, y = ends[0] + outward * (0.22, 0.14)
            axes.text(x, y, f"{share:g}", color=GREY, fontsize=7.5, ha="center", va="center")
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
