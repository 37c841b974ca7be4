"""Where atoms may lie."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from fwcli.core.arrays import Array, Points, Values, mesh_of
from fwcli.core.refusal import InputError, require


class Domain(Protocol):
    """A closed set, inside the bounding box [lower, upper]."""

    lower: Values
    upper: Values
    names: tuple[str, ...]

    @property
    def dim(self) -> int: ...

    @property
    def bounded(self) -> bool: ...

    def sample(self, count: int, rng: np.random.Generator) -> Points:
        """Random points, uniform where the set is bounded."""
        ...

    def project(self, points: Points) -> Points:
        """A point of the set near each of the points; those inside stay."""
        ...


class Box:
    """A product of intervals, which may be infinite or a single point."""

    def __init__(
        self, lower: ArrayLike, upper: ArrayLike, names: Sequence[str] | None = None
    ) -> None:
        self.lower = np.array(lower, dtype=float, ndmin=1)
        self.upper = np.array(upper, dtype=float, ndmin=1)
        paired = self.lower.ndim == 1 and self.lower.shape == self.upper.shape
        if not (paired and (self.lower <= self.upper).all()):  # arrays are slow to put in words
            raise InputError(
                f"Bounds need lower <= upper in each coordinate, not {lower!s} and {upper!s}."
            )
        numbered = ("x",) if self.dim == 1 else tuple(f"x{j + 1}" for j in range(self.dim))
        self.names = numbered if names is None else tuple(names)
        require(len(self.names) == self.dim, f"Give {self.dim} coordinate names, not {names}.")

    @classmethod
    def from_bounds(cls, bounds: ArrayLike, names: Sequence[str] | None = None) -> Box:
        """From [low, high], or one such pair per coordinate."""
        message = f"Bounds must be [low, high], or one such pair per coordinate, not {bounds!s}."
        try:
            pairs = np.array(bounds, dtype=float, ndmin=2)
        except (TypeError, ValueError):
            raise InputError(message) from None
        require(pairs.ndim == 2 and pairs.shape[1] == 2, message)
        return cls(pairs[:, 0], pairs[:, 1], names)

    @classmethod
    def around(cls, points: Points, names: Sequence[str] | None = None) -> Box:
        """The bounding box of the points."""
        return cls(points.min(axis=0), points.max(axis=0), names)

    @classmethod
    def everywhere(cls, dim: int, names: Sequence[str] | None = None) -> Box:
        return cls(np.full(dim, -np.inf), np.full(dim, np.inf), names)

    def __repr__(self) -> str:
        return f"Box({self.lower.tolist()}, {self.upper.tolist()})"

    @property
    def dim(self) -> int:
        return len(self.lower)

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.upper - self.lower).all())

    def sample(self, count: int, rng: np.random.Generator) -> Points:
        if not self.bounded:
            return self.project(rng.standard_normal((count, self.dim)))
        return self.lower + (self.upper - self.lower) * rng.random((count, self.dim))

    def project(self, points: Points) -> Points:
        return np.minimum(np.maximum(points, self.lower), self.upper)


def widths(domain: Domain) -> Values:
    """A positive length per coordinate: the side of the bounding box, or 1 where it has none."""
    sides = domain.upper - domain.lower
    return np.where(np.isfinite(sides) & (sides > 0), sides, 1.0)


def coordinate_columns(coordinates: Sequence[str]) -> list[str]:
    """Column names for the coordinates, kept apart from the columns that follow them."""
    columns: list[str] = []
    for name in coordinates:
        while name in ("weight", "influence", "estimate") or name in columns:
            name += "_"
        columns.append(name)
    return columns


def whole_axes(domain: Domain) -> Array:
    """Which coordinates take whole numbers only."""
    return np.broadcast_to(getattr(domain, "integers", False), domain.dim)


def even_shares(count: int, dim: int, shift: Values | float = 0.5) -> Points:
    """Points of the unit cube that stay evenly spread however many of the first are taken.

    They are the multiples of the powers of the generalised golden ratio, modulo one.
    """
    ratio = 2.0
    for _ in range(60):
        ratio = (1 + ratio) ** (1 / (dim + 1))
    return (shift + np.arange(count)[:, None] * ratio ** -np.arange(1.0, dim + 1)) % 1


def spread(domain: Domain, count: int, shift: Values | float = 0.5) -> Points:
    """Such points in the bounding box."""
    return domain.lower + (domain.upper - domain.lower) * even_shares(count, domain.dim, shift)


def lattice(domain: Domain, per_axis: int) -> Points:
    """A regular mesh of the bounding box, the last coordinate varying fastest."""
    return mesh_of(list(np.linspace(domain.lower, domain.upper, per_axis).T))
