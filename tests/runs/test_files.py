import csv
import math
import re

import numpy as np
import pandas as pd
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from fwcli import Box, InputError, Measure
from fwcli.registry.yaml_files import parse_yaml
from fwcli.runs import sheets
from fwcli.runs.documents import yaml_text
from fwcli.runs.folder import claim
from fwcli.runs.probes import probes
from fwcli.runs.sheets import restored, write_csv
from fwcli.runs.write import coordinate_columns

cells = st.text("=+-@\t\r\n\"',; 1a(é")


@pytest.fixture(scope="module", params=[sheets.LARGE_CELLS, 0], ids=["small", "large"])
def through_csv(tmp_path_factory, request):
    path = tmp_path_factory.mktemp("sheets") / "table.csv"

    def rows(table):
        write_csv(path, table)
        with path.open(newline="", encoding="utf-8") as file:
            return list(csv.reader(file))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sheets, "LARGE_CELLS", request.param)
        yield rows


def test_a_long_table_keeps_its_order_and_its_odd_cells(through_csv):
    count, odd = 90_000, [None, np.nan, 7, True, "\ud800", "=1"]
    rows = through_csv({"n": np.arange(count), "odd": np.array(odd * (count // 6), object)})[1:]
    assert [int(row[0]) for row in rows] == list(range(count))
    assert [row[1] for row in rows[-6:]] == ["", "", "7", "True", "?", "'=1"]


def test_parquet_has_numbers_as_numbers_and_labels_as_text(tmp_path):
    text = {"id": ["007", "8"], "p": ["1e-3", "NA"], "note": ["=1", ""]}
    sheets.write_table(tmp_path / "t.parquet", {n: np.array(c, object) for n, c in text.items()})
    read = pd.read_parquet(tmp_path / "t.parquet").to_dict("list")
    np.testing.assert_equal(read, text | {"p": [1e-3, np.nan]})


@given(st.lists(st.floats(), min_size=1))
def test_floats_round_trip_and_nan_is_an_empty_cell(through_csv, values):
    written = [row[0] for row in through_csv({"x": np.array(values)})[1:]]
    assert [cell == "" for cell in written] == list(map(math.isnan, values))
    np.testing.assert_array_equal([float(cell or "nan") for cell in written], values)


@given(cells, st.lists(cells, min_size=1))
def test_text_is_kept_and_never_starts_a_formula(through_csv, name, texts):
    for text, (cell, _) in zip([name, *texts], through_csv({name: texts, "z": texts}), strict=True):
        assert cell in (text, f"'{text}") and (text[:1] == "'" or restored(cell) == text)
        assert not re.match(r"\s*[=+\-@]", cell) or re.fullmatch(r"\s*[-+][1,]+\s*", cell)


@given(st.text() | st.sampled_from(["1e-8", "no", "010", "null", "2024-01-01", "1_000", "<<"]))
def test_text_stays_text_in_a_config(text):
    written = yaml_text({"column": text})
    assert parse_yaml(written, "") == yaml.safe_load(written) == {"column": text}


def test_a_study_reads_as_people_write_it():
    assert parse_yaml("[1e-8, 5, no, 010, true, ~]", "") == [1e-8, 5, "no", "010", True, None]


def test_a_version_is_never_reused_and_a_refusal_leaves_none(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError), claim(None, "family"):
        raise InputError("refused")
    assert not any(tmp_path.iterdir())
    (tmp_path / "outputs/family/v0007").mkdir(parents=True)
    with claim(None, "family") as folder:
        assert folder.path.name == "v0008"


def test_a_coordinate_never_takes_the_weights_column():
    assert coordinate_columns(["weight", "weight_", "x"]) == ["weight_", "weight__", "x"]


@pytest.mark.parametrize("dim", [1, 2, 5])
def test_probes_surround_the_atoms_on_an_unbounded_domain(dim):
    rng = np.random.default_rng(0)
    measure = Measure(100 + rng.random((4, dim)))
    points = probes(Box.everywhere(dim), measure, rng)
    assert (points.min(axis=0) < measure.atoms.min(axis=0)).all() and points.min() > 99
    assert (points.max(axis=0) > measure.atoms.max(axis=0)).all() and points.max() < 102
