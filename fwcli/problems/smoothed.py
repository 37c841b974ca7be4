"""Integral functionals of the density of a measure smoothed by a Gaussian kernel."""

from __future__ import annotations

import copy
import math
from abc import abstractmethod
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.domain import Domain
from fwcli.core.errors import require
from fwcli.core.linear import SmoothLinearLoss
from fwcli.core.measure import Measure
from fwcli.core.view import Layer

# The mesh reaches this many bandwidths past the domain; a kernel has 1e-12 of its mass beyond.
MARGIN = 7.0
# A picture stops sooner, where the kernel is too low to see.
SHOWN_MARGIN = 3.0
# Nodes per bandwidth. The trapezoid rule is exact to rounding for one kernel at either spacing,
# but log p bends sharply between far atoms, so the mesh is finer where that is cheap.
NODES_PER_BANDWIDTH = {1: 4.0, 2: 2.0, 3: 1.25}
# Beyond this, one search of h takes seconds.
MOST_NODES = 250_000
# A share of the kernel's peak that is added to p, so that log p and 1/p are finite everywhere.
BACKGROUND = 1e-30


class SmoothedDensity(SmoothLinearLoss):
    """J(μ) = ∫ψ(p(y), y) dy, with p = μ ∗ N(0, diag(bandwidth²)), by the trapezoid rule.

    A subclass gives ψ and its two derivatives in p at the nodes of the mesh. `axes` holds the
    mesh's coordinates, and the last one varies fastest along the nodes.
    """

    def __init__(self, domain: Domain, bandwidth: ArrayLike) -> None:
        require(
            domain.dim in NODES_PER_BANDWIDTH and domain.bounded,
            "A smoothed density is integrated on a mesh, so it needs finite bounds and at most "
            "3 coordinates. Use fewer columns, or problem=mmd, which takes any number.",
        )
        self.domain = domain
        self.bandwidth = np.broadcast_to(np.asarray(bandwidth, dtype=float), domain.dim)
        spacing = self.bandwidth / NODES_PER_BANDWIDTH[domain.dim]
        first = domain.lower - MARGIN * self.bandwidth
        counts = np.ceil((domain.upper + MARGIN * self.bandwidth - first) / spacing) + 1
        require(
            counts.prod() <= MOST_NODES,
            f"The domain is so many bandwidths wide that its mesh has {counts.prod():.3g} nodes; "
            f"the most is {MOST_NODES}. Raise problem.bandwidth, or narrow the domain.",
        )
        self.axes = [a + s * np.arange(n) for a, s, n in zip(first, spacing, counts, strict=True)]
        self.volumes = np.full(int(counts.prod()), spacing.prod())
        self.background = BACKGROUND / (math.sqrt(2 * math.pi) * self.bandwidth).prod()

    @abstractmethod
    def integrand(self, density: Values) -> Values:
        """ψ at the nodes, where the density is positive."""

    @abstractmethod
    def integrand_slope(self, density: Values) -> Values:
        """∂ψ/∂p."""

    @abstractmethod
    def integrand_curvature(self, density: Values) -> Values:
        """∂²ψ/∂p²."""

    @property
    def width(self) -> int:
        return len(self.volumes)

    def features(self, points: Points) -> Array:
        product, *others = (kernel for kernel, _ in self._factors(points))
        for kernel in others:
            product = (product[:, :, None] * kernel[:, None, :]).reshape(len(points), -1)
        return product

    def pullback(self, points: Points, slope: Values) -> tuple[Values, Points]:
        """The kernel is a product over coordinates, so the mesh is summed one axis at a time."""
        (kernel, derivative), *others = self._factors(points)
        mesh = slope.reshape(kernel.shape[1], -1)
        value, gradients = kernel @ mesh, [derivative @ mesh]
        for kernel, derivative in others:
            gradients = [*(_summed(g, kernel) for g in gradients), _summed(value, derivative)]
            value = _summed(value, kernel)
        return value[:, 0], np.hstack(gradients)

    def loss(self, mean: Values) -> float:
        return float(self.volumes @ self.integrand(mean + self.background))

    def loss_slope(self, mean: Values) -> Values:
        return self.volumes * self.integrand_slope(mean + self.background)

    def loss_curvature(self, mean: Values, columns: Array) -> Array:
        bend = self.volumes * self.integrand_curvature(mean + self.background)
        return (columns * bend) @ columns.T

    def on_random_nodes(self, count: int, chances: Values, rng: np.random.Generator) -> Self:
        """The same integral by importance sampling: `count` nodes drawn with these chances."""
        drawn = copy.copy(self)
        drawn.volumes = self.volumes * rng.multinomial(count, chances) / (count * chances)
        return drawn

    def density(self, measure: Measure) -> Values:
        """p at the nodes."""
        return self.mean(measure) + self.background

    def density_layer(self, density: Values, label: str) -> Layer:
        """A density as a curve, or as a field over the first two coordinates."""
        field = density.reshape([len(axis) for axis in self.axes])
        trim = int((MARGIN - SHOWN_MARGIN) * NODES_PER_BANDWIDTH[field.ndim])
        shown = slice(trim, -trim)
        if field.ndim == 1:
            return Layer("line", self.axes[0][shown], field[shown], label=label)
        if field.ndim == 3:
            field = np.trapezoid(field, self.axes[2], axis=2)
        x, y = (axis[shown] for axis in self.axes[:2])
        return Layer("field", x, y, field[shown, shown].T, label)

    def _factors(self, points: Points) -> list[tuple[Array, Array]]:
        """For each coordinate, the kernel along its axis and the derivative in the point."""
        factors = []
        for axis, column, bandwidth in zip(self.axes, points.T, self.bandwidth, strict=True):
            score = (axis - column[:, None]) / bandwidth
            kernel = np.exp(-0.5 * score**2) / (math.sqrt(2 * math.pi) * bandwidth)
            factors.append((kernel, kernel * score / bandwidth))
        return factors


def _summed(partial: Array, factor: Array) -> Array:
    """For each point, its partial sums over the mesh with one more axis summed out."""
    return (factor[:, None, :] @ partial.reshape(*factor.shape, -1))[:, 0]
