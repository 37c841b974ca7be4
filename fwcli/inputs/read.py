"""The one table reader. A file's format is told by its content, never by its name."""

import hashlib
import os
from concurrent.futures import ThreadPoolExecutor

from fwcli.inputs.binary import read_npy, read_parquet, read_xlsx
from fwcli.inputs.delimited import Delimited
from fwcli.inputs.table import FileTable, Grid
from fwcli.inputs.unpack import gunzip, read_bytes, to_utf8


def read_table(path: str | os.PathLike[str]) -> FileTable:
    """Read delimited text, .npy, .xlsx or Parquet, gzipped or not; InputError if it cannot be."""
    path = os.fspath(path)
    data = read_bytes(path)
    with ThreadPoolExecutor(1) as pool:  # hashing releases the GIL, so it runs beside the parser
        digest = pool.submit(hashlib.sha256, data)
        grid = _grid(path, gunzip(path, data))
    return FileTable(path, grid, digest.result().hexdigest())


def _grid(path: str, data: bytes) -> Grid:
    if data.startswith(b"\x93NUMPY"):
        return read_npy(path, data)
    if data.startswith(b"PAR1") and b"\0" in data:  # text may start with a column named PAR1
        return read_parquet(path, data)
    if data.startswith(b"PK\x03\x04"):
        return read_xlsx(path, data)
    return Delimited(path, to_utf8(path, data))
