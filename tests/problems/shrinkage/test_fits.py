import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fwcli
from fwcli import Shrinkage
from fwcli.cli.main import main

LIMMA = {"columns": ["logFC"], "se_columns": ["se"], "prior": "symmetric_unimodal"}
WOBA = {"columns": ["y"], "se_columns": ["se"], "null_value": "estimate"}


@pytest.mark.parametrize(
    ("file", "settings", "least"),  # what ashr and ebnm reach on their grids
    [
        ("prostate", {"prior": "scale_mixture", "sigma": 1}, -9288.689095),
        ("prostate", {"prior": "symmetric_unimodal", "sigma": 1}, -9287.723406),
        ("woba", WOBA | {"prior": "scale_mixture"}, 990.290870),
        ("woba", WOBA | {"prior": "unimodal"}, 992.6578),
        ("golub_limma", LIMMA | {"df_column": "df"}, -4153.907845),
        ("golub_limma", LIMMA, -4169.788002),
    ],
)
def test_maximum_likelihood_reaches_the_published_fits(shared, file, settings, least):
    data = {"name": "shrinkage", "data": shared / "data" / f"{file}.csv", "null_rows": 0}
    result = fwcli.solve(data | settings, stop={"gap": 1e-8})
    provable = not {"null_value", "df_column"} & set(settings)
    assert (result.status, result.gap_kind) == ("converged", "proved" if provable else "searched")
    assert result.details["log_likelihood"] >= least - 1e-6
    assert "null_rows" in result.details["caution"]


def test_null_rows_with_t_noise_give_no_discoveries(tmp_path):
    rng = np.random.default_rng(0)
    se = rng.uniform(0.5, 2, 2000)
    pd.DataFrame({"y": se * rng.standard_t(4, 2000), "se": se, "df": 4}).to_csv(tmp_path / "t.csv")
    problem = {"name": "shrinkage", "data": tmp_path / "t.csv", "se_columns": ["se"]}
    assert fwcli.solve(problem | {"df_column": "df"}).details["discoveries"] == 0
    assert fwcli.solve(problem | {"columns": ["y"]}).details["discoveries"] > 10


@pytest.mark.parametrize(
    "way", [{"p_columns": ["p"]}, {"interval_columns": ["low", "high"]}], ids=str
)
def test_p_values_and_intervals_are_those_of_t_when_there_are_degrees_of_freedom(
    tmp_path, joint, way
):
    y, se, df = np.array([0.2, -1, 6, 9]), np.array([1, 2, 1, 0.5]), np.array([3, 5, 30, 8])
    half = se * stats.t.ppf(0.975, df)
    cells = {
        "y": y,
        "df": df,
        "p": 2 * stats.t.sf(abs(y / se), df),
        "low": y - half,
        "high": y + half,
    }
    pd.DataFrame(cells).to_csv(tmp_path / "t.csv")
    problem = {"name": "shrinkage", "data": tmp_path / "t.csv", "columns": ["y"], "df_column": "df"}
    result = fwcli.solve(problem | way)
    expected = np.log(joint("smooth", result.measure, y, se, df)[1].sum(axis=1)).sum()
    assert result.details["log_likelihood"] == pytest.approx(expected, abs=1e-6)


def test_the_objective_counts_the_null_rows_and_weights_count_as_rows():
    y, counts = np.array([0.1, -0.5, 4, 5, 2]), np.array([3, 1, 2, 1, 0])
    result = fwcli.solve(Shrinkage(y, weights=counts, null_rows=2), stop={"gap": 1e-9})
    total = result.details["log_likelihood"] + 2 * np.log(result.details["null_share"])
    assert result.objective == pytest.approx(-total / 9)
    repeated = fwcli.solve(Shrinkage(y.repeat(counts), null_rows=2), stop={"gap": 1e-9})
    assert repeated.objective == pytest.approx(result.objective, abs=2e-9)
    assert repeated.details["discoveries"] == result.details["discoveries"] == 3


def test_an_estimated_null_is_found_beside_a_slab_and_claims_no_proof():
    rng = np.random.default_rng(0)
    y = rng.normal(7 + (rng.random(500) < 0.4) * rng.normal(5, 1, 500))
    result = fwcli.solve(Shrinkage(y, null_value="estimate"))
    assert result.details["null_value"] == pytest.approx(7, abs=0.2)
    assert result.gap_kind == "searched" and any("search" in note for note in result.notes)


def test_few_rows_for_each_component_bring_a_caution():
    y = np.random.default_rng(0).normal(0, 30, 300)
    assert "too narrow" in fwcli.solve(Shrinkage(y)).details["caution"]
    assert "caution" not in fwcli.solve(Shrinkage(y, prior="scale_mixture")).details


@pytest.mark.parametrize("prior", ["scale_mixture", "unimodal"])
def test_one_very_precise_row_does_not_slow_the_fit(prior):
    problem = Shrinkage([0, 1, 5, -3], se=[1e-12, 1, 1e12, 1], prior=prior)
    assert fwcli.solve(problem, stop={"iterations": 3}).status == "converged"


def test_bounds_make_a_unimodal_prior_one_sided():
    result = fwcli.solve(Shrinkage([-3, 0, 4, 6], prior="unimodal", bounds=[0, np.inf]))
    assert result.gap_kind == "proved" and result.atoms[:, 1].min() == 0 < result.atoms[:, 1].max()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"prior": "unimodel"}, "Did you mean 'unimodal'"),
        ({"null_value": "mode"}, "finite number, or 'estimate'"),
        ({"null_rows": -1}, "not negative"),
        ({"df": [3, 0]}, r"df\[1\] is not valid"),
        ({"se": [1, 1e-72]}, "too small"),
        ({"y": [[1, 2], [3, 4]]}, "one column"),
        ({"bounds": [1, 2]}, "holds the null"),
        ({"bounds": [0, 1], "y": [0, -99]}, r"y\[1\] .*outside the bounds"),
        ({"bounds": [0, 1], "prior": "scale_mixture"}, "Bounds apply only"),
    ],
)
def test_bad_arguments_are_refused_with_their_cause(arguments, message):
    with pytest.raises(fwcli.InputError, match=message):
        Shrinkage(**{"y": [0.0, 1.0]} | arguments)


def test_apply_uses_the_runs_own_null_and_smoothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    se = np.sort(rng.uniform(0.5, 2, 200))
    table = pd.DataFrame({"y": rng.normal(3 + 5 * (rng.random(200) < 0.3), se), "se": se})
    table.to_csv("all.csv", index=False)
    table.head(5).to_csv("few.csv", index=False)
    words = ["problem.se_columns=se", "problem.null_value=estimate", "problem.threshold=2"]
    words += ["problem.posterior_format=parquet", "plots=false", "hydra.run.dir=run"]
    assert main(["run", "problem=shrinkage", "problem.data=all.csv", *words]) == 0
    assert main(["apply", "run", "few.csv", "hydra.run.dir=new"]) == 0
    fitted, applied = (pd.read_parquet(f"{run}/posterior.parquet") for run in ("run", "new"))
    pd.testing.assert_frame_equal(
        applied.drop(columns="svalue"), fitted.head(5).drop(columns="svalue")
    )
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert summary["discoveries"] == (fitted["lfsr"] < 0.05).sum() > 0


@pytest.mark.parametrize("name", ["deconv", "poisson_mixture", "binomial_mixture"])
def test_a_prior_of_atoms_says_that_its_intervals_are_too_narrow(name):
    caution = fwcli.solve({"name": name, "n": 20}).details["caution"]
    assert "too narrow" in caution and "problem=shrinkage" in caution
