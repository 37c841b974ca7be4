"""A signal and its kernel, weighted and centred so that fitting it is plain least squares."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from fwcli.core.arrays import Array, Points, Values, blockwise
from fwcli.core.domain import Box, lattice, spread, widths
from fwcli.core.rounding import LONG_ROUNDING
from fwcli.engine.search.descent import differenced
from fwcli.engine.search.minima import Cloud, Function, Mesh, Minima, minima
from fwcli.engine.search.scrutiny import scrutinise
from fwcli.formulas.bounds.floor import Floor, floor_of
from fwcli.problems.scalar import NO_FORMULA, Scalar

# The kernel is tabulated on a mesh, which doubles from this many points a side until neighbours
# differ by under this share of the kernel's size, or its table has this many entries (64 MB).
FIRST_MESH, RESOLVED, MOST_ENTRIES = 17, 0.35, 1 << 23
# In over three parameters a mesh is too coarse, and so many even points serve, with such descents.
CLOUD, DESCENTS = 4096, 48
# A spike's width, over which its kernel changes by its own size, is at most this share of a range.
WIDEST = 0.25
# A kernel below this share of the strongest would leave the other spikes' weights too few digits.
FAINTEST = 1e-6


@dataclass(frozen=True)
class Signal:
    """The kernel takes the parameters, and then the table's other columns."""

    kernel: Scalar
    box: Box
    y: Values
    columns: Array  # (other columns, rows)
    weights: Values
    baseline: bool  # whether a constant is fitted too

    def whitened(self, values: Array) -> Array:
        """Along the last axis: less the best constant, if there is one, and times √weight."""
        if self.baseline:
            values = values - (values @ self.weights / self.weights.sum())[..., None]
        return values * np.sqrt(self.weights)

    def shapes(self, points: Points) -> Array:
        """The kernel at each point, shape (m, rows)."""
        found = self.kernel.require_finite(self._arrays(points), "Narrow problem.parameters.")
        return np.broadcast_to(found, (len(points), len(self.y)))

    def jets(self, points: Points) -> Array:
        """The kernel and its slopes, shape (m, 1 + dim, rows)."""
        box = self.box
        values, slopes = self.kernel.slopes(self._arrays(points), range(box.dim), box, self._steps)
        return np.concatenate([values[:, None], slopes.mT], axis=1)

    def _arrays(self, points: Points) -> list[Array]:
        return [*points.T[:, :, None], *self.columns]

    @functools.cached_property
    def scan(self) -> tuple[Points, Array]:
        """Points that resolve the kernel if they can, and the whitened kernel at them."""
        box, rows, count = self.box, len(self.y), FIRST_MESH
        while True:
            points = lattice(box, count) if box.dim <= 3 else spread(box, CLOUD)
            table = blockwise(lambda block: self.whitened(self.shapes(block)), points, rows)
            if box.dim > 3 or (2 * count - 1) ** box.dim * rows > MOST_ENTRIES:
                return points, table
            mesh = table.reshape(*[count] * box.dim, rows)
            change = max(_lengths(np.diff(mesh, axis=axis)).max() for axis in range(box.dim))
            if change < RESOLVED * _lengths(table).max() and count > FIRST_MESH:
                return points, table
            count = 2 * count - 1

    @functools.cached_property
    def strongest(self) -> float:
        """The greatest length of the whitened kernel."""
        return float(_lengths(self.scan[1]).max())

    @property
    def is_flat(self) -> bool:
        """Whether the baseline leaves nothing of the kernel but rounding error."""
        some = self.shapes(spread(self.box, FIRST_MESH)) * np.sqrt(self.weights)
        return bool(self.strongest <= LONG_ROUNDING * _lengths(some).max())

    def likeliest(self, signed: bool) -> float:
        """The length of the whitened kernel whose shape is most like the signal's."""
        table = self.scan[1]
        lengths, pulls = np.maximum(_lengths(table), FAINTEST * self.strongest), table @ self.target
        return float(lengths[((np.abs(pulls) if signed else pulls) / lengths).argmax()])

    @functools.cached_property
    def target(self) -> Values:
        return self.whitened(self.y)

    @property
    def _per_axis(self) -> int:
        return round(len(self.scan[0]) ** (1 / self.box.dim))

    @property
    def _steps(self) -> Values:
        return widths(self.box) / self._per_axis

    def widths(self, jets: Array) -> Points:
        lengths = _lengths(jets)
        found = lengths[:, :1] / np.maximum(lengths[:, 1:], 1e-150)
        sides = self.box.upper - self.box.lower
        return np.clip(found, self._steps / 8 * (sides > 0), WIDEST * sides)

    def _raw(self, direction: Values) -> Values:
        """The coefficients of the kernel's own rows in a product with the whitened kernel."""
        raw = direction * np.sqrt(self.weights)
        return raw - self.baseline * raw.sum() / self.weights.sum() * self.weights

    def product(self, direction: Values) -> Function:
        """θ ↦ direction·(the whitened kernel at θ)."""
        raw, rows, box = self._raw(direction), len(self.y), self.box

        def gradient(points: Points) -> tuple[Values, Points]:
            both = blockwise(lambda block: self.jets(block) @ raw, points, rows * (1 + box.dim))
            return both[:, 0], both[:, 1:]

        def value(points: Points) -> Values:
            return blockwise(lambda block: self.shapes(block) @ raw, points, rows)

        taylor = differenced(gradient, box, 4 * self._steps * (box.upper > box.lower))
        unit = self.strongest * float(np.linalg.norm(direction))
        return Function(value, box, gradient, taylor, unit=unit, share=0.0)

    def least(self, direction: Values, near: Points, ceiling: float = math.inf) -> Minima:
        """That product's local minima. Those that start above the ceiling are not followed."""
        points, table = self.scan
        values, shape = table @ direction, (self._per_axis,) * self.box.dim
        scan = Cloud(points, DESCENTS, values, others=DESCENTS // 3)
        proposal = scan if self.box.dim > 3 else Mesh(points, shape, values, ceiling=ceiling)
        return minima(self.product(direction), proposal, near)

    def floor(self, direction: Values, near: Points, level: float, tolerance: float) -> Floor:
        """A bound on that product, given its minima. Nothing above the level matters.

        If it has a reason, it is not proved, and is the least that a hard search found.
        """
        box, product, reason = self.box, self.product(direction).value, NO_FORMULA
        level = min(level, float(product(near).min()))
        if self.kernel.expression is not None:
            columns = dict(zip(self.kernel.names[box.dim :], self.columns, strict=True))
            unit, whole = abs(level) or tolerance, np.zeros(box.dim, bool)
            terms, raw = [self.kernel.expression], self._raw(direction)
            floor = floor_of(terms, raw, box, whole, level, tolerance, unit, (), columns)
            if floor.reason is None:
                return floor
            reason = floor.reason
        rng = np.random.default_rng(0)
        found = scrutinise(
            lambda points: product(points) - level, near[:DESCENTS], box, rng, tolerance
        )
        return Floor(level + found.values.min(initial=0), found.points, reason)


def _lengths(vectors: Array) -> Array:
    return np.sqrt(np.vecdot(vectors, vectors))
