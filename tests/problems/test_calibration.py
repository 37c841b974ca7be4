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


def test_the_proof_finds_the_narrow_peak_that_reaches_the_target():
    problem = {"name": "calibration", "cost": "x + 5*exp(-(1e7*(x - 0.61803))^2)", "target": 9}
    result = fwcli.solve(problem | {"bounds": [0, 1]}, stop={"gap": 1e-3})
    assert (result.status, result.gap_kind) == ("converged", "proved")
    assert result.objective == pytest.approx((9 - 5.61803) ** 2, abs=1e-3)


def test_a_poor_measures_proved_gap_is_the_least_of_h():
    """At δ(0.5), h(x) = 2(0.25 − 2)(x² − 0.25), which is least at x = 1."""
    problem = {"name": "calibration", "cost": "x^2", "target": 2, "bounds": [0, 1]}
    result = fwcli.solve(problem, start=fwcli.Measure([0.5]), stop={"iterations": 0})
    assert result.gap_kind == "proved" and 2.625 <= result.gap <= 2.63
