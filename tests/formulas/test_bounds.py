"""Discs against mpmath, and proved bounds against dense search, over random formulas."""

import functools

import mpmath
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from fwcli import Box
from fwcli.core.arrays import mesh_of
from fwcli.core.errors import InputError
from fwcli.engine.proof import prover
from fwcli.engine.proof.terms import REACH, frame
from fwcli.formulas import Formula, FormulaSum, Program, parse
from fwcli.formulas.bounds.curvature import curvature
from fwcli.formulas.bounds.discs import discs
from fwcli.formulas.bounds.enclosure import coordinates, real
from fwcli.formulas.language.parser import FUNCTIONS
from fwcli.formulas.language.precise import precisely
from fwcli.formulas.language.rewriting import entire

ELEMENTARY = "exp expm1 log log1p sin cos tan asin acos atan sinh cosh tanh erf sqrt"
ANALYTIC = {name: getattr(mpmath, name) for name in ELEMENTARY.split()} | {
    "lgamma": mpmath.loggamma,
    "logistic": lambda z: 1 / (1 + mpmath.exp(-z)),
    "normal_cdf": lambda z: mpmath.erfc(-z / mpmath.sqrt(2)) / 2,
}
SMOOTH = ["({} + {})", "({} - {})", "({} * {})", "({} / {})", "({})^2", "({})^-3", "({})^({})"]
REWRITTEN = ["log(1 + exp({}))", "((exp({0}) - exp({1}))/(({0}) - ({1})))"]
KINKED = ["max({}, {})", "min({}, {})", "({} < {})", "({} >= {})", "({} == {})", "({} != {})"]


def random_text(rng, names, shapes, functions, depth=3):
    if depth == 0 or rng.random() < 0.1:
        return str(rng.choice([*names, *names, "0.1", "0.5", "2", "7.3"]))
    shape = rng.choice(shapes) if rng.random() < 0.6 else rng.choice(functions) + "({})"
    return shape.format(*(random_text(rng, names, shapes, functions, depth - 1) for _ in "ab"))


def random_formula(rng, names):
    """Any formula, or the derivative of one."""
    unary = [name for name, count in FUNCTIONS.items() if count == 1]
    try:
        expression = parse(random_text(rng, names, SMOOTH * 2 + KINKED + REWRITTEN, unary), names)
    except InputError:
        return random_formula(rng, names)
    expression = expression.diff(names[0]) if rng.random() < 0.3 else expression
    return expression if expression.names else random_formula(rng, names)


def random_cell(rng, dim):
    lows = rng.choice([0, 0.5, -1, rng.normal(), rng.normal() * 10 ** rng.uniform(-8, 3)], (1, dim))
    return lows, lows + 10 ** rng.uniform(-7, 1, (1, dim))


def disc_of(expression, names, lows, highs):
    """The program of the formula as it stands, that of the form which is bounded, and its disc."""
    plain, program = (Program([e], names) for e in (expression, entire(expression)))
    return plain, program, program.run(coordinates(lows, highs), program.hoist([], discs), discs)[0]


def one(value):
    return float(np.ravel(value)[0])


@settings(max_examples=200)
@given(st.integers(0, 10**9))
def test_a_real_cell_holds_the_exact_and_the_computed_value(seed):
    rng = np.random.default_rng(seed)
    names = ["x", "y"][: rng.integers(1, 3)]
    lows, highs = random_cell(rng, len(names))
    plain, program, disc = disc_of(random_formula(rng, names), names, lows, highs)
    centres, halves = frame(lows, highs)
    for point in np.vstack([lows, highs, lows + (highs - lows) * rng.random((2, len(names)))]):
        with mpmath.workdps(200):
            if (found := precisely(plain, point)) is None:
                continue
            (value,), computed = found, one(program(point))
            assert one(disc.interval[0]) <= value <= one(disc.interval[1])
            if np.isfinite(one(disc.rough)):
                offsets = (np.array([*map(mpmath.mpf, point)]) - centres[0]) / halves[0]
                tangent = 0 if disc.slopes is None else disc.slopes.ravel() @ offsets
                off = abs(value - one(disc.centre) - tangent)
                assert off <= (one(real(disc.rest)) + one(disc.rough)) * (1 + 1e-14) + 1e-50
                assert not abs(value - computed) > one(disc.noise) + 2 * one(disc.rough)


@settings(max_examples=200)
@given(st.integers(0, 10**9))
def test_a_complex_disc_holds_mpmaths_value(seed):
    rng = np.random.default_rng(seed)
    text = random_text(rng, ["x", "y"], SMOOTH[:-1] + REWRITTEN[1:], list(ANALYTIC))
    lows, highs = random_cell(rng, 2)
    try:
        program, _, disc = disc_of(parse(text, ["x", "y"]), ["x", "y"], lows, highs)
    except InputError:
        return
    if disc.slopes is None or one(disc.rough) or precisely(program, lows[0]) is None:
        return
    (centres,), (halves,) = frame(lows, highs)
    exact_text = text.replace("^", "**")
    for number in ("0.1", "0.5", "7.3"):
        exact_text = exact_text.replace(number, f"mpf('{number}')")
    with mpmath.workdps(200):
        for region, reaches in enumerate([(1, 1), (REACH, 1), (1, REACH)]):
            offsets = np.array([r * mpmath.expjpi(rng.integers(16) / 8) for r in reaches])
            x, y = centres + halves * offsets
            value = eval(exact_text, ANALYTIC | {"x": x, "y": y, "mpf": mpmath.mpf})
            off = abs(value - one(disc.centre) - disc.slopes.ravel() @ offsets)
            assert off <= np.broadcast_to(disc.rest, (3, 1, 1))[region].item() + 1e-50, text


