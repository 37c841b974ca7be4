"""Constraints, regions and whole numbers on a user's own objective."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fwcli
from fwcli.cli.main import main
from fwcli.problems.regions.region import domain_of

MOMENTS = ["x = 0.5", "x^2 = 0.3"]  # under which the least E x³ is 0.3²/0.5


def cube(atoms, weights):
    return weights @ atoms[:, 0] ** 3


def cube_influence(atoms, weights, points):
    return points[:, 0] ** 3


def mean(atoms, weights):
    return weights @ atoms[:, 0]


@pytest.mark.parametrize(("factor", "shift"), [(1e6, 1e3), (1e-7, 0)])
def test_constraints_are_met_from_values_alone_whatever_the_units_of_j(factor, shift):
    result = fwcli.minimize(lambda a, w: factor * cube(a, w) + shift, [0, 1], constraints=MOMENTS)
    assert result.status == "converged" and result.objective_calls < 12_000
    assert (result.objective - shift) / factor == pytest.approx(0.18, abs=1e-6)
    assert mean(result.atoms, result.weights) == pytest.approx(0.5, abs=1e-6)


def test_constraints_may_be_python_functions_that_are_not_linear():
    """With E x = 1/2 the second says that E x² ≥ 0.3."""
    limits = [(mean, "=", 0.5), lambda a, w: np.exp(0.3 - w @ a[:, 0] ** 2) - 1]
    rough = {"tolerance": 1e-4, "stop": {"gap": 1e-4}}
    result = fwcli.minimize(cube, [0, 1], cube_influence, constraints=limits, **rough)
    assert result.status == "converged" and result.objective == pytest.approx(0.18, abs=3e-4)
    assert not any("not convex" in note for note in result.notes)


def test_a_feasible_set_that_is_not_convex_is_remarked_on():
    stop = {"iterations": 0}
    result = fwcli.minimize(cube, [0, 1], constraints="E[x^2] - E[x]^2 <= 0.01", stop=stop)
    assert any("not convex" in note for note in result.notes)


@pytest.mark.parametrize("calls", [450, 1000])
def test_a_run_that_ends_early_is_feasible_and_keeps_to_its_budget(calls):
    seen = []
    result = fwcli.minimize(
        lambda a, w: seen.append(1) or cube(a, w),
        [0, 1],
        constraints="x >= 0.5",
        stop={"objective_calls": calls},
    )
    assert len(seen) == result.objective_calls <= calls
    assert result.details["feasible"] and mean(result.atoms, result.weights) >= 0.5 - 1e-6
    assert result.objective == cube(result.atoms, result.weights)
    assert result.objective - 0.125 <= result.gap + 1e-6  # by Jensen, the optimum is δ(1/2)


def test_a_slack_power_limit_leaves_smiths_capacity_and_a_tight_one_lowers_it(shared):
    case = runpy.run_path(str(shared / "objectives" / "smith_A2p5.py"))
    arguments = case["objective"], case["BOUNDS"], case["influence"]
    slack, tight = (fwcli.minimize(*arguments, constraints=f"x^2 <= {p}") for p in (6, 2))
    assert slack.objective == pytest.approx(case["J_STAR"], abs=2e-8)
    assert tight.status == "converged"
    assert tight.weights @ tight.atoms[:, 0] ** 2 == pytest.approx(2, abs=1e-5)
    assert np.log(3) / 2 - 0.003 < -tight.objective < np.log(3) / 2  # Shannon's, for any amplitude


@pytest.mark.parametrize("algo", ["dffcfw", "sliding"])
def test_j_is_never_called_outside_the_region(algo):
    """A D-optimal plane on the unit disc has E x1² = E x2² = 1/2."""

    def rows(points):
        assert ((points**2).sum(axis=1) <= 1).all()
        return np.c_[np.ones(len(points)), points]

    def objective(atoms, weights):
        sign, size = np.linalg.slogdet(rows(atoms).T * weights @ rows(atoms))
        return -size if sign > 0 else np.inf

    def influence(atoms, weights, points):
        inverse = np.linalg.inv(rows(atoms).T * weights @ rows(atoms))
        return -(rows(points) @ inverse * rows(points)).sum(axis=1)

    settings = {"algo": algo, "region": "x1^2 + x2^2 <= 1", "stop": {"gap": 1e-5}}
    result = fwcli.minimize(objective, [[-1, 1]] * 2, influence, **settings)
    assert result.status == "converged" and result.objective == pytest.approx(np.log(4), abs=1e-5)


def test_j_is_called_at_whole_numbers_only():
    def objective(atoms, weights):
        assert (atoms == atoms.round()).all()
        return weights @ atoms[:, 0] ** 4

    constraints = ["x = 3.5", "x^2 = 13"]
    result = fwcli.minimize(objective, [0, 10], integers=["x"], constraints=constraints)
    assert result.status == "converged" and result.objective == pytest.approx(187, abs=1e-3)


REGIONS = {
    "x1^2 + x2^2 >= 0.25; x1^2 + x2^2 <= 1": lambda a, b: abs(a**2 + b**2 - 0.625) <= 0.375,
    "x1 + x2 <= 0.5; x2 >= x1^2": lambda a, b: (a + b <= 0.5) & (b >= a**2),
    "x1 + 2*x2 = 1": lambda a, b: abs(a + 2 * b - 1) < 1e-11,
    "(x1 > 0) + (x2 > 0) <= 1": lambda a, b: (a <= 0) | (b <= 0),
    "abs(x1 - 1) + abs(x2) <= 1e-3": lambda a, b: abs(a - 1) + abs(b) <= 1e-3,
}


@given(st.sampled_from(list(REGIONS)), st.sampled_from([None, ["x1"]]), st.integers(0, 10**6))
def test_projected_and_sampled_points_lie_in_the_region_and_stay_there(text, integers, seed):
    rng = np.random.default_rng(seed)
    region = domain_of(fwcli.Box([-2, -2], [2, 2]), text.split(";"), integers)
    points = np.vstack([region.project(rng.normal(0, 2, (30, 2))), region.sample(30, rng)])
    assert REGIONS[text](*points.T).all() and np.abs(points).max() <= 2
    assert np.array_equal(region.project(points), points)
    assert not integers or (points[:, 0] == points[:, 0].round()).all()


@pytest.mark.parametrize("problem", [{"objective": cube}, {"base": {"name": "custom"}}])
def test_moments_takes_a_python_function(problem):
    if "base" in problem:
        problem = {"base": problem["base"] | {"objective": cube, "bounds": [0, 1]}}
    result = fwcli.solve({"name": "moments", "tolerance": 1e-6} | problem)
    assert result.status == "converged" and result.objective == pytest.approx(0.18, abs=1e-6)


def test_a_study_file_names_its_constraint_functions(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("study").mkdir()
    Path("study/own.py").write_text(
        "def spread(atoms, weights): return -weights @ atoms[:, 0] ** 2\n"
        "def slope(atoms, weights, points): return -points[:, 0] ** 2\n"
        "def mean(atoms, weights): return weights @ atoms[:, 0]\n"
    )
    Path("study/s.yaml").write_text(
        "problem: {name: custom, objective: 'own.py:spread', influence: 'own.py:slope',\n"
        "  bounds: [0, 1], constraints: ['own.py:mean <= 1/4']}\n"
    )
    assert main(["run", "study/s.yaml", "plots=false", "hydra.run.dir=run"]) == 0
    result = fwcli.load("run")
    assert result.objective == pytest.approx(-0.25, abs=1e-6)
    assert result.tables["constraints"]["shadow_price"][0] == pytest.approx(-1, abs=1e-4)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"region": "x >= 2"}, "No point within the bounds"),
        ({"region": "x"}, "comparison"),
        ({"constraints": "x >= 2"}, "infeasible"),
        ({"constraints": [(mean, "<=", "x")]}, "with a number"),
        ({"constraints": [lambda a, w: a]}, "constraint python:function returned"),
        ({"constraints": [lambda a: 0]}, "constraint python:function raised TypeError"),
        ({"constraints": "x <= 1", "tolerance": 0}, "problem.tolerance"),
    ],
)
def test_bad_constraints_and_regions_are_refused_before_any_call(settings, cause):
    with pytest.raises(fwcli.InputError, match=cause):
        fwcli.minimize(lambda a, w: 1 / 0, [0, 1], **settings)
