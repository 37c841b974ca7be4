"""Losses of a linear functional, J(μ) = ℓ(∫φ dμ), which most problems are."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Gradient, Influence, Points, Values, blocks, blockwise
from fwcli.core.domain import Box, widths
from fwcli.core.expansion import Expansion, Taylor
from fwcli.core.measure import Measure
from fwcli.core.problem import Problem, Restriction

# The step of differences in x, as a share of the domain: near the root of rounding error.
DIFFERENCE = 1e-8
# An atom's width is between these shares of the domain, also where φ is zero or flat.
NARROWEST, WIDEST = 1e-4, 0.25
# Beyond so many variables, or entries of their columns, first-order steps are quicker.
MOST_VARIABLES, MOST_ENTRIES = 600, 1 << 25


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
        def features(points: Points) -> Array:
            clock.check()
            return self.features(points)

        return _Columns(self, blockwise(features, atoms, self.width))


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

    def expand(self, measure: Measure) -> Expansion | None:
        """J to second order, with ∇φ and ∇²h by differences. h and its gradient are exact."""
        (count, dim), domain = measure.atoms.shape, self.domain
        size = count * (1 + dim)
        if size > MOST_VARIABLES or size * self.width > MOST_ENTRIES or not isinstance(domain, Box):
            return None
        atoms, sides = measure.atoms, widths(domain)
        nudge = np.maximum(DIFFERENCE * sides, 1e3 * np.spacing(np.abs(atoms)))
        nudge = np.where(atoms + nudge > domain.upper, -nudge, nudge)
        beside = domain.project((atoms[:, None] + np.eye(dim) * nudge[:, None]).reshape(-1, dim))
        stencil = np.concatenate([atoms[:, None], beside.reshape(count, dim, dim)], axis=1)
        steps = np.einsum("jcc->jc", stencil[:, 1:]) - atoms
        rates = np.divide(1, steps, out=np.zeros(steps.shape), where=steps != 0)[:, :, None]
        columns = self.features(stencil.reshape(size, dim)).reshape(count, 1 + dim, -1)
        mean = measure.integral(self, lambda _: measure.weights @ columns[:, 0])
        if not np.isfinite(height := self.objective(measure)):
            return None
        columns = np.concatenate(
            [columns[:, :1], (columns[:, 1:] - columns[:, :1]) * rates], axis=1
        )
        values, slopes = self.gradient(measure)(stencil.reshape(size, dim))
        values, slopes = values[:: 1 + dim], slopes.reshape(count, 1 + dim, dim)
        bends = (slopes[:, 1:] - slopes[:, :1]) * rates
        gram = np.array(self.loss_curvature(mean, columns.reshape(size, -1)), dtype=float)
        if not all(np.isfinite(array).all() for array in (gram, bends, values, slopes)):
            return None
        # The width is the distance over which φ changes by its own size.
        sizes = np.sqrt(np.vecdot(columns, columns))
        width = np.minimum(sizes[:, :1] / np.maximum(sizes[:, 1:], 1e-150), WIDEST * sides)
        width = np.maximum(width, NARROWEST * sides) * (steps != 0)
        change = np.abs(slopes[:, 0]) * width + np.abs(np.einsum("jcc->jc", bends)) * width**2
        own = np.abs(gram.diagonal()[:: 1 + dim]) * measure.weights
        unit = float(measure.weights @ (change.max(axis=1) + np.abs(values) + own))
        taylor = Taylor(values, slopes[:, 0], (bends + bends.mT) / 2, width)
        return Expansion(height, taylor, gram, unit) if unit > 0 else None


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
