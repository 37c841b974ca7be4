"""The data files of Stata, SPSS and SAS."""

from __future__ import annotations

import io
import warnings
from typing import Any

import pandas as pd

from fwcli.core.errors import require
from fwcli.inputs import limits
from fwcli.inputs.binary import Typed, extra
from fwcli.inputs.unpack import reading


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
