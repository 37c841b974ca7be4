"""A family of likelihoods: all that the engine needs to know about the rows."""

from __future__ import annotations

import dataclasses
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from fwcli.core.arrays import Array, Points, Values, blocks, mesh_of, run_starts
from fwcli.core.domain import Domain
from fwcli.engine.rows.summary import Summary
from fwcli.engine.rows.threads import each
from fwcli.engine.rows.tiling import octaves, partition

# Up to this dimension, meshes and lattices are affordable.
FEW_DIMENSIONS = 2
# A row does not meet the points at which its log φ is below minus this: φ is under 5e-18 there.
DEPTH = 40.0
# Below about this, exp is many times slower, and far under any density that counts.
LEAST_EXPONENT = -500.0


def exponential(logs: Array) -> Array:
    """φ from log φ, in place."""
    return np.exp(np.maximum(logs, LEAST_EXPONENT, out=logs), out=logs)


class Block(NamedTuple):
    """Rows of like width that lie together."""

    rows: slice | Array
    family: Family
    band: int  # its class of width
    reach: tuple[Values, Values] | None  # a box outside which each log φ is below −DEPTH

    def meets(self, lows: Points, highs: Points) -> slice | Array:
        """Which of these boxes are within reach."""
        if self.reach is None:
            return slice(None)
        return np.flatnonzero(((highs >= self.reach[0]) & (lows <= self.reach[1])).all(axis=1))


