"""Quadratic energies of Gaussian kernels, which discrepancies and pair potentials both are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fwcli.core.arrays import (
    Array,
    Gradient,
    Influence,
    Points,
    Values,
    blocks,
    blockwise,
    triangle,
)
from fwcli.core.domain import Domain
from fwcli.core.expansion import Expansion, Taylor
from fwcli.core.linear import MOST_VARIABLES
from fwcli.core.measure import Measure
from fwcli.core.problem import Problem, Restriction
from fwcli.problems.matching.sample import log_kernel

# In more coordinates the atoms soon outgrow a dense Newton step, and its first ones are wasted.
FEW_DIMENSIONS = 3


@dataclass(frozen=True)
class Kernel:
    """k(x, y) = strength·exp(−½‖(x − y)/bandwidth‖²), for points near zero."""

    strength: float
    bandwidth: Values

    def __call__(self, left: Points, right: Points) -> Array:
        return self.strength * np.exp(log_kernel(left / self.bandwidth, right / self.bandwidth))

    def sums(self, points: Points, centres: Points, masses: Array) -> Array:
        """Σ_c masses[c]·k(x, centres[c]) at each point."""
        centres, masses = centres / self.bandwidth, self.strength * masses

        def block(some: Points) -> Array:
            exponents = log_kernel(some, centres)
            return np.exp(exponents, out=exponents) @ masses

        return blockwise(block, points / self.bandwidth, len(centres))

    def energy(self, points: Points, masses: Values) -> float:
        """∬k, from the blocks on and above the diagonal."""
        total = 0.0
        for block in blocks(len(points), len(points)):
            doubled = np.append(masses[block], 2 * masses[block.stop :])
            total += masses[block] @ self.sums(points[block], points[block.start :], doubled)
        return float(total)

    def derivatives(self, left: Points, right: Points) -> Array:
        """k and its derivatives in x (third axis) and y (fourth), each after the value."""
        scores = (left[:, None] - right) / self.bandwidth**2
        lifted = np.concatenate([np.ones((*scores.shape[:2], 1)), scores], axis=2)
        table = lifted[..., None] * lifted[:, :, None]
        table[:, :, 1:] *= -1
        table[..., 1:, 1:] += np.diag(self.bandwidth**-2.0)
        return table * self(left, right)[..., None, None]


class Energy(Problem):
    """J(μ) = ∬k d(μ − ν) d(μ − ν), for a sum of Gaussian kernels k and a target ν, or none."""

    def __init__(
        self,
        kernels: Sequence[Kernel],
        domain: Domain,
        target: Measure | None = None,
        constant: float | None = None,  # in place of ∬k dν dν
    ) -> None:
        self.kernels, self.domain = kernels, domain
        self._centre = np.zeros(domain.dim) if target is None else target.weights @ target.atoms
        self._rows = np.empty((0, domain.dim)) if target is None else target.atoms - self._centre
        self._shares = np.empty(0) if target is None else target.weights
        self.constant = self._energy(self._rows, self._shares) if constant is None else constant
        self._last: tuple[Measure, float] | None = None

    def objective(self, measure: Measure) -> float:
        own, cross = self._terms(measure)
        return own - 2 * cross + self.constant

    def influence(self, measure: Measure) -> Influence:
        centres, masses, level = self._witness(measure)
        return lambda points: self._sums(points, centres, masses) - level

    def gradient(self, measure: Measure) -> Gradient:
        centres, masses, level = self._witness(measure)
        moments = masses[:, None] * np.column_stack([np.ones(len(masses)), centres])

        def evaluate(points: Points) -> tuple[Values, Points]:
            points = points - self._centre
            values, slopes = np.full(len(points), -level), np.zeros(points.shape)
            for kernel in self.kernels:
                sums = kernel.sums(points, centres, moments)
                values += sums[:, 0]
                slopes += (sums[:, 1:] - sums[:, :1] * points) / kernel.bandwidth**2
            return values, slopes

        return evaluate

    def restrict(self, atoms: Points) -> Restriction:
        centred = atoms - self._centre
        gram = np.add.reduce([each(centred, centred) for each in self.kernels])
        return _Quadratic(gram, self.pull(atoms), self.constant)

    def expand(self, measure: Measure) -> Expansion | None:
        (count, dim), domain = measure.atoms.shape, self.domain
        if (size := count * (1 + dim)) > MOST_VARIABLES or dim > FEW_DIMENSIONS:
            return None
        atoms, (centres, masses, _) = measure.atoms - self._centre, self._witness(measure)
        first, second, places = triangle(dim)
        moments = masses[:, None] * np.column_stack(
            [np.ones(len(masses)), centres, centres[:, first] * centres[:, second]]
        )
        gram, bends = np.zeros((count, count, 1 + dim, 1 + dim)), np.zeros((count, dim, dim))
        for kernel in self.kernels:
            gram += 2 * kernel.derivatives(atoms, atoms)
            total, mean, products = np.split(kernel.sums(atoms, centres, moments), [1, 1 + dim], 1)
            mixed = (total * atoms / 2 - mean)[:, None] * atoms[:, :, None]
            precision = kernel.bandwidth**-2.0
            bends += (products[:, places] + mixed + mixed.mT) * np.outer(precision, precision)
            bends -= total[:, :, None] * np.diag(precision)
        width = np.minimum.reduce(
            [domain.upper - domain.lower, *(k.bandwidth for k in self.kernels)]
        )
        taylor = Taylor(*self.gradient(measure)(measure.atoms), bends, width)
        unit = sum(abs(kernel.strength) for kernel in self.kernels) or 1.0
        return Expansion(
            self.objective(measure), taylor, gram.swapaxes(1, 2).reshape(size, size), unit
        )

    def pull(self, points: Points) -> Values:
        """∫k(x, y) dν(y) at each point."""
        if not len(self._rows):
            return np.zeros(len(points))
        return self._sums(points, self._rows, self._shares)

    def _sums(self, points: Points, centres: Points, masses: Values) -> Values:
        return np.add.reduce([k.sums(points - self._centre, centres, masses) for k in self.kernels])

    def _energy(self, points: Points, masses: Values) -> float:
        return sum(kernel.energy(points, masses) for kernel in self.kernels)

    def _terms(self, measure: Measure) -> tuple[float, float]:
        """∬k dμ dμ and ∬k dμ dν."""
        if self._last is None or self._last[0] is not measure:
            self._last = (measure, self._energy(measure.atoms - self._centre, measure.weights))
        cross = measure.integral(self, lambda part: np.array(part.expect(self.pull)))
        return self._last[1], float(cross)

    def _witness(self, measure: Measure) -> tuple[Points, Values, float]:
        """h as kernels at centres, their signed masses, and the constant to subtract."""
        own, cross = self._terms(measure)
        centres = np.concatenate([measure.atoms - self._centre, self._rows])
        return centres, 2 * np.append(measure.weights, -self._shares), 2 * (own - cross)


@dataclass(frozen=True)
class _Quadratic:
    gram: Array
    pull: Values
    constant: float

    def value(self, weights: Values) -> float:
        return float(weights @ (self.gram @ weights - 2 * self.pull)) + self.constant

    def slope(self, weights: Values) -> Values:
        return 2 * (self.gram @ weights - self.pull)

    def curvature(self, weights: Values) -> Array:
        return 2 * self.gram
