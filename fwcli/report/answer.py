"""What a run was for, as small tables: the problem's own excerpts, or else its atoms."""

from __future__ import annotations

import csv
import heapq
import itertools
import math
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from fwcli.core.errors import InputError
from fwcli.core.view import Excerpt
from fwcli.report.wording import counted
from fwcli.runs.contents import Contents
from fwcli.runs.sheets import text_rows

# Significant digits of a column's spread, and of a standard error, power or weight unless it is
# short as it stands.
DIGITS = 6
FEW_DIGITS = 4
SHORT_CELL = 8
# A number this small beside the largest in its column is rounding error.
NEGLIGIBLE = 1e-12
# Of a table of atoms, no more of the user's columns are shown.
MOST_COLUMNS = 12
# These go with the atoms. Any other excerpt is shown in their place.
BESIDE_ATOMS = ("parameters", "opponent")

Rows = Iterator[list[str]]  # the header comes first


@dataclass(frozen=True)
class Listing:
    """An excerpt as it is shown: rounded, and cut to length."""

    title: str
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    rest: str = ""  # how to read it, what is left out, and where that is
    leading: bool = True  # atoms give way to a sheet, or to discoveries


def answer(run: Contents, sheet_rows: int, rows: int) -> list[Listing]:
    """With at most so many rows of a run sheet or of parameters, and of any other table."""
    listings = []
    try:
        own = [excerpt.table for excerpt in run.excerpts]
        due = set(run.files) - set(own)
        if "run_sheet" in due:
            listings.append(_sheet(run, sheet_rows))
        for excerpt in run.excerpts:
            long = excerpt.table in ("run_sheet", "parameters")
            listings.append(_excerpt(run, excerpt, sheet_rows if long else rows))
        if "parameters" in due:
            listings.append(_parameters(run, sheet_rows))
        if run.atoms is not None and "atoms" not in own:
            leading = "run_sheet" not in due and set(own).issubset(BESIDE_ATOMS)
            listings.append(replace(_atoms(run, rows), leading=leading))
        if "opponent" in due:
            opponent = _measure(run.rows("opponent"), "atom", run.where("opponent"), rows)
            listings.append(replace(opponent, title=f"The opponent's {opponent.title}"))
    except (OSError, ValueError, LookupError, csv.Error, InputError) as error:
        listings.append(Listing(f"The run's tables cannot be shown ({error})."))
    return listings


def _excerpt(run: Contents, excerpt: Excerpt, most: int) -> Listing:
    header, *rows = text_rows(excerpt.columns)
    rest = [f"These are the first {most} rows."] * (len(rows) > most)
    rest += [f"All are in {run.where(excerpt.table)}."] * bool(rest and excerpt.table)
    shown = _plain if excerpt.table == "run_sheet" else _brief
    cells = [list(map(shown, row)) for row in rows[:most]]
    return Listing(excerpt.title, header if rows else (), cells, _joined(excerpt.note, *rest))


def _atoms(run: Contents, most: int) -> Listing:
    """In the user's words, where a design has any."""
    noun = "design point" if "efficiency_bound" in run.summary else "atom"
    if "design" in run.files and noun != "atom":
        numbers = len(run.summary["coordinates"])
        return _measure(run.rows("design"), noun, run.where("design"), most, numbers)
    return _measure(text_rows(run.atoms or {}), noun, run.where("atoms"), most)


def _measure(lines: Rows, noun: str, where: str, most: int, numbers: int = MOST_COLUMNS) -> Listing:
    """The heaviest rows. The first `numbers` columns are coordinates, and the last is weights."""
    header, *rows = lines
    heaviest = sorted(heapq.nlargest(most, range(len(rows)), key=lambda at: float(rows[at][-1])))
    kept = [*range(len(header) - 1)[:MOST_COLUMNS], len(header) - 1]
    *columns, weights = [[rows[at][column] for at in heaviest] for column in kept]
    shown = [_rounded(c, weights) if at < numbers else c for at, c in enumerate(columns)]
    left = [f"the {most} heaviest"] * (len(rows) > most)
    left += [f"the first {MOST_COLUMNS} columns"] * (len(kept) < len(header))
    return Listing(
        counted(len(rows), noun),
        [header[column] for column in kept],
        list(zip(*shown, map(_brief, weights), strict=True)),
        f"These are {' and '.join(left)}; {where} has all." if left else "",
    )


