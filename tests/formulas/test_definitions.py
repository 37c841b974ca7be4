"""Named formulas, indicators of words, and logarithms far in their tails."""

import mpmath
import numpy as np
import pytest

import fwcli
from fwcli.core.errors import InputError
from fwcli.formulas import Definitions, Formula, Program, names_in, parse
from fwcli.formulas.language.logarithms import stable
from fwcli.formulas.language.precise import precisely


def test_definitions_may_come_in_any_order():
    definitions = Definitions({"risk": "logistic(line)", "line": "a + slope*x", "slope": 2})
    assert definitions.parse("log(risk)", "ax") is parse("log(logistic(a + 2*x))", "ax")
    assert definitions.names_in("y*risk") == ["y", "a", "x"]


def test_a_definition_written_out_keeps_its_brackets_and_leaves_functions_alone():
    definitions = Definitions({"exp": "x + 1", "E": "2*exp", "variance": "E[x^2] - E[x]^2"})
    assert definitions.written_out("exp(exp)*E[E]") == "exp((x + 1))*E[(2*(x + 1))]"


def test_a_long_chain_of_definitions_shares_its_parts():
    chain = {f"u{k + 1}": f"sin(u{k}) + cos(u{k})" for k in range(60)}
    value = 0.3
    for _ in chain:
        value = np.sin(value) + np.cos(value)
    built = Definitions(chain).parse("u60", ["u0"])
    assert Program([built], ["u0"])([0.3]).item() == pytest.approx(value)
    with pytest.raises(InputError, match="when written out"):
        Definitions(chain).written_out("u60")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"u": "v + 1", "v": "2*u"}, r"circular: '(u|v)' uses '(u|v)' uses"),
        ({"u": "u + 1"}, "circular: 'u' uses 'u'"),
        ({"u": "x +"}, r"problem.define.u 'x \+' is not a complete formula"),
        ({"u": None}, "Give a formula or a number"),
    ],
)
def test_a_bad_definition_is_named(given, message):
    with pytest.raises(InputError, match=message):
        Definitions(given).parse("u", ["x"])


def test_a_column_compared_with_a_word_is_one_name():
    text = """b*(sex == 'F') + c*(`the arm`!="low, dose")"""
    names = names_in(text)
    assert names == ["b", "sex == 'F'", "c", "the arm == 'low, dose'"]
    assert Program([parse(text, names)], names)([2, [1, 0], 3, [1, 0]]).ravel().tolist() == [2, 3]
    with pytest.raises(InputError, match="may only follow a column"):
        parse("x + 'F'", ["x"])


@pytest.mark.parametrize(
    ("text", "x"),
    [
        ("180*x - log(exp(180*x) + exp(200*x))", 5),
        ("180*x - log(exp(180*x) + exp(200*x))", -5),
        ("log(exp(180*x)/(exp(180*x) + exp(200*x) + 1))", 5),
        ("log(1 - exp(200*x)/(exp(180*x) + exp(200*x)))", 5),
        ("log10(x*exp(-900*x) + (1 - x)*exp(-901*x))", 0.9),
        ("log(0.9*exp(-(x/1e-7)^2) + 0.1*exp(-x^2))", 1.1),
        ("log(2^(400*x) + 3^(300*x))", 5),
        ("log(normal_cdf(x))", -50),
        ("log(1 - normal_cdf(x))", 45),
        ("log1p(-normal_cdf(x))", 45),
        ("log(0.5*(1 + erf(x/sqrt(2))))", -45),
        ("log(1 - erf(x))", 30),
        ("log(normal_cdf(x + 1) - normal_cdf(x))", 45),
        ("log(normal_cdf(x + 1) - normal_cdf(x))", -45),
        ("log(normal_cdf(x + 1) - normal_cdf(x))", -0.5),
        ("log(0.3*normal_cdf(x) + 0.7*normal_cdf(2*x))", -45),
        ("log(logistic(x + 1) - logistic(x))", 800),
        ("log(1 - exp(-exp(x)))", -50),
        ("log(exp(-x) - exp(-2*x))", 900),
        ("log(cosh(x)^-2)", -900),
        ("log(1 - tanh(x))", 400),
    ],
)
def test_logarithms_and_their_slopes_keep_their_digits(text, x):
    typed = parse(text, ["x"])
    with mpmath.workdps(600):
        exact = Program([typed, typed.diff("x"), typed.diff("x").diff("x")], ["x"])
        expected = precisely(exact, [x]).astype(float)
    found = [part.item() for part in Formula(stable(typed), ["x"]).hessian(np.array([[x]], float))]
    assert found[:2] == pytest.approx(expected[:2], rel=1e-11, abs=1e-11)
    assert found[2] == pytest.approx(expected[2], rel=1e-6, abs=1e-9)


def test_a_moment_problem_takes_definitions_with_expectations_in_them():
    problem = {
        "name": "moments",
        "define": {"variance": "E[gap^2]", "gap": "x - middle", "middle": 0.5},
        "objective": "-variance",
        "constraints": ["E[x] = middle"],
    }
    assert fwcli.solve(problem).objective == pytest.approx(-1 / 4)
    with pytest.raises(InputError, match="'x' is in both the coordinates and"):
        fwcli.solve(problem | {"define": {"x": 1}})
