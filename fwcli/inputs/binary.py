"""Tables whose cells have types: NumPy arrays, and Parquet and Arrow files."""

from __future__ import annotations

import importlib
import io
import math
from collections.abc import Iterable
from dataclasses import dataclass
from types import ModuleType

import numpy as np
import pandas as pd
import pyarrow as pa

from fwcli.core.errors import InputError, require
from fwcli.inputs import limits
from fwcli.inputs.spelling import Comma
from fwcli.inputs.unpack import reading


@dataclass
class Typed:
    """Cells that carry their own types. It meets `fwcli.inputs.table.Grid`."""

    header: list[str] | None
    frame: pd.DataFrame
    comma: Comma = "unclear"

    def __post_init__(self) -> None:
        self.frame.columns = pd.RangeIndex(self.frame.shape[1])

    def written(self, columns: list[int]) -> pd.DataFrame:
        cells = self.frame[columns].copy()
        for j in columns:
            if cells[j].dtype.kind not in "iuf" or not isinstance(cells[j].dtype, np.dtype):
                cells[j] = pd.Series(map(str, cells[j]), dtype=object).where(cells[j].notna(), "")
        return cells

    def line(self, row: int) -> None:
        return None


def extra(module: str, path: str) -> ModuleType:
    """A library that only some formats need."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"Reading {path} needs {module.replace('_', '-')}, of the extra `tables`. "
            "Run pip install '.[tables]' in fwcli's folder, or save the table as CSV."
        ) from None


def read_npy(path: str, data: bytes) -> Typed:
    with reading(path, "a NumPy array"):
        stream, npy = io.BytesIO(data), np.lib.format
        old = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
        require(
            not dtype.hasobject and dtype.kind != "c",
            f"{path} holds Python objects or complex numbers. Save it as an array of floats.",
        )
        require(
            len(shape) == 1 or (len(shape) == 2 and not dtype.names),
            f"{path} has shape {shape}. Save it as (rows,) or (rows, columns).",
        )
        limits.check_shape(path, shape[0], len(dtype.names or ()) or math.prod(shape[1:]))
        limits.check_bytes(path, math.prod(shape) * dtype.itemsize)
        array = np.load(io.BytesIO(data), allow_pickle=False)
        frame = pd.DataFrame(array.astype(dtype.newbyteorder("="), copy=False))
        return Typed(list(dtype.names) if dtype.names else None, frame)


def read_parquet(path: str, data: bytes) -> Typed:
    from pyarrow import parquet

    with reading(path, "Parquet"):
        file = parquet.ParquetFile(io.BytesIO(data))
        about = file.metadata
        limits.check_shape(path, about.num_rows, about.num_columns)
        groups = (about.row_group(i) for i in range(about.num_row_groups))
        limits.check_bytes(path, sum(group.total_byte_size for group in groups))
        return _gathered(path, file.iter_batches(), file.schema_arrow)


def read_feather(path: str, data: bytes) -> Typed:
    with reading(path, "Feather"):
        file = pa.ipc.open_file(data)
        return _gathered(path, map(file.get_batch, range(file.num_record_batches)), file.schema)


def read_arrow_stream(path: str, data: bytes) -> Typed:
    with reading(path, "an Arrow stream"):
        stream = pa.ipc.open_stream(data)
        return _gathered(path, stream, stream.schema)


def _gathered(path: str, batches: Iterable[pa.RecordBatch], schema: pa.Schema) -> Typed:
    kept, rows, size = [], 0, 0
    for batch in batches:  # repeated text unpacks to more than the file states
        rows, size = rows + len(batch), size + batch.nbytes
        limits.check_shape(path, rows, len(schema))
        limits.check_bytes(path, size)
        kept.append(batch)
    table = pa.Table.from_batches(kept, schema)
    frame = table.to_pandas(ignore_metadata=True, integer_object_nulls=True)
    names = list(table.column_names)
    if names[-1] == "__index_level_0__":  # pandas's row names
        names, frame = ["", *names[:-1]], frame.iloc[:, np.roll(np.arange(len(names)), 1)]
    return Typed(names, frame)
