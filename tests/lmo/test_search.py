import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fwcli
from fwcli import Box, Measure
from fwcli.engine.search.minima import Function, minima

ORACLES = ["auto", "grid", "multistart", "differential_evolution", "direct"]


class StyblinskiTang(fwcli.Problem):
    """J = ∫f dμ, where f has 2^dim local minima."""

    def __init__(self, dim):
        self.domain = Box([-5] * dim, [5] * dim)

    def cost(self, x):
        return (x**4 - 16 * x**2 + 5 * x).sum(axis=1) / 2

    def objective(self, measure):
        return measure.expect(self.cost)

    def influence(self, measure):
        return lambda points: self.cost(points) - self.objective(measure)


@pytest.mark.parametrize("lmo", ORACLES)
@pytest.mark.parametrize("dim", [1, 2, 4])
def test_the_gap_of_a_linear_functional_is_its_distance_from_the_global_minimum(lmo, dim):
    problem = StyblinskiTang(dim)
    least = dim * problem.cost(np.roots([2, 0, -16, 2.5]).real[:, None]).min()
    start = Measure(np.full((1, dim), 2.7))  # in the worst basin
    result = fwcli.solve(problem, "dfw", lmo=lmo, start=start, stop={"iterations": 0})
    assert result.gap == pytest.approx(problem.objective(start) - least, abs=1e-7)
    assert (result.gap_kind, result.status) == ("searched", "budget")


@pytest.mark.parametrize("lmo", [*ORACLES, "branch_and_bound"])
def test_every_oracle_leads_to_the_same_deconvolution(lmo):
    problem = {"name": "deconv", "n": 200}
    result = fwcli.solve(problem, lmo=lmo)
    assert (result.status, result.gap_kind) == ("converged", "proved")
    assert result.objective == pytest.approx(fwcli.solve(problem, "fcfw").objective, abs=1e-8)


def test_branch_and_bound_is_refused_where_nothing_bounds_h():
    with pytest.raises(fwcli.InputError, match="a bound on the influence function"):
        fwcli.solve(StyblinskiTang(1), lmo="branch_and_bound")
    with pytest.raises(fwcli.InputError, match="derivative-free"):
        fwcli.solve("deconv", "dffcfw", lmo="branch_and_bound")


@given(st.lists(st.floats(-2, 2), min_size=1, max_size=5), st.booleans())
def test_descent_on_a_bowl_ends_at_the_projection_of_its_centre(centre, smooth):
    box, stiffness = Box([-1] * len(centre), [1] * len(centre)), 1 + np.arange(len(centre))

    def both(points):
        return 1 + np.square(points - centre) @ stiffness, 2 * stiffness * (points - centre)

    starts = box.sample(3, np.random.default_rng(0))
    points, _ = minima(Function(lambda p: both(p)[0], box, both if smooth else None), starts)
    assert points == pytest.approx(np.clip([centre], -1, 1), abs=1e-6)
