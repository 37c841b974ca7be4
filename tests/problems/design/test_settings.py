import pytest

MODEL = {"model": "a*exp(-b*x)", "parameters": {"a": 1, "b": 1}, "factors": {"x": [0, 1]}}


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (MODEL | {"regressors": ["1"]}, "Keep one"),
        (MODEL | {"parameters": None}, "problem.parameters is not set"),
        (MODEL | {"factors": None}, "problem.factors is not set"),
        (MODEL | {"parameters": {"a": 1}}, "Unknown name 'b'"),
        (MODEL | {"parameters": {"a": 1, "b": 1, "x": 1}}, "both a factor and a parameter"),
        (MODEL | {"degree": 2}, "problem.degree would do nothing"),
        (MODEL | {"levels": {"m": ["u", "v"]}}, "Give them as numbers"),
        (MODEL | {"criterion": "c", "c": "1 + 0*a"}, "not all zero"),
        ({"model": "response_surfac"}, "Did you mean 'response_surface'"),
        ({"regressors": []}, "no regressors"),
        ({"regressors": ["x.real"]}, "contains '.'"),
        ({"regressors": ["x^1000"]}, "power above"),
        ({"regressors": ["1", "x"], "response": "binary"}, "Give 2 in problem.parameters"),
        ({"regressors": ["1", "x"], "parameters": {"a": 1}}, "No regressor uses"),
        ({"degree": 0}, "problem.degree is 0"),
        ({"degree": 9, "factors": list("abcdef")}, "more than 300 regressors"),
        ({"factors": {"x": [1, 0]}}, "Give a finite [low, high]"),
        ({"factors": {"x": [0, 1, 2]}}, "problem.levels"),
        ({"factors": {"x": [0, 1]}, "levels": {"x": [0, 1]}}, "in both"),
        ({"factors": ["a", "a"]}, "twice"),
        ({"region": "simplex", "factors": {"a": [0, 50], "b": [0, 1]}}, "within [0, 1]"),
        ({"region": "simplex", "factors": dict.fromkeys("ab", (0, 0.4))}, "No point meets"),
        ({"constraints": ["x^2 >= 2"]}, "the region is empty"),
        ({"constraints": ["x"]}, "comparison"),
        ({"constraints": ["x >= 2"]}, "No point meets"),
        ({"c": [0, 1, 0]}, "problem.c would do nothing"),
        ({"criterion": "c"}, "needs problem.c"),
        ({"criterion": "c", "c": [0, 1]}, "one for each of: 1, x, x^2"),
        ({"criterion": "c", "c": ["x", "x^2"]}, "problem.criterion=L"),
        ({"criterion": "Ds"}, "needs problem.interest"),
        ({"criterion": "Ds", "interest": ["x^3"]}, "Did you mean 'x^2'"),
        ({"criterion": "L", "matrix": [[1, 0], [0, 1]]}, "3 rows of 3"),
        ({"criterion": "L", "matrix": [[1, 2, 0], [2, 1, 0], [0, 0, 1]]}, "semi-definite"),
        ({"runs": 2}, "at least 3"),
    ],
)
def test_bad_settings_are_refused_with_their_cause(refusal, settings, cause):
    assert cause in refusal(**settings)


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"bb": [1, 2]}, "Did you mean 'b'"),
        ({"b": [1, 2], "weight": [1, -1]}, "row 2, column 'weight' is negative"),
        ({"b": [1, "inf"]}, "row 2 has an infinite value"),
        ({"a": [1, 0]}, "with a = 0, b = 1"),
    ],
)
def test_a_bad_prior_is_refused_with_its_place(refusal, table, columns, cause):
    assert cause in refusal(**MODEL, prior=table(**columns))


def test_a_scored_point_outside_the_region_is_pointed_out(solve, table, caplog):
    assert solve(score=table(x=[-2, 0, 2])).details["scored_efficiency"] == pytest.approx(4)
    assert "row 1 is outside the region" in caplog.text
