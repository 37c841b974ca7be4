import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fwcli.problems.design.sheet import exchange, search
from fwcli.problems.design.sheet.starts import apportion


@given(st.lists(st.floats(0.001, 1), min_size=1, max_size=8), st.integers(0, 50))
def test_efficient_rounding_cannot_be_improved_by_moving_a_run(shares, spare):
    weights = np.array(shares) / sum(shares)
    counts = apportion(weights, len(weights) + spare)
    assert counts.sum() == len(weights) + spare and counts.min() >= 1
    assert ((counts - 1) / weights).max() <= (counts / weights).min() * (1 + 1e-12)


def test_six_runs_for_a_quadratic_surface_reach_box_and_drapers_design(solve):
    a = 0.1315  # Box and Draper (1971)
    x = np.array([[-1, -1], [1, -1], [-1, 1], [-a, -a], [1, 3 * a], [3 * a, 1]])
    rows = np.column_stack([np.ones(6), x, x**2, x.prod(axis=1)])
    found = solve(factors=["a", "b"], runs=6).details["run_sheet_criterion_value"]
    efficiency = np.exp((found - np.linalg.slogdet(rows.T @ rows / 6)[1]) / 6)
    assert 0.9999 < efficiency < 1 + 1e-6  # rounding the settings may cost 0.01%


def test_eight_runs_for_seven_factors_are_a_hadamard_matrix(solve):
    result = solve(levels={f"x{j}": [-1, 1] for j in range(7)}, degree=1, runs=8)
    assert result.details["run_sheet_efficiency"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("criterion", "runs", "expected"), [("A", 8, 1), ("E", 5, 1), ("D", 4, (27 / 32) ** (1 / 3))]
)
def test_the_quadratic_rounds_to_its_known_efficiency(solve, criterion, runs, expected):
    result = solve(criterion=criterion, runs=runs)
    assert result.details["run_sheet_efficiency"] == pytest.approx(expected)


def test_the_stated_efficiency_is_that_of_the_sheet(solve, build, table):
    settings = {"region": "simplex", "factors": list("abc"), "criterion": "A", "runs": 7}
    result = solve(**settings)
    sheet = build(**settings).tables(result.measure)["run_sheet"]
    np.testing.assert_allclose(sheet["a"] + sheet["b"] + sheet["c"], 1, atol=1e-11)
    scored = solve(**settings | {"runs": None}, score=table(**sheet)).details["scored_efficiency"]
    assert scored == pytest.approx(result.details["run_sheet_efficiency"], rel=1e-9)


def test_a_singular_optimum_rounds_to_fewer_runs_than_parameters(solve):
    result = solve(criterion="c", c="x", runs=2)
    assert result.details["run_sheet_efficiency"] == pytest.approx(1)


def test_too_few_runs_for_c_give_a_warning_and_no_sheet(solve, caplog):
    result = solve(criterion="c", c="x^2", runs=2)
    assert "run_sheet_efficiency" not in result.details
    assert "Raise problem.runs" in caplog.text


def test_the_order_is_random_and_follows_the_seed(solve, build):
    optimum = solve().measure
    sheets = [build(seed, runs=30).tables(optimum)["run_sheet"] for seed in (0, 0, 1)]
    first, again, other = (sheet["x"].tolist() for sheet in sheets)
    assert first == again != other
    assert sorted(first) == sorted(other) == [-1] * 10 + [0] * 10 + [1] * 10
    assert sheets[0]["run"].tolist() == list(range(1, 31))


def quadratic(points):
    padded = np.column_stack([np.ones(len(points)), points])
    first, second = np.triu_indices(padded.shape[1])
    return padded[:, first] * padded[:, second]


def words(count, levels):
    return {f"w{j}": list("ABCDEFG"[:levels]) for j in range(count)}


def signs(count):
    return {f"x{j}": [-1, 1] for j in range(count)}


@pytest.mark.parametrize(
    ("levels", "runs"),
    [(signs(11), 12), (signs(15), 16), (signs(1) | words(7, 3), 18), (words(6, 5), 25)],
)
def test_orthogonal_arrays_are_found_and_proved(solve, levels, runs):
    result = solve(levels=levels, model="linear", runs=runs)
    sheet = result.tables["run_sheet"]
    for a, b in itertools.combinations(levels, 2):
        counts = sheet.value_counts([a, b])
        assert len(counts) == len(levels[a]) * len(levels[b]) and counts.nunique() == 1
    assert result.details["run_sheet_status"] == "proved optimal"


def test_thirteen_runs_reach_the_largest_determinant_and_claim_no_proof(solve):
    result = solve(levels=signs(12), model="linear", runs=13)
    rows = result.tables["run_sheet"].assign(run=1).to_numpy(float)
    assert abs(np.linalg.det(rows)) == pytest.approx(3645 * 2**12)
    assert result.details["run_sheet_status"].endswith("not proved optimal")


