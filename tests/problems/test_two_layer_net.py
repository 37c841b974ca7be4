import numpy as np
import pytest

import fwcli


def test_the_default_fit_reaches_the_noise_level():
    result = fwcli.solve("two_layer_net")
    assert result.status == "converged"
    assert result.objective == pytest.approx(0.1**2, rel=0.3)


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_a_teacher_is_learnt_from_a_table_in_any_units(table, unit):
    inputs = np.random.default_rng(0).normal([500, 0], [100, 0.01], (60, 2))
    response = unit * (7 + np.tanh((inputs[:, 0] - 500) / 100 - 80 * inputs[:, 1]))
    path = table(u=inputs[:, 0], price=response, v=inputs[:, 1])
    result = fwcli.solve({"name": "two_layer_net", "data": path, "response_column": "price"})
    details, (amplitudes, *slopes, biases) = result.details, result.atoms.T
    standard = (inputs - details["input_means"]) / details["input_scales"]
    fitted = np.tanh(standard @ slopes + biases) @ (amplitudes * result.weights)
    risk = np.mean((details["response_mean"] + fitted - response) ** 2)
    assert result.status == "converged" and risk == pytest.approx(result.objective, rel=1e-4)
    assert risk <= 1e-4 * response.var()


def test_a_table_needs_its_response_named(table):
    with pytest.raises(fwcli.InputError, match="problem.response_column"):
        fwcli.solve({"name": "two_layer_net", "data": table(x=[1, 2], y=[3, 4])})
