import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fwcli
from fwcli.core.domain import Box
from fwcli.problems.response.incidents import Incidents
from fwcli.problems.response.profile import Profile, ResponseProfile

PAPER = ResponseProfile(
    Incidents.pooled(np.array([[0.5]]), Box(0, 1)), Profile(np.array([0, 0.5]), np.array([0, 1.0]))
)


def test_the_vehicle_waits_at_the_weighted_median(table):
    path = table(km=[9.0, 1.0, 2.5, 4.0, 100.0], calls=[1, 3, 2, 1, 2])
    result = fwcli.solve({"name": "response_time", "data": path, "weight_column": "calls"})
    assert result.status == "converged" and result.atoms.tolist() == [[2.5]]
    assert result.objective == pytest.approx((6.5 + 4.5 + 1.5 + 195) / 9)


def test_in_a_plane_it_waits_at_the_fermat_point(table):
    path = table(x=[-1, 1, 0], y=[0, 0, 5])
    result = fwcli.solve({"name": "response_time", "data": path})
    np.testing.assert_allclose(result.atoms, [[0, 3**-0.5]], atol=1e-5)


def test_a_squared_cost_moves_it_to_the_mean(table):
    result = fwcli.solve({"name": "response_time", "data": table(x=[0, 1, 8]), "power": 2})
    np.testing.assert_allclose(result.atoms, [[3]], atol=1e-5)


def test_the_papers_profile_is_approached_and_never_reached():
    coarse, fine = (fwcli.solve("response_profile", stop={"gap": gap}) for gap in (1e-3, 1e-5))
    assert fine.status == "converged" and fine.objective < coarse.objective / 10
    for result in coarse, fine:
        assert 1 / (24 * len(result.measure) ** 2) <= result.objective * (1 + 1e-6) <= result.gap


@pytest.mark.parametrize("count", [1, 2, 7, 50])
def test_evenly_spaced_distances_attain_the_bound(count):
    measure = fwcli.Measure(0.5 + (np.arange(count) + 0.5) / (2 * count))
    assert PAPER.objective(measure) == pytest.approx(1 / (24 * count**2))


@given(st.lists(st.tuples(st.floats(0, 1), st.floats(0.01, 1)), min_size=1, max_size=8))
def test_no_k_atoms_beat_the_bound(pairs):
    measure = fwcli.Measure(*zip(*pairs, strict=True))
    assert PAPER.objective(measure) >= 1 / (24 * len(pairs) ** 2) - 1e-15


def test_the_profile_and_its_derivatives_match_quadrature_for_many_incidents():
    rng = np.random.default_rng(0)
    incidents = Incidents.pooled(rng.random((5, 2)), Box([0, 0], [1, 1]), rng.random(5))
    knots, shares = np.array([0.1, 0.2, 0.4]), np.array([0.2, 0.9, 1.0])
    problem = ResponseProfile(incidents, Profile(knots, shares), speed=2.0)
    measure, line = fwcli.Measure(rng.random((4, 2)), rng.random(4)), np.linspace(0, 1, 200_001)
    times = np.linalg.norm(measure.atoms[:, None] - incidents.points, axis=2) / 2
    curves = (times[:, None, :] <= line[:, None]) @ incidents.shares
    excess = measure.weights @ curves - np.interp(line, knots, shares, left=0)
    assert problem.objective(measure) == pytest.approx(np.mean(excess**2), abs=1e-5)
    relative = curves - measure.weights @ curves
    influence = problem.influence(measure)(measure.atoms)
    np.testing.assert_allclose(influence, 2 * relative @ excess / len(line), atol=2e-5)
    curvature = problem.restrict(measure.atoms).curvature(measure.weights)
    move = np.array([1, -1, 2, -2])
    assert move @ curvature @ move == pytest.approx(2 * np.mean((move @ curves) ** 2), rel=1e-3)


@pytest.mark.parametrize(
    "setting", [{"times": [1, 0.5]}, {"shares": [0, 0.9]}, {"shares": [1]}, {"speed": 0}]
)
def test_an_impossible_profile_is_refused_by_name(setting):
    with pytest.raises(fwcli.InputError, match=f"problem.{next(iter(setting))} is"):
        fwcli.solve({"name": "response_profile"} | setting)
