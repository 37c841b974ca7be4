import gzip
import hashlib
import io
import zipfile
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fwcli.core.errors import InputError
from fwcli.inputs import delimited, limits, unpack
from fwcli.inputs.read import read_table

CLEAN = "name,y,se\nJosé,1.5,0.25\nAnn Lee,-2.25,1\nBo,1234.5,0.5\n"
Y, SE = [1.5, -2.25, 1234.5], [0.25, 1, 0.5]
HEAD, BODY = CLEAN.split("\n", 1)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module", params=[delimited.LARGE_BYTES, 0], ids=["pandas", "pyarrow"])
def read(tmp_path_factory, request):
    path = tmp_path_factory.mktemp("tables") / "my données [1],a.csv"

    def read(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(str(path))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "LARGE_BYTES", request.param)
        yield read


def saved(save):
    stream = io.BytesIO()
    save(stream)
    return stream.getvalue()


FORMS = {
    "clean": CLEAN,
    "no final newline": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": 'name   y se\n  José 1.5\t0.25 \n"Ann Lee" -2.25 1\nBo 1234.5 0.5\n',
    "spaces after commas": CLEAN.replace(",", ", "),
    "gzip": gzip.compress(CLEAN.encode()),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": CLEAN.encode("cp1252"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "quoted commas": 'name,y,se\nJosé,"1,5","0,25"\nAnn Lee,"-2,25",1\nBo,"1234,5","0,5"',
    "thousands points": EUROPEAN.replace("1234", "1.234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands spaces": EUROPEAN.replace("1234", "1\u202f234"),
    "typeset minus": CLEAN.replace("-", "\u2212"),
    "fortran exponent": CLEAN.replace("1234.5", "1.2345D+03"),
    "excel's hint": "sep=;\n" + EUROPEAN,
    "title": "Results of 2024\n" + CLEAN,
    "title with a comma": "Results, 2024\n\n" + CLEAN,
    "padded title": "Results,,\n,,\n" + CLEAN,
    "comments": "# made by a script, version 2\n# n = 3\n" + CLEAN + "# end\n",
    "units": f"{HEAD}\n,(cm),[cm]\n{BODY}",
    "markdown fence": f"```csv\n{CLEAN}```\n",
    "totals": CLEAN + "Total,1233.75,1.75\n",
    "empty lines": "\n" + CLEAN.replace("\n", "\n\n"),
    "empty rows": CLEAN.replace("\n", "\n,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": HEAD + "\n" + BODY.replace("\n", ",\n"),
    "other case": " NAME, Y ,Se\n" + BODY,
    "write.csv": '"","name","y","se"\n"1",José,1.5,0.25\n"2","Ann Lee",-2.25,1\n"3",Bo,1234.5,.5',
    "write.table": '"name" "y" "se"\n"1" José 1.5 0.25\n"2" "Ann Lee" -2.25 1\n"3" "Bo" 1234.5 .5',
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_a_table_reads_as_the_clean_one(read, form):
    table = read(FORMS[form])
    assert table.numeric_names() == [table.find("y"), table.find("se")]
    assert table.numbers("y").tolist() == Y
    assert table.numbers("se").tolist() == SE
    assert list(table.cells()[table.find("name")]) == ["José", "Ann Lee", "Bo"]


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("writer", ["to_excel", "to_parquet"])
def test_workbooks_and_parquet_read_as_the_clean_table(read, writer, index):
    frame = pd.read_csv(io.StringIO(CLEAN)).set_axis([7, 3, 4])
    table = read(saved(lambda stream: getattr(frame, writer)(stream, index=index)))
    assert table.numeric_names() == ["y", "se"]
    assert table.numbers("y").tolist() == Y
    assert list(table.cells()["name"]) == ["José", "Ann Lee", "Bo"]


def test_a_workbook_may_have_a_title_and_a_margin(read):
    frame = pd.read_csv(io.StringIO(CLEAN))

    def save(stream):
        with pd.ExcelWriter(stream) as book:
            frame.to_excel(book, index=False, startrow=2, startcol=1)
            book.sheets["Sheet1"]["A1"] = "Results"

    table = read(saved(save))
    assert table.names == ["name", "y", "se"]
    assert table.numbers("se").tolist() == SE


def test_arrays_are_named_by_their_fields_or_positions(read):
    assert read(saved(lambda f: np.save(f, np.array(Y, ">f8")))).numbers("x").tolist() == Y
    assert read(saved(lambda f: np.save(f, np.c_[Y, SE]))).numbers("x2").tolist() == SE
    fields = np.rec.fromarrays([Y, SE], names="y,se")
    assert read(saved(lambda f: np.save(f, fields))).numbers("se").tolist() == SE


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("1.5,2\n3,4\n", {"x1": [1.5, 3], "x2": [2, 4]}),
        ("7,9\n4,9\n", {"x1": [7, 4], "x2": [9, 9]}),
        ("A,1.5\nB,2\n", {"x2": [1.5, 2]}),
        ("1.5\n", {"x": [1.5]}),
        ("NA\n1.5\n", {"x": [np.nan, 1.5]}),
        ("9,05\n7,25\n", {"x": [9.05, 7.25]}),
        ("y\n1,5\n2,25\n", {"y": [1.5, 2.25]}),
        ("y\n1,5\n2\n", {"y": [1.5, 2]}),
        ("y;se\n9,172;1,250\n", {"y": [9.172], "se": [1.25]}),
        ("body mass\n1.5\n2\n", {"body mass": [1.5, 2]}),
        ("body mass\n1.5\n2.5\n", {"body mass": [1.5, 2.5]}),
        ("Galaxy speeds\ny\n1.5\n2\n", {"y": [1.5, 2]}),
        ("Galaxy speeds\ny se\n1.5 1\n2 1\n", {"y": [1.5, 2], "se": [1, 1]}),
        ("Galaxy speeds\n1.5,1\n2.5,1\n", {"x1": [1.5, 2.5], "x2": [1, 1]}),
        ("Counts\n0,120\n1,64\n1,2\n", {"Counts": [0.12, 1.64, 1.2]}),
        ('"y"\n"1" 1.5\n"2" 2\n', {"y": [1.5, 2]}),
        ("# y se\n1.5 1\n2 3\n", {"y": [1.5, 2], "se": [1, 3]}),
        ("# y,se\n1.5,1\n2,3\n", {"y": [1.5, 2], "se": [1, 3]}),
        ("# y\n1.5\n2\n", {"y": [1.5, 2]}),
        ("0,1\n0.5,1.5\n2.5,3.5\n", {"0": [0.5, 2.5], "1": [1.5, 3.5]}),
        (",0\n0,1.5\n1,2.5\n", {"0": [1.5, 2.5]}),
        ("state,2019,2020\nA,1.5,2\nB,3,4\n", {"2019": [1.5, 3], "2020": [2, 4]}),
        ("y,tags\n1.5,a;3\n2,b;4\n", {"y": [1.5, 2]}),
        ("y,note\n1.5,a b\n2,c d\n", {"y": [1.5, 2]}),
        ("PAR1,y\n1,2\n", {"PAR1": [1], "y": [2]}),
        ("id,y\n#1,1.5\n#2,2\n", {"y": [1.5, 2]}),
        ("id,y,se\n#A1,9.5,1\n#B2,8.5,1\nC3,1,1\n", {"y": [9.5, 8.5, 1], "se": [1, 1, 1]}),
        ("id,y\n# note\n# A,9.5\nB,1\n## C,2\n# end\n", {"y": [9.5, 1, 2]}),
        ("Colours\nid y\n#FF0000 1.5\n#C0FFEE 2\n", {"y": [1.5, 2]}),
        ("#A1,9.5\nB2,1\n", {"x2": [9.5, 1]}),
        ("#seed 42\nid y\nA 1.5\nB 2\n# n 2\n", {"y": [1.5, 2]}),
        ("#CHROM\ty\n1\t1.5\n2\t2\n", {"CHROM": [1, 2], "y": [1.5, 2]}),
        ('y\n""\n1\n""\n2\n', {"y": [np.nan, 1, np.nan, 2]}),
        ("y,se\n,1\nNA,NA\n2,inf\n", {"y": [np.nan, np.nan, 2], "se": [1, np.nan, np.inf]}),
        ("y,se\n1,Inf\n2, -inf \n", {"y": [1, 2], "se": [np.inf, -np.inf]}),
    ],
)
def test_headers_titles_and_empty_cells_are_told_apart(read, text, columns):
    table = read(text)
    np.testing.assert_equal({name: table.numbers(name) for name in table.numeric_names()}, columns)


@given(
    st.lists(st.tuples(st.floats(), st.floats(allow_nan=False)), min_size=1, max_size=8),
    st.sampled_from([(",", "."), ("\t", "."), (" ", "."), (";", ".")]) | st.just((";", ",")),
)
def test_every_double_is_read_exactly(read, rows, marks):
    separator, decimal = marks
    lines = [separator.join(f"{x:.17e}".replace(".", decimal) for x in row) for row in rows]
    table = read("\n".join([f"a{separator}b", *lines]))
    np.testing.assert_array_equal(np.c_[table.numbers("a"), table.numbers("b")], rows)


def test_other_columns_come_back_as_written(read):
    table = read('id,y,size,note,big\n007,1.50,1.10,NA,12345678901234567890123\n08,,2e3,"a\nb",1\n')
    table.numbers("y")
    np.testing.assert_equal(
        {name: list(column) for name, column in table.cells().items()},
        {
            "id": ["007", "08"],
            "y": [1.5, np.nan],
            "size": ["1.10", "2e3"],
            "note": ["NA", "a\nb"],
            "big": ["12345678901234567890123", "1"],
        },
    )


def test_decimal_commas_are_written_back_as_points(read):
    cells = read("y;z;note\n1,5;2,50;a,b\n").cells()
    assert (cells["z"][0], cells["note"][0]) == ("2.50", "a,b")


def test_the_digest_is_of_the_file_on_disk(read):
    packed = gzip.compress(CLEAN.encode())
    assert read(packed).sha256 == hashlib.sha256(packed).hexdigest()


def test_names_that_look_like_markup_are_plain_names(read):
    names = ["<b>x</b>", "$x_{", "${oc.env:HOME}"]
    assert read(",".join(names) + "\n1,2,3\n").numeric_names() == names


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("y,se\n", "no rows of data"),
        ("y,se\n1,2\nabc,3\n", r"row 2, column 'y' is 'abc', which is not a number"),
        ("y,se\nabc,2\n1,3\n", r"row 1, column 'y' is 'abc'"),
        ("y\nabc\n1\n2\n", r"row 1, column 'y' is 'abc'"),
        ("y\n#DIV/0!\n1\n", r"row 1, column 'y' is '#DIV/0!'"),
        ("id,y,se\n#A1,oops,1\nB,1,1\nC,2,1\n", r"row 1, column 'y' is 'oops'"),
        ("y\nTRUE\n2\n", r"row 1, column 'y' is 'TRUE'"),
        ("y\n1\n1_000\n", r"row 2, column 'y' is '1_000'"),
        ("Title\n\ny,se\n1,2\n\n,\n?,3\n", r"row 2 \(line 7\), column 'y'"),
        ("y\tse\n1,234\t1\n5,678\t2\n", "decimals or for thousands"),
        ("y;se\n1.234;0,5\n", "decimals or for thousands"),
        ("y,se\n1,2\n3,4\n5,6,7\n", "line 4 has 3 cells where the table has 2"),
        ("y,se\n1,2,3\n3,4\n5,6\n", "line 2 has 3 cells where the table has 2"),
        ("y se n\n1 2 3\n4 5 6\n7 8\n", "line 4 has 2 cells.*Write NA"),
        ('y,note\n1,a\n2,"b\n3,c\n', "quote that is never closed, near line 3"),
        ("y,y\n1,2\n", "more than one column named 'y'"),
        ("yy,se\n1,2\n", "Unknown column 'y'. Did you mean 'yy'"),
        ("1,2\n3,4\n", "x1, x2. The file has no header"),
        (b"\xd0\xcf\x11\xe0\x00\x00\x00\x00" * 9, "as an .xls workbook"),
        (b"\x07\xcf\x11\xe0\x00\x00\x00\x00" * 9, "not a text table"),
        (gzip.compress(CLEAN.encode())[:-12], "damaged gzip"),
        (b"PK\x03\x04 cut short", "as an Excel workbook"),
        (b"PAR1\0 cut short", "as Parquet"),
        (saved(lambda f: np.save(f, np.array([{}]))), "Python objects"),
        (saved(lambda f: np.save(f, np.zeros((2, 2, 2)))), r"shape \(2, 2, 2\)"),
        (saved(lambda f: np.save(f, np.zeros(9)))[:-8], "as a NumPy array"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_a_bad_table_is_refused_with_its_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content).numbers("y")


def test_a_slip_deep_in_a_long_column_is_reported_not_hidden(read):
    table = read("y,se\n" + "1.5,1\n" * 300_000 + "1.5,o.5\n")
    assert table.numeric_names() == ["y", "se"]
    with pytest.raises(InputError, match="row 300001, column 'se' is 'o.5'"):
        table.numbers("se")


def test_a_missing_file_is_refused_with_the_nearest_name(tmp_path):
    (tmp_path / "genes.csv").write_text(CLEAN)
    with pytest.raises(InputError, match="no file .*gene.csv. Did you mean .*genes.csv"):
        read_table(tmp_path / "gene.csv")
    with pytest.raises(InputError, match="is a folder"):
        read_table(tmp_path)


def test_too_many_columns_are_refused(read):
    with pytest.raises(InputError, match="10,001 columns"):
        read(",".join(["1"] * 10_001))


@pytest.mark.parametrize("writer", ["to_csv", "to_excel", "to_parquet", "npy"])
def test_too_many_rows_are_refused_in_every_format(read, monkeypatch, writer):
    monkeypatch.setattr(limits, "MAX_ROWS", 10)
    frame = pd.DataFrame({"y": np.arange(12.0)})
    save = getattr(frame, writer, lambda stream: np.save(stream, frame))
    with pytest.raises(InputError, match="limit of 10 rows"):
        read(saved(save))


def test_the_size_limit_applies_to_the_unpacked_content(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 5000)
    monkeypatch.setattr(unpack, "UNPACKED_ON_TRUST", 100)
    assert len(read(gzip.compress(b"y\n" + b"1\n" * 2000))) == 2000

    def workbook(stream):
        with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("xl/sheet.xml", b" " * 6000)

    for content in (b"1\n" * 3000, gzip.compress(b"1\n" * 3000), saved(workbook)):
        with pytest.raises(InputError, match="limit of 5,000 bytes"):
            read(content)


SCRAPS = [
    "y",
    "a b",
    "1",
    "2.5",
    "0",
    "NA",
    "#",
    "Total",
    '"',
    ",",
    ";",
    "\t",
    " ",
    "\r",
    *"\n" * 3,
]


@settings(max_examples=150)
@given(st.lists(st.sampled_from(SCRAPS), max_size=14).map("".join))
def test_any_text_is_read_whole_or_refused(read, text):
    with suppress(InputError):
        table = read(text)
        assert {len(column) for column in table.cells().values()} == {len(table)}
        for name in table.numeric_names():
            assert len(table.numbers(name)) == len(table)
