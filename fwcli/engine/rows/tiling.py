"""Blocks of rows of like width that lie together. They depend on the rows alone."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fwcli.core.arrays import Array, Points, Values, blocks

# Rows per block: with a dozen points, the temporaries stay in the processor's cache.
MOST_ROWS = 8192
# Rows of one width, in one coordinate, cost so little each that their blocks are longer.
MOST_ALIKE = 32_768
# A block of fewer rows costs more in Python than it saves by meeting fewer atoms.
LEAST_ROWS = 96
# A block's modes span about so many widths at most; a row reaches some nine to each side.
SPAN = 16
# Up to so many rows within so many of their least width stay together.
FEW_ROWS, FEW_WIDTHS = 4096, 64
# Sparse octaves of precision are joined, up to so many: a factor of four in width.
MOST_OCTAVES = 4


def octaves(scales: Values) -> Array:
    """Rows of one octave have precisions 1/scale² within a factor of two: one exponent."""
    ratios = scales / scales.min()  # standard errors are limited so that none is clipped
    np.square(np.minimum(ratios, 1e150, out=ratios), out=ratios)
    return np.right_shift(bits := ratios.view(np.int64), 52, out=bits).astype(np.int16) - 1023


def partition(modes: Points, scales: Points) -> list[tuple[int, slice | Array]]:
    """Blocks of rows of like width that lie together, each with the number of its class of width.

    `scales` is finite, with a row for each row or one for all. Rows that come sorted by octave and
    mode give slices.
    """
    count = len(modes)
    if count <= FEW_ROWS and (np.ptp(modes, axis=0) <= FEW_WIDTHS * scales.min(axis=0)).all():
        return [(0, slice(0, count))]
    found: list[tuple[int, slice | Array]] = []
    for band, rows in enumerate(_bands(scales, count)):
        width = (scales if len(scales) == 1 else scales[rows]).max(axis=0)
        most = MOST_ALIKE if scales.shape == (1, 1) else MOST_ROWS
        found += [(band, part) for part in _tiles(modes, rows, width, most)]
    return found


def _bands(scales: Points, count: int) -> list[slice | Array]:
    if len(scales) == 1:
        return [slice(0, count)]
    octave = octaves(scales[:, 0] if scales.shape[1] == 1 else (scales / scales.min(0)).max(1))
    sizes, edges, first = np.bincount(octave), [0], 0
    for level, total in enumerate(np.cumsum(sizes)):
        held = total - edges[-1]
        if held and (held >= MOST_ROWS or level - first + 1 >= MOST_OCTAVES or total == count):
            edges.append(total)
        first = first if total > edges[-1] else level + 1
    runs = [slice(*pair) for pair in zip(edges, edges[1:], strict=False)]
    if (octave[1:] >= octave[:-1]).all():
        return list(runs)
    order = np.argsort(octave, kind="stable")
    return [order[run] for run in runs]


def _tiles(modes: Points, rows: slice | Array, width: Values, most: int) -> Iterator[slice | Array]:
    """Halve along the longest side, in widths, until few rows are left or they lie together."""
    points = modes[rows]
    spans = np.ptp(points, axis=0) / width
    along = points[:, spans.argmax()]
    if not (along[1:] >= along[:-1]).all():
        order = np.argsort(along)
        rows, along = (rows.start + order if isinstance(rows, slice) else rows[order]), along[order]
    if modes.shape[1] == 1:
        yield from (_within(rows, run) for run in _runs(along, SPAN * width[0], most))
    elif len(along) < 2 * LEAST_ROWS or (len(along) <= most and spans.max() <= SPAN):
        yield rows
    else:
        for half in blocks(len(along), 1, (len(along) + 1) // 2):
            yield from _tiles(modes, _within(rows, half), width, most)


def _runs(along: Values, span: float, most: int) -> Iterator[slice]:
    first = 0
    while first < len(along):
        last = first + int(np.searchsorted(along[first : first + most], along[first] + span))
        last = min(max(last, first + LEAST_ROWS), len(along))
        yield slice(first, last)
        first = last


def _within(rows: slice | Array, run: slice) -> slice | Array:
    if isinstance(rows, slice):
        return slice(rows.start + run.start, rows.start + run.stop)
    return rows[run]
