"""Many Gaussian rows as few: nearly, for the fit, and with a bounded error, for the proof."""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.polynomial import chebyshev

from fwcli.core.arrays import Array, Points, Values, blocks, run_starts
from fwcli.problems.mixtures.family import CHUNK_ROWS

# A Gauss rule of this many nodes per bin of this many σ reproduces h to about 1e-11.
GAUSS_NODES, GAUSS_WIDTH = 5, 0.5
# Sigma points match two moments only, so their cells are finer: in y/σ, and in log σ.
CELL_WIDTH, CELL_LOG_WIDTH = 0.25, 0.12
CELL_ROWS = 200_000  # the most rows for which those widths hold
# Interpolation nodes in y, per bin of two σ, and in 1/σ², per octave. Each errs by about 1e-13.
Y_NODES, PRECISION_NODES = 18, 20
# Nodes are floats. Where rounding moves them by more than this many σ, the rows are kept.
MOST_BLUR = 1e-5
# BLAS runs a product of up to this many terms on one thread. Thousands of short threaded products
# are many times slower on a busy machine, where each waits for a core.
UNTHREADED_PRODUCT = 1 << 18
# Bins within twelve σ of a point, for the widest σ of an octave. Further ones add under 1e-25.
BINS_IN_REACH = 21


def _octaves(se: Values) -> Array:
    """Rows of one octave have precisions 1/σ² within a factor of two."""
    return np.floor(2 * np.log2(se / se.min())).astype(np.int16)


def sort_rows(y: Values, se: Values, weights: Values) -> tuple[Values, Values, Values]:
    """1-D rows by octave and then by y, with equal neighbours pooled."""
    if se.min() == se.max():
        se = se[:1]
    if len(se) == 1 and weights.min() == weights.max():
        y = np.sort(y)
    else:
        order = np.argsort(y)
        if len(se) > 1:
            order = order[np.argsort(_octaves(se)[order], kind="stable")]
            se = se[order]
        y, weights = y[order], weights[order]
    if not (y[1:] == y[:-1]).any():
        return y, se, weights
    firsts = run_starts(y, se) if len(se) > 1 else run_starts(y)
    return y[firsts], se[firsts] if len(se) > 1 else se, np.add.reduceat(weights, firsts)


