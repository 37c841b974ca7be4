"""What every global search for min h shares."""

from __future__ import annotations

from abc import abstractmethod
from typing import ClassVar

import numpy as np

from fwcli.core.arrays import Points, Values
from fwcli.core.domain import Domain, widths
from fwcli.core.errors import RunError
from fwcli.core.measure import Measure
from fwcli.core.parts import Estimate, Oracle, Step, Target
from fwcli.core.problem import offers
from fwcli.engine.descent import descend, distinct

# The memory key of points at which a certificate found h lower than the search did.
HINTS = "lmo.hints"
# Descents that end closer than this share of the domain have found the same minimum.
SAME_MINIMUM = 1e-6


class Search(Oracle):
    """An oracle that looks for min h over the domain, and tries the problem's candidates too."""

    needs: ClassVar[tuple[str, ...]] = ("bounded",)

    @abstractmethod
    def explore(self, step: Step, measure: Measure, influence: Estimate) -> tuple[Points, Values]:
        """Local minimisers of h, and h at them."""

    def minimize(self, step: Step, measure: Measure, influence: Estimate) -> Target:
        points, values = self.explore(step, measure, influence)
        proposed = [step.memory.pop(HINTS)] if HINTS in step.memory else []
        if offers(influence.problem, "candidates"):
            proposed.append(influence.problem.candidates(measure))
        for more in filter(len, proposed):
            more = step.problem.domain.project(more)
            points = np.concatenate([more, points])  # first, so that a cusp wins a tie
            values = np.concatenate([influence.value(more), values])
        known = ~np.isnan(values)
        if not known.any():
            raise RunError("The influence function is NaN at every point tried.", measure)
        return Target.best_first(points[known], values[known], influence.kind)


def refine(
    influence: Estimate, starts: Points, domain: Domain, radius: float
) -> tuple[Points, Values]:
    """The distinct local minima below the starts."""
    points, values = descend(influence.value, influence.gradient, starts, domain, radius)
    return distinct(points, values, SAME_MINIMUM * widths(domain))


def some_atoms(measure: Measure, most: int, rng: np.random.Generator) -> Points:
    """At most so many atoms. Near the optimum, the minima of h lie beside them."""
    if len(measure) <= most:
        return measure.atoms
    return measure.atoms[rng.choice(len(measure), most, replace=False)]
