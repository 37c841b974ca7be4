"""problem=moments on formulas: sharp bounds with their proofs."""

import shutil
from math import inf
from pathlib import Path

import numpy as np
import pytest
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st

import fwcli
from fwcli.cli.main import main

EXAMPLES = Path(__file__).parents[3] / "examples"
LINE, HALF = [-inf, inf], [0, inf]
STANDARD = ["x = 0", "x^2 = 1"]


def solve(objective, constraints, bounds=None, algo=None, stop=None, **settings):
    problem = {"name": "moments", "objective": objective, "constraints": constraints}
    return fwcli.solve(problem | {"bounds": bounds} | settings, algo, stop=stop)


def assert_proved(result, value, within=1e-8):
    assert (result.status, result.gap_kind) == ("converged", "proved") and result.gap <= within
    assert result.objective - result.gap <= value <= result.objective + within


@pytest.mark.parametrize(
    ("name", "value"),
    [("cantelli", -1 / 5), ("scarf", -(np.hypot(30, 20) - 20) / 2), ("whole_numbers", 187)],
)
def test_the_shipped_studies_are_proved(name, value, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study = shutil.copy(EXAMPLES / f"{name}.yaml", ".")
    assert main(["run", study, "plots=false", "hydra.run.dir=run"]) == 0
    result = fwcli.load("run")
    assert_proved(result, value)
    assert result.details["attained"] and result.details["feasible"]


@pytest.mark.parametrize(
    ("objective", "constraints", "bounds", "value"),
    [
        ("E[x]^2 - E[x^2]", [], [-3, 5], -16),
        ("-log(E[x^2] - E[x]^2)", ["x <= 0.3"], [0, 1], -np.log(0.21)),
        ("E[x^4]/E[x^2]^2", [*STANDARD, "x^3 = 1"], LINE, 2),  # kurtosis ≥ skewness² + 1
        ("exp(x)", ["x = 1"], LINE, np.e),
        ("-(abs(x - 5) >= 3)", ["x = 5", "(x - 5)^2 <= 1"], LINE, -1 / 9),
        ("-(x >= 2)", STANDARD, [-1e6, 1e6], -1 / 5),
        ("-(x >= 2e-6)", ["x = 0", "x^2 = 1e-12"], LINE, -1 / 5),
        ("x1*x2", ["x1 = 0.3", "x2 = 0.8", "x1 + x2 = 1.1"], [[0, 1], [0, 1]], 0.1),
    ],
)
def test_classical_bounds_are_proved_and_attained(objective, constraints, bounds, value):
    result = solve(objective, constraints, bounds, stop={"gap": 1e-8})
    assert_proved(result, value)
    assert not result.notes


def test_a_known_mean_is_priced_with_the_variance_held_fixed():
    """Scarf's bound is (√(v + d²) − d)/2, for a variance v and a stock d above the mean."""
    result = solve("-max(x - 120, 0)", ["2*E[x] = 200", "E[x^2] - E[x]^2 = 900"], HALF)
    slopes = [-(1 - 20 / 1300**0.5) / 2 / 2, -1 / (4 * 1300**0.5)]
    assert list(result.tables["constraints"]["shadow_price"]) == pytest.approx(slopes, rel=1e-5)


def test_whole_numbers_may_have_no_upper_limit_or_a_continuous_coordinate_beside_them():
    assert_proved(solve("x^4", ["x = 3.5", "x^2 = 13"], HALF, integers=["x"]), 187)
    mixed = solve("x1^2 + x2^2", ["x1 = 0.5", "x2 = 0.5"], [[-3, 3]] * 2, integers=["x1"])
    assert_proved(mixed, 0.5 + 0.25, 1e-6)


@pytest.mark.parametrize(
    ("objective", "constraints", "bounds", "value", "where"),
    [
        ("-(x >= 2)", ["x = 1", "x^2 = 10"], HALF, -0.5, "x = +inf"),
        ("-max(-x - 120, 0)", ["x = -100"], [-inf, 0], -100, "x = -inf"),
        ("exp(-x)", [], HALF, 0, "x = +inf"),
        ("-(x > 2)", STANDARD, LINE, -0.2, "x = 2 from above"),
    ],
)
def test_a_bound_that_is_only_approached_says_so(objective, constraints, bounds, value, where):
    result = solve(objective, constraints, bounds)
    assert_proved(result, value)
    assert not result.details["attained"]
    assert any("not attained" in note and where in note for note in result.notes)


@pytest.mark.parametrize(
    ("objective", "constraints"),
    [("x^3", STANDARD), ("-exp(x)", STANDARD), ("-log(1 + x^2)", ["x = 0"])],
)
def test_an_infinite_bound_is_refused_as_such(objective, constraints):
    with pytest.raises(fwcli.InputError, match="bound is infinite"):
        solve(objective, constraints, LINE)


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from(["sliding", "dfw"]))
def test_no_measure_on_a_fine_grid_beats_a_proved_bound(seed, algo):
    rng = np.random.default_rng(seed)
    a, b, c, cut = rng.uniform(-2, 2, 4).round(2)
    known = rng.uniform(-2, 2, 5)
    mean, square = known.mean().round(3), (known**2).mean().round(3)
    text = f"{a}*sin(3*x) + {b}*(x >= {cut}) + {c}*abs(x - 0.5)"
    constraints = [f"x = {mean}", f"x^2 <= {square + 0.01}"]
    result = solve(text, constraints, [-2, 2], algo, {"iterations": 6})
    x = np.append(np.linspace(-2, 2, 2001), [cut, cut - 1e-9])
    costs = a * np.sin(3 * x) + b * (x >= cut) + c * np.abs(x - 0.5)
    grid = scipy.optimize.linprog(costs, [x**2], [square + 0.01], [x**0, x], [1, mean]).fun
    assert result.gap_kind == "proved" and result.objective - result.gap <= grid + 1e-9
    assert algo == "dfw" or grid - 1e-4 <= result.objective <= grid + 1e-7


