import numpy as np
import pytest

LOGIT = 1.5434046384182083  # the root of z·tanh(z/2) = 1
SOURCE = """
import math
import numpy as np

def arrays(x, V, K):
    return V * x / (K + x)

def numbers(x, V, K):
    return V * x / math.fsum([K, x])

def mixing(x, V, K):
    return V * x / (K + np.max(x))

def inhibited(s, i, V, K, Ki):
    return V * s / (K * (1 + i / Ki) + s)

def dose(x, a, b):
    return 1 / (1 + np.exp(-b * (x - a)))

def logarithm(x, V, K):
    return V + K * math.log(x)

def product(x, V, K):
    return V * K * x
"""
MICHAELIS = {"parameters": {"V": 1, "K": 0.5}, "factors": {"x": [0, 1]}}


@pytest.fixture
def source(tmp_path):
    (tmp_path / "models.py").write_text(SOURCE)
    return tmp_path / "models.py"


def test_reserved_looking_names_are_the_users_own(solve):
    parameters = {"E": 2, "lambda": 0.25}
    result = solve(model="E*exp(-lambda*I)", parameters=parameters, factors={"I": [0, 20]})
    np.testing.assert_allclose(result.atoms.ravel(), [0, 4], atol=1e-8)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ("1/(1 + exp(-a - b*x))", [-LOGIT, LOGIT]),
        ("logistic(a + b*x)", [-LOGIT, LOGIT]),
        ("normal_cdf(a + b*x)", [-1.138, 1.138]),  # Ford, Torsney and Wu (1992)
        ("1 - exp(-exp(a + b*x))", [-1.338, 0.980]),
    ],
)
def test_a_binary_response_survives_a_range_where_it_saturates(solve, model, expected):
    settings = {"parameters": {"a": 0, "b": 1}, "factors": {"x": [-800, 800]}}
    result = solve(model=model, response="binary", **settings)
    np.testing.assert_allclose(result.atoms.ravel(), expected, atol=5e-4)


def test_a_steep_response_in_a_wide_range_is_found(solve):
    settings = {"parameters": {"a": 37.3, "b": 300}, "factors": {"x": [0, 100]}}
    result = solve(model="logistic(b*(x - a))", response="binary", **settings)
    np.testing.assert_allclose(300 * (result.atoms.ravel() - 37.3), [-LOGIT, LOGIT], atol=1e-6)


def test_a_half_saturation_a_millionth_of_the_range_is_found(solve):
    result = solve(model="V*x/(K+x)", parameters={"V": 1, "K": 1e-3}, factors={"x": [0, 1e3]})
    np.testing.assert_allclose(result.atoms.ravel(), [1 / (2e-3 + 1e3), 1e3], rtol=1e-6)


def test_the_baseline_on_both_sides_of_a_narrow_peak_is_one_point(solve):
    settings = {"parameters": {"b": 0, "A": 1, "m": 1733.3, "s": 0.1}, "factors": {"x": [0, 4000]}}
    result = solve(model="b + A*exp(-((x - m)/s)^2)", **settings)
    np.testing.assert_allclose(result.weights, [0.25] * 4, atol=1e-7)


def test_a_broken_line_has_its_points_on_the_kinks(solve):
    result = solve(regressors=["1", "x", "abs(x - 0.3)", "max(x, 0.6)^2"])
    np.testing.assert_allclose(result.atoms.ravel(), [-1, 0.3, 0.6, 1], atol=1e-7)
    assert (result.status, result.gap_kind) == ("converged", "proved")


def test_poisson_regression_steps_two_units_of_the_predictor(solve):
    settings = {"parameters": {"a": 0, "b": -0.5}, "factors": {"x": [0, 10]}}
    result = solve(regressors=["1", "x"], response="count", **settings)
    np.testing.assert_allclose(result.atoms.ravel(), [0, 4], atol=1e-8)


def test_a_probability_above_one_is_refused(refusal):
    settings = {"parameters": {"a": 0.5, "b": 1}, "factors": {"x": [0, 1]}}
    assert "probability outside" in refusal(model="a + b*x", response="binary", **settings)


def test_a_polynomial_of_degree_30_sits_at_legendre_points(solve):
    inner = np.polynomial.Legendre.basis(30).deriv().roots()
    np.testing.assert_allclose(solve(degree=30).atoms.ravel(), [-1, *inner, 1], atol=1e-8)


def test_the_full_cubic_mixture_has_mikaeilis_edge_points(solve):
    shares = np.unique(solve(region="simplex", degree=3).atoms.round(7))
    np.testing.assert_allclose(shares, [0, 0.5 - 20**-0.5, 1 / 3, 0.5 + 20**-0.5, 1], atol=1e-7)


def test_a_factor_has_no_power_that_its_levels_cannot_show(build):
    problem = build(factors={"t": [0, 1]}, levels={"on": [0, 1], "metal": ["Pd", "Pt", "Ni"]})
    assert problem.basis.model.labels == [
        *("1", "t", "on", "metal[Pt]", "metal[Ni]", "t^2", "t*on"),
        *("t*metal[Pt]", "t*metal[Ni]", "on*metal[Pt]", "on*metal[Ni]"),
    ]


def test_words_are_coded_against_their_first_level(solve):
    result = solve(regressors=["1", "arm"], levels={"arm": ["placebo", *"abcd"]}, criterion="A")
    # Var = 5/w₀ + Σ 1/w_i, which is least at w₀ = √5·w_i.
    np.testing.assert_allclose(result.weights, np.array([5**0.5, 1, 1, 1, 1]) / (4 + 5**0.5))


@pytest.mark.parametrize("name", ["arrays", "numbers", "mixing"])
def test_a_function_gives_the_design_of_its_formula(solve, source, name):
    result = solve(function=f"{source}:{name}", **MICHAELIS)
    np.testing.assert_allclose(result.atoms.ravel(), [0.25, 1], atol=1e-6)
    assert result.details["criterion_value"] == pytest.approx(np.log(4 / 729), rel=1e-9)


def test_a_function_of_two_factors_agrees_with_its_formula(solve, source):
    settings = {"parameters": {"V": 1, "K": 4, "Ki": 2}, "factors": {"s": [0, 30], "i": [0, 60]}}
    numerical = solve(function=f"{source}:inhibited", **settings)
    symbolic = solve(model="V*s/(K*(1 + i/Ki) + s)", **settings)
    np.testing.assert_allclose(numerical.atoms, symbolic.atoms, atol=1e-4)


def test_a_function_may_have_a_location_far_from_zero(solve, source):
    settings = {"parameters": {"a": 1000, "b": 1}, "factors": {"x": [950, 1050]}}
    result = solve(function=f"{source}:dose", response="binary", **settings)
    np.testing.assert_allclose(result.atoms.ravel() - 1000, [-LOGIT, LOGIT], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("logarithm", "at x = 0."), ("product", "'V', 'K' are"), ("dose", "must take (x, V, K)")],
)
def test_an_unusable_function_is_refused_with_its_cause(refusal, source, name, cause):
    assert cause in refusal(function=f"{source}:{name}", **MICHAELIS)
