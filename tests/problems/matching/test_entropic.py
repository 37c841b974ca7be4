import numpy as np
import pytest
from scipy.special import rel_entr

import fwcli
from fwcli import Box, Measure
from fwcli.core.domain import lattice
from fwcli.problems.matching.entropic import EntropicDeconvolution
from fwcli.problems.matching.sample import Sample


def transport(points, sigma, weights=None):
    data = Measure(points, weights)
    return EntropicDeconvolution(Sample(data, Box.around(data.atoms)), sigma)


@pytest.mark.parametrize("atoms, rows", [(7, 30), (30, 7)])
def test_objective_and_gradient_agree_with_pot(atoms, rows):
    ot = pytest.importorskip("ot")
    rng, sigma = np.random.default_rng(1), 0.7
    measure = Measure(rng.standard_normal((atoms, 3)), rng.random(atoms))
    problem = transport(2 * rng.standard_normal((rows, 3)), sigma, rng.random(rows))
    a, b, y = measure.weights, problem.data.weights, problem.data.points
    cost = ot.dist(measure.atoms, y) / 2
    plan = ot.sinkhorn(a, b, cost, sigma**2, numItermax=100_000, stopThr=1e-13)
    value = (plan * cost).sum() + sigma**2 * rel_entr(plan, np.outer(a, b)).sum()
    assert problem.objective(measure) == pytest.approx(value, abs=1e-10)
    slopes = problem.gradient(measure)(measure.atoms)[1]
    assert slopes == pytest.approx(measure.atoms - plan @ y / a[:, None], abs=1e-9)


@pytest.mark.parametrize("algo", ["sliding", "fcfw"])
def test_the_minimum_is_the_variance_times_that_of_deconv_without_its_constant(algo):
    rng, sigma = np.random.default_rng(2), 0.8
    y = rng.choice([-1.5, 1.0], 40) + sigma * rng.standard_normal(40)
    likelihood = fwcli.solve(fwcli.Deconvolution(y, sigma))
    result = fwcli.solve(transport(y, sigma), algo, stop={"gap": 1e-7})
    assert result.status == "converged"
    constant = 0.5 * np.log(2 * np.pi * sigma**2)
    assert result.objective == pytest.approx(sigma**2 * (likelihood.objective - constant), abs=1e-7)


def test_rows_far_apart_each_get_their_own_atom():
    result = fwcli.solve(transport([0.0, 40.0, 1e4], 1.0))
    assert result.status == "converged"
    assert result.atoms[:, 0] == pytest.approx([0, 40, 1e4])
    assert result.objective == pytest.approx(np.log(3), abs=1e-7)


@pytest.mark.parametrize("dim", [1, 2])
def test_the_proved_gap_bounds_h_closely_on_unsorted_and_repeated_rows(dim):
    rng = np.random.default_rng(3)
    problem = transport(np.tile(2 * rng.standard_normal((15, dim)), (2, 1)), 0.9, rng.random(30))
    measure = Measure(problem.domain.sample(6, rng))
    seen = -problem.influence(measure)(lattice(problem.domain, 300)).min()
    assert seen <= problem.prove(measure, 1e-8).gap <= 1.1 * seen


def test_a_warm_start_does_not_change_the_answer():
    rng = np.random.default_rng(4)
    problem = transport(rng.standard_normal((20, 2)), 0.5)
    before, atoms = Measure(rng.standard_normal((30, 2))), 3 + rng.standard_normal((30, 2))
    problem.carry(before, warm := Measure(atoms))
    assert problem.objective(warm) == pytest.approx(problem.objective(Measure(atoms)), abs=1e-11)


def test_an_outlier_costs_the_other_rows_no_precision():
    near, far = (
        transport([0, 0.5, 1, 1.2, out], 1.0).objective(Measure([0.3, 0.9, out], [2, 2, 1]))
        for out in (40, 1e6)
    )
    assert far == pytest.approx(near, abs=1e-9)


def test_shifted_data_give_the_same_objective():
    y, atoms = np.arange(8.0) / 2, np.array([0.5, 2.0, 3.0])
    near, far = (transport(y + at, 1.0).objective(Measure(atoms + at)) for at in (0, 1e9))
    assert far == pytest.approx(near, abs=1e-12)
