"""A table's rows as each subject's records, in NONMEM's layout, Pmetrics' or a plain one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np

from fwcli.core.arrays import Array, Values, run_starts
from fwcli.core.errors import InputError, require
from fwcli.core.settings import Table, logger
from fwcli.formulas.language.parser import indicated
from fwcli.problems.mixtures.user.dosing.times import DATES, day_of, seconds_of

Between = Literal["previous", "next", "linear"]

# How each layout's own program takes a covariate between two rows.
BETWEEN: dict[str, Between] = {"NONMEM": "next", "Pmetrics": "linear", "plain": "previous"}
OBSERVATION, DOSE, OTHER, RESET, RESET_AND_DOSE = range(5)  # the values of EVID
# Columns that say which output a level is, and which input a dose is, by precedence.
OUTPUTS, INPUTS = ("OUTEQ", "DVID", "YTYPE", "CMT"), ("CMT", "INPUT", "ADM")
# Standard columns in which an empty cell is 0, and so is never filled in from other rows.
ITEMS = (*OUTPUTS, *INPUTS, "EVID", "MDV", "AMT", "RATE", "DUR", "TINF", "ADDL", "II", "SS")
CENSORING = {"none": 0, "bloq": 1, "aloq": -1}  # Pmetrics' words for the codes of CENS
UNSUPPORTED = {
    "CALL": "forcing calls of NONMEM's routines",
    "CONT": "continuing a record over several rows",
    "L2": "correlating the errors of several levels",
    **dict.fromkeys((f"XVID{k}" for k in range(1, 6)), "giving a row several events"),
}


def layout_of(table: Table) -> str:
    if table.has("AMT"):
        return "NONMEM"
    if table.has("OUT") and table.has("DOSE"):
        return "Pmetrics"
    return "NONMEM" if table.has("EVID") or table.has("MDV") else "plain"


def commented(table: Table) -> Array:
    """Rows that begin with #, or with C in NONMEM's first column named C."""
    first = table.names[0]
    marks = ("#", "C", "c") if first.upper() == "C" and table.has("AMT") else ("#",)
    found = np.array([word.startswith(marks) for word in table.words(first)])
    if found.all():  # such as the labels #1, #2, …
        return ~found
    if found.any():
        logger.warning("Skipped %d rows that are marked as comments.", found.sum())
    return found


