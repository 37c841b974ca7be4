"""D(x) = Σ_i c_i φ_i(x) with c_i = p_i / f_i. The influence function of a mixture is 1 − D."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import BLOCK_ENTRIES, Array, Points, Values, blockwise
from fwcli.core.expansion import Taylor
from fwcli.core.rounding import ROUNDING
from fwcli.engine.rows.family import FEW_DIMENSIONS, Block, Family
from fwcli.engine.rows.resampling import resampled
from fwcli.engine.rows.threads import each

# At the optimum no c_i exceeds 1. A block with one above this meets every point, since what it
# adds beyond its reach is no longer lost in rounding.
LARGE_COEFFICIENT = 1e3
# Interpolation takes at least about so many points of its own.
RESAMPLED_POINTS = 60

Term = Callable[[Family, Values, Points], Array]


@dataclass(frozen=True)
class Ratio:
    family: Family
    coefficients: Values
    error: float = 0.0  # how far this sum may be from the one over the full data

    @functools.cached_property
    def shares(self) -> list[tuple[Block, Values]]:
        """Each block with its coefficients."""
        pairs = [(block, self.coefficients[block.rows]) for block in self.family.blocks]
        return [
            (b._replace(reach=None) if b.reach and c.max() > LARGE_COEFFICIENT else b, c)
            for b, c in pairs
        ]

    def value(self, points: Points) -> Values:
        return total(self.shares, _value, points)

    def gradient(self, points: Points) -> tuple[Values, Points]:
        both = total(self.shares, lambda rows, c, x: np.column_stack(rows.pullback(x, c)), points)
        return both[:, 0], both[:, 1:]

    def on_mesh(self, axes: Sequence[Values]) -> Array:
        """D on the product of sorted axes."""
        if len(axes) == 1:
            return total(self.shares, _scanned, axes[0][:, None], resample=True)
        origin, heights = np.zeros(len(axes)), np.zeros([len(axis) for axis in axes])

        def work(share: tuple[Block, Values]) -> tuple[tuple[slice, ...], Array | float]:
            clock.check()
            block, coefficients = share
            ends = zip(axes, *(block.reach or (origin - np.inf, origin + np.inf)), strict=True)
            window = tuple(slice(*np.searchsorted(axis, [low, high])) for axis, low, high in ends)
            near = [axis[run] for axis, run in zip(axes, window, strict=True)]
            empty = not all(map(len, near))
            return window, 0.0 if empty else block.family.on_mesh(near, origin, coefficients)

        for window, part in each(work, self.shares, len(self.family) * min(len(axes[0]), 100)):
            heights[window] += part
        return heights

    def taylor(self, points: Points) -> Taylor:
        """h to second order."""
        return taylor_of(self._derivative_sums(points))

    def log_taylor(self, points: Points) -> Taylor:
        """−log D to second order. Its widths, unlike those of h, do not shrink in the tails."""
        sums, dim = self._derivative_sums(points), points.shape[1]
        value = np.maximum(sums[:, 0], sys.float_info.min)
        shares = sums / value[:, None]
        score, second = shares[:, 1 : dim + 1], shares[:, dim + 1 : -dim].reshape(-1, dim, dim)
        sharpness = np.maximum(
            shares[:, -dim:] - score**2 / 2, ROUNDING * shares[:, -dim:] + 1e-300
        )
        return Taylor(
            -np.log(value), -score, score[:, None] * score[:, :, None] - second, sharpness**-0.5
        )

    def _derivative_sums(self, points: Points) -> Array:
        def term(rows: Family, c: Values, block: Points) -> Array:
            clock.check()
            return rows.derivative_sums(block, c)

        dim = points.shape[1]
        # In few dimensions the sums may be a matrix product, which shorter runs would starve.
        copies = 2 if dim <= FEW_DIMENSIONS else 2 * dim
        return total(self.shares, term, points, copies=copies, resample=dim == 1)


def _value(rows: Family, coefficients: Values, points: Points) -> Values:
    return rows.ratio(points) @ coefficients


def _scanned(rows: Family, coefficients: Values, points: Points) -> Values:
    clock.check()
    return _value(rows, coefficients, points)


def total(
    shares: Sequence[tuple[Block, Values]],
    term: Term,
    points: Points,
    boxes: tuple[Points, Points] | None = None,
    copies: int = 1,
    resample: bool = False,
) -> Array:
    """Σ over blocks of term(rows, their coefficients, the points in reach), a row per point.

    A point stands for its box, if given. Points go in runs, shorter if the term makes several
    copies of its likelihoods. With `resample`, a block that meets far more points than its rows can
    tell apart is interpolated; that may guide a search, but no bound rests on it.
    """

    def work(job: tuple[Block, Values, slice | Array]) -> Array:
        block, c, near = job[0], job[1], points[job[2]]

        def direct(chosen: Points) -> Array:
            return blockwise(lambda run: term(block.family, c, run), chosen, copies * len(c))

        saved = copies * len(c) * (len(near) - RESAMPLED_POINTS)
        if resample and block.reach and saved > BLOCK_ENTRIES:
            return resampled(direct, near, 2 * float(block.family.scales.min()))
        return direct(near)

    jobs = [(block, c, block.meets(*(boxes or (points, points)))) for block, c in shares]
    if len(jobs) == 1 and isinstance(jobs[0][2], slice):
        return work(jobs[0])
    counts = [len(points if isinstance(near, slice) else near) for _, _, near in jobs]
    entries = sum(count * len(job[1]) for count, job in zip(counts, jobs, strict=True))
    jobs = [job for count, job in zip(counts, jobs, strict=True) if count] or jobs[:1]
    parts = each(work, jobs, copies * entries)
    sums = np.zeros((len(points), *parts[0].shape[1:]))
    for (_, _, near), part in zip(jobs, parts, strict=True):
        sums[near] += part
    return sums


def taylor_of(sums: Array) -> Taylor:
    """h from the sums. The width is that of the rows which make up D there."""
    dim = round(sums.shape[1] ** 0.5) - 1
    value, sharpness = sums[:, 0], sums[:, -dim:]
    width = np.sqrt(np.maximum(value, 1e-150)[:, None] / np.maximum(sharpness, 1e-150))
    hessians = -sums[:, dim + 1 : -dim].reshape(-1, dim, dim)
    return Taylor(1 - value, -sums[:, 1 : dim + 1], hessians, width)
