import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fwcli
from fwcli import Measure
from fwcli.core.parts import Algorithm, Step, Stop, Target
from fwcli.influence.exact import Exact
from fwcli.lmo import reuse
from fwcli.lmo.auto import Auto
from fwcli.runs.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from fwcli.solver import Observer, Solver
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


def adder(y):
    """The corrective step towards a given atom, with the memory of one run."""
    problem = fwcli.Deconvolution(y, 1.0, bounds=[[-20, 20]] * y.shape[1])
    step = Step(problem, 0, np.random.default_rng(0), Stop(gap=1e-9))

    def add(measure, atom):
        h, point = Exact().estimate(step, measure), np.array(atom, ndmin=2)
        target = Target.best_first(point, h.value(point), h.kind)
        return Corrective().apply(step, measure, h, target)

    return add, step.memory


@pytest.mark.parametrize("many", [1, 1000], ids=["updates", "newton"])
def test_an_atom_that_lost_its_weight_is_readmitted(monkeypatch, many):
    """Rows at ±2 prefer an atom at 0 to one at 3.8. But once −2 has an atom, 0 serves only 2."""
    monkeypatch.setattr(corrective, "MANY_ATOMS", many)
    add, _ = adder(np.array([[-2.0], [2.0]]))
    middle = add(Measure([3.8]), 0.0)
    assert middle.atoms.tolist() == [[0.0]]
    assert add(middle, -2.0).tidied().atoms.tolist() == [[-2.0], [3.8]]


@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_each_step_leaves_h_nowhere_negative_on_the_atoms_chosen_so_far(seed):
    rng = np.random.default_rng(seed)
    y = cloud(seed, 120, 6)
    atoms = np.vstack([y[:80], y[rng.integers(120, size=25)] + 0.3 * rng.normal(size=(25, 6))])
    (add, memory), updated = adder(y), 0
    measure = Measure(atoms[:80])
    for count, atom in enumerate(atoms[80:], 81):
        measure = add(measure, atom)
        updated += "hull.atoms" in memory
        assert influence(y, measure, atoms[:count]).min() > -1.1 * corrective.GAP_SHARE
    assert measure.weights.min() > 0 and measure.weights.sum() == pytest.approx(1)
    assert updated >= 20


def test_many_atoms_reach_the_optimum_that_sliding_finds(early):
    y = cloud(0)
    best = fwcli.solve(fwcli.Deconvolution(y, 1.0), stop={"gap": 1e-10})
    result = Solver(fwcli.Deconvolution(y, 1.0), FCFW, Stop(gap=1e-7, iterations=999)).run()
    assert "hull.atoms" in result._state.memory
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
    assert result._state.memory["lmo.age"][0] > 0
    assert result.gap >= -influence(y, result.measure, y).min()
