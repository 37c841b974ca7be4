"""Zero-sum games. Values are from the literature on continuous games, or from symmetry."""

import numpy as np
import pytest
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st

import fwcli
from fwcli.core.domain import Box
from fwcli.problems.game.problem import Game
from fwcli.problems.scalar import Scalar, is_pole

UNIT = {"player": {"y": [0, 1]}, "opponent": {"x": [0, 1]}}


def game(algo=None, stop=None, **keys):
    return fwcli.solve({"name": "game", **keys}, algo, stop=stop)


def mixtures(result):
    return np.c_[result.atoms, result.weights], result.tables["opponent"].to_numpy()


def assert_value(result, value, kind="proved"):
    assert (result.status, result.gap_kind) == ("converged", kind)
    assert result.objective - result.gap - 1e-12 <= value <= result.objective + 1e-12


def test_the_polynomial_game_has_a_pure_opponent_and_a_player_on_both_ends():
    result = game()
    assert_value(result, -0.48)
    player, opponent = mixtures(result)
    np.testing.assert_allclose(player, [[-1, 0.22], [1, 0.78]], atol=1e-5)
    np.testing.assert_allclose(opponent, [[0.2, 1]], atol=1e-5)
    assert list(result.tables["opponent"]) == ["x", "weight"]


def test_glicksberg_and_gross_game_is_worth_four_over_pi():
    assert_value(game(loss="(1 + x)*(1 + y)*(1 - x*y)/(1 + x*y)^2", **UNIT), 4 / np.pi)


def test_a_loss_with_a_kink_is_proved():
    result = game(loss="max(x*(1 - 2*y), y*(1 - 2*x))", **UNIT)
    assert_value(result, 1 / 3)
    np.testing.assert_allclose(mixtures(result)[1], [[0, 2 / 3], [1, 1 / 3]], atol=1e-8)


def test_a_t_optimal_design_is_a_game_against_three_coefficients():
    result = game(
        loss="-(truth - a - b*y - c*y^2)^2",
        define={"truth": "4.5 - 1.5*exp(y) - 2*exp(-y)"},
        player={"y": [-1, 1]},
        opponent={name: [-5, 5] for name in "abc"},
    )
    assert (result.status, result.gap_kind) == ("converged", "searched")
    assert result.objective == pytest.approx(-1.086725e-3, abs=2e-9)
    np.testing.assert_allclose(result.atoms[:, 0], [-1, -0.6693, 0.1438, 0.957], atol=2e-4)
    np.testing.assert_allclose(result.weights, [0.25268, 0.42773, 0.24732, 0.07227], atol=3e-4)


def test_a_function_that_takes_only_numbers_is_searched():
    result = game(loss=lambda x, y: float(x - y) ** 2, stop={"gap": 1e-6}, **UNIT)
    assert_value(result, 0.25, "searched")
    assert "Python function" in result.notes[0]


def test_neither_side_has_twins_around_a_smooth_optimum():
    for mixture in mixtures(game(loss="1 - exp(-(x - y)^2/0.05)", **UNIT)):
        np.testing.assert_allclose(mixture[::-1], [1, 0] + [-1, 1] * mixture, atol=1e-4)


def test_whole_numbers_mix_on_each_side_of_the_middle():
    ranges = {"player": {"y": [0, 7]}, "opponent": {"x": [0, 7]}}
    result = game(loss="(x - y)^2", integers=["y"], **ranges)
    assert_value(result, 12.5)
    np.testing.assert_allclose(mixtures(result)[0], [[3, 0.5], [4, 0.5]], atol=1e-9)


def test_the_player_sits_at_the_centre_of_the_circle_around_the_opponents_region():
    result = game(
        loss="(x1 - y1)^2 + (x2 - y2)^2",
        player={"y1": [-1, 1], "y2": [-1, 1]},
        opponent={"x1": [0, 1], "x2": [0, 1]},
        region=["x1 + x2 <= 1"],
    )
    assert result.status == "converged" and result.objective == pytest.approx(0.5, abs=1e-8)
    np.testing.assert_allclose(result.atoms, [[0.5, 0.5]], atol=1e-3)


def test_ruinous_choices_do_not_loosen_the_default_tolerance():
    result = game(loss="cosh(x - y)", player={"y": [-30, 41]}, opponent={"x": [0, 1]})
    assert result.objective == pytest.approx(np.cosh(0.5), abs=1e-7)
    result = game(data=[[0, 1, -1], [-1, 0, 1], [2, -1, 0], [1e12] * 3])
    assert result.objective == pytest.approx(1 / 12, abs=1e-8)


def test_rounding_error_on_a_flat_loss_is_no_pole():
    def noise(places):
        return -1e-17 * np.log(np.abs(places[..., 0] - 0.5) + 1e-12)

    around = np.array([0.5]), np.ones(1), Box(0, 1)
    assert is_pole(noise, *around, size=1e-17) and not is_pole(noise, *around, size=1.0)