def test_added_runs_complete_those_already_made(solve, table):
    made = {"run": [1, 2, 3], "a": [0.5, -0.5, -1], "b": [-0.05, 0.5, -1], "c": [1.5, -0.5, 0.5]}
    result = solve(factors=dict.fromkeys("abc", (-2, 2)), runs=12, existing=table(**made))
    sheet = result.tables["run_sheet"]
    assert sheet[list(made)][:3].to_dict("list") == made
    assert sheet["existing"].tolist() == [True] * 3 + [False] * 12
    rows = quadratic(sheet[list("abc")].to_numpy())
    volume = np.linalg.slogdet(rows.T @ rows / 15)[1]
    assert np.exp(volume / 10) >= 3.418052  # of an exchange on a grid
    assert result.details["run_sheet_criterion_value"] == pytest.approx(volume)


def test_an_existing_word_matches_however_its_accent_is_written(build, tmp_path):
    (tmp_path / "made.csv").write_text("m,y\ne\u0301,1\n", encoding="utf-8")
    problem = build(levels={"m": ["a", "\u00e9"]}, runs=1, existing=tmp_path / "made.csv")
    assert problem.requests.plan.existing.points.tolist() == [[1]]


def test_a_new_block_beside_runs_already_made_costs_a_run(refusal, table):
    assert "at least 2" in refusal(existing=table(run=[1, 2], x=[-1, 1]), blocks=[1])


def test_forced_centre_points_join_their_blocks(solve, table):
    centres = table(a=[0, 0], b=[0.5, 0], block=[2, 1])
    sheet = solve(factors=["a", "b"], blocks=[4, 4], existing=centres).tables["run_sheet"]
    assert sheet["block"].tolist() == [1] * 5 + [2] * 5
    assert sheet[sheet["existing"]][["block", "a", "b"]].values.tolist() == [[1, 0, 0], [2, 0, 0.5]]


def test_seven_treatments_in_seven_blocks_of_three_meet_once(solve):
    sheet = solve(levels=words(1, 7), blocks=[3] * 7).tables["run_sheet"]
    blocks = (sorted(block) for _, block in sheet.groupby("block")["w0"])
    pairs = [pair for block in blocks for pair in itertools.combinations(block, 2)]
    assert sorted(pairs) == list(itertools.combinations("ABCDEFG", 2))


def test_a_factorial_is_blocked_at_no_cost(solve):
    result = solve(levels=signs(3), model="~ .^2", blocks=[4, 4])
    sheet = result.tables["run_sheet"]
    assert (sheet["x0"] * sheet["x1"] * sheet["x2"]).groupby(sheet["block"]).nunique().max() == 1
    assert result.details["run_sheet_status"] == "proved optimal"


def test_whole_plots_reach_goos_and_vandebroeks_design_and_claim_no_efficiency(solve):
    levels = dict.fromkeys("wst", (-1, 0, 1))
    result = solve(levels=levels, blocks=[3] * 9, hard_to_change=["w"], variance_ratio=1)
    sheet = result.tables["run_sheet"]
    assert sheet.groupby("block")["w"].nunique().tolist() == [1] * 9
    rows, block = quadratic(sheet[list("wst")].to_numpy()), sheet["block"].to_numpy()
    information = rows.T @ np.linalg.solve(np.eye(27) + (block[:, None] == block), rows)
    assert np.linalg.slogdet(information)[1] >= 20.735722 - 5e-7  # given to six decimals
    assert "run_sheet_efficiency" not in result.details and "caution" in result.details


def test_a_mixture_in_whole_plots_keeps_its_sum_and_its_plots(solve):
    factors = dict.fromkeys("abc", (0, 1)) | {"t": (100, 200)}
    settings = {"constraints": ["a + b + c = 1"], "blocks": [3] * 3, "hard_to_change": ["t"]}
    model = "~ 0 + a + b + c + a:b + t + I(t^2)"
    sheet = solve(factors=factors, model=model, **settings).tables["run_sheet"]
    np.testing.assert_allclose(sheet[list("abc")].sum(axis=1), 1, atol=1e-12)
    assert sheet.groupby("block")["t"].nunique().tolist() == [1] * 3


def test_specimens_are_used_once_and_equal_ones_are_told_apart(solve, table):
    specimens = table(id=[f"s{n}" for n in range(9)], x=[0, 0, 0, 1, 2, 3, 4, 4, 5])
    sheet = solve(candidates=specimens, model="linear", runs=6, repeats=False).tables["run_sheet"]
    assert sorted(sheet["id"]) == ["s0", "s1", "s2", "s6", "s7", "s8"]


