"""A smooth criterion as a functional of the design."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from fwcli.core.arrays import Array, Gradient, Influence, Points, Values
from fwcli.core.errors import RunError
from fwcli.core.measure import Measure
from fwcli.core.problem import Problem, Restriction
from fwcli.problems.design import newton
from fwcli.problems.design.basis import Basis, heights, information
from fwcli.problems.design.criteria import Criterion, Determinant, Local
from fwcli.problems.design.search import most_climbs, peaks, summits

T = TypeVar("T")

# Enough for the sensitivity to have about one summit for each point of the optimum.
MULTIPLICATIVE_STEPS = 4


class Functional(Problem):
    """J(μ) = criterion(M), with M = ∫f·fᵀ dμ. Its influence is a level less the sensitivity."""

    def __init__(self, basis: Basis, criterion: Criterion) -> None:
        self.basis, self.criterion, self.domain = basis, criterion, basis.region.domain
        self._memo: dict[str, tuple[bytes, Any]] = {}

    def information(self, measure: Measure) -> Array:
        return measure.integral(self, self.basis.information)

    def objective(self, measure: Measure) -> float:
        return self.criterion.value(self.information(measure))

    def start(self, rng: np.random.Generator) -> Measure:
        return self.basis.start(rng)

    def dense_start(self, rng: np.random.Generator) -> Measure:
        """The summits of the survey after a few multiplicative steps, if they make a design."""
        basis, criterion = self.basis, self.criterion
        if basis.survey.shape is None:
            return self.start(rng)
        weights = np.ones(len(basis.survey.points))
        for _ in range(MULTIPLICATIVE_STEPS):
            local = criterion.local(information(basis.surveyed, weights / weights.sum()))
            if local is None:
                return self.start(rng)
            surveyed = heights(basis.surveyed, local.root)
            weights *= surveyed if isinstance(criterion, Determinant) else np.sqrt(surveyed)
        rows = summits(basis, surveyed)[: basis.size**2]
        if not basis.serves(rows).all():
            return self.start(rng)
        return Measure(basis.survey.points[rows], surveyed[rows] + surveyed.max() / 100)

    def local(self, measure: Measure) -> Local:
        def compute() -> Local:
            if (local := self.criterion.local(self.information(measure))) is None:
                raise RunError("This design is singular: it has no sensitivity function.", measure)
            return local

        return self._once("local", measure, compute)

    def _once(self, name: str, measure: Measure, compute: Callable[[], T]) -> T:
        """Something about the latest measure, which is asked for several times."""
        key = measure.atoms.tobytes() + measure.weights.tobytes()
        if self._memo.get(name, (None,))[0] != key:
            self._memo[name] = key, compute()
        return self._memo[name][1]

    def influence(self, measure: Measure) -> Influence:
        local = self.local(measure)
        return lambda points: local.level - self.basis.heights(points, local.root)

    def gradient(self, measure: Measure) -> Gradient:
        local, region = self.local(measure), self.basis.region

        def evaluate(points: Points) -> tuple[Values, Points]:
            terrain, slopes = self.basis.terrain(points, local.root), np.zeros(points.shape)
            slopes[:, region.moving] = -terrain.slopes / region.sides[region.moving]
            return local.level - terrain.heights, slopes

        return evaluate

    def restrict(self, atoms: Points) -> Restriction:
        return _Weights(self.criterion, self.basis.features(atoms))

    def search(self, measure: Measure, rng: np.random.Generator) -> tuple[Points, Values]:
        points, tops = self._peaks(measure, rng)
        return points, self.local(measure).level - tops

    def _peaks(self, measure: Measure, rng: np.random.Generator) -> tuple[Points, Values]:
        def compute() -> tuple[Points, Values]:
            return peaks(self.basis, self.local(measure).root, measure, rng)

        # A search that draws nothing at random would only repeat itself.
        repeats = self.basis.survey.resolving and len(measure) <= most_climbs(self.basis)
        return self._once("peaks", measure, compute) if repeats else compute()

    def slide(self, measure: Measure, tolerance: float) -> Measure:
        """To rounding error, whatever the tolerance: a gap of 1e-8 fixes points to only 1e-4."""
        return newton.slide(self.basis, self.criterion, measure)

    def settle(self, measure: Measure) -> Measure:
        """With the points moved and the weights kept, apart from adding up where points meet."""
        return newton.slide(self.basis, self.criterion, measure, fixed=True)


class _Weights:
    """The criterion on fixed points, whose regressors are computed once."""

    def __init__(self, criterion: Criterion, features: Array) -> None:
        self.criterion, self.features = criterion, features

    def value(self, weights: Values) -> float:
        return self.criterion.value(information(self.features, weights))

    def _local(self, weights: Values) -> Local:
        local = self.criterion.local(information(self.features, weights))
        assert local is not None  # slopes are only asked for where the value is finite
        return local

    def slope(self, weights: Values) -> Values:
        return -heights(self.features, self._local(weights).root)

    def curvature(self, weights: Values) -> Array:
        return self.criterion.curvature(self._local(weights), self.features, self.features)
