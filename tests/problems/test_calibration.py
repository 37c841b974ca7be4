import numpy as np
import pytest

import fwcli


def test_a_target_in_the_range_of_the_cost_is_met():
    result = fwcli.solve("calibration")
    assert result.status == "converged" and result.objective < 1e-20
    assert result.measure.expect(lambda x: x * np.sin(x)) == pytest.approx(1)


def test_a_target_out_of_reach_puts_all_mass_at_the_greatest_cost():
    problem = {"cost": "x1 - (x2 - 0.3)^2", "target": 3, "bounds": [[0, 1], [0, 1]]}
    result = fwcli.solve({"name": "calibration"} | problem)
    assert result.objective == pytest.approx(4)
    np.testing.assert_allclose(result.atoms, [[1, 0.3]], atol=1e-5)


def test_a_cost_that_is_undefined_in_the_domain_is_refused_with_the_point():
    with pytest.raises(fwcli.InputError, match="not finite at x = 0"):
        fwcli.solve({"name": "calibration", "cost": "log(x)"})