def test_a_specimen_that_was_used_before_is_not_used_again(solve, table, tmp_path):
    (tmp_path / "made.csv").write_text("run,id,x\n1,b,0\n2,lost,9\n")
    specimens = table(id=list("abcd"), x=[0, 0, 0, 5])
    settings = {"model": "linear", "runs": 2, "repeats": False, "existing": tmp_path / "made.csv"}
    used = solve(candidates=specimens, **settings).tables["run_sheet"]["id"].fillna("")
    assert used[:2].tolist() == ["b", ""] and sorted(used[2:]) == ["a", "c"]


def test_settings_have_no_digit_that_is_worth_under_a_ten_thousandth(solve):
    result = solve(model="V*x/(K + x)", parameters={"V": 1, "K": 2}, factors={"x": [0, 10]}, runs=4)

    def efficiency(x):  # of {x, 10}, whose determinant is known; the best x is 10/7
        return (x * (10 - x) / (2 + x) ** 2) / (10 / 7 * (60 / 7) / (24 / 7) ** 2)

    assert efficiency(1.4) < 0.9999 < efficiency(1.43)
    assert sorted(result.tables["run_sheet"]["x"]) == [1.43, 1.43, 10, 10]


def test_steps_are_optimised_on_and_not_rounded_to(solve):
    settings = {"model": "a*exp(-b*x)", "parameters": {"a": 1, "b": 1}, "factors": {"x": [0, 21]}}
    # The best second time is 1, which rounds to 0: a sheet that estimates nothing.
    sheet = solve(**settings, steps={"x": 3}, runs=2).tables["run_sheet"]
    assert sorted(sheet["x"]) == [0, 3]


def test_a_mixture_stays_on_its_steps_and_inside_its_walls(solve):
    factors = {"a": [0.1, 0.6], "b": [0.1, 0.7], "c": [0, 0.7]}
    result = solve(region="simplex", factors=factors, steps=dict.fromkeys("abc", 0.05), runs=6)
    shares = result.tables["run_sheet"][list("abc")].to_numpy()
    assert (shares == np.rint(20 * shares) / 20).all() and np.allclose(shares.sum(axis=1), 1)
    low, high = np.array(list(factors.values())).T
    assert ((low <= shares) & (shares <= high)).all()


def test_a_million_runs_follow_the_weights(solve):
    sheet = solve(runs=999_999).tables["run_sheet"]
    assert sheet["x"].value_counts().to_dict() == dict.fromkeys((-1, 0, 1), 333_333)


def test_the_exchange_ends_when_time_is_up(solve, monkeypatch):
    steps = itertools.count()
    monkeypatch.setattr(search, "clock", SimpleNamespace(expired=lambda: next(steps) > 5))
    monkeypatch.setattr(exchange, "clock", search.clock)
    result = solve(levels=signs(12), model="linear", runs=13)
    assert next(steps) < 15 and "stop.seconds" in result.details["run_sheet_status"]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"runs": 4, "blocks": [2, 3]}, "adds up to 5 runs"),
        ({"blocks": 3}, "number of blocks that share problem.runs"),
        ({"runs": 6, "blocks": 0}, "at least one block"),
        ({"blocks": [2, 0]}, "number of runs in each block"),
        ({"blocks": [1, 2]}, "at least 4: there are 3 quantities to estimate, and each block"),
        ({"runs": 4, "steps": {"x": 3}}, "fewer than two settings"),
        ({"runs": 4, "steps": {"x": 2}}, "too few settings to estimate"),
        ({"runs": 4, "steps": {"x": 0}}, "a step of 0"),
        ({"runs": 4, "steps": {"X": 1}}, "factor in problem.steps"),
        ({"runs": 6, "region": "simplex", "steps": {f"x{j}": 0.3 for j in "123"}}, "divide 1"),
        ({"steps": {"x": 0.1}}, "Set problem.runs"),
        ({"runs": 4, "hard_to_change": ["x"]}, "needs whole plots"),
        ({"factors": ["a", "b"], "blocks": [4, 4], "hard_to_change": ["a"]}, "but 3 terms"),
        ({"runs": 4, "variance_ratio": 1}, "Set problem.blocks"),
        ({"blocks": [3, 3], "variance": "exp(x)"}, "make the blocks random"),
        ({"runs": 4, "repeats": False}, "list of points"),
        ({"runs": 4, "repeats": False, "levels": {"x": [0, 1, 2]}}, "only 3 candidates"),
        ({"runs": 4, "sigma": 0}, "positive"),
        ({"runs": 4, "effect": {"x^3": 1}}, "Did you mean 'x^2'"),
    ],
)
def test_an_impossible_sheet_is_refused_with_its_cause(refusal, settings, cause):
    assert cause in refusal(**settings)


def test_a_number_of_blocks_shares_the_runs_evenly(solve):
    sheet = solve(runs=8, blocks=3).tables["run_sheet"]
    assert sheet.groupby("block").size().tolist() == [3, 3, 2]
