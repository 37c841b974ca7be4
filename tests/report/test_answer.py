import html
import pickle
import shutil
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fwcli
from fwcli.cli.terminal import closing_summary
from fwcli.report import pages
from fwcli.report.wording import detail_lines, rounded_up
from fwcli.runs.documents import read_json
from fwcli.runs.execute import begin

WORDS = ["<i>Pd", "=Pt", "NA"]
DESIGN = {"name": "design", "model": "~ metal", "runs": 6}
DESIGN |= {"levels": {"metal": WORDS, "idle": [0, 1]}}


@pytest.fixture(scope="module")
def sheet(tmp_path_factory):
    return begin({"problem": DESIGN}, tmp_path_factory.mktemp("sheet") / "run")


@given(st.floats(0, 1e300))
def test_a_gap_is_never_shown_smaller_than_it_is(gap):
    assert gap <= float(rounded_up(gap)) <= 1.1 * gap + 1e-320


@given(st.floats(0, 1))
def test_an_efficiency_is_never_shown_larger_than_it_is(bound):
    shown = detail_lines({"efficiency_bound": bound})["efficiency bound"]
    assert bound - 1e-4 <= float(shown.split()[-1][:-1]) / 100 <= bound * (1 + 1e-15) + 1e-320


def test_counts_of_nothing_are_left_out():
    entries = {"rows_missing": 0, "rows": 1200, "discoveries": 0, "feasible": False}
    assert detail_lines(entries) == {"rows": "1,200", "discoveries": "0", "feasible": "False"}


def test_the_terminal_and_the_page_lead_with_the_sheet_in_words_and_warn(sheet):
    shown = closing_summary(sheet.folder, sheet.summary)
    page = pages.report(sheet.folder).read_text()
    assert shown.split("\n\n")[1].startswith("Run sheet: proved optimal") and "<i>" not in page
    for text in (shown, html.unescape(page)):
        lead = text[: text.index("converged")]
        assert all(lead.count(word) >= 2 for word in WORDS) and "standard error" in lead
        assert "Warning: The model never uses the factor 'idle'" in text
    assert "<figcaption>Sensitivity" not in page


def test_a_folder_of_the_first_release_leads_with_its_atoms(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "fixtures/format-1", tmp_path / "old")
    summary = read_json(folder / "summary.json")
    assert closing_summary(folder, summary).split("\n\n")[1].startswith(f"{summary['atoms']} atoms")


def test_a_result_has_the_tables_of_its_run_folder(sheet):
    solved = fwcli.solve(DESIGN)
    for other in (fwcli.load(sheet.folder), pickle.loads(pickle.dumps(solved))):
        assert (
            set(other.tables)
            == set(solved.tables)
            >= {"atoms", "trace", "design", "run_sheet", "parameters"}
        )
        for name in set(other.tables) - {"trace"}:
            pd.testing.assert_frame_equal(
                other.tables[name], solved.tables[name], check_dtype=False
            )


def test_a_table_that_nobody_asks_for_is_not_computed():
    calls = []

    class Counted(fwcli.Deconvolution):
        def tables(self, measure):
            calls.append(measure)
            return super().tables(measure)

    result = fwcli.solve(Counted([0.0, 1.0, 5.0]))
    assert result.tables["atoms"]["weight"].sum() == pytest.approx(1) and not calls
    assert len(result.tables["posterior"]) == 3 and "posterior" in result.tables and len(calls) == 1
