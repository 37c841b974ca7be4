"""Each error term of the bounds on formulas.

A step gets arguments with one kind of doubt at a time, and is tried at the ends of that doubt.
"""

import itertools
import operator

import mpmath
import numpy as np
import pytest
from mpmath import mpf

from fwcli import Box
from fwcli.engine.proof import prover
from fwcli.engine.proof.terms import LEBESGUE, REACH, frame, remainder_share
from fwcli.formulas import FormulaSum, parse
from fwcli.formulas.bounds import enclosure, intervals, sums
from fwcli.formulas.bounds.discs import discs
from fwcli.formulas.bounds.enclosure import Disc, real
from fwcli.formulas.bounds.floor import floor_of
from fwcli.formulas.language.doubles import doubles

DOUBTS = ("none", "slope", "rest", "noise", "rough")


@pytest.fixture(autouse=True)
def digits():
    with mpmath.workdps(60), np.errstate(all="ignore"):
        yield


def doubted(centres, doubt, size=2.0**-6):
    """A disc with a row for each centre."""
    centres = np.array(centres, float, ndmin=1)
    size = np.full(len(centres), 0.0 if doubt == "none" else size)
    slopes = size[None, None] if doubt == "slope" else None
    parts = {doubt: size} if doubt in ("rest", "noise", "rough") else {}
    return Disc((centres - size, centres + size), centres, slopes, **parts)


def one(value):
    return mpf(float(np.ravel(value)[0]))


def assert_holds(disc, u, stand_in, formula, computed):
    """What a disc promises at the offset u, where the three values are these."""
    tangent = one(disc.centre) + (0 if disc.slopes is None else one(disc.slopes) * u)
    rest, noise, rough = one(real(disc.rest)), one(disc.noise), one(disc.rough)
    assert abs(formula - tangent) <= rest + rough
    assert abs(computed - tangent) <= rest + rough + noise
    assert one(disc.interval[0]) <= min(formula, computed)
    assert max(formula, computed) <= one(disc.interval[1])
    if stand_in is not None:
        assert abs(stand_in - tangent) <= rest and abs(computed - stand_in) <= noise + rough


def values_at(centre, doubt, way, size=2.0**-6):
    """The stand-in, the formula and the computed value, at one end of the doubt."""
    moved = {"none": 3, "slope": 0, "rest": 0, "rough": 1, "noise": 2}[doubt]
    return [mpf(centre) + way * size * (kind >= moved) for kind in range(3)]


STEPS = {
    ("add", 0): operator.add,
    ("subtract", 0): operator.sub,
    ("multiply", 0): operator.mul,
    ("max", 0): max,
    ("exp_slope", 0): lambda u, v: (mpmath.exp(u) - mpmath.exp(v)) / (u - v),
    ("raise", 2): lambda x: x**2,
    ("raise", -3): lambda x: x**-3,
    ("exp", 0): mpmath.exp,
    ("log", 0): mpmath.log,
    ("sin", 0): mpmath.sin,
    ("lgamma", 0): mpmath.loggamma,
}


@pytest.mark.parametrize(("name", "detail"), STEPS)
def test_a_step_carries_each_doubt_of_its_arguments_and_its_own_rounding(name, detail):
    function, count = STEPS[name, detail], 2 if name in [n for n, _ in STEPS][:5] else 1
    for centres, doubts in itertools.product(
        [(1.3, 0.7), (0.7, 1.3 + 2**-51), (1.1, 1.08)], itertools.product(DOUBTS, repeat=count)
    ):
        disc = discs(name, detail)(*map(doubted, centres, doubts))
        for u, ways in itertools.product((-1, 1), itertools.product((-1, 1), repeat=count)):
            ways = [u if doubt == "slope" else way for doubt, way in zip(doubts, ways, strict=True)]
            ends = list(zip(*map(values_at, centres, doubts, ways), strict=True))
            if name == "exp_slope" and any(a == b for a, b in ends):
                continue
            computed = mpf(float(doubles(name, detail)(*np.array(ends[2], float))))
            stand_in = None if name == "max" else function(*ends[0])
            assert_holds(disc, u, stand_in, function(*ends[1]), computed)


