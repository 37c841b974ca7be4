import itertools

import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st

from fwcli.problems.design.models.factors import from_ranges
from fwcli.problems.design.quadrature import uniform

CUBE = dict.fromkeys("abc", (-1, 1))


@pytest.fixture(scope="module")
def cut():
    return from_ranges(CUBE, {}, ["a + 2*b <= 1", "-0.5 <= b - c <= 1"], False).region


@given(st.lists(st.floats(-3, 3), min_size=3, max_size=3))
def test_projection_is_inside_and_no_point_is_nearer(cut, point):
    point = np.array([point])
    a, b, c = nearest = cut.project(point)[0]
    assert a + 2 * b <= 1 + 1e-10 and -0.5 - 1e-10 <= b - c <= 1 + 1e-10
    others = cut.sample(50, np.random.default_rng(0))
    assert (((others - nearest) / cut.sides**2) @ (point[0] - nearest) <= 1e-10).all()
    np.testing.assert_array_equal(cut.project(others), others)


def test_samples_of_a_simplex_have_dirichlet_moments():
    region = from_ranges(dict.fromkeys("abc", (0, 1)), {}, [], True).region
    points = region.sample(4000, np.random.default_rng(0))
    np.testing.assert_allclose(points.sum(axis=1), 1)
    np.testing.assert_allclose((points**2).mean(axis=0), 1 / 6, atol=0.012)


def test_the_uniform_rule_is_exact_on_a_cut_cube(build):
    problem = build(factors=dict.fromkeys("abc", (0, 1)), constraints=["a + b + c <= 2"])
    rule = uniform(problem.basis)
    # The cube less a corner of volume 1/6, over which a² has the mean 1 − 2/4 + 1/10.
    assert rule.expect(lambda x: x[:, 0] ** 2) == pytest.approx((1 / 3 - 0.6 / 6) / (5 / 6))


def test_i_for_a_formula_uses_its_true_average(solve):
    result = solve(regressors=["exp(x)"], factors={"x": [0, 1]}, criterion="I")
    assert result.details["criterion_value"] == pytest.approx((1 - np.exp(-2)) / 2, rel=1e-12)


def test_a_triangle_cut_from_a_square_has_the_simplex_lattice_design(solve):
    result = solve(factors={"a": [0, 4], "b": [0, 4]}, constraints=["a + b <= 2"])
    expected = [[0, 0], [0, 1], [0, 2], [1, 0], [1, 1], [2, 0]]
    assert sorted(result.atoms.round(7).tolist()) == expected


def test_lower_bounds_on_a_mixture_shrink_the_simplex(solve):
    result = solve(region="simplex", factors=dict.fromkeys("abc", (0.2, 1)))
    np.testing.assert_allclose(np.unique(result.atoms.round(7)), [0.2, 0.4, 0.6])
    np.testing.assert_allclose(result.weights, [1 / 6] * 6)


def test_a_level_may_switch_a_range_off(solve):
    region = {"factors": {"x": [0, 10]}, "levels": {"on": [0, 1]}, "constraints": ["x <= 10*on"]}
    result = solve(regressors=["1", "on", "x", "x^2"], **region)
    np.testing.assert_allclose(result.atoms, [[0, 0], [0, 1], [5, 1], [10, 1]], atol=1e-8)


def test_a_constrained_design_passes_the_equivalence_theorem_on_a_fine_grid(solve):
    result = solve(factors=["a", "b"], constraints=["-0.5 <= a + b <= 1"])
    grid = np.array(list(itertools.product(np.linspace(-1, 1, 201), repeat=2)))
    grid = grid[np.abs(grid.sum(axis=1) - 0.25) <= 0.75 + 1e-12]

    def rows(x):
        return np.column_stack([np.ones(len(x)), x, x**2, x.prod(axis=1)])

    inverse = np.linalg.inv(rows(result.atoms).T * result.weights @ rows(result.atoms))
    assert (rows(grid) @ inverse * rows(grid)).sum(axis=1).max() <= 6 + 1e-8
    assert scipy.spatial.distance.pdist(result.atoms).min() > 0.1
    assert (np.abs(result.atoms.sum(axis=1) - 0.25) <= 0.75 + 1e-12).all()


def test_many_factors_need_no_lattice(solve):
    result = solve(factors=[f"x{j}" for j in range(15)], degree=1, stop={"gap": 1e-6})
    assert result.details["criterion_value"] == pytest.approx(0, abs=1e-6)  # M = I is the best


