"""Clock times and dates, as NONMEM and Pmetrics take them."""

from __future__ import annotations

import datetime
import re

import numpy as np

CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d))?")
# NONMEM's date columns, with the order of their fields.
DATES = {"DATE": "mdy", "DAT1": "dmy", "DAT2": "ymd", "DAT3": "ydm"}
# A year of two digits above this is in the 1900s, as by NONMEM's default.
LAST_YEAR = 50


def seconds_of(clock: str) -> float:
    """Since midnight; NaN if it is not hh:mm or hh:mm:ss."""
    if not (found := CLOCK.fullmatch(clock)):
        return np.nan
    return float(np.dot([int(part or 0) for part in found.groups()], [3600, 60, 1]))


def day_of(word: str, order: str) -> float:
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
