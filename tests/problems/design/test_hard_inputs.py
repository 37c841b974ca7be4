"""Inputs on which design software is known to fail."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

CUBIC = np.array([-1, -(5**-0.5), 5**-0.5, 1])  # the zeros of (1 − x²)·P₃′(x)


def test_regressors_that_differ_by_1e8_give_the_same_design(solve):
    result = solve(regressors=["1e-8", "1e8*x", "x^2"])
    np.testing.assert_allclose(result.atoms.ravel(), [-1, 0, 1], atol=1e-9)
    assert result.details["criterion_value"] == pytest.approx(np.log(4 / 27), rel=1e-12)


@pytest.mark.parametrize(("criterion", "value"), [("A", 1e16), ("E", 1e-16)])
def test_one_faint_regressor_decides_a_variance_criterion(solve, criterion, value):
    result = solve(regressors=["1", "1e-8*x", "x^2"], criterion=criterion)
    assert result.details["criterion_value"] == pytest.approx(value, rel=1e-6, abs=0)
    assert result.details["efficiency_bound"] > 1 - 1e-6


@pytest.mark.parametrize(
    "model",
    [
        {"regressors": ["1", "x", "x^2", "x^3"]},
        {"model": "a + b*x + c*x^2 + d*x^3", "parameters": dict.fromkeys("abcd", 1)},
        {"regressors": ["1", "abs(x)", "x^2", "x^3"]},
    ],
    ids=["regressors", "formula", "no polynomial"],
)
def test_a_cubic_on_1000_to_1001_is_not_singular(solve, model):
    result = solve(**model, factors={"x": [1000, 1001]})
    np.testing.assert_allclose(result.atoms.ravel(), 1000.5 + CUBIC / 2, atol=1e-8, rtol=0)
    expected = 2 * np.log(abs(np.linalg.det(np.vander(CUBIC / 2)))) - 4 * np.log(4)
    assert result.details["criterion_value"] == pytest.approx(expected, rel=1e-10)


def test_the_leading_coefficient_far_from_zero_has_chebyshevs_variance(solve):
    result = solve(degree=6, factors={"x": [1e6, 1e6 + 2]}, criterion="c", c="x^6")
    assert result.details["criterion_value"] == pytest.approx(2.0**10, rel=1e-8)


@given(st.floats(-1e6, 1e6), st.integers(-2, 8))
def test_the_d_optimal_design_moves_with_its_range(solve, centre, exponent):
    half = 10.0**exponent
    result = solve(degree=3, factors={"x": [centre - half, centre + half]})
    np.testing.assert_allclose((result.atoms.ravel() - centre) / half, CUBIC, atol=1e-6)


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"regressors": ["1", "x", "x^2", "2*x+3"]}, "'1', 'x', '2*x+3' are"),
        ({"regressors": ["1", "x", "sin(x)^2", "cos(x)^2"]}, "'1', 'sin(x)^2', 'cos(x)^2' are"),
        (
            {"regressors": ["1", "a", "b", "c", "a*b"], "region": "simplex"},
            "'1', 'a', 'b', 'c' are",
        ),
        ({"regressors": ["1", "x", "x^2"], "levels": {"x": [-1, 1]}}, "'1', 'x^2' are"),
        ({"regressors": ["1", "0*x"]}, "'0*x' is zero"),
        ({"model": "a*b*x + c", "parameters": {"a": 1, "b": 2, "c": 0}}, "'a', 'b' are"),
        ({"model": "a*x", "parameters": {"a": 1, "b": 2}}, "does not depend on 'b'"),
    ],
)
def test_dependent_regressors_are_refused_by_name(refusal, settings, named):
    factors = {"factors": {"x": [0, 1]}} if "model" in settings else {}
    assert named in refusal(**settings, **factors)


def test_a_power_differentiated_in_its_exponent_takes_its_limit_at_zero(solve):
    result = solve(model="a + b*x^h", parameters={"a": 0, "b": 1, "h": 0.5}, factors={"x": [0, 1]})
    np.testing.assert_allclose(result.atoms.ravel(), [0, np.exp(-2), 1], atol=1e-8)


def test_a_removable_singularity_takes_its_limit(solve):
    result = solve(regressors=["1", "(1 - exp(-x))/x"], factors={"x": [0, 1]})
    assert result.atoms.ravel().tolist() == [0, 1]
    assert result.details["criterion_value"] == pytest.approx(np.log(np.exp(-2) / 4), rel=1e-12)


@pytest.mark.parametrize(
    ("regressor", "place"),
    [("log(x)", "x = 0."), ("1/(x - 0.3)", "x = 0.3."), ("tan(2*x)", "x = 0.785398")],
)
def test_a_model_with_no_limit_is_refused_at_its_point(refusal, regressor, place):
    assert f"at {place}" in refusal(regressors=["1", regressor], factors={"x": [0, 1]})


@pytest.mark.parametrize("key", ["levels", "factors"])
def test_the_a_optimal_factorial_has_equal_weights(solve, key):
    square = {key: {"a": [-1, 1], "b": [-1, 1]}}
    result = solve(regressors=["1", "a", "b"], criterion="A", **square)
    np.testing.assert_allclose(result.weights, [0.25] * 4, atol=1e-9)
    assert result.gap_kind == "proved"


def test_a_line_in_ten_runs_has_five_replicates_at_each_end(solve, build):
    settings = {"regressors": ["1", "x"], "factors": {"x": [0, 50]}, "runs": 10}
    sheet = build(**settings).tables(solve(**settings).measure)["run_sheet"]
    assert sorted(sheet["x"]) == [0] * 5 + [50] * 5


def test_the_users_own_design_gets_its_efficiency(solve, table):
    points = np.linspace(-1, 1, 5)
    rows = np.vander(points, 3)
    expected = (np.linalg.det(rows.T @ rows / 5) / (4 / 27)) ** (1 / 3)
    assert solve(score=table(x=points)).details["scored_efficiency"] == pytest.approx(expected)


def test_a_scored_design_may_have_weights_or_be_singular(solve, table):
    weighted = solve(criterion="A", score=table(x=[-1, 0, 1], weight=[2, 2, 2]))
    assert weighted.details["scored_efficiency"] == pytest.approx(8 / 9)
    assert solve(score=table(x=[-1, 1, 1])).details["scored_efficiency"] == 0
