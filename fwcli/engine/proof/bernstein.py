"""A bound on the maximum of polynomials in several variables, from their Bernstein coefficients.

On a cell a polynomial is an average of its coefficients, so the largest bounds it, and those at
the corners are its values there. Cells are split until the two agree. A cell whose maximum lies
on one face is replaced by that face, which is what makes five variables affordable.
"""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Points, Values, blocks
from fwcli.core.errors import BudgetSpent
from fwcli.core.rounding import EPSILON
from fwcli.engine.proof import chebyshev
from fwcli.engine.proof.prover import GAP_SHARE, TOLERANCE_SHARE, Bound

# Coefficients handled at once (2 MB), and in the faces that wait to be handled together.
BATCH, WAITING = 1 << 18, 1 << 22
# Coefficients that a proof may make: some seconds' worth, and as it comes to each first cell so
# many times that cell's own, up to over a minute's worth. So a hopeless one is given up early.
FEWEST_COEFFICIENTS, GROWTH, MOST_COEFFICIENTS = 1 << 27, 1500, 1 << 32
# Pieces along every axis of a cell of few dimensions. Others are halved along one axis at a time.
PIECES = {1: 16, 2: 4}
# So few of those cost less to split than to search for faces.
FEW_CELLS = 256


def nodes(degree: int) -> Values:
    """Where in [0, 1] the values of a polynomial of this degree are wanted."""
    return (1 + chebyshev.interpolation(degree + 1)[0]) / 2


def bound(values: Array, error: float, level: float, tolerance: float) -> Bound:
    """Bound polynomials on the unit cube, to within a share of the tolerance.

    `values` has shape (polynomials, degree + 1, …), on the mesh of `nodes`, and is right to within
    `error`. The maximum is known to reach `level`. A peak is its polynomial's index, then a point.
    """
    sizes, count = values.shape[1:], len(values)
    frames = np.zeros((count, 1 + len(sizes), 1 + len(sizes)))
    frames[:, 0, 0], frames[:, 1:, 1:] = np.arange(count), np.eye(len(sizes))
    splits = [_from_values(size - 1) for size in sizes]
    lebesgue = math.prod(map(chebyshev.lebesgue, sizes))
    # Each axis' map is a recurrence that errs as degree², and the other axes interpolate that.
    drift = sum(split.rounding / chebyshev.lebesgue(split.maps.shape[1]) for split in splits)
    least = max(TOLERANCE_SHARE * tolerance, drift * abs(level))
    proof = _Proof(len(sizes), level, least)
    try:
        first = _first_cells(_Cells(np.moveaxis(values, 0, -1), frames), splits)
        proof.run(first, values.size * math.prod(len(split.maps) for split in splits))
    except BudgetSpent:
        return Bound(math.inf, np.concatenate(proof.peaks), "time" if clock.expired() else "cells")
    rounding = (lebesgue * drift + proof.drift) * proof.largest + lebesgue * error
    return Bound(proof.upper + rounding, np.concatenate(proof.peaks))


class _Split(NamedTuple):
    """A linear map along one axis, to the coefficients on each piece of it."""

    maps: Array  # (pieces, size, size)
    edges: Values  # of the pieces, from 0 to 1
    rounding: float  # what it may add to the polynomial, as a share of the largest coefficient


def _times_line(forms: Array, low: Array | float, high: Array | float) -> Array:
    """The coefficients, along the last axis, after multiplying by a line with these end values."""
    shares = np.arange(1, forms.shape[-1] + 1) / forms.shape[-1]
    product = np.zeros((*forms.shape[:-1], forms.shape[-1] + 1))
    product[..., :-1] = low * shares[::-1] * forms
    product[..., 1:] += high * shares * forms
    return product


