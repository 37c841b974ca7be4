"""The pictures of a mixture whose rows may be anything: all is drawn in the parameters."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fwcli.core.arrays import Values
from fwcli.core.measure import Measure
from fwcli.core.view import Layer, View
from fwcli.problems.mixtures.pictures import MOST_POINTS, shrinkage
from fwcli.problems.mixtures.user.family import UserFamily

# An axis is logarithmic if what it shows is positive, and its top so many times its median.
SKEWED = 10


def views(family: UserFamily, weights: Values, prior: Measure) -> list[View]:
    names, alone = (
        family.units.box.names,
        f"each {'row' if family.units.sizes is None else 'group'} alone",
    )
    shown = np.vstack([family.modes, prior.atoms])
    logs = (shown.min(axis=0) > 0) & (shown.max(axis=0) > SKEWED * np.median(shown, axis=0))
    found = []
    for axis, name in enumerate(names):
        ends = shown[:, axis].min(), shown[:, axis].max()
        layers = [
            _distribution(family.modes[:, axis], weights, ends, f"best fits to {alone}"),
            _distribution(prior.atoms[:, axis], prior.weights, ends, "fitted distribution"),
        ]
        own = "fit" if len(names) == 1 else f"distribution_{axis + 1}"
        found.append(
            View(
                own,
                f"The distribution of {name}",
                name,
                "share at or below",
                layers,
                log_x=bool(logs[axis]),
            )
        )
    if len(names) > 1:
        raw = family.modes[:: -(-len(family) // MOST_POINTS)].T
        layers = [
            Layer("points", raw[0], raw[1], label=f"best fit to {alone}"),
            Layer("points", prior.atoms[:, 0], prior.atoms[:, 1], prior.weights, "fitted atoms"),
        ]
        fit = View("fit", "Own fits and fitted atoms", names[0], names[1], layers)
        found.insert(0, replace(fit, log_x=bool(logs[0]), log_y=bool(logs[1])))
    return [
        *found,
        replace(shrinkage(family, prior, names), log_x=bool(logs[0]), log_y=bool(logs[0])),
    ]


def _distribution(places: Values, mass: Values, ends: tuple[float, float], label: str) -> Layer:
    order = np.argsort(places)
    picks = np.unique(np.linspace(0, len(order) - 1, MOST_POINTS).round().astype(int))
    x, y = places[order][picks], np.cumsum(mass[order])[picks]
    return Layer(
        "steps", np.concatenate([ends[:1], x, ends[1:]]), np.concatenate([[0], y, [1]]), label=label
    )