class Family(ABC):
    """Rows with likelihoods L_i(x), as a frozen dataclass of arrays with one entry per row.

    An array of length one is shared by all rows. Each likelihood is divided by about its peak,
    φ_i = L_i / max L_i, so that no row underflows near its own mode. Only the abstract methods are
    needed; the others give a proof, and make large data fast.
    """

    # A bound on the relative rounding error of φ, in units of the machine epsilon.
    rounding: float = 4096.0

    @property
    def translates(self) -> bool:
        """Whether the rows are one Gaussian with independent coordinates, each at its own mode."""
        return False

    @property
    @abstractmethod
    def modes(self) -> Points:
        """Where each row's likelihood peaks, shape (n, dim)."""

    @property
    @abstractmethod
    def scales(self) -> Points:
        """The width of each peak, shape (n or 1, dim); infinite if the row says nothing."""

    @abstractmethod
    def log_peaks(self) -> Values:
        """log max L_i with all constants, shape (n or 1,)."""

    @abstractmethod
    def log_ratio(self, points: Points, origin: Points | None = None) -> Array:
        """log φ_i at origin + points, shape (m, n). The sum need not be a float."""

    @abstractmethod
    def derivatives(self, points: Points) -> tuple[Array, Array, Array]:
        """φ, ∇log φ and ∇²log φ, broadcastable to (m, n), (dim, m, n) and (dim, dim, m, n)."""

    def weighty_derivatives(
        self, points: Points, coefficients: Callable[[Array], Values]
    ) -> tuple[Array, Array, Array]:
        """As `derivatives`, for a sum whose coefficients follow from φ.

        Where they are dear, the derivatives of terms that add next to nothing may be left at 0.
        """
        return self.derivatives(points)

    def log_envelope(self, centres: Points, real: Points, imaginary: Points) -> Array:
        """A bound on log|φ_i(z)| where |Re z − centre| ≤ real and |Im z| ≤ imaginary, (m, n)."""
        return np.full((len(centres), len(self)), np.inf)

    def __len__(self) -> int:
        return self._count

    @property
    def entries(self) -> int:
        """The numbers computed for one point: more than the rows, if each sums several terms."""
        return len(self)

    @functools.cached_property
    def _count(self) -> int:
        lengths = [len(array) for array in self._arrays().values()]
        return max(lengths) if all(lengths) else 0

    def _arrays(self) -> dict[str, Array]:
        record: Any = self
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(record)}

    def take(self, rows: slice | Array) -> Self:
        def part(array: Array) -> Array:
            if len(array) != len(self):
                return array
            return array[:, 0][rows, None] if array.shape[1:] == (1,) else array[rows]  # quicker

        return type(self)(**{name: part(array) for name, array in self._arrays().items()})

    def joined(self, other: Self) -> Self:
        """These rows, and then the other's."""
        if not len(self) or not len(other):
            return self if len(self) else other

        def both(name: str) -> Array:
            parts = [(len(rows), rows._arrays()[name]) for rows in (self, other)]
            return np.concatenate([np.broadcast_to(a, (n, *a.shape[1:])) for n, a in parts])

        return type(self)(**{name: both(name) for name in self._arrays()})

    def reach(self, depth: float | Values) -> tuple[Points, Points] | None:
        """For each row, a box outside which log φ is below −depth; None if there is no such box."""
        return None

    @functools.cached_property
    def blocks(self) -> list[Block]:
        scales = self.scales
        if not (finite := np.isfinite(scales)).all():
            widest = np.where(finite, scales, 0).max(axis=0)
            scales = np.minimum(scales, np.where(widest > 0, widest, 1))
        parts = partition(self.modes, scales)
        if len(parts) == 1:
            return [Block(slice(0, len(self)), self, 0, None)]
        found = []
        for band, rows in parts:
            boxes = (family := self.take(rows)).reach(DEPTH)
            hull = None if boxes is None else (boxes[0].min(axis=0), boxes[1].max(axis=0))
            found.append(Block(rows, family, band, hull))
        return found

    @functools.cached_property
    def sharpness(self) -> Points:
        """1 / scales², with a row for every row."""
        return np.ascontiguousarray(np.broadcast_to(self.scales**-2.0, self.modes.shape))

    def extent(self, domain: Domain) -> tuple[Values, Values]:
        """A box that holds a maximum over the domain of any positive sum of the likelihoods."""
        low, high = domain.project(np.array([self.modes.min(axis=0), self.modes.max(axis=0)]))
        return low, high

    def modes_within(self, domain: Domain) -> Points:
        """About where in the domain each likelihood is highest."""
        return domain.project(self.modes)

    def ratio(self, points: Points, origin: Points | None = None) -> Array:
        """φ_i, shape (m, n)."""
        return exponential(self.log_ratio(points, origin))

    def mixed(self, points: Points, mass: Values) -> Values:
        """Σ_j mass_j·φ_i(point_j), for masses that are not negative."""
        found = np.zeros(len(self))
        for run in blocks(len(points), len(found)):
            found += mass[run] @ self.ratio(points[run])
        return found

    def pullback(self, points: Points, coefficients: Values) -> tuple[Values, Points]:
        """Σ c_i φ_i and its gradient."""
        ratio, score, _ = self.derivatives(points)
        return ratio @ coefficients, ((ratio * score) @ coefficients).T

    def derivative_sums(self, points: Points, coefficients: Values) -> Array:
        """For S = Σ c_i φ_i: S, ∇S, ∇²S and Σ c_i φ_i / scale_i², side by side, a point per row."""
        ratio, score, hessian = self.derivatives(points)
        return packed_sums(self, ratio, ratio * score, score, hessian, coefficients)

    def on_mesh(self, axes: Sequence[Values], origin: Values, coefficients: Values) -> Array:
        """Σ c_i φ_i on the product of the axes, shifted by the origin."""
        points = mesh_of(axes)
        sums = [
            self.ratio(points[block], origin[None]) @ coefficients
            for block in blocks(len(points), len(self))
        ]
        return np.concatenate(sums).reshape([len(axis) for axis in axes])

    def mesh_cost(self, per_axis: int) -> int:
        """About how many exponentials per row `on_mesh` takes."""
        return int(per_axis ** self.scales.shape[1])

    def pooled(self, weights: Values) -> tuple[Family, Values]:
        """The same likelihood with equal rows pooled, sorted by octave of width and by mode."""
        count, along, scales = len(self), self.modes[:, 0], self.scales
        columns = [c for a in self._arrays().values() if len(a) == count for c in _columns(a)]
        bands = [np.arange(count)]
        if len(scales) > 1 and np.isfinite(scales).all():
            levels = octaves(functools.reduce(np.minimum, scales.T))
            ends = np.cumsum(np.bincount(levels))
            bands = np.split(np.argsort(levels, kind="stable"), ends[:-1])

        def by_mode(rows: Array) -> tuple[Array, bool]:
            order = np.argsort(own := along[rows])
            if tied := not np.diff(own[order]).all():
                order = np.lexsort([*(column[rows] for column in columns), own])
            return rows[order], tied

        orders, ties = zip(*each(by_mode, bands, count), strict=True)
        order = np.concatenate(orders)
        if not any(ties):
            return self.take(order), weights[order]
        firsts = run_starts(*(column[order] for column in columns))
        return self.take(order[firsts]), np.add.reduceat(weights[order], firsts)

    def compressed(self, weights: Values) -> tuple[Family, Values] | None:
        """Far fewer rows, with positive weights, that pose nearly the same problem."""
        return None

    def summarised(self, coefficients: Values) -> tuple[Family, Values, float]:
        """For pooled rows: a shorter sum, and a bound on how far it is anywhere from Σ c_i φ_i."""
        if self._summary is None:
            return self, coefficients, 0.0
        return self._summary[0], *self._summary[1].of(coefficients)

    @functools.cached_property
    def _summary(self) -> tuple[Family, Summary] | None:
        """The rows of that shorter sum, and what gives their coefficients."""
        return None

    def density(
        self, atoms: Points, mass: Values, weights: Values
    ) -> tuple[Values, Values, Values]:
        """For the picture of a 1-D fit: bin edges, and the rows' and the model's share per bin."""
        raise NotImplementedError


def packed_sums(
    rows: Family, ratio: Array, first: Array, score: Array, hessian: Array, coefficients: Values
) -> Array:
    """`Family.derivative_sums` from what `derivatives` gave. `first` is ∇φ."""
    dim, weighted = len(score), ratio * coefficients
    sums = np.empty((len(ratio), 1 + dim * (dim + 2)))
    sums[:, 0], sums[:, 1 : dim + 1] = ratio @ coefficients, (first @ coefficients).T
    second = np.vecdot((weighted * score)[:, None], score) + np.vecdot(hessian, weighted)
    sums[:, dim + 1 : -dim] = second.reshape(dim * dim, len(ratio)).T
    sums[:, -dim:] = weighted @ rows.sharpness
    return sums


def _columns(array: Array) -> Array:
    return array.reshape(len(array), -1).T
