"""Losses of a linear functional, J(μ) = ℓ(∫φ dμ), which most problems are."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from fwcli.core.arrays import Array, Gradient, Influence, Points, Values, blocks, blockwise
from fwcli.core.measure import Measure
from fwcli.core.problem import Problem, Restriction


class LinearLoss(Problem):
    """J(μ) = ℓ(z) with z = ∫φ dμ, so that h(x) = ∇ℓ(z)·(φ(x) − z)."""

    @property
    @abstractmethod
    def width(self) -> int:
        """The length of φ(x)."""

    @abstractmethod
    def features(self, points: Points) -> Array:
        """φ at each point, shape (m, width)."""

    @abstractmethod
    def loss(self, mean: Values) -> float:
        """ℓ(z)."""

    @abstractmethod
    def loss_slope(self, mean: Values) -> Values:
        """∇ℓ(z)."""

    @abstractmethod
    def loss_curvature(self, mean: Values, columns: Array) -> Array:
        """columns · ∇²ℓ(z) · columnsᵀ, for columns of shape (k, width)."""

    def mean(self, measure: Measure) -> Values:
        """z = ∫φ dμ."""
        return measure.integral(self, self._integrate)

    def _integrate(self, measure: Measure) -> Values:
        total = np.zeros(self.width)
        for block in blocks(len(measure), self.width):
            total += measure.weights[block] @ self.features(measure.atoms[block])
        return total

    def objective(self, measure: Measure) -> float:
        return self.loss(self.mean(measure))

    def influence(self, measure: Measure) -> Influence:
        mean = self.mean(measure)
        slope = self.loss_slope(mean)
        level = slope @ mean
        return lambda points: blockwise(
            lambda block: self.features(block) @ slope - level, points, self.width
        )

    def restrict(self, atoms: Points) -> Restriction:
        return _Columns(self, blockwise(self.features, atoms, self.width))


class SmoothLinearLoss(LinearLoss):
    """A linear loss whose φ is differentiable in x."""

    @abstractmethod
    def pullback(self, points: Points, slope: Values) -> tuple[Values, Points]:
        """slope·φ(x) and its gradient in x, at each point."""

    def gradient(self, measure: Measure) -> Gradient:
        mean = self.mean(measure)
        slope = self.loss_slope(mean)
        level = slope @ mean

        def evaluate(points: Points) -> tuple[Values, Points]:
            values, gradients = np.empty(len(points)), np.empty(points.shape)
            for block in blocks(len(points), self.width):
                values[block], gradients[block] = self.pullback(points[block], slope)
            return values - level, gradients

        return evaluate


class _Columns:
    """A linear loss on fixed atoms, whose φ is computed once."""

    def __init__(self, problem: LinearLoss, columns: Array) -> None:
        self.problem = problem
        self.columns = columns

    def value(self, weights: Values) -> float:
        return self.problem.loss(weights @ self.columns)

    def slope(self, weights: Values) -> Values:
        return self.columns @ self.problem.loss_slope(weights @ self.columns)

    def curvature(self, weights: Values) -> Array:
        return self.problem.loss_curvature(weights @ self.columns, self.columns)
