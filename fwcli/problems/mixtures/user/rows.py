"""A user's arrays as checked columns, groups and weights."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fwcli.core.arrays import Array, Values
from fwcli.core.errors import InputError, require, unknown
from fwcli.core.given import mask_of
from fwcli.formulas.language.parser import indicated
from fwcli.problems.mixtures.checks import as_floats
from fwcli.problems.mixtures.user.units import Units

# A message lists so many of a column's words.
LISTED_WORDS = 8


class Located(dict[str, Values]):
    """Columns that can say where in a file each row is."""

    locate: Callable[[int], str]
    new = False  # whether the rows are only to be predicted, and so need no response


def source_of(name: str, known: Sequence[str]) -> tuple[str, str | None]:
    """The column that a formula's name comes from, and the word if it is an indicator."""
    return (name, None) if name in known else indicated(name) or (name, None)


def indicator(words: Array, column: str, word: str, *, needed: bool) -> Values:
    """1 where the column has the word, NaN where it is empty. A `needed` word must occur."""
    word = unicodedata.normalize("NFC", word.strip())
    if needed and not (words == word).any():
        some = ", ".join(list(dict.fromkeys(filter(None, words)))[:LISTED_WORDS])
        raise InputError(f"No row of column '{column}' is '{word}'. That column has: {some}.")
    return np.where(words == "", np.nan, words == word).astype(float)


def words_hint(column: str, words: Array) -> str:
    word = next(filter(None, words), "word")
    return f"To use its words, compare it with each but one, as in b*({column} == '{word}')."


def _words(cells: Any) -> Array:
    mask = mask_of(cells)
    texts = ["" if c is None or c != c else str(c).strip() for c in _cells(cells, mask)]
    return np.array([unicodedata.normalize("NFC", text) for text in texts], object)


def _cells(cells: Any, mask: Array | None) -> list[Any]:
    found = np.atleast_1d(np.asarray(cells, object))
    return list(found if mask is None else np.where(mask, "", found))


def columns_from(
    data: Mapping[str, Any], names: Sequence[str], optional: Sequence[str] = ()
) -> dict[str, Values]:
    """The named columns and indicators, all of one length. `optional` words need not occur."""
    known, columns = [name for name in data if isinstance(name, str)], {}
    for name in names:
        column, word = source_of(name, known)
        if column not in known:
            raise InputError(f"{unknown('column', column, known)} Or add it to the parameters.")
        if word is not None:
            columns[name] = indicator(
                _words(data[column]), column, word, needed=name not in optional
            )
            continue
        try:
            columns[name] = as_floats(f"Column '{name}'", data[name])
        except InputError as error:
            if np.ndim(np.asarray(data[name], object)) != 1:
                raise
            raise InputError(f"{error} {words_hint(name, _words(data[name]))}") from None
    shapes = {name: values.shape for name, values in columns.items()}
    longest = max(shapes.values())
    require(
        len(longest) == 1 and set(shapes.values()) <= {longest, (1,)},
        f"The columns have the shapes {shapes}. Give each one number per row, or one for all.",
    )
    require(all(map(len, columns.values())), "There are no rows. Give at least one.")
    return {name: np.broadcast_to(values, longest) for name, values in columns.items()}


def place(kept: Array, row: int) -> str:
    return f"row {np.flatnonzero(kept)[row]} of data"


def numbered(groups: ArrayLike, count: int) -> Array:
    """Each row's group, counted in order of first appearance."""
    labels = np.asarray(groups)
    require(labels.shape == (count,), f"groups has shape {labels.shape}. Give one label per row.")
    seen: dict[Any, int] = {}
    numbers = np.array([seen.setdefault(label, len(seen)) for label in labels.tolist()])
    require(all(label == label for label in seen), "groups has a NaN. Give every row a label.")
    return numbers


def by_group(weights: Values, numbers: Array, units: Units) -> Values:
    own = weights[units.rows[units.firsts]]
    for row in np.flatnonzero((own[numbers] != weights) & ~np.isnan(own[numbers]))[:1]:
        raise InputError(
            f"The weight in {units.locate(int(row))} differs from that of its group's first row. "
            "A weight counts a whole group, so give all its rows the same."
        )
    return own