def test_each_round_counts_against_the_budget_of_calls():
    result = game(loss="(x - y)^2", stop={"objective_calls": 3}, **UNIT)
    assert (result.status, result.objective_calls) == ("budget", 3)


def test_numbers_as_headings_are_not_taken_for_a_row_of_losses(tmp_path):
    (path := tmp_path / "game.csv").write_text("bid,1,2\nlow,0,1\nhigh,1,0\n")
    with pytest.raises(fwcli.InputError, match="Head each column with a word"):
        game(data=str(path))


def test_a_bound_over_all_choices_allows_for_losses_that_cancel():
    losses = np.array([-1, 2.0**60, -(2.0**60), 0])  # in doubles their sum can be 0
    loss = Scalar(lambda y, x: losses[np.int_(x)], ["y", "x"], "loss")
    side = Game(loss, Box(0, 0, ["y"]), Box(0, 3, ["x"])).against(fwcli.Measure(np.c_[:4.0]))
    proof = side.certify(fwcli.Measure([[0]]), {}, 1e-9, np.random.default_rng(0))
    assert proof.kind == "proved" and proof.objective - proof.gap <= -0.25


def test_a_spike_that_the_search_misses_is_found_by_the_proof():
    spike = "2*exp(-((x - 0.3137)/1e-6)^2)"
    result = game(loss=f"(x - y)^2 + {spike}", **UNIT)
    assert result.status == "converged" and result.objective == pytest.approx(2, abs=1e-8)


@pytest.mark.parametrize(("entries", "value"), [("losses", 1 / 12), ("gains", -1 / 12)])
def test_a_table_is_a_matrix_game_whose_first_column_names_the_rows(tmp_path, entries, value):
    path = tmp_path / "game.csv"
    path.write_text("throw,rock,paper,scissors\nrock,0,1,-1\npaper,-1,0,1\nscissors,2,-1,0\n")
    result = game(data=str(path), entries=entries)
    assert_value(result, value)
    assert "scissors" in str(result)


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.integers(1, 12), st.integers(1, 12), st.sampled_from([1e-6, 1e6]))
def test_a_matrix_game_has_the_value_of_its_linear_programme(seed, rows, columns, unit):
    matrix = np.random.default_rng(seed).integers(-5, 6, (rows, columns))
    result = game(data={f"c{j}": unit * column for j, column in enumerate(matrix.T)})
    shifted = scipy.optimize.linprog(-np.ones(rows), matrix.T + 6, np.ones(columns))
    assert result.status == "converged"
    assert result.objective / unit == pytest.approx(-1 / shifted.fun - 6, abs=1e-8)


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from([1, 3, None]))
def test_the_gap_covers_both_best_responses_on_a_fine_grid(seed, iterations):
    a, b, c, d = np.random.default_rng(seed).uniform(-4, 4, 4).round(2)
    text = f"sin({a}*x + {b}*y) + {c}*x*y + cos({d}*(x - y))"
    result = game(loss=text, stop={"iterations": iterations}, **UNIT)

    def loss(y, x):
        return np.sin(a * x + b * y) + c * x * y + np.cos(d * (x - y))

    (player, opponent), grid = mixtures(result), np.linspace(0, 1, 20001)
    upper = (player[:, 1] @ loss(player[:, :1], grid)).max()
    lower = (loss(grid[:, None], opponent[:, 0]) @ opponent[:, 1]).min()
    assert result.gap_kind == "proved" and (iterations or result.status == "converged")
    assert result.objective - result.gap - 1e-12 <= lower and upper <= result.objective + 1e-12
    assert upper - lower == pytest.approx(result.gap, rel=0.01, abs=1e-7)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"loss": "x*y"}, "problem.player is not set"),
        ({"loss": "x*z", **UNIT}, "'z'"),
        ({"loss": "log(x*y)", **UNIT}, "not finite at y = 0"),
        ({"loss": "x*y - log(abs(x - 0.31371))", **UNIT}, "a pole at x = 0.31371"),
        ({"loss": lambda x, y: x - 1 / abs(y - 0.31371), **UNIT}, "a pole at y = 0.31371"),
        ({"loss": "x", "player": {"x": [0, 1]}, "opponent": {"x": [0, 1]}}, "'x' is in both"),
        ({"loss": "x*y", **UNIT, "player": {"y": [0, np.inf]}}, "both finite"),
        ({"loss": "x*y", "region": "x + y <= 1", **UNIT}, "ties one side's choice"),
        ({"loss": "x*y", "integers": ["n"], **UNIT}, "Unknown coordinate"),
        ({"loss": lambda u, v: u * v, **UNIT}, "Name its arguments"),
        ({"data": {"a": [1, None], "b": [2, 3]}}, "row 2.* column 'a' needs a finite number"),
        ({"data": {"a": [1]}, "loss": "x*y"}, "whole matrix game"),
    ],
)
def test_a_bad_game_is_refused_by_its_cause(keys, cause):
    with pytest.raises(fwcli.InputError, match=cause):
        game(**keys)
