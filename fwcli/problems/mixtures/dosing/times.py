"""The time of each record: a number, or a clock time with a date."""

from __future__ import annotations

import datetime
import re
from typing import TYPE_CHECKING

import numpy as np

from fwcli.core.arrays import Values, run_starts

if TYPE_CHECKING:
    from fwcli.problems.mixtures.dosing.records import Records

CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d))?")
# NONMEM's date columns, with the order of their fields.
DATES = {"DATE": "mdy", "DAT1": "dmy", "DAT2": "ymd", "DAT3": "ydm"}
# A year of two digits above this is in the 1900s, as by NONMEM's default.
LAST_YEAR = 50


def times_of(records: Records, column: str) -> Values:
    """Clock times become hours since the subject's first row."""
    words = records.words(column)
    if not any(":" in word for word in words):
        return records.numbers(column)
    clocks = [CLOCK.fullmatch(word) for word in words]
    reason = "give all times as numbers, or all as hh:mm with the date in a column of its own"
    records.refuse(np.array([clock is None for clock in clocks]), reason, column)
    seconds = np.array([[int(part or 0) for part in c.groups()] for c in clocks if c]) @ [
        3600,
        60,
        1,
    ]
    if (name := records.first_of(*DATES)) is not None:
        order = DATES[name] if records.layout == "NONMEM" or name != "DATE" else ""
        days = np.array([_day(word, order) for word in records.words(name)])
        records.refuse(np.isnan(days), "write the date as YYYY-MM-DD", name)
        seconds = seconds + 24 * 3600 * days
    return np.asarray((seconds - seconds[run_starts(records.subjects)][records.subjects]) / 3600)


def _day(word: str, order: str) -> float:
    """A day's number. Without an `order` the year must come first, as 01/02 has two meanings."""
    fields = re.split(r"[-/.]", word)
    if not all(map(str.isdecimal, fields)) or len(fields) not in (1, 3):
        return np.nan
    if len(fields) == 1:
        return float(word)
    if len(fields[0]) == 4 and order != "ydm":
        order = "ymd"
    try:
        year, month, day = (int(fields[order.index(letter)]) for letter in "ymd")
        year += 0 if year > 99 else 1900 if year > LAST_YEAR else 2000
        return datetime.date(year, month, day).toordinal()
    except (ValueError, OverflowError):
        return np.nan
