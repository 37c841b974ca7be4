import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fwcli
from fwcli import Measure, Shrinkage
from fwcli.problems.shrinkage import variances


def t_tests(count, share, seed=0):
    """Three against three, with variances 0.2 / χ²₄."""
    rng = np.random.default_rng(seed)
    true = np.sqrt(0.2 / rng.chisquare(4, count) * 2 / 3)
    x = (rng.random(count) < share) * rng.normal(size=count)
    return x, rng.normal(x, true), true * np.sqrt(rng.chisquare(4, count) / 4)


def test_noise_gives_no_discoveries_and_df_names_the_setting_to_use():
    _, y, se = t_tests(4000, 0)
    result = fwcli.solve(Shrinkage(y, se=se, variance_df=4))
    assert (result.gap_kind, result.details["discoveries"]) == ("proved", 0)
    assert "caution" not in result.details
    moderated = Shrinkage(y[:200], se=se[:200], df=4, prior="scale_mixture")
    assert "problem.variance_df" in fwcli.solve(moderated).details["caution"]


def test_few_discoveries_are_false():
    x, y, se = t_tests(4000, 0.1)
    table = fwcli.solve(Shrinkage(y, se=se, variance_df=4)).tables["posterior"]
    called = table["lfsr"] < 0.05
    assert called.sum() > 100 and (np.sign(x) != np.sign(y))[called].mean() < 0.05


@pytest.mark.parametrize("df", [1.0, 4.0, 60.0])
def test_the_variances_distribution_is_the_most_likely_one(df):
    rng = np.random.default_rng(0)
    raw = rng.choice([0.01, 1, 3], 600) * rng.chisquare(df, 600) / df
    found = variances.fitted(np.sqrt(raw), np.array([df]), np.ones(600))

    def densities(true):
        return stats.gamma.pdf(raw, df / 2, scale=2 * true[:, None] / df)

    mesh = np.geomspace(raw.min(), raw.max(), 500)
    assert (densities(mesh) / (found.weights @ densities(found.spreads**2))).mean(1).max() < 1.01


@pytest.mark.parametrize(
    ("prior", "atoms"), [("adaptive", [[0, 0], [1, 0.5]]), ("unimodal", [[0, 0], [0, 2]])]
)
def test_a_rows_noise_is_its_posterior_mixture_of_normals(joint, prior, atoms):
    _, y, se = t_tests(50, 0.5)
    df = np.resize([2, 6], 50)
    problem, measure = Shrinkage(y, se=se, variance_df=df, prior=prior), Measure(atoms)
    true, weights = np.array(problem.summary(measure)["fitted"]["variances"])
    table = problem.posterior(measure)
    shares = weights[:, None] * stats.gamma.pdf(se**2, df / 2, scale=2 * true[:, None] / df)
    layers = [joint(prior, measure, y, np.full(50, v**0.5), cuts=table["upper"]) for v in true]
    x = layers[0][0]
    mass = np.einsum("qn,qnx->nx", shares / shares.sum(axis=0), [own for _, own in layers])
    assert problem.log_likelihood(measure) == pytest.approx(np.log(mass.sum(axis=1)).sum())
    mass /= mass.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(table["posterior_mean"], mass @ x, atol=1e-7)
    below = (mass * (x <= table["upper"][:, None])).sum(axis=1)
    np.testing.assert_allclose(below[table["upper"] != 0], 0.975, atol=1e-6)


def test_the_degrees_of_freedom_may_be_a_column_and_a_silent_row_stays_silent():
    _, y, se = t_tests(80, 0.3)
    se[0] = np.inf
    data = pd.DataFrame({"y": y, "se": se, "dof": np.resize([3, 5], 80)})
    problem = {"name": "shrinkage", "data": data, "se_columns": ["se"], "prior": "scale_mixture"}
    first = fwcli.solve(problem | {"variance_df_column": "dof"})
    assert fwcli.solve(problem | {"variance_df": "dof"}).objective == first.objective
    assert first.tables["posterior"]["lfdr"][0] == pytest.approx(first.details["null_share"])
    assert first.tables["variances"]["weight"].sum() == pytest.approx(1)
    with pytest.raises(fwcli.InputError, match="given twice"):
        fwcli.solve(problem | {"variance_df": 4, "df": 4})
