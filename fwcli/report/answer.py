"""What a run was for, as small tables: its run sheet, its discoveries, or else its atoms."""

from __future__ import annotations

import csv
import heapq
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from fwcli.report.wording import counted
from fwcli.runs.tables import read_rows, table_files

# Significant digits of a column's spread, and of a standard error, power or weight unless it is
# short as it stands.
DIGITS = 6
FEW_DIGITS = 4
SHORT_CELL = 8
# A number this small beside the largest in its column is rounding error.
NEGLIGIBLE = 1e-12
# Of a table of atoms or a posterior, no more of the user's columns are shown.
MOST_COLUMNS = 12
NAMING_COLUMNS = 3
# The strongest discoveries are picked only from a file that is read in a moment.
MOST_BYTES = 8_000_000
DISCOVERY = 0.05
FINDINGS = ("posterior_mean", "lower", "upper", "lfsr")


@dataclass(frozen=True)
class Excerpt:
    title: str
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    rest: str = ""  # what is left out, and where it is
    leading: bool = True  # atoms give way to a sheet, or to discoveries


def answer(folder: Path, summary: Mapping[str, Any], sheet_rows: int, rows: int) -> list[Excerpt]:
    """With at most so many rows of a run sheet, and of any other table."""
    files, excerpts = table_files(folder, summary), []
    try:
        if "run_sheet" in files and summary["problem"] == "design":
            excerpts.append(_sheet(files["run_sheet"], summary, sheet_rows))
            if "parameters" in files:
                excerpts.append(_parameters(files["parameters"], sheet_rows))
        if "discoveries" in summary and summary["problem"] == "shrinkage":
            excerpts.append(_discoveries(files.get("posterior"), summary, rows))
        if "atoms" in files:
            excerpts.append(replace(_atoms(files, summary, rows), leading=not excerpts))
    except (OSError, ValueError, LookupError, csv.Error) as error:
        excerpts.append(Excerpt(f"The run's tables cannot be shown ({error})."))
    return excerpts


def _atoms(files: Mapping[str, Path], summary: Mapping[str, Any], most: int) -> Excerpt:
    """The heaviest atoms, in the user's words where a design has any."""
    path = files["design" if "design" in files and summary["problem"] == "design" else "atoms"]
    header, *rows = read_rows(path)
    heaviest = sorted(heapq.nlargest(most, range(len(rows)), key=lambda at: float(rows[at][-1])))
    kept = [*range(len(header) - 1)[:MOST_COLUMNS], len(header) - 1]
    numbers = len(summary["coordinates"])
    columns = [[rows[at][column] for at in heaviest] for column in kept]
    shown = [
        _rounded(cells, columns[-1]) if at < numbers else cells
        for at, cells in enumerate(columns[:-1])
    ]
    left = [f"the {most} heaviest"] * (len(rows) > most)
    left += [f"the first {MOST_COLUMNS} columns"] * (len(kept) < len(header))
    return Excerpt(
        counted(len(rows), "design point" if summary["problem"] == "design" else "atom"),
        [header[column] for column in kept],
        list(zip(*shown, _brief(columns[-1]), strict=True)),
        f"These are {' and '.join(left)}; {path.name} has all." if left else "",
    )


def _sheet(path: Path, summary: Mapping[str, Any], most: int) -> Excerpt:
    header, rows, rest = _head(path, most)
    verdict = f": {summary['run_sheet_status']}" if "run_sheet_status" in summary else ""
    words = {"True": "yes", "False": ""} if header[-1].endswith("existing") else {}
    rows = [[*map(_plain, row[:-1]), words.get(row[-1], _plain(row[-1]))] for row in rows]
    return Excerpt(f"Run sheet{verdict}", header, rows, rest)


def _plain(cell: str) -> str:
    """A setting has every digit that it was given, but no `.0`."""
    return cell[:-2] if cell.endswith(".0") and cell[:-2].lstrip("-").isdecimal() else cell


def _parameters(path: Path, most: int) -> Excerpt:
    header, rows, rest = _head(path, most)
    labels, *columns = zip(*rows, strict=True)
    units = ["For a normal response, the noise is problem.sigma, or else 1."]
    if "coded_standard_error" in header:
        units.append("Coded factors run from -1 to 1.")
        units += ["problem.effect is in coded units."] * ("power" in header)
    return Excerpt(
        "What it will estimate",
        [name.replace("_", " ") for name in header],
        list(zip(labels, *map(_brief, columns), strict=True)),
        " ".join([*units, rest]).strip(),
    )


def _head(path: Path, most: int) -> tuple[list[str], list[list[str]], str]:
    header, *rows = itertools.islice(read_rows(path), most + 2)
    rest = f"These are the first {most} rows; {path.name} has all." if len(rows) > most else ""
    return header, rows[:most], rest


def _discoveries(path: Path | None, summary: Mapping[str, Any], most: int) -> Excerpt:
    count = summary["discoveries"]
    title = f"{count:,.10g} {'discovery' if count == 1 else 'discoveries'}"
    title += f" among {counted(summary['rows'], 'row')} (local false sign rate below {DISCOVERY})"
    if path is None or not count:
        return Excerpt(title)
    if path.suffix != ".csv" or path.stat().st_size > MOST_BYTES:
        return Excerpt(title, rest=f"They are in {path.name}, with their lfsr.")
    lines = read_rows(path)
    header = next(lines)
    # Our columns come last, with underscores added where the user's have their names.
    places = {name.rstrip("_"): at for at, name in enumerate(header)}
    ours, own = [places[name] for name in FINDINGS], range(min(places[FINDINGS[0]], NAMING_COLUMNS))
    found = (row for row in lines if row[ours[-1]] and float(row[ours[-1]]) < DISCOVERY)
    rows = heapq.nsmallest(most, found, key=lambda row: float(row[ours[-1]]))
    columns = [_brief(row[at] for row in rows) for at in (*own, *ours)]
    return Excerpt(
        title,
        [header[at] for at in (*own, *ours)],
        list(zip(*columns, strict=True)),
        f"These are the {len(rows)} surest; {path.name} has every row."
        if count > len(rows)
        else "",
    )


def _brief(cells: Iterable[str]) -> list[str]:
    """Long fractions to a few digits. Other cells, which may be names, stay as they are."""

    def short(cell: str) -> str:
        try:
            value = float(cell)
        except ValueError:
            return cell
        whole = value.is_integer() and abs(value) < 1e15
        return _plain(cell) if whole or len(cell) <= SHORT_CELL else f"{value:.{FEW_DIGITS}g}"

    return list(map(short, cells))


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