class Records:
    """Arrays here go over the `chosen` rows, subject by subject and otherwise in the file's order.

    An occasion is a subject's records from the first, or from a reset, up to the next reset.
    """

    def __init__(
        self,
        table: Table,
        chosen: Array,
        labels: Array | None,
        time_column: str,
        between: Between | None,
        states: Sequence[str],
    ) -> None:
        self._states = {state.casefold(): at + 1 for at, state in enumerate(states)}
        self.table, self.layout, self._labels = table, layout_of(table), labels
        self.between = between or BETWEEN[self.layout]
        self.rows = np.flatnonzero(chosen)
        self.subjects = np.arange(len(self.rows))
        if labels is not None:
            for row in self.rows[labels[self.rows] == ""][:1]:
                raise InputError(f"{table.locate(int(row))} has no subject. Give every row one.")
            seen: dict[str, int] = {}
            numbers = np.array([seen.setdefault(label, len(seen)) for label in labels[self.rows]])
            order = np.argsort(numbers, kind="stable")
            self.rows, self.subjects = self.rows[order], numbers[order]
        for name, meaning in UNSUPPORTED.items():
            self.refuse(self.item(name) != 0, f"{meaning} is not supported. Remove it", name)
        self.kinds = self.item("EVID")
        self.refuse(~np.isin(self.kinds, range(5)), "the events known are 0 to 4", "EVID")
        self.refuse(~np.isin(self.item("MDV"), (0, 1)), "only 0 and 1 are supported", "MDV")
        self.opens = np.isin(self.kinds, (RESET, RESET_AND_DOSE))
        self.opens[run_starts(self.subjects)] = True
        self.occasions = np.cumsum(self.opens) - 1
        self.times = self._times(time_column)
        self.refuse(~np.isfinite(self.times), "every row needs a finite time", time_column)
        self.refuse(
            (np.diff(self.times, prepend=0) < 0) & ~self.opens,
            "the times are out of order. Sort each subject's rows by time, or start afresh with "
            "EVID 3 or 4",
            time_column,
        )

    def _times(self, column: str) -> Values:
        """Clock times become hours since the subject's first row."""
        words = self.words(column)
        if not any(":" in word for word in words):
            return self.numbers(column)
        seconds = np.array([seconds_of(word) for word in words])
        reason = "give all times as numbers, or all as hh:mm with the date in a column of its own"
        self.refuse(np.isnan(seconds), reason, column)
        if (name := self.first_of(*DATES)) is not None:
            order = DATES[name] if self.layout == "NONMEM" or name != "DATE" else ""
            days = np.array([day_of(word, order) for word in self.words(name)])
            self.refuse(np.isnan(days), "write the date as YYYY-MM-DD", name)
            seconds += 24 * 3600 * days
        return np.asarray((seconds - seconds[run_starts(self.subjects)][self.subjects]) / 3600)

    def __len__(self) -> int:
        return len(self.rows)

    def where(self, row: int) -> str:
        """For a row of the table."""
        place = self.table.locate(int(row))
        return place if self._labels is None else f"{place} (subject {self._labels[row]})"

    def refuse(self, wrong: Array, reason: str, column: str | None = None) -> None:
        for row in self.rows[wrong][:1]:
            if column is None or not self.table.has(column):
                raise InputError(f"{self.where(row)}: {reason}.")
            cell = self.table.words(column)[row] or "empty"
            raise InputError(
                f"{self.where(row)}, where {self.table.find(column)} is {cell}: {reason}."
            )

    def first_of(self, *names: str) -> str | None:
        """The first of these columns that the table has."""
        return next((name for name in names if self.table.has(name)), None)

    def words(self, name: str) -> Array:
        words = np.array(self.table.words(name), dtype=object)[self.rows]
        return np.where(words == ".", "", words)

    def carried(self, name: str) -> Array:
        """A column of words, in which an empty cell has its subject's last, or else the first."""
        words = self.words(name)
        if name.upper() not in ITEMS:
            for way in (1, -1):
                own, subjects = words[::way], self.subjects[::way]
                last = np.maximum.accumulate(np.where(own == "", 0, np.arange(len(own))))
                words = np.where(subjects[last] == subjects, own[last], own)[::way]
        return words

    def numbers(self, name: str, among: Array | None = None) -> Values:
        """NaN where a cell is empty, or is not `among` those wanted."""
        wanted = np.zeros(len(self.table), dtype=bool)
        wanted[self.rows] = True if among is None else among
        if worded := indicated(name):
            words = self.carried(worded[0])
            return np.where(wanted[self.rows] & (words != ""), words == worded[1], np.nan)
        return np.where(wanted, self.table.numbers(name, wanted), np.nan)[self.rows]

    def item(self, name: str | None, among: Array | None = None) -> Values:
        """A standard column, which is 0 where it is empty or absent. CMT may name a state."""
        if name is None or not self.table.has(name):
            return np.zeros(len(self))
        among = np.ones(len(self), dtype=bool) if among is None else among
        values = np.zeros(len(self))
        if meanings := {"CMT": self._states, "CENS": CENSORING}.get(name.upper()):
            named = np.array([meanings.get(word.casefold(), np.nan) for word in self.words(name)])
            values, among = np.where(among, np.nan_to_num(named), 0), among & np.isnan(named)
        numbers = self.numbers(name, among)
        return np.where(np.isnan(numbers), values, numbers)

    def covariate(self, name: str) -> Values:
        """A column with its empty cells filled in from the subject's other rows."""
        if name.upper() in ITEMS:
            return self.item(name)
        values, at = self.numbers(name), np.arange(len(self))
        if not (empty := np.isnan(values)).any():
            return values
        before = np.maximum.accumulate(np.where(empty, 0, at))
        after = np.minimum.accumulate(np.where(empty, len(at) - 1, at)[::-1])[::-1]

        def within(groups: Array) -> tuple[Array, Array]:
            return ~empty[before] & (groups[before] == groups), ~empty[after] & (
                groups[after] == groups
            )

        # The occasion's own values come first, and then the subject's.
        early, late = within(self.occasions)
        wider, alone = within(self.subjects), ~early & ~late
        early, late = early | (alone & wider[0]), late | (alone & ~wider[0] & wider[1])
        share = np.where(early & late, self.shares(before, after, self.times), late)
        with np.errstate(invalid="ignore"):
            mixed = values[before] + share * (values[after] - values[before])
        found = np.where(share == 0, values[before], np.where(share == 1, values[after], mixed))
        return np.where(early | late, found, np.nan)

    def shares(self, before: Array, after: Array, times: Values) -> Values:
        """The weight of the later of two records in a covariate's value between them."""
        if self.between != "linear":
            return np.full(len(times), float(self.between == "next"))
        gaps = self.times[after] - self.times[before]
        return np.asarray(
            np.clip((times - self.times[before]) / np.where(gaps > 0, gaps, np.inf), 0, 1)
        )

    def required(self, name: str, among: Array, user: str) -> Values:
        """A covariate that `user` needs on these records."""
        require(
            self.table.has((indicated(name) or [name])[0]),
            f"{user} uses '{name}', which is no column, state or parameter. "
            f"The table has: {', '.join(self.table.names)}.",
        )
        values = self.covariate(name)
        self.refuse(among & ~np.isfinite(values), f"{user} needs a finite value of it", name)
        return values
