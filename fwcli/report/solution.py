"""One run's answer: its atoms, and the influence function that judges them."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from fwcli.core.arrays import Array
from fwcli.core.problem import Columns
from fwcli.core.view import Layer, View
from fwcli.report.layers import mark_atoms, shade
from fwcli.report.style import BLUE, COLOURS, GREY, RED, Place, Plot, legend, literal, panels
from fwcli.report.views import draw_layers, draw_view
from fwcli.runs.contents import Contents

CURVES = {"influence": "h", "estimate": "estimate of h"}
PROFILES = 300  # atoms drawn as lines; more would be a solid band
# A curve whose top is this many times its usual height gets an axis that is logarithmic up there.
SPIKE = 30


def atoms_plot(run: Contents) -> Iterator[Plot]:
    if run.atoms is not None:
        cells = _cells(run.atoms)
        yield _atoms_plot(cells[:, :-1], cells[:, -1], list(run.atoms)[:-1])


def influence_plot(run: Contents) -> Iterator[Plot]:
    if run.atoms is not None and run.influence is not None and len(_cells(run.influence)):
        cells = _cells(run.atoms)
        dim = cells.shape[1] - 1
        draw = {1: _curve, 2: _surface}.get(dim, _probes)
        caption = "At an optimum h is zero at the atoms and nowhere negative."
        caption += " Each set of values is in rising order." * (dim > 2)
        drawn = partial(draw, run.influence, cells[:, :-1], cells[:, -1])
        yield Plot("influence", "Influence function", drawn, caption, diagnostic=True)


def _cells(table: Columns) -> Array:
    return np.column_stack(list(table.values())).astype(float)


def _atoms_plot(atoms: Array, weights: Array, names: list[str]) -> Plot:
    title = f"{len(atoms):,} atom{'s' * (len(atoms) > 1)}"
    if len(names) > 2:
        caption = "A line through each atom's coordinates, darker if heavier."
        return Plot("atoms", title, partial(_profiles, atoms, weights, names, title), caption)
    if len(names) == 1:
        view = View("atoms", title, names[0], "weight", [Layer("stems", atoms[:, 0], weights)])
        caption = ""
    else:
        layer = Layer("points", atoms[:, 0], atoms[:, 1], weights)
        view = View("atoms", title, names[0], names[1], [layer])
        caption = "Each atom's area is in proportion to its weight."
    return Plot("atoms", title, partial(draw_view, view), caption)


def _profiles(atoms: Array, weights: Array, names: list[str], title: str, place: Place) -> None:
    (axes,) = panels(place)
    shown = np.argsort(weights)[-PROFILES:]
    title += f", the {PROFILES} heaviest drawn" if len(atoms) > PROFILES else ""
    heights, label = atoms[shown], "value"
    spread = np.ptp(heights, axis=0)
    varying = spread[spread > 0]
    if len(varying) and varying.max() > 20 * varying.min():
        heights = (heights - heights.min(axis=0)) / np.where(spread > 0, spread, 1)
        label = "share of the coordinate's range"
    lines = LineCollection(
        [np.column_stack([np.arange(len(names)), row]) for row in heights],
        array=weights[shown],
        cmap="viridis_r",
        clim=(0, weights.max()),
        linewidths=1.5 if len(shown) <= 30 else 0.6,
    )
    axes.add_collection(lines)
    axes.autoscale_view()
    axes.figure.colorbar(lines, ax=axes, label="weight")
    draw_layers(axes, View("atoms", title, "", label, [], categories=names))


def _curves(table: Columns, dim: int) -> dict[str, Array]:
    return {CURVES[name]: np.asarray(table[name], float) for name in list(table)[dim:]}


def _height_axis(axes: Axes, curves: dict[str, Array]) -> None:
    axes.axhline(0, color=GREY, lw=0.8, zorder=1)
    axes.set(title="Influence function", ylabel="h")
    sizes = np.abs(np.concatenate(list(curves.values())))
    sizes = sizes[np.isfinite(sizes)]
    if len(sizes) and sizes.max() > SPIKE * (usual := np.quantile(sizes, 0.8)) > 0:
        axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(usual)))
    legend(axes)


def _curve(table: Columns, atoms: Array, weights: Array, place: Place) -> None:
    (axes,) = panels(place)
    x, curves = _cells(table)[:, 0], _curves(table, 1)
    marker = "o" if len(x) <= 30 else ""  # the levels of a factor
    for (label, values), colour, dashes in zip(
        curves.items(), (BLUE, COLOURS[2]), ("-", "--"), strict=False
    ):
        axes.plot(x, values, dashes, color=colour, marker=marker, ms=3, label=label)
    mark_atoms(axes, atoms[:, 0], np.zeros(len(atoms)), weights)
    axes.set_xlabel(literal(list(table)[0]))
    _height_axis(axes, curves)


def _surface(table: Columns, atoms: Array, weights: Array, place: Place) -> None:
    curves = _curves(table, 2)
    x, y = _cells(table)[:, :2].T
    titles = {CURVES["influence"]: "Influence function", CURVES["estimate"]: "Its estimate"}
    for axes, (label, values) in zip(panels(place, len(curves)), curves.items(), strict=True):
        shade(axes, x, y, values, label, "Blues_r")
        mark_atoms(axes, atoms[:, 0], atoms[:, 1], weights)
        axes.set(xlabel=literal(list(table)[0]), ylabel=literal(list(table)[1], 40))
        axes.set_title(titles[label] if len(curves) > 1 else "Influence function")
    legend(axes)


def _probes(table: Columns, atoms: Array, weights: Array, place: Place) -> None:
    (axes,) = panels(place)
    dim = atoms.shape[1]
    curves, support = _curves(table, dim), set(map(tuple, atoms))
    on_atom = np.array([tuple(point) in support for point in _cells(table)[:, :dim]])
    (first, values), *others = curves.items()
    for group, colour, where in ((on_atom, RED, "atoms"), (~on_atom, BLUE, "random points")):
        order = np.flatnonzero(group)[np.argsort(values[group])]
        share = (np.arange(len(order)) + 0.5) / max(len(order), 1)
        marker = "o" if len(order) <= 50 else ""
        label = f"{first} at {where}"
        axes.plot(share, values[order], color=colour, marker=marker, ms=3, label=label, zorder=3)
        for label, estimates in others:
            label = f"{label} there"
            axes.plot(share, estimates[order], "x", color=colour, ms=3, mew=0.5, label=label)
    axes.set_xlabel("share of the points")
    _height_axis(axes, curves)
