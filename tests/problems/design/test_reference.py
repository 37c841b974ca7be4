"""Published and closed-form optimal designs."""

import numpy as np
import pytest

FORMULAS = {
    "michaelis_menten": {"model": "V*x1/(K+x1)"},
    "logistic": {"model": "1/(1+exp(-b*(x1-a)))", "response": "binary"},
    "arrhenius": {"model": "a*exp(-b/x1)"},
    "compartment": {"model": "s*(exp(-e*x1)-exp(-a*x1))"},
}
PEAK_HEIGHT = "s*((a/e)^(-e/(a-e)) - (a/e)^(-a/(a-e)))"
QUANTITIES = {"compartment_c_auc": "s/e - s/a", "compartment_c_cmax": PEAK_HEIGHT}
NAMES = """poly2_D poly3_D poly5_D poly2_A poly2_I poly2_E poly3_c_lead poly2_c_slope_singular
quad2_D quad2_A quad2_E quad3_D quad5_D cubic2_D michaelis_menten_D logistic_D arrhenius_D
compartment_D compartment_c_auc compartment_c_cmax compartment_L_omnibus scheffe_quad_D
scheffe_special_cubic_D scheffe_quad_I""".split()  # noqa: SIM905


@pytest.fixture(scope="module")
def designs(reference):
    return {design["id"]: design for design in reference("designs.json")["designs"]}


def settings_of(design):
    settings = {key: design.get(key) for key in ("regressors", "parameters", "criterion", "c")}
    if design["criterion"] == "L":
        settings["matrix"] = design["B"]
    if design["region"]["type"] == "simplex":
        return settings | {"region": "simplex", "factors": ["x1", "x2", "x3"]}
    bounds = design["region"]["bounds"]
    return settings | {"factors": {f"x{j + 1}": ends for j, ends in enumerate(bounds)}}


def check(result, design):
    assert (result.status, result.gap_kind) == ("converged", "proved")
    assert result.details["criterion"] == design["value_name"]
    assert result.details["criterion_value"] == pytest.approx(design["value"], rel=1e-7)
    assert result.details["efficiency_bound"] > 1 - 1e-8
    support = np.array(design["support"])
    sides = np.maximum(np.ptp(support, axis=0), 1)
    apart = np.abs((result.atoms[:, None] - result.atoms) / sides).max(axis=2)
    assert (apart + np.eye(len(apart))).min() > 0.01
    if design["design_unique"]:
        nearest = np.abs(support[:, None] - result.atoms).max(axis=2).argmin(axis=1)
        assert len(result.atoms) == len(support)
        np.testing.assert_allclose(result.atoms[nearest], support, atol=1e-6)
        np.testing.assert_allclose(result.weights[nearest], design["weights"], atol=1e-6)


def test_no_reference_design_is_left_out(designs):
    assert list(designs) == NAMES


@pytest.mark.parametrize("name", NAMES)
def test_regressors_give_the_reference_design(solve, designs, name):
    check(solve(**settings_of(designs[name])), designs[name])


@pytest.mark.parametrize("name", [name for name in NAMES if name.startswith(tuple(FORMULAS))])
def test_a_formula_gives_the_reference_design(solve, designs, name):
    design = designs[name]
    formula = next(model for prefix, model in FORMULAS.items() if name.startswith(prefix))
    changes = {"regressors": None, "c": QUANTITIES.get(name)}
    check(solve(**settings_of(design) | formula | changes), design)


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("poly5_D", {"model": "polynomial", "degree": 5}),
        ("quad2_A", {"model": "response_surface"}),
        ("cubic2_D", {"model": "polynomial", "degree": 3}),
        ("scheffe_quad_I", {"model": "scheffe"}),
        ("scheffe_special_cubic_D", {"model": "special_cubic"}),
    ],
)
def test_a_named_model_gives_the_reference_design(solve, designs, name, model):
    check(solve(**settings_of(designs[name]) | {"regressors": None} | model), designs[name])
