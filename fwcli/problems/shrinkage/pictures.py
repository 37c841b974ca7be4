"""The pictures of a shrinkage: the prior against the data, a check of the fit, and each row."""

from __future__ import annotations

import math

import numpy as np
import scipy

from fwcli.core.arrays import Influence, Values
from fwcli.core.measure import Measure
from fwcli.core.view import Layer, View
from fwcli.problems.mixtures.pictures import MOST_POINTS
from fwcli.problems.shrinkage.noise import Estimates
from fwcli.problems.shrinkage.prior import DISCOVERY, Prior
from fwcli.problems.shrinkage.shapes import Components, Smooth

# Rows behind the histogram and the check: enough to show a misfit of a fiftieth of an error.
CHECKED_ROWS = 50_000
# Rows whose noise stands for that of all in the fitted curve.
NOISE_ROWS = 50
CURVE_POINTS = 301


def views(prior: Prior, rows: Estimates, counts: Values, name: str) -> list[View]:
    if len(rows) > CHECKED_ROWS:
        picks = np.random.default_rng(0).choice(len(rows), CHECKED_ROWS, replace=False)
        rows, counts = rows.take(picks), counts[picks]
    return [
        _against_data(prior, rows, counts, name),
        _check(prior, rows, counts),
        _moves(prior, rows, name),
    ]


def _evenly(values: Values, counts: Values, count: int) -> Values:
    """The rows at evenly spaced quantiles of the values."""
    order = np.argsort(values)
    seen = np.cumsum(counts[order])
    return order[np.searchsorted(seen, (np.arange(count) + 0.5) / count * seen[-1])]


def _against_data(prior: Prior, rows: Estimates, counts: Values, name: str) -> View:
    noise = rows.take(_evenly(np.broadcast_to(rows.se, counts.shape), counts, NOISE_ROWS))
    ends = np.append(rows.y[_evenly(rows.y, counts, 500)[[0, -1]]], prior.null)
    low, high = ends.min() - np.median(noise.se), ends.max() + np.median(noise.se)
    edges = np.linspace(low, high, int(np.clip(2 * math.sqrt(len(rows)), 15, 100)) + 1)
    observed = np.histogram(rows.y, edges, weights=counts)[0] / counts.sum() / np.diff(edges)
    mesh, pairs = np.linspace(low, high, CURVE_POINTS), np.tile(np.arange(NOISE_ROWS), CURVE_POINTS)
    each = noise.take(pairs)
    below = prior.below(Estimates(mesh.repeat(NOISE_ROWS), each.se, each.df))
    fitted = np.diff(below.reshape(-1, NOISE_ROWS).mean(axis=1)) / np.diff(mesh)
    x, density = prior.slab.curve(low - prior.null, high - prior.null)
    top = 1.1 * max(observed.max(), fitted.max())
    spike = f"prior: {prior.null_share:.1%} at the null"
    layers = [
        Layer("bars", edges, observed, label="estimates"),
        Layer("line", (mesh[1:] + mesh[:-1]) / 2, fitted, label="prior plus noise"),
        Layer("area", prior.null + x, np.minimum(density, top), label="prior: the other effects"),
        Layer("stems", np.array([prior.null]), np.array([top]), label=spike),
    ]
    return View("prior", "Fitted prior and data", name, "density", layers)


def _check(prior: Prior, rows: Estimates, counts: Values) -> View:
    """If the model is right, each row's place in its own fitted distribution is uniform."""
    places = prior.below(rows)
    order = np.argsort(places)
    seen, total = np.cumsum(counts[order]), counts.sum()
    ndtri, ranks = scipy.special.ndtri, seen - (counts[order] - 1) / 2
    expected = ndtri((ranks - 0.5) / total).clip(-8, 8)
    # Evenly in the normal score, so that all the outermost rows are shown.
    picks = np.unique(
        np.searchsorted(expected, np.linspace(expected[0], expected[-1], CURVE_POINTS))
    )
    expected, ranks = expected[picks], ranks[picks]
    band = ndtri(scipy.special.betaincinv(ranks, total + 1 - ranks, [[0.025], [0.975]])) - expected
    misfit = ndtri(places[order[picks]].clip(1e-15, 1 - 1e-15)) - expected
    layers = [
        Layer("area", expected, band[1], band[0], "95% of rows if the model is right"),
        Layer("points", expected, misfit, label="rows"),
    ]
    return View("fit", "Check of the fit", "expected normal score", "observed − expected", layers)


def _moves(prior: Prior, rows: Estimates, name: str) -> View:
    picks = np.unique(np.linspace(0, len(rows) - 1, MOST_POINTS).round().astype(int))
    shown = rows.take(np.argsort(rows.y)[picks])
    table = prior.posterior(shown, np.ones(len(shown)), 0.95, 0.0)
    found, means, ends = table["lfsr"] < DISCOVERY, table["posterior_mean"], shown.y[[0, -1]]
    groups = {"other rows": ~found, f"discoveries (lfsr < {DISCOVERY})": found}
    layers = [Layer("line", ends, ends, label="no shrinkage")] + [
        Layer("points", shown.y[group], means[group], label=label)
        for label, group in groups.items()
        if group.any()
    ]
    return View("shrinkage", "Shrinkage", f"estimate ({name})", "posterior mean", layers)


def influence(height: Influence, domain: Components, measure: Measure) -> View:
    """h along the line on which the components lie."""
    axis = 0 if isinstance(domain.shape, Smooth) else 1
    even = np.linspace(domain.line.lower, domain.line.upper, CURVE_POINTS)
    curve = np.vstack([domain.atoms(even), measure.atoms])
    curve = np.unique(curve[curve[:, 1] != 0], axis=0)
    layers = [Layer("level", np.zeros(1), np.zeros(1))]
    if len(curve):
        layers.append(Layer("line", curve[:, axis], height(curve), label="h of a component"))
    layers.append(Layer("points", measure.atoms[:, axis], height(measure.atoms), label="atoms"))
    return View("influence", "Influence function", domain.names[axis], "h", layers)
