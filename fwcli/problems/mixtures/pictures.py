"""The pictures of a mixture: the fit, the prior, and shrinkage."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fwcli.core.arrays import Values
from fwcli.core.measure import Measure
from fwcli.core.view import Layer, View
from fwcli.engine.rows.family import Family
from fwcli.problems.mixtures import posterior

# More points than this only darken a scatter plot.
MOST_POINTS = 2000


def views(family: Family, weights: Values, prior: Measure, names: Sequence[str]) -> list[View]:
    shrunk = shrinkage(family, prior, names)
    if prior.dim > 1:
        raw = _some(family).modes.T
        layers = [
            Layer("points", raw[0], raw[1], label="rows"),
            Layer("points", prior.atoms[:, 0], prior.atoms[:, 1], prior.weights, "fitted atoms"),
        ]
        return [View("fit", "Rows and fitted atoms", names[0], names[1], layers), shrunk]
    edges, observed, fitted = family.density(prior.atoms, prior.weights, weights)
    steps = np.diff(edges)
    layers = [
        Layer("bars", edges, observed / steps, label="data"),
        Layer("line", edges[:-1] + steps / 2, fitted / steps, label="fitted mixture"),
    ]
    return [View("fit", "Data and fitted mixture", names[0], "density", layers), shrunk]


def _some(family: Family) -> Family:
    order = np.argsort(family.modes[:, 0])
    return family.take(
        order[np.unique(np.linspace(0, len(order) - 1, MOST_POINTS).round().astype(int))]
    )


def shrinkage(family: Family, prior: Measure, names: Sequence[str]) -> View:
    shown = _some(family)
    raw = shown.modes.T
    shrunk = posterior.statistics(shown, prior, 0.95, 0.0)[0]
    ends = np.array([raw[0].min(), raw[0].max()])
    return View(
        "shrinkage",
        "Shrinkage",
        f"estimate from the row alone ({names[0]})",
        "posterior mean",
        [
            Layer("line", ends, ends, label="no shrinkage"),
            Layer("points", raw[0], shrunk[0], label="rows"),
        ],
    )
