"""What every registered problem promises, checked on its default instance."""

import functools

import numpy as np
import pytest

from fwcli.core.measure import Measure
from fwcli.core.problem import offers
from fwcli.inputs.sources import Files
from fwcli.registry.catalogue import options
from fwcli.registry.job import assemble

# Beside each default instance, those that take another path through the code.
VARIANTS = {
    "two_layer_net, relu": {"name": "two_layer_net", "activation": "relu"},
    "response_time, plane": {"name": "response_time", "power": 1.5, "bounds": [[-3, 3], [0, 4]]},
    "pmeans, many": {"name": "pmeans", "responders": 10},
    "volunteers, fast": {"name": "volunteers", "speed": 40},
    "interaction, plane": {"name": "interaction", "bounds": [[-1, 1], [0, 3]]},
    "moments, entropy": {"name": "moments", "entropy_bandwidth": 0.1},
    "moments, deconv": {"name": "moments", "base": "deconv", "constraints": ["2 <= x <= 3"]},
}
STUDIES = {name: name for name in options("problem")} | VARIANTS


@functools.cache
def instance(name):
    """The problem that an algorithm's parts work on."""
    problem = assemble({"problem": STUDIES[name]}, Files).problem
    return problem.stand_in({}) if offers(problem, "stand_in") else problem


def having(capability):
    return pytest.mark.parametrize("name", [n for n in STUDIES if offers(instance(n), capability)])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def spread(problem, rng, count=30):
    """A measure with uneven weights, at which J is finite."""
    atoms = problem.domain.sample(count, rng)
    return problem.start(rng).mix(Measure(atoms, rng.uniform(1, 2, count)), 0.5)


def assert_close(found, expected, share):
    """To within a share of the largest entry expected."""
    assert np.abs(expected).max() > 0
    np.testing.assert_allclose(found, expected, rtol=0, atol=share * np.abs(expected).max())


@pytest.mark.parametrize("name", STUDIES)
def test_the_start_lies_in_the_domain_and_has_a_finite_value(name, rng):
    problem = instance(name)
    start = problem.start(rng)
    np.testing.assert_allclose(problem.domain.project(start.atoms), start.atoms)
    assert np.isfinite(problem.objective(start))


@pytest.mark.parametrize("name", STUDIES)
def test_the_value_depends_on_the_measure_and_not_on_how_it_is_written(name, rng):
    problem = instance(name)
    measure = spread(problem, rng)
    twice = Measure(np.vstack([measure.atoms[::-1]] * 2), np.tile(measure.weights[::-1], 2))
    assert problem.objective(twice) == pytest.approx(problem.objective(measure), rel=1e-8)


@pytest.mark.parametrize("name", [name for name in STUDIES if instance(name).convex])
def test_a_problem_that_claims_convexity_lies_below_its_chords(name, rng):
    problem = instance(name)
    for _ in range(3):
        ends = spread(problem, rng, 2), spread(problem, rng, 2)
        chord = problem.objectives(ends).mean()
        assert problem.objective(ends[0].mix(ends[1], 0.5)) <= chord + 1e-10 * abs(chord)


@having("influence")
def test_influence_is_the_derivative_towards_a_dirac(name, rng):
    problem, step = instance(name), 1e-5
    measure, points = spread(problem, rng), problem.domain.sample(5, rng)

    def towards(length):
        return problem.objectives([measure.mix(Measure.dirac(x), length) for x in points])

    difference = (4 * towards(step) - towards(2 * step) - 3 * towards(0.0)) / (2 * step)
    assert_close(problem.influence(measure)(points), difference, 1e-4)


@having("influence")
def test_influence_has_zero_mean_under_the_measure(name, rng):
    measure = spread(instance(name), rng)
    values = instance(name).influence(measure)(measure.atoms)
    assert abs(measure.weights @ values) <= 1e-9 * np.abs(values).max()


@having("gradient")
def test_the_gradient_is_the_slope_of_the_influence(name, rng):
    problem, step = instance(name), 1e-6
    measure, points = spread(problem, rng), problem.domain.sample(8, rng)
    influence, direction = problem.influence(measure), rng.standard_normal(points.shape)
    values, gradients = problem.gradient(measure)(points)
    change = influence(points + step * direction) - influence(points - step * direction)
    assert_close(values, influence(points), 1e-8)
    assert_close((gradients * direction).sum(axis=1), change / (2 * step), 1e-4)


@having("restrict")
def test_the_restriction_to_fixed_atoms_has_the_derivatives_of_the_objective(name, rng):
    problem, step = instance(name), 1e-6
    measure = spread(problem, rng)
    restricted, weights = problem.restrict(measure.atoms), measure.weights
    assert restricted.value(weights) == pytest.approx(problem.objective(measure), rel=1e-9)

    def centred(values):
        return values - weights @ values

    slope = centred(restricted.slope(weights))
    assert_close(slope, problem.influence(measure)(measure.atoms), 1e-8)
    move = weights * centred(rng.standard_normal(len(weights)))
    change = restricted.slope(weights + step * move) - restricted.slope(weights - step * move)
    bend = centred(restricted.curvature(weights) @ move)
    scale = np.abs(slope).max() + np.abs(bend).max()
    np.testing.assert_allclose(bend, centred(change) / (2 * step), rtol=0, atol=1e-6 * scale)


@having("sample")
def test_sampling_is_unbiased_for_the_objective_and_the_influence(name, rng):
    problem, batches = instance(name), 150
    measure, points = spread(problem, rng), problem.domain.sample(4, rng)

    def observed(one):
        return np.append(one.objective(measure), one.influence(measure)(points))

    draws = np.array([observed(problem.sample(40, rng)) for _ in range(batches)])
    error = draws.std(axis=0, ddof=1) / np.sqrt(batches)
    assert error[0] > 0
    assert (np.abs(draws.mean(axis=0) - observed(problem)) <= 4.5 * error + 1e-12).all()


@having("prove")
def test_no_point_lies_below_a_proved_bound(name, rng):
    problem = instance(name)
    measure = spread(problem, rng)
    certificate = problem.prove(measure, 1e-6)
    least = problem.influence(measure)(problem.domain.sample(2000, rng)).min()
    assert certificate.kind == "proved"
    assert -least <= certificate.gap


# A user's own objective has only the pictures that every run has.
@pytest.mark.parametrize("name", [name for name in STUDIES if name != "custom"])
def test_a_problem_has_a_picture_of_its_own(name, rng):
    problem = assemble({"problem": STUDIES[name]}, Files).problem
    views = problem.views(spread(problem, rng))
    assert views and all(view.layers or view.panels for view in views)
    assert len({view.name for view in views}) == len(views)
