"""Files that have a tempting wrong reading. No number changes and no row vanishes in silence."""

import datetime
import io
import unicodedata
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fwcli
from fwcli.inputs import delimited
from fwcli.inputs.read import read_table
from fwcli.runs.sheets import write_csv

FILES = Path(__file__).parents[1] / "fixtures" / "tables"
NAN = np.nan


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("misreads") / "table"


@pytest.fixture(params=[delimited.LARGE_BYTES, 0], ids=["pandas", "pyarrow"])
def read(path, request, monkeypatch):
    monkeypatch.setattr(delimited, "LARGE_BYTES", request.param)

    def read(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path)

    return read


def numbers(table):
    return {name: table.numbers(name) for name in table.numeric_names()}


READINGS = {
    "x y\n1 150.5\n2 200.25\n3 120.75\n": {"x": [1, 2, 3], "y": [150.5, 200.25, 120.75]},
    "hits trials\n12 150\n30 200\n": {"hits": [12, 30], "trials": [150, 200]},
    "Batting\na b c\n1 150 200\n2 100 300\n": {"a": [1, 2], "b": [150, 100], "c": [200, 300]},
    "# x y\n1 150\n2 200\n": {"x": [1, 2], "y": [150, 200]},
    "x y\n1 150,5\n2 200,25\n": {"x": [1, 2], "y": [150.5, 200.25]},
    "x y\n1 150\n2 20\n": {"x": [1, 2], "y": [150, 20]},
    "1 150\n2 20\n": {"x1": [1, 2], "x2": [150, 20]},
    "mass\n4 150\n2 200\n": {"mass": [4150, 2200]},
    "mass (g)\n4 150\n2 200\n": {"mass (g)": [4150, 2200]},
    "body mass\n950\n2 200\n": {"body mass": [950, 2200]},
    "body mass\n1\u00a0150\n2\u00a0200\n": {"body mass": [1150, 2200]},
    "test,y\nLDL,1\nTotal cholesterol,5\n": {"y": [1, 5]},
    "test\ty\nLDL\t1\nTotal 25-OH D\t5\n# end\n": {"y": [1, 5]},
    'test y\nLDL 1\n"Sum of squares" 5\n': {"y": [1, 5]},
    "dose,y\ntotal,1\nhalf,2\ntotal,5\n": {"y": [1, 2, 5]},
    "test y\nLDL 1\nHDL 2\nTotal 3\n": {"y": [1, 2]},
    "Samples,30\ngene,y\nA,1\nB,2\n": {"y": [1, 2]},
    "Study,Liver,\nSamples,30,\nDose,2.5,\ngene,y,se\nA,1,3\nB,2,4\n": {"y": [1, 2], "se": [3, 4]},
    "POPDATA,,\n#ID,t,y\n1,0,2\n": {"ID": [1], "t": [0], "y": [2]},
    "a,y\n-,\n+,3\n": {"y": [NAN, 3]},
    "##key=1\n" * 250 + "#CHROM\ty\n1\t1.5\n": {"CHROM": [1], "y": [1.5]},
    ("# " + "long note " * 400 + "\n\n") * 300 + "y,se\n1,2\n": {"y": [1], "se": [2]},
    "#id,y\n" + "#A,1\n" * 9 + "B,2\n": {"y": [1] * 9 + [2]},
    'y,note\n1,"a\nb, c"\n2,"d\n\ne"\n': {"y": [1, 2]},
    'y\tnote\n1\t"a\nb"\n2\tc\n': {"y": [1, 2]},
    'y,note\n1,5" disk\n2,a\n3,3" disk\n': {"y": [1, 2, 3]},
}


