import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fwcli.engine.function import differences, loops


@given(st.lists(st.sampled_from([0.0, 1e-4, 0.3, 1.0]), min_size=3, max_size=3))
def test_a_quadratic_is_differenced_exactly_without_leaving_the_box(point):
    point, matrix = np.array(point), np.array([[2.0, 1, -3], [1, 0, 4], [-3, 4, 5]])

    def rises(shifts):
        moved = point + shifts
        assert ((moved >= 0) & (moved <= 1)).all()
        return ((moved @ matrix * moved).sum(axis=1) - point @ matrix @ point) / 2

    slopes, hessian = differences(rises, np.full(3, 0.01), point, 1 - point)
    np.testing.assert_allclose(slopes, matrix @ point, atol=1e-10)
    np.testing.assert_allclose(hessian, matrix, atol=1e-8)


@pytest.mark.parametrize(
    ("function", "looping"),
    [(lambda x: np.exp(-x).clip(0), False), (np.vectorize(lambda x: math.exp(-x)), True)],
)
def test_a_loop_over_the_points_is_told_from_array_arithmetic(function, looping):
    assert loops(lambda copies: function(np.ones(5 * copies))) == looping
