"""A user's own functions under every algorithm."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fwcli
from fwcli.lmo.gradient import differenced
from fwcli.registry.catalogue import options

CENTRE = np.array([0.3, -2.0, 40.0])


def squares(atoms, weights):
    """E(x − Y)² less its least value, for Y uniform on [0, 1]."""
    return weights @ (atoms[:, 0] - 0.5) ** 2


def exact(atoms, weights, points):
    return (points[:, 0] - 0.5) ** 2


def sampled(atoms, weights, points, seed):
    return (points[:, 0] - np.random.default_rng(seed).random()) ** 2


def simulated(atoms, weights, seed):
    return weights @ sampled(atoms, weights, atoms, seed)


@pytest.mark.parametrize("algo", options("algo"))
def test_every_algorithm_lowers_j_from_a_plain_influence_function(algo):
    start = fwcli.Measure([0.0, 0.1, 0.95])
    result = fwcli.minimize(squares, [0, 1], exact, algo=algo, start=start, stop={"iterations": 4})
    assert result.objective < 0.97 * squares(start.atoms, start.weights)
    assert result.objective <= result.gap + 1e-12


@pytest.mark.parametrize(
    "algo",
    [
        {"name": "sfw", "offset": 0},
        {"name": "fcsfw"},
        {"name": "sfw_fixed", "m": 40, "step": 0.6},
        {"name": "wfw", "batch": 40, "particles": 10},
    ],
    ids=lambda algo: algo["name"],
)
def test_an_influence_function_with_a_seed_is_a_sampling_oracle(algo):
    seeds = set()

    def oracle(atoms, weights, points, seed):
        seeds.add(seed)
        return sampled(atoms, weights, points, seed)

    result = fwcli.minimize(squares, [0, 1], oracle, algo=algo, stop={"iterations": 6})
    assert len(seeds) > 200 and result.gap_kind == "estimated"
    assert result.objective < 1 / 12 / 8  # one draw's optimum has 1/12 on average


def test_a_random_j_is_valued_on_fresh_seeds_and_has_no_exact_gap():
    algo = {"interval_samples": 2000}
    problem = {"name": "custom", "objective": simulated, "influence": sampled, "bounds": [0, 1]}
    result = fwcli.solve(problem, algo, stop={"iterations": 5}, diagnostics=True)
    low, high = result.details["objective_interval"]
    assert low < 1 / 12 + squares(result.atoms, result.weights) < high < low + 0.02
    assert result.objective == pytest.approx((low + high) / 2)
    assert "m" in result.trace[0] and "exact_gap" not in result.trace[0]


@pytest.mark.parametrize("replications", [None, 2])
def test_an_algorithm_that_expects_an_exact_h_claims_nothing_of_a_random_one(replications):
    settings = {"algo": "fcfw", "replications": replications, "stop": {"iterations": 3}}
    result = fwcli.minimize(simulated, [0, 1], sampled, **settings)
    assert result.status != "converged" and result.gap_kind == "estimated"
    assert any("influence function is random" in note for note in result.notes)


def test_a_seed_that_defaults_to_none_gives_the_exact_h_only_if_that_repeats():
    def either(atoms, weights, points, seed=None):
        given = atoms, weights, points
        return exact(*given) if seed is None else sampled(*given, seed)

    def always_random(atoms, weights, points, seed=None):
        return sampled(atoms, weights, points, seed)

    assert fwcli.minimize(squares, [0, 1], either).status == "converged"
    assert fwcli.minimize(squares, [0, 1], always_random, stop={"iterations": 1}).trace[0]["m"]


@pytest.mark.parametrize("gradient", [None, lambda a, w, x: 2 * (x - CENTRE)])
def test_particles_find_a_far_point_in_an_unbounded_domain(gradient):
    def influence(atoms, weights, points):
        return np.square(points - CENTRE).sum(axis=1)

    result = fwcli.minimize(
        lambda a, w: w @ influence(a, w, a), influence=influence, gradient=gradient, dim=3
    )
    assert result.status == "converged" and np.abs(result.atoms - CENTRE).max() < 1e-4


def test_a_gradient_of_the_wrong_shape_is_refused():
    with pytest.raises(fwcli.RunError, match=r"Return shape \(200, 2\)"):
        fwcli.minimize(squares, None, exact, gradient=lambda a, w, x: x.T, dim=2)


def test_a_wrong_influence_function_ends_with_no_claim():
    result = fwcli.minimize(squares, [0, 1], lambda a, w, x: 0 * x[:, 0])
    assert result.status == "stalled" and np.isnan(result.gap)
    assert any("h does not match J" in note for note in result.notes)


@given(st.integers(1, 4), st.floats(1e-3, 1e3), st.integers(0, 99))
def test_differences_give_the_gradient_and_never_leave_the_box(dim, side, seed):
    box = fwcli.Box(np.zeros(dim), np.full(dim, side))
    points = box.project(np.random.default_rng(seed).uniform(-side, 2 * side, (7, dim)))

    def influence(x):
        assert np.array_equal(box.project(x), x)
        return np.sin(x / side).sum(axis=1)

    slopes = differenced(influence, box)(points)[1]
    assert slopes * side == pytest.approx(np.cos(points / side), abs=1e-6)
