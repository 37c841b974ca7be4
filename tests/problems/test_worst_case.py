"""The worst case in a Wasserstein ball. Values are closed forms, or come from the dual."""

from fractions import Fraction

import numpy as np
import ot
import pandas as pd
import pytest
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st

import fwcli
from fwcli.core.domain import Box
from fwcli.formulas import parse
from fwcli.formulas.bounds.rowwise import ceilings
from fwcli.problems.scalar import Scalar
from fwcli.problems.worst_case.ball import Ball
from fwcli.problems.worst_case.problem import WorstCase
from fwcli.problems.worst_case.proof import Proof, proved

THREE = {"x": [0, 1, 3]}


def worst(stop=None, start=None, **keys):
    return fwcli.solve({"name": "worst_case", **keys}, stop=stop, start=start)


@pytest.mark.parametrize(
    ("keys", "value", "price"),
    [
        ({}, 0.298125, 0.625),
        ({"data": THREE, "loss": "max(x - 2, 0)"}, 1 / 3 + 0.25 / 3**0.5, 3**-0.5),
        ({"data": THREE, "loss": "max(x - 2, 0)", "order": 1}, 1 / 3 + 0.25, 1),
        ({"data": THREE, "loss": "x^2"}, ((10 / 3) ** 0.5 + 0.25) ** 2, 2 * (10 / 3) ** 0.5 + 0.5),
        ({"data": THREE, "loss": "x > 2"}, 1 / 3 + 0.25**2, 0.5),
        ({"data": THREE, "loss": "x == 2"}, 0.25**2, 0.5),
        ({"data": {"x": [0.1 + 0.2]}, "loss": "-abs(x - 0.3)"}, 0, 0),
        ({"data": THREE, "loss": "-abs(x - 2)", "radius": 1e9}, 0, 0),
        ({"data": THREE, "loss": "-abs(x)", "order": 1}, -4 / 3 + 0.25, 1),
        ({"data": THREE, "loss": "x", "scales": {"x": 4}}, 4 / 3 + 1, 4),
        ({"data": THREE, "loss": "x", "bounds": [0, 3], "radius": 9}, 3, 0),
        (
            {"data": {"x": [0, 1]}, "loss": "max(x - 2, 0)", "order": 1, "bounds": [0, 10]},
            2 / 9,
            8 / 9,
        ),
    ],
)
def test_a_closed_form_is_reached_and_proved(keys, value, price):
    result = worst(**keys)
    assert (result.status, result.gap_kind) == ("converged", "proved")
    assert -1e-12 <= value - result.details["worst_expectation"] <= result.gap + 1e-12
    assert result.details["price"] == pytest.approx(price, abs=1e-3)
    assert "caution" not in result.details


@pytest.mark.parametrize("order", [1, 2])
def test_a_linear_loss_gains_the_radius_times_the_length_of_its_free_part(order):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 4)), columns=list("abcd"))
    result = worst(data=table, loss="a - 2*b + 2*c + 7*d", fixed=["d"], order=order, radius=0.5)
    expected = (table @ [1, -2, 2, 7]).mean() + 0.5 * 3
    assert (result.status, result.gap_kind) == ("converged", "searched")
    assert result.details["worst_expectation"] == pytest.approx(expected, abs=1e-8)


def test_a_logistic_loss_of_order_one_gains_its_lipschitz_constant_in_the_limit():
    x, y = np.linspace(-1, 2, 12), np.tile([1, -1], 6)
    result = worst(data={"x": x, "y": y}, loss="log(1 + exp(-3*x*y))", fixed="y", order=1)
    expected = np.logaddexp(0, -3 * x * y).mean() + 0.25 * 3
    assert result.details["worst_expectation"] == pytest.approx(expected, abs=1e-8)
    assert result.status == "converged" and "not attained" in result.details["caution"]


def test_a_function_gives_what_its_formula_gives():
    by_formula = worst(data=THREE, loss="sin(3*x)", radius=0.4)
    by_function = worst(data=THREE, loss=lambda x: np.sin(3 * x), radius=0.4)
    assert (by_function.status, by_function.gap_kind) == ("converged", "searched")
    assert by_function.objective == pytest.approx(by_formula.objective, abs=1e-8)


