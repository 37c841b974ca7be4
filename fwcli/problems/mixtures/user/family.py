"""A user's likelihood as a family."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fwcli.core.arrays import Array, Points, Values, blocks, blockwise, run_starts
from fwcli.core.domain import widths
from fwcli.core.errors import InputError
from fwcli.engine.rows.compress import RULES, gauss_rules
from fwcli.engine.rows.family import DEPTH, FEW_DIMENSIONS, Block, Family, exponential, packed_sums
from fwcli.engine.rows.tiling import MOST_ROWS, octaves
from fwcli.problems.mixtures.user.peaks import Peaks, peaks_of
from fwcli.problems.mixtures.user.units import Units, shared

# A likelihood e^this above the peak found for it would overflow when it is squared.
MOST_EXCESS = 300.0
# A term under this share of a sum is left out of its slope. That misplaces a maximum by about 1e-5
# widths, and so its height, which is still summed in full, by 1e-10.
LEAST_TERM = 1e-7
# If more than this share of the terms are left, picking them out costs more than it saves.
MOST_SCREENED = 0.6
# About so many arrays are alive at once while a likelihood is computed.
TEMPORARIES = 4
# A column is a label, such as an event flag or a count, if it has so many rows per value.
ROWS_PER_LABEL = 50
# Rows are compressed in cells so many widths wide.
CELL_WIDTHS = 1.0


@dataclass(frozen=True, eq=False)
class UserFamily(Family):
    units: Units
    peaks: Peaks
    kinds: Array  # equal rows have the same number

    @classmethod
    def of(cls, units: Units) -> UserFamily:
        if units.sizes is not None:
            return cls(units, peaks_of(units), np.arange(len(units)))
        firsts, kinds = distinct_rows(list(units.columns.values()))
        modes, heights, scales = peaks_of(units.take(firsts))
        return cls(units, Peaks(modes[kinds], heights[kinds], scales[kinds]), kinds)

    def __len__(self) -> int:
        return len(self.kinds)

    @property
    def entries(self) -> int:
        return len(self.units.rows)

    def take(self, rows: slice | Array) -> UserFamily:
        peaks = Peaks(*(array[rows] for array in self.peaks))
        return UserFamily(self.units.take(rows), peaks, self.kinds[rows])

    @property
    def modes(self) -> Points:
        return self.peaks.modes

    @property
    def scales(self) -> Points:
        return self.peaks.scales

    def log_peaks(self) -> Values:
        return self.peaks.heights

    @functools.cached_property
    def blocks(self) -> list[Block]:
        """Nothing is known of a likelihood's tails, so every block meets every point."""
        runs = list(blocks(len(self), -(-len(self.units.rows) // len(self)), MOST_ROWS))
        return [Block(run, self.take(run) if len(runs) > 1 else self, 0, None) for run in runs]

    def _scaled(self, logs: Array, points: Points) -> Array:
        logs -= self.peaks.heights
        if logs.max(initial=0) > MOST_EXCESS:
            at, unit = np.unravel_index(logs.argmax(), logs.shape)
            raise InputError(
                f"{self.units.label} has a peak for {self.units.name(int(unit))} at "
                f"{self.units.describe(points[at])} that is too narrow for the first scan to find. "
                "Narrow problem.parameters."
            )
        return logs

    def log_ratio(self, points: Points, origin: Points | None = None) -> Array:
        points = self.units.box.project(points if origin is None else origin + points)
        logs = blockwise(lambda run: self.units.logs(shared(run)), points, self._per_point)
        return self._scaled(logs, points)

    @property
    def _per_point(self) -> int:
        """A group's rows are many more than its caller sees, and should still fit the cache."""
        return 1 if self.units.sizes is None else TEMPORARIES * self.entries

    def derivatives(self, points: Points) -> tuple[Array, Array, Array]:
        points, floors = self.units.box.project(points), self.peaks.heights - DEPTH
        logs, slopes, bends = self.units.jet(shared(points), self.scales, floors)
        slopes, bends = (np.broadcast_to(a, (*a.shape[:-1], len(self))) for a in (slopes, bends))
        return exponential(self._scaled(logs, points)), slopes, bends

    def weighty_derivatives(
        self, points: Points, coefficients: Callable[[Array], Values]
    ) -> tuple[Array, Array, Array]:
        """In several parameters a jet costs many values, and few units have a say at any point."""
        points, dim = self.units.box.project(points), points.shape[1]
        if (dim <= FEW_DIMENSIONS and not self.units.dear) or self.units.slow:
            return self.derivatives(points)
        logs, box = self.log_ratio(points), self.units.box
        # On an edge a likelihood may be 0 and yet have a slope, as x·e^(−x) has.
        edge = ((points == box.lower) | (points == box.upper)).any(axis=1, keepdims=True)
        rising, ratio = edge & (logs == -np.inf), exponential(logs)
        terms = ratio * coefficients(ratio)
        at, unit = np.nonzero(rising | (terms > LEAST_TERM * terms.sum(axis=1, keepdims=True)))
        if len(at) > MOST_SCREENED * ratio.size:
            return self.derivatives(points)
        score, hessian = np.zeros((dim, *ratio.shape)), np.zeros((dim, dim, *ratio.shape))
        for run in blocks(len(at), dim * self.entries // len(self)):
            own = points[at[run]].T[:, None]
            logs, slopes, seconds = self.units.take(unit[run]).jet(own, self.scales[unit[run]])
            pairs = at[run], unit[run]
            inside = exponential(logs[0] - self.peaks.heights[unit[run]])
            ratio[pairs] = np.where(rising[pairs], inside, ratio[pairs])
            score[:, *pairs], hessian[:, :, *pairs] = slopes[:, 0], seconds[:, :, 0]
        return ratio, score, hessian

    def derivative_sums(self, points: Points, coefficients: Values) -> Array:
        """With the widths that the likelihoods have there, which may be far from their peaks'."""
        ratio, score, bend = self.weighty_derivatives(points, lambda _: coefficients)
        first, dim = ratio * score, points.shape[1]
        sums = packed_sums(self, ratio, first, score, bend, coefficients)
        local = (first * score + ratio * np.abs(bend[range(dim), range(dim)])) @ coefficients / 2
        sums[:, -dim:] = np.maximum(local.T, sums[:, :1] / widths(self.units.box) ** 2)
        return sums

    def pooled(self, weights: Values) -> tuple[Family, Values]:
        order = np.argsort(self.kinds, kind="stable")
        firsts = run_starts(self.kinds[order])
        return self.take(order[firsts]), np.add.reduceat(weights[order], firsts)

    @functools.cached_property
    def labels(self) -> list[str]:
        """The columns that have few values."""
        columns = self.units.columns.items()
        return [name for name, c in columns if len(np.unique(c)) * ROWS_PER_LABEL <= len(c)]

    def cells(self, width: float) -> Array:
        """Numbers that rows share if their labels do, and their peaks within so many widths."""
        bands = octaves(self.scales[:, 0])
        spacing = width * self.scales[:, 0].min() * 2.0 ** (bands / 2)
        keys = [self.units.columns[name] for name in self.labels]
        return distinct_rows([np.floor(self.modes[:, 0] / spacing), bands, *keys])[1]

    @property
    def smooth(self) -> bool:
        """Whether rows with near peaks are, as far as is known, near in their likelihoods."""
        units = self.units
        plain = units.sizes is None and units.box.dim == 1 and not units.slow
        numbers = (units.columns[name] for name in units.columns if name not in self.labels)
        return plain and not units.kinked and all(np.isfinite(c).all() for c in numbers)

    def compressed(self, weights: Values) -> tuple[Family, Values] | None:
        columns = self.units.columns
        varying = [name for name in columns if name not in self.labels]
        if len(varying) not in RULES or not self.smooth:
            return None
        cells, parts = self.cells(CELL_WIDTHS), []
        kinds = distinct_rows([np.zeros(len(self)), *(columns[name] for name in self.labels)])[1]
        order = np.argsort(kinds, kind="stable")
        for rows in np.split(order, run_starts(kinds[order])[1:]):
            numbers = [columns[name][rows] for name in varying]
            nodes, shares, raw = gauss_rules(cells[rows], numbers, weights[rows])
            like = np.append(np.full(len(shares), rows[0]), rows[raw])
            made = [np.append(new, old[raw]) for new, old in zip(nodes, numbers, strict=True)]
            parts.append((like, np.append(shares, weights[rows[raw]]), *made))
        like, shares, *made = map(np.concatenate, zip(*parts, strict=True))
        units = self.units.take(like)
        units = units.with_rows(
            units.columns | dict(zip(varying, made, strict=True)), units.rows, None
        )
        try:
            return UserFamily.of(units), shares
        except InputError:  # the likelihood has no meaning between the rows' values
            return None


def distinct_rows(columns: list[Array]) -> tuple[Array, Array]:
    """One row of each kind, and each row's kind. Kinds go in the order of the last column."""
    order = np.lexsort(columns) if len(columns) > 1 else np.argsort(columns[0])
    firsts = run_starts(*(column[order] for column in columns))
    kinds = np.empty(len(order), dtype=int)
    kinds[order] = np.repeat(np.arange(len(firsts)), np.diff(firsts, append=len(order)))
    return np.minimum.reduceat(order, firsts), kinds