def test_slopes_are_rounded_too():
    disc = discs("add", 0)(doubted(0, "slope", 1.0), doubted(0, "slope", 2.0**-60))
    assert_holds(disc, 1, *[1 + mpf(2) ** -60] * 2, 1)


def test_the_slope_between_exponents_that_nearly_meet_is_only_roughly_known():
    size, other = 2.0**-22, 1 + 9e-6
    disc = discs("exp_slope", 0)(doubted(1, "slope", size), doubted(other, "none"))
    for u in (-1, 1):
        assert_holds(disc, u, *[STEPS["exp_slope", 0](mpf(1 + u * size), mpf(other))] * 3)


def test_the_greater_of_two_may_be_the_one_that_does_not_stand_in():
    disc = discs("max", 0)(doubted(0.99, "slope", 1.0), doubted(0.0, "none"))
    assert disc.slopes is not None
    assert_holds(disc, -1, None, 0, 0)


@pytest.mark.parametrize(
    ("name", "arguments", "value"),
    [
        ("exp", [-800.0], mpmath.exp(-800)),
        ("multiply", [1e-200, 1e-200], mpf(1e-200) ** 2),
        ("multiply", [1e-200, -1e-200], -(mpf(1e-200) ** 2)),
    ],
)
def test_a_value_that_underflows_is_still_held(name, arguments, value):
    assert_holds(discs(name, 0)(*(doubted(a, "none") for a in arguments)), 0, value, value, 0)
    assert intervals.square((np.array(1e-200),) * 2)[1] > 0


@pytest.mark.parametrize(
    ("name", "places", "function"),
    [
        ("lgamma", 1 + np.geomspace(1e-12, 1e-3, 30), mpmath.loggamma),
        ("normal_cdf", -np.linspace(20, 35, 30), mpmath.ncdf),
        ("erf", np.linspace(0.1, 3, 30), mpmath.erf),
    ],
)
def test_special_functions_err_by_no_more_than_is_allowed(name, places, function):
    lows, highs = intervals.function(name, 0, (places, places))
    assert all(low <= function(x) <= high for low, x, high in zip(lows, places, highs, strict=True))


def test_a_number_that_is_no_double_is_held():
    tenth = parse("0.1", []).detail
    assert_holds(discs("number", tenth)(), 0, mpf("0.1"), mpf("0.1"), mpf(0.1))


def test_a_point_that_is_computed_in_a_cell_may_have_been_rounded():
    lows, highs = np.array([[1e9]]), np.array([[1e9 + 0.7]])
    (disc,), (centres, halves) = enclosure.coordinates(lows, highs), frame(lows, highs)
    point = one(centres) + one(halves) * mpf(0.3)
    assert_holds(disc, 0.3, point, point, one(centres + halves * 0.3))


def test_a_disc_reaches_over_the_whole_ellipse_of_each_axis():
    x, y = enclosure.coordinates(-np.ones((1, 2)), np.ones((1, 2)))
    assert (discs("add", 0)(x, y).radius.ravel() >= [2, 1 + REACH, 1 + REACH]).all()
    (x,) = enclosure.coordinates(-np.ones((1, 1)), np.ones((1, 1)))
    assert (x.radius.ravel() >= [1, REACH]).all()


@pytest.mark.parametrize("doubt", ["none", "rest", "noise", "rough"])
def test_a_hull_holds_each_of_its_rows(doubt):
    centres = [0.125, 0.75, 2.0**-30]
    disc = enclosure.hull(doubted(centres, doubt), np.array([0]))
    for centre, way in itertools.product(centres, (-1, 1)):
        values = values_at(centre, doubt, way)
        assert_holds(disc, 0, *(mpf(float(value)) for value in values))


@pytest.mark.parametrize("doubt", DOUBTS)
@pytest.mark.parametrize(("large", "small"), [(0, 0.25), (2.0**60, 1), (2.0**60, -1)])
def test_a_total_holds_the_sum_of_its_rows_though_they_cancel(doubt, large, small):
    centres = [large, small, -large, small, large, -large]
    disc = enclosure.total(doubted(centres, doubt), np.array([0]), len(centres))
    for way in (-1, 1):
        stand_in, formula, computed = zip(*(values_at(c, doubt, way) for c in centres), strict=True)
        rounded = mpf(np.add.reduceat(np.array(computed, float), [0])[0])
        assert_holds(disc, way, sum(stand_in), sum(formula), rounded)


