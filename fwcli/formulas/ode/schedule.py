"""What happens when: the doses, covariates and readings of courses that start afresh."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fwcli.core.arrays import Array, Values, ranges
from fwcli.core.errors import InputError

# Columns of the tables below, beside the user's own. Events at one time go in order of RANK, and a
# repeated or delayed dose goes after all others. ROW is for messages.
TIME, RANK, ROW = "`time", "`rank", "`row"
# A dose is given again REPEATS times, INTERVAL apart. If STEADY, it always has been before, too.
ROUTE, REPEATS, INTERVAL, STEADY = "`route", "`repeats", "`interval", "`steady"
# Times that agree to so many digits of the latest are one time, so that 3 × 0.1 meets 0.3.
TIME_DIGITS = 12


class Unsolved(InputError):
    """The equations have no solution that can be computed, on the way to a row of the table."""

    def __init__(self, reason: str, row: int = 0) -> None:
        super().__init__(reason)
        self.row = row


@dataclass(frozen=True)
class Ragged:
    """A table whose rows go course by course."""

    sizes: Array
    columns: Mapping[str, Array]

    def __getitem__(self, name: str) -> Array:
        return self.columns[name]

    @functools.cached_property
    def firsts(self) -> Array:
        return np.cumsum(self.sizes) - self.sizes

    @functools.cached_property
    def owners(self) -> Array:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def rows_of(self, courses: Array) -> Array:
        return ranges(self.firsts[courses], self.sizes[courses])

    def at(self, rows: Array) -> dict[str, Array]:
        return {name: values[rows] for name, values in self.columns.items()}

    def take(self, courses: Array) -> Ragged:
        return Ragged(self.sizes[courses], self.at(self.rows_of(courses)))


@dataclass(frozen=True, eq=False)
class Schedule:
    """Every course has a piece and a reading. Steady doses are at its start, with one interval."""

    pieces: Ragged  # the covariates from each TIME on; the first piece begins the course
    doses: Ragged
    readings: Ragged  # the times at which the states are wanted, in order
    tick: float  # times nearer than this are one time

    @classmethod
    def undosed(cls, sizes: Array, times: Values, columns: Mapping[str, Values]) -> Schedule:
        """Courses from time 0, each with so many of the readings and one value of each column."""
        count, rows, none = len(sizes), np.arange(len(times)), np.empty(0, dtype=int)
        doses = dict.fromkeys([TIME, RANK, ROW, ROUTE, REPEATS, INTERVAL], none)
        return cls(
            Ragged(np.ones(count, dtype=int), {**columns, TIME: np.zeros(count)}),
            Ragged(np.zeros(count, dtype=int), doses | {STEADY: none.astype(bool)}),
            Ragged(sizes, {TIME: times, RANK: rows, ROW: rows}),
            tick_of(times),
        )

    def __len__(self) -> int:
        return len(self.pieces.sizes)

    def take(self, courses: Array) -> Schedule:
        tables = (table.take(courses) for table in (self.pieces, self.doses, self.readings))
        return Schedule(next(tables), next(tables), next(tables), self.tick)

    @functools.cached_property
    def opening(self) -> dict[str, Array]:
        """Each course's first piece."""
        return self.pieces.at(self.pieces.firsts)

    @functools.cached_property
    def ends(self) -> Values:
        return self.readings[TIME][self.readings.firsts + self.readings.sizes - 1]

    @functools.cached_property
    def steady(self) -> Array:
        return np.bincount(self.doses.owners[self.doses[STEADY]], minlength=len(self)) > 0

    @functools.cached_property
    def events(self) -> Array:
        """How many each course has."""
        given = np.bincount(self.doses.owners, self.doses[REPEATS] + 1, len(self))
        return np.asarray(given + self.pieces.sizes + self.readings.sizes)

    def ticks(self, times: Array) -> Array:
        return np.rint(times / self.tick)

    def pairs(self, courses: Array | bool = True) -> tuple[Array, Array]:
        """Each dose with each reading of its course, reading by reading, for a mask of courses."""
        owners = self.readings.owners
        sizes = (self.doses.sizes * courses)[owners]
        return ranges(self.doses.firsts[owners], sizes), np.repeat(np.arange(len(sizes)), sizes)

    def cycle(self) -> Schedule:
        """One dosing interval of each course, all of which are steady, read at its end."""
        one, steady = np.ones(len(self), dtype=int), np.flatnonzero(self.doses[STEADY])
        doses = self.doses.at(steady) | {REPEATS: 0 * steady}
        given = Ragged(np.bincount(self.doses.owners[steady]), doses)
        ends = (given[TIME] + given[INTERVAL])[given.firsts]
        readings = Ragged(one, self.readings.at(self.readings.firsts) | {TIME: ends})
        return Schedule(Ragged(one, self.opening), given, readings, self.tick)


def tick_of(times: Values) -> float:
    latest = float(np.abs(times).max(initial=0)) or 1.0
    return float(10.0 ** (math.ceil(math.log10(latest)) - TIME_DIGITS))
