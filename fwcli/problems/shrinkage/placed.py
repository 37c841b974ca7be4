"""A likelihood, seen through atoms that say what they are: (location, scale).

A fitted measure then describes its prior by itself, whatever rows it is later applied to.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fwcli.core.arrays import Influence, Points, Values
from fwcli.core.measure import Measure
from fwcli.core.problem import Problem, Restriction
from fwcli.engine.newton.correction import Correction
from fwcli.problems.shrinkage.likelihood import NullLikelihood
from fwcli.problems.shrinkage.shapes import Components

# Measures whose sums over the rows are kept: the iterate, the one before, and a trial.
REMEMBERED = 3


class Placed(Problem):
    domain: Components
    _inner: NullLikelihood
    _recent: tuple[Measure, ...] = ()

    def __init__(self, inner: NullLikelihood) -> None:
        self._inner, self.domain = inner, inner.parts

    def _inside(self, measure: Measure) -> Measure:
        """The same object for the same measure, since the likelihood remembers by identity."""
        tidy = Measure.unchecked(self.domain.numbers(measure.atoms), measure.weights).tidied()
        for known in self._recent:
            same = known.tidied()
            if np.array_equal(np.c_[same.atoms, same.weights], np.c_[tidy.atoms, tidy.weights]):
                return known
        self._recent = (tidy, *self._recent[: REMEMBERED - 1])
        return tidy

    def _outside(self, inner: Measure) -> Measure:
        self._recent = (inner, *self._recent[: REMEMBERED - 1])
        return Measure.unchecked(self.domain.atoms(inner.atoms), inner.weights).tidied()

    def objective(self, measure: Measure) -> float:
        return self._inner.objective(self._inside(measure))

    def influence(self, measure: Measure) -> Influence:
        inner = self._inner.influence(self._inside(measure))
        return lambda points: inner(self.domain.numbers(points))

    def restrict(self, atoms: Points) -> Restriction:
        return self._inner.restrict(self.domain.numbers(atoms))

    def start(self, rng: np.random.Generator) -> Measure:
        return self._outside(self._inner.start(rng))

    def candidates(self, measure: Measure) -> Points:
        return self.domain.atoms(self.domain.null_points)

    def search(self, measure: Measure, rng: np.random.Generator) -> tuple[Points, Values]:
        points, values = self._inner.search(self._inside(measure), rng)
        atoms = self.domain.atoms(points)
        # A component of no width is the null, at which h is no higher.
        firsts = np.sort(np.unique(atoms, axis=0, return_index=True)[1])
        return atoms[firsts], values[firsts]

    def correct(
        self, measure: Measure, tolerance: float, spend: Callable[[], None]
    ) -> Measure | None:
        entering = self.domain.numbers(measure.atoms[measure.weights == 0])
        better = Correction(self._inner, tolerance, spend).apply(self._inside(measure), entering)
        return better and self._outside(better)

    def coarse(self) -> Problem | None:
        fewer = self._inner.coarse()
        return Placed(fewer) if isinstance(fewer, NullLikelihood) else None