def _sheet(run: Contents, most: int) -> Listing:
    header, rows, rest = _head(run, "run_sheet", most)
    verdict = f": {status}" if (status := run.summary.get("run_sheet_status")) else ""
    words = {"True": "yes", "False": ""} if header[-1].endswith("existing") else {}
    rows = [[*map(_plain, row[:-1]), words.get(row[-1], _plain(row[-1]))] for row in rows]
    return Listing(f"Run sheet{verdict}", header, rows, rest)


def _parameters(run: Contents, most: int) -> Listing:
    """Estimates, or what a run sheet promises of them."""
    header, rows, rest = _head(run, "parameters", most)
    title, notes, cells = "Estimates", [], []
    for name, *values in rows:
        entry = dict(zip(header[1:], values, strict=True))
        notes += [f"{name}: {note.rstrip('.')}." for note in [entry.pop("note", "")] if note]
        digits = _digits(entry.get("estimate", ""), entry.get("standard_error", ""))
        precise = dict.fromkeys(("estimate", "lower", "upper"), digits)
        cells.append([name, *(_brief(v, precise.get(k, FEW_DIGITS)) for k, v in entry.items())])
    if "estimate" not in header and "run_sheet_status" in run.summary:
        title = "What it will estimate"
        notes.append("For a normal response, the noise is problem.sigma, or else 1.")
    if "coded_standard_error" in header:
        notes.append("Coded factors run from -1 to 1.")
        notes += ["problem.effect is in coded units."] * ("power" in header)
    header = [name.replace("_", " ") for name in header if name != "note"]
    return Listing(title, header, cells, _joined(*notes, rest))


def _digits(estimate: str, error: str) -> int:
    """Enough to show an estimate down to the second digit of its standard error."""
    try:
        first, second = (math.floor(math.log10(abs(float(cell)))) for cell in (estimate, error))
    except (ValueError, ArithmeticError):
        return FEW_DIGITS
    return min(max(FEW_DIGITS, first - second + 2), sys.float_info.dig)


def _head(run: Contents, name: str, most: int) -> tuple[list[str], list[list[str]], str]:
    header, *rows = itertools.islice(run.rows(name), most + 2)
    rest = f"These are the first {most} rows; {run.where(name)} has all."
    return header, rows[:most], rest * (len(rows) > most)


def _joined(*sentences: str) -> str:
    return " ".join(filter(None, sentences))


def _plain(cell: str) -> str:
    """A setting has every digit that it was given, but no `.0`."""
    return cell[:-2] if cell.endswith(".0") and cell[:-2].lstrip("-").isdecimal() else cell


def _brief(cell: str, digits: int = FEW_DIGITS) -> str:
    """A long fraction to a few digits. Other cells, which may be names, stay as they are."""
    try:
        value = float(cell)
    except ValueError:
        return cell
    if cell.isdecimal() or len(cell) <= SHORT_CELL or (value.is_integer() and abs(value) < 1e15):
        return _plain(cell)
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:.{digits}g}"


def _rounded(cells: Sequence[str], weights: Sequence[str]) -> Sequence[str]:
    """Coordinates, with enough digits to tell them apart however far they are from zero."""
    try:
        values = [float(cell) for cell in cells]
    except ValueError:
        return cells
    # An atom of next to no weight may be so far out that all the others look like zero.
    solid = [v for v, w in zip(values, weights, strict=True) if float(w) > NEGLIGIBLE] or values
    largest, spread = max(map(abs, solid)), max(solid) - min(solid)
    offset = math.log10(largest / spread) if NEGLIGIBLE * largest < spread < math.inf else 0
    digits = DIGITS + max(0, math.floor(offset))
    return [f"{value if abs(value) > NEGLIGIBLE * largest else 0:.{digits}g}" for value in values]
