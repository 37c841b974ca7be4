"""The entropy of a smoothed measure."""

from __future__ import annotations

from typing import Any

import numpy as np

from fwcli.core.arrays import Values
from fwcli.core.measure import Measure
from fwcli.core.view import Layer, View
from fwcli.problems.smoothed import SmoothedDensity


class Entropy(SmoothedDensity):
    """J(μ) = ∫p log p, minus the entropy of p = μ ∗ N(0, bandwidth²). Atoms alone have none."""

    def integrand(self, density: Values) -> Values:
        return density * np.log(density)

    def integrand_slope(self, density: Values) -> Values:
        return np.log(density) + 1

    def integrand_curvature(self, density: Values) -> Values:
        return 1 / density

    def summary(self, measure: Measure) -> dict[str, Any]:
        return {"entropy": -self.objective(measure)}

    def views(self, measure: Measure) -> list[View]:
        layers = [self.density_layer(self.density(measure), "smoothed measure")]
        names, (first, *others) = self.domain.names, measure.atoms.T
        if others:
            layers.append(Layer("points", first, others[0], measure.weights, "atoms"))
        else:
            layers.append(Layer("stems", first, measure.weights, label="atoms"))
        ylabel = names[1] if others else "density"
        return [View("density", "The density of greatest entropy", names[0], ylabel, layers)]
