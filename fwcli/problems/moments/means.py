"""J over the means that feasible measures can give its features, as a problem for the solver.

Those means are a convex set, whose lowest point in any direction is a linear programme. So this is
Frank-Wolfe with the constraints in the oracle: each atom here is a whole feasible measure.
"""

from __future__ import annotations

import numpy as np

from fwcli.core.arrays import Points, Values
from fwcli.core.domain import Box
from fwcli.core.measure import Measure
from fwcli.formulas import symbol
from fwcli.problems.constrained.exchange import BLUR, ROUNDS, Exchange, tangent
from fwcli.problems.constrained.expectations import OfExpectations, Reading

# Growing the programme's pool is dear, so it waits until the gap has fallen to this share.
LAZY = 1e-3


class Means(OfExpectations):
    def __init__(self, posed: OfExpectations, exchange: Exchange) -> None:
        names = list(posed.reading.inner)
        own = Reading(posed.reading.outer, {name: symbol(name) for name in names})
        super().__init__(own, Box.everywhere(len(names), names))
        self._posed, self._exchange, self._first_gap = posed, exchange, 0.0  # since the pool grew
        self._measures: dict[tuple[float, ...], Measure] = {}

    def atom(self, measure: Measure) -> Values:
        self._measures[tuple(mean := self._posed.mean(measure))] = measure
        return mean

    def mixture(self, shares: Measure) -> Measure:
        """The feasible measure that a measure of these atoms stands for."""
        parts = [self._measures[tuple(atom)] for atom in shares.atoms]
        weights = [w * part.weights for w, part in zip(shares.weights, parts, strict=True)]
        return Measure(np.vstack([part.atoms for part in parts]), np.concatenate(weights))

    def search(self, measure: Measure, rng: np.random.Generator) -> tuple[Points, Values]:
        cost, h = tangent(self._posed, self.loss_slope(self.mean(measure))), self.influence(measure)
        for _ in range(ROUNDS):
            vertex = self._exchange.solve(cost)
            gap = -float(h(found := self.atom(vertex.measure)[None])[0])
            gap = gap if gap > BLUR * vertex.size else 0.0
            if gap > LAZY * self._first_gap or not self._exchange.grow(vertex, cost):
                break
            self._first_gap = 0.0
        self._first_gap = self._first_gap or gap
        return found, np.array([-gap])

    def slide(self, measure: Measure, tolerance: float) -> Measure:
        """An atom that moved would stand for no measure."""
        return measure
