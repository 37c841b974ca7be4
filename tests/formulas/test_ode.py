"""The solvers against SciPy's, and their derivatives against differences."""

import itertools

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from fwcli.formulas import names_in, parse
from fwcli.formulas.ode.equations import Equations
from fwcli.formulas.ode.jets import part
from fwcli.formulas.ode.schedule import Schedule, Unsolved
from fwcli.formulas.ode.solver import Solver

TIMES = np.array([0.0, 0.3, 2.0, 11.0])


def solver(rates, initial, names, order=0):
    rates, initial = ({s: parse(t, names_in(t)) for s, t in d.items()} for d in (rates, initial))
    return Solver(Equations.of(rates, initial, [], "t"), [*rates], names, order)


def solved(made, point, times=TIMES):
    parts = made(Schedule.undosed(np.array([len(times)]), times, {}), point)
    return {label: values[0] for label, values in parts.items()}


ORAL = {"x": "-a*x", "y": "a*x - b*y"}, lambda a, b: [[-a, 0], [a, -b]]
LINEAR = {
    "one compartment": (*ORAL, (1.3, 0.2)),
    "equal rates": (*ORAL, (0.4, 0.4)),
    "nearly equal rates": (*ORAL, (0.4, 0.4 + 1e-9)),
    "rates on the edge of the closed form": (*ORAL, (0.4, 0.40005)),
    "no elimination": (*ORAL, (0.4, 0.0)),
    "transit": (
        {"x": "-a*x", "u": "a*x - a*u", "w": "a*u - a*w", "y": "a*w - b*y", "area": "y"},
        lambda a, b: np.diag([-a, -a, -a, -b, 0]) + np.diag([a, a, a, 1], -1),
        (0.9, 0.2),
    ),
    "two compartments": (
        {"x": "-a*x", "y": "a*x - (b + 1)*y + z/2", "z": "y - z/2"},
        lambda a, b: [[-a, 0, 0], [a, -b - 1, 0.5], [0, 1, -0.5]],
        (0.9, 0.2),
    ),
    "three compartments": (
        {"x": "-(a + b + 1)*x + y/3 + b*z/9", "y": "b*x - y/3", "z": "x - b*z/9"},
        lambda a, b: [[-a - b - 1, 1 / 3, b / 9], [b, -1 / 3, 0], [1, 0, -b / 9]],
        (0.9, 0.2),
    ),
    "a cycle, whose rates are complex": (
        {"x": "z - a*x", "y": "a*x - b*y", "z": "b*y - z"},
        lambda a, b: [[-a, 0, 1], [a, -b, 0], [0, b, -1]],
        (0.9, 1.2),
    ),
}


@pytest.mark.parametrize("name", LINEAR)
def test_linear_systems_are_the_matrix_exponential_with_its_derivatives(name):
    rates, matrix, (a, b) = LINEAR[name]
    found = solved(solver(rates, {"x": "1"}, ["a", "b"], 2), {"a": a, "b": b})

    def exact(da, db):
        # SciPy loses digits on a triangular matrix whose diagonal is nearly equal.
        return np.array(
            [expm((np.array(matrix(a + da, b + db)) + 1e-30) * t)[:, 0] for t in TIMES]
        ).T

    # Cauchy's formula on small circles gives derivatives to nearly all digits.
    turns = np.exp(2j * np.pi * np.arange(8) / 8)
    table = np.array([[exact(0.01 * u, 0.01 * v) for v in turns] for u in turns])
    series = np.fft.fft2(table, axes=(0, 1)).real / 64
    for key, tolerance in [("", 1e-11), ("a", 1e-7), ("b", 1e-7), ("aa", 1e-3), ("ab", 1e-3)]:
        expected = series[key.count("a"), key.count("b")] * 100 ** len(key) * (1 + (key == "aa"))
        ours = [found.get(part(state, key), 0 * TIMES) for state in rates]
        close = tolerance if "edge" in name else max(tolerance * 1e-4, 1e-12)
        np.testing.assert_allclose(ours, expected, rtol=close, atol=close)


