import collections
import functools
import math
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fwcli.core.errors import InputError
from fwcli.formulas import Program, compile_formula, jet, names_in, parse, relations
from fwcli.formulas.language.doubles import doubles
from fwcli.formulas.language.expression import ordered
from fwcli.formulas.language.parser import FUNCTIONS


def at(text, **values):
    return compile_formula(text, list(values))(np.array([list(values.values())], float))[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x^2 + 1", 10),
        ("-x^2", -9),
        ("2^x^2", 512),
        ("x**-1", 1 / 3),
        ("1 - x - 4/x/2*3", -4),
        ("007 + .5e1*x", 22),
        ("cos(pi*x)", -1),
        ("log10(x) + log2(x) + ln(x)", math.log10(3) + math.log2(3) + math.log(3)),
        ("max(x, 4) + min(x, 4) + abs(1 - x)", 9),
        ("max(0, x, 7, 2*x, 1) - min(5, x, 4)", 4),
        ("+".join(["x"] * 900), 2700),
        ("5", 5),
        ("lgamma(x + 1) + log1p(x) + expm1(x)", math.log(6 * 4) + math.exp(3) - 1),
        ("(x >= 3) + 2*(x > 3) + 4*(1 < x <= 3) + 8*(x == 3) + 16*(x != 3)", 13),
        ("(x > 5)*log(x - 5) + (x - 3)*log(x - 3)", 0),
        ("(x + 1e20) - 1e20", 3),
        ("log(1 + exp(400*x)) - log(1 - logistic(300*x))", 2100),
    ],
    ids=lambda value: str(value)[:20],
)
def test_formula_has_its_mathematical_value(text, expected):
    assert at(text, x=3) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize("name", ["E", "I", "S", "N", "beta", "lambda", "pi", "exp", "if", "θ"])
def test_any_name_is_the_users_own(name):
    assert at(f"{name}^2 + exp(0)", **{name: 3}) == 10


def test_backquotes_admit_any_column_name():
    assert at("2*`dose (mg)`", **{"dose (mg)": 4}) == 8
    assert names_in("exp(a*`dose (mg)`) + a") == ["a", "dose (mg)"]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_gradient_matches_a_difference(name):
    arguments = "x*y" if FUNCTIONS[name] == 1 else "x*y, y - x"
    formula = compile_formula(f"{name}({arguments}) + x^y", ["x", "y"])
    points = np.array([[0.3, 0.8], [0.9, 0.4]])
    values, gradients = formula.gradient(points)
    steps = 1e-6 * np.eye(2)
    expected = [(formula(points + step) - formula(points - step)) / 2e-6 for step in steps]
    np.testing.assert_array_equal(values, formula(points))
    np.testing.assert_allclose(gradients, np.transpose(expected), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x.real", "contains '.'"),
        ("x[0]", "contains '['"),
        ("'x'", "contains"),
        ("open(x)", "Unknown function 'open'"),
        ("x if x else x", "not a complete formula"),
        ("2x", "products with *"),
        ("x(1 + x)", "products with *"),
        ("(x)(x)(x)", "products with *"),
        ("x // 2", "not a complete formula"),
        ("exp(*x)", "not one formula"),
        ("x, x", "not one formula"),
        ("x = 2", "contains '='"),
        ("", "not a complete formula"),
        ("xx", "Did you mean 'x'"),
        ("exp(x, x)", "It takes 1"),
        ("9^9^9", "power above 100"),
        ("((9*x)^50)^50", "power above 100"),
        ("((9^99)^99)^99", "not a finite real number"),
        ("exp(10^9*log(9))", "not a finite real number"),
        ("x/0", "not a finite real number"),
        ("sqrt(-1)", "not a finite real number"),
        ("1e999", "too large"),
        ("-" * 100 + "x", "nested more than"),
        ("x+" * 2000 + "x", "longer than"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_not_mathematics_is_refused_with_its_cause(text, cause):
    with pytest.raises(InputError) as refusal:
        compile_formula(text, ["x"])
    assert cause in str(refusal.value)


PIECES = [*"x2.e+-*/^(), <>=`", "x", "x", "99", "1e300", "exp(", "log(", "max(", "lgamma(", ")"]


@settings(max_examples=150)
@given(st.text() | st.lists(st.sampled_from(PIECES), max_size=14).map("".join))
def test_any_text_is_a_formula_or_a_refusal(text):
    try:
        formula = compile_formula(text, ["x"])
    except InputError as error:
        assert str(error).startswith("The formula")
    else:
        assert formula.hessian(np.ones((3, 1)))[2].shape == (3, 1, 1)


@pytest.mark.parametrize(
    "text",
    [
        "*".join(f"sin(x + {k}*y)" for k in range(40)),
        "*".join(f"(1 + x^{k}*y)" for k in range(100)),
        functools.reduce(lambda inner, k: f"tanh({inner}*x + y)", range(9), "x"),
        functools.reduce(lambda inner, k: f"(x + {k})^{inner}", range(28), "y"),
    ],
    ids=["40 factors", "100 factors", "chain", "tower"],
)
def test_derivatives_stay_a_small_multiple_of_their_formula(text):
    expression = parse(text, ["x", "y"])
    assert len(ordered(jet([expression], ["x", "y"]))) < 40 * len(ordered([expression]))


def test_what_depends_on_the_columns_alone_is_computed_once():
    calls = collections.Counter()

    def counting(operation, detail):
        return lambda *values: calls.update([operation]) or doubles(operation, detail)(*values)

    text = "y*log(x) - x/s - lgamma(y + 1) - log(s) + log(x)^2"
    program = Program([parse(text, ["x", "y", "s"])], ["x"], ["y", "s"])
    hoisted = program.hoist([np.array([0.0, 2]), np.array([1.0, 2])], counting)
    calls.clear()
    (found,) = program.run([np.ones((1, 1))], hoisted, counting)
    assert calls["log"] == 1 and "lgamma" not in calls and calls.total() == 7
    np.testing.assert_allclose(found, [[-1, -0.5 - 2 * math.log(2)]])


def test_a_chain_of_comparisons_splits_into_pairs():
    assert relations("0 < x + y <= 1") == [("0", "<=", "x + y"), ("x + y", "<=", "1")]
    assert relations("E[x >= 2] <= (x < 1)") == [("E[x >= 2]", "<=", "(x < 1)")]
    assert relations("`a<b` = 1") == [("`a<b`", "==", "1")]


def test_importing_the_parser_does_not_import_mpmath():
    code = "import sys, fwcli.formulas; sys.exit('mpmath' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
