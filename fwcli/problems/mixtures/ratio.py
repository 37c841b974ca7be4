"""D(x) = Σ_i c_i φ_i(x) with c_i = p_i / f_i. The influence function of a mixture is 1 − D."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fwcli.core.arrays import Array, Points, Values, blockwise
from fwcli.core.domain import Domain, widths
from fwcli.engine.descent import distinct
from fwcli.problems.mixtures.family import Family

# Newton from a mesh point takes three or four steps; the rest are for flat or convex stretches.
MOST_STEPS = 40
# An ascent ends when it promises less than this share of D, or of the gap found so far.
NEGLIGIBLE, GAP_SHARE = 1e-14, 1e-6
# Maxima closer than this many peak widths are the same one.
SAME_MAXIMUM = 1e-3


@dataclass(frozen=True)
class Ratio:
    family: Family
    coefficients: Values
    error: float = 0.0  # how far this sum may be from the one over the full data

    def total(
        self, term: Callable[[Family, Values, Points], Array], points: Points, copies: int = 1
    ) -> Array:
        """Σ over chunks of rows of term(rows, their coefficients, points).

        The points go in blocks, smaller if the term makes several copies of its likelihoods.
        """
        total: Array | int = 0
        for rows, chunk in self.family.chunks:
            share = self.coefficients[rows]
            total = total + blockwise(lambda p: term(chunk, share, p), points, copies * len(share))  # noqa: B023
        return np.asarray(total)

    def value(self, points: Points) -> Values:
        return self.total(lambda rows, c, block: rows.ratio(block) @ c, points)

    def gradient(self, points: Points) -> tuple[Values, Points]:
        both = self.total(lambda rows, c, block: np.column_stack(rows.pullback(block, c)), points)
        return both[:, 0], both[:, 1:]

    def on_mesh(self, axes: Sequence[Values], origin: Values) -> Array:
        sums = (c.on_mesh(axes, origin, self.coefficients[rows]) for rows, c in self.family.chunks)
        return np.asarray(sum(sums))

    def second_order(self, points: Points) -> tuple[Values, Points, Array, Points]:
        """D, ∇D, ∇²D, and along each axis the width of the rows that make up D there."""

        def term(rows: Family, c: Values, block: Points) -> Array:
            return derivative_sums(rows, *rows.derivatives(block), c)[0]

        return unpack(self.total(term, points, 4 * points.shape[1]), points.shape[1])

    def ascend(self, starts: Points, domain: Domain) -> tuple[Points, Values]:
        """The distinct maxima above the starts by Newton's method, and h = 1 − D at them."""
        points = starts.copy()
        value, slope, bend, width = self.second_order(points)
        reach = np.full(len(points), 0.5)
        live = np.arange(len(points))
        for _ in range(MOST_STEPS):
            here, unit = points[live], width[live]
            free = ~np.where(slope < 0, here <= domain.lower, here >= domain.upper) * unit
            move = _newton_moves(slope * free, bend * free[:, None] * free[:, :, None])
            length = np.maximum(np.abs(move).max(axis=1), 1e-300)
            move *= np.minimum(1, reach[live] / length)[:, None]
            enough = NEGLIGIBLE * value[live] + GAP_SHARE * max(value.max() - 1, 0)
            going = (slope * free * move).sum(axis=1) > enough
            if not going.any():
                break
            live, slope, bend = live[going], slope[going], bend[going]
            trial = domain.project((here + move * free)[going])
            new_value, new_slope, new_bend, new_width = self.second_order(trial)
            better = new_value > value[live]
            moved = live[better]
            points[moved], value[moved], width[moved] = (
                trial[better],
                new_value[better],
                new_width[better],
            )
            slope[better], bend[better] = new_slope[better], new_bend[better]
            reach[live] = np.where(better, reach[live], np.minimum(reach[live], length[going]) / 4)
        return distinct(
            points, 1 - value, SAME_MAXIMUM * np.minimum(width.min(axis=0), widths(domain))
        )


def derivative_sums(
    rows: Family, ratio: Array, score: Array, bend: Array, coefficients: Values
) -> tuple[Array, Array]:
    """These rows' share of `second_order`, packed a point per row, and ∇φ."""
    dim, first = len(score), ratio * score
    weighted = ratio * coefficients
    sums = np.empty((len(ratio), 1 + dim * (dim + 2)))
    sums[:, 0], sums[:, 1 : dim + 1] = ratio @ coefficients, (first @ coefficients).T
    second = np.vecdot((weighted * score)[:, None], score) + np.vecdot(bend, weighted)
    sums[:, dim + 1 : -dim] = second.reshape(dim * dim, -1).T
    sums[:, -dim:] = weighted @ rows.sharpness
    return sums, first


def unpack(sums: Array, dim: int) -> tuple[Values, Points, Array, Points]:
    value, sharpness = sums[:, 0], sums[:, -dim:]
    width = np.sqrt(np.maximum(value, 1e-150)[:, None] / np.maximum(sharpness, 1e-150))
    return value, sums[:, 1 : dim + 1], sums[:, dim + 1 : -dim].reshape(-1, dim, dim), width


def _newton_moves(slope: Points, bend: Array) -> Points:
    """Uphill Newton steps: each curvature counts by its size, whatever its sign."""
    floor = 1e-6 * np.abs(slope).max(axis=1, keepdims=True) + 1e-300
    if slope.shape[1] == 1:
        return slope / (np.abs(bend[:, 0]) + floor)
    values, vectors = np.linalg.eigh(np.nan_to_num(bend))
    along = np.einsum("mij,mi->mj", vectors, slope) / (np.abs(values) + floor)
    return np.einsum("mij,mj->mi", vectors, along)
