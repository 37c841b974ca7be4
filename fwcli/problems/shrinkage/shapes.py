"""The kinds of prior. A fit moves each component's own numbers x; users see (location, scale)."""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.domain import Box
from fwcli.core.expansion import Taylor
from fwcli.core.measure import Measure
from fwcli.engine.rows import starts
from fwcli.engine.rows.family import Family
from fwcli.problems.mixtures.gaussian import Gaussian
from fwcli.problems.shrinkage.crossed import Crossed, arms_of, lines_of, on_arm
from fwcli.problems.shrinkage.kernels import Locations, Scales, Symmetric, Uniforms, under
from fwcli.problems.shrinkage.noise import Estimates
from fwcli.problems.shrinkage.posterior.slabs import Normals, Slab, Steps

PriorName = Literal[
    "adaptive", "normal", "smooth", "scale_mixture", "unimodal", "symmetric_unimodal"
]

# The x that stands for the null: 0 for every kernel, yet no point that a search or proof visits.
NULL = 1e-200
# Starting scales rise by this factor, from the least standard error.
LADDER = 2.0
# Under a floor that leaves no room for narrow components, their arm keeps this share of it.
SHORTEST_ARM = 1e-3


@dataclass(frozen=True)
class Shape(ABC):
    """Unless it says otherwise, its components all hold the centre, and x is their scale."""

    scale: float  # of the components that may lie anywhere, if it has such
    floor: float = 0.0  # under the scale of every normal component

    signed: ClassVar[bool] = False  # whether the first of x may be negative
    normal: ClassVar[bool] = True  # whether the components are normal, or else uniform
    widens: ClassVar[bool] = False  # whether its intervals allow for a second, wider prior
    # `scale` is this quantile of the standard errors.
    quantile: ClassVar[float] = 0.5

    @abstractmethod
    def family(self, rows: Estimates) -> Family:
        """For estimates less the centre."""

    @classmethod
    def slab(cls, weights: Values, offsets: Values, scales: Values, threshold: float) -> Slab:
        """Components at these distances from the centre."""
        return Normals.of(weights, offsets, scales)

    def sorting_width(self, se: Values) -> Values:
        return se

    def extent(self, low: float, high: float) -> tuple[list[float], list[float]]:
        """For rows within these ends about 0, the x beyond which every likelihood only falls.

        That holds under any symmetric unimodal noise.
        """
        return ([2 * low], [2 * high]) if self.signed else ([0.0], [2 * max(-low, high)])

    def start(self, family: Family, weights: Values, domain: Box) -> Measure:
        x = _ladder(family, domain)
        return Measure(domain.project(np.vstack([x, -x]) if self.signed else x)).tidied()

    def width(self, x: Points, taylor: Taylor) -> Points:
        """A narrow row deep inside a component does not narrow h there, so ask h's own bend."""
        bend = np.abs(taylor.hessians[:, -1, -1:]) + (2 / np.maximum(np.abs(x), 1e-100)) ** 2
        return np.maximum(taylor.width[:, -1:], bend**-0.5)

    def atoms(self, x: Points) -> Points:
        """The components' distances from the centre, and their scales."""
        return np.hstack([0 * x, np.hypot(self.floor, x) if self.floor else x])

    def numbers(self, atoms: Points) -> Points:
        """The inverse of `atoms`; for any other point, the x of a near component."""
        return _above(atoms[:, 1:], self.floor) if self.floor else atoms[:, 1:]

    def is_null(self, scales: Values) -> Array:
        return scales == 0

    @classmethod
    def holds(cls, atoms: Points) -> bool:
        """Whether the atoms could be a fit of this kind, to any rows."""
        return not np.ptp(atoms[:, 0]) and (cls.signed or atoms[:, 1].min() >= 0)

    @classmethod
    def null_of(cls, atoms: Points) -> float | None:
        """The null of such a fit, if its atoms show it."""
        return float(atoms[0, 0])


