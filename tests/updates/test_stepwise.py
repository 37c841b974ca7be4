"""Objectives with steps or kinks in the weights: quantiles, VaR and CVaR."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fwcli
from fwcli.cli.main import main
from fwcli.core.parts import Step
from fwcli.influence.chords import large_move, survey
from fwcli.problems.custom import hidden_atoms


def quantile(atoms, weights, level):
    order = np.argsort(atoms[:, 0])
    return atoms[order[np.searchsorted(np.cumsum(weights[order])[:-1], level)], 0]


def mean(atoms, weights):
    return weights @ atoms[:, 0]


class Function(fwcli.Problem):
    domain = fwcli.Box([0, 0], [1, 1])

    def __init__(self, function):
        self.function = function

    def objective(self, measure):
        return self.function(measure.atoms, measure.weights)


def surveyed(function, seed):
    problem, rng = Function(function), np.random.default_rng(seed)
    measure = problem.start(rng)
    return survey(Step(problem, 0, rng), measure, problem.objective(measure))


@pytest.mark.parametrize(
    ("name", "calls", "error"),
    [
        ("three_quantiles", 1500, 1e-9),
        ("two_vehicles", 1500, 1e-9),
        ("worst_var", 6000, 1e-4),
        ("worst_cvar", 20_000, 1e-5),
        ("fixed_seed_sim", 5000, 1e-6),
    ],
)
def test_users_stepwise_objectives_are_solved_and_get_no_gap(shared, name, calls, error):
    case = runpy.run_path(str(shared / "objectives" / f"{name}.py"))
    limits = case.get("KW", {}) | {"stop": {"objective_calls": calls}}
    result = fwcli.minimize(case["objective"], case["BOUNDS"], **limits)
    assert result.objective == pytest.approx(case["J_STAR"], abs=error)
    assert result.objective == case["objective"](result.atoms, result.weights)
    assert result.status != "converged" and np.isnan(result.gap)
    assert result.details.get("feasible", True)
    assert name != "fixed_seed_sim" or any("a parameter `seed`" in note for note in result.notes)


def test_the_gap_is_unknown_where_three_eigenvalues_meet(shared):
    case = runpy.run_path(str(shared / "objectives" / "e_optimal_square.py"))
    atoms = [[x, y] for x in (-1, 0, 1) for y in (-1, 0, 1)]
    best = fwcli.Measure(atoms, [1, 2, 1, 2, 8, 2, 1, 2, 1])
    result = fwcli.minimize(case["objective"], case["BOUNDS"], start=best, stop={"iterations": 0})
    assert result.objective == pytest.approx(-0.2) and np.isnan(result.gap)
    assert any("kink" in note for note in result.notes)


def test_a_median_is_traded_against_a_smooth_cost():
    """Half the mass at m and half at 0 gives m²/2 − m, which is least at 1."""
    result = fwcli.minimize(
        lambda a, w: w @ a[:, 0] ** 2 - quantile(a, w, 0.5), [-3, 3], stop={"objective_calls": 2500}
    )
    assert result.objective == pytest.approx(-0.5, abs=1e-8)


@pytest.mark.parametrize(
    "chosen",
    [{"estimator": "paper"}, {"influence": lambda a, w, x: 0 * x[:, 0]}],
    ids=["paper", "sliding"],
)
def test_no_algorithm_takes_a_flat_quantile_for_an_optimum(chosen):
    result = fwcli.minimize(
        lambda a, w: quantile(a, w, 0.9), [0, 1], stop={"iterations": 1}, **chosen
    )
    assert result.status != "converged" and np.isnan(result.gap)


def test_a_direct_search_resumes_to_the_numbers_of_an_unbroken_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("own.py").write_text("def f(a, w): return -float(w @ (a[:, 0] > 0.6) > 0.7)")
    words = ["run", "problem=custom", "problem.objective=own.py:f", "problem.bounds=[0,1]"]
    words += ["problem.constraints=['E[x] <= 0.45']", "plots=false"]
    for folder, limit in (("whole", 5), ("broken", 3)):
        assert main([*words, f"stop.iterations={limit}", f"hydra.run.dir={folder}"]) == 0
    assert main(["resume", "broken", "stop.iterations=5"]) == 0
    whole, broken = fwcli.load("whole"), fwcli.load("broken")
    assert np.array_equal(whole.atoms, broken.atoms) and np.isnan(broken.gap)
    assert whole.objective_calls == broken.objective_calls


def test_a_j_that_was_the_same_everywhere_is_not_converged():
    result = fwcli.minimize(lambda a, w: -float(w @ (abs(a[:, 0] - 0.7) < 1e-6) > 0.9), [0, 1])
    assert result.status == "stalled" and np.isnan(result.gap)


def test_one_survey_nearly_always_finds_the_steps_of_a_quantile_beside_a_convex_term():
    found = [
        surveyed(lambda a, w, p=level: quantile(a, w, p) + mean(a, w) ** 2, seed).piecewise
        for seed, level in enumerate(np.linspace(0.02, 0.98, 20))
    ]
    assert sum(found) >= 18


@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_chords_take_neither_rounding_nor_a_smooth_bulge_nor_a_convex_kink_for_a_step(seed):
    assert surveyed(hidden_atoms, seed).convex
    assert surveyed(lambda a, w: float(np.float32(mean(a, w))), seed).convex
    assert surveyed(lambda a, w: abs(mean(a, w) - 0.4), seed).convex
    concave = surveyed(lambda a, w: -(mean(a, w) ** 2), seed)
    assert not concave.convex and not concave.piecewise


@given(st.integers(1, 5), st.integers(0, 10**6))
def test_a_large_move_is_a_probability_measure_on_the_domain(size, seed):
    rng, domain = np.random.default_rng(seed), Function.domain
    moved = large_move(fwcli.Measure(domain.sample(size, rng)), domain, rng)
    assert moved.weights.min() > 0 and moved.weights.sum() == pytest.approx(1)
    assert np.array_equal(domain.project(moved.atoms), moved.atoms)
