import bz2
import gzip
import io
import lzma
import pickle
import sys
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest

import fwcli
from fwcli.inputs import limits, unpack
from fwcli.inputs.read import read_table

FILES = Path(__file__).parents[1] / "fixtures" / "tables"
FRAME = pd.DataFrame(
    {"name": ["José", "Ann Lee", "Bo"], "y": [1.5, -2.25, 1234.5], "se": [0.25, 1, 0.5]}
)
CSV = FRAME.to_csv(index=False).encode()


def zipped(members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def packed(pack):
    return lambda frame, path: path.write_bytes(pack(frame.to_csv(index=False).encode()))


def two_sheets(frame, path):
    with path.open("wb") as stream, pd.ExcelWriter(stream, engine="openpyxl") as book:
        pd.DataFrame({"Read me first": []}).to_excel(book, sheet_name="Notes", index=False)
        frame.to_excel(book, sheet_name="Results", index=False)


PACKERS = {
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
    "zip": lambda data: zipped({"d/": "", "d/t.csv": data, "__MACOSX/d/._t.csv": "\0"}),
    "gzip in a zip": lambda data: zipped({"t.csv.gz": gzip.compress(data)}),
}
WRITERS = {name: packed(pack) for name, pack in PACKERS.items()} | {
    "feather": lambda frame, path: frame.to_feather(path),
    "old stata": lambda frame, path: frame.to_stata(path, write_index=False),
    "stata": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "spss": lambda frame, path: pyreadstat.write_sav(frame, path),
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "xpt 5": lambda frame, path: pyreadstat.write_xport(frame, path, file_format_version=5),
    "xpt 8": lambda frame, path: pyreadstat.write_xport(frame, path),
}


def assert_clean(table, names="name"):
    assert table.numbers("y").tolist() == FRAME["y"].tolist()
    assert table.numbers("se").tolist() == FRAME["se"].tolist()
    assert list(table.cells()[table.find(names)]) == FRAME["name"].tolist()


@pytest.mark.parametrize("kind", WRITERS)
def test_each_format_reads_as_the_clean_table_whatever_its_name(tmp_path, kind):
    WRITERS[kind](FRAME, tmp_path / "t")
    assert_clean(read_table(tmp_path / "t"))


@pytest.mark.parametrize("kind", WRITERS)
def test_each_format_keeps_zeros_and_empty_cells_and_obeys_the_limits(tmp_path, monkeypatch, kind):
    frame = pd.DataFrame({"y": [0.0, np.nan, 0.1] * 4, "se": 1.0})
    WRITERS[kind](frame, tmp_path / "t")
    np.testing.assert_array_equal(read_table(tmp_path / "t").numbers("y"), frame["y"])
    monkeypatch.setattr(limits, "MAX_ROWS", 10)
    with pytest.raises(fwcli.InputError, match="limit of 10 rows"):
        read_table(tmp_path / "t")


@pytest.mark.parametrize("kind", [*WRITERS, "frame.rds", "book.xls"])
def test_a_file_cut_short_is_refused(tmp_path, kind):
    if kind in WRITERS:
        WRITERS[kind](FRAME, tmp_path / "t")
    whole = (tmp_path / "t" if kind in WRITERS else FILES / kind).read_bytes()
    (tmp_path / "t").write_bytes(whole[: len(whole) // 2])
    with pytest.raises(fwcli.InputError, match="Cannot read|damaged"):
        read_table(tmp_path / "t")


@pytest.mark.parametrize("kind", PACKERS)
def test_the_size_limit_applies_inside_every_archive(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(limits, "MAX_BYTES", 5000)
    monkeypatch.setattr(unpack, "UNPACKED_ON_TRUST", 100)
    (tmp_path / "t").write_bytes(PACKERS[kind](b"y\n" + b"1\n" * 2000))
    assert len(read_table(tmp_path / "t")) == 2000
    (tmp_path / "t").write_bytes(PACKERS[kind](b"y\n" + b"1\n" * 3000))
    with pytest.raises(fwcli.InputError, match="limit of 5,000 bytes"):
        read_table(tmp_path / "t")


@pytest.mark.parametrize("file", ["frame.rds", "text.rds", "workspace.RData", "tibble.rds"])
def test_files_saved_by_r_read_as_the_clean_table(file):
    assert_clean(read_table(FILES / file))


@pytest.mark.parametrize("file", ["matrix.rds", "s4.rds"])
def test_row_names_from_r_are_kept(file):
    assert_clean(read_table(FILES / file), "row_name")


def test_factors_dates_and_missing_values_from_r_read_as_r_prints_them():
    table = read_table(FILES / "kinds.rds")
    np.testing.assert_equal(table.numbers("count"), [1, np.nan, 3])
    assert list(table.cells()["group"]) == ["b", "", "a"]
    assert list(table.cells()["day"]) == ["2024-01-31", "", "1969-12-31"]


def test_a_tiny_r_file_that_stands_for_a_huge_one_is_refused():
    with pytest.raises(fwcli.InputError, match="limit of 50,000,000 rows"):
        read_table(FILES / "sequence.rds")


@pytest.mark.parametrize("sheet", ["Results", "results", "2"])
def test_a_sheet_is_chosen_by_name_or_place(tmp_path, sheet):
    two_sheets(FRAME, tmp_path / "t")
    assert_clean(read_table(tmp_path / "t", sheet))
    assert_clean(old := read_table(FILES / "book.xls", sheet))
    assert list(old.cells()["id"]) == ["7", "8", "9"]


def test_a_run_takes_its_sheet_from_the_settings(tmp_path):
    two_sheets(FRAME, tmp_path / "t")
    problem = {"name": "deconv", "data": tmp_path / "t", "se_columns": ["se"]}
    assert fwcli.solve(problem | {"sheet": 2}).details["rows"] == 3
    with pytest.raises(fwcli.InputError, match="Unknown sheet 'Result'. Did you mean 'Results'"):
        fwcli.solve(problem | {"sheet": "Result"})


def test_one_of_several_objects_or_files_must_be_named(tmp_path):
    (tmp_path / "t").write_bytes(zipped({"a.csv": CSV, "b.csv": b"y\n1\n"}))
    for path, name in ((tmp_path / "t", "a.csv"), (FILES / "two.RData", "table")):
        with pytest.raises(fwcli.InputError, match=f"several .*{name}, .*Set problem.sheet"):
            read_table(path)
        assert_clean(read_table(path, name))


def tarred():
    stream = io.BytesIO()
    with tarfile.open(fileobj=stream, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("t.csv"))
    return stream.getvalue()


@pytest.mark.parametrize(
    ("content", "name"),
    [
        *((pickle.dumps(FRAME, protocol), "pickle") for protocol in (0, 1, 2, 5)),
        (pickle.dumps([1.5, 2.5], 0), "pickle"),
        (gzip.compress(pickle.dumps([1.5])), "pickle"),
        (b"\x89HDF\r\n\x1a\n\0", "HDF5"),
        (b'[{"y": 1.5}, {"y": 2}]', "JSON"),
        (tarred(), "tar"),
        (zipped({"mimetype": "", "content.xml": ""}), "OpenDocument"),
        (zipped({"a.zip": zipped({"t.csv": CSV})}), "another zip"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_format_that_is_not_read_is_named(tmp_path, content, name):
    (tmp_path / "t.csv").write_bytes(content)
    with pytest.raises(fwcli.InputError, match=name):
        read_table(tmp_path / "t.csv")


@pytest.mark.parametrize(
    ("module", "file"), [("rdata", "frame.rds"), ("python_calamine", "book.xls")]
)
def test_a_missing_extra_is_named(monkeypatch, module, file):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(fwcli.InputError, match=rf"needs {module[:5]}.*pip install '\.\[tables\]'"):
        read_table(FILES / file)
