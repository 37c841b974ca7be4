"""Shared parameters, quantities, capped atoms and delayed entry, against outside values."""

import itertools
import math
import re

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import fwcli
from fwcli import InputError, Measure, Mixture
from fwcli.cli.main import main
from tests.test_drivers import Checkpoints, assert_same, solver

CHI = stats.chi2.ppf(0.95, 1)
RNG = np.random.default_rng(3)
GROUPS, X = np.repeat(np.arange(20), 3), RNG.standard_normal(60)
COUNTS = RNG.poisson(np.exp(RNG.choice([0.0, 2.0], 20)[GROUPS] + 0.5 * X))
POISSON = {"shared": {"b": [-2, 2]}, "groups": GROUPS}

# Log-likelihoods, and each parameter's estimate, error and interval. R's nspmix, npmlreg and
# flexmix give the first three fits; the intervals are from an independent profile.
PUBLISHED = {
    "toxo": (
        {"model": "y ~ binomial(n, logistic(a + b*rainfall))", "parameters": {"a": [-8, 4]}},
        -73.307118,
        [0.290025, 0.5732, -0.98724, 1.45814],
    ),
    "betablockers": (
        {
            "model": "yi ~ binomial(ni, risk)",
            "define": {"risk": "logistic(a + b*x)"},
            "parameters": {"a": [-8, 4]},
            "group_column": "group",
        },
        -154.317314,
        [-0.259768, 0.04989, -0.35768, -0.16209],
    ),
    "fabric": (
        {"model": "y ~ poisson(exp(a + b*x))", "parameters": {"a": [-25, 20]}},
        -86.331087,
        [0.799139, 0.23496, 0.37471, 1.28836],
    ),
    "oxboys": (
        {
            "model": "height ~ normal(a + b*age, sd)",
            "parameters": {"a": [120, 180]},
            "shared": {"b": [0, 20], "sd": [0.1, 10]},
            "group_column": "boy",
            "intervals": False,
        },
        -450.208869,
        [6.523945, 0.1279, math.nan, math.nan],
    ),
}
DOSES = {
    "model": "Dead ~ bernoulli(logistic(b*(log(Dose) - a)))",
    "parameters": {"a": [1.3, 1.9]},
    "shared": {"b": [1, 2000]},
}


def fitted(shared, name, /, **settings):
    return fwcli.solve({"name": "mixture", "data": str(shared / f"data/{name}.csv"), **settings})


def row(result, name):
    return result.tables["parameters"].set_index("parameter").loc[name].tolist()


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_regressions_are_reached_and_proved(shared, name):
    settings, log_likelihood, expected = PUBLISHED[name]
    result = fitted(shared, name, **{"shared": {"b": [-5, 5]}} | settings)
    assert (result.status, result.gap_kind) == ("converged", "proved")
    assert result.details["log_likelihood"] == pytest.approx(log_likelihood, abs=2e-6)
    assert row(result, "b") == pytest.approx(expected, abs=6e-5, nan_ok=True)


def test_a_slope_that_may_grow_for_ever_is_called_flat(shared):
    result = fitted(shared, "trypanosome", **DOSES)
    _, error, lower, upper = row(result, "b")
    assert result.details["log_likelihood"] == pytest.approx(-175.6818, abs=1e-4)
    assert math.isnan(error) and math.isnan(upper) and lower < 700
    assert any("profile of b is flat" in note for note in result.notes)
    assert "b is at least" in result.details["headline"]


def test_two_latent_classes_give_the_published_slope_and_their_distance(shared):
    result = fitted(shared, "trypanosome", **DOSES, max_atoms=2, intervals=False)
    assert len(result.atoms) == 2 and row(result, "b")[0] == pytest.approx(124.78, abs=0.01)
    assert result.details["log_likelihood"] == pytest.approx(-177.36857, abs=1e-5)
    assert result.details["distance_from_free"] == pytest.approx(177.36857 - 175.6818, abs=1e-3)


def test_a_survival_chance_has_the_interval_of_thomas_and_grunkemeier(shared):
    result = fitted(
        shared,
        "freireich_6mp",
        model="time ~ point(t, right_censored=event == 0)",
        parameters={"t": [0, 50]},
        quantities={"beyond": "E[t > 10]"},
        level=0.9,
    )
    estimate, _, *ends = row(result, "beyond")
    assert [estimate, *ends] == pytest.approx([0.752941, 0.576431, 0.884983], abs=2e-6)