def test_c_on_candidates_is_elfvings_linear_programme(solve, table):
    points = np.random.default_rng(0).uniform(-1, 1, (200, 2))
    rows, c = np.column_stack([np.ones(200), points, points**2]), [1, 2, 0, -1, 3]
    least = scipy.optimize.linprog(np.ones(400), A_eq=np.hstack([rows.T, -rows.T]), b_eq=c).fun
    path = table(a=points[:, 0], b=points[:, 1])
    result = solve(regressors=["1", "a", "b", "a^2", "b^2"], candidates=path, criterion="c", c=c)
    assert result.details["criterion_value"] == pytest.approx(least**2, rel=1e-7)
    assert (result.status, result.gap_kind) == ("converged", "proved")


def test_candidates_keep_their_other_columns_and_obey_constraints(solve, build, table):
    path = table(site=list("pqrst"), depth=[0, 1, 2, "", 9])
    settings = {"regressors": ["1", "depth"], "candidates": path, "constraints": ["depth <= 5"]}
    tables = build(**settings, runs=2).tables(solve(**settings).measure)
    assert tables["design"]["site"].tolist() == sorted(tables["run_sheet"]["site"]) == ["p", "r"]


@pytest.mark.parametrize("seed", range(4))
def test_projection_leaves_no_point_of_the_region_at_an_acute_angle(build, seed):
    cuts = ["a + 2*b <= 0.8", "c - d >= -0.1"]
    region = build(region="simplex", factors=list("abcd"), degree=1, constraints=cuts).basis.region
    rng = np.random.default_rng(seed)
    far = rng.normal(0.25, 0.5, (200, 4))
    near = region.project(far)
    np.testing.assert_allclose(region.project(near), near, atol=1e-13)
    away, along = (far - near) / region.sides, (near[:, None] - near) / region.sides
    assert np.einsum("ja,ija->ij", away, along).max() < 1e-12


@pytest.mark.parametrize(
    ("factors", "constraints", "span"),
    [
        ({"x": [0, 1], "y": [0, 1e10]}, ["y <= 5"], 6),
        ({"x": [0, 1e12], "y": [0, 1e12]}, ["x + y <= 5"], 5),
        ({"x": [0, 1e12], "y": [0, 1e12]}, ["y <= x", "x <= 2"], 4),
        ({"x": [0, 1], "y": [-1e15, 1e15]}, ["y = 3*x"], 4),
    ],
)
def test_a_vast_range_that_a_constraint_cuts_short_is_not_lost(solve, factors, constraints, span):
    """A line on a stretch of this length has det M = span²/4 at best."""
    result = solve(regressors=["1", "(x + y)"], factors=factors, constraints=constraints)
    assert result.gap_kind == "proved"
    assert result.objective == pytest.approx(-np.log(span**2 / 4), abs=1e-8)


def test_a_slab_too_thin_to_resolve_is_not_called_proved(solve):
    factors, constraints = {"x": [0, 1e10], "y": [0, 1e10]}, ["x - y <= 5", "y - x <= 1"]
    result = solve(regressors=["1", "(x/1e10 + x - y)"], factors=factors, constraints=constraints)
    assert result.gap_kind == "searched" and "taken as flat" in result.notes[0]


@pytest.mark.parametrize("count", [6, 7, 8])
def test_a_factorial_whose_best_weights_are_not_unique_converges(solve, count):
    result = solve(levels={f"x{j}": [-1, 1] for j in range(count)}, model="interactions")
    assert result.status == "converged" and result.objective == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_quadratic_on_a_ball_has_kiefers_design(solve, dim):
    """1/p at the centre, and the rest with the moments of the uniform sphere."""
    names, size = list("abc"[:dim]), (dim + 1) * (dim + 2) // 2
    result = solve(factors=names, constraints=[" + ".join(f"{n}^2" for n in names) + " <= 1"])
    radii = np.square(result.atoms).sum(axis=1)
    assert radii.max() <= 1 and result.status == "converged"
    assert result.weights[radii < 1e-9].sum() == pytest.approx(1 / size)
    assert result.weights[radii > 1 - 1e-9].sum() == pytest.approx(1 - 1 / size)
    assert result.objective == pytest.approx({2: 8.248545, 3: 19.799236}[dim], abs=1e-6)


def test_a_curved_constraint_joins_a_mixture_and_levels(solve):
    constraints = ["a + b + c = 1", "a*b <= 0.05 + 0.1*hot"]
    factors = dict.fromkeys("abc", (0, 1))
    result = solve(factors=factors, levels={"hot": [0, 1]}, constraints=constraints)
    a, b, c, hot = result.atoms.T
    assert result.status == "converged" and np.allclose(a + b + c, 1)
    assert (a * b - 0.1 * hot).max() == pytest.approx(0.05, abs=1e-12)
