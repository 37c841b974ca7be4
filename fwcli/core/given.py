"""Arrays and frames given from Python: their masks and their indexes, without importing pandas."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fwcli.core.arrays import Array
from fwcli.core.refusal import require


class Indexed(dict[str, Any]):
    """Columns with a row for each row of a user's frame, and that frame's pandas index."""

    def __init__(self, columns: Mapping[str, Any], index: Any = None) -> None:
        super().__init__(columns)
        self.index = index


def mask_of(values: Any) -> Array | None:
    """Which entries NumPy's masks, pandas, polars or Arrow mark as missing; None if none is."""
    if hasattr(values, "isna"):
        mask = np.asarray(values.isna())
    elif hasattr(values, "is_null"):
        mask = np.asarray(values.is_null())
    elif hasattr(values, "get_columns"):
        mask = np.column_stack([column.is_null() for column in values.get_columns()])
    elif hasattr(values, "mask"):
        mask = np.ma.getmaskarray(values)
    elif isinstance(values, list | tuple) and any(hasattr(row, "mask") for row in values):
        mask = np.ma.getmaskarray(np.ma.array(values))
    else:
        return None
    return mask if mask.any() else None


def floats(values: Any) -> Array:
    """A copy as floats, which no later edit of the user's reaches. It is NaN where masked."""
    if getattr(getattr(values, "dtype", None), "kind", None) in ("c", "M", "m"):
        raise TypeError("dates, durations and complex numbers have no one value as a float")
    if (mask := mask_of(values)) is None:
        return np.array(values, dtype=float)
    return np.where(mask, np.nan, np.asarray(values)).astype(float)


def named_columns(table: Any) -> dict[Any, Any] | None:
    """The columns of a mapping, a frame, an Arrow table or a structured array; else None."""
    if hasattr(table, "keys"):
        names = table.keys()
    else:
        fields = getattr(getattr(table, "dtype", None), "names", None)
        names = fields or getattr(table, "column_names", None) or getattr(table, "columns", None)
    return None if names is None else {name: table[name] for name in names}


def common_index(columns: Mapping[str, Any]) -> Any:
    """The first pandas index among columns of one length, which are paired by position."""
    indexes = {n: c.index for n, c in columns.items() if hasattr(c, "iloc")}
    first, index = next(iter(indexes.items()), (None, None))
    for name, other in indexes.items():
        assert index is not None
        require(
            other.equals(index) or not (other.isin(index).all() and index.isin(other).all()),
            f"'{first}' and '{name}' have the same index labels in different orders, so their rows "
            "could be paired by label or by position. For the first, reindex one like the other; "
            "for the second, give its .to_numpy().",
        )
    return index


@dataclass(frozen=True)
class GivenRows:
    """The rows of some arrays: which of them have no masked value, and their index."""

    kept: Array
    index: Any

    @classmethod
    def of(cls, arrays: Mapping[str, Any], count: int) -> GivenRows:
        """Arrays that have not `count` rows, such as one number for all rows, have no say."""
        arrays = {name: array for name, array in arrays.items() if length(array) == count}
        kept = np.ones(count, dtype=bool)
        for array in arrays.values():
            if (mask := mask_of(array)) is not None:
                kept &= ~mask.reshape(count, -1).all(axis=1)
        return cls(kept, common_index(arrays))

    @property
    def missing(self) -> int:
        return len(self.kept) - int(np.count_nonzero(self.kept))

    def take(self, array: Any) -> Any:
        """The kept rows of an array that has one for each row; anything else as it is."""
        if not self.missing or length(array) != len(self.kept):
            return array
        mask = mask_of(array)
        rows = np.asarray(array)[self.kept]
        return rows if mask is None else np.ma.masked_array(rows, mask[self.kept])

    def spread(self, columns: Mapping[str, Array]) -> Indexed:
        """Columns over the kept rows as columns over all rows, empty in those left out."""
        return Indexed({name: padded(c, self.kept) for name, c in columns.items()}, self.index)


def length(array: Any) -> int | None:
    """The number of rows; None for a number, a word or None."""
    try:
        return None if isinstance(array, str) else len(array)
    except TypeError:
        return None


def padded(values: Any, kept: Array) -> Array:
    """A column over the kept rows, with NaN put in for the others."""
    values = np.asarray(values)
    if kept.all():
        return values
    column = np.full(len(kept), np.nan, float if values.dtype.kind in "iuf" else object)
    column[kept] = values
    return column
