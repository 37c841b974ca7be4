"""The shared parameters and the quantities, as a sentence and as pictures of their profiles."""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence

import numpy as np
import scipy

from fwcli.core.unknowns import Parameter
from fwcli.core.view import Layer, View

# The headline names so many.
HEADLINED = 3
# A profile is drawn at so many points, and up to so many times the deviance that ends an interval.
DRAWN, TALLEST = 100, 2.0


def sentence(found: Sequence[Parameter], level: float) -> str:
    def one(p: Parameter) -> str:
        if math.isnan(p.lower) and math.isnan(p.upper):
            return (
                f"{p.name} is not determined"
                if "flat" in p.note
                else f"{p.name} = {p.estimate:.4g}"
            )
        if math.isnan(p.upper):
            return f"{p.name} is at least {p.lower:.4g}"
        if math.isnan(p.lower):
            return f"{p.name} is at most {p.upper:.4g}"
        return f"{p.name} = {p.estimate:.4g} ({p.lower:.4g} to {p.upper:.4g})"

    bounded = any(math.isfinite(end) for p in found[:HEADLINED] for end in (p.lower, p.upper))
    ending = f", at {100 * level:g}% confidence." if bounded else "."
    return "; ".join(map(one, found[:HEADLINED])) + ending


def views(found: Sequence[Parameter], level: float) -> list[View]:
    goal = statistics.NormalDist().inv_cdf((1 + level) / 2) ** 2
    panels = [_profile(p, goal, level) for p in found if len(np.unique(p.profile[:, 0])) > 1]
    caption = (
        "The deviance is twice the log-likelihood that is lost at a value, when all else is fitted "
        "anew. The interval holds the values below the line. The dots were computed, and the curve "
        "is drawn through them."
    )
    if len(panels) == 1:
        (only,) = panels
        return [
            View(
                "profiles",
                f"The profile of {only.title}",
                only.title,
                "deviance",
                only.layers,
                y_limits=only.y_limits,
                caption=caption,
            )
        ]
    return (
        [View("profiles", "Profiles", "", "", [], panels=panels, caption=caption)] if panels else []
    )


def _profile(parameter: Parameter, goal: float, level: float) -> View:
    values, first = np.unique(parameter.profile[:, 0], return_index=True)
    lost = np.maximum(parameter.profile[first, 1], 0)
    # The signed root of a deviance is nearly straight, so that is what is interpolated.
    roots = np.sign(values - parameter.estimate) * np.sqrt(lost)
    shown = np.flatnonzero(lost <= TALLEST * goal)
    low, high = values[max(shown[0] - 1, 0)], values[min(shown[-1] + 1, len(values) - 1)]
    line = np.union1d(np.linspace(low, high, DRAWN), values[shown])
    curve = np.square(scipy.interpolate.PchipInterpolator(values, roots)(line))
    near = curve <= TALLEST * goal
    layers = [
        Layer("line", line[near], curve[near], colour="blue"),
        Layer("points", values[shown], lost[shown], colour="blue"),
        Layer(
            "level",
            np.zeros(1),
            np.array([goal]),
            label=f"{100 * level:g}% interval",
            colour="grey",
        ),
    ]
    name, top = parameter.name, min(1.25 * max(goal, lost[shown].max()), TALLEST * goal)
    return View(name, name, name, "deviance", layers, y_limits=(-goal / 20, top))
