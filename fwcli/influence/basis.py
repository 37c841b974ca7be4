"""Orthonormal bases of L² on a box, ordered by total degree."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from fwcli.core.arrays import Array, Gradient, Influence, Points, Values, blockwise
from fwcli.core.domain import Domain, widths

BasisName: TypeAlias = Literal["cosine", "fourier", "legendre"]

# Im f(x + it) / t is f′(x) to rounding error, since nothing is subtracted.
COMPLEX_STEP = 1e-20


def _cosine(unit: Array, count: int) -> Array:
    order = np.arange(count)
    return np.where(order, np.sqrt(2), 1) * np.cos(np.pi * order * unit[..., None])


def _fourier(unit: Array, count: int) -> Array:
    """1, cos 2πx, sin 2πx, cos 4πx, …, each scaled to unit norm."""
    order = np.arange(count)
    phase = np.where((order > 0) & (order % 2 == 0), np.pi / 2, 0)
    angle = 2 * np.pi * ((order + 1) // 2) * unit[..., None] - phase
    return np.where(order, np.sqrt(2), 1) * np.cos(angle)


def _legendre(unit: Array, count: int) -> Array:
    norms = np.sqrt(2 * np.arange(count) + 1)
    return np.polynomial.legendre.legvander(2 * unit - 1, count - 1) * norms


@dataclass(frozen=True)
class _Family:
    table: Callable[[Array, int], Array]  # the first functions on [0, 1], along a new last axis
    of_degree: Callable[[int], tuple[int, ...]]  # which of them have a given positive degree


_FAMILIES = {
    "cosine": _Family(_cosine, lambda degree: (degree,)),
    "fourier": _Family(_fourier, lambda degree: (2 * degree - 1, 2 * degree)),
    "legendre": _Family(_legendre, lambda degree: (degree,)),
}


class Basis:
    """The first `count` products of one function per axis, on the domain's bounding box.

    They are orthonormal for the uniform probability, so each is √v times the paper's u_j, with v
    the volume. That leaves the expansion unchanged, and v cannot overflow.
    """

    def __init__(self, name: BasisName, domain: Domain, count: int) -> None:
        self.family = _FAMILIES[name]
        self.domain = domain
        self.orders = np.array(list(itertools.islice(self._by_degree(), count)))
        # Few factors of a product are not constant: these are their axes and orders.
        varying = max(1, int(np.count_nonzero(self.orders, axis=1).max()))
        axes = np.argsort(self.orders == 0, axis=1, kind="stable")[:, :varying]
        self.factors = list(zip(axes.T, np.take_along_axis(self.orders, axes, 1).T, strict=True))

    def __len__(self) -> int:
        return len(self.orders)

    def __call__(self, points: Points) -> Array:
        """Every function at every point, shape (len(points), len(self))."""
        table = self._table(points)
        return np.prod([table[:, axes, orders] for axes, orders in self.factors], axis=0)

    def expansion(self, coefficients: Values) -> Influence:
        return lambda points: blockwise(lambda block: self(block) @ coefficients, points, len(self))

    def gradient(self, coefficients: Values) -> Gradient:
        """The expansion and its gradient in x."""

        def both(points: Points) -> Array:
            table = self._table(points, 1j * COMPLEX_STEP)
            heights = [table.real[:, axes, orders] for axes, orders in self.factors]
            slopes = np.zeros(points.shape)
            for slot, (axes, orders) in enumerate(self.factors):
                others = np.prod(heights[:slot] + heights[slot + 1 :], axis=0)
                terms = table.imag[:, axes, orders] * others * coefficients
                slopes += terms @ np.eye(self.domain.dim)[axes]
            slopes /= COMPLEX_STEP * widths(self.domain)
            return np.column_stack([np.prod(heights, axis=0) @ coefficients, slopes])

        def evaluate(points: Points) -> tuple[Values, Points]:
            columns = blockwise(both, points, len(self))
            return columns[:, 0], columns[:, 1:]

        return evaluate

    def _table(self, points: Points, shift: complex = 0) -> Array:
        """Each one-dimensional function at each coordinate, shape (points, axes, orders)."""
        unit = (points - self.domain.lower) / widths(self.domain)
        return self.family.table(unit + shift, int(self.orders.max()) + 1)

    def _by_degree(self) -> Iterator[tuple[int, ...]]:
        dim = self.domain.dim
        axes = np.flatnonzero(self.domain.upper > self.domain.lower)
        yield (0,) * dim
        for total in itertools.count(1) if len(axes) else ():
            for chosen in itertools.combinations_with_replacement(axes, total):
                degrees = np.bincount(chosen, minlength=dim).tolist()
                yield from itertools.product(
                    *(self.family.of_degree(degree) if degree else (0,) for degree in degrees)
                )
