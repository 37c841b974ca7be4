import numpy as np
import pytest
from scipy import stats


def parameters(result):
    return result.tables["parameters"].set_index("parameter")


def t_power(shift, degrees):
    critical = stats.t.isf(0.025, degrees)
    return stats.nct.sf(critical, degrees, shift) + stats.nct.sf(critical, degrees, -shift)


def test_a_factorials_power_is_that_of_skpr(solve):
    levels = {"a": [-1, 1], "b": [-1, 1], "c": list("xyz")}
    found = parameters(solve(levels=levels, model="linear", runs=12, sigma=2, effect=2))
    assert found["standard_error"]["a"] == pytest.approx(2 / np.sqrt(12))
    assert found["power"]["a"] == pytest.approx(0.8424665, abs=1e-7)


def test_errors_are_those_of_least_squares_in_the_users_units_and_coded(solve):
    result = solve(factors={"x": [150, 200]}, runs=6, sigma=3, effect={"x^2": 5})
    found, x = parameters(result), result.tables["run_sheet"]["x"].to_numpy()
    for name, values in (("standard_error", x), ("coded_standard_error", (x - 175) / 25)):
        errors = 3 * np.linalg.norm(np.linalg.pinv(values[:, None] ** np.arange(3)), axis=1)
        np.testing.assert_allclose(found[name], errors, rtol=1e-7)
    np.testing.assert_allclose(found["power"], [np.nan, np.nan, t_power(5 / errors[2], 3)])


def test_whole_plot_and_subplot_effects_have_their_own_errors(solve):
    plots = {"blocks": [2] * 6, "hard_to_change": ["w"], "variance_ratio": 2}
    found = parameters(solve(levels={"w": [-1, 1], "s": [-1, 1]}, model="~ w*s", effect=1, **plots))
    errors = np.sqrt([(1 + 2 * 2) / 12, 1 / 12])
    np.testing.assert_allclose(found["standard_error"][["w", "s"]], errors)
    np.testing.assert_allclose(found["power"][["w", "s"]], t_power(1 / errors, 4), rtol=1e-6)


def test_what_cannot_be_estimated_or_tested_is_left_empty(solve):
    found = parameters(solve(criterion="c", c="x", runs=2, effect=1))
    np.testing.assert_allclose(found["standard_error"], [np.nan, np.sqrt(0.5), np.nan])
    assert found["power"].isna().all()


def test_a_binary_response_has_a_wald_test(solve):
    logit = {"regressors": ["1"], "response": "binary", "parameters": {"a": 0}}
    found = parameters(solve(**logit, levels={"x": [0]}, runs=100, effect=0.5))
    assert found["standard_error"]["a"] == pytest.approx(0.2)
    assert found["power"]["a"] == pytest.approx(stats.norm.cdf([2.5 - 1.96, -4.46]).sum(), abs=1e-4)
