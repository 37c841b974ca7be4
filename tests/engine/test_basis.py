import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st

from fwcli.engine.weights.basis import Basis


@given(st.integers(0, 10**6), st.integers(1, 5))
def test_pivots_on_columns_of_any_size_reach_the_optimum_that_highs_finds(seed, rows):
    rng = np.random.default_rng(seed)
    columns = np.vstack([np.eye(rows), np.c_[np.ones(30), rng.normal(size=(30, rows - 1))]])
    costs = np.append(np.full(rows, 50.0), rng.normal(size=30))
    best = scipy.optimize.linprog(costs, A_eq=columns.T, b_eq=np.eye(rows)[0]).fun
    sizes = np.append(np.ones(rows), 10.0 ** rng.uniform(-40, 40, 30))
    basis, held = Basis(rows), np.arange(rows)
    while (prices := costs - columns @ basis.duals((costs * sizes)[held])).min() < -1e-11:
        entering = prices.argmin()
        held[basis.enter(columns[entering] * sizes[entering], np.zeros(rows, bool))] = entering
    assert (basis.amounts() >= 0).all()
    assert basis.amounts() @ (costs * sizes)[held] == pytest.approx(best, abs=1e-9)
