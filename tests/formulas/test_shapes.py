"""What is shown of a formula's tail and of its convexity is true."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fwcli import InputError
from fwcli.formulas import compile_formula, parse
from fwcli.formulas.bounds.convexity import is_convex
from fwcli.formulas.bounds.tails import ceiling_beyond


def formulas(leaves, unary, binary):
    def grown(inner):
        return st.builds(str.format, st.sampled_from(unary), inner) | st.builds(
            str.format, st.sampled_from(binary), inner, inner
        )

    return st.recursive(st.sampled_from(leaves), grown, max_leaves=6)


SMOOTH = ["exp({})", "log({})", "sqrt({})", "({})^2", "({})^3", "-({})", "1/({})", "atan({})"]
ARITHMETIC = ["({}) + ({})", "({}) - ({})", "({})*({})", "({})/({})"]
ROUGH = ["max({}, {})", "min({}, {})", "(({}) >= ({}))", "({})^({})"]


@settings(max_examples=100)
@given(
    formulas(["x", "x", "2", "0.3"], [*SMOOTH, "abs({})", "sin({})"], ARITHMETIC + ROUGH),
    st.sampled_from([1.0, 3.0, 50.0]),
    st.sampled_from([-1, 1]),
)
def test_no_value_in_a_tail_exceeds_its_ceiling(text, start, side):
    try:
        formula = compile_formula(text, ["x"])
    except InputError:
        return
    values = formula(side * start * np.geomspace(1, 1e3, 200)[:, None])
    ceiling = ceiling_beyond(formula.expression, start, side)
    values = values[np.isfinite(values)]
    assert (values <= ceiling + 1e-6 * np.maximum(np.abs(values), 1)).all()


@pytest.mark.parametrize(
    ("text", "most"),
    [
        ("x - max(x - 120, 0)", 120),
        ("100*x - x^2", 0),
        ("x^6 - exp(x)", 0),
        ("x^3*exp(-x)", 1e-20),
        ("log(1 + x) - sqrt(x)", 0),
        ("(x > 5) - x*sin(x)^2", 1 + 1e-12),
    ],
)
def test_ordinary_tails_are_bounded_closely(text, most):
    assert ceiling_beyond(parse(text, ["x"]), 1e4, 1) <= most


@settings(max_examples=100)
@given(formulas(["a", "b", "2"], SMOOTH, ARITHMETIC), st.sampled_from([-2.0, 0.0, 0.5]))
def test_a_formula_that_is_shown_convex_lies_below_its_chords(text, low):
    try:
        formula = compile_formula(text, ["a", "b"])
    except InputError:
        return
    if is_convex(formula.expression, {"a": (low, 3), "b": (low, 3)}):
        first, second = np.random.default_rng(0).uniform(low, 3, (2, 200, 2))
        ends, middle = (formula(first) + formula(second)) / 2, formula((first + second) / 2)
        known = np.isfinite(ends)
        assert (middle[known] <= ends[known] + 1e-9 * (1 + np.abs(ends[known]))).all()


@pytest.mark.parametrize(
    ("text", "convex"),
    [
        ("a^2 - b", True),
        ("a^2 - a*b + b^2", True),
        ("a - 2*sqrt(b - a^2)", True),
        ("-log(b - a^2)", True),
        ("a^2/b", True),
        ("b*log(b)", True),
        ("b - a^2", False),
        ("a/b", False),
        ("1/a^2", False),
    ],
)
def test_the_usual_convex_formulas_are_shown_to_be(text, convex):
    assert is_convex(parse(text, ["a", "b"]), {"a": (-1, 1), "b": (0, 2)}) == convex


@pytest.mark.parametrize(
    ("text", "convex"),
    [
        ("a^2 - (b/1e9)^2", False),
        ("a^2 + a*b/1e9", False),
        ("a^2 + 2*a*b/1e9 + 0.99*(b/1e9)^2", False),
        ("a^2 + 2*a*b/1e9 + (b/1e9)^2", True),
        ("a^2 - a*c + c^2 + b", True),
    ],
)
def test_a_quadratic_is_judged_the_same_in_any_units(text, convex):
    ranges = {"a": (0, 1), "b": (0, 1e9), "c": (0, 1)}
    assert is_convex(parse(text, list(ranges)), ranges) == convex
