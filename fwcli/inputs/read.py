"""The one table reader. A file's format is told by its content, never by its name."""

import hashlib
import logging
import os
import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from fwcli.core.errors import InputError
from fwcli.inputs import binary, r_files, statistical, unpack, workbook
from fwcli.inputs.delimited import Delimited
from fwcli.inputs.quotes import with_lone_quotes_as_text
from fwcli.inputs.table import FileTable, Grid

logger = logging.getLogger("fwcli")

ZIP = b"PK\x03\x04"
# How each format begins. Where a text table could begin so too, a NUL byte must follow.
ONE_TABLE: dict[bytes, Callable[[str, bytes], Grid]] = {
    rb"\x93NUMPY": binary.read_npy,
    rb"PAR1.*?\0": binary.read_parquet,
    rb"ARROW1\0": binary.read_feather,
    rb"\xff{4}..\0\0": binary.read_arrow_stream,
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01[\0\x01]": statistical.read_stata,
    rb"\$FL[23].*?\0": statistical.read_spss,
    rb"HEADER RECORD\*{7}LIB": statistical.read_sas_transport,
    rb"\0{12}\xc2\xea\x81\x60": statistical.read_sas,
}
SEVERAL_TABLES: dict[bytes, Callable[[str, bytes, str | None], Grid]] = {
    rb"RD[XBA][23]\r?\n|X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0": r_files.read_r,
    rb"A\r?\n[23]\r?\n\d{6}\r?\n(131840|197888)\r?\n": r_files.read_r,
    rb"\xd0\xcf\x11\xe0": workbook.read_xls,
}
REFUSED = {
    rb"\x80[\x02-\x05]|\(?c[\w.]+\n\w+\n(p0\n|q\0)|\([ld]p0\n|[\]}]q\0": (
        "a Python pickle, which is never opened because it can run code"
    ),
    rb"\x89HDF": "an HDF5 file",
    rb"MATLAB \d\.\d MAT-file": "a MATLAB file",
    rb"SQLite format 3\0": "an SQLite database",
    rb"%PDF-": "a PDF document",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar(\0|  \0)": "a tar, 7z or RAR archive",
    rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:': "JSON",
}


def read_table(path: str | os.PathLike[str], sheet: str | None = None) -> FileTable:
    """Read any format that docs/tables.md lists; InputError if the file cannot be read.

    `sheet` picks a workbook's sheet, an R file's object or a zip archive's file.
    """
    path = os.fspath(path)
    data = unpack.read_bytes(path)
    with ThreadPoolExecutor(1) as pool:  # hashing releases the GIL, so it runs beside the parser
        digest = pool.submit(hashlib.sha256, data)
        grid = _grid(path, data, sheet)
    return FileTable(path, grid, digest.result().hexdigest())


def _grid(path: str, data: bytes, sheet: str | None, zipped: bool = False) -> Grid:
    data = unpack.decompressed(path, data)
    if data.startswith(ZIP):
        members = unpack.zip_members(path, data)
        if reader := workbook.reader(members):
            return reader(path, data, sheet)
        if zipped:
            raise InputError(f"{path} holds another zip archive. Unpack it.")
        if len(members) == 1:
            return _grid(path, unpack.unzipped(path, data, members[0]), sheet, zipped=True)
        member = unpack.chosen(path, "file", members, sheet)
        return _grid(path, unpack.unzipped(path, data, member), None, zipped=True)
    for start, read_one_of in SEVERAL_TABLES.items():
        if re.match(start, data):
            return read_one_of(path, data, sheet)
    for start, kind in REFUSED.items():
        if re.match(start, data, re.DOTALL):
            raise InputError(f"{path} is {kind}. Save the table as CSV or Parquet.")
    if sheet is not None:
        logger.warning("%s holds one table, so problem.sheet is not used.", path)
    for start, read in ONE_TABLE.items():
        if re.match(start, data, re.DOTALL):
            return read(path, data)
    return Delimited(path, with_lone_quotes_as_text(path, unpack.to_utf8(path, data)))
