"""A sum over many Gaussian or Poisson rows as a short one, with a bounded error."""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.polynomial import chebyshev

from fwcli.core.arrays import Array, Values, blocks, run_starts
from fwcli.engine.rows.threads import each
from fwcli.engine.rows.tiling import octaves

# Interpolation nodes in y, per bin of two σ, and in 1/σ², per octave. Each errs by about 1e-13.
Y_NODES, PRECISION_NODES = 18, 20
# Nodes are floats. Where rounding moves them by more than this many σ, the rows are kept.
MOST_BLUR = 1e-5
# Bins within twelve σ of a point, for the widest σ of an octave. Further ones add under 1e-25.
BINS_IN_REACH = 21
# Rows summed at once. More would keep threads busier, but the rounding allowance grows with them.
SUMMED_ROWS = 16_384
# Up to so many rows, their polynomials are kept from one iteration to the next.
KEPT_ROWS = 30_000
# For counts: the Bernstein ellipse in log exposure, log max|φ| on it, and the rows summed at once.
ELLIPSE, LOG_GROWTH, SUMMED_COUNTS = 8.0, 6.0, 1024
# It bounds the Lebesgue constant of up to 20 Chebyshev nodes.
LEBESGUE = 3.0


def _bin_starts(y: Values, width: float) -> Array:
    """Where each occupied bin of the sorted values begins."""
    count = (y[-1] - y[0]) / width
    if count > len(y) / 16:  # mostly empty bins, as between the data and an outlier
        return run_starts(np.floor((y - y[len(y) // 2]) / width))
    starts = np.unique(np.searchsorted(y, y[0] + width * np.arange(int(count) + 1)))
    return starts[starts < len(y)]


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


class Summary:
    """Σ c_i φ_i as a shorter, signed sum. It is shortest for rows sorted by octave and y.

    In each crowded bin, φ(x; y, 1/σ²) is replaced by its Chebyshev interpolant in y and 1/σ².
    docs/gap.md derives the bound.
    """

    def __init__(self, y: Values, se: Values) -> None:
        self.y, self.se, self.shared = y, se, len(se) == 1
        # Octaves count from the least σ, so without some rows they part where the order does not.
        starts = np.flatnonzero(y[1:] < y[:-1]) + 1
        edges = [*np.union1d(starts, [0] if self.shared else run_starts(octaves(se))), len(y)]
        least = 4 * Y_NODES * (1 if self.shared else PRECISION_NODES)
        self.bins: list[tuple[slice, float, int]] = []  # rows, their least σ, their octave
        raw = np.ones(len(y), dtype=bool)
        for first, last in zip(edges[:-1], edges[1:], strict=True):
            if last - first < least:
                continue
            unit = se[0] if self.shared else se[first:last].min()
            starts = first + _bin_starts(y[first:last], 2 * unit)
            ends = np.append(starts[1:], last)
            crowded = (ends - starts >= least) & (np.spacing(np.abs(y[starts])) < MOST_BLUR * unit)
            for start, end in zip(starts[crowded], ends[crowded], strict=True):
                self.bins.append((slice(start, end), unit, first))
                raw[start:end] = False
        self.raw = np.flatnonzero(raw)
        nodes = [self._nodes(rows, unit) for rows, unit, _ in self.bins]
        self.maps = np.array([to_weights for _, _, to_weights in nodes])
        self.octaves = run_starts(np.array([first for _, _, first in self.bins]))
        self.error = _interpolation_error(len(y), self.shared)
        self.places = np.concatenate([*(places for places, _, _ in nodes), y[raw]])
        self.errors = se if self.shared else np.concatenate([*(n[1] for n in nodes), se[raw]])
        self.jobs = [
            (number, slice(rows.start + run.start, rows.start + run.stop))
            for number, (rows, _, _) in enumerate(self.bins)
            for run in blocks(rows.stop - rows.start, 1, SUMMED_ROWS)
        ]
        self._kept = [self._terms(job) for job in range(len(self.jobs) * (len(y) <= KEPT_ROWS))]

    def _terms(self, job: int) -> tuple[Array, Array]:
        """The Chebyshev polynomials of a run of rows, in y and in 1/σ²."""
        number, rows = self.jobs[job]
        whole, unit, _ = self.bins[number]
        along = _polynomials((self.y[rows] - (self.y[whole.start] + unit)) / unit, Y_NODES)
        if self.shared:
            return along, np.ones((1, 1))
        # 1/σ² lies between a half and the whole of 1/unit².
        return along, _polynomials(4 * np.square(unit / self.se[rows]) - 3, PRECISION_NODES)

    def _nodes(self, rows: slice, unit: float) -> tuple[Values, Values, Array]:
        """One bin's nodes, their σ, and the map from moments in y to their coefficients."""
        middle, (nodes, to_weights) = self.y[rows.start] + unit, _lagrange(Y_NODES)
        places = middle + unit * nodes
        if np.spacing(abs(middle)) > 1e-14 * unit:  # interpolate at the nodes as they were rounded
            to_weights = np.linalg.inv(
                chebyshev.chebvander((places - middle) / unit, Y_NODES - 1)
            ).T
        if self.shared:
            return places, self.se, to_weights
        errors = unit / np.sqrt((_lagrange(PRECISION_NODES)[0] + 3) / 4)
        return np.repeat(places, PRECISION_NODES), np.tile(errors, Y_NODES), to_weights

    def of(self, coefficients: Values) -> tuple[Values, float]:
        """The short sum's coefficients, and a bound on its distance from the long one."""

        def work(job: int) -> Array:
            along, across = self._kept[job] if self._kept else self._terms(job)
            return along @ (across * coefficients[self.jobs[job][1]]).T

        jobs = self.jobs
        moments = np.zeros((len(self.bins), Y_NODES, 1 if self.shared else PRECISION_NODES))
        for job, part in zip(
            jobs, each(work, range(len(jobs)), Y_NODES * len(self.y)), strict=True
        ):
            moments[job[0]] += part
        signed = self.maps @ moments
        if not self.shared:
            signed = signed @ _lagrange(PRECISION_NODES)[1].T
        masses = moments[:, 0, 0]
        most = BINS_IN_REACH * np.maximum.reduceat(masses, self.octaves)
        near = np.minimum(np.add.reduceat(masses, self.octaves), most).sum()
        error = near * self.error + 1e-25 * masses.sum()
        return np.append(signed, coefficients[self.raw]), float(error)


def _interpolation_error(rows: int, shared: bool) -> float:
    """Per unit of coefficient in a bin of at most so many rows: both remainders, and rounding."""
    in_y = 2 * 1.09 * 0.505**Y_NODES / math.sqrt(math.factorial(Y_NODES))
    in_precision = 2 * 0.2501**PRECISION_NODES / math.sqrt(2 * math.pi * PRECISION_NODES)
    # A run's sum, the sum over runs, and the Chebyshev recurrences, which err by degree².
    roundings = SUMMED_ROWS + 2 * rows / SUMMED_ROWS + 2 * (Y_NODES**2 + PRECISION_NODES**2)
    rounding = np.finfo(float).eps * roundings * LEBESGUE
    return float(in_y + rounding if shared else in_y + LEBESGUE * (in_precision + rounding))


class CountSummary:
    """Σ c_i φ_i over Poisson rows, by interpolation in s = log exposure among rows of one count.

    Whatever the rate, |φ| ≤ (cos θ)^−count where |Im s| ≤ θ. Bins are as wide as that allows.
    """

    def __init__(self, counts: Values, exposure: Values) -> None:
        angle = np.arccos(np.exp(-LOG_GROWTH / np.maximum(counts, 1)))
        halves = 2 * angle / (ELLIPSE - 1 / ELLIPSE)
        places = np.log(exposure) / (2 * halves)
        order = np.argsort(counts * (np.ptp(cells := np.floor(places)) + 1) + cells)
        starts = run_starts(counts[order], cells[order])
        sizes = np.diff(starts, append=len(order))
        inside = np.repeat(crowded := sizes >= 3 * Y_NODES, sizes)
        self.rows, self.raw, firsts = order[inside], order[~inside], order[starts[crowded]]
        self.unit, sizes = 2 * (places - cells)[self.rows] - 1, sizes[crowded]
        logs = halves[firsts, None] * (2 * cells[firsts, None] + 1 + _lagrange(Y_NODES)[0])
        self.counts = np.append(np.repeat(counts[firsts], Y_NODES), counts[self.raw])
        self.exposure = np.append(np.exp(logs), exposure[self.raw])
        bins = np.cumsum(sizes) - sizes
        self.runs = np.union1d(bins, np.arange(0, len(self.rows), SUMMED_COUNTS))
        self.bins = np.searchsorted(self.runs, bins)
        # Both sums, the recurrence, and the logarithms, in which φ has a slope of at most √count.
        slips = 4 * (np.abs(logs).max(initial=0) + 1) * math.sqrt(counts[firsts].max(initial=0) + 1)
        roundings = SUMMED_COUNTS + len(counts) / SUMMED_COUNTS + 2 * Y_NODES**2 + slips
        remainder = 4 * math.exp(LOG_GROWTH) * ELLIPSE ** (1 - Y_NODES) / (ELLIPSE - 1)
        self.error = remainder + np.finfo(float).eps * roundings * LEBESGUE

    def of(self, coefficients: Values) -> tuple[Values, float]:
        """The short sum's coefficients, and a bound on its distance from the long one."""

        def work(rows: slice) -> Array:
            terms = _polynomials(self.unit[rows], Y_NODES)
            terms *= coefficients[self.rows[rows]]
            runs = self.runs[slice(*np.searchsorted(self.runs, [rows.start, rows.stop]))]
            return np.add.reduceat(terms, runs - rows.start, axis=1)

        parts = each(work, list(blocks(len(self.rows), 1, SUMMED_ROWS)), Y_NODES * len(self.rows))
        moments = np.add.reduceat(np.hstack(parts), self.bins, axis=1)
        signed = (_lagrange(Y_NODES)[1] @ moments).T
        return np.append(signed, coefficients[self.raw]), float(self.error * moments[0].sum())
