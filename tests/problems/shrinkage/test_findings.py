"""What a run says and draws: discoveries or a ranking, cautions, and pictures."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fwcli
from fwcli import Measure, Shrinkage
from fwcli.cli.main import main

RELEASE = Path(__file__).parents[2] / "fixtures" / "release-shrinkage"
SCHOOLS = pd.Series([28.0, 8, -3, 7, -1, 1, 18, 12], list("ABCDEFGH"))
SCHOOL_ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


@pytest.fixture(autouse=True)
def inside(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_threshold_decides_the_discoveries_and_all_of_them_are_drawn(capsys):
    rng = np.random.default_rng(0)
    y = rng.normal((rng.random(9000) < 0.4) * rng.normal(0, 4, 9000), 0.5)
    data = pd.DataFrame({"gene": [f"g{n}" for n in range(9000)], "baseMean": 1.0, "y": y})
    data.loc[0, "y"], data.loc[7, "y"] = np.nan, 30
    data.to_csv("t.csv", index=False)
    words = ["problem.columns=y", "problem.sigma=0.5", "problem.threshold=1", "plots=false"]
    assert main(["run", "problem=shrinkage", "problem.data=t.csv", *words, "hydra.run.dir=r"]) == 0
    table, out = pd.read_csv("r/posterior.csv"), capsys.readouterr().out
    called = table["lfsr"] < 0.05
    assert called.sum() > 2000 and table["y"][called].abs().min() > 1 + 1.6 * 0.5
    assert f"{called.sum():,} discoveries among 8,999 rows" in out
    assert out.split("posterior_mean")[1].splitlines()[1].split()[0] == "g7"
    assert table["svalue"][called].max() == pytest.approx(table["lfsr"][called].mean())
    drawn = {view["name"]: view["layers"] for view in json.loads(Path("r/views.json").read_text())}
    for name in ("ma", "volcano", "shrinkage"):
        (layer,) = (own for own in drawn[name] if own["label"].startswith("discoveries"))
        assert len(layer["x"]) == called.sum()


def test_the_rate_beyond_a_threshold_keeps_its_digits():
    table = Shrinkage([30.0], prior="scale_mixture").posterior(Measure([[0, 1]]), threshold=5)
    assert table["lfsr"][0] == pytest.approx(stats.norm.cdf(5, 15, 0.5**0.5), rel=1e-9, abs=0)


@pytest.mark.parametrize("settings", [{"null_value": None}, {"prior": "normal"}], ids=str)
def test_a_prior_with_no_null_ranks_the_rows_and_never_collapses(settings):
    problem = Shrinkage(SCHOOLS, se=SCHOOL_ERRORS, **settings)
    result = fwcli.solve(problem)
    table = result.tables["posterior"]
    assert "ranking" in result.details["headline"] and "discover" not in str(result)
    assert not {"lfsr", "lfdr", "svalue"} & set(table)
    assert (table["rank"] == table["posterior_mean"].rank(ascending=False)).all()
    # No interval can be narrower than that of the pooled mean, and none should be as wide as raw.
    widths = (table["upper"] - table["lower"]) / (2 * 1.96)
    assert (widths > (SCHOOL_ERRORS**-2).sum() ** -0.5).all() and (widths < SCHOOL_ERRORS).all()
    (forest,) = (view for view in problem.views(result.measure) if view.name == "forest")
    assert list(forest.y_categories) == list("ABCDEFGH")


def test_the_normal_prior_of_equal_errors_has_the_rows_own_moments():
    y = np.random.default_rng(0).normal(5, 2, 50)
    result = fwcli.solve(Shrinkage(y, prior="normal"))
    np.testing.assert_allclose(result.atoms, [[y.mean(), (y.var() - 1) ** 0.5]], rtol=1e-4)


def test_with_no_null_a_threshold_still_makes_discoveries():
    data = {"y": np.random.default_rng(0).normal(5, 2, 100)}
    problem = {"name": "shrinkage", "data": data, "sigma": 0.5}
    assert "null_value=none" in fwcli.solve(problem).details["caution"]
    result = fwcli.solve(problem | {"null_value": "none", "threshold": 6})
    table = result.tables["posterior"]
    assert result.details["discoveries"] == (table["lfsr"] < 0.05).sum() > 0
    assert table["y"][table["lfsr"] < 0.05].min() > 6


def test_errors_that_are_overstated_in_one_quarter_are_noticed_there():
    rng = np.random.default_rng(0)
    se = rng.uniform(1, 2, 2000)
    y = rng.normal(0, np.where(se > 1.75, 0.6, 1) * se)
    assert "least precise quarter" in fwcli.solve(Shrinkage(y, se=se)).details["caution"]


def test_a_released_half_done_run_with_an_estimated_null_resumes_with_its_prior():
    shutil.copytree(RELEASE / "estimated-null", "old")
    assert fwcli.load("old").status == "budget"
    assert main(["resume", "old", "stop.iterations=500"]) == 0
    after = fwcli.load("old")
    assert (after.status, after.details["prior"]) == ("converged", "smooth")
    # These are where the release itself ends.
    assert after.objective == pytest.approx(1.645555203, abs=1e-8)
    assert after.details["null_value"] == pytest.approx(-0.0365158, abs=1e-4)


@pytest.mark.parametrize("name", ["smooth", "estimated-null"])
def test_a_released_run_applies_with_the_prior_and_the_null_that_it_had(name):
    shutil.copytree(RELEASE / name, "old")
    assert main(["apply", "old", "old/data.csv", "problem.sigma=1", "hydra.run.dir=new"]) == 0
    pd.testing.assert_frame_equal(
        pd.read_csv("new/posterior.csv"), pd.read_csv("old/posterior.csv"), atol=1e-6
    )


def test_a_released_run_with_the_earlier_default_resumes_with_it():
    shutil.copytree(RELEASE / "smooth", "old")
    assert main(["resume", "old", "stop.gap=1e-9"]) == 0
    pd.testing.assert_frame_equal(
        pd.read_csv("old/posterior.csv"), pd.read_csv(RELEASE / "smooth/posterior.csv"), atol=1e-5
    )
