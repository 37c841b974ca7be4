"""A user's rows, gathered into the units that share an atom, with their log-likelihoods."""

from __future__ import annotations

import copy
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Self

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.domain import Box, widths
from fwcli.core.errors import InputError
from fwcli.core.rounding import EPSILON
from fwcli.formulas import Expression

# Where a likelihood is 0/0, a point beside it stands in: this share of its size away, which
# leaves a quotient that cancels half its digits.
BESIDE = 1e-8
# A column that the user did not give has a name that starts so. No formula can spell one.
HIDDEN = "`"
# Differences in a shared parameter span this share of its range: the best for central ones.
SHARED_STEP = EPSILON ** (1 / 3)

Jet = tuple[Array, Array, Array]  # log L, its slopes and its bends: (m, n), (dim, …), (dim, dim, …)


class Units(ABC):
    """Points have shape (dim, m, 1) where all units meet them, and (dim, m, n) for their own."""

    label: str  # what the user calls the likelihood
    stepped = False  # whether it is flat but for its jumps
    kinked = False  # whether it may jump or kink where a column says
    jumps = False  # whether it is known to jump
    slow = False  # whether each point costs a call in Python
    dear = False  # whether each point costs a solver's many steps
    differenced = False  # whether its derivatives are numerical
    unproved: str | None = None  # why the gap can only be searched

    def __init__(
        self,
        columns: Mapping[str, Values],
        box: Box,
        groups: Array | None,
        locate: Callable[[int], str],
        theta: Mapping[str, float] | None = None,
    ) -> None:
        """`groups` numbers each row's unit, and `locate` names a row in a message.

        `theta` has the values of the shared parameters.
        """
        self.box, self.locate, self.theta = box, locate, dict(theta or {})
        count = len(next(iter(columns.values())))
        self.rows = np.arange(count) if groups is None else np.argsort(groups, kind="stable")
        self.columns = {name: values[self.rows] for name, values in columns.items()}
        self.sizes = None if groups is None else np.bincount(groups)

    def __len__(self) -> int:
        return len(self.rows if self.sizes is None else self.sizes)

    @functools.cached_property
    def firsts(self) -> Array:
        """Where each unit's rows begin."""
        return np.arange(len(self)) if self.sizes is None else np.cumsum(self.sizes) - self.sizes

    def with_rows(self, columns: Mapping[str, Values], rows: Array, sizes: Array | None) -> Self:
        other = copy.copy(self)
        for name in ("firsts", "_hoisted"):
            vars(other).pop(name, None)
        other.columns, other.rows, other.sizes = dict(columns), rows, sizes
        return other

    def at(self, theta: Mapping[str, float]) -> Self:
        """The same units, with other values of the shared parameters."""
        other = self.with_rows(self.columns, self.rows, self.sizes)
        other.theta = dict(theta)
        return other

    def take(self, units: slice | Array) -> Self:
        index, sizes = units, None
        if self.sizes is not None:
            sizes = self.sizes[units]
            shifts = self.firsts[units] - (np.cumsum(sizes) - sizes)
            index = np.repeat(shifts, sizes) + np.arange(sizes.sum())
        columns = {name: values[index] for name, values in self.columns.items()}
        return self.with_rows(columns, self.rows[index], sizes)

    def by_row(self, points: Array) -> Array:
        shared = self.sizes is None or points.shape[-1] == 1
        return points if shared else np.repeat(points, self.sizes, axis=-1)  # type: ignore[arg-type]

    def by_unit(self, terms: Array) -> Array:
        """The sums over each unit's rows, of terms that the rows may share."""
        if self.sizes is None:
            return terms
        if terms.shape[-1:] != self.rows.shape:
            return np.asarray(terms * self.sizes)
        return np.add.reduceat(terms, self.firsts, axis=-1)

    @abstractmethod
    def raw(self, points: Array) -> Array:
        """log L in a new array of shape (m, n), NaN where it is undefined."""

    @abstractmethod
    def jet(self, points: Array, scales: Points, floors: Values | None = None) -> Jet:
        """Given each unit's width, and the log L below which its derivatives do not matter.

        Slopes and bends are finite, and broadcast to their shapes.
        """

    def values(self, expressions: Sequence[Expression], points: Array) -> list[Array]:
        """Formulas in the model's names, each of which broadcasts to (m, rows)."""
        raise NotImplementedError

    def shared_slopes(self, points: Array, ranges: Box) -> tuple[Array, Sequence[Array]]:
        """log L, and its slope in each shared parameter."""
        logs, slopes = self.logs(points), []
        for name, low, high in zip(ranges.names, ranges.lower, ranges.upper, strict=True):
            # A scale may be far smaller than its range, and needs a step to match.
            value = self.theta[name]
            step = SHARED_STEP * (min(value, high - low) if low >= 0 < value else high - low)
            ends = max(value - step, low), min(value + step, high)
            down, up = (self.at(self.theta | {name: end}).raw(points) for end in ends)
            with np.errstate(invalid="ignore"):
                slopes.append(finite((up - down) / ((ends[1] - ends[0]) or np.inf)))
        return logs, slopes

    def own_thresholds(self) -> list[Array]:
        """By axis, where each unit's likelihood is known to jump or kink, shape (k, n)."""
        return [np.empty((0, len(self)))] * self.box.dim

    def thresholds(self) -> list[Values]:
        """By axis, every place at which some unit's likelihood is known to jump or kink, sorted."""
        return [np.unique(own[np.isfinite(own)]) for own in self.own_thresholds()]

    def logs(self, points: Array) -> Array:
        return self.mended(self.raw(points), points)

    def inwards(self, points: Array, shares: Array | float) -> Array:
        """The points moved towards the middle of the box, each axis by its own amount."""
        lower, upper = self.box.lower[:, None, None], self.box.upper[:, None, None]
        sides = np.minimum(widths(self.box), 1)[:, None, None]
        uneven = np.sqrt(np.arange(1, self.box.dim + 1))[:, None, None]
        step = shares * uneven * np.where(points == 0, sides, np.abs(points))
        return np.clip(points + np.where(points < lower / 2 + upper / 2, step, -step), lower, upper)

    def mended(self, logs: Array, points: Array) -> Array:
        """With its limit where log L is 0/0. Anything else but a number or −∞ is refused."""
        if logs.max(initial=0) < np.inf:
            return logs
        wrong = ~(logs < np.inf)
        some = np.flatnonzero(wrong.any(axis=1))
        near, nearer = (self.raw(self.inwards(points[:, some], s * BESIDE)) for s in (100, 1))
        with np.errstate(invalid="ignore"):
            rising = (
                (logs[some] == np.inf) | (nearer == np.inf) | (nearer > np.maximum(near + 1, -700))
            )
        for at, unit in np.argwhere(wrong[some] & (rising | np.isnan(nearer)))[:1]:
            point = np.broadcast_to(points, (self.box.dim, *logs.shape))[:, some[at], unit]
            state = "grows without bound" if rising[at, unit] else self._undefined
            also = " or problem.shared" if self.theta else ""
            raise InputError(
                f"{self.label} {state} for {self._culprit(unit, point)} at {self.describe(point)}. "
                f"Correct it or the row, or narrow problem.parameters{also}."
            )
        logs[some] = np.where(wrong[some], nearer, logs[some])
        return logs

    @property
    def _undefined(self) -> str:
        return "is negative or NaN" if self.label.endswith(".likelihood") else "is NaN"

    def _culprit(self, unit: int, point: Values) -> str:
        return self.name(unit)

    def name(self, unit: int) -> str:
        """A unit's first row with its numbers, for a message."""
        first = self.firsts[unit]
        given = (name for name in self.columns if name not in self.theta and name[:1] != HIDDEN)
        numbers = ", ".join(f"{name} = {self.columns[name][first]:g}" for name in given)
        row = f"{self.locate(int(self.rows[first]))} ({numbers})"
        return row if self.sizes is None else f"the group of {row}"

    def describe(self, point: Values) -> str:
        values = dict(zip(self.box.names, point, strict=True)) | self.theta
        return ", ".join(f"{name} = {x:.6g}" for name, x in values.items())


def shared(points: Points) -> Array:
    """Points of shape (m, dim), for all units to meet."""
    return points.T[:, :, None]


def finite(array: Array) -> Array:
    """With 0 for what is not: a slope means nothing where the likelihood is 0."""
    with np.errstate(over="ignore", invalid="ignore"):
        if np.isfinite(np.square(array.sum())):
            return array
    return np.where(np.abs(array) < 1e150, array, 0.0)