def log_normal_cdf(z, square):
    """In the left tail, the square is taken out, so that the log does not wind."""
    taken = square * z * z / 2
    return mpmath.log(mpmath.exp(taken) * ANALYTIC["normal_cdf"](z)) - taken


@pytest.mark.parametrize(
    "name", sorted(ANALYTIC.keys() - {"sqrt"} | {"softplus", "log_normal_cdf"})
)
def test_each_functions_curvature_holds_on_the_whole_circle(name):
    rng, function, tried = np.random.default_rng(0), ANALYTIC.get(name), 0
    for centre, radius in zip(
        rng.normal(size=60) ** 3, 10 ** rng.uniform(-2, 0.7, 60), strict=True
    ):
        if name == "softplus":  # continued from the centre, past the cut of the principal log
            way = np.sign(centre)
            function = lambda z, way=way: z * (way > 0) + mpmath.log1p(mpmath.exp(-way * z))  # noqa: E731
        if name == "log_normal_cdf":
            function = functools.partial(log_normal_cdf, square=int(centre < 0))
        with np.errstate(all="ignore"):
            bound = curvature(name, 0, centre, radius)
        if np.isfinite(bound) and isinstance(function(centre), mpmath.mpf):
            with mpmath.workdps(30):
                value, slope = function(centre), mpmath.diff(function, centre)
                for z in (radius * mpmath.expjpi(k / 4) for k in range(5)):
                    assert (
                        abs(function(centre + z) - value - slope * z) <= bound * radius**2 + 1e-25
                    )
            tried += 1
    assert tried >= 10


def proved(text, box, names=("x",), level=-1e3):
    total = FormulaSum([parse(text, names)], [1.0], names, budget=1e6)
    return prover.bound([total], box, level, 1e-9)


@settings(max_examples=15)
@given(st.integers(0, 10**9))
def test_no_point_lies_above_a_proved_bound(seed):
    rng = np.random.default_rng(seed)
    names = ["x", "y"][: 1 + (rng.random() < 0.2)]
    lows = rng.choice([0, 0.1, -1.0], len(names))
    box = Box(lows, lows + rng.choice([1, 3.0]))
    expressions, signs = [random_formula(rng, names) for _ in "ab"], rng.normal(size=2)
    axes = np.linspace(box.lower, box.upper, 10001 if len(names) == 1 else 121).T
    points = mesh_of([np.union1d(a, np.clip([0, 0.1, 0.5, 2], a[0], a[-1])) for a in axes])
    with np.errstate(all="ignore"):
        values = signs @ [Formula(expression, names)(points) for expression in expressions]
    assume(np.isfinite(values).all())
    total = FormulaSum(expressions, signs, names, budget=5e4)
    upper = prover.bound([total], box, values.max() - 1e-6, 1e-9, most_cells=400).upper
    assert upper >= values.max() - 1e-13 * np.abs(values).max()


@pytest.mark.parametrize(
    ("text", "bounds", "greatest"),
    [
        ("(x == 0.3)", (0, 1), 1),
        ("(x <= 0.3) + (x > 0.3)", (0, 1), 1),
        ("(x <= 0.3) + (x >= 0.3)", (0, 1), 2),
        ("(x < 2)*x", (0, 5), 2),
        ("(3*x >= 1) - x", (0, 1), 2 / 3),
        ("-abs(x - 0.1) + min(x, 0)", (-1, 1), 0),
        ("-x*log(x)", (0, 1), np.exp(-1)),
        ("(1 - exp(-x))/x", (0, 1), 1),
        ("-sqrt(x)", (0, 1), 0),
        ("exp(-1/x)/(1 + x^2)*(x < 0.5)", (0, 1), np.exp(-2) / 1.25),
        ("exp(-1e6*(log(x) + 30)^2)", (1e-30, 1e30), 1),
        ("exp(1e4*log(x) - x - lgamma(1e4 + 1))", (0, 1e9), 0.003989389558962825),
    ],
)
def test_jumps_kinks_edges_and_wide_ranges_are_bounded_closely(text, bounds, greatest):
    found = proved(text, Box(*bounds), level=greatest - 1e-7)
    assert greatest <= found.upper <= greatest + 1e-9


@pytest.mark.parametrize(
    ("text", "greatest"),
    [
        ("y*(1 - y) - sqrt(x)", 0.25),
        ("(x >= 0.3)*(y < 0.7)*(y - x)", 0.4),
        ("-abs(x - y)*x - y", 0),
    ],
)
def test_edges_and_jumps_are_bounded_in_two_coordinates(text, greatest):
    found = proved(text, Box([0, 0], [1, 1]), ("x", "y"), greatest - 1e-3)
    assert greatest <= found.upper <= greatest + 2e-6


def test_a_pole_gives_no_bound_and_is_located():
    found = proved("1/(x - 0.3)", Box(0, 1))
    assert found.upper == np.inf and found.pole == pytest.approx([0.3])
