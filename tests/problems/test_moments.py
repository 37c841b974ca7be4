import numpy as np
import pytest
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st

import fwcli
from fwcli.cli.overrides import read_request
from fwcli.cli.plan import planning
from fwcli.inputs.sources import Files
from fwcli.registry.job import assemble
from fwcli.solver import Solver


def solve(algo=None, stop=None, **problem):
    return fwcli.solve({"name": "moments"} | problem, algo, stop=stop)


def moment(result, order):
    return result.weights @ result.atoms[:, 0] ** order


@pytest.mark.parametrize(
    ("objective", "value", "atoms"), [("x^3", 0.18, [0, 0.6]), ("-x^3", -0.22, [0.4, 1])]
)
def test_the_third_moment_ranges_from_018_to_022(objective, value, atoms):
    result = solve(objective=objective)
    assert result.status == "converged" and result.details["feasible"]
    assert result.objective == pytest.approx(value, abs=2e-8)
    assert [moment(result, 1), moment(result, 2)] == pytest.approx([0.5, 0.3], abs=1e-8)
    np.testing.assert_allclose(result.atoms[:, 0], atoms, atol=1e-3)


@settings(max_examples=5)
@given(st.floats(0.1, 0.9), st.floats(0.05, 0.95))
def test_the_least_third_moment_is_the_second_squared_over_the_first(mean, share):
    second = mean**2 + share * mean * (1 - mean)
    result = solve("fcfw", {"gap": 1e-6}, constraints=[f"x = {mean}", f"E[x^2] >= {second}"])
    assert result.status == "converged"
    assert abs(result.objective - second**2 / mean) <= result.gap + 1e-7


def test_the_worst_expected_shortage_is_scarfs_bound():
    constraints = ["x = 100", "(x - 100)^2 <= 400"]
    result = solve(objective="-max(x - 115, 0)", bounds=[0, 400], constraints=constraints)
    assert result.objective == pytest.approx(-(np.hypot(20, 15) - 15) / 2, abs=1e-5)


def test_the_greatest_entropy_at_a_fixed_variance_is_the_gaussians():
    constraints = ["x = 0", "x^2 = 0.64"]  # the kernel adds 0.36
    result = solve(
        stop={"gap": 1e-5}, entropy_bandwidth=0.6, bounds=[-5, 5], constraints=constraints
    )
    assert result.status == "converged"
    assert result.details["entropy"] == pytest.approx(np.log(2 * np.pi * np.e) / 2, abs=1e-5)
    line = np.linspace(-4, 4, 81)
    density = scipy.stats.norm.pdf(line[:, None], result.atoms[:, 0], 0.6) @ result.weights
    np.testing.assert_allclose(density, scipy.stats.norm.pdf(line), atol=2e-3)


def test_a_constrained_design_matches_its_closed_form():
    """For 1, x, x² with mass m split between ±1 and the rest at 0, det M = m²(1 − m)."""
    base = {"name": "design", "regressors": ["1", "x", "x^2"], "factors": {"x": [-1, 1]}}
    result = solve(base=base, constraints=["x^2 <= 0.4"])
    assert result.objective == pytest.approx(-np.log(0.4**2 * 0.6), abs=1e-7)
    np.testing.assert_allclose(result.weights, [0.2, 0.6, 0.2], atol=1e-5)


def test_a_slack_constraint_leaves_the_base_optimum_alone():
    base = {"name": "deconv", "n": 100}
    result = solve(base=base, constraints=["-50 <= x <= 50"])
    assert result.objective == pytest.approx(fwcli.solve(base).objective, abs=2e-8)
    assert result.details["violation"] == 0


def test_a_problem_built_in_python_takes_constraints():
    """With one observation y and E x = 0, the rest of the mass goes to the far bound."""
    base = fwcli.Deconvolution([1.0], sigma=0.05, bounds=[-1, 1])
    result = solve(base=base, constraints=["x = 0"])
    best = scipy.optimize.minimize_scalar(
        lambda x: np.log(1 + x) - scipy.stats.norm.logpdf(x, 1, 0.05), bounds=(0.5, 1)
    )
    assert result.objective == pytest.approx(best.fun, abs=1e-6)


def test_values_of_j_alone_are_enough():
    result = solve("dffcfw", {"gap": 1e-5, "objective_calls": 20_000}, tolerance=1e-6)
    assert result.status == "converged" and result.details["violation"] <= 1e-6
    assert result.objective == pytest.approx(0.18, abs=2e-5)


@pytest.mark.parametrize("algo", ["fcfw", "dffcfw"])
def test_a_measure_that_breaks_the_constraints_has_not_converged(algo):
    result = solve(algo, {"gap": 1e3, "iterations": 1})
    assert result.status == "budget" and not result.details["feasible"]
    misses = abs(moment(result, 1) - 0.5), abs(moment(result, 2) - 0.3)
    assert result.details["violation"] == pytest.approx(max(misses))


