"""Many rows as few, by Gauss quadrature over cells of similar rows.

A likelihood is smooth in its row's numbers, so a sum over the rows of a small cell depends on
little but their first moments. Nothing rests on the accuracy: a fit ends on all the rows.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fwcli.core.arrays import Array, Values, ranges, run_starts
from fwcli.engine.proof.chebyshev import powers
from fwcli.engine.rows.cells import Cells

# Nodes per axis, for one coordinate and for two, each with the rows that it takes for that to be
# needed. A cell gets the first such rule whose weights are positive.
RULES: dict[int, dict[tuple[int, ...], float]] = {
    1: {(5,): 0},
    2: {(5, 4): 2000, (4, 3): 300, (3, 2): 40, (2, 2): 0},
}
LEAST_GAIN = {1: 1.1, 2: 2.0}  # rows per node
# Beyond so many rows, a pass over all is so dear that finer rules pay, and cells with less than
# one row in so many stay as they are.
MANY_ROWS = 20_000
# This trace of a uniform distribution keeps the moments definite where few values occur.
TRACE = 1e-12


def cell_keys(*columns: Values) -> Values:
    """One number for each row of whole numbers, in the rows' order."""
    keys = columns[0]
    for column in columns[1:]:
        keys = keys * (np.ptp(column) + 1.0) + column
    return keys


def gauss_rules(
    cells: Values, coordinates: Sequence[Values], weights: Values
) -> tuple[list[Values], Values, Array]:
    """The nodes' coordinates and weights, and the numbers of the rows that stay as they are.

    `cells` has a number for each row. Along one coordinate a cell gets the Gauss rule of its own
    rows; along two, the product of both margins' nodes, weighted to match the mixed moments.
    Any further coordinates are held at the cell's mean.
    """
    order = None if (cells[1:] >= cells[:-1]).all() else np.argsort(cells)
    if order is not None:
        cells, weights, coordinates = cells[order], weights[order], [c[order] for c in coordinates]
    starts = run_starts(cells)
    coordinates, held = coordinates[:2], coordinates[2:]
    counts, dim = np.diff(starts, append=len(cells)), len(coordinates)
    lows = np.array([np.minimum.reduceat(c, starts) for c in coordinates])
    highs = np.array([np.maximum.reduceat(c, starts) for c in coordinates])
    halves = (highs - lows) / 2
    boxes = Cells(starts, starts + counts, coordinates, lows + halves, halves)
    margins, mixed = _moments(boxes, weights)
    means = np.reshape([np.add.reduceat(weights * c, starts) for c in held], (-1, len(starts)))
    means, waiting, nodes, shares = means / margins[0, :, 0], counts > 2, [], []
    effort = max(1, len(cells) / MANY_ROWS)
    for sizes, crowd in RULES[dim].items():
        crowd = max(crowd / effort, effort * (dim - 1))
        least = np.prod(np.where(halves > 0, np.array(sizes)[:, None], 1), axis=0)
        index = np.flatnonzero(waiting & (counts >= np.maximum(LEAST_GAIN[dim] * least, crowd)))
        places, mass = _rules(margins[:, index], mixed[index], sizes)
        sound = mass.min(axis=1, initial=0) > -100 * TRACE
        waiting[index[sound]] = False
        used = (mass > 100 * TRACE) & sound[:, None]
        places = lows[:, index, None] + halves[:, index, None] * (1 + places)
        nodes.append(np.vstack([places[:, used], means[:, index[used.nonzero()[0]]]]))
        shares.append((mass * margins[0, index, :1])[used])
    kept = waiting | (counts <= 2)
    raw = ranges(starts[kept], counts[kept])
    return list(np.hstack(nodes)), np.concatenate(shares), raw if order is None else order[raw]


def _moments(cells: Cells, weights: Values) -> tuple[Array, Array]:
    """Each cell's moments in powers, on [−1, 1]: along each axis, and the mixed ones of two."""
    sizes = next(iter(RULES[len(cells.coordinates)]))
    to_powers = np.linalg.inv(powers(count := 2 * sizes[0]))
    margins = np.array([cells.moments(weights, {a: count}) for a in range(len(sizes))]) @ to_powers
    if len(sizes) == 1:
        return margins, margins[0, :, :, None]
    first, second = (to_powers[:size, :size] for size in sizes)
    return margins, first.T @ cells.moments(weights, dict(enumerate(sizes))) @ second


def _rules(margins: Array, mixed: Array, sizes: tuple[int, ...]) -> tuple[Array, Array]:
    """Nodes on [−1, 1], shape (dim, cells, nodes), and their shares of each cell's weight."""
    total = margins[0, :, :1]
    along, first = _gauss(margins[0] / total, sizes[0])
    mass = first @ (mixed[:, : sizes[0]] / total[:, None])
    if len(sizes) == 1:
        return along[None], mass[:, :, 0]
    across, second = _gauss(margins[1] / total, sizes[1])
    mass = mass[:, :, : sizes[1]] @ second.mT
    places = np.array([np.repeat(along, sizes[1], axis=1), np.tile(across, sizes[0])])
    return places, mass.reshape(len(mass), sizes[0] * sizes[1])


def _gauss(moments: Array, size: int) -> tuple[Array, Array]:
    """Golub and Welsch's nodes, and each one's Lagrange polynomial in powers of x."""
    degrees = np.arange(2 * size)
    moments = moments[:, : 2 * size] + TRACE * (degrees % 2 == 0) / (degrees + 1)
    index = np.add.outer(degrees[:size], degrees[:size])
    inverse = np.linalg.inv(np.linalg.cholesky(moments[:, index]))
    nodes, vectors = np.linalg.eigh(inverse @ moments[:, index + 1] @ inverse.mT)
    return np.clip(nodes, -1, 1), vectors[:, 0, :, None] * (vectors.mT @ inverse)
