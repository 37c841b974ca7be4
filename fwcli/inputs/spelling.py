"""The ways people write a number, a label, or the lack of one."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Literal, TypeAlias

# What a comma inside a number is: the decimal mark, a thousands mark, or not to be told.
Comma: TypeAlias = Literal["decimal", "thousands", "unclear"]

MISSING = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "None", "<NA>", ".")
_MISSING = {word.casefold() for word in MISSING} | {"-nan"}
TRUTHS = {"true": 1.0, "false": 0.0}
# "None" and "NA" are not here: they may well be a treatment and a region.
_NO_WORD = ("nan", "NaN", "<NA>", "NaT", "#N/A")

_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@]")
_SIGNED = re.compile(r"\s*[-+]((\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?|[iI]nf)\s*")
_PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.I | re.A)
_FORTRAN = re.compile(r"(?<=[\d.])d(?=[+-]\d+$)", re.I)
_SIGNS = str.maketrans({"\u2212": "-", "\u221e": "inf", "\u200b": None, "\ufeff": None})
_SIGNS |= {0xFEE0 + ord(sign): sign for sign in "+-.0123456789"}  # full-width forms
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}([ \u00a0\u202f\u2009'\u2019]\d{3})+([.,]\d*)?")
_SPACES = re.compile(r"[\s'\u2019]")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([.,]\d*)?") for mark in ",."}


def defused(text: str) -> str:
    """With an apostrophe in front if a spreadsheet would take the text for a formula."""
    return f"'{text}" if _FORMULA.match(text) and not _SIGNED.fullmatch(text) else text


def restored(text: str) -> str:
    """The text that `defused` was given."""
    return text[1:] if text.startswith("'") and defused(text[1:]) == text else text


def word(cell: object) -> str:
    """A cell as a label: trimmed, with one code for each accented letter; empty if it has none."""
    if isinstance(cell, float) and cell.is_integer():  # an empty cell makes floats of a column
        cell = int(cell)
    text = unicodedata.normalize("NFC", restored(str(cell)).strip())
    return "" if text in _NO_WORD else text


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in _MISSING


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either meaning of the comma."""
    return not is_missing(cell) and (
        parse(cell, "decimal") is not None or parse(cell, "thousands") is not None
    )


def mostly_numbers(cells: Iterable[str]) -> bool:
    kinds = [is_number(cell) for cell in cells if not is_missing(cell)]
    return any(kinds) and 2 * sum(kinds) >= len(kinds)


def parse(cell: str, comma: Comma) -> float | None:
    """The cell's number; NaN if it is empty, None if it is text or could be read two ways."""
    if is_missing(cell):
        return math.nan
    plain = standard(cell, comma)
    return None if plain is None else float(plain)


def standard(cell: str, comma: Comma) -> str | None:
    """A number with its own digits, in the spelling that every program reads."""
    text = cell.strip()
    if comma != "decimal" and _PLAIN.fullmatch(text):
        return text
    text = _FORTRAN.sub("e", text.translate(_SIGNS))
    if _SPACED.fullmatch(text):
        text = _SPACES.sub("", text).replace(",", ".")
    elif comma == "decimal":
        if _GROUPED["."].fullmatch(text):
            if "," not in text and text.count(".") == 1:
                return None  # 1.234 among decimal commas
            text = text.replace(".", "")
        text = text.replace(",", ".")
    elif comma == "thousands" and _GROUPED[","].fullmatch(text) and _proof(text) != "decimal":
        text = text.replace(",", "")
    return text if _PLAIN.fullmatch(text) else None


def maybe_grouped(column: list[str]) -> str | None:
    """The cell 1.200 of a column such as 150, 1.200, 35, which has no other kind of fraction."""
    pointed = [cell.strip() for cell in column if "." in cell and not is_missing(cell)]
    whole = any(re.fullmatch(r"\s*-?[1-9]\d{1,2}\s*", cell) for cell in column)
    return pointed[0] if whole and pointed and all(map(_GROUPED["."].fullmatch, pointed)) else None


def comma_meaning(cells: Iterable[str], default: Comma = "unclear") -> Comma:
    """What the cells prove about the comma: 0,5 and 1,25 are decimals, 1,234.5 is grouped."""
    proofs = {_proof(cell.strip()) for cell in cells if "," in cell} - {"unclear"}
    if not proofs:
        return default
    return proofs.pop() if len(proofs) == 1 else "unclear"


def _proof(text: str) -> Comma:
    text = text.translate(_SIGNS)
    if re.fullmatch(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", text):
        return "thousands" if "." in text or text.count(",") > 1 else "unclear"
    return "decimal" if standard(text, "decimal") is not None else "unclear"
