"""What is said of a sheet: its aliasing, its errors and its power."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from fwcli.problems.design.sheet.layout import Layout
from fwcli.problems.design.sheet.plan import Sheet

CUBE = pd.DataFrame(itertools.product([-1, 1], repeat=3), columns=list("abc"))
FOUR = dict.fromkeys("abcd", (-1, 1))


def f_power(count, degrees, noncentrality):
    return stats.ncf.sf(stats.f.isf(0.05, count, degrees), count, degrees, noncentrality)


@pytest.mark.parametrize(
    ("count", "runs", "seed"), [*((4, 8, seed) for seed in range(4)), (8, 16, 1), (5, 320, 0)]
)
def test_main_effects_are_clear_of_interactions_where_that_costs_nothing(solve, count, runs, seed):
    names = list("abcdefgh"[:count])
    result = solve(levels=dict.fromkeys(names, (-1, 1)), model="linear", runs=runs, seed=seed)
    x = result.tables["run_sheet"][names].to_numpy()
    np.testing.assert_array_equal(x.T @ x, runs * np.eye(count))
    assert not np.einsum("na,nb,nc->abc", x, x, x).any()
    assert result.details["run_sheet_confounding"] == "none"
    assert result.details["run_sheet_status"] == "proved optimal"


def test_five_factors_in_sixteen_runs_have_resolution_five(solve):
    result = solve(factors=dict.fromkeys("abcde", (10, 30)), model="linear", runs=16)
    x = (result.tables["run_sheet"][list("abcde")] - 20) / 10
    assert abs(x.prod(axis=1).sum()) == 16


def test_confounding_is_named_with_its_sign(solve):
    sheet = CUBE.assign(d=-CUBE.b * CUBE.c)
    result = solve(levels=FOUR, model="linear", score=sheet)
    assert result.details["scored_confounding"] == "b = -c*d; c = -b*d; d = -b*c"
    assert "b = -c*d" in result.details["headline"]
    assert result.tables["aliases"].values.tolist()[-1] == ["d", "b*c", -1]
    other = solve(levels=FOUR, model="linear", score=sheet, alias_terms=["a*b*c"])
    assert other.details["scored_confounding"] == "none"


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.sampled_from([None, 1.5]))
def test_the_alias_matrix_is_the_bias_of_least_squares(build, seed, ratio):
    problem = build(factors=dict.fromkeys("abc", (10, 30)), model="linear", runs=4)
    coded, block = np.random.default_rng(seed).uniform(-1, 1, (9, 3)), np.arange(9) // 3
    layout = Layout(np.ones(9), np.zeros(9, bool), block if ratio else None, ratio)
    fitted, left_out = np.c_[np.ones(9), coded], coded[:, [0, 0, 1]] * coded[:, [1, 2, 2]]
    weighed = np.linalg.solve(np.eye(9) + (ratio or 0) * (block[:, None] == block), fitted).T
    found = problem.requests.raters[""].aliasing.matrix(Sheet(20 + 10 * coded, layout))
    np.testing.assert_allclose(
        found, np.linalg.solve(weighed @ fitted, weighed @ left_out), atol=1e-9
    )


def test_a_worded_factor_can_lie_within_an_interaction(solve):
    square = [("pqr"[i], "pqr"[j], "pqr"[(i + j) % 3]) for i in range(3) for j in range(3)]
    sheet = pd.DataFrame(square, columns=list("uvw"))
    result = solve(levels=dict.fromkeys("uvw", list("pqr")), model="linear", score=sheet)
    assert result.details["scored_confounding"] == "u = v*w; v = u*w; w = u*v"


def test_fixed_blocks_of_a_scored_sheet_count(solve):
    good = solve(factors=list("abc"), model="linear", score=CUBE.assign(block=CUBE.a * CUBE.b))
    assert good.details["scored_efficiency"] == pytest.approx(1)
    assert good.details["scored_confounding_left_out"] == "blocks = a*b"
    assert good.tables["parameters"]["power"][1] == pytest.approx(f_power(1, 3, 8))
    bad = solve(factors=list("abc"), model="linear", score=CUBE, blocks=2)
    assert bad.details["scored_efficiency"] == 0
    assert bad.details["scored_confounding"] == "blocks = a"
    assert bad.tables["parameters"]["standard_error"].isna().tolist() == [False, True, False, False]


@pytest.fixture(scope="module")
def split_plot(solve):
    sheet = pd.concat([CUBE] * 3).sort_values("a", kind="stable").assign(block=np.arange(24) // 4)
    sheet[["b", "c"]] = np.tile(CUBE[["b", "c"]][:4], (6, 1))
    return solve(factors=list("abc"), model="linear", score=sheet, hard_to_change=["a"])


def test_a_scored_split_plot_has_two_kinds_of_error(split_plot):
    found = split_plot.tables["parameters"].set_index("parameter").loc[["a", "b"]]
    np.testing.assert_allclose(found["standard_error"], np.sqrt([5 / 24, 1 / 24]))
    np.testing.assert_allclose(found["power"], [f_power(1, 4, 24 / 5), f_power(1, 16, 24)], 1e-6)
    assert split_plot.details["scored_efficiency"] == pytest.approx(1)


def test_a_split_plot_shows_its_sheet_and_no_weighted_design(split_plot):
    assert split_plot.details["efficiency_bound"] is None
    assert [view.name for view in split_plot._contents.views if view.layers] == [
        "scored_sheet",
        "correlations",
    ]


@pytest.mark.parametrize(
    ("effect", "noncentrality"),
    [(1, 8), ({"w": [1, -1, 0, 0, 0]}, 8), ({"w": [5, 5, 5, 5, 6]}, 3.2)],
)
def test_a_factor_of_five_levels_has_the_power_of_the_f_test(solve, effect, noncentrality):
    result = solve(levels={"w": list("abcde")}, model="linear", runs=20, effect=effect)
    expected = ["w", 4, 15, pytest.approx(f_power(4, 15, noncentrality))]
    assert result.tables["f_tests"].values.tolist() == [expected]


def test_f_tests_of_a_split_plot_are_those_of_its_analysis_of_variance(solve):
    runs = [(plot, "pqr"[plot % 3], s) for plot in range(9) for s in "xy"]
    sheet, levels = (
        pd.DataFrame(runs, columns=["block", "w", "s"]),
        {"w": list("pqr"), "s": list("xy")},
    )
    found = solve(levels=levels, model="~ w*s", score=sheet, hard_to_change=["w"]).tables["f_tests"]
    np.testing.assert_allclose(found["error_df"], 6)
    powers = [f_power(2, 6, 12 / 3), f_power(1, 6, 18), f_power(2, 6, 12)]
    np.testing.assert_allclose(found["power"], powers, rtol=1e-6)


def test_a_narrow_mixture_has_the_power_of_the_whole_simplex(solve):
    whole, narrow = (
        solve(region="simplex", factors=dict.fromkeys("abc", (low, 1)), runs=12, effect=2)
        for low in (0, 0.32)
    )
    found, expected = narrow.tables["parameters"], whole.tables["parameters"]
    np.testing.assert_allclose(found["coded_standard_error"], expected["standard_error"], 1e-6)
    np.testing.assert_allclose(found["power"], expected["power"], rtol=1e-6)


@pytest.mark.parametrize("aim", [{"c": "0.2*ed/(em-0.2)"}, {"target_effect": 0.2}])
def test_the_quantity_of_criterion_c_has_a_standard_error(solve, aim):
    model = {"model": "e0+em*d/(ed+d)", "parameters": {"e0": 0, "em": 2 / 3, "ed": 25}}
    result = solve(**model, **aim, factors={"d": [0, 150]}, criterion="c", runs=100, sigma=0.3)
    assert result.tables["parameters"]["standard_error"][3] == pytest.approx(4.179, abs=5e-4)


def test_a_sheets_picture_has_the_edge_of_its_region(solve):
    ring = {"factors": ["a", "b"], "model": "linear", "constraints": ["a^2 + b^2 <= 0.81"]}
    edge = solve(**ring, score=0.5 * CUBE[["a", "b"]])._contents.views[0].layers[0]
    radii = np.hypot(edge.x, edge.y)
    np.testing.assert_allclose(radii[np.isfinite(radii)], 0.9, atol=1e-3)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"score": CUBE, "hard_to_change": ["a"]}, "a column `block`"),
        ({"score": CUBE, "blocks": 3}, "does not divide the 8 rows"),
        ({"score": CUBE.assign(block=CUBE.b), "hard_to_change": ["a"]}, "within its whole plot"),
        ({"score": CUBE.assign(weight=0.125), "sigma": 2}, "whole runs in problem.score"),
        ({"score": CUBE, "effect": {"a": [1, 2]}}, "levels are words"),
        ({"score": CUBE, "alias_terms": ["a*z"]}, "problem.alias_terms"),
    ],
)
def test_a_sheet_that_cannot_be_rated_is_refused_with_its_cause(solve, given, cause):
    with pytest.raises(ValueError, match=cause):
        solve(factors=list("abc"), model="linear", **given)


def test_a_sheet_with_no_factors_named_asks_for_them(solve):
    with pytest.raises(ValueError, match=r"problem\.factors is not set.*columns are: a, b, c"):
        solve(model="linear", score=CUBE)


def test_a_region_of_another_shape_is_sent_to_the_constraints(solve):
    with pytest.raises(ValueError, match=r"problem\.constraints.*for a ball"):
        solve(factors=list("ab"), region="ball")


@pytest.mark.parametrize("model", ["~ u:v", "~ 0 + u:v", "~ u/v", "~ 0 + u + v", "~ u + u:x"])
def test_every_way_to_code_words_has_f_tests(solve, model):
    levels = {"u": list("pq"), "v": list("rst"), "x": [2, 4]}
    sheet = pd.DataFrame(itertools.product(*levels.values()), columns=list(levels))
    found = solve(levels=levels, model=model, score=sheet).tables["f_tests"]
    assert found["power"].between(0.05, 1).all()
    if model == "~ u:v":  # four of the six cells, of two runs each, lie 1 from the mean
        assert found["power"][0] == pytest.approx(f_power(5, 6, 8))


def test_blocks_take_the_three_factor_interaction_if_they_can(solve):
    sheet = solve(factors=list("abc"), model="linear", blocks=[4, 4]).tables["run_sheet"]
    assert (sheet.a * sheet.b * sheet.c).groupby(sheet.block).nunique().max() == 1