def _ladder(family: Family, domain: Box) -> Points:
    least, most = family.scales.min(), max(-domain.lower[0], domain.upper[0])
    return least * LADDER ** np.arange(math.log(max(most / least, 1), LADDER) + 1)[:, None]


def _above(scales: Array, floor: float) -> Array:
    """The x for which floor² + x² is the square of each scale."""
    return np.sqrt(np.maximum(scales - floor, 0) * np.abs(scales + floor))


class ScaleMixture(Shape):
    def family(self, rows: Estimates) -> Family:
        return under(rows, functools.partial(Scales, blur=self.floor))


class Normal(ScaleMixture):
    """One component, whose scale is the floor."""

    widens = True

    def extent(self, low: float, high: float) -> tuple[list[float], list[float]]:
        return [0.0], [0.0]


class Unimodal(Shape):
    signed, normal = True, False

    def family(self, rows: Estimates) -> Family:
        return under(rows, Uniforms)

    @classmethod
    def slab(cls, weights: Values, offsets: Values, scales: Values, threshold: float) -> Slab:
        return Steps.of(weights, np.minimum(scales, 0), np.maximum(scales, 0), threshold)


class SymmetricUnimodal(Shape):
    normal = False

    def family(self, rows: Estimates) -> Family:
        return under(rows, Symmetric)

    @classmethod
    def slab(cls, weights: Values, offsets: Values, scales: Values, threshold: float) -> Slab:
        return Steps.of(weights, -scales, scales, threshold)


class Smooth(Shape):
    """Normal components of one scale, with x as their distance from the centre."""

    signed = True

    def sorting_width(self, se: Values) -> Values:
        return np.sqrt(se**2 + self.scale**2)

    def family(self, rows: Estimates) -> Family:
        return under(rows, self._kernel)

    def _kernel(self, y: Points, se: Points) -> Family:
        return Gaussian(y, self.sorting_width(se))

    def extent(self, low: float, high: float) -> tuple[list[float], list[float]]:
        return [low], [high]

    def start(self, family: Family, weights: Values, domain: Box) -> Measure:
        return _gathered(family, weights, domain)

    def width(self, x: Points, taylor: Taylor) -> Points:
        return taylor.width

    def atoms(self, x: Points) -> Points:
        return np.hstack([x, np.full(x.shape, self.scale)])

    def numbers(self, atoms: Points) -> Points:
        return atoms[:, :1]

    def is_null(self, scales: Values) -> Array:
        return scales < self.scale / 2

    @classmethod
    def holds(cls, atoms: Points) -> bool:
        sharp = atoms[:, 1] == 0
        return len(set(atoms[sharp, 0])) <= 1 and len(set(atoms[~sharp, 1])) <= 1

    @classmethod
    def null_of(cls, atoms: Points) -> float | None:
        return _sharp_location(atoms)


def _gathered(family: Family, weights: Values, line: Box) -> Measure:
    measure = starts.gathered(family, weights, line)
    assert measure is not None
    return measure


def _sharp_location(atoms: Points) -> float | None:
    return next(map(float, atoms[atoms[:, 1] == 0, 0]), None)