@pytest.mark.parametrize("text", READINGS, ids=lambda text: text[-40:])
def test_a_file_is_read_as_its_header_says(read, text):
    np.testing.assert_equal(numbers(read(text)), READINGS[text])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 150.5\n2 200.25\n", "could be one number, with a space for thousands, or 2 cells"),
        ("y\n1 150.5\n2 200.25\n3 120.75\n", "could be one number"),
        ('y,note\n1,"\n2,a\n3,"\n', "line 2 .* either one cell of several lines, or rows"),
        ('note;y\n"big;1\na;2\nsmall";3\n', "line 2 .* either one cell"),
        ("gene,y\nA,1\nB,oops\nC,2\n", "row 2, column 'y' is 'oops'"),
        ("gene,y\nA,1\ngene,y\nC,2\n", "row 2, column 'y' is 'y'"),
    ],
)
def test_two_readings_are_refused_with_both_named(read, text, message):
    with pytest.raises(fwcli.InputError, match=message):
        read(text).numbers("y")


def test_text_in_a_row_that_is_not_wanted_is_no_error_and_is_given_back(read):
    table = read("t,y\n1,2.50\n2,BLQ\n3,4\n")
    np.testing.assert_equal(table.numbers("y", np.array([True, False, True])), [2.5, NAN, 4])
    assert list(table.cells()["y"]) == ["2.50", "BLQ", "4"]


def test_points_that_may_mark_thousands_are_named(read, caplog):
    read("y\n0.125\n1.200\n35\n")
    assert not caplog.text
    read("y\n150\n1.200\n35\n")
    assert "the point in 1.200 is read as a decimal point" in caplog.text


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
@pytest.mark.parametrize(
    "notes",
    [['"', "a", '"', "b"], ['"big', "a", "b", 'small"'], ["a", "b", "c", '"d'], ['"'] * 4],
    ids="".join,
)
def test_a_lone_quote_between_tabs_is_text(read, notes, ending):
    rows = [f"{note}\t{y}\t{note}" for y, note in enumerate(notes)]
    table = read(ending.join(["a\ty\tb", *rows, ""]))
    assert table.numbers("y").tolist() == [0, 1, 2, 3]
    assert table.words("a") == table.words("b") == notes


def test_true_and_false_count_as_one_and_zero_where_a_model_names_them(read, path):
    """With one rate for all, its estimate is the events over the time at risk."""
    table = read("t,event\n1,TRUE\n2,FALSE\n3,true\n4,NA\n")
    assert table.numeric_names() == ["t"]
    model = {"log_likelihood": "event*log(r) - r*t", "parameters": {"r": [0.01, 5]}}
    result = fwcli.solve({"name": "mixture", "data": path} | model)
    assert result.atoms[:, 0] == pytest.approx([2 / 6], abs=1e-5)
    assert list(result.tables["posterior"]["event"]) == ["TRUE", "FALSE", "true", "NA"]


def workbook(rows):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(stream)
    return stream.getvalue()


@pytest.mark.parametrize("notes", [[["Samples", 30]], [["Study"], ["n", 30, "of", 40], []]])
def test_notes_above_a_workbooks_header_are_not_rows(read, notes, caplog):
    table = read(workbook([*notes, ["gene", "y", "se"], ["A", 1, 3], ["B", 2, 4]]))
    np.testing.assert_equal(numbers(table), {"y": [1, 2], "se": [3, 4]})
    assert f"start at line {len(notes) + 2}" in caplog.text


def test_a_workbook_may_keep_its_parts_anywhere(read):
    usual = zipfile.ZipFile(io.BytesIO(workbook([["day", "y"], [datetime.date(2024, 1, 31), 1.5]])))
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as moved:
        for name in usual.namelist():
            moved.writestr(name.replace("xl/", "book/"), usual.read(name).replace(b"xl/", b"book/"))
    table = read(stream.getvalue())
    assert (table.numbers("y").tolist(), table.words("day")) == ([1.5], ["2024-01-31"])


def test_an_arrow_stream_is_read(read):
    table, stream = pa.table({"y": [1.5, None, 2]}), io.BytesIO()
    with pa.ipc.new_stream(stream, table.schema) as writer:
        writer.write_table(table, max_chunksize=2)
    np.testing.assert_equal(numbers(read(stream.getvalue())), {"y": [1.5, NAN, 2]})


