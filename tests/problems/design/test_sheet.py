import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fwcli.problems.design.sheet.starts import apportion


@given(st.lists(st.floats(0.001, 1), min_size=1, max_size=8), st.integers(0, 50))
def test_efficient_rounding_cannot_be_improved_by_moving_a_run(shares, spare):
    weights = np.array(shares) / sum(shares)
    counts = apportion(weights, len(weights) + spare)
    assert counts.sum() == len(weights) + spare and counts.min() >= 1
    assert ((counts - 1) / weights).max() <= (counts / weights).min() * (1 + 1e-12)


def test_six_runs_for_a_quadratic_surface_reach_box_and_drapers_design(solve):
    a = 0.1315  # Box and Draper (1971)
    x = np.array([[-1, -1], [1, -1], [-1, 1], [-a, -a], [1, 3 * a], [3 * a, 1]])
    rows = np.column_stack([np.ones(6), x, x**2, x.prod(axis=1)])
    found = solve(factors=["a", "b"], runs=6).details["run_sheet_criterion_value"]
    efficiency = np.exp((found - np.linalg.slogdet(rows.T @ rows / 6)[1]) / 6)
    assert 0.9999 < efficiency < 1 + 1e-6  # rounding the settings may cost 0.01%


def test_eight_runs_for_seven_factors_are_a_hadamard_matrix(solve):
    result = solve(levels={f"x{j}": [-1, 1] for j in range(7)}, degree=1, runs=8)
    assert result.details["run_sheet_efficiency"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("criterion", "runs", "expected"), [("A", 8, 1), ("E", 5, 1), ("D", 4, (27 / 32) ** (1 / 3))]
)
def test_the_quadratic_rounds_to_its_known_efficiency(solve, criterion, runs, expected):
    result = solve(criterion=criterion, runs=runs)
    assert result.details["run_sheet_efficiency"] == pytest.approx(expected)


def test_the_stated_efficiency_is_that_of_the_sheet(solve, build, table):
    settings = {"region": "simplex", "factors": list("abc"), "criterion": "A", "runs": 7}
    result = solve(**settings)
    sheet = build(**settings).tables(result.measure)["run_sheet"]
    np.testing.assert_allclose(sheet["a"] + sheet["b"] + sheet["c"], 1, atol=1e-11)
    scored = solve(**settings | {"runs": None}, score=table(**sheet)).details["scored_efficiency"]
    assert scored == pytest.approx(result.details["run_sheet_efficiency"], rel=1e-9)


def test_a_singular_optimum_rounds_to_fewer_runs_than_parameters(solve):
    result = solve(criterion="c", c="x", runs=2)
    assert result.details["run_sheet_efficiency"] == pytest.approx(1)


def test_too_few_runs_for_c_give_a_warning_and_no_sheet(solve, caplog):
    result = solve(criterion="c", c="x^2", runs=2)
    assert "run_sheet_efficiency" not in result.details
    assert "Raise problem.runs" in caplog.text


def test_the_order_is_random_and_follows_the_seed(solve, build):
    optimum = solve().measure
    sheets = [build(seed, runs=30).tables(optimum)["run_sheet"] for seed in (0, 0, 1)]
    first, again, other = (sheet["x"].tolist() for sheet in sheets)
    assert first == again != other
    assert sorted(first) == sorted(other) == [-1] * 10 + [0] * 10 + [1] * 10
    assert sheets[0]["run"].tolist() == list(range(1, 31))