def test_moves_line_up_with_a_frames_rows_whatever_is_left_out():
    table = pd.DataFrame({"x": [1, np.nan, 5, 2], "w": [1, 1, 0, 3]}, index=list("pqrs"))
    result = worst(data=table, loss="x", weight_column="w")
    moves = result.tables["moves"]
    assert list(moves.index) == list("pqrs") and list(result.atoms[:, 1]) == [1, 4]
    np.testing.assert_allclose(moves["moved_x"], [1.25, np.nan, np.nan, 2.25], atol=1e-6)


def test_no_radius_leaves_the_data_and_a_start_that_is_no_plan_is_not_believed():
    assert worst(data=THREE, loss="x^3", radius=0).objective == pytest.approx(-28 / 3)
    result = worst(data=THREE, loss="x", start=fwcli.Measure([[3, 3]]))
    assert result.objective == pytest.approx(-4 / 3 - 0.25)


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from([1, 2]), st.sampled_from([1, 4, None]))
def test_the_answer_is_in_the_ball_and_its_gap_covers_the_dual_on_a_grid(seed, order, iterations):
    rng = np.random.default_rng(seed)
    x, (a, b) = rng.uniform(-2, 2, 7), rng.uniform(1, 6, 2).round(2)
    keys = {"loss": f"sin({a}*x) + max(x, 0)/{b}", "order": order, "bounds": [-4, 4]}
    result = worst({"iterations": iterations}, data={"x": x}, **keys)

    def loss(z):
        return np.sin(a * z) + np.maximum(z, 0) / b

    z, grid = result.atoms[:, 0], np.append(np.linspace(-4, 4, 8001), x)
    costs = np.abs(grid - x[:, None]) ** order
    dual = scipy.optimize.minimize_scalar(
        lambda price: price * 0.25**order + (loss(grid) - price * costs).max(axis=1).mean(),
        bounds=(0, 50),
        options={"xatol": 1e-10},
    ).fun
    value = result.details["worst_expectation"]
    assert ot.wasserstein_1d(z, x, result.weights, p=order) <= 0.25**order + 1e-12
    assert result.weights @ loss(z) == pytest.approx(value) and result.gap_kind == "proved"
    assert dual - 1e-7 <= value + result.gap and value <= dual + 1e-4
    assert iterations or result.status == "converged"


def test_a_peak_that_no_ray_meets_is_found_by_the_proof():
    result = worst(data={"x": [0]}, loss="exp(-((x - 0.7137)/1e-7)^2)")
    assert result.status == "converged"
    assert result.details["worst_expectation"] == pytest.approx((0.25 / 0.7137) ** 2, rel=1e-5)


@pytest.mark.parametrize(
    ("loss", "cause"), [("x + w*abs(x)^2.2", "is infinite"), ("x + sqrt(1 + w*x)", "not defined")]
)
def test_one_row_among_many_can_make_the_worst_case_infinite_or_undefined(loss, cause):
    data = {"x": np.linspace(0, 1, 300), "w": 1.0 * (np.arange(300) == 1)}
    with pytest.raises(fwcli.InputError, match=f"{cause}.* w = 1"):
        worst(data=data, loss=loss, fixed="w")


def test_growth_in_a_narrow_cone_is_infinite():
    with pytest.raises(fwcli.InputError, match="is infinite"):
        worst(data={"a": [0, 1], "b": [1, -1]}, loss="max(min(a - 2*b, 3*b - a) - 5, 0)^3")


def test_mass_escapes_the_steepest_way_though_the_loss_is_flat_near_the_data():
    data = {"a": [0, 1], "b": [1, -1], "c": [2, 0]}
    result = worst(data=data, loss="max(0, a + 2*b - 2*c - 40)", order=1)
    assert result.status == "converged" and result.objective == pytest.approx(-0.25 * 3)


def test_the_gap_covers_a_limit_that_is_approached_slowly():
    result = worst(data={"x": [0]}, loss=lambda x: x - np.abs(x) ** 0.8, order=1)
    assert -result.objective < 0.25 <= result.gap - result.objective


def test_mass_goes_to_a_bound_however_far():
    result = worst(data=THREE, loss=lambda x: x**2, order=1, bounds=[0, 1e12])
    assert result.details["worst_expectation"] == pytest.approx(0.25e12)


