"""Models as people type them. The expected terms are those of R's model.matrix."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fwcli
from fwcli.formulas.language.wilkinson import products

NUMBERS = {"factors": dict.fromkeys("abc", (1, 2))}
WORDS = {"factors": {"x": [0, 1]}, "levels": {"m": ["u", "v"], "n": ["p", "q"]}}


@pytest.mark.parametrize(
    ("region", "model", "labels"),
    [
        (NUMBERS, "~ (a+b+c)^2", "1 a b c a*b a*c b*c"),
        (NUMBERS, "y ~ a*b*c - a:b:c - 1", "a b c a*b a*c b*c"),
        (NUMBERS, "~ 0 + . + I(a^2) + log(b):c", "a b c a^2 c*log(b)"),
        (NUMBERS, "~ a/b + poly(c, 2)", "1 a c c^2 a*b"),
        (NUMBERS, "linear", "1 a b c"),
        ({"factors": ["a", "b"]}, "quadratic", "1 a b a^2 a*b b^2"),
        ({"factors": ["temp.c", "b 1"]}, "~ temp.c:`b 1`", "1 `temp.c`*`b 1`"),
        (WORDS, "~ 0 + m + n + x", "m[u] m[v] n[q] x"),
        (WORDS, "~ m/n + x", "1 m[v] x m*n[u][q] m*n[v][q]"),
        (WORDS, "~ n + m:x", "1 n[q] m*x[u] m*x[v]"),
        ({"region": "simplex", "factors": ["a", "b"]}, "quadratic", "a b a*b"),
        ({"region": "simplex", "factors": {"a": [0, 1], "b": [0, 1e-4]}}, "quadratic", "a b a*b"),
        (
            {"levels": dict.fromkeys("ab", (0, 50, 100)), "constraints": ["a + b = 100"]},
            "linear",
            "a b",
        ),
        (
            {"region": "simplex", "factors": ["a", "b"], "levels": {"m": ["u", "v"]}},
            "scheffe",
            "a b a*b a*m[v] b*m[v]",
        ),
    ],
)
def test_a_model_has_the_terms_that_its_notation_means(build, caplog, region, model, labels):
    assert " ".join(build(model=model, **region).basis.model.labels) == labels
    assert not caplog.text


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        ("~ a + a^2", "Write I(a^2)"),
        ("~ a + d", "Unknown factor 'd'"),
        ("~ (a + b", "ends too soon"),
        ("~ factor(a)", "levels as words"),
        ("~ I(__import__('os'))", "contains"),
        ("~ " + "(" * 99 + "a" + ")" * 99, "nested"),
    ],
)
def test_bad_notation_is_refused_with_its_cause(refusal, model, cause):
    assert cause in refusal(model=model, **NUMBERS)


@settings(max_examples=200, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([*"ab.012+-*:/^(),`~²", "I(", "poly(", " "]), max_size=14))
def test_any_text_gives_distinct_terms_or_a_named_error(tokens):
    with contextlib.suppress(fwcli.InputError):
        terms = products("".join(tokens), ["a", "b"])
        assert len(set(map(frozenset, terms))) == len(terms)


def test_r_notation_among_the_regressors_gets_a_warning(build, caplog):
    build(regressors=["(a+b+c)^2"], **NUMBERS)
    assert "problem.model='~ (a+b+c)^2'" in caplog.text


def test_a_factor_that_the_model_never_uses_gets_a_warning(build, caplog):
    build(model="~ a + b", **NUMBERS)
    assert "never uses the factor 'c'" in caplog.text


def test_a_nested_term_needs_no_list_of_factors(build):
    assert build(model="~ a + b %in% a").domain.names == ("a", "b")


@pytest.mark.parametrize(
    "parameters",
    [
        [1, 2, 3, 0.5],
        {"b:a": 0.5, "b": 3, "(Intercept)": 1, "a": 2},
        {"b0": 1, "b1": 2, "b2": 3, "b12": 0.5},
    ],
)
def test_a_predictors_coefficients_go_to_their_terms_and_are_shown(solve, caplog, parameters):
    levels = {"a": [-1, 1], "b": [-1, 1]}
    result = solve(model="~ a*b", response="count", levels=levels, parameters=parameters, runs=4)
    table = result.tables["parameters"]
    assert dict(zip(table["term"], table["value"], strict=True)) == {
        "1": 1,
        "a": 2,
        "b": 3,
        "a*b": 0.5,
    }
    assert result.objective == pytest.approx(-4)  # the predictor's sum over the four corners
    assert ("a*b: b12 = 0.5" in caplog.text) == ("b12" in parameters)


def test_subscripts_that_suggest_another_order_are_pointed_out(build, caplog):
    parameters = dict.fromkeys(["b0", "b1", "b2", "b12", "b11", "b22"], 0.1)
    build(response="binary", levels=dict.fromkeys("ab", (-1, 0, 1)), parameters=parameters)
    assert "a^2: b12 = 0.1" in caplog.text and "another order" in caplog.text


def test_the_default_model_of_a_mixture_with_a_process_factor_is_the_quadratic(build):
    given = {"factors": dict.fromkeys("abcz", (0, 1)), "constraints": ["a + b + c = 1"]}
    assert build(**given).basis.model.labels == build(**given, model="quadratic").basis.model.labels


@pytest.mark.parametrize(
    "model",
    [
        {"model": "~ x + sq"},
        {"regressors": ["1", "x", "sq"]},
        {"model": "f", "parameters": dict.fromkeys("abc", 1)},
    ],
)
def test_defined_names_stand_for_their_formulas(solve, model):
    define = {"sq": "x*x", "f": "a + b*x + c*sq", "twice": "2*x"}
    result = solve(**model, define=define, factors={"x": [-1, 3]}, constraints=["twice <= 2"])
    assert result.objective == pytest.approx(np.log(27 / 4))
