import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fwcli
from fwcli import Box, Measure
from fwcli.engine.newton.merge import merged
from fwcli.engine.weights.refit import refit
from fwcli.engine.weights.screened import Screened
from fwcli.engine.weights.simplex import minimize_quadratic


class Variance(fwcli.Problem):
    """J = −Var X, which on [0, 1] is least, at −1/4, with half the mass at each end."""

    domain = Box([0], [1])

    def objective(self, measure):
        return measure.expect(lambda x: x[:, 0]) ** 2 - measure.expect(lambda x: x[:, 0] ** 2)

    def influence(self, measure):
        mean = measure.expect(lambda x: x[:, 0])
        return lambda points: -np.square(points[:, 0] - mean) - self.objective(measure)


@given(st.integers(0, 10**6), st.integers(2, 40), st.integers(0, 40))
def test_the_quadratic_programme_meets_its_optimality_conditions(seed, count, rank):
    rng = np.random.default_rng(seed)
    root, slope = rng.normal(size=(count, rank)), rng.normal(size=count)
    weights = rng.dirichlet(np.ones(count)) * (rng.random(count) < 0.5)
    weights[0] += 1 - weights.sum()
    best = minimize_quadratic(slope, root @ root.T, weights)
    gradient = slope + root @ (root.T @ (best - weights))
    assert best.min() >= 0 and best.sum() == pytest.approx(1)
    assert gradient @ best - gradient.min() < 1e-8


@given(st.integers(0, 10**6), st.integers(1, 3), st.sampled_from([3, 30, 300]))
def test_the_screened_programme_gains_nearly_all_that_the_exact_one_does(seed, dim, count):
    rng = np.random.default_rng(seed)
    atoms, diagonal = rng.random((count, dim)), rng.uniform(1, 2, count)
    hessian = np.exp(-np.linalg.norm(atoms[:, None] - atoms, axis=2) / 0.2) + 1e-4 * np.eye(count)
    hessian *= np.sqrt(np.outer(diagonal, diagonal))
    weights = np.append(1.0, rng.random(count - 1) < 0.7)
    weights /= weights.sum()
    slope = hessian @ (weights - rng.normal(1, 1, count) / count)
    slope -= slope @ weights

    def gain(goal):
        return -(goal - weights) @ (slope + hessian @ (goal - weights) / 2)

    found = Screened(atoms, diagonal, np.full(count, 0.2)).minimize(slope, weights)
    assert found.min() >= 0 and found.sum() == pytest.approx(1)
    assert gain(found) >= 0.8 * gain(minimize_quadratic(slope, hessian, weights)) - 1e-12


@pytest.mark.parametrize("rank", [600, 150])
def test_so_does_a_large_one_whether_or_not_its_one_factor_is_of_use(rank):
    rng = np.random.default_rng(rank)
    root, slope = rng.normal(size=(260, rank)), rng.normal(size=260)
    weights = rng.dirichlet(np.ones(260))
    best = minimize_quadratic(slope, root @ root.T, weights)
    gradient = slope + root @ (root.T @ (best - weights))
    assert best.min() == 0 and best.sum() == pytest.approx(1)
    assert gradient @ best - gradient.min() < 1e-8


def test_weights_on_distant_atoms_are_the_rows_shares():
    problem = fwcli.Deconvolution([0.0, 20.0, 40.0], weights=[1, 10, 89])
    fitted = refit(problem, Measure([0, 20, 40], [1, 1e-60, 1e-30]), 1e-12)
    assert fitted.weights == pytest.approx([0.01, 0.1, 0.89], abs=1e-11)


@pytest.mark.parametrize("algo", ["fcfw", "sliding"])
def test_a_problem_without_curvature_is_solved_by_differences(algo):
    result = fwcli.solve(Variance(), algo, stop={"gap": 1e-10})
    assert result.atoms[:, 0].tolist() == [0, 1]
    assert result.weights == pytest.approx([0.5, 0.5])
    assert result.objective == pytest.approx(-0.25, abs=1e-12)


def test_the_harmonic_step_weights_the_kth_atom_in_proportion_to_k():
    algo = {"name": "dfw", "offset": 0}
    result = fwcli.solve(Variance(), algo, start=Measure([0.2]), stop={"iterations": 3})
    assert [row["step"] for row in result.trace[:3]] == pytest.approx([1, 2 / 3, 1 / 2])
    assert result.weights == pytest.approx([2 / 6, (1 + 3) / 6])  # the atoms were 1, 0, 1


def test_the_line_search_finds_the_best_step():
    algo = {"name": "dfw", "step": "line_search"}
    result = fwcli.solve(Variance(), algo, start=Measure([0.0]), stop={"iterations": 1})
    assert result.trace[0]["step"] == pytest.approx(0.5, abs=1e-4)


def test_a_step_to_an_infinite_objective_is_shortened():
    problem = fwcli.Deconvolution([0.0, 100.0, 100.0])
    result = fwcli.solve(problem, {"name": "dfw", "step": 1.0}, stop={"iterations": 3})
    assert all(np.isfinite(row["objective"]) for row in result.trace)


@given(st.integers(0, 10**6), st.floats(0.01, 2))
def test_merging_keeps_the_mass_and_the_mean(seed, radius):
    rng = np.random.default_rng(seed)
    measure = Measure(rng.normal(size=(12, 2)), rng.random(12))
    fewer = merged(measure, np.full(2, radius))
    assert fewer.weights.sum() == pytest.approx(1)
    assert fewer.weights @ fewer.atoms == pytest.approx(measure.weights @ measure.atoms)
