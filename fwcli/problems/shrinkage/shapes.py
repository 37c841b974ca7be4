"""The kinds of prior. Each has one number x per component; users see (location, scale)."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fwcli.core.arrays import Points, Values
from fwcli.core.domain import Box
from fwcli.core.expansion import Taylor
from fwcli.core.measure import Measure
from fwcli.engine.rows import starts
from fwcli.engine.rows.family import Family
from fwcli.problems.mixtures.gaussian import Gaussian
from fwcli.problems.shrinkage.kernels import Scales, Symmetric, Uniforms
from fwcli.problems.shrinkage.slabs import Normals, Slab, Steps

# The x that stands for the null: 0 for every kernel, yet no point that a search or proof visits.
NULL = 1e-200
# Starting scales rise by this factor, from the least standard error.
LADDER = 2.0


@dataclass(frozen=True)
class Shape(ABC):
    """Components that all hold the null, with x as their scale."""

    signed: ClassVar[bool] = False  # whether x may be negative

    @abstractmethod
    def family(self, y: Points, se: Points) -> Family:
        """For estimates less the null, under normal noise."""

    @abstractmethod
    def slab(self, weights: Values, offsets: Values, scales: Values, threshold: float) -> Slab:
        """Components at these distances from the null."""

    def blurred(self, se: Values) -> Values:
        """The width by which the family wants its rows sorted."""
        return se

    def extent(self, y: Values) -> tuple[float, float]:
        """Beyond these x, every row's likelihood only falls, under any symmetric unimodal noise."""
        if self.signed:
            return 2 * y.min(initial=0), 2 * y.max(initial=0)
        return 0.0, 2 * np.abs(y).max()

    def start(self, family: Family, weights: Values, domain: Box) -> Measure:
        least, most = family.scales.min(), max(-domain.lower[0], domain.upper[0])
        ladder = least * LADDER ** np.arange(math.log(max(most / least, 1), LADDER) + 1)
        x = np.append(ladder, -ladder) if self.signed else ladder
        return Measure(domain.project(x[:, None])).tidied()

    def width(self, x: Points, taylor: Taylor) -> Points:
        """A narrow row deep inside a component does not narrow h there, so ask h's own bend."""
        bend = np.sqrt(np.abs(taylor.hessians[:, 0]) + (2 / np.maximum(np.abs(x), 1e-100)) ** 2)
        return np.maximum(taylor.width, 1 / bend)

    def atoms(self, x: Values, null: float) -> Points:
        return np.column_stack([np.full(len(x), null), np.where(x == NULL, 0, x)])

    def numbers(self, atoms: Points, null: float) -> Values:
        return np.where(atoms[:, 1] == 0, NULL, atoms[:, 1])

    def holds(self, atoms: Points) -> bool:
        """Whether the atoms could be a fit of this kind, to any rows."""
        return not np.ptp(atoms[:, 0]) and (self.signed or atoms[:, 1].min() >= 0)

    def null_of(self, atoms: Points) -> float | None:
        """The null of such a fit, if its atoms show it."""
        return float(atoms[0, 0])


class ScaleMixture(Shape):
    def family(self, y: Points, se: Points) -> Family:
        return Scales(y, se)

    def slab(self, weights: Values, offsets: Values, scales: Values, threshold: float) -> Slab:
        return Normals.of(weights, offsets, scales)


class Unimodal(Shape):
    signed = True

    def family(self, y: Points, se: Points) -> Family:
        return Uniforms(y, se)

    def slab(self, weights: Values, offsets: Values, scales: Values, threshold: float) -> Slab:
        return Steps.of(weights, np.minimum(scales, 0), np.maximum(scales, 0), threshold)


class SymmetricUnimodal(Shape):
    def family(self, y: Points, se: Points) -> Family:
        return Symmetric(y, se)

    def slab(self, weights: Values, offsets: Values, scales: Values, threshold: float) -> Slab:
        return Steps.of(weights, -scales, scales, threshold)


@dataclass(frozen=True)
class Smooth(ScaleMixture):
    """Normal components of one scale, with x as their distance from the null."""

    signed = True
    scale: float

    def blurred(self, se: Values) -> Values:
        return np.sqrt(se**2 + self.scale**2)

    def family(self, y: Points, se: Points) -> Family:
        return Gaussian(y, self.blurred(se))

    def extent(self, y: Values) -> tuple[float, float]:
        return y.min(initial=0), y.max(initial=0)

    def start(self, family: Family, weights: Values, domain: Box) -> Measure:
        measure = starts.gathered(family, weights, domain)
        assert measure is not None
        return measure

    def width(self, x: Points, taylor: Taylor) -> Points:
        return taylor.width

    def atoms(self, x: Values, null: float) -> Points:
        return np.where(x[:, None] == NULL, [null, 0], [null, self.scale] + x[:, None] * [1, 0])

    def numbers(self, atoms: Points, null: float) -> Values:
        return np.where(atoms[:, 1] < self.scale / 2, NULL, atoms[:, 0] - null)

    def holds(self, atoms: Points) -> bool:
        sharp = atoms[:, 1] == 0
        return len(set(atoms[sharp, 0])) <= 1 and len(set(atoms[~sharp, 1])) <= 1

    def null_of(self, atoms: Points) -> float | None:
        return next(map(float, atoms[atoms[:, 1] == 0, 0]), None)


def named(prior: str, se: Values, counts: Values) -> Shape:
    if prior != "smooth":
        kinds = {"unimodal": Unimodal, "symmetric_unimodal": SymmetricUnimodal}
        return kinds.get(prior, ScaleMixture)()
    if len(se) == 1 or counts.min() == counts.max():  # several times quicker
        return Smooth(float(np.partition(se, (len(se) - 1) // 2)[(len(se) - 1) // 2]))
    return Smooth(float(np.quantile(se, 0.5, weights=counts, method="inverted_cdf")))


class Components:
    """The domain as users see it: the null, and a line of components in (location, scale)."""

    dim, bounded = 2, True

    def __init__(self, shape: Shape, null: float, line: Box) -> None:
        self.shape, self.null, self.line = shape, null, line
        self.names: tuple[str, ...] = ("location", "scale")
        corners = self.atoms(np.array([line.lower, [NULL], line.upper, [0]]))
        self.lower, self.upper = corners.min(axis=0), corners.max(axis=0)

    def atoms(self, points: Points) -> Points:
        return self.shape.atoms(points[:, 0], self.null)

    def numbers(self, atoms: Points) -> Points:
        return self.line.project(self.shape.numbers(atoms, self.null)[:, None])

    def sample(self, count: int, rng: np.random.Generator) -> Points:
        """The null is a part of the set by itself, so it gets its share of the points."""
        return self.atoms(
            np.where(rng.random((count, 1)) < 0.25, NULL, self.line.sample(count, rng))
        )

    def project(self, points: Points) -> Points:
        return self.atoms(self.numbers(points))
