"""Names for array shapes, and evaluation in blocks of bounded memory."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]
Points: TypeAlias = Array  # (m, dim)
Values: TypeAlias = Array  # (m,)
Influence: TypeAlias = Callable[[Points], Values]
Gradient: TypeAlias = Callable[[Points], tuple[Values, Points]]  # h and ∇h together
Memory: TypeAlias = dict[str, Array]

# One megabyte of doubles: temporaries stay in cache, and a block still fills a BLAS call.
BLOCK_ENTRIES = 1 << 17
# Below this order, SciPy's triangular solves would never repay the time that its import takes.
LARGE_ORDER = 100


def blocks(count: int, width: int, entries: int = BLOCK_ENTRIES) -> Iterator[slice]:
    """Slices of range(count), each so short that a (len, width) temporary stays small."""
    size = max(1, entries // max(width, 1))
    return (slice(first, min(first + size, count)) for first in range(0, count, size))


def blockwise(function: Callable[[Points], Array], points: Points, width: int) -> Array:
    """Apply a function that makes `width` numbers per point, a block of points at a time."""
    if len(points) * width <= BLOCK_ENTRIES:
        return function(points)
    return np.concatenate([function(points[block]) for block in blocks(len(points), width)])


def summed(arrays: Iterable[Array]) -> Array:
    """The sum of at least one array, added in order."""
    return functools.reduce(np.add, arrays)


@functools.cache
def triangle(size: int) -> tuple[Array, Array, Array]:
    """The rows and columns of a symmetric matrix' upper triangle, and each entry's place in it."""
    first, second = np.triu_indices(size)
    places = np.empty((size, size), dtype=int)
    places[first, second] = places[second, first] = np.arange(len(first))
    return first, second, places


def mesh_of(axes: Sequence[Values]) -> Points:
    """Every combination of one value per axis, the last axis varying fastest."""
    if not axes:
        return np.empty((1, 0))
    points = np.empty((*map(len, axes), len(axes)))
    for axis, values in enumerate(axes):
        points[..., axis] = np.reshape(values, (-1,) + (1,) * (len(axes) - axis - 1))
    return points.reshape(-1, len(axes))


def run_starts(*columns: Values) -> Array:
    """Where each run of equal rows begins, given the rows' columns."""
    changed = columns[0][1:] != columns[0][:-1]
    for column in columns[1:]:
        changed |= column[1:] != column[:-1]
    return np.append(0, np.flatnonzero(changed) + 1)


def unique(values: Values) -> Values:
    """np.unique, which like np.median would make a first fit wait for the import of np.ma."""
    values = np.sort(values, axis=None)
    return values[run_starts(values)] if len(values) else values


def middle(rows: Array) -> Values:
    """Each column's upper median."""
    return np.sort(rows, axis=0)[len(rows) // 2]


def ranges(starts: Array, counts: Array) -> Array:
    """So many consecutive numbers from each start, joined."""
    return np.repeat(starts + counts - np.cumsum(counts), counts) + np.arange(counts.sum())


def squared_distances(left: Points, right: Points) -> Array:
    """‖left_i − right_j‖², shape (len(left), len(right))."""
    if left.shape[1] <= 3:  # differences are exact, and as fast as a product here
        total = np.square(left[:, :1] - right[:, 0])
        for axis in range(1, left.shape[1]):
            total += np.square(left[:, axis, None] - right[:, axis])
        return total
    centre = right.mean(axis=0)
    left, right = left - centre, right - centre
    total = left @ (-2 * right.T)
    total += np.square(left).sum(axis=1)[:, None]
    total += np.square(right).sum(axis=1)
    return np.maximum(total, 0, out=total)


def solve_definite(matrix: Array, sides: Array) -> Array | None:
    """matrix⁻¹·sides by Cholesky's method; None unless the matrix is positive definite."""
    try:
        upper = np.linalg.cholesky(matrix).T
    except np.linalg.LinAlgError:
        return None
    if len(matrix) < LARGE_ORDER:  # on an upper triangle, elimination is only substitution
        half = np.linalg.solve(upper.T[::-1, ::-1], sides[::-1])
        return np.linalg.solve(upper, half[::-1])
    solve = scipy.linalg.blas.dtrsv  # on one vector, so that SciPy starts no threads of its own
    columns = [solve(upper, solve(upper, side, trans=1)) for side in np.atleast_2d(sides.T)]
    return np.column_stack(columns).reshape(sides.shape)
