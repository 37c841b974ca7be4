"""Unequal variances, several responses, and runs already made."""

import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st

from fwcli import Measure
from fwcli.problems.design.problem import Design

REACTION = {"parameters": {"k1": 0.7, "k2": 0.2}, "factors": {"t": [0, 20]}}
AMOUNTS = ["exp(-k1*t)", "k1/(k1 - k2)*(exp(-k2*t) - exp(-k1*t))"]
SOURCE = """
import math
import numpy as np

def pair(t, k1, k2):
    return np.exp(-k1 * t), k1 / (k1 - k2) * (np.exp(-k2 * t) - np.exp(-k1 * t))

def columns(t, k1, k2):
    return np.column_stack(pair(t, k1, k2))

def numbers(t, k1, k2):
    return list(pair(math.fsum([t]), k1, k2))

def ragged(t, k1, k2):
    return [k1, k2] if t < 10 else [k1]

def silent(t, k1, k2):
    pass
"""


@pytest.fixture
def source(tmp_path):
    (tmp_path / "reaction.py").write_text(SOURCE)
    return tmp_path / "reaction.py"


def test_an_exponential_variance_puts_a_quadratic_at_laguerre_points(solve):
    result = solve(regressors=["1", "x", "x^2"], factors={"x": [0, 20]}, variance="exp(x)")
    np.testing.assert_allclose(result.atoms.ravel(), [0, 3 - 3**0.5, 3 + 3**0.5], atol=1e-7)
    assert result.details["criterion_value"] == pytest.approx(-3.227411, abs=1e-6)


def test_a_variance_equal_to_the_mean_gives_the_poisson_design(solve):
    settings = {"parameters": {"a": 0, "b": -0.5}, "factors": {"x": [0, 10]}}
    result = solve(model="exp(a + b*x)", variance="mean", **settings)
    np.testing.assert_allclose(result.atoms.ravel(), [0, 4], atol=1e-8)


def test_a_constant_relative_error_has_a_limit_where_the_mean_is_zero(solve):
    settings = {"parameters": {"V": 1, "K": 1}, "factors": {"x": [0, 3]}}
    result = solve(model="V*x/(K + x)", variance="mean^2", **settings)
    assert result.gap_kind == "proved"
    assert result.details["criterion_value"] == pytest.approx(np.log((1 - 1 / 4) ** 2 / 4))


def test_a_column_of_candidates_may_give_the_variance(solve, table):
    path = table(x=[-1, -1, 1, 1], noise=[4, 1, 1, 9])
    result = solve(regressors=["1", "x"], candidates=path, variance="noise")
    assert result.atoms.tolist() == [[-1, 1], [1, 1]]


@pytest.mark.parametrize("name", [None, "pair", "columns", "numbers"])
def test_two_responses_of_a_reaction_share_two_times(solve, source, name):
    result = solve(**REACTION, **({"function": f"{source}:{name}"} if name else {"model": AMOUNTS}))
    np.testing.assert_allclose(result.atoms.ravel(), [1.39884, 6.70882], atol=2e-5)
    assert result.weights[0] == pytest.approx(0.51266, abs=1e-5)
    assert result.details["criterion_value"] == pytest.approx(-0.948765, abs=1e-6)


def test_each_response_has_its_own_variance(solve, source):
    variance = ["4", "0.1 + mean"]
    symbolic = solve(model=AMOUNTS, variance=variance, **REACTION)
    numerical = solve(function=f"{source}:pair", variance=variance, **REACTION)
    scaled = solve(model=[f"{AMOUNTS[0]}/2", f"2*sqrt(0.1 + {AMOUNTS[1]})"], **REACTION)
    for result in (symbolic, numerical):
        assert result.objective == pytest.approx(scaled.objective, abs=1e-8)


def test_two_nearly_dependent_responses_keep_their_digits(solve):
    settings = {"parameters": dict.fromkeys("abcd", 1), "factors": {"x": [1000, 1001]}}
    cubic = "a + b*x + c*x^2 + d*x^3"
    one, two = (solve(model=model, **settings).objective for model in (cubic, [cubic, cubic]))
    assert two == pytest.approx(one - 4 * np.log(2), abs=1e-8)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"variance": "x"}, "a variance that is not positive, at x = -1"),
        ({"variance": "mean"}, "problem.variance 'mean' cannot be read"),
        ({"variance": ["1", "2"]}, "one for each, or one for all"),
        ({"variance": "1", "response": "count"}, "problem.variance would do nothing"),
        ({"variance": "1 + arm", "levels": {"arm": ["a", "b"]}}, "'arm' are words"),
        ({"model": [], **REACTION}, "empty list"),
    ],
)
def test_a_bad_variance_or_list_is_refused_with_its_cause(refusal, settings, cause):
    assert cause in refusal(**settings)


@pytest.mark.parametrize(("name", "cause"), [("ragged", "elsewhere"), ("silent", "nothing")])
def test_a_function_must_always_return_as_many_numbers(refusal, source, name, cause):
    assert cause in refusal(function=f"{source}:{name}", **REACTION)


@pytest.mark.parametrize("name", ["D", "A", "E", "c"])
@hypothesis_settings(max_examples=4)
@given(seed=st.integers(0, 10**6))
def test_no_completion_of_existing_runs_beats_the_floor(build, name, seed):
    rng, extra = np.random.default_rng(seed), {"c": [0, 1, 0]} if name == "c" else {}
    made, ratio = Measure(rng.uniform(-1.2, 1.2, rng.integers(1, 5))), rng.uniform(0.1, 3)
    plain, grid = build(criterion=name, **extra), np.linspace(-1, 1, 9)
    goal = plain.goal.given(plain.basis.information(made), ratio)
    problem = Design(plain.basis, goal, plain.factors, plain.requests)

    def pooled(weights):
        return plain.objective(Measure(grid, weights).mix(made, ratio / (1 + ratio)))

    best = scipy.optimize.minimize(lambda u: pooled(u**2), np.ones(9), options={"maxiter": 12})
    good = Measure(grid, best.x**2)
    assert problem.objective(good) == pytest.approx(best.fun, abs=1e-9)
    assert problem.floor(good) <= best.fun + 1e-9
    assert problem.floor(Measure(grid, rng.random(9))) <= best.fun + 1e-9
