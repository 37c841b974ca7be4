"""A smooth criterion as a functional of the design."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from fwcli.core.arrays import Array, Gradient, Influence, Points, Values
from fwcli.core.errors import RunError
from fwcli.core.expansion import Expansion
from fwcli.core.measure import Measure
from fwcli.core.problem import Problem, Restriction
from fwcli.engine.newton.correction import Correction
from fwcli.engine.weights.refit import refit
from fwcli.problems.design.criteria.smooth import Criterion, Local
from fwcli.problems.design.models.basis import Basis, heights, information, without_twins
from fwcli.problems.design.search import most_climbs, peaks
from fwcli.problems.design.start import near_optimum

T = TypeVar("T")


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
        found = near_optimum(self, self.basis, self.criterion, rng)
        return found or self.start(rng)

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
        local = self.local(measure)
        return lambda points: self.basis.taylor(points, local.root, local.level)[:2]

    def restrict(self, atoms: Points) -> Restriction:
        return _Weights(self.criterion, self.basis.features(atoms))

    def search(self, measure: Measure, rng: np.random.Generator) -> tuple[Points, Values]:
        if not (self.basis.survey.resolving and len(measure) <= most_climbs(self.basis)):
            self._memo.pop("peaks", None)  # it draws at random, so another try may find more
        points, tops = self._peaks(measure, rng)
        return points, self.local(measure).level - tops

    def _peaks(self, measure: Measure, rng: np.random.Generator) -> tuple[Points, Values]:
        root = self.local(measure).root
        return self._once("peaks", measure.tidied(), lambda: peaks(self.basis, root, measure, rng))

    def expand(self, measure: Measure) -> Expansion | None:
        basis, criterion, region = self.basis, self.criterion, self.basis.region
        matrix = self.information(measure)
        if not math.isfinite(height := criterion.value(matrix)):
            return None
        local = criterion.local(matrix)
        assert local is not None  # J is finite here
        taylor, tangents = basis.second_order(measure.atoms, local.root, local.level)

        def gram(atoms: Array, steps: Array) -> Array:
            """A step changes f·fᵀ by the symmetric part of f·(dw·f + 2·u·∇f)ᵀ."""
            moves = 2 * steps[:, 1 + region.moving] / region.sides[region.moving]
            own, shares = tangents[:, atoms], np.column_stack([steps[:, 0], moves])
            left = own[:, :, 0]
            right = np.einsum("va,svaqp->svqp", shares, own) if moves.any() else left
            return criterion.curvature(local, left, right)

        return Expansion(height, taylor, gram, criterion.order, region.walls)

    def correct(
        self, measure: Measure, tolerance: float, spend: Callable[[], None]
    ) -> Measure | None:
        """The engine's step, after which points with the same regressors are one."""
        if not len(self.basis.region.moving):
            return refit(self, measure, tolerance, spend).pruned()
        correction, entering = (
            Correction(self, tolerance, spend),
            measure.atoms[measure.weights == 0],
        )
        if (better := correction.apply(measure.pruned(), entering)) is None:
            return None
        fewer = without_twins(self.basis, better)
        return better if fewer is better else correction.apply(fewer, entering[:0]) or better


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