def test_linear_rates_may_differ_by_twelve_decades():
    rates = {"x": "-a*x", "u": "a*x - b*u", "y": "b*u - c*y"}
    found = solved(solver(rates, {"x": "1"}, ["a", "b", "c"]), {"a": 1e11, "b": 0.1, "c": 0.1})
    np.testing.assert_allclose(found["y"], 0.1 * TIMES * np.exp(-0.1 * TIMES), rtol=1e-9)


NONLINEAR = {
    "saturable": (
        {"x": "-a*x", "y": "a*x - b*y/(0.1 + y)"},
        lambda t, s, a, b: [-a * s[0], a * s[0] - b * s[1] / (0.1 + s[1])],
        (1.3, 0.09),
    ),
    "epidemic": (
        {"x": "-a*x*(y + 1e-4)", "y": "a*x*(y + 1e-4) - b*y"},
        lambda t, s, a, b: [-a * s[0] * (s[1] + 1e-4), a * s[0] * (s[1] + 1e-4) - b * s[1]],
        (2.0, 0.5),
    ),
    "driven": (
        {"x": "-a*x + cos(b*t)", "y": "x^2"},
        lambda t, s, a, b: [-a * s[0] + np.cos(b * t), s[0] ** 2],
        (0.7, 2.0),
    ),
    "Robertson's stiff reactions": (
        {"x": "-a*x + 1e4*y*(1 - x - y)", "y": "a*x - 1e4*y*(1 - x - y) - 1e7*b*y^2"},
        lambda t, s, a, b: [
            (r := -a * s[0] + 1e4 * s[1] * (1 - s[0] - s[1])),
            -r - 1e7 * b * s[1] ** 2,
        ],
        (0.04, 3.0),
    ),
}


@pytest.mark.parametrize("name", NONLINEAR)
def test_other_systems_agree_with_solve_ivp_and_their_derivatives_with_differences(name):
    rates, slopes, (a, b) = NONLINEAR[name]
    made, point = solver(rates, {"x": "1"}, ["a", "b"], 2), {"a": a, "b": b}
    found = solved(made, point)
    theirs = solve_ivp(slopes, (0, 11), [1, 0], "LSODA", TIMES, args=(a, b), rtol=1e-12, atol=1e-16)
    np.testing.assert_allclose([found["x"], found["y"]], theirs.y, rtol=2e-7, atol=1e-10)
    for moved in point:
        up, down = (solved(made, point | {moved: point[moved] * (1 + s)}) for s in (1e-3, -1e-3))
        for label in (part(s, key) for s, key in itertools.product("xy", ["", "a", "b"])):
            slope = (up.get(label, 0) - down.get(label, 0)) / (2e-3 * point[moved])
            ours = found.get(part(label, [moved]), 0)
            np.testing.assert_allclose(ours, slope, atol=1e-3 * np.abs(slope).max() + 1e-12)


@pytest.mark.parametrize("half", [1e-3, 1e-9, 1e-14])
def test_a_saturated_level_does_not_pass_through_zero(half):
    found = solved(solver({"x": "-x/(k + x)"}, {"x": "1"}, ["k"]), {"k": half})["x"]
    assert found[1] == pytest.approx(0.7, rel=1e-3) and np.abs(found[2:]).max() < 1e-9


@pytest.mark.parametrize(
    ("rates", "reason"),
    [
        ({"x": "a*x^2"}, "blows up.* near time 1, with a = 1"),
        ({"x": "100*a*x"}, "blows up"),
        ({"x": "log(a - 2)*x"}, "undefined"),
        ({"x": "1e6*a*y", "y": "-1e6*x^3"}, "more than 2000 steps"),
    ],
)
def test_what_cannot_be_solved_is_refused_by_name(rates, reason):
    with pytest.raises(Unsolved, match=reason):
        solved(solver(rates, {"x": "1"}, ["a"]), {"a": 1.0})
