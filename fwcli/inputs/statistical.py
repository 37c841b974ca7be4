"""The data files of R, Stata, SPSS and SAS. Nothing in them is run."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from fwcli.core.errors import require
from fwcli.inputs import limits
from fwcli.inputs.binary import Typed, extra
from fwcli.inputs.unpack import chosen, reading

R_EPOCH = pd.Timestamp("1970-01-01")


def read_stata(path: str, data: bytes) -> Typed:
    """Codes, not their labels, as for SPSS and SAS: a labelled count is still a count."""
    with reading(path, "a Stata file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        file: Any = pd.read_stata(io.BytesIO(data), convert_categoricals=False, iterator=True)
        with file:
            width = len(file.variable_labels())
            return _checked(path, file.read(limits.most_rows(width) + 1))


def read_spss(path: str, data: bytes) -> Typed:
    return _read_stat(path, data, "read_sav", "an SPSS file")


def read_sas(path: str, data: bytes) -> Typed:
    return _read_stat(path, data, "read_sas7bdat", "a SAS data set")


def read_sas_transport(path: str, data: bytes) -> Typed:
    require(
        data.count(b"HEADER RECORD*******MEMB") <= 1,
        f"{path} holds several SAS data sets. Export one to a file of its own.",
    )
    return _read_stat(path, data, "read_xport", "a SAS transport file")


def _read_stat(path: str, data: bytes, function: str, kind: str) -> Typed:
    read = getattr(extra("pyreadstat", path), function)
    with reading(path, kind):
        about = read(io.BytesIO(data), metadataonly=True)[1]
        limits.check_shape(path, about.number_rows or 0, about.number_columns)
        return _checked(path, read(io.BytesIO(data))[0])  # some files do not state their length


def _checked(path: str, frame: pd.DataFrame) -> Typed:
    limits.check_shape(path, *frame.shape)
    return Typed([str(name) for name in frame.columns], frame.reset_index(drop=True))


def read_r(path: str, data: bytes, sheet: str | None) -> Typed:
    """A data frame, matrix or vector, alone in an .rds file or among the objects of an .RData."""
    rdata = extra("rdata", path)
    with reading(path, "an R file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of classes, such as a tibble's, that add nothing here
        expanders = dict(rdata.parser.DEFAULT_ALTREP_MAP)
        expanders |= _limited_sequences(path, expanders)
        parsed = rdata.parser.parse_data(data, altrep_constructor_dict=expanders)
        classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "factor": _factor, "ordered": _factor}
        classes |= {"Date": _dates, "DFrame": _bioconductor, "DESeqResults": _bioconductor}
        content = rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
        workspace = data.startswith(b"RD")
        frames = {} if workspace else {"": _frame(content)}
        if frames.get("") is None and isinstance(content, Mapping):
            frames = {str(name): _frame(item) for name, item in content.items()}
        tables = {name: frame for name, frame in frames.items() if frame is not None}
        require(
            tables, f"{path} holds no data frame, matrix or vector. Save as.data.frame() of it."
        )
        if sheet is None:  # a lone data frame, beside some vectors, is the table
            tables = {n: frame for n, frame in tables.items() if frame.shape[1] > 1} or tables
        frame = tables[""] if "" in tables else tables[chosen(path, "object", list(tables), sheet)]
        if frame.index.dtype.kind not in "iu":  # row names, and not just numbers
            frame.insert(0, "", frame.index)
        return _checked(path, frame)


def _limited_sequences(path: str, expanders: Mapping[bytes, Any]) -> dict[bytes, Any]:
    """R saves 1:n as three numbers, so a small file can stand for a huge one."""
    total = 0

    def limited(expand: Callable[[Any], Any]) -> Callable[[Any], Any]:
        def checked(state: Any) -> Any:
            nonlocal total
            total += int(state.value[0])
            limits.check_shape(path, int(state.value[0]), 1)
            limits.check_bytes(path, 8 * total)
            return expand(state)

        return checked

    return {name: limited(expanders[name]) for name in (b"compact_intseq", b"compact_realseq")}


def _factor(codes: Any, attributes: Mapping[str, Any]) -> Any:
    return np.array([None, *attributes["levels"]], object)[np.ma.filled(codes, 0)]


def _dates(days: Any, attributes: Mapping[str, Any]) -> Any:
    stamps = R_EPOCH + pd.to_timedelta(_floats(days), unit="D")
    return np.where(stamps.isna(), None, stamps.strftime("%Y-%m-%d"))


def _bioconductor(table: Any, attributes: Mapping[str, Any]) -> pd.DataFrame:
    columns = {name: _floats(column) for name, column in attributes["listData"].items()}
    names = attributes["rownames"]
    return pd.DataFrame(columns, index=names if isinstance(names, np.ndarray) else None)


def _floats(values: Any) -> Any:
    """R's missing integers come masked."""
    return np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else values


def _frame(content: Any) -> pd.DataFrame | None:
    if isinstance(content, Mapping):  # a list of columns
        shapes = {getattr(column, "shape", ()) for column in content.values()}
        if [len(shape) for shape in shapes] != [1]:
            return None
        return pd.DataFrame({name: np.asarray(_floats(c)) for name, c in content.items()})
    if isinstance(content, pd.DataFrame):
        return content
    if getattr(content, "ndim", 0) not in (1, 2):
        return None
    frame = pd.DataFrame(content.to_pandas() if hasattr(content, "coords") else _floats(content))
    if frame.columns.dtype.kind in "iu":
        width = frame.shape[1]
        frame.columns = pd.Index([f"x{j + 1}" for j in range(width)] if width > 1 else ["x"])
    return frame
