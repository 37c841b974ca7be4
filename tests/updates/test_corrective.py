import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fwcli
from fwcli import Measure
from fwcli.core.parts import Algorithm, Step, Stop, Target
from fwcli.engine.hull import Hull
from fwcli.engine.weights import refit
from fwcli.influence.exact import Exact
from fwcli.lmo import reuse
from fwcli.lmo.auto import Auto
from fwcli.runs.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from fwcli.solver.loop import Observer, Solver
from fwcli.updates import corrective
from fwcli.updates.corrective import Corrective

FCFW = Algorithm(Exact(), Auto(), Corrective())


def influence(y, measure, points):
    """h of Gaussian deconvolution with unit noise, from its formula."""

    def kernel(x):
        return np.exp(-0.5 * np.square(x[:, None] - y).sum(axis=2))

    return 1 - (kernel(points) / (measure.weights @ kernel(measure.atoms))).mean(axis=1)


def cloud(seed, count=24, dim=4):
    return np.random.default_rng(seed).normal(scale=2, size=(count, dim))


@pytest.fixture
def early(monkeypatch):
    """The ways meant for hundreds of atoms, on a few."""
    monkeypatch.setattr(corrective, "MANY_ATOMS", 3)
    monkeypatch.setattr(reuse, "MANY_MINIMA", 3)


@pytest.mark.parametrize("many", [1, 1000], ids=["updates", "newton"])
def test_an_atom_that_lost_its_weight_is_readmitted(monkeypatch, many):
    """Rows at ±2 prefer an atom at 0 to one at 3.8. But once −2 has an atom, 0 serves only 2."""
    monkeypatch.setattr(corrective, "MANY_ATOMS", many)
    y = np.array([[-2.0], [2.0]])
    problem = fwcli.Deconvolution(y, 1.0, bounds=[-9, 9])
    step = Step(problem, 0, np.random.default_rng(0), Stop(gap=1e-9))

    def add(measure, atom):
        h, point = Exact().estimate(step, measure), np.array([[atom]])
        target = Target.best_first(point, h.value(point), h.kind)
        return Corrective().apply(step, measure, h, target)

    middle = add(Measure([3.8]), 0.0)
    assert middle.atoms.tolist() == [[0.0]]
    assert add(middle, -2.0).tidied().atoms.tolist() == [[-2.0], [3.8]]


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_updates_leave_h_nowhere_negative_on_the_hull(seed):
    y, rng = cloud(seed, 40, 3), np.random.default_rng(seed)
    atoms = np.vstack([y[:10], y[rng.integers(40, size=50)] + 0.3 * rng.normal(size=(50, 3))])
    problem = fwcli.Deconvolution(y, 1.0)
    start = refit(problem, Measure(atoms[:10]), 1e-12).pruned()
    hull = Hull.factorised(problem, start, atoms[:0])
    for count, atom in enumerate(atoms[10:], 11):
        assert hull.refit(atom, 1.0, 1e-9, lambda: None)
        chosen = np.vstack([start.atoms, atoms[10:count]])
        assert influence(y, hull.measure, chosen).min() > -2e-9
    assert hull.measure.weights.min() > 0 and hull.measure.weights.sum() == pytest.approx(1)


def test_many_atoms_reach_the_optimum_that_sliding_finds(early):
    y = cloud(0)
    best = fwcli.solve(fwcli.Deconvolution(y, 1.0), stop={"gap": 1e-10})
    result = Solver(fwcli.Deconvolution(y, 1.0), FCFW, Stop(gap=1e-7, iterations=999)).run()
    assert "hull.atoms" in result.state.memory
    assert result.status == "converged"
    assert result.objective == pytest.approx(best.objective, abs=1e-7)
    assert influence(y, result.measure, best.atoms).min() > -1e-7


def test_a_run_on_many_atoms_resumes_to_the_same_numbers(early, tmp_path):
    class Keeper(Observer):
        def reached(self, state, trace):
            if state.iteration == 40:
                self.kept = Checkpoint(state, list(trace), {})

    def solver(observer=None):
        problem = fwcli.Deconvolution(cloud(1), 1.0)
        return Solver(problem, FCFW, Stop(iterations=70), observer=observer)

    whole = solver(keeper := Keeper()).run()
    write_checkpoint(tmp_path / "state.npz", keeper.kept)
    saved = read_checkpoint(tmp_path / "state.npz")
    assert {"hull.atoms", "lmo.minima"} <= saved.state.memory.keys()
    resumed = solver().resume(saved.state, saved.trace)
    assert [row["gap"] for row in resumed.trace] == [row["gap"] for row in whole.trace]
    assert resumed.weights.tolist() == whole.weights.tolist()


def test_a_run_cut_short_reports_the_gap_of_a_complete_search(early, monkeypatch):
    monkeypatch.setattr(reuse, "LEAST_SHARE", 0.0)
    monkeypatch.setattr(reuse, "REVISITED", 1)
    y = cloud(2)
    result = Solver(fwcli.Deconvolution(y, 1.0), FCFW, Stop(objective_calls=150)).run()
    assert result.state.memory["lmo.age"][0] > 0
    assert result.gap >= -influence(y, result.measure, y).min()