@pytest.mark.parametrize(
    ("loss", "order", "distance"),
    [
        ("a + 2*b > 5", 1, lambda a, b: (5 - a - 2 * b) / 5**0.5),
        (lambda a, b: 1.0 * (a + 2 * b > 5), 2, lambda a, b: (5 - a - 2 * b) / 5**0.5),
        ("(a - 3)^2 + (b - 2)^2 < 1", 2, lambda a, b: np.hypot(a - 3, b - 2) - 1),
        ("(a > 3)*(b > 3)", 2, lambda a, b: np.hypot(a - 3, b - 3)),
    ],
)
def test_the_chance_of_an_event_is_worst_when_the_nearest_rows_go_straight_to_it(
    loss, order, distance
):
    a, b = np.random.default_rng(0).normal(size=(2, 20))
    result = worst(data={"a": a, "b": b}, loss=loss, order=order, radius=0.75)
    spent = np.cumsum(np.sort(np.append(distance(a, b), 0) ** order)) / 20
    chance = np.interp(0.75**order, spent, np.arange(21) / 20)
    assert result.details["worst_expectation"] == pytest.approx(chance, rel=1e-5)
    assert "The loss jumps" in result.notes[-1]


def test_columns_named_like_ours_keep_their_moves():
    moves = worst(data={"loss": [1], "share": [2]}, loss="3*loss + 4*share").tables["moves"]
    found = moves[["moved_loss", "moved_share", "loss_", "moved_loss_", "moved_share_"]]
    np.testing.assert_allclose(found, [[1.15, 2.2, 11, 12.25, 1]], atol=1e-5)


def ball_of(text, homes, order):
    loss, line = Scalar(parse(text, ["x"]), ["x"], "loss"), Box(-np.inf, np.inf, ["x"])
    return Ball(loss, np.c_[homes], line, np.ones(1), 0.1, order)


def test_the_proof_covers_a_supremum_at_infinity_for_each_row():
    ball = ball_of("x - 1/(1 + x^2)", [-5.0, 0.0], 1)
    tops = proved(ball, 1.0, np.full((2, 1), 100.0), 1e-2).tops
    assert (tops >= [-5, 0]).all() and (tops <= [-4.99, 0.01]).all()


def test_the_dual_bound_allows_for_the_rounding_of_its_sum(monkeypatch):
    posed = WorstCase(ball_of("x", [0.0, 1.0, 3.0], 2), np.ones(3), np.arange(1.0, 4), dict)
    for price in np.linspace(*posed.prices, 9):
        tops = posed.moves.nominal + 0.25 / price
        exact = Proof(tops, posed.moves.homes)
        monkeypatch.setattr("fwcli.problems.worst_case.problem.proved", lambda *_, p=exact: p)
        least = posed.respond(fwcli.Measure([[price]]), posed.start(None), 1e-9).least
        assert -least >= Fraction(price) * Fraction(0.1) ** 2 + sum(map(Fraction, tops)) / 3


def test_each_rows_ceiling_is_just_above_its_maximum():
    heights, places = np.array([1.0, -2.0, 3.0]), np.array([0.1, 0.55, 2.0])
    formula = parse("h - (x - p)^2", ["x", "h", "p"])
    columns, box = {"h": heights, "p": places}, Box(0, 1)
    tops, best = ceilings(formula, box, columns, np.zeros((3, 1)), 1e-9, np.ones(1))
    assert (tops >= [1, -2, 2]).all() and (tops <= np.array([1, -2, 2]) + 2e-9).all()
    np.testing.assert_allclose(best[:, 0], [0.1, 0.55, 1], atol=1e-4)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"loss": "x^2", "order": 1}, "is infinite"),
        ({"loss": "x^3"}, "is infinite"),
        ({"loss": "exp(-x)"}, "is infinite"),
        ({"loss": "abs(x)*log(2 + abs(x))", "order": 1}, "is infinite"),
        ({"loss": "1/(x - 2)^2"}, "is infinite.* at x = 2"),
        ({"loss": "x - log(abs(x - 70.3))/100"}, "is infinite.* at x = 70.3"),
        ({"loss": "sqrt(x)"}, "not defined at x = -.*problem.bounds"),
        ({"loss": "log(x)"}, "not finite at x = 0"),
        ({"loss": "x", "bounds": {"x": [0, 2]}}, "row 3.* column 'x' is 3: it lies outside"),
        ({"loss": "x", "fixed": "x"}, "no column that may move"),
        ({"loss": "z"}, "'z'"),
        ({"loss": "x", "scales": {"x": 0}}, "above 0"),
        ({"loss": "x", "order": 3}, "1 or 2"),
        ({"loss": "x", "radius": -1}, "not negative"),
    ],
)
def test_a_bad_or_infinite_worst_case_is_refused_by_its_cause(keys, cause):
    with pytest.raises(fwcli.InputError, match=cause):
        worst(data=THREE, **keys)
