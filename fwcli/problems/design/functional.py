"""A smooth criterion as a functional of the design."""

from __future__ import annotations

import numpy as np

from fwcli.core.arrays import Array, Gradient, Influence, Points, Values
from fwcli.core.errors import RunError
from fwcli.core.measure import Measure
from fwcli.core.problem import Problem, Restriction
from fwcli.problems.design import newton
from fwcli.problems.design.basis import Basis, heights, information
from fwcli.problems.design.criteria import Criterion, Local
from fwcli.problems.design.search import peaks


class Functional(Problem):
    """J(μ) = criterion(M), with M = ∫f·fᵀ dμ. Its influence is a level less the sensitivity."""

    def __init__(self, basis: Basis, criterion: Criterion) -> None:
        self.basis, self.criterion, self.domain = basis, criterion, basis.region.domain

    def information(self, measure: Measure) -> Array:
        return measure.integral(self, self.basis.information)

    def objective(self, measure: Measure) -> float:
        return self.criterion.value(self.information(measure))

    def start(self, rng: np.random.Generator) -> Measure:
        return self.basis.start(rng)

    def local(self, measure: Measure) -> Local:
        if (local := self.criterion.local(self.information(measure))) is None:
            raise RunError("This design is singular, so it has no sensitivity function.", measure)
        return local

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
        local = self.local(measure)
        points, tops = peaks(self.basis, local.root, measure, rng)
        return points, local.level - tops

    def slide(self, measure: Measure, tolerance: float) -> Measure:
        """To rounding error, whatever the tolerance: a gap of 1e-8 fixes points to only 1e-4."""
        return newton.slide(self.basis, self.criterion, measure)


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
