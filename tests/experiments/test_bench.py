import math
import os

import pytest

from experiments.bench import release
from experiments.bench.__main__ import labels, topics
from experiments.bench.harness import Row


def test_a_topic_is_any_module_that_can_be_run():
    assert {"against_release", "command"} <= set(topics()) and "harness" not in topics()


def test_no_two_rows_of_the_plot_have_one_label():
    rows = [Row("work", "peer", 1, 1, 1, unit) for unit in ("s", "MB", "MB")]
    assert len(set(labels(rows))) == 3 and labels(rows)[0] == "work: peer (time)"


def test_each_side_runs_its_own_fwcli_and_a_higher_objective_misses():
    if release.release_tree() is None:
        pytest.skip(release.NO_HISTORY)
    is_today = "1, float(hasattr(__import__('fwcli.core.view').core.view, 'Excerpt'))"
    row = release.beside_release("work", eval, is_today)
    assert (row.ratio, row.verdict, row.detail) == (1, "missed", "J +1e+00 from theirs")
    with pytest.raises(RuntimeError, match="ZeroDivisionError"):
        release.beside_release("work", eval, "1/0")


def test_without_history_a_row_is_skipped_with_the_reason(monkeypatch):
    monkeypatch.setattr(release, "release_tree", lambda: None)
    row = release.beside_release("work", os.abort)
    assert row.verdict == "not run" and math.isnan(row.ours) and "no git history" in row.detail