def test_a_shares_interval_is_the_binomial_likelihood_ratio_interval():
    quantities = {"share": "E[t > 7]", "odds": "E[t > 7]/E[t <= 7]", "none": "E[t > 15]"}
    problem = Mixture(
        {"y": np.arange(1, 11)}, {"t": [0, 20]}, model="y ~ point(t)", quantities=quantities
    )
    result = fwcli.solve(problem)

    def excess(p):
        return 2 * (stats.binom.logpmf(3, 10, 0.3) - stats.binom.logpmf(3, 10, p)) - CHI

    ends = np.array([optimize.brentq(excess, 0.3, edge) for edge in (1e-9, 1 - 1e-9)])
    assert row(result, "share")[2:] == pytest.approx(ends, abs=1e-5)
    assert row(result, "odds")[2:] == pytest.approx(ends / (1 - ends), rel=1e-4)
    assert row(result, "none")[2:] == pytest.approx([0, -math.expm1(-CHI / 20)], abs=1e-5)


def test_an_end_that_the_range_sets_is_said_to_depend_on_it():
    problem = Mixture(
        {"y": [1, 2, 3]}, {"t": [0, 1000]}, model="y ~ point(t)", quantities={"m": "E[t]"}
    )
    result = fwcli.solve(problem)
    assert row(result, "m")[3] > 400
    assert (
        "upper end for m comes from a fit at the end of the range of t" in result.details["caution"]
    )


@pytest.fixture(scope="module")
def counts():
    """A fit, the problem, and the checkpoints on its way."""
    settings = POISSON | {"model": "y ~ poisson(exp(a + b*x))", "quantities": {"ratio": "exp(b)"}}
    make = lambda: Mixture({"y": COUNTS, "x": X}, {"a": [-3, 4]}, **settings)  # noqa: E731
    run = solver(problem := make(), checkpoints := Checkpoints())
    result = run.run()
    table = pd.DataFrame(run.reported.tables(result.measure)["parameters"])
    return result, table, problem, make, checkpoints.saved


def test_a_function_of_a_shared_parameter_has_that_function_of_its_interval(counts):
    b, ratio = counts[1][["estimate", "lower", "upper"]].to_numpy()
    assert ratio == pytest.approx(np.exp(b), rel=1e-5)


def test_a_regression_resumes_to_the_same_numbers(counts):
    expected, table, _, make, saved = counts
    run = solver(make())
    assert_same(run.resume(*saved[-5]), expected)
    found = pd.DataFrame(run.reported.tables(expected.measure)["parameters"])
    pd.testing.assert_frame_equal(found, table, check_exact=True)


def test_a_posterior_is_taken_at_the_shared_values_fitted_with_its_measure(counts):
    result, _, problem, *_ = counts
    fixed = problem.at(result.details["shared"])
    assert problem.log_likelihood(result.measure) == fixed.log_likelihood(result.measure)
    with pytest.raises(InputError, match="fix them first"):
        problem.posterior(Measure([[0.0]]))


def test_a_python_function_takes_shared_parameters_as_numbers(counts):
    def function(y, x, a, b):
        return y * (a + float(b) * x) - np.exp(a + b * x) - special.gammaln(y + 1)

    data = {"y": COUNTS, "x": X}
    result = fwcli.solve(
        Mixture(data, {"a": [-3, 4]}, function=function, intervals=False, **POISSON)
    )
    assert row(result, "b")[:2] == pytest.approx(counts[1].iloc[0, 1:3].tolist(), rel=1e-3)


def test_one_atom_gives_ordinary_least_squares():
    y = 1 + 2 * X + np.sin(np.arange(60))
    shared = {"b": [-5, 5], "sd": [0.2, 5]}
    problem = Mixture(
        {"y": y, "x": X},
        {"a": [-5, 5]},
        model="y ~ normal(a + b*x, sd)",
        shared=shared,
        max_atoms=1,
        intervals=False,
    )
    result, line = fwcli.solve(problem), stats.linregress(X, y)
    assert result.atoms.item() == pytest.approx(line.intercept, abs=1e-5)
    assert row(result, "b")[:2] == pytest.approx(
        [line.slope, line.stderr * (58 / 60) ** 0.5], rel=1e-4
    )


def test_capped_atoms_on_far_clusters_are_the_best_partition():
    y = np.array([0.0, 0.2, 5.0, 5.1, 5.3, 9.0, 16.0, 16.4, 22.0])
    result = fwcli.solve(
        Mixture({"y": y}, {"m": [-5, 30]}, model="y ~ normal(m, 0.5)", max_atoms=3)
    )

    def log_likelihood(cuts):
        parts = np.split(y, cuts)
        return sum(
            (stats.norm(p.mean(), 0.5).logpdf(p) + math.log(len(p) / 9)).sum() for p in parts
        )

    best = max(map(log_likelihood, itertools.combinations(range(1, 9), 2)))
    assert result.details["log_likelihood"] == pytest.approx(best, abs=1e-6)