def test_the_proof_finds_a_well_that_no_search_would():
    result = solve("x^2 - 2*exp(-(1e7*(x - 0.61803))^2)", ["x <= 0.9"], stop={"gap": 1e-7})
    assert_proved(result, 0.61803**2 - 2, 1e-7)


@pytest.mark.parametrize(
    ("objective", "settings", "value", "cause"),
    [
        (lambda points: points[:, 0] ** 2, {}, 0.25, "Python function"),
        ("x1^2 + x2^2 + x3^2", {"bounds": [[0, 1]] * 3}, 0.25, "one or two coordinates"),
        ("E[x^2]/E[x]", {"bounds": [0.1, 1]}, 0.5, "not convex"),
    ],
)
def test_what_cannot_be_proved_is_searched_and_says_why(objective, settings, value, cause):
    first = "x1" if "x1" in str(objective) else "x"
    result = solve(objective, [f"{first} >= 0.5"], **settings)
    assert (result.status, result.gap_kind) == ("converged", "searched")
    assert result.objective == pytest.approx(value, abs=1e-8)
    assert any(cause in note for note in result.notes)


def test_whole_numbers_forced_by_a_sine_are_solved_within_the_time_limit():
    constraints = ["x = 3.5", "x^2 = 13", "sin(pi*x)^2 = 0"]
    result = solve("x^4", constraints, [0, 10], stop={"seconds": 60})
    assert result.status != "budget" and result.iterations < 20
    assert result.objective == pytest.approx(187, abs=1e-6)


@pytest.mark.parametrize(
    ("objective", "settings", "cause"),
    [
        ("E[(x - E[x])^2]", {}, "inside another"),
        ("x + E[x^2]", {}, "x outside every E"),
        ("abs(E[x])", {}, "not smooth"),
        ("log(-E[x^2] - 1)", {}, "not defined at any measure"),
        ("x", {"integers": ["y"]}, "problem.integers: 'y'"),
        ("x", {"integers": ["x"], "bounds": [0.2, 0.8]}, "no whole number"),
        ("x", {"bounds": LINE, "constraints": ["x = 2", "x^2 = 1"]}, "infeasible"),
        ("x", {"bounds": LINE, "constraints": ["E[x^2] - E[x]^2 = 1"]}, "finite problem.bounds"),
    ],
)
def test_bad_formulas_and_domains_are_refused_with_the_cause(objective, settings, cause):
    with pytest.raises(fwcli.InputError, match=cause):
        solve(objective, **{"constraints": ["x <= 0.9"]} | settings)


@pytest.mark.parametrize("algo", ["sliding", "fcfw"])
def test_the_solver_goes_to_a_dip_that_only_the_proof_has_seen(algo):
    """The best measure has one atom in the dip, and the two moments then fix the other."""
    dip, mean, variance = 1.2708, 4.33, 19.22 - 4.33**2
    weight, other = variance / (variance + (mean - dip) ** 2), mean + variance / (mean - dip)
    value = weight * (dip**3 / 100 - 3) + (1 - weight) * other**3 / 100
    objective = f"E[x^3/100 - 3*exp(-((x - {dip})/1.53e-06)^2)]"
    result = solve(objective, ["E[x] = 4.33", "E[x^2] = 19.22"], [0, 10], algo, {"gap": 1e-6})
    assert_proved(result, value - 1e-12, 1e-6)


@pytest.mark.parametrize(
    ("objective", "constraints", "bounds", "value"),
    [
        ("E[exp(x)]^2 + E[exp(-x)]^2", ["x^2 >= 1"], [-3, 3], 2 * np.cosh(1) ** 2),
        ("E[x^2] - sqrt(E[x])", ["x^3 <= 5"], HALF, 4 ** (-4 / 3) - 4 ** (-1 / 3)),
    ],
)
def test_a_curved_objective_has_its_optimum_inside_the_feasible_means(
    objective, constraints, bounds, value
):
    assert_proved(solve(objective, constraints, bounds, stop={"gap": 1e-8}), value)
