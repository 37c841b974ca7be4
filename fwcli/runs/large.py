"""Large tables through pyarrow: the lines of a CSV file, and Parquet."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv, parquet

from fwcli.core.arrays import blocks
from fwcli.core.problem import Columns
from fwcli.inputs.spelling import MISSING

# Blocks formatted at once. Beyond this, the disk is the slower.
MOST_THREADS = 4
# Text that needs neither quotes nor defusing, whatever else it is.
_HARMLESS = r'^([\w.][^",;\t\r\n]*|-\d+\.?\d*([eE][-+]?\d+)?)?$'
# Digits that a number would not give back: 007, or an id too long for a double.
_LABEL = r"^[-+]?(0\w|\d{16,}$)"
_BARE = csv.WriteOptions(include_header=False, batch_size=8192, quoting_style="none")


def lines(columns: Sequence[Any], cell: Callable[[Any], str]) -> Iterator[pa.Buffer]:
    """The rows as CSV, a block at a time. `cell` writes any value that is not plain."""

    def block(rows: slice) -> pa.Buffer:
        cells = [_cells(column[rows], cell) for column in columns]
        if len(cells) > 1:
            with suppress(pa.ArrowInvalid):  # a cell has quotes, which pyarrow would double
                sink = pa.BufferOutputStream()
                csv.write_csv(pa.table(cells, names=[""] * len(cells)), sink, _BARE)
                return sink.getvalue()
        cells = [column.cast(pa.string()).fill_null("") for column in cells]
        if len(cells) == 1:  # readers skip a blank line
            cells = [pc.if_else(pc.equal(cells[0], ""), '""', cells[0])]
        cells[-1] = pc.binary_join_element_wise(cells[-1], "", "\n")
        joined = pc.binary_join_element_wise(*cells, ",")
        _, ends, text = joined.buffers()
        return text[: np.frombuffer(ends, np.int32)[len(joined)]]

    threads = min(pa.cpu_count(), MOST_THREADS)
    waiting: deque[Future[pa.Buffer]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for rows in blocks(max(map(len, columns)), len(columns)):
            waiting.append(pool.submit(block, rows))
            if len(waiting) > threads:
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)


def _cells(column: Any, cell: Callable[[Any], str]) -> pa.Array:
    kind = column.dtype.kind if isinstance(column, np.ndarray) else "O"
    if kind in "fiu":
        return pa.array(column, from_pandas=True)
    try:
        text = pa.array(column, pa.string())
    except (pa.ArrowException, UnicodeError):
        return pa.array([cell(value).encode(errors="replace") for value in column], pa.string())
    text = text.fill_null("")
    special = pc.invert(pc.match_substring_regex(text, _HARMLESS))
    mended = pa.array(map(cell, text.filter(special).to_pylist()), pa.string())
    return pc.replace_with_mask(text, special, mended) if len(mended) else text


def write_parquet(stream: IO[bytes], table: Columns) -> None:
    columns = {name: _typed(column) for name, column in table.items()}
    text = [name for name, column in columns.items() if pa.types.is_string(column.type)]
    parquet.write_table(pa.table(columns), stream, use_dictionary=text)


def _typed(column: Any) -> pa.Array:
    """Numbers that were kept as the user's text become numbers again."""
    array = pa.array(column, from_pandas=True)
    if (
        pa.types.is_string(array.type)
        and not pc.any(pc.match_substring_regex(array, _LABEL)).as_py()
    ):
        filled = pc.if_else(pc.is_in(array, pa.array(MISSING)), None, array)
        for kind in (pa.int64(), pa.float64()):
            with suppress(pa.ArrowInvalid):
                filled[:100].cast(kind)  # failing takes as long as the column is
                return filled.cast(kind)
    return array
