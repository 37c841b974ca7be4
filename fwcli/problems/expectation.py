"""Linear objectives: the expectation of one function, such as a user's formula."""

from __future__ import annotations

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.domain import Domain, lattice
from fwcli.core.linear import LinearLoss, SmoothLinearLoss
from fwcli.core.measure import Measure
from fwcli.core.view import Layer, View
from fwcli.formulas import Formula, compile_formula, refusal
from fwcli.problems.weighted import scatter

# Points at which a formula is looked at before a run, and drawn after it.
PROBES = 1025


def probes(domain: Domain) -> Points:
    """Fixed points all over a domain, with its corners and its middle if they are few."""
    scattered = domain.sample(PROBES, np.random.default_rng(0))
    per_axis = int(PROBES ** (1 / domain.dim))
    if per_axis < 3 or not domain.bounded:
        return scattered
    return np.vstack([domain.project(lattice(domain, (per_axis - 1) | 1)), scattered])


def finite_formula(text: str, domain: Domain, label: str) -> Formula:
    """A formula in the domain's coordinates, refused if it is not finite at some probe."""
    formula, points = compile_formula(text, domain.names, label), probes(domain)
    if (undefined := ~np.isfinite(formula(points))).any():
        where = zip(domain.names, points[undefined.argmax()], strict=True)
        place = ", ".join(f"{name} = {value:g}" for name, value in where)
        raise refusal(label, text, f"is not finite at {place}. Narrow the bounds.")
    return formula


class Mean(LinearLoss):
    """J(μ) = ∫φ dμ, for one feature φ."""

    width = 1

    def loss(self, mean: Values) -> float:
        return float(mean[0])

    def loss_slope(self, mean: Values) -> Values:
        return np.ones(1)

    def loss_curvature(self, mean: Values, columns: Array) -> Array:
        return np.zeros((len(columns), len(columns)))


class Integral(Mean, SmoothLinearLoss):
    """The same, for a φ with a gradient."""


class Expectation(Integral):
    """J(μ) = ∫f dμ, for a formula f."""

    def __init__(self, function: Formula, domain: Domain) -> None:
        self.function, self.domain = function, domain
        self.gap_unit = float(np.ptp(function(probes(domain))))

    def features(self, points: Points) -> Array:
        return self.function(points)[:, None]

    def pullback(self, points: Points, slope: Values) -> tuple[Values, Points]:
        values, gradients = self.function.gradient(points)
        # Where f is finite and its slope is not, as √x at 0, the oracle still sees the value.
        return slope * values, slope * np.where(np.isfinite(gradients), gradients, 0)

    def views(self, measure: Measure) -> list[View]:
        if self.domain.dim > 1:
            return [scatter("support", "The measure", self.domain.names, {"atoms": measure})]
        line = lattice(self.domain, PROBES)
        heights = self.function(measure.atoms)
        layers = [
            Layer("line", line[:, 0], self.function(line), label="f"),
            Layer("points", measure.atoms[:, 0], heights, measure.weights, "atoms"),
            Layer("level", np.empty(0), self.mean(measure), label="E f"),
        ]
        return [View("expectation", "The atoms on f", self.domain.names[0], "f", layers)]
