"""R's .rds and .RData files. Only their data are looked at, and nothing in them is run."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from fwcli.core.errors import require
from fwcli.inputs import limits
from fwcli.inputs.binary import Typed, extra
from fwcli.inputs.unpack import chosen, reading

RObject: TypeAlias = Any  # a node of the tree that rdata parses
Named: TypeAlias = list[tuple[str, Any]]  # not a dict, since R lets names repeat

ATOMIC = ("LGL", "INT", "REAL", "STR")
BASE_NAMESPACE, UNBOUND = 250, 252  # their codes in R's format
NA_INTEGER64 = np.iinfo(np.int64).min


def read_r(path: str, data: bytes, sheet: str | None) -> Typed:
    """A data frame, matrix or vector, alone in an .rds file or among the objects of an .RData."""
    rdata = extra("rdata", path)
    with reading(path, "an R file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of parts of functions, which are of no use here
        expanders = dict(rdata.parser.DEFAULT_ALTREP_MAP)
        expanders |= _limited_sequences(path, expanders)
        with _all_markers_known(rdata.parser.RObjectType):
            content = rdata.parser.parse_data(data, altrep_constructor_dict=expanders).object
        workspace = data.startswith(b"RD")
        if workspace or (columns := _table(content)) is None:
            found = {n: _table(item) for n, item in (_pairs if workspace else _items)(content)}
            tables = {n: table for n, table in found.items() if table and n[:1] != "."}
            advice = "Save as.data.frame() of it."
            require(tables, f"{path} holds no data frame, matrix or vector. {advice}")
            if sheet is None:  # a lone data frame, beside some vectors, is the table
                tables = {
                    n: t for n, t in tables.items() if sum(bool(h) for h, _ in t) > 1
                } or tables
            columns = tables[chosen(path, "object", list(tables), sheet)]
        frame = pd.DataFrame({j: values for j, (_, values) in enumerate(columns)})
        limits.check_shape(path, *frame.shape)
        return Typed([name for name, _ in columns], frame)


@contextmanager
def _all_markers_known(kinds: Any) -> Iterator[None]:
    """rdata stops at two markers that fitted models hold. Like GLOBALENV, they have no content."""
    kinds._missing_ = lambda code: kinds.GLOBALENV if code in (BASE_NAMESPACE, UNBOUND) else None
    try:
        yield
    finally:
        del kinds._missing_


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


def _table(node: RObject) -> Named | None:
    """The columns of an object, with any row names first; None if it is no table."""
    about = _attributes(node)
    if "listData" in about:  # Bioconductor's frames, such as a result of DESeq2
        node, rows = about["listData"], about.get("rownames")
    elif "dimnames" in about:
        rows = about["dimnames"].value[0]
    else:
        rows = about.get("names" if _kind(node) in ATOMIC else "row.names")
    if _kind(node) == "VEC" and "row.names" not in about:  # a list is a table if it holds vectors
        if not all(_kind(item) in ATOMIC for item in node.value):
            return None
    elif _kind(node) not in ("VEC", *ATOMIC) or len(_shape(node)) > 2:
        return None
    columns = _columns("", node)
    lengths = {len(values) for _, values in columns}
    if len(lengths) != 1:
        return None
    names = _row_names(rows)
    return [("", names), *columns] if {len(names)} == lengths else columns


def _row_names(node: RObject | None) -> Any:
    """Empty where R only counts the rows, which it writes as (NA, −n)."""
    if node is None or _kind(node) not in ("INT", "STR") or np.ma.is_masked(node.value):
        return []
    names = _vector(node)
    return [] if list(names) == list(range(1, len(names) + 1)) else names


def _columns(name: str, node: RObject) -> Named:
    """A vector is one column. A matrix or a frame inside a frame is named as write.csv does."""
    about, shape = _attributes(node), _shape(node)
    if _kind(node) == "VEC" and ("row.names" in about or not name):
        parts = [part for own, item in _items(node) for part in _columns(own, item)]
    elif len(shape) == 2 and _kind(node) in ATOMIC:
        heads = _texts(about["dimnames"].value[1]) if "dimnames" in about else []
        numbers = range(1, shape[1] + 1) if shape[1] > 1 else [""]
        heads = heads or [f"{'' if name else 'x'}{number}" for number in numbers]
        values, rows = _vector(node), shape[0]
        parts = [(head, values[j * rows : (j + 1) * rows]) for j, head in enumerate(heads)]
    elif _kind(node) == "VEC":  # a list in a frame has no place in a table of numbers
        return [(name, np.full(len(node.value), "(list)", object))]
    else:
        return [(name or "x", _vector(node))]
    if name and len(parts) == 1:  # as scale() leaves a column
        return [(name, parts[0][1])]
    return [(f"{name}.{own}" if name else own, values) for own, values in parts]


def _vector(node: RObject) -> Any:
    """Factors as their labels, dates as R prints them, and whole numbers with every digit."""
    about, kind = _attributes(node), _kind(node)
    classes = _texts(about.get("class"))
    if kind == "STR":
        return np.array(_texts(node), object)
    values, missing = np.ma.getdata(node.value), np.ma.getmaskarray(node.value)
    if "factor" in classes:
        return np.array([None, *_texts(about["levels"])], object)[np.where(missing, 0, values)]
    if "Date" in classes or "POSIXct" in classes:
        return _moments(np.where(missing, np.nan, values), "Date" in classes, about.get("tzone"))
    if "integer64" in classes:  # their bits are kept in doubles
        values = values.astype(float).view(np.int64)
        missing = values == NA_INTEGER64
    if not missing.any():
        return values
    return (pd.arrays.BooleanArray if kind == "LGL" else pd.arrays.IntegerArray)(values, missing)


def _moments(elapsed: Any, in_days: bool, zone: RObject | None) -> Any:
    """Days or seconds since 1970. Times are in their own zone, or in UTC if they name none."""
    seconds = np.where(np.isfinite(elapsed), elapsed * (86_400 if in_days else 1), np.nan)
    stamps = pd.DatetimeIndex(np.floor(seconds).astype("datetime64[s]"), tz="UTC")
    stamps = stamps.tz_convert(next(filter(None, _texts(zone)), "UTC"))
    return stamps.strftime("%Y-%m-%d" + " %H:%M:%S" * (not in_days)).to_numpy(object)


def _kind(node: RObject) -> str:
    return str(node.info.type.name)


def _shape(node: RObject) -> list[int]:
    about = _attributes(node)
    return list(about["dim"].value) if "dim" in about else []


def _attributes(node: RObject) -> dict[str, RObject]:
    return dict(_pairs(node.attributes))


def _pairs(node: RObject | None) -> Iterator[tuple[str, RObject]]:
    """The entries of a linked list, as R keeps attributes and a workspace's objects."""
    while node is not None and _kind(node) == "LIST":
        symbol = node.tag.referenced_object or node.tag
        yield _text(symbol.value) or "", node.value[0]
        node = node.value[1]


def _items(node: RObject) -> Named:
    if _kind(node) != "VEC":
        return []
    names = _texts(_attributes(node).get("names")) or [None] * len(node.value)
    return [(name or f"x{j + 1}", node.value[j]) for j, name in enumerate(names)]


def _texts(node: RObject | None) -> list[Any]:
    return [] if node is None or _kind(node) != "STR" else list(map(_text, node.value))


def _text(node: RObject) -> str | None:
    try:
        return None if node.value is None else str(node.value.decode())
    except UnicodeDecodeError:
        return str(node.value.decode("cp1252", errors="replace"))
