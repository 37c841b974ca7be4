import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fwcli
from fwcli import Measure, Shrinkage
from fwcli.cli.main import main

COLUMNS = ["posterior_mean", "lower", "upper", "lfsr"]


def estimates(result):
    return result.tables["parameters"].set_index("parameter")


@pytest.fixture(scope="module")
def genes():
    """Half are null, and the others have a mean and a spread that grow with c."""
    rng = np.random.default_rng(0)
    c, se = rng.normal(10, 1, 400), rng.uniform(0.2, 0.5, 400)
    x = (rng.random(400) < 0.5) * rng.normal(3 + (c - 10), np.exp(0.5 * (c - 10)))
    return x, pd.DataFrame({"y": rng.normal(x, se), "se": se, "c": c})


@pytest.fixture(scope="module")
def fitted(genes):
    data = genes[1]
    problem = Shrinkage(data["y"], se=data["se"], covariates=data[["c"]], prior="scale_mixture")
    return problem, fwcli.solve(problem)


def test_the_coefficients_are_found_and_the_null_stays_at_zero(genes, fitted):
    found, table = estimates(fitted[1]), fitted[1].tables["posterior"]
    for name, true in (("mean: c", 1), ("log scale: c", 0.5)):
        assert abs(found["estimate"][name] - true) < 3 * found["standard_error"][name] < 0.3
    called = table["lfsr"] < 0.05
    assert called.sum() > 150 and (genes[0][called] == 0).mean() < 0.05


def test_likelihood_and_posterior_are_those_of_each_rows_own_prior(genes, fitted, joint):
    (problem, result), data = fitted, genes[1]
    model, table = result.details["fitted"], problem.posterior(result.measure, threshold=1)
    c, centre = data["c"].to_numpy() - model["averages"]["c"], model["centre"]
    shift, unit = centre + model["mean_slopes"]["c"] * c, np.exp(model["scale_slopes"]["c"] * c)
    locations, scales = result.atoms.T[..., None]
    locations = np.where(scales > 0, shift + unit * (locations - centre), 0)
    densities = stats.norm.pdf(data["y"], locations, np.hypot(unit * scales, data["se"].to_numpy()))
    total = np.log(result.weights @ densities).sum()
    assert problem.log_likelihood(result.measure) == pytest.approx(total)
    assert -409 * result.objective == pytest.approx(
        total + 9 * np.log(result.details["null_share"])
    )
    for row in range(5):
        own = Measure(np.c_[locations[:, row], unit[row] * scales], result.weights)
        upper, (y, se) = table["upper"][row], data[["y", "se"]].to_numpy()[row, :, None]
        x, (mass,) = joint("scale_mixture", own, y, se, cuts=[-1, 1, upper])
        mass /= mass.sum()
        assert table["posterior_mean"][row] == pytest.approx(mass @ x, abs=1e-6)
        assert table["lfsr"][row] == pytest.approx(min(mass @ (x <= 1), mass @ (x >= -1)), abs=1e-6)
        assert mass @ (x < upper) - 1e-6 <= 0.975 <= mass @ (x <= upper) + 1e-6


def test_new_rows_need_their_covariates(fitted):
    with pytest.raises(fwcli.InputError, match="depends on the covariates c"):
        Shrinkage([1.0], prior="scale_mixture").posterior(fitted[1].measure)