class Adaptive(Shape):
    """Normals of one scale anywhere, and normals of any scale about the centre: see `Crossed`."""

    signed, widens, quantile = True, True, 0.1

    @property
    def _top(self) -> float:
        return max(float(_above(np.array(self.scale), self.floor)), SHORTEST_ARM * self.floor)

    @property
    def _widest(self) -> float:
        return float(np.hypot(self.floor, self._top))

    def family(self, rows: Estimates) -> Family:
        located = under(rows, functools.partial(Locations, blur=self._widest))
        scaled = under(rows, functools.partial(Scales, blur=self.floor))
        return Crossed(located, scaled, self._top, rows.se[:, None])

    def extent(self, low: float, high: float) -> tuple[list[float], list[float]]:
        return [low, 0.0], [high, self._top]

    def start(self, family: Family, weights: Values, domain: Box) -> Measure:
        (located, scaled), (along, across) = arms_of(family), lines_of(domain)
        wide, narrow = _gathered(located, weights, along), _ladder(scaled, across)
        first = Measure(on_arm(0, wide.atoms, domain), wide.weights)
        second = Measure(on_arm(1, np.minimum(narrow, self._top / LADDER), domain))
        return first.mix(second, 0.1).tidied()

    def width(self, x: Points, taylor: Taylor) -> Points:
        located = x[:, 1:] >= self._top
        across = np.minimum(super().width(x[:, 1:], taylor), self._top)
        return np.hstack([taylor.width[:, :1] * located, across * ~located])

    def atoms(self, x: Points) -> Points:
        return np.column_stack([x[:, 0], np.hypot(self.floor, x[:, 1])])

    def numbers(self, atoms: Points) -> Points:
        located = np.abs(atoms[:, :1]) >= self._widest - atoms[:, 1:]  # it is the nearer arm
        narrow = np.hstack([0 * atoms[:, :1], _above(atoms[:, 1:], self.floor)])
        return np.where(located, atoms * [1, 0] + [0, self._top], narrow)

    @classmethod
    def holds(cls, atoms: Points) -> bool:
        return atoms[:, 1].min() >= 0 and len(set(atoms[atoms[:, 1] == 0, 0])) <= 1

    @classmethod
    def null_of(cls, atoms: Points) -> float | None:
        return _sharp_location(atoms)


SHAPES: dict[str, type[Shape]] = {
    "adaptive": Adaptive,
    "normal": Normal,
    "smooth": Smooth,
    "scale_mixture": ScaleMixture,
    "unimodal": Unimodal,
    "symmetric_unimodal": SymmetricUnimodal,
}


def quantile(values: Values, counts: Values, share: float) -> float:
    """The least value with this share of the counts at or below it."""
    if len(values) == 1 or counts.min() == counts.max():  # several times quicker
        place = max(math.ceil(share * len(values)) - 1, 0)
        return float(np.partition(values, place)[place])
    return float(np.quantile(values, share, weights=counts, method="inverted_cdf"))


class Components:
    """The domain as users see it: the null, if there is one, and components in (location, scale).

    `box` holds the components' x. The null's atom has a scale of 0, also in the fits behind the
    intervals, in which it stands for a normal of `null_scale`.
    """

    dim, bounded = 2, True

    def __init__(
        self, shape: Shape, centre: float, null: float | None, box: Box, null_scale: float = 0.0
    ) -> None:
        self.shape, self.centre, self.null, self.box = shape, centre, null, box
        self.null_scale = null_scale
        self.names: tuple[str, ...] = ("location", "scale")
        self.null_points = NULL * np.eye(box.dim)[box.dim - (null is not None) :]  # one, or none
        corners = self.atoms(np.vstack([box.lower, box.upper, 0 * box.lower, self.null_points]))
        self.lower, self.upper = corners.min(axis=0), corners.max(axis=0)

    def atoms(self, points: Points) -> Points:
        atoms = self.shape.atoms(points) + np.array([self.centre, 0])
        if self.null is not None:
            atoms[points[:, -1] == NULL] = self.null, 0
        return atoms

    def numbers(self, atoms: Points) -> Points:
        points = self.box.project(self.shape.numbers(atoms - [self.centre, 0]))
        if self.null is None:
            return points
        return np.where(self.shape.is_null(atoms[:, 1:]), self.null_points, points)

    def sample(self, count: int, rng: np.random.Generator) -> Points:
        """The null is a part of the set by itself, so it gets its share of the points."""
        null, points = rng.random((count, 1)) < 0.25, self.box.sample(count, rng)
        if self.box.dim > 1:
            points[::2, 0], points[1::2, 1] = 0, self.box.upper[1]
        return self.atoms(points if self.null is None else np.where(null, self.null_points, points))

    def project(self, points: Points) -> Points:
        return self.atoms(self.numbers(points))
