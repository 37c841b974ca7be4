"""h and its gradient from PyTorch and JAX, against their formulas."""

import importlib
from pathlib import Path

import numpy as np
import pytest

import fwcli
from fwcli.inputs.sources import Files
from fwcli.problems.custom import CustomSettings

ROWS = np.array([[0.0, 1.0], [2.0, -1.0], [0.5, 0.5]])


@pytest.fixture(params=["torch", "jax"])
def framework(request):
    """Its name, and its module of array functions."""
    pytest.importorskip(request.param)
    return request.param, importlib.import_module({"jax": "jax.numpy"}.get(request.param, "torch"))


def built(name, objective):
    sources = Files(np.random.default_rng(0), {"python:f": objective})
    return CustomSettings("python:f", autodiff=name, dim=2).build(sources)


def test_a_likelihood_written_in_logarithms_gets_its_h_and_gradient(framework):
    name, xp = framework

    def objective(atoms, weights):
        logs = xp.log(weights) - ((xp.asarray(ROWS)[:, None] - atoms) ** 2).sum(2) / 2
        top = xp.amax(logs, 1)
        return -(top + xp.log(xp.exp(logs - top[:, None]).sum(1))).mean()

    rng = np.random.default_rng(1)
    measure, points = fwcli.Measure(rng.normal(size=(4, 2)), rng.random(4)), rng.normal(size=(9, 2))
    density = np.exp(-np.square(ROWS[:, None] - measure.atoms).sum(2) / 2) @ measure.weights
    ratios = np.exp(-np.square(ROWS[:, None] - points).sum(2) / 2) / density[:, None]
    problem = built(name, objective)
    values, slopes = problem.gradient(measure)(points)
    assert problem.objective(measure) == pytest.approx(-np.log(density).mean(), abs=1e-13)
    assert values == pytest.approx(1 - ratios.mean(0), abs=1e-12)
    assert slopes == pytest.approx(
        (ratios[..., None] * (points - ROWS[:, None])).mean(0), abs=1e-12
    )


def test_a_norm_that_has_no_derivative_at_zero_and_a_branch_are_differentiated(framework):
    name, xp = framework

    def objective(atoms, weights):
        spread = weights @ xp.sqrt(((atoms[:, None] - atoms) ** 2).sum(2)) @ weights
        return spread if spread > 0 else 0 * spread

    slopes = built(name, objective).gradient(fwcli.Measure(ROWS[:2]))(ROWS[2:])[1]
    away = ROWS[2] - ROWS[:2]
    assert slopes[0] == pytest.approx((away.T / np.linalg.norm(away, axis=1)).sum(1), abs=1e-7)


def test_sliding_finds_the_two_atoms_of_greatest_variance(framework):
    def objective(atoms, weights):
        mean = weights @ atoms[:, 0]
        return 10 * (mean - 0.3) ** 2 - (weights @ atoms[:, 0] ** 2 - mean**2)

    result = fwcli.minimize(objective, [0, 1], autodiff=framework[0])
    assert (result.status, result.gap_kind) == ("converged", "searched")
    assert result.weights == pytest.approx([15 / 22, 7 / 22], abs=1e-7)


def test_a_seed_makes_a_sampling_oracle_of_the_derivative():
    pytest.importorskip("torch")

    def objective(atoms, weights, seed):
        return weights @ (atoms[:, 0] - np.random.default_rng(seed).random()) ** 2

    sample = built("torch", objective).sample(3, np.random.default_rng(0))
    centre = np.mean([np.random.default_rng(seed).random() for seed in sample.seeds])
    slopes = sample.gradient(fwcli.Measure(ROWS))(ROWS)[1]
    assert slopes[:, 0] == pytest.approx(2 * (ROWS[:, 0] - centre))


def test_the_example_puts_three_tenths_of_its_particles_in_the_smaller_cluster():
    pytest.importorskip("torch")
    energy = f"{Path(__file__).parents[2]}/examples/cloud.py:energy"
    algo = {"name": "wfw", "particles": 40}
    result = fwcli.minimize(energy, autodiff="torch", dim=20, algo=algo, stop={"iterations": 25})
    assert result.objective < result.trace[0]["objective"] / 8
    assert result.weights @ (result.atoms.mean(axis=1) > 1.5) == pytest.approx(0.3, abs=0.03)


def test_a_value_that_has_left_the_graph_is_refused():
    pytest.importorskip("torch")
    with pytest.raises(fwcli.RunError, match="must return a tensor"):
        fwcli.minimize(lambda a, w: (w @ a[:, 0]).item(), [0, 1], autodiff="torch")
