import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fwcli
from fwcli.inputs.sources import Files
from fwcli.problems.custom import hidden_atoms
from fwcli.registry.job import assemble
from fwcli.solver import Observer, Solver

SQUARE = [[0, 1], [0, 1]]
NOISY = {"name": "custom", "objective": "objective", "bounds": [0, 1]}
HIDDEN = np.array([[0.2, 0.3], [0.5, 0.8], [0.8, 0.4]])


class Guarded(fwcli.Problem):
    """Counts values of J, and has nothing else that works."""

    domain = fwcli.Box([0, 0], [1, 1])
    calls = 0

    def objective(self, measure):
        self.calls += 1
        assert (measure.weights >= 0).all() and measure.weights.sum() == pytest.approx(1)
        assert ((measure.atoms >= 0) & (measure.atoms <= 1)).all()
        return hidden_atoms(measure.atoms, measure.weights)

    def forbidden(self, *arguments):
        raise AssertionError("dffcfw asked for more than a value")

    influence = gradient = restrict = search = candidates = slide = certify = prove = forbidden


@pytest.mark.parametrize(("estimator", "error"), [("refined", 1e-12), ("paper", 1e-2)])
def test_dffcfw_gets_values_of_j_and_nothing_else(estimator, error):
    problem = Guarded()
    result = fwcli.solve(problem, "dffcfw", estimator=estimator, stop={"objective_calls": 8000})
    assert result.objective < error
    assert result.objective_calls == problem.calls


@pytest.mark.parametrize("seed", range(5))
def test_the_main_job_is_confirmed_at_a_true_gap_of_1e_6_within_5000_calls(seed):
    result = fwcli.solve("deconv", "dffcfw", seed=seed, diagnostics=True)
    assert (result.status, result.gap_kind) == ("converged", "estimated")
    y = result.tables["data"]["y"].to_numpy()
    density = result.weights @ np.exp(-((y - result.atoms) ** 2) / 2)
    line = np.linspace(y.min(), y.max(), 4001)[:, None]
    on_the_rows = (np.exp(-((y - line) ** 2) / 2) / density).mean(axis=1).max() - 1
    assert on_the_rows - 1e-12 <= result.details["exact_gap"] <= 1e-6
    assert result.objective_calls <= 5000


def test_diagnostics_are_never_fed_back():
    runs = [fwcli.solve({"n": 100}, "dffcfw", diagnostics=flag) for flag in (False, True)]
    assert np.array_equal(runs[0].atoms, runs[1].atoms)


@pytest.mark.parametrize(("factor", "shift"), [(1, 0), (1e6, 1e3), (1e-9, 0)])
def test_hidden_atoms_are_recovered_whatever_the_units_of_j(factor, shift):
    result = fwcli.minimize(lambda a, w: factor * hidden_atoms(a, w) + shift, SQUARE)
    assert result.status == "converged"
    assert result.atoms == pytest.approx(HIDDEN, abs=1e-6)
    assert result.weights == pytest.approx([0.5, 0.3, 0.2], abs=1e-6)
    assert result.objective_calls < 20_000


def test_a_cubic_design_sits_at_legendre_points_though_j_is_often_infinite():
    def criterion(atoms, weights):
        rows = np.vander(atoms[:, 0], 4)
        return np.inf if len(rows) < 4 else -np.linalg.slogdet(rows.T * weights @ rows)[1]

    result = fwcli.minimize(criterion, [-1, 1])
    assert result.atoms[:, 0] == pytest.approx([-1, -(0.2**0.5), 0.2**0.5, 1], abs=1e-5)


def test_a_forbidden_region_is_stepped_back_from_even_at_the_start():
    def objective(atoms, weights):
        return np.inf if atoms.max() > 0.4 else weights @ (atoms[:, 0] - 0.5) ** 2

    result = fwcli.minimize(objective, [0, 1], stop={"objective_calls": 4000})
    assert result.objective == pytest.approx(0.01, abs=1e-4)


