"""Users' influence functions, which have no proof and no search of their own."""

import runpy

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fwcli


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", ["five_points_1d", "emax_design_wide", "two_points_2d"])
@pytest.mark.parametrize("seed", [0])
def test_wide_boxes_reach_the_optimum_and_h_is_asked_only_where_j_is_finite(shared, name, seed):
    case = runpy.run_path(str(shared / "objectives" / f"{name}.py"))

    def influence(atoms, weights, points):
        assert np.isfinite(case["objective"](atoms, weights))
        return case["influence"](atoms, weights, points)

    result = fwcli.minimize(case["objective"], case["BOUNDS"], influence, seed=seed)
    assert result.status == "converged"
    assert result.objective == pytest.approx(case["J_STAR"], abs=2e-8)


@settings(max_examples=4)
@given(st.floats(-4.5, -3), st.floats(10, 90))
def test_a_dip_far_narrower_than_the_mesh_is_found_beside_an_atom(exponent, centre):
    distance = 100 * 10**exponent

    def cost(x):
        well = np.maximum(1 - ((x[:, 0] - centre - distance) / (0.7 * distance)) ** 2, 0)
        return ((x[:, 0] - centre) / 100) ** 2 - well

    result = fwcli.minimize(lambda a, w: w @ cost(a), [0, 100], lambda a, w, x: cost(x))
    assert result.status == "converged" and result.objective < -0.999
    assert any("could have been missed" in note for note in result.notes)


def test_a_proof_that_no_closing_check_runs_does_not_excuse_the_search():
    def cost(x):
        return ((x[:, 0] - 31) / 100) ** 2 - np.maximum(1 - ((x[:, 0] - 31.02) / 0.014) ** 2, 0)

    class Well(fwcli.Problem):
        domain = fwcli.Box(0, 100)

        def objective(self, measure):
            return measure.expect(cost)

        def influence(self, measure):
            return lambda points: cost(points) - measure.expect(cost)

        def prove(self, measure, tolerance):
            raise AssertionError("only lmo=branch_and_bound asks for this")

    result = fwcli.solve(Well())
    assert result.objective < -0.999 and "could have been missed" in result.notes[0]
