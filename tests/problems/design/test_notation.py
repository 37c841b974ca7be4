"""Models as people type them. The expected terms are those of R's model.matrix."""

import contextlib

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
