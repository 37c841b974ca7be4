import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from fwcli.problems.matching.sinkhorn import potentials


@given(
    seed=st.integers(0, 10**6),
    shape=st.tuples(st.integers(1, 30), st.integers(1, 30)),
    decades=st.floats(-2, 5),
    evenness=st.sampled_from([0.2, 1.0, 100.0]),
)
def test_the_plan_has_both_marginals_at_any_scale_of_cost(seed, shape, decades, evenness):
    rng = np.random.default_rng(seed)
    x, y = (rng.standard_normal((count, 2)) for count in shape)
    cost = 10**decades * np.square(x[:, None] - y).sum(axis=2)
    rows, columns = (rng.dirichlet(np.full(count, evenness)) for count in shape)
    u, v = potentials(cost, rows, columns, np.zeros(len(columns)))
    plan = np.outer(rows, columns) * np.exp(u[:, None] + v - cost)
    assert plan.sum(axis=1) == pytest.approx(rows, abs=1e-8)
    assert plan.sum(axis=0) == pytest.approx(columns, abs=1e-8)


def test_huge_costs_give_the_optimal_assignment():
    cost = 1e6 * np.random.default_rng(0).random((25, 25))
    even = np.full(25, 1 / 25)
    u, v = potentials(cost, even, even, np.zeros(25))
    exact = cost[linear_sum_assignment(cost)].mean() + np.log(25)
    assert even @ (u + v) == pytest.approx(exact, abs=1e-6)
