"""Records as the solver's schedule: courses that start afresh, at a reset or a steady state."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fwcli.core.arrays import Array, Values, run_starts
from fwcli.formulas.ode.schedule import (
    INTERVAL,
    RANK,
    REPEATS,
    ROUTE,
    ROW,
    STEADY,
    TIME,
    Ragged,
    Schedule,
    tick_of,
)
from fwcli.problems.mixtures.user.dosing.doses import Doses
from fwcli.problems.mixtures.user.dosing.records import RESET, RESET_AND_DOSE

ADDED = 2  # the SS of a steady state that is added to what is there
# With covariates that change linearly: a piece's first time, and what a slope's name begins with.
SINCE, SLOPE = "`since", "`slope "
PLACE = "`place"  # of a reading's row among those of its subject


class Courses:
    """`covariates` are the columns in the rates, and `opening` those in the initial values."""

    def __init__(
        self, doses: Doses, covariates: Mapping[str, Values], opening: Mapping[str, Values]
    ) -> None:
        self.records = records = doses.records
        self.doses, self._covariates, self._opening = doses, covariates, opening
        self.tick = tick_of(np.append(records.times, doses.times))
        opens = records.opens | ((doses.steady > 0) & (doses.steady != ADDED))
        self.of_record, self.firsts = np.cumsum(opens) - 1, np.flatnonzero(opens)
        self.lasts = np.append(self.firsts[1:], len(records)) - 1
        # A state's initial value is at time 0, but in NONMEM at the first row.
        self.starts = np.minimum.reduceat(doses.times, self.firsts)
        if records.layout != "NONMEM":
            afresh = np.isin(records.kinds, (RESET, RESET_AND_DOSE)) | (doses.steady > 0)
            self.starts = np.where(afresh[self.firsts], self.starts, np.minimum(self.starts, 0))
        # A steady state that is added runs beside its course, as one more.
        self.added = np.flatnonzero((doses.steady == ADDED) & ~opens)
        self.sloped = [
            name
            for name, values in covariates.items()
            if records.between == "linear" and (np.diff(values) != 0)[~opens[1:]].any()
        ]
        self._given, self._pieces = self._dose_table(), self._piece_table()

    def _ragged(self, courses: Array, columns: Mapping[str, Array]) -> Ragged:
        order = np.argsort(courses, kind="stable")
        sizes = np.bincount(courses, minlength=len(self.firsts) + len(self.added))
        return Ragged(sizes, {name: values[order] for name, values in columns.items()})

    def _dose_table(self) -> Ragged:
        doses, records = self.doses, self.records
        spans = (records.times[self.lasts] - records.times[self.firsts])[self.of_record]
        spans = np.where(spans > 0, spans, 1.0)
        at = np.concatenate([np.empty(0, dtype=int), *map(np.flatnonzero, doses.takes)])
        courses = self.of_record.copy()
        courses[self.added] = len(self.firsts) + np.arange(len(self.added))
        # A level on a dose's own row is taken first. In Pmetrics so are all levels at its time.
        ranks = at + (len(records) if records.layout == "Pmetrics" else 0.75)
        own = {name: values[at] for name, values in doses.columns(spans).items()}
        own[ROUTE] = np.repeat(np.arange(len(doses.takes)), [rows.sum() for rows in doses.takes])
        table = own | {
            TIME: doses.times[at],
            RANK: ranks,
            ROW: records.rows[at],
            REPEATS: np.where(doses.constant, -1, doses.repeats)[at],
            INTERVAL: np.where(doses.constant, spans, doses.intervals)[at],
            STEADY: doses.steady[at] > 0,
        }
        # A repeated dose comes after a level at its time, so one that comes before stays single.
        followed = np.append((np.diff(records.times) == 0) & ~records.opens[1:], False)[at]
        alike = np.zeros(len(at), dtype=bool)
        alike[1:] = np.all([c[1:] == c[:-1] for c in (courses[at], *own.values())], axis=0)
        kept = _joined(table, alike & ~(followed & (ranks < len(records))), self.tick)
        return self._ragged(courses[at][kept], {name: c[kept] for name, c in table.items()})

    def _piece_table(self) -> Ragged:
        """A first piece that has its first row's values, and then one wherever a value changes."""
        records, times = self.records, self.records.times
        every = np.arange(len(records))
        heads = np.append(self.firsts, self.added)
        ends = self.lasts[self.of_record[heads]]
        sizes = 1 + np.append(
            self.lasts - self.firsts + 1, ends[len(self.firsts) :] - self.added + 1
        )
        courses = np.repeat(np.arange(len(heads)), sizes)
        place = np.arange(len(courses)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        at, first = heads[courses] + np.maximum(place - 1, 0), place == 0
        after = np.where(first, at, np.minimum(every + 1, self.lasts[self.of_record])[at])
        starts = np.append(self.starts, times[self.added])
        table = {TIME: np.where(first, starts[courses], times[at])}
        source = after if records.between == "next" else at
        table |= {name: values[source] for name, values in self._covariates.items()}
        gaps = np.where(times[after] > times[at], times[after] - times[at], np.inf)
        for name in self.sloped:
            table[SLOPE + name] = (self._covariates[name][after] - table[name]) / gaps
        # Of rows at one time only the last lasts.
        lasting = first | (after == at) | (gaps < np.inf)
        courses, first, at = courses[lasting], first[lasting], at[lasting]
        table = {name: values[lasting] for name, values in table.items()}
        kept = run_starts(courses, *(values for name, values in table.items() if name != TIME))
        table = {name: values[heads[courses]] for name, values in self._opening.items()} | table
        table[SINCE] = table[TIME]
        return self._ragged(courses[kept], {name: values[kept] for name, values in table.items()})

    def readings(self, after: Array, times: Values) -> Readings:
        """At these times, each just after a record. They go subject by subject, and in time."""
        subjects = self.records.subjects[after]
        order = np.argsort(subjects, kind="stable")
        places = np.argsort(np.argsort(subjects[run_starts(subjects)]))
        return self._in_order(after[order], times[order]).take(places)

    def _in_order(self, after: Array, times: Values) -> Readings:
        records = self.records
        courses, rows = [self.of_record[after]], [np.arange(len(after))]
        for at, record in enumerate(self.added):
            last = self.lasts[self.of_record[record]]
            rows.append(np.arange(*np.searchsorted(after, [record, last + 1])))
            courses.append(np.full(len(rows[-1]), len(self.firsts) + at))
        course, row = np.concatenate(courses), np.concatenate(rows)
        subjects = records.subjects[after]
        order = np.argsort(subjects[row], kind="stable")
        course, row = course[order], row[order]
        columns = {
            TIME: times,
            RANK: after + 0.5 + 2 * len(records) * (times > records.times[after]),
            ROW: records.rows[after],
            PLACE: np.arange(len(after)) - np.searchsorted(subjects, subjects),
        }
        firsts = run_starts(course)
        read = Ragged(np.diff(firsts, append=len(row)), {n: c[row] for n, c in columns.items()})
        pieces = self._pieces.take(course[firsts])
        needed = pieces[TIME] < read[TIME][firsts + read.sizes - 1][pieces.owners]
        needed[pieces.firsts] = True
        pieces = Ragged(np.bincount(pieces.owners[needed]), pieces.at(needed))
        schedule = Schedule(pieces, self._given.take(course[firsts]), read, self.tick)
        counts = (np.unique(s, return_counts=True)[1] for s in (subjects[row[firsts]], subjects))
        return Readings(schedule, Ragged(next(counts), {}), Ragged(next(counts), {}))


@dataclass(frozen=True, eq=False)
class Readings:
    """A schedule, and how many of its courses and how many rows each subject has."""

    schedule: Schedule
    courses: Ragged
    rows: Ragged

    def take(self, subjects: Array) -> Readings:
        schedule = self.schedule.take(self.courses.rows_of(subjects))
        return Readings(schedule, self.courses.take(subjects), self.rows.take(subjects))

    @functools.cached_property
    def places(self) -> Array:
        """Each reading's row. Where steady states have been added, a row has several."""
        read = self.schedule.readings
        return np.asarray(self.rows.firsts[self.courses.owners[read.owners]] + read[PLACE])

    def by_row(self, table: Array) -> Array:
        if table.shape[1] == len(self.rows.owners):
            return table
        order = np.argsort(self.places, kind="stable")
        return np.add.reduceat(table[:, order], run_starts(self.places[order]), axis=1)


def _joined(table: dict[str, Array], alike: Array, tick: float) -> Sequence[int]:
    """The doses left when evenly spaced ones, each `alike` the last, are made repeats."""
    times, repeats, intervals = table[TIME], table[REPEATS], table[INTERVAL]
    single, kept = (repeats == 0) & ~table[STEADY], list[int]()
    for at in range(len(times)):
        if alike[at] and single[at] and single[first := kept[-1]]:
            gap = (times[at] - times[first]) / (repeats[first] + 1)
            even = abs(gap - intervals[first]) * repeats[first] < tick / 100
            if gap > tick and even:
                repeats[first], intervals[first] = repeats[first] + 1, gap
                continue
        kept.append(at)
    return kept
