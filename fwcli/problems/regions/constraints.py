"""Comparisons of formulas that every point of a region must meet."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.formulas import Node, Program, add, call, expression_of, jet, relations, syntax_tree
from fwcli.formulas.language.polynomial import polynomial
from fwcli.problems.regions.polytope import FLAT

# Points are put inside a wall by this share of its terms, so that the user's own test of it, which
# rounds otherwise, passes too. An equality holds to within the second share.
MARGIN, THICKNESS = 4e-15, 1e-12
# Newton's method reaches a smooth wall in a few steps.
NEWTON_STEPS = 12
# A range that a constraint leaves less than this share of is narrowed before anything else.
NARROW = 1e-3


class Constraints:
    """Each is g(x) ≤ 0, or g(x) = 0 where `equalities` is set.

    Those that are `linear` are also given as rows·x ≤ limits, with equality where `equal` is set.
    """

    def __init__(self, texts: Sequence[str], names: Sequence[str], label: str) -> None:
        self.names, self.formulas, signs, affine = names, [], [], []
        monomials = list(map(tuple, np.eye(len(names) + 1, len(names), dtype=int).tolist()))
        for text in texts:
            for left, sign, right in relations(text, label):
                small, large = (syntax_tree(side, names, label) for side in (left, right))
                small, large = (large, small) if sign == ">=" else (small, large)
                excess = Node("sum", (small, Node("negative", (large,))))
                self.formulas.append(expression_of(excess, text, label))
                signs.append(sign)
                terms = polynomial(excess, names)
                flat = terms is not None and terms.keys() <= set(monomials)
                affine.append([(terms or {}).get(m, 0) if flat else np.nan for m in monomials])
        table = np.array(affine, float)
        self.equalities, self.linear = np.equal(signs, "=="), ~np.isnan(table[:, 0])
        self.rows, self.limits = table[self.linear, :-1], -table[self.linear, -1]
        self.equal = self.equalities[self.linear]
        # Whether each constraint mentions each coordinate.
        self.mentions = np.array([[name in g.names for name in names] for g in self.formulas])

    @functools.cached_property
    def _values(self) -> Program:
        sizes = [add(*(call("abs", term) for term in g.parts("sum"))) for g in self.formulas]
        return Program(self.formulas + sizes, self.names)

    @functools.cached_property
    def _slopes(self) -> Program:
        return Program([g.diff(name) for g in self.formulas for name in self.names], self.names)

    @functools.cached_property
    def _hessians(self) -> Program:
        first = len(self.formulas) * (1 + len(self.names))
        return Program(jet(self.formulas, self.names)[first:], self.names)

    def values(self, points: Points) -> tuple[Array, Array]:
        """Each g, shape (m, k), and the size of its terms, which its rounding goes by."""
        table = self._values(points.T)
        return table[:, : len(self.formulas)], table[:, len(self.formulas) :]

    def gradients(self, points: Points) -> Array:
        """Shape (m, k, dim)."""
        return self._slopes(points.T).reshape(len(points), len(self.formulas), len(self.names))

    def hessians(self, points: Points) -> Array:
        """Shape (m, dim, dim, k)."""
        return self._hessians(points.T).reshape(*points.shape, len(self.names), len(self.formulas))

    def met(self, points: Points, slack: float = FLAT) -> Array:
        """Whether each point meets them all, to this share of their terms."""
        values, sizes = self.values(points)
        allowed = np.where(self.equalities, max(slack, THICKNESS), slack) * sizes
        return np.asarray(
            (np.where(self.equalities, np.abs(values), values) <= allowed).all(axis=1)
        )

    def restored(
        self, points: Points, lower: Values, upper: Values, sides: Values, held: Array | bool
    ) -> Points:
        """Shortest Newton steps onto the walls `held`, and all that a point has broken so far.

        Lengths are in shares of `sides`; a coordinate whose side is 0 stays.
        """
        points, scales = points.copy(), np.tile(sides, (len(points), 1))
        active = np.tile(self.equalities, (len(points), 1)) | held
        for _ in range(NEWTON_STEPS):
            values, sizes = self.values(points)
            misses = values + np.where(self.equalities, 0, MARGIN * sizes)
            active |= misses > 0
            slopes = self.gradients(points) * scales[:, None]
            live = (active & (np.abs(misses) > MARGIN / 2 * sizes)).any(axis=1)
            live &= np.isfinite(misses).all(axis=1) & np.isfinite(slopes).all(axis=(1, 2))
            if not live.any():
                break
            slopes = (slopes * active[:, :, None])[live]
            lengths = np.maximum(np.linalg.norm(slopes, axis=2, keepdims=True), 1e-150)
            steps = np.linalg.pinv(slopes / lengths) @ ((misses * active)[live, :, None] / lengths)
            wanted = points[live] - steps[:, :, 0] * scales[live]
            points[live] = wanted.clip(lower, upper)
            scales[live] *= points[live] == wanted
        return points

    def narrowed(self, lower: Values, upper: Values, free: Array) -> tuple[Values, Values]:
        """Ranges that hold the same points, without the free ones' vast unused parts.

        A polytope is resolved in shares of its ranges, so x ≤ 5 in [0, 1e10] would seem flat.
        """
        rows = np.vstack([self.rows, -self.rows[self.equal]])
        limits = np.append(self.limits, -self.limits[self.equal])[:, None]
        others = 1 - np.eye(len(lower))
        for _ in lower:  # one narrowing may allow another
            least = np.minimum(rows * lower, rows * upper)
            divisors = np.where(rows == 0, np.inf, rows)
            ends = (limits - least @ others) / divisors
            doubts = FLAT * (np.abs(limits) + np.abs(least) @ others) / np.abs(divisors)
            (low, high), (inner_low, inner_high) = (
                (
                    np.maximum(lower, (ends - doubt).max(axis=0, where=rows < 0, initial=-np.inf)),
                    np.minimum(upper, (ends + doubt).min(axis=0, where=rows > 0, initial=np.inf)),
                )
                for doubt in (doubts, -doubts)
            )
            room = high - low
            chosen = free & (inner_low < inner_high) & (room < NARROW * (upper - lower))
            lower = np.where(chosen, np.maximum(lower, low - room), lower)
            upper = np.where(chosen, np.minimum(upper, high + room), upper)
        return lower, upper