def test_apply_uses_the_fitted_coefficients_and_the_wider_prior(genes, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = genes[1][:150].assign(lab=np.resize(["a", "b"], 150))
    data.loc[1, "c"] = np.nan
    data.to_csv("all.csv", index=False)
    data[:3:2].to_csv("few.csv", index=False)
    words = ["problem.mean_covariates=c", "problem.scale_covariates=[\"(lab == 'b')\"]"]
    words += ["problem.se_columns=se", "plots=false", "hydra.run.dir=run"]
    assert main(["run", "problem=shrinkage", "problem.data=all.csv", *words]) == 0
    assert main(["apply", "run", "few.csv", "hydra.run.dir=new"]) == 0
    first, second = (pd.read_csv(f"{run}/posterior.csv")[COLUMNS] for run in ("run", "new"))
    assert first.iloc[1].isna().all()
    np.testing.assert_allclose(second, first[:3:2], atol=1e-6)


def test_an_empty_or_unseen_word_does_not_pass_for_the_reference(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = pd.DataFrame({"y": [0, 2, 4, 50, 11, 13, 15], "se": 1, "lab": [*"aaa", None, *"bbb"]})
    data.to_csv("all.csv", index=False)
    data[:1].assign(lab="B").to_csv("new.csv", index=False)
    words = ["problem.mean_covariates=[\"(lab == 'b')\"]", "problem.prior=normal"]
    words += ["problem.se_columns=se", "plots=false", "hydra.run.dir=run"]
    assert main(["run", "problem=shrinkage", "problem.data=all.csv", *words]) == 0
    result = fwcli.load("run")
    assert result.details["rows_missing"] == 1
    assert estimates(result)["estimate"]["mean: (lab == 'b')"] == pytest.approx(11, abs=1e-3)
    assert result.details["headline"].startswith("The pooled mean is 7.5 (95% interval")
    assert main(["apply", "run", "new.csv", "hydra.run.dir=new"]) == 0
    assert "words that the fit never saw: B." in capsys.readouterr().out


def test_the_error_as_a_covariate_reaches_the_oracle_and_ends_the_caution():
    rng = np.random.default_rng(0)
    se = rng.uniform(0.1, 1.1, 1500)
    x = se + 0.3 * se * rng.normal(size=1500)
    y = rng.normal(x, se)
    oracle = np.square(se + (y - se) * 0.09 / 1.09 - x).mean()
    plain, told = (fwcli.solve(Shrinkage(y, se=se, covariates=c)) for c in (None, ["se"]))
    errors = [
        np.square(run.tables["posterior"]["posterior_mean"] - x).mean() for run in (plain, told)
    ]
    assert errors[1] < 1.2 * oracle < 0.6 * errors[0]
    assert "Add log(se) to problem.covariates" in plain.details["caution"]
    assert "standard error" not in told.details.get("caution", "")


@pytest.mark.parametrize("spreads", [(3, 1, 1), (1.15,)], ids=["sparse", "weak"])
def test_effects_whose_size_follows_their_error_bring_a_caution(spreads):
    rng = np.random.default_rng(0)
    se = rng.lognormal(0, 1, 1000)
    result = fwcli.solve(Shrinkage(se * rng.normal(0, np.resize(spreads, 1000)), se=se))
    assert "size depends on the standard error" in result.details["caution"]


def test_a_meta_regression_agrees_with_metafor(shared):
    problem = {"name": "shrinkage", "data": shared / "data/bcg.csv", "prior": "normal"}
    result = fwcli.solve(
        problem | {"columns": ["yi"], "variance_columns": ["vi"], "mean_covariates": ["ablat"]}
    )
    found = estimates(result)["estimate"][["mean: intercept", "mean: ablat", "variance"]]
    np.testing.assert_allclose(found, [0.2821001, -0.02950927, 0.03435896], atol=2e-5)
    assert "discover" not in str(result)


@pytest.mark.parametrize(("power", "ashr"), [(0, -340.0178), (0.5, -333.8554), (1, -333.3584)])
def test_a_scale_that_is_a_power_of_the_error_is_as_likely_as_ashrs(shared, power, ashr):
    data = pd.read_csv(shared / "data/neighborhoods.csv")
    settings = {"prior": "scale_mixture", "scale_covariates": ["log(se)"], "null_rows": 0}
    problem = Shrinkage(data["y"], se=data["se"], **settings).at(np.array([power]))
    assert fwcli.solve(problem).details["log_likelihood"] >= ashr


def test_appearances_predict_held_out_batters(shared):
    data = pd.read_csv(shared / "data/woba_appearances.csv")

    def problem(rows):
        covariates = {"log appearances": np.log(rows["appearances"])}
        return Shrinkage(rows["y"], se=rows["se"], null_value=None, covariates=covariates)

    fit, held = fwcli.solve(problem(data[::2])), data[1::2]
    plain = fwcli.solve(Shrinkage(data["y"][::2], se=data["se"][::2], null_value=None))
    gain = problem(held).log_likelihood(fit.measure) - problem(held).log_likelihood(plain.measure)
    assert gain > 45  # it is about 120 on all the rows


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"covariates": ["y"]}, "uses the estimates themselves"),
        ({"covariates": ["c", "2*c"]}, "follows from the others"),
        ({"covariates": ["one"]}, "is constant"),
        ({"covariates": ["log(c)"]}, r"'log\(c\)' is -inf in .*row 1"),
        ({"covariates": ["lab"]}, r"\(lab == 'word'\)"),
        ({"covariates": ["(lab == 'B')"]}, "No row of column 'lab' is 'B'. That column has: a, b"),
        ({"covariates": ["log(cc)"]}, "cc"),
        ({"covariates": ["c"], "prior": "unimodal"}, "takes no covariates"),
        ({"covariates": ["c"], "bounds": [-9, 9]}, "past the bounds"),
        ({"null_value": "none", "prior": "unimodal"}, "start at a null"),
    ],
)
def test_covariates_that_cannot_be_used_are_refused_with_the_cause(settings, message):
    data = {"y": [0.0, 1, 5], "s": [1, 2, 1], "c": [0, 1, 3], "one": [1] * 3, "lab": list("aba")}
    problem = {"name": "shrinkage", "data": data, "columns": ["y"], "se_columns": ["s"]}
    with pytest.raises(fwcli.InputError, match=message):
        fwcli.solve(problem | settings)