@functools.cache
def _from_values(degree: int) -> _Split:
    """On pieces of about one swing each; on the whole, coefficients would be 2^degree too large."""
    edges = chebyshev.interpolation(max(degree // 2, 1) + 1)[0]
    low, high = edges[:-1, None, None], edges[1:, None, None]
    forms = np.ones((len(low), 1, 1))  # (piece, Chebyshev polynomial, coefficient)
    for order in range(degree):
        raised, following = _times_line(forms, 1, 1), _times_line(forms[:, -1:], low, high)
        following = 2 * following - raised[:, -2:-1] if order else following
        forms = np.concatenate([raised, following], axis=1)
    transform = chebyshev.interpolation(degree + 1)[1]
    growth = float((np.abs(forms.mT) @ np.abs(transform)).sum(axis=2).max())
    return _Split(forms.mT @ transform, (1 + edges) / 2, 2 * degree**2 * growth * EPSILON)


@functools.cache
def _evenly(size: int, pieces: int) -> _Split:
    """De Casteljau's averages: coefficient i of a piece takes i factors from its upper end."""
    edges, maps = np.arange(pieces + 1) / pieces, np.ones((pieces, size, 1))
    for factor in range(size - 1):
        end = np.where(factor < np.arange(size), edges[1:, None], edges[:-1, None])[:, :, None]
        none = np.zeros((pieces, size, 1))
        maps = np.concatenate([(1 - end) * maps, none], 2) + np.concatenate([none, end * maps], 2)
    return _Split(maps, edges, 2 * size * EPSILON)


class _Cells(NamedTuple):
    coefficients: Array  # (size, …, size, cells), so that NumPy's inner loops run over cells
    frames: Array  # (cells, 1 + axes, coordinates): a corner, and the edges from it
    drift: float = 0.0  # the splits' rounding so far
    turn: int = 0  # counts through the axes

    def take(self, chosen: Array) -> _Cells:
        if chosen.all():
            return self
        table = np.compress(chosen, self.coefficients, axis=-1)  # indexing would transpose it
        return self._replace(coefficients=table, frames=self.frames[chosen])

    def batches(self, growth: int) -> list[_Cells]:
        width = growth * math.prod(self.coefficients.shape[:-1])
        return [
            self._replace(coefficients=self.coefficients[..., some], frames=self.frames[some])
            for some in blocks(len(self.frames), width, BATCH)
        ]

    def split(self, splits: dict[int, _Split]) -> _Cells:
        """Along some axes. The pieces are put first, and moved last by one copy."""
        sizes, table, frames = self.coefficients.shape[:-1], self.coefficients[None], self.frames
        for axis, (maps, edges, _) in splits.items():
            table = table.reshape(len(table) * math.prod(sizes[:axis]), sizes[axis], -1)
            last = table.shape[2] == 1  # then it is one product, not one for each row
            table = table[:, :, 0] @ maps.mT if last else maps[:, None] @ table
            table = table.reshape(-1, *self.coefficients.shape)
            frames = np.repeat(frames[None], len(maps), axis=0)
            frames[:, :, 0] += edges[:-1, None, None] * frames[:, :, 1 + axis]
            frames[:, :, 1 + axis] *= (edges[1:] - edges[:-1])[:, None, None]
            frames = frames.reshape(-1, *self.frames.shape[1:])
        table = table.reshape(len(table), -1, len(self.frames)).swapaxes(0, 1)
        return self._replace(coefficients=table.reshape(*sizes, -1), frames=frames)


def _first_cells(cells: _Cells, splits: Sequence[_Split], first: int = 0) -> Iterator[_Cells]:
    """In batches, with as many axes turned from values into coefficients at once as will fit."""
    if first == len(splits):
        yield cells
        return
    growths = np.cumprod([len(split.maps) for split in splits[first:]])
    count = max(1, int(np.count_nonzero(growths * cells.coefficients.size <= BATCH)))
    chosen = dict(enumerate(splits[first : first + count], start=first))
    for batch in cells.batches(int(growths[count - 1])):
        yield from _first_cells(batch.split(chosen), splits, first + count)


class _Proof:
    def __init__(self, dim: int, level: float, least: float) -> None:
        self.level, self.least = level, least
        self.best = self.upper = level
        self.largest = self.drift = 0.0
        self.peaks: list[Points] = [np.empty((0, 1 + dim))]
        self.faces: dict[tuple[int, ...], list[_Cells]] = defaultdict(list)  # by their sizes
        self.left = FEWEST_COEFFICIENTS

    @property
    def slack(self) -> float:
        return max(self.least, GAP_SHARE * (self.best - self.level))

    def run(self, first: Iterator[_Cells], total: int) -> None:
        """`total` counts the coefficients of all the first cells."""
        for cells in first:
            table = cells.coefficients
            self.largest = max(self.largest, float(table.max()), -float(table.min()))
            self.left += table.size * min(GROWTH, MOST_COEFFICIENTS // total)
            self._subdivide(cells)
            if sum(c.coefficients.size for some in self.faces.values() for c in some) > WAITING:
                self._finish_faces()
        self._finish_faces()

    def _finish_faces(self) -> None:
        """Those of most dimensions first, since they make more."""
        while self.faces:
            tables, frames, drifts, _ = zip(*self.faces.pop(max(self.faces, key=len)), strict=True)
            joined = _Cells(np.concatenate(tables, axis=-1), np.concatenate(frames), max(drifts))
            self._subdivide(joined)

    def _subdivide(self, cells: _Cells) -> None:
        """Depth first, so that memory stays small."""
        sizes, waiting = cells.coefficients.shape[:-1], self._open(cells)
        while waiting:
            cells, pieces = waiting.pop(), PIECES.get(len(sizes), 2)
            axes = range(len(sizes)) if len(sizes) in PIECES else [cells.turn % len(sizes)]
            splits = {axis: _evenly(sizes[axis], pieces) for axis in axes}
            drift = cells.drift + sum(split.rounding for split in splits.values())
            waiting += self._open(cells.split(splits)._replace(drift=drift, turn=cells.turn + 1))

    def _open(self, cells: _Cells) -> list[_Cells]:
        """The cells that neither close nor shrink to a face, in batches small enough to split."""
        table, count = cells.coefficients, len(cells.frames)
        self.left -= table.size
        if self.left < 0 or clock.expired():
            raise BudgetSpent
        self.drift = max(self.drift, cells.drift)
        corners = table[tuple(slice(None, None, size - 1) for size in table.shape[:-1])]
        if (top := float(corners.max())) > self.best:
            *ends, cell = np.unravel_index(corners.argmax(), corners.shape)
            self.best = top
            if top > self.level + self.least:
                self.peaks.append((np.array([1, *ends]) @ cells.frames[cell])[None])
        cells = cells.take(self._above(table.reshape(-1, count).max(axis=0)))
        if (dim := table.ndim - 1) not in PIECES or len(cells.frames) > FEW_CELLS:
            halved = cells.turn and dim not in PIECES  # then the other axes have their turns
            for axis in [(cells.turn - 1) % dim] if halved else range(dim):
                cells = self._without_faces(cells, axis) if len(cells.frames) else cells
        return cells.batches(PIECES[dim] ** dim if dim in PIECES else 2)

    def _above(self, tops: Array) -> Array:
        """Which of these bounds stay open. The others join the answer."""
        above = tops > self.best + self.slack
        self.upper = float(tops.max(initial=self.upper, where=~above))
        return above

    def _without_faces(self, cells: _Cells, axis: int) -> _Cells:
        """Along the axis the polynomial averages its layers; a face wins if it beats those open."""
        sizes, count = cells.coefficients.shape[:-1], len(cells.frames)
        layers = cells.coefficients.reshape(math.prod(sizes[:axis]), sizes[axis], -1, count)
        tops = layers.max(axis=0).max(axis=1)
        above, stays, margin = self._above(tops), np.ones(count, bool), self.slack / 16
        for end in (0, 1):
            index = np.flatnonzero(stays & (tops[-end] + margin >= tops.max(axis=0)))
            likely = np.take(layers, index, axis=-1)
            excess = (likely - likely[:, -end, None]).max(axis=0).max(axis=1)
            lift = np.where(above[:, index], excess, 0).max(axis=0)
            flat = lift <= margin
            if (won := index[flat]).size:
                rest, frames = sizes[:axis] + sizes[axis + 1 :], cells.frames[won]
                frames[:, 0] += end * frames[:, 1 + axis]
                face = (likely[:, -end][..., flat] + lift[flat]).reshape(*rest, -1)
                frames = np.delete(frames, 1 + axis, axis=1)
                self.faces[rest].append(_Cells(face, frames, cells.drift + 2 * EPSILON))
                stays[won] = False
        return cells.take(stays)
