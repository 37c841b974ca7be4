import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st

from fwcli import Measure

# Each criterion for the quadratic on [−1, 1], with its value for a covariance, and its optimum.
B = np.array([[1, 0, 1 / 3], [0, 1 / 3, 0], [1 / 3, 0, 1 / 5]])
CRITERIA = {
    "D": ({}, lambda c: np.linalg.det(c) ** (1 / 3), (27 / 4) ** (1 / 3)),
    "Ds": ({"interest": ["x", "x^2"]}, lambda c: np.linalg.det(c[1:, 1:]) ** 0.5, 6.75**0.5),
    "A": ({}, np.trace, 8),
    "I": ({}, lambda c: np.trace(B @ c), 32 / 15),
    "L": ({"matrix": B.tolist()}, lambda c: np.trace(B @ c), 32 / 15),
    "c": ({"c": [0, 1, 0]}, lambda c: c[1, 1], 1),
    "E": ({}, lambda c: np.linalg.eigvalsh(c)[-1], 5),
}


def efficiency(name, measure):
    rows = np.vander(measure.atoms.ravel(), 3, increasing=True)
    _, value, best = CRITERIA[name]
    return best / value(np.linalg.inv(rows.T * measure.weights @ rows))


@pytest.fixture(scope="module")
def problems(build):
    return {name: build(criterion=name, **entry[0]) for name, entry in CRITERIA.items()}


@pytest.mark.parametrize("name", CRITERIA)
@given(seed=st.integers(0, 10**6))
def test_the_bound_is_below_the_efficiency_of_any_design(problems, name, seed):
    rng = np.random.default_rng(seed)
    atoms = np.append(rng.uniform(-1, 1, 2), [-1, 0, 1])
    measure = Measure(atoms, rng.dirichlet([0.3, 0.3, 3, 3, 3])).tidied()
    assert 0 < problems[name].summary(measure)["efficiency_bound"] <= efficiency(name, measure)


@pytest.mark.parametrize("name", CRITERIA)
def test_slope_and_curvature_match_differences(build, table, name):
    model = {"model": "a*exp(-b*x) + c*x", "parameters": {"a": 1, "b": 1, "c": 1}}
    extra = {"Ds": {"interest": ["a", "b"]}, "c": {"c": "a/b"}, "L": {"c": ["a*b", "c"]}}
    prior = table(b=[1, 3], weight=[1, 2])
    problem = build(
        **model, factors={"x": [0, 2]}, prior=prior, criterion=name, **extra.get(name, {})
    )
    restricted = problem.restrict(np.linspace(0, 2, 6)[:, None])
    weights, step = np.arange(3, 9) / 33, 1e-6 * np.array([1, -2, 3, -1, 1, -2])
    rise = restricted.value(weights + step) - restricted.value(weights - step)
    assert rise / 2 == pytest.approx(restricted.slope(weights) @ step, rel=1e-6)
    turn = restricted.slope(weights + step) - restricted.slope(weights - step)
    np.testing.assert_allclose(turn / 2, restricted.curvature(weights) @ step, rtol=1e-5)


@pytest.mark.parametrize("name", ["D", "A"])
@pytest.mark.parametrize(
    ("algo", "stop", "least"),
    [("dfw", {"iterations": 200}, 0.999), ("fcfw", None, 1 - 1e-8), ("dffcfw", None, 1 - 1e-6)],
)
def test_the_papers_algorithms_solve_the_quadratic(solve, name, algo, stop, least):
    result = solve(algo, stop, criterion=name)
    bound, order = result.details["efficiency_bound"], 3 if name == "D" else 1
    assert efficiency(name, result.measure) >= max(least, bound - 1e-14)
    slack = 1e-6 if result.gap_kind == "estimated" else 1e-14
    assert bound == pytest.approx(order / (order + result.gap), abs=slack)


@pytest.mark.parametrize("name", ["c", "E"])
def test_a_run_cut_short_still_has_a_true_bound(solve, name):
    result = solve("dfw", {"iterations": 7}, criterion=name, **CRITERIA[name][0])
    assert result.status == "budget"
    assert result.details["efficiency_bound"] == pytest.approx(1 / (1 + result.gap))
    assert result.details["efficiency_bound"] <= efficiency(name, result.measure) < 1