@pytest.mark.parametrize(
    ("constraints", "cause"),
    [
        (["x >= 1.5"], "infeasible.*'x >= 1.5' by 0.5"),
        (["x = 0.5", "x^2 = 0.2499", "x^3 <= 1"], "infeasible.*and 'x\\^2 = 0.2499' by [^']*$"),
        (["x"], "comparison"),
        (["y = 1"], "Unknown name 'y'"),
        ([], "is empty"),
    ],
)
def test_impossible_constraints_are_refused_with_the_cause(constraints, cause):
    with pytest.raises(fwcli.InputError, match=cause):
        solve(constraints=constraints)


def test_the_edge_of_the_feasible_moments_is_not_refused():
    result = solve(constraints=["x = 0.5", "x^2 = 0.25"])
    assert result.objective == pytest.approx(0.125, abs=1e-7)


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        ({"base": "deconv", "objective": "x"}, "Keep one"),
        ({"base": "deconv", "bounds": [0, 1]}, "base problem has the domain"),
        ({"base": {"name": "deconv", "sigmaa": 1}}, "problem.base.sigma'"),
        ({"base": "moments"}, "constraints of its own"),
    ],
)
def test_conflicting_settings_are_refused(problem, cause):
    with pytest.raises(fwcli.InputError, match=cause):
        solve(**problem)


def test_shadow_prices_are_the_slopes_of_the_optimum():
    """J* = m₂²/m₁ has slopes −0.36 and 1.2 at (0.5, 0.3)."""
    job = assemble(
        {"problem": {"name": "moments", "constraints": ["x = 0.5", "x^2 >= 0.3"]}}, Files
    )
    result = Solver(job.problem, job.algorithm, job.stop).run()
    prices = job.problem.tables(result.measure)["constraints"]["shadow_price"]
    np.testing.assert_allclose(prices, [-0.36, 1.2], atol=1e-3)


def test_the_base_problems_files_start_at_the_study_file(table, tmp_path):
    table(y=[0, 1, 5])
    study = tmp_path / "study.yaml"
    study.write_text("problem: {name: moments, base: {name: deconv, data: table.csv}}")
    with planning(read_request([str(study), "problem.base.sigma=2"])) as plan:
        config = plan.single().finished()
    base = assemble(config, Files).config["problem"]["base"]
    assert (base["data"], base["sigma"]) == (str(tmp_path / "table.csv"), 2)


FORMULA = {"log_likelihood": "-(y - m)^2/2 - log(2*pi)/2", "parameters": {"m": [-4, 4]}}


@pytest.mark.parametrize(
    ("base", "x"),
    [({"name": "mixture"} | FORMULA, "m"), ({"name": "deconv", "bounds": [-4, 4]}, "x")],
)
@pytest.mark.parametrize("iterations", [3, None])
def test_a_mixture_under_a_linear_constraint_is_proved(base, x, iterations):
    """For rows at ±3 and E|x| ≤ 0.1, the best has atoms at ±a and the rest of its mass at 0."""

    def symmetric(a):
        outer, middle = scipy.stats.norm.pdf([3 - a, 3 + a]).mean(), scipy.stats.norm.pdf(3)
        return -np.log(middle + 0.1 / a * (outer - middle))

    optimum = scipy.optimize.minimize_scalar(symmetric, bounds=(0.1, 4)).fun
    base = base | {"data": {"y": [-3.0, 3.0]}}
    result = solve(stop={"iterations": iterations}, base=base, constraints=[f"abs({x}) <= 0.1"])
    assert result.gap_kind == "proved" and result.objective - result.gap <= optimum + 1e-12
    if iterations is None:
        assert result.status == "converged" and not result.notes
        assert result.objective == pytest.approx(optimum, abs=1e-6)


@pytest.mark.parametrize(
    ("base", "constraint", "kind", "note"),
    [
        ({"name": "deconv", "n": 20}, "x <= 2", "proved", "set problem.base.bounds"),
        ({"name": "deconv", "n": 20, "proof_budget": 1}, "x <= 2", "searched", "its budget"),
        ({"name": "deconv", "n": 20}, "E[x]^2 <= 4", "searched", "not linear"),
        ({"name": "design"}, "x^2 <= 0.4", "searched", "no proof that takes constraints"),
    ],
)
def test_a_constrained_base_says_what_its_gap_leaves_open(base, constraint, kind, note):
    result = solve(stop={"gap": 1e-4}, base=base, constraints=[constraint])
    assert result.gap_kind == kind and any(note in said for said in result.notes)
