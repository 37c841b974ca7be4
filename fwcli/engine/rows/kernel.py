"""Gaussian rows in many dimensions, where the optimum can have nearly an atom per row.

With one σ for all rows, every sum over rows is a product with the matrix K_ji = φ_i(x_j), so the
Gram matrix needs no columns of its own. Steps that only need a direction (EM, mean shift,
conjugate gradients) use K in single precision, which halves the memory traffic and has a
vectorised exponential. J and h stay in double.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Points, Values, blocks, blockwise, summed, triangle
from fwcli.core.domain import Domain
from fwcli.core.expansion import Gram, Taylor
from fwcli.core.measure import Measure
from fwcli.engine.newton.merge import merged
from fwcli.engine.rows.family import FEW_DIMENSIONS, Family
from fwcli.engine.rows.gram import GROUP_VARIABLES
from fwcli.engine.rows.threads import each
from fwcli.engine.search.minima import Function, Minima, minima

T = TypeVar("T")

# The most entries of K held at once (200 MB in single precision).
MOST_ENTRIES = 50_000_000
# Entries of K made at once: they stay in the cache until they are summed.
RUN_ENTRIES = 1 << 18
# Single precision keeps four digits of an exponent made of terms up to this size.
MOST_SQUARED_RADIUS = 2000.0
# Up to so many variables, forming the Gram matrix is quicker.
FEW_VARIABLES = 400
# The start has an atom at as many rows as make so many entries of K, and so many EM steps settle
# which merge or die.
START_ENTRIES, EM_STEPS = 9_000_000, 40
# Mean shift takes up to so many steps, stretched to at most so many σ, and rests below this one.
SHIFT_STEPS, STRIDE, RESTING = 40, 0.4, 1e-3
# Atoms this near, in σ, are merged during EM; an ascent this near an atom is left to that atom.
NEAR = 0.15


class KernelSums:
    """Coordinates inside are in σ, from the rows' mean."""

    def __init__(self, family: Family, weights: Values, domain: Domain) -> None:
        self.weights, self.domain = weights, domain
        self.centre, self.sigma = weights @ family.modes, family.scales[0]
        self.y = (family.modes - self.centre) / self.sigma
        self.lifted = np.column_stack([np.ones(len(self.y)), self.y])  # (1, y)
        self.terms = np.column_stack([self.lifted, -0.5 * np.square(self.y).sum(axis=1)])

    @classmethod
    def of(cls, family: Family, weights: Values, domain: Domain) -> KernelSums | None:
        """None unless the rows share one σ, in many dimensions, and lie close enough together."""
        if not family.translates or domain.dim <= FEW_DIMENSIONS:
            return None
        rows = cls(family, weights, domain)
        compact = -2 * rows.terms[:, -1].min() <= MOST_SQUARED_RADIUS
        return rows if compact and len(family) * domain.dim**2 <= MOST_ENTRIES else None

    @functools.cached_property
    def pairs(self) -> Array:
        """The upper triangle of (1, y)(1, y)ᵀ for each row."""
        first, second, _ = triangle(self.lifted.shape[1])
        return self.lifted[:, first] * self.lifted[:, second]

    def _whiten(self, points: Points) -> Points:
        return (points - self.centre) / self.sigma

    def _restore(self, points: Points) -> Points:
        return self.domain.project(self.centre + points * self.sigma)

    def _over(self, x: Points, precision: type, work: Callable[[slice, Array], T]) -> list[T]:
        """The work on each run of rows and its part of K."""
        left = np.column_stack([-0.5 * np.square(x).sum(axis=1), x, np.ones(len(x))])
        left = left.astype(precision)

        def run(rows: slice) -> T:
            logs: Array = left @ self.terms[rows].T.astype(precision)
            if precision is np.float32:
                logs.clip(-40, 40, out=logs)  # squares of smaller entries are slow subnormals
            return work(rows, np.exp(logs, out=logs))

        return each(run, list(blocks(len(self.y), len(x), RUN_ENTRIES)), len(x) * len(self.y))

    def _taylor(self, x: Points, sums: Array) -> Taylor:
        moments = centred(sums, x, x)
        value, sigma = moments[:, 0, 0], self.sigma
        hessians = value[:, None, None] * np.eye(len(sigma)) - moments[:, 1:, 1:]
        return Taylor(
            1 - value, -moments[:, 0, 1:] / sigma, hessians / np.outer(sigma, sigma), sigma
        )

    def searchable(self, h: Function, shares: Values, measure: Measure) -> Function:
        """With descents by mean shift, and then by Newton's method."""
        weighted = self.pairs * shares[:, None]

        def taylor(points: Points) -> Taylor:
            x = self._whiten(points)
            return self._taylor(x, summed(self._over(x, np.float64, lambda r, k: k @ weighted[r])))

        def descent(starts: Points) -> Minima:
            near = self._climb(starts, shares, measure)
            return minima(Function(h.value, self.domain, taylor=taylor), near)

        return replace(h, own_descent=descent)

    def _apart(self, x: Points, measure: Measure) -> Array:
        """Which of the whitened points are not near any atom."""
        atoms = self._whiten(measure.atoms)
        left = np.column_stack([x, np.ones(len(x))]).astype(np.float32)
        right = np.vstack([atoms.T, -0.5 * np.square(atoms).sum(axis=1)]).astype(np.float32)
        closeness = blockwise(lambda block: (block @ right).max(axis=1), left, len(atoms))
        return np.square(x).sum(axis=1) - 2 * closeness > NEAR**2

    def _climb(self, starts: Points, coefficients: Values, measure: Measure) -> Points:
        """Mean shift from the starts, without those that end on an atom that is a start too.

        Near an optimum D is so flat that each shift is stretched, by Barzilai and Borwein's rule.
        """
        weighted = (self.lifted * (coefficients / coefficients.max())[:, None]).astype(np.float32)
        ends, live = [measure.atoms], self._whiten(starts)
        move = last = np.zeros(live.shape)
        going = np.ones(len(live), dtype=bool)
        for _ in range(SHIFT_STEPS):
            going &= self._apart(live, measure)
            live, move, last = live[going], move[going], last[going]
            if not len(live) or clock.expired():
                break
            sums = summed(self._over(live, np.float32, lambda rows, k: k @ weighted[rows]))
            shift = sums[:, 1:] / np.maximum(sums[:, :1], 1e-37) - live
            change = last - shift
            stretch = np.abs(np.vecdot(move, change)) / (np.vecdot(change, change) + 1e-300)
            lengths = np.linalg.norm(shift, axis=1)
            stretch = np.maximum(np.minimum(stretch, STRIDE / (lengths + 1e-300)), 1)
            move, last, going = stretch[:, None] * shift, shift, lengths > RESTING
            live = live + move
            ends.append(self._restore(live[~going]))
        else:
            live = live[going]
        return np.vstack([*ends, self._restore(live)])

    def start(self, rng: np.random.Generator) -> Measure:
        """Over-relaxed EM on weights and positions, from an atom at each of the lonelier rows."""
        rows = np.arange(len(self.y))
        if len(rows) > (count := max(START_ENTRIES // len(rows), 100)):
            some = rng.choice(rows, count, replace=False)
            company = np.concatenate(self._over(self.y[some], np.float32, lambda _, k: k.sum(0)))
            rows = np.argsort(rng.exponential(size=len(rows)) * company)[:count]
        measure = Measure(self._restore(self.y[rows]), self.weights[rows])
        lifted, weights = self.lifted.astype(np.float32), self.weights.astype(np.float32)
        for step in range(EM_STEPS):
            if clock.expired():
                break
            x, mass = self._whiten(measure.atoms), measure.weights.astype(np.float32)

            def pull(run: slice, kernel: Array, mass: Values = mass) -> Array:
                return kernel @ (lifted[run] * (weights[run] / (mass @ kernel))[:, None])

            sums = summed(self._over(x, np.float32, pull)).astype(float)
            pace = 1.0 if step < 2 else 1.8
            x += pace * (sums[:, 1:] / sums[:, :1] - x)
            grown = measure.weights * sums[:, 0] ** pace
            alive = (grown > 1e-3 * self.weights.min()) | (sums[:, 0] >= 1)
            measure = Measure(self._restore(x[alive]), grown[alive])
            if step % 8 == 7:
                measure = merged(measure, NEAR * self.sigma)
        return measure

    def expanded(self, measure: Measure) -> tuple[Values, Taylor, Gram] | None:
        """As `gram.expanded`. None where that is the better way."""
        count, x = len(measure), self._whiten(measure.atoms)
        if count * (1 + measure.dim) <= FEW_VARIABLES or count * len(self.y) > MOST_ENTRIES:
            return None
        densities = np.empty(len(self.y))

        def work(rows: slice, kernel: Array) -> tuple[Array, tuple[slice, Array]]:
            densities[rows] = measure.weights @ kernel
            roots = np.sqrt(self.weights[rows])
            kernel *= roots / np.maximum(densities[rows], 1e-15)
            single = np.maximum(kernel, 1e-18, dtype=np.float32)  # no slow subnormal squares
            return kernel @ (self.pairs[rows] * roots[:, None]), (rows, single)

        sums, kernels = zip(*self._over(x, np.float64, work), strict=True)
        if not densities.min() > 1e-15:  # beyond what single precision resolves
            return None
        return densities, self._taylor(x, summed(sums)), _Products(self, x, kernels)


def centred(triangles: Array, left: Points, right: Points) -> Array:
    """From upper triangles of sums of (1, y)(1, y)ᵀ to sums of (1, y − left)(1, y − right)ᵀ."""
    moments = np.take(triangles, triangle(1 + left.shape[1])[2], axis=1)
    moments[:, 1:] -= left[:, :, None] * moments[:, :1]
    moments[:, :, 1:] -= right[:, None] * moments[:, :, :1]
    return moments


class _Products:
    """The Gram matrix as products with K, whose columns carry each row's √p / f."""

    def __init__(
        self, rows: KernelSums, x: Points, kernels: tuple[tuple[slice, Array], ...]
    ) -> None:
        self.rows, self.x, self.kernels = rows, x, kernels
        self.entries, size = len(x) * len(rows.y), 1 + x.shape[1]
        self.group_size = max(2, GROUP_VARIABLES // size)
        self.units = np.append(1, 1 / rows.sigma)
        # BLAS is faster on a multiple of eight columns.
        self.lifted = np.pad(rows.lifted, ((0, 0), (0, -size % 8))).astype(np.float32)

    def times(self, step: Array) -> Array:
        step = step * self.units
        scale, size = np.abs(step).max() + 1e-300, step.shape[1]
        spread = np.zeros((len(step), self.lifted.shape[1]), dtype=np.float32)
        spread[:, 0] = (step[:, 0] - np.einsum("jc,jc->j", step[:, 1:], self.x)) / scale
        spread[:, 1:size] = step[:, 1:] / scale

        def work(job: tuple[slice, Array]) -> Array:
            lifted, kernel = self.lifted[job[0]], job[1]
            return kernel @ (lifted * np.einsum("ic,ic->i", kernel.T @ spread, lifted)[:, None])

        sums = summed(each(work, self.kernels, self.entries))[:, :size].astype(float) * scale
        sums[:, 1:] -= sums[:, :1] * self.x
        return sums * self.units

    def blocks(self, groups: Array) -> Array:
        (count, members), size = groups.shape, len(self.units)
        first, second, _ = triangle(members)
        group, pair = np.nonzero((groups[:, first] >= 0) & (groups[:, second] >= 0))
        left, right = groups[group, first[pair]], groups[group, second[pair]]

        def work(job: tuple[slice, Array]) -> Array:
            pairs, kernel = self.rows.pairs[job[0]].astype(np.float32), job[1]
            return (kernel[left] * kernel[right]) @ pairs

        sums = summed(part.astype(float) for part in each(work, self.kernels, self.entries))
        tiles = centred(sums, self.x[left], self.x[right]) * np.outer(self.units, self.units)
        found = np.zeros((count, members, size, members, size))
        found[group, first[pair], :, second[pair]] = tiles
        found[group, second[pair], :, first[pair]] = tiles.mT
        found = found.reshape(count, members * size, -1)
        # Single precision must not leave a block indefinite.
        return found * (1 + 1e-5 * np.eye(members * size))