def test_starts_that_disagree_say_so_and_more_are_tried():
    x = np.linspace(0, 6, 30)
    data, model = {"y": 2 * np.sin(4 * x), "x": x}, "y ~ normal(a + 2*sin(w*x), 2)"
    result = fwcli.solve(
        Mixture(data, {"a": [0, 0]}, model=model, shared={"w": [-5, 5]}, intervals=False)
    )
    assert result.details["shared"]["w"] == pytest.approx(4, abs=1e-4)
    assert any("The starts disagree" in note for note in result.notes)


def test_an_intercept_that_the_distribution_absorbs_gets_no_interval():
    problem = Mixture(
        {"y": X[:12]}, {"a": [-6, 6]}, model="y ~ normal(a + b, 1)", shared={"b": [-9, 9]}
    )
    result = fwcli.solve(problem)
    assert np.isnan(row(result, "b")[1:]).all()
    assert any("data do not determine it" in note for note in result.notes)


@pytest.mark.parametrize(
    "way",
    [
        {"model": "time ~ point(t, right_censored=died == 0, entry=start)"},
        {"likelihood": "died*(t == time) + (1 - died)*(t > time)", "selection": "t > start"},
    ],
)
def test_delayed_entry_gives_the_product_limit_estimate(way):
    rng = np.random.default_rng(1)
    start, life = np.append(np.zeros(10), rng.uniform(0, 2, 70)), rng.exponential(1.5, 80)
    start, life = start[life > start], life[life > start]
    time = np.minimum(life, start + rng.uniform(0, 4, len(life)))
    data = {"time": time, "died": 1.0 * (time == life), "start": start}
    result = fwcli.solve(Mixture(data, {"t": [0, 20]}, **way))
    deaths = np.sort(time[time == life])
    at_risk = [((start < death) & (death <= time)).sum() for death in deaths]
    survival = [result.weights @ (result.atoms[:, 0] > death) for death in deaths]
    assert result.status == "converged"
    assert survival == pytest.approx(np.cumprod(1 - 1 / np.array(at_risk)), abs=1e-4)


def test_delayed_entry_divides_by_the_mixtures_chance_of_surviving_to_it():
    data, mixture = {"y": [2.0, 3.0], "start": [1.0, 0.0]}, Measure([[0.5], [2.0]], [0.3, 0.7])
    problem = Mixture(data, {"rate": [0.1, 5]}, model="y ~ exponential(rate, entry=start)")
    laws = stats.expon(scale=[2.0, 0.5])
    chances = [laws.pdf(2.0), laws.pdf(3.0), laws.sf(1.0)] @ mixture.weights
    assert problem.log_likelihood(mixture) == pytest.approx(np.log(chances) @ [1, 1, -1])


def test_apply_predicts_rows_that_have_no_response(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    arms = np.where(X > 0, "high", "low")
    pd.DataFrame({"id": GROUPS, "arm": arms, "y": COUNTS}).to_csv("old.csv", index=False)
    pd.DataFrame({"arm": ["low", "low"]}).to_csv("new.csv", index=False)
    pd.DataFrame({"id": 1, "arm": ["low", "high"], "y": [9, None]}).to_csv("some.csv", index=False)
    (tmp_path / "study.yaml").write_text(
        "problem: {name: mixture, data: old.csv, group_column: id, parameters: {a: [-3, 4]},\n"
        "  shared: {b: [-2, 2]}, intervals: false,\n"
        "  model: \"y ~ poisson(exp(a + b*(arm == 'high')))\"}\nplots: false\n"
    )
    assert main(["run", "study.yaml", "hydra.run.dir=fit"]) == 0
    fit = fwcli.load("fit")
    assert fit.tables["parameters"].columns.tolist() == [
        "parameter",
        "estimate",
        "standard_error",
        "lower",
        "upper",
    ]
    rates, ratio = np.exp(fit.atoms[:, 0]), math.exp(row(fit, "b")[0])
    for name in ("new", "some"):
        assert main(["apply", "fit", f"{name}.csv", f"hydra.run.dir={name}"]) == 0
    assert not re.search("never saw|rows missing", capsys.readouterr().out)
    pd.DataFrame({"arm": ["High"]}).to_csv("typo.csv", index=False)
    assert main(["apply", "fit", "typo.csv", "hydra.run.dir=typo"]) == 0
    assert "words that the fit never saw: High." in capsys.readouterr().out
    assert pd.read_csv("new/fitted.csv")["population_prediction"].tolist() == pytest.approx(
        [fit.weights @ rates] * 2
    )
    posterior = fit.weights * stats.poisson.pmf(9, rates)
    assert pd.read_csv("some/fitted.csv")["individual_prediction"][1] == pytest.approx(
        ratio * posterior @ rates / posterior.sum()
    )