def test_a_singular_ds_optimum_is_found_and_noted(solve):
    result = solve(factors=["a", "b"], criterion="Ds", interest=["a", "b"])
    assert np.abs(result.atoms).tolist() == [[1, 1]] * 4
    assert result.details["criterion_value"] == pytest.approx(0, abs=1e-7)
    assert "singular" in result.notes[0]


def test_ds_for_the_top_coefficient_sits_at_chebyshev_points(solve):
    result = solve(degree=4, criterion="Ds", interest=["x**4"])
    np.testing.assert_allclose(result.atoms.ravel(), -np.cos(np.pi * np.arange(5) / 4), atol=1e-6)
    assert result.details["criterion_value"] == pytest.approx(-np.log(64))


def test_e_with_a_repeated_eigenvalue_in_three_factors_is_one_fifth(solve):
    result = solve(factors=["a", "b", "c"], criterion="E")
    assert result.status == "converged"
    assert result.details["criterion_value"] == pytest.approx(0.2, rel=1e-7)


def test_l_for_several_quantities_is_l_for_their_matrix(solve):
    rows = np.array([[1, 2, 4], [0, 1, 4], [1, 3, 8]])  # of rank two
    listed = solve(criterion="L", c=rows.tolist()).details["criterion_value"]
    summed = solve(criterion="L", matrix=(rows.T @ rows).tolist()).details["criterion_value"]
    assert listed == pytest.approx(summed, rel=1e-7)


def test_d_averaged_over_a_prior_maximises_the_mean_log_determinant(solve, table):
    halves, shares = np.array([0.1, 0.5, 2.0]), np.array([0.25, 0.25, 0.5])

    def mean(x):  # equal weights on x and 1
        return shares @ np.log((x * (1 - x) / (halves + x) ** 2 / (halves + 1) ** 2) ** 2 / 4)

    best = scipy.optimize.minimize_scalar(lambda x: -mean(x), bounds=(0.01, 0.99))
    model = {"model": "V*x/(K+x)", "parameters": {"V": 1, "K": 1}, "factors": {"x": [0, 1]}}
    result = solve(**model, prior=table(K=halves, weight=4 * shares))
    np.testing.assert_allclose(result.atoms.ravel(), [best.x, 1], atol=1e-4)
    assert result.details["criterion_value"] == pytest.approx(-best.fun, rel=1e-8)


@pytest.mark.parametrize(("name", "power"), [("A", 1), ("E", -1), ("c", 1)])
def test_a_prior_averages_variances(solve, table, name, power):
    rates = np.array([1.0, 1.5])
    variance = scipy.optimize.minimize_scalar(
        lambda x: np.mean(np.exp(2 * rates * x)) / x**2, bounds=(0.1, 3), options={"xatol": 1e-9}
    ).fun
    extra = {"c": "k"} if name == "c" else {}
    model = {"model": "exp(-k*x)", "factors": {"x": [0, 5]}, "prior": table(k=rates)}
    result = solve(**model, criterion=name, **extra)
    assert result.details["criterion_value"] == pytest.approx(variance**power, rel=1e-7)


@pytest.mark.parametrize("factors", [["x"], ["x", "y"]])
def test_the_mean_variance_of_a_step_is_averaged_exactly(solve, factors):
    """Means on shares p and q of the range have the variance (√p + √q)² at best; y adds 1/3."""
    regressors = ["x > 0.3", "x <= 0.3", *["y"] * ("y" in factors)]
    ranges = {name: [0, 1] if name == "x" else [-1, 1] for name in factors}
    result = solve(regressors=regressors, factors=ranges, criterion="I")
    best = (0.3**0.5 + 0.7**0.5) ** 2 + ("y" in factors) / 3
    assert result.gap_kind == "proved"
    assert abs(result.objective - np.log(best)) <= result.gap + 1e-13


def test_the_mean_variance_of_a_kink_is_averaged_exactly(solve):
    result = solve(regressors=["abs(x - 0.3)^0.5"], factors={"x": [0, 1]}, criterion="I")
    assert result.details["criterion_value"] == pytest.approx((0.3**2 + 0.7**2) / 2 / 0.7, 1e-13)


def test_an_average_that_no_rule_settles_is_not_called_proved(solve):
    factors = {"x": [0, 1], "y": [0, 1]}
    result = solve(regressors=["1 + (x*y > 0.3)"], factors=factors, criterion="I")
    assert result.details["efficiency_bound_kind"] == result.gap_kind == "estimated"
