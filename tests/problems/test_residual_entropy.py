import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fwcli


@given(st.floats(0, 100), st.floats(1e-3, 1e3), st.sampled_from(["sliding", "fcfw"]))
def test_the_optimum_puts_one_over_e_at_the_upper_end(low, length, algo):
    result = fwcli.solve({"name": "residual_entropy", "bounds": [low, low + length]}, algo)
    assert (result.status, result.gap_kind) == ("converged", "proved")
    assert result.objective == pytest.approx(-length / np.e, rel=1e-9)
    assert result.atoms[[0, -1], 0].tolist() == [low, low + length]
    np.testing.assert_allclose(result.weights[[0, -1]], [1 - 1 / np.e, 1 / np.e], atol=1e-6)


def test_a_start_with_no_mass_at_the_upper_end_reaches_it():
    result = fwcli.solve("residual_entropy", start=fwcli.Measure([0.2]))
    assert result.objective == pytest.approx(-1 / np.e)