def test_atoms_slide_along_the_edges_of_a_simplex():
    terms = ["a", "b", "c", "a*b", "a*c", "b*c"]
    problem = {"name": "design", "region": "simplex", "factors": terms[:3], "regressors": terms}
    result = fwcli.solve(problem, "dffcfw")
    assert result.weights == pytest.approx(np.full(6, 1 / 6), abs=1e-5)  # Scheffé's lattice
    assert 2 * result.atoms == pytest.approx(np.round(2 * result.atoms), abs=1e-4)


def test_many_variables_are_handled_without_a_full_hessian():
    centres = np.random.default_rng(0).uniform(-1, 1, (14, 9))

    def objective(atoms, weights):
        points, signed = np.vstack([atoms, centres]), np.append(weights, np.full(14, -1 / 14))
        return signed @ np.exp(-np.square(points[:, None] - points).sum(axis=2)) @ signed

    start = fwcli.Measure(np.clip(centres + 0.2, -1, 1))
    result = fwcli.minimize(objective, [[-1, 1]] * 9, start=start, stop={"objective_calls": 9000})
    assert result.objective < 1e-3 * objective(start.atoms, start.weights)


def test_the_papers_algorithm_adds_one_atom_and_moves_none():
    start = fwcli.Measure(HIDDEN[:2] + 0.01)
    result = fwcli.minimize(
        hidden_atoms, SQUARE, estimator="paper", start=start, stop={"iterations": 1}
    )
    assert len(result.weights) == 3
    assert {*map(tuple, start.atoms)} < {*map(tuple, result.atoms)}
    # Fully corrected: J is quadratic in the weights, so their optimum solves a linear system.
    points = np.vstack([result.atoms, HIDDEN])
    kernel = np.exp(-np.square(points[:3, None] - points).sum(axis=2) / 0.08)
    assert np.ptp(kernel @ np.append(result.weights, [-0.5, -0.3, -0.2])) < 1e-7


@settings(max_examples=15)
@given(st.integers(3, 900), st.integers(1, 3), st.booleans())
def test_the_budget_is_never_exceeded(budget, replications, random):
    calls = []

    def objective(atoms, weights, seed):
        calls.append(seed)
        return hidden_atoms(atoms, weights) + random * seed / 2**31

    stop = {"objective_calls": budget}
    result = fwcli.minimize(objective, SQUARE, replications=replications, stop=stop)
    assert result.objective_calls == len(calls) <= budget


def test_a_budget_that_ends_inside_an_update_keeps_its_progress():
    result = fwcli.solve("custom", stop={"objective_calls": 150})
    assert result.status == "budget"
    assert result.objective < 0.1 * result.trace[-1]["objective"]
    assert result.objective == pytest.approx(hidden_atoms(result.atoms, result.weights))


@pytest.mark.parametrize(
    ("problem", "estimator"), [({"n": 100}, "refined"), ({"n": 100}, "paper"), (NOISY, "refined")]
)
def test_resuming_from_any_iteration_gives_the_same_atoms(problem, estimator):
    def objective(atoms, weights, seed):
        return weights @ np.abs(atoms[:, 0] - np.random.default_rng(seed).random())

    config = {"problem": problem, "algo": "dffcfw", "estimator": estimator}
    states, observer = [], Observer()
    observer.reached = lambda state, trace: states.append(state)

    def solver(observer=None):
        stop = {"stop": {"iterations": 3, "gap": 0}}
        job = assemble(config | stop, lambda rng: Files(rng, {"objective": objective}))
        return Solver(job.problem, job.algorithm, job.stop, observer=observer)

    whole = solver(observer).run()
    for state in states[1:]:
        resumed = solver().resume(state, whole.trace)
        assert np.array_equal(resumed.atoms, whole.atoms)
        assert resumed.objective_calls == whole.objective_calls