@pytest.mark.parametrize("writer", ["write_sav", "write_dta", "write_xport"])
def test_dates_from_statistical_programs_stay_dates(path, writer):
    day = datetime.datetime(2024, 1, 31, 12, 30)
    columns = {"y": [1.5, 2], "day": [day.date(), None], "time": [day, None]}
    getattr(pyreadstat, writer)(pd.DataFrame(columns), path)
    table = read_table(path)
    np.testing.assert_equal(numbers(table), {"y": [1.5, 2]})
    assert [word[:10] for word in table.words("day")] == ["2024-01-31", ""]
    assert table.words("time") == ["2024-01-31 12:30:00", ""]


def test_two_columns_of_one_name_are_refused_in_r_as_in_csv():
    with pytest.raises(fwcli.InputError, match="more than one column named 'y'"):
        read_table(FILES / "twice.rds").numbers("y")


def test_the_columns_of_an_r_frame_read_as_r_prints_them():
    table = read_table(FILES / "rich.rds")
    assert table.numbers("scaled").tolist() == [-1, 0, 1]
    assert table.numbers("pair.high").tolist() == [4, 5, 6]
    np.testing.assert_equal(table.numbers("event"), [1, NAN, 0])
    assert table.words("row_name") == ["101", "7", "55"]
    assert table.words("id") == [str(2**53 + 1), "", "1"]
    assert table.words("time") == ["2024-01-31 23:30:00", "", "1969-07-20 20:17:40"]
    assert table.words("day") == ["2024-01-31", "", "9999-12-31"]


def test_functions_beside_the_table_in_a_workspace_are_passed_over():
    assert read_table(FILES / "functions.RData").numbers("y").tolist() == [1.5, -2.25, 1234.5]


WORDS = [
    "-",
    "+",
    "=1+1",
    "@a",
    "- 5 mg",
    "a,b",
    '5"',
    '"',
    "a\nb",
    "#1",
    "# a",
    "é",
    "None",
    "007",
]


@settings(max_examples=80)
@given(
    st.lists(st.tuples(st.sampled_from(WORDS), st.floats(-1e9, 1e9)), min_size=1, max_size=4),
    st.sampled_from(["-a", "+", "dose (mg)", "a;b", "x y"]),
    st.booleans(),
)
def test_every_table_that_is_written_is_read(path, rows, name, words_first):
    words, values = map(list, zip(*rows, strict=True))
    columns = [(name, words), ("y", values)]
    write_csv(path, dict(columns if words_first else columns[::-1]))
    table = read_table(path)
    assert (table.words(name), table.numbers("y").tolist()) == (words, values)


def test_a_run_sheet_with_signs_for_levels_can_be_given_back(path):
    """The four corners are the best four runs, so the best next four repeat them."""
    design = {"name": "design", "model": "linear", "levels": {"a": ["-", "+"], "b": ["-", "+"]}}
    sheet = fwcli.solve(design | {"runs": 4}).tables["run_sheet"]
    write_csv(path, dict(sheet))
    both = fwcli.solve(design | {"runs": 4, "existing": path}).tables["run_sheet"]
    assert both.value_counts(["a", "b"]).tolist() == [2] * 4


def test_a_slip_among_the_levels_of_candidates_is_named(caplog):
    accents = [unicodedata.normalize(form, "plâtre") for form in ("NFC", "NFD")]
    candidates = {"kind": ["steel", "STEEL", *accents, "None"]}
    design = {"name": "design", "model": "linear", "factors": ["kind"], "candidates": candidates}
    assert len(fwcli.solve(design).atoms) == 4
    assert "'steel' and 'STEEL', which are taken as different levels" in caplog.text


def test_a_priors_column_goes_to_the_parameter_that_it_spells_exactly():
    """For k·exp(−K·x) the best points are 0 and 1/K, whatever k is."""
    design = {"name": "design", "model": "k*exp(-K*x)", "factors": {"x": [0, 5]}}
    result = fwcli.solve(design | {"parameters": {"k": 1, "K": 1}, "prior": {"k": [4]}})
    assert result.atoms[:, 0] == pytest.approx([0, 1], abs=1e-4)
