"""`model` against SciPy's distributions, and what it refuses."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import special, stats

import fwcli
from fwcli import InputError, Measure, Mixture

INF = np.inf
# Each family in a parameter x, as typed and as SciPy has it.
CONTINUOUS = {
    "normal(x, 2": lambda x: stats.norm(x, 2),
    "lognormal(x/2, sdlog=0.7": lambda x: stats.lognorm(0.7, scale=np.exp(x / 2)),
    "student_t(2 + x, x, 1.5": lambda x: stats.t(2 + x, x, 1.5),
    "gamma(x, 0.8": lambda x: stats.gamma(x, scale=1.25),
    "gamma(shape=2, mean=x": lambda x: stats.gamma(2, scale=x / 2),
    "exponential(1/x": lambda x: stats.expon(scale=x),
    "weibull(x, 3": lambda x: stats.weibull_min(x, scale=3),
    "weibull(2, hazard=x/9": lambda x: stats.weibull_min(2, scale=3 / np.sqrt(x)),
}
COUNTS = {
    "poisson(x": stats.poisson,
    "binomial(7, x/5": lambda x: stats.binom(7, x / 5),
    "negative_binomial(3, x": lambda x: stats.nbinom(x, x / (x + 3)),
}
FAMILIES = CONTINUOUS | COUNTS
RANGE = {"x": [0.5, 4]}


def log_likelihood(model, data, x, ranges=RANGE, **more):
    return Mixture(data, ranges, model=model, **more).log_likelihood(Measure([[x]]))


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_has_its_density_and_its_chances_of_intervals(family):
    law, counts = FAMILIES[family](1.7), family in COUNTS
    data = {"low": [1, 2, 3, -INF, 0, 5], "high": [1, 4, INF, 2, 1, 5]}
    low, high = np.array(list(data.values()))
    exact = law.logpmf(low) if counts else law.logpdf(low)
    with np.errstate(divide="ignore"):
        within = np.log(law.cdf(high) - law.cdf(low - counts))
    expected = np.where(low == high, exact, within).sum()
    assert log_likelihood(f"[low, high] ~ {family})", data, 1.7) == pytest.approx(expected)


@pytest.mark.parametrize("family", FAMILIES)
def test_censored_rows_within_a_truncation_are_cut_by_its_limits(family):
    law, counts = FAMILIES[family](1.7), family in COUNTS
    data = {"y": [2, 3, 2, 4], "flag": [0, 1, -1, 0], "start": [1, 0, 1, 2]}
    options = "right_censored=flag > 0, left_censored=flag < 0, truncated=start < y <= 6"
    exact = law.pmf if counts else law.pdf
    chances = exact(2), law.cdf(6) - law.cdf(3 - counts), law.cdf(2) - law.cdf(1), exact(4)
    expected = np.log(chances / (law.cdf(6) - law.cdf(data["start"]))).sum()
    assert log_likelihood(f"y ~ {family}, {options})", data, 1.7) == pytest.approx(expected)


@pytest.mark.parametrize("family", FAMILIES)
def test_each_familys_prediction_and_residual_use_its_mean_and_variance(family):
    law, problem = FAMILIES[family](1.7), Mixture({"y": [2]}, RANGE, model=f"y ~ {family})")
    fitted = problem.tables(Measure([[1.7]]))["fitted"]
    assert fitted["population_prediction"] == pytest.approx([law.mean()])
    assert fitted["pearson_residual"] == pytest.approx([(2 - law.mean()) / law.std()])


@pytest.mark.parametrize(
    ("model", "y", "expected"),
    [
        ("normal(x, 1", 60, special.log_ndtr(-58)),
        ("exponential(x", 900, -1800),
        ("gamma(x, 1", 900, -900 + np.log(901)),
        ("poisson(x", 400, special.logsumexp(stats.poisson.logpmf(np.arange(400, 450), 2))),
        ("binomial(500, x/100", 500, 500 * np.log(0.02)),
    ],
)
def test_a_row_censored_far_in_the_tail_keeps_its_digits(model, y, expected):
    found = log_likelihood(f"y ~ {model}, right_censored=1)", {"y": [y]}, 2, {"x": [2, 2.001]})
    assert found == pytest.approx(expected, rel=1e-10)


@settings(max_examples=5, phases=[Phase.generate])
@given(st.floats(-5, 5), st.lists(st.floats(-300, 300), min_size=3, max_size=3))
def test_a_choice_is_a_softmax_by_number_or_by_word(b, prices):
    data = {"p1": prices[:1], "p2": prices[1:2], "p3": prices[2:], "k": [2], "way": ["the bus"]}
    expected = special.log_softmax(b * np.array(prices))[1]
    for model in (
        "k ~ choice(b*p1, b*p2, b*p3)",
        "way ~ choice(car=b*p1, 'the bus'=b*p2, on=b*p3)",
    ):
        found = log_likelihood(model, data, b, {"b": [-5, 5]})
        assert found == pytest.approx(expected, abs=1e-9)


def test_a_typed_logit_whose_exponentials_overflow_is_fitted_and_proved():
    data = {"x1": [180, 200, 200], "x2": [200, 180, 180]}
    typed = "b*x1 - log(exp(b*x1) + exp(b*x2))"
    result = fwcli.solve(Mixture(data, {"b": [-5, 5]}, log_likelihood=typed))
    assert result.details["log_likelihood"] == pytest.approx(np.log(4 / 27), abs=1e-5)
    assert (result.status, result.gap_kind) == ("converged", "proved")


def test_a_typed_normal_tail_that_underflows_is_fitted_and_proved():
    problem = Mixture({"y": [-50]}, {"m": [0, 1]}, log_likelihood="log(normal_cdf(y - m))")
    result = fwcli.solve(problem)
    assert result.details["log_likelihood"] == pytest.approx(special.log_ndtr(-50))
    assert (result.status, result.gap_kind) == ("converged", "proved")


def test_a_censored_gamma_is_fitted_with_a_searched_gap_that_says_why():
    data = {"y": [1.0, 2.0, 4.0], "lost": [0, 0, 1]}
    result = fwcli.solve(
        Mixture(data, {"r": [0.01, 5]}, model="y ~ gamma(1, r, right_censored=lost)")
    )
    closed = Mixture(data, {"r": [0.01, 5]}, model="y ~ exponential(r, right_censored=lost)")
    assert result.objective == pytest.approx(fwcli.solve(closed).objective, abs=1e-7)
    assert result.gap_kind == "searched" and "no formula that can be bounded" in result.notes[0]


def test_an_empty_end_of_an_interval_is_open():
    data = {"low": [np.nan, 3, np.nan], "high": [1, np.nan, np.nan]}
    found = log_likelihood("[low, high] ~ exponential(x)", data, 2)
    assert found == pytest.approx(np.log1p(-np.exp(-2)) - 6)


def test_a_row_adds_the_responses_that_it_has():
    data = {"y": [1.0, np.nan, 2.0, np.nan], "k": [0, 3, np.nan, np.nan], "arm": list("ABAB")}
    model = ["y ~ normal(x + (arm != 'A'), 1)", "k ~ poisson(x*(1 + (arm == 'B')))"]
    expected = stats.norm(2).logpdf([1, 2]).sum() + stats.poisson.logpmf([0, 3], [2, 4]).sum()
    for table in (data, pd.DataFrame(data)):
        problem = Mixture(table, RANGE, model=model)
        assert problem.log_likelihood(two := Measure([[2.0]])) == pytest.approx(expected)
        assert problem.summary(two)["rows_missing"] == 1
        assert problem.tables(two)["fitted"]["population_prediction_y"] == pytest.approx(
            [2, 3, 2, 3]
        )


def test_statements_may_divide_one_columns_rows_between_them():
    data = {"y": [1.0, 3.0], "kind": [1, 2]}
    model = ["y ~ normal(x, 1, where=kind == 1)", "y ~ poisson(2*x, where=kind == 2)"]
    problem, two = Mixture(data, RANGE, model=model), Measure([[2.0]])
    expected = stats.norm.logpdf(1, 2) + stats.poisson.logpmf(3, 4)
    assert problem.log_likelihood(two) == pytest.approx(expected)
    assert problem.tables(two)["fitted"]["population_residual"] == pytest.approx([-1, -1])


def test_individual_predictions_are_posterior_means():
    data = {"y": [0, 4, 1, 5, np.nan], "t": [1, 1, 2, 1, 3]}
    problem = Mixture(data, RANGE, model="y ~ poisson(x*t)", groups=list("ababb"))
    fitted = problem.tables(Measure([[1.0], [3.0]], [0.25, 0.75]))["fitted"]
    joint = [0.25, 0.75] * stats.poisson.pmf([[4], [5]], [1, 3]).prod(axis=0)
    assert fitted["population_prediction"] == pytest.approx(2.5 * np.array(data["t"]))
    assert fitted["individual_prediction"][4] == pytest.approx(3 * joint @ [1, 3] / joint.sum())


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("half ~ poisson(x)", r"row 1 of data \(half = 0.5\).*must be a whole number"),
        ("y - 1 ~ poisson(x)", "row 0 .*not negative"),
        ("y ~ binomial(2, x/5)", "row 2 .*more successes than trials"),
        ("y ~ bernoulli(x/5)", "row 2 .*more successes than trials"),
        ("y ~ binomial(half + 3, x/5)", "number of trials must be a whole number"),
        ("y ~ lognormal(x, 1)", "row 0 .*must be positive"),
        ("y ~ weibull(x, 1, left_censored=1)", "row 0 .*no chance"),
        ("y ~ choice(x, 0, 1)", "row 0 .*must be one of 1, 2, 3"),
        ("arm ~ choice(A=x, C=0)", "row 1 .*must be one of A, C"),
        ("y ~ poisson(x, truncated=y > 0)", "row 0 .*outside the limits"),
        ("y ~ exponential(x, entry=half)", "row 0 .*before its entry"),
        ("y ~ normal(x, 1, right_censored=y)", "row 2 .*must be 0 or 1"),
        ("[y, half] ~ normal(x, 1)", "row 1 .*reverse order"),
        ("0*y + half - half + (y > 9) ~ poisson(x - 2)", "mean is -1.5 .*cannot be negative"),
        ("y ~ poison(x)", "Did you mean 'poisson'"),
        ("y ~ normal(x)", r"Give normal\(mean, sd\)"),
        ("y ~ normal(x, 1, censored=y)", "right_censored="),
        ("y ~ normal(x, 1) + poisson(x)", "not of the form"),
        ("y = normal(x, 1)", "not of the form"),
        ("y - x ~ normal(x, 1)", "'x' out of place"),
        ("y ~ normal(x, 1, truncated=half > 0)", "must compare the response"),
        ("y ~ normal(x, 1, truncated=y)", "comparison"),
        ("y ~ normal(half, 1)", "does not depend on 'x'"),
        ("y ~ normal(x*arm, 1)", r"as in b\*\(arm == 'A'\)"),
        ("y ~ normal(x*(arm == 'a'), 1)", "No row of column 'arm' is 'a'. That column has: A, B"),
    ],
)
def test_a_bad_model_or_response_is_refused_with_its_cause(model, message):
    data = {"y": [0, 1, 3], "half": [0, 0.5, 3], "arm": list("ABA")}
    with pytest.raises(InputError, match=message):
        Mixture(data, RANGE, model=model)


@pytest.mark.parametrize(
    ("more", "places"),
    [
        ({"data": {"y": [1], "x": [1]}}, "columns and problem.parameters"),
        ({"shared": {"y": [0, 1]}}, "columns and problem.shared"),
        ({"define": {"y": "2"}}, "columns and problem.define"),
        ({"shared": {"x": [0, 1]}}, "problem.parameters and problem.shared"),
        ({"define": {"x": "2"}}, "problem.parameters and problem.define"),
        ({"shared": {"b": [0, 1]}, "define": {"b": "2"}}, "problem.shared and problem.define"),
    ],
)
def test_a_name_with_two_meanings_is_refused(more, places):
    settings = {"data": {"y": [1]}, "parameters": RANGE, "model": "y ~ poisson(x)"} | more
    for make in (lambda: Mixture(**settings), lambda: fwcli.solve({"name": "mixture", **settings})):
        with pytest.raises(InputError, match=f"is in both .*{places}"):
            make()


def test_a_bare_likelihoods_parameter_hides_a_column_with_a_warning(caplog):
    data = {"y": [0.5, 0.7], "x": [9, 9]}
    study = {"data": data, "parameters": {"x": [0, 1]}, "log_likelihood": "-(y - x)^2"}
    result = fwcli.solve({"name": "mixture", **study})
    assert result.atoms.ravel() == pytest.approx([0.6])
    assert caplog.text.count("both a column and a parameter") == 1
