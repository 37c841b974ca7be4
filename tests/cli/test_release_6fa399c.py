"""What release 6fa399c wrote still opens, is reported, and resumes.

The folders were written beside rows.csv and study.yaml. Those that were stopped early have since
lost their pictures' data, which is large.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import fwcli

RELEASE = Path(__file__).parents[1] / "fixtures" / "release-6fa399c"


@pytest.fixture(autouse=True)
def copied(cli):
    shutil.copytree(RELEASE, ".", dirs_exist_ok=True)


@pytest.mark.parametrize(
    "name", ["shrunk", "sheet", "grouped", "curved", "wrapped", "weighted", "blind", "sweep/0"]
)
def test_a_folder_opens_whole(name):
    written, result = json.loads(Path(name, "summary.json").read_text()), fwcli.load(name)
    assert (result.status, result.objective) == (written["status"], written["objective"])
    assert len(result.atoms) == written["atoms"] and str(result)
    for file in written["tables"]:
        table = pd.read_csv(Path(name, file))
        assert result.tables[Path(file).stem].shape == table.shape


@pytest.mark.parametrize(("name", "shown"), [("shrunk", "discover"), ("sheet", "stirred")])
def test_a_finished_run_is_reported_and_has_nothing_to_resume(cli, name, shown):
    atoms = Path(name, "atoms.csv").read_bytes()
    assert shown in Path(cli("report", name).out.strip()).read_text()
    assert any(Path(name, "plots").iterdir())
    assert "This run has ended" in cli("resume", name).out
    assert Path(name, "atoms.csv").read_bytes() == atoms


def afresh(name):
    return fwcli.solve(yaml.safe_load(Path(name, "config.yaml").read_text())["problem"]).objective


OPTIMA = {
    "grouped": lambda: afresh("grouped"),
    "wrapped": lambda: afresh("wrapped"),
    "curved": lambda: -np.log(0.3 * 0.7),  # the greatest variance on [0, 1] with that mean
    "weighted": lambda: np.log(4 * 27**2 / 2**2),  # det M at the doses 0.5 and 2
    "blind": lambda: 0.0,
}


@pytest.mark.parametrize("name", OPTIMA)
def test_a_half_done_run_resumes_to_the_optimum(cli, name):
    before = fwcli.load(name)
    cli("resume", name, "stop.iterations=500")
    after = fwcli.load(name)
    assert (before.status, after.status) == ("budget", "converged")
    assert after.trace[0]["objective"] == before.trace[0]["objective"]
    assert after.objective == pytest.approx(OPTIMA[name](), abs=1e-7)


def test_a_sweep_goes_on_with_the_job_that_is_allowed_further(cli):
    assert "Running 1 of 2 jobs" in cli("resume", "sweep", "stop.iterations=4").out
    assert list(pd.read_csv("sweep/results.csv")["iterations"]) == [4, 1]


def test_a_fit_is_applied_to_its_own_rows_as_it_was_then(cli):
    cli("apply", "shrunk", "rows.csv", "hydra.run.dir=again")
    then, now = (pd.read_csv(f"{name}/posterior.csv") for name in ("shrunk", "again"))
    for column in ("posterior_mean", "lfsr"):
        np.testing.assert_allclose(now[column], then[column], atol=1e-9)


def test_the_study_file_gives_as_good_a_sheet_and_takes_the_old_one_back(solve):
    then, now = fwcli.load("sheet"), fwcli.load(solve("study.yaml"))
    assert now.objective == pytest.approx(then.objective, abs=1e-7)
    key = "run_sheet_criterion_value"
    assert now.details[key] >= then.details[key] - 1e-3
    more = solve("study.yaml", "problem.existing=sheet/run_sheet.csv", into="more")
    assert len(fwcli.load(more).tables["run_sheet"]) == 16
