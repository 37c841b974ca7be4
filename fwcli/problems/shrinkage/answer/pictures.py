"""The pictures of a shrinkage: each row's answer, the prior against the data, and the check."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fwcli.core.arrays import Array, Influence, Values
from fwcli.core.measure import Measure
from fwcli.core.view import Layer, View
from fwcli.problems.shrinkage.answer.adequacy import Band
from fwcli.problems.shrinkage.answer.findings import Findings
from fwcli.problems.shrinkage.posterior.prior import DISCOVERY
from fwcli.problems.shrinkage.shapes import Components

# Up to so many rows fit in a forest plot, with their names.
FOREST_ROWS = 40
# More than so many rows that are no discoveries only darken a scatter plot.
OTHER_ROWS = 5000
# Rows whose noise and covariates stand for those of all in the fitted curve.
NOISE_ROWS = 50
CURVE_POINTS = 301
# A volcano's top: lower rates are drawn here, since a few would flatten all the rest.
LEAST_RATE = 1e-30


def forest(found: Findings, rows: Array, names: Sequence[str], quantity: str) -> View:
    table, places = found.posterior, np.arange(len(rows), dtype=float)
    estimates, ends = found.estimates[rows], (table["lower"][rows], table["upper"][rows])
    posterior = f"posterior mean and {100 * found.level:g}% interval"
    layers = [
        Layer("intervals", ends[0], places, ends[1], posterior, "blue"),
        Layer("points", table["posterior_mean"][rows], places, label=posterior, colour="blue"),
        Layer("points", estimates, places, label="the row's own estimate", colour="grey"),
    ]
    if found.discovers or ends[0].min() < found.model.null < ends[1].max():
        layers.append(Layer("rule", _limits(found), 0 * _limits(found)))
    title = "Each row's effect" if len(rows) == len(found.rows) else f"The {len(rows)} highest rows"
    caption = "Each estimate is drawn towards the others, and further if it is less precise."
    return View("forest", title, quantity, "", layers, y_categories=names, caption=caption)


def _limits(found: Findings) -> Values:
    return np.unique(found.model.null + found.threshold * np.array([-1, 1]))


def _clouds(found: Findings, x: Values, y: Values) -> list[Layer]:
    """Every discovery, over a sample of the other rows."""
    is_found = found.posterior["lfsr"] < DISCOVERY if found.discovers else np.zeros(len(x), bool)
    drawn = np.isfinite(x)
    others, hits = np.flatnonzero(drawn & ~is_found), np.flatnonzero(drawn & is_found)
    label = "other rows" if found.discovers else "rows"
    if len(others) > OTHER_ROWS:
        others = np.random.default_rng(0).choice(others, OTHER_ROWS, replace=False)
        label = f"{OTHER_ROWS:,} of the {label}"
    layers = [
        Layer("points", x[others], y[others], label=label, colour="grey"),
        Layer("points", x[hits], y[hits], label=f"discoveries ({len(hits):,})", colour="red"),
    ]
    return [layer for layer in layers if len(layer.x)]


def volcano(found: Findings, quantity: str) -> View:
    table = found.posterior
    heights = -np.log10(np.maximum(table["lfsr"], LEAST_RATE))
    layers = _clouds(found, table["posterior_mean"], heights)
    layers.append(Layer("level", np.zeros(1), -np.log10([DISCOVERY])))
    if found.threshold:
        layers.append(Layer("rule", _limits(found), 0 * _limits(found)))
    caption = f"Rows above the line are discoveries ({found.rule})."
    caption += f" Rates below {LEAST_RATE:g} are drawn at the top." * bool(
        table["lfsr"].min() < LEAST_RATE
    )
    xlabel = f"posterior mean of {quantity}"
    return View("volcano", "Volcano plot", xlabel, "−log10 lfsr", layers, caption=caption)


def against_average(found: Findings, averages: Values, name: str, quantity: str) -> View:
    """An MA plot. Averages that span decades, as counts do, get a logarithmic axis."""
    positive = averages[averages > 0]
    counted = not (averages < 0).any() and len(positive) and positive.max() > 100 * positive.min()
    x = np.where(averages > 0, averages, np.nan) if counted else averages
    layers = _clouds(found, x, found.posterior["posterior_mean"])
    layers.append(Layer("level", 0 * _limits(found), _limits(found)))
    return View("ma", "MA plot", name, f"posterior mean of {quantity}", layers, log_x=bool(counted))


def moves(found: Findings, quantity: str) -> View:
    layers = _clouds(found, found.estimates, found.posterior["posterior_mean"])
    ends = np.array([min(own.x.min() for own in layers), max(own.x.max() for own in layers)])
    layers.append(Layer("line", ends, ends, label="no shrinkage", colour="black", dashed=True))
    return View("shrinkage", "Shrinkage", f"estimate ({quantity})", "posterior mean", layers)


def _evenly(values: Values, counts: Values, count: int) -> Values:
    """The rows at evenly spaced quantiles of the values."""
    order = np.argsort(values)
    seen = np.cumsum(counts[order])
    return order[np.searchsorted(seen, (np.arange(count) + 0.5) / count * seen[-1])]


def against_data(found: Findings, quantity: str) -> View:
    prior, picks = found.prior, found.checked
    rows, y, counts = found.rows.take(picks), found.estimates[picks], found.counts[picks]
    noise = rows.take(_evenly(np.broadcast_to(rows.se * rows.unit, y.shape), counts, NOISE_ROWS))
    ends = np.append(y[_evenly(y, counts, 500)[[0, -1]]], [prior.null] * found.model.has_null)
    margin = np.median(noise.se * noise.unit)
    low, high = ends.min() - margin, ends.max() + margin
    edges = np.linspace(low, high, int(np.clip(2 * math.sqrt(len(y)), 15, 100)) + 1)
    observed = np.histogram(y, edges, weights=counts)[0] / counts.sum() / np.diff(edges)
    mesh = np.linspace(low, high, CURVE_POINTS)
    each = noise.take(np.tile(np.arange(NOISE_ROWS), CURVE_POINTS))
    below = prior.below(
        replace(each, y=each.null + (mesh.repeat(NOISE_ROWS) - prior.null) / each.unit)
    )
    fitted = np.diff(below.reshape(-1, NOISE_ROWS).mean(axis=1)) / np.diff(mesh)
    centre = found.model.centre
    x, density = prior.slab.curve(low - centre, high - centre)
    top = max(observed.max(), fitted.max()) * (1.1 if found.model.has_null else 3)
    slab = "prior: the other effects" if found.model.has_null else "prior"
    slab += ", at the average covariates" * bool(found.model.averages)
    layers = [
        Layer("bars", edges, observed, label="estimates"),
        Layer("line", (mesh[1:] + mesh[:-1]) / 2, fitted, label="prior plus noise"),
        Layer("area", centre + x, np.minimum(density, top), label=slab),
    ]
    if found.model.has_null:
        spike = f"prior: {prior.null_share:.1%} at the null"
        layers.append(Layer("stems", np.array([prior.null]), np.array([top]), label=spike))
    return View("prior", "Fitted prior and data", quantity, "density", layers)


def check(bands: Sequence[Band]) -> View:
    def layers(band: Band) -> list[Layer]:
        groups = (("rows", ~band.outside, "blue"), ("rows outside it", band.outside, "red"))
        return [Layer("area", band.expected, band.high, band.low, "the band", "grey")] + [
            Layer("points", band.expected[on], band.misfit[on], label=label, colour=colour)  # type: ignore[arg-type]
            for label, on, colour in groups
            if on.any()
        ]

    labels = "Check of the fit", "expected normal score", "observed − expected"
    caption = "If the model is right, every point is in its band in 99 data sets of 100."
    if len(bands) == 1:
        return View("fit", *labels, layers(bands[0]), caption=caption)
    panels = [View("", band.name, "", "", layers(band)) for band in bands]
    return View("fit", *labels, [], panels=panels, caption=caption)


def influence(height: Influence, domain: Components, measure: Measure) -> View:
    """h along the line on which the components lie; for the default, along their locations."""
    axis = 0 if domain.shape.signed and domain.shape.normal else 1
    even = np.tile(domain.box.upper, (CURVE_POINTS, 1))
    even[:, 0] = np.linspace(domain.box.lower[0], domain.box.upper[0], CURVE_POINTS)
    line = domain.atoms(even)
    on_line = measure.atoms[:, 1 - axis] == line[0, 1 - axis]
    curve = np.unique(np.vstack([line, measure.atoms[on_line]]), axis=0)
    curve = curve[curve[:, 1] != 0]
    layers = [Layer("level", np.zeros(1), np.zeros(1))]
    if len(curve):
        layers.append(Layer("line", curve[:, axis], height(curve), label="h of a component"))
    layers.append(Layer("points", measure.atoms[:, axis], height(measure.atoms), label="atoms"))
    return View("influence", "Influence function", domain.names[axis], "h", layers, diagnostic=True)
