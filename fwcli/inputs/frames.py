"""Tables given from Python: frames, mappings of columns, and arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fwcli.core.arrays import Array
from fwcli.core.errors import InputError, require
from fwcli.core.given import common_index, length, mask_of
from fwcli.core.problem import Columns
from fwcli.inputs import limits
from fwcli.inputs.binary import Typed
from fwcli.inputs.table import FileTable

KINDS = "a pandas or polars frame, a dict of columns, an array, or the path of a file"


class FrameTable(FileTable):
    """A copy of a user's frame. It meets `fwcli.core.settings.Table`.

    The levels of an index are row names: columns that can be asked for by name, and that are
    never taken for coordinates.
    """

    def __init__(self, name: str, table: Any) -> None:
        try:
            frame, has_header = _as_frame(name, table)
        except InputError:
            raise
        except (TypeError, ValueError, pa.ArrowException) as error:
            raise InputError(f"{name} is not a table ({error}). Give {KINDS}.") from None
        limits.check_shape(name, *frame.shape)
        header = [_heading(column) for column in frame.columns]
        if not has_header:
            header = [f"x{j + 1}" for j in range(len(header))] if len(header) > 1 else ["x"]
        index, cells, levels = frame.index, frame.reset_index(drop=True), []
        if index.name is not None or not index.equals(pd.RangeIndex(len(frame))):
            levels = ["" if n is None or str(n) in header else str(n) for n in index.names]
            cells = pd.concat([index.to_frame(False, range(len(levels))), cells], axis=1)
        super().__init__(name, Typed(levels + header, cells), "", len(levels))
        self.index, self._levels = index, len(levels)

    def locate(self, row: int) -> str:
        return f"{self.path}, row {row + 1} (index {self.index[row]})"

    def _given_back(self) -> Columns:
        """Each column keeps its type, and the index stays an index."""
        frame = self._grid.frame
        return {n: _values(frame[j]) for n, j in self._positions.items() if j >= self._levels}


def _as_frame(name: str, table: Any) -> tuple[pd.DataFrame, bool]:
    """A copy as a pandas frame, and whether its columns have names."""
    if hasattr(table, "collect"):  # a lazy frame
        table = table.collect()
    if isinstance(table, pd.DataFrame):
        return table.copy(), True
    if isinstance(table, Mapping):
        return _joined(name, table), True
    if hasattr(table, "to_frame"):  # a series
        return _joined(name, {table.name or "x": table}), True
    if hasattr(table, "__arrow_c_stream__"):
        return pa.table(table).to_pandas(integer_object_nulls=True).copy(), True
    if isinstance(table, Sequence) and table and all(isinstance(r, Mapping) for r in table):
        return pd.DataFrame([dict(row) for row in table]), True
    array = np.ma.asanyarray(table)
    if array.dtype.names:
        return _joined(name, {field: array[field] for field in array.dtype.names}), True
    require(array.ndim in (1, 2), f"{name} is a {type(table).__name__}. Give {KINDS}.")
    return _joined(name, dict(enumerate(array.T if array.ndim == 2 else [array]))), False


def _joined(name: str, columns: Mapping[Any, Any]) -> pd.DataFrame:
    """Columns of one length; a single value stands for a column of it."""
    lengths = {key: n for key, column in columns.items() if (n := length(column)) is not None}
    require(
        len(set(lengths.values())) == 1,
        f"The columns of {name} have the lengths {lengths}. Give each one value for each row.",
    )
    frame = pd.DataFrame({k: _column(c) if k in lengths else c for k, c in columns.items()})
    index = common_index(columns)
    return frame if index is None else frame.set_axis(index)


def _column(values: Any) -> Any:
    if isinstance(values, pd.Series):
        return values.array
    if isinstance(values, Mapping):
        raise TypeError("a column is a mapping")
    if isinstance(values, Sequence):
        return [None if value is np.ma.masked else value for value in values]
    array = np.asarray(values)
    if (mask := mask_of(values)) is None:
        return array
    return np.where(mask, np.nan, array if array.dtype.kind in "iuf" else array.astype(object))


def _heading(column: Any) -> str:
    """A heading of several levels, as after `agg`, is joined: ('y', 'mean') is y_mean."""
    parts = column if isinstance(column, tuple) else (column,)
    return "_".join(filter(None, map(str, parts)))


def _values(column: pd.Series) -> Array | Any:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