def surveyed(disc, coefficients):
    total = FormulaSum([parse("x*y", ["x", "y"])], coefficients, ["x"], {"y": coefficients})
    found = total._summed(iter([(slice(None), disc, np.array(coefficients, float))]), 1, 1)
    return [float(part.sum()) for part in found]


def loose(**parts):
    """Two like rows, whose interval says next to nothing."""
    usual = {"centre": np.zeros((1, 2)), "slopes": np.zeros((1, 1, 2)), "rest": np.zeros((2, 1, 2))}
    return Disc((np.full((1, 2), -9.0), np.full((1, 2), 9.0)), **usual | parts)


@pytest.mark.parametrize(
    "parts",
    [{"slopes": np.full((1, 1, 2), -0.1)}, {"rest": np.full((2, 1, 2), 0.1)}, {"rough": 0.1}],
    ids=["slopes", "rest", "rough"],
)
def test_a_sums_ceiling_has_each_way_in_which_its_terms_leave_their_centres(parts):
    assert surveyed(loose(**parts), [1, 2])[0] >= 0.3


def test_a_sum_hands_on_its_terms_remainders_roughness_and_noise():
    disc = loose(centre=np.ones((1, 2)), rest=np.ones((2, 1, 2)), rough=0.1, noise=0.01)
    _, smooth, rough, noise = surveyed(disc, [1, -2])
    assert smooth >= 3 * 2 * remainder_share(1) * (1 - 1e-12) and noise >= 0.03
    assert rough >= 0.3 * (1 + LEBESGUE)  # it is in the values, and so in their interpolant too


@pytest.mark.parametrize("width", [0, 1e3], ids=["by intervals", "by tangents"])
def test_a_sum_allows_for_its_own_rounding(width):
    """The products are ±(1 + 2⁻³⁰)² and ∓(1 + 2⁻²⁹), which differ by 2⁻⁶⁰ until rounded."""
    values = np.array([[1 + 2.0**-30, 1.0]])
    with pytest.MonkeyPatch.context() as patch:  # with no fused multiplication, which would not
        patch.setattr(sums, "_weighted", lambda v, c: (v * c).sum(axis=-1))
        disc = Disc((values - width, values + width), values)
        ceiling, _, _, noise = surveyed(disc, [1 + 2.0**-30, -(1 + 2.0**-29)])
    assert ceiling >= 2.0**-60 and noise >= 2.0**-60


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("many", [0, sums.MANY_ROUGH])
def test_no_part_of_a_survey_is_lost_on_its_way_to_the_prover(monkeypatch, dim, many):
    monkeypatch.setattr(sums, "MANY_ROUGH", many)
    names, smooth, rough, noise, further = ["x", "y"][:dim], 1e-4, 1e-2, 1e-6, 1e-8

    class Known(FormulaSum):
        def survey(self, lows, highs):
            each = np.ones(len(lows))
            return each, np.full(lows.shape, smooth / dim), rough * each, noise * each

        def within(self, lows, highs, axes):
            return None, np.full(len(lows), further)

    total, index = Known([parse("x", names)], [1], names), np.array([0])
    patches = total.on(np.zeros((1, dim)), np.ones((1, dim)))
    handed = patches.remainders(index, 0).sum() + patches.values(index, np.zeros(1))[1].sum()
    assert handed >= (smooth + rough + noise + further) * (1 - 1e-12)
    assert total.rounding(np.zeros((1, dim))) >= rough + noise


def test_a_floor_is_no_higher_than_what_is_known_of_the_tails(monkeypatch):
    """x·e⁻ˣ is 0 at the start, but all that is proved of its tail is that it is about 0 or more."""
    monkeypatch.setattr("fwcli.formulas.bounds.floor.ceiling_beyond", lambda *_: 1e-5)
    monkeypatch.setattr(prover, "bound", lambda *_, **__: prover.Bound(0.0, np.empty((0, 1))))
    line, term = Box(0, np.inf), parse("x*exp(-x)", ["x"])
    assert floor_of([term], np.ones(1), line, np.zeros(1, bool), 0, 1e-2, 1).value <= -1e-5