def _bin_starts(y: Values, width: float) -> Array:
    """Where each occupied bin of the sorted values begins."""
    count = (y[-1] - y[0]) / width
    if count > len(y) / 16:  # mostly empty bins, as between the data and an outlier
        return run_starts(np.floor((y - y[len(y) // 2]) / width))
    starts = np.unique(np.searchsorted(y, y[0] + width * np.arange(int(count) + 1)))
    return starts[starts < len(y)]


def gauss_rules(y: Values, weights: Values, sigma: float) -> tuple[Values, Values]:
    """Each crowded bin of the sorted rows replaced by the Gauss quadrature of its own moments."""
    starts = _bin_starts(y, GAUSS_WIDTH * sigma)
    ends = np.append(starts[1:], len(y))
    half = (y[ends - 1] - y[starts]) / 2
    middle = y[starts] + half
    crowded = (ends - starts > GAUSS_NODES) & (half > 0)
    moments = np.zeros((2 * GAUSS_NODES, len(starts)))
    for rows in blocks(len(y), 1, 4 * CHUNK_ROWS):
        bins = slice(np.searchsorted(ends, rows.start, "right"), np.searchsorted(starts, rows.stop))
        firsts = np.maximum(starts[bins], rows.start)
        offsets = y[rows] - np.repeat(middle[bins], np.minimum(ends[bins], rows.stop) - firsts)
        offsets /= sigma
        term, firsts = weights[rows].copy(), firsts - rows.start
        for moment in moments:
            moment[bins] += np.add.reduceat(term, firsts)
            term *= offsets
    mass, powers = moments[0, crowded], np.arange(2 * GAUSS_NODES)
    unit = np.maximum(half[crowded, None] / sigma, 1e-20)
    scaled = moments.T[crowded] / mass[:, None] / unit**powers
    scaled += 1e-12 * (powers % 2 == 0) / (powers + 1)  # a trace of uniform keeps it definite
    index = np.add.outer(powers[:GAUSS_NODES], powers[:GAUSS_NODES])
    inverse = np.linalg.inv(np.linalg.cholesky(scaled[:, index]))
    nodes, vectors = np.linalg.eigh(inverse @ scaled[:, index + 1] @ inverse.transpose(0, 2, 1))
    places = middle[crowded, None] + half[crowded, None] * np.clip(nodes, -1, 1)
    shares = mass[:, None] * np.square(vectors[:, 0])
    sparse = _ranges(starts[~crowded], ends[~crowded])
    return np.append(places, y[sparse]), np.append(shares, weights[sparse])


def _ranges(starts: Array, ends: Array) -> Array:
    lengths = ends - starts
    return np.repeat(starts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())


def sigma_points(y: Points, se: Points, weights: Values) -> tuple[Points, Points, Values] | None:
    """Each crowded cell of (y, log σ) replaced by points with its mean and covariance.

    None where the cells are too many for that to pay.
    """
    dim, shared = y.shape[1], len(se) == 1
    if dim > (2 if shared else 1) or len(y) < 2 * CHUNK_ROWS or not np.isfinite(se).all():
        return None
    centre = np.median(y[:: len(y) // 1000], axis=0)
    # More rows pay for finer cells, which save Newton steps on all of them afterwards.
    fineness = max(1, len(y) / CELL_ROWS) ** 0.2
    width, log_width = CELL_WIDTH / fineness, CELL_LOG_WIDTH / fineness
    if shared:
        features = ((y - centre) / se).T
        cells = np.floor(features / width)
    else:
        features = np.stack([y[:, 0] - centre, np.log(se[:, 0])])
        level = np.floor(features[1] / log_width)
        cells = np.stack([np.floor(features[0] / np.exp(level * log_width) / width), level])
    cells -= cells.min(axis=1, keepdims=True)
    keys = cells[0] * (cells[1].max() + 1) + cells[1]
    if keys.max() > 2**52:
        return None
    cell = keys.astype(int) if keys.max() < len(y) else np.unique(keys, return_inverse=True)[1]
    crowded = np.bincount(cell) > 4 * fineness**2
    sparse = ~crowded[cell]
    if 4 * crowded.sum() + sparse.sum() > len(y) / 3:
        return None
    mass = np.maximum(np.bincount(cell, weights), 1e-300)
    means = np.array([np.bincount(cell, weights * feature) / mass for feature in features])
    spread = features - means[:, cell]
    covariance = [[np.bincount(cell, weights * a * b) / mass for a in spread] for b in spread]
    values, vectors = np.linalg.eigh(np.array(covariance).T[crowded])
    arms = (vectors * np.sqrt(2 * np.maximum(values, 0))[:, None]).transpose(2, 0, 1)
    points = (means.T[crowded] + np.concatenate([arms, -arms])).reshape(-1, 2)
    shares = np.append(np.tile(mass[crowded] / 4, 4), weights[sparse])
    if shared:
        return np.vstack([centre + points * se, y[sparse]]), se, shares
    places, errors = centre + points[:, :1], np.exp(points[:, 1:])
    return np.vstack([places, y[sparse]]), np.vstack([errors, se[sparse]]), shares


@functools.cache
def _lagrange(count: int) -> tuple[Values, Array]:
    """Chebyshev nodes, and the map from Chebyshev moments to the weights at them."""
    nodes = chebyshev.chebpts1(count)
    return nodes, np.linalg.inv(chebyshev.chebvander(nodes, count - 1)).T


def _polynomials(unit: Values, count: int) -> Array:
    table = np.empty((count, len(unit)))
    table[0], table[1], twice = 1, unit, 2 * unit
    for degree in range(2, count):
        np.multiply(table[degree - 1], twice, out=table[degree])
        table[degree] -= table[degree - 2]
    return table


def interpolated(
    y: Values, se: Values, coefficients: Values
) -> tuple[Values, Values, Values, float]:
    """Σ c_i φ_i over sorted rows as a shorter, signed sum, and a bound on the difference.

    In each crowded bin, φ(x; y, 1/σ²) is replaced by its Chebyshev interpolant in y and 1/σ².
    docs/gap.md derives the bound.
    """
    shared = len(se) == 1
    octaves = np.array([0, len(y)]) if shared else np.append(run_starts(_octaves(se)), len(y))
    least = 4 * Y_NODES * (1 if shared else PRECISION_NODES)
    pieces, error = [], 0.0
    raw = np.ones(len(y), dtype=bool)
    for first, last in zip(octaves[:-1], octaves[1:], strict=True):
        narrowest = se[0] if shared else se[first:last].min()
        starts = first + _bin_starts(y[first:last], 2 * narrowest)
        ends = np.append(starts[1:], last)
        crowded = (ends - starts >= least) & (np.spacing(np.abs(y[starts])) < MOST_BLUR * narrowest)
        masses = []
        for start, end in zip(starts[crowded], ends[crowded], strict=True):
            rows = slice(start, end)
            pieces.append(_bin(y[rows], se if shared else se[rows], coefficients[rows], narrowest))
            masses.append(coefficients[rows].sum())
            raw[rows] = False
        if masses:
            near = min(sum(masses), BINS_IN_REACH * max(masses))
            error += near * _interpolation_error((ends - starts).max(), shared) + 1e-25 * sum(
                masses
            )
    pieces.append((y[raw], se if shared else se[raw], coefficients[raw]))
    places, errors, signed = (np.concatenate(part) for part in zip(*pieces, strict=True))
    return places, se if shared else errors, signed, error


def _interpolation_error(rows: int, shared: bool) -> float:
    """Per unit of coefficient in a bin of so many rows: both remainders, and rounding."""
    in_y = 2 * 1.09 * 0.505**Y_NODES / math.sqrt(math.factorial(Y_NODES))
    in_precision = 2 * 0.2501**PRECISION_NODES / math.sqrt(2 * math.pi * PRECISION_NODES)
    lebesgue = 3.0  # bounds the Lebesgue constant of up to 20 Chebyshev nodes
    # A block's sum, the sum over blocks, and the Chebyshev recurrences, which err by degree².
    block = CHUNK_ROWS if shared else UNTHREADED_PRODUCT // (Y_NODES * PRECISION_NODES)
    roundings = block + 2 * rows / block + 2 * (Y_NODES**2 + PRECISION_NODES**2)
    rounding = np.finfo(float).eps * roundings * lebesgue
    return float(in_y + rounding if shared else in_y + lebesgue * (in_precision + rounding))


def _bin(y: Values, se: Values, coefficients: Values, unit: float) -> tuple[Values, Values, Values]:
    """One bin's nodes, their σ, and their signed coefficients."""
    middle, shared = y[0] + unit, len(se) == 1
    nodes, to_weights = _lagrange(Y_NODES)
    places = middle + unit * nodes
    if np.spacing(abs(middle)) > 1e-14 * unit:  # interpolate at the nodes as they were rounded
        to_weights = np.linalg.inv(chebyshev.chebvander((places - middle) / unit, Y_NODES - 1)).T
    moments = np.zeros((Y_NODES, 1 if shared else PRECISION_NODES))
    for rows in blocks(len(y), 1, CHUNK_ROWS):
        across = coefficients[None, rows]
        if not shared:  # 1/σ² lies between a half and the whole of 1/unit²
            across = across * _polynomials(4 * np.square(unit / se[rows]) - 3, PRECISION_NODES)
        along = _polynomials((y[rows] - middle) / unit, Y_NODES)
        for part in blocks(along.shape[1], moments.size, UNTHREADED_PRODUCT):
            moments += along[:, part] @ across[:, part].T
    if shared:
        return places, se, to_weights @ moments[:, 0]
    levels, to_levels = _lagrange(PRECISION_NODES)
    errors = unit / np.sqrt((levels + 3) / 4)
    signed = to_weights @ moments @ to_levels.T
    return np.repeat(places, PRECISION_NODES), np.tile(errors, Y_NODES), signed.ravel()
