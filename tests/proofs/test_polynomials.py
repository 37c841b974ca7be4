"""Each error term of the two provers, on an input whose whole error is that term.

Rounding is too small to show in a bound, so a step is made to lose all that it is allowed to.
"""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pytest
from numpy.polynomial import chebyshev as exact

from fwcli import Box
from fwcli.core.arrays import mesh_of
from fwcli.engine.proof import bernstein, chebyshev, prover, terms

LINE = np.linspace(-1, 1, 2001)
NODES = chebyshev.interpolation(terms.DEGREE + 1)[0]
# The most by which a polynomial can exceed its values at those nodes.
MAGNIFIED = np.abs(exact.chebval(LINE, exact.chebfit(NODES, np.eye(25), 24))).sum(axis=0).max()


@dataclass
class Part:
    """A function that is declared to be within `remainder` of its interpolant.

    With a `width` it is no polynomial, and has a useful ceiling only on narrower cells.
    """

    function: object = lambda x: 0 * x[..., 0]
    remainder: float = 0.0
    error: float = 0.0
    width: float = 0.0
    thresholds = ()

    def __call__(self, points):
        return np.full(len(points), -np.inf)

    def on(self, lows, highs):
        self.centres, self.halves = terms.frame(lows, highs)
        self.ceilings = np.where(self.halves[:, 0] < self.width, 0.0, 10.0)
        return self

    def remainders(self, index, allowed):
        return np.full(self.centres[index].shape, np.inf if self.width else self.remainder)

    def values(self, index, nodes):
        dim = self.centres.shape[1]
        points = self.centres[index, None] + self.halves[index, None] * mesh_of([nodes] * dim)
        return self.function(points).reshape(-1, *[len(nodes)] * dim), self.error + 0.0 * index


def upper(*parts, level=0.0, tolerance=1.0, dim=1):
    return prover.bound(parts, Box([-1] * dim, [1] * dim), level, tolerance).upper


@pytest.mark.parametrize("dim", [1, 2])
def test_what_lies_between_the_nodes_is_added(dim):
    assert upper(Part(remainder=1e-3), dim=dim) >= dim * 1e-3


@pytest.mark.parametrize("dim", [1, 2])
def test_errors_in_the_values_are_added_as_interpolation_magnifies_them(dim):
    assert upper(Part(error=1e-3), dim=dim) >= MAGNIFIED**dim * 1e-3


def test_a_cell_that_closes_early_keeps_the_errors_and_the_sum_of_its_earlier_parts():
    wide = Part(lambda x: 1e-3 + 0 * x[..., 0], remainder=1e-3)
    assert upper(wide, Part(width=0.3)) >= 2e-3


@pytest.mark.parametrize("others", [[], [Part(width=0.3)]], ids=["split", "halved"])
def test_each_re_expansion_may_lose_its_rounding_allowance(monkeypatch, others):
    loss = 1e-6
    monkeypatch.setattr(chebyshev, "EPSILON", 1.01 * loss / (terms.DEGREE + 1) ** 2)
    for name in ("fitted", "split", "restricted"):
        step = getattr(chebyshev, name)
        monkeypatch.setattr(chebyshev, name, lambda *a, step=step: step(*a) * (1 - loss))
    assert upper(Part(lambda x: 1 + 0 * x[..., 0]), *others, level=0.999) >= 1


def test_degrees_that_are_dropped_are_added(monkeypatch):
    def trimmed(series, allowance):
        return series - 1e-3 * np.eye(1, series.shape[1]), np.full(len(series), 1e-3)

    monkeypatch.setattr(chebyshev, "trimmed", trimmed)
    assert upper(Part(lambda x: -(x[..., 0] ** 2)), level=-1e-4, tolerance=1e-9) >= 0


def test_trimming_and_re_expanding_err_by_no_more_than_they_declare():
    series = np.random.default_rng(0).random((1, 25)) * 0.3 ** np.arange(25)
    short, dropped = chebyshev.trimmed(series, 1e-5)
    assert 0 < series.sum() - short.sum() <= dropped[0] * (1 + 1e-9)  # all add up at x = 1
    pieces = chebyshev.split(series, 16)
    off = abs(sum(map(Fraction, pieces[-1])) - sum(map(Fraction, series[0])))
    assert off <= chebyshev.ceiling(series)[1][0]


def test_the_remainder_covers_the_first_polynomial_that_the_nodes_cannot_see():
    first = exact.Chebyshev.basis(terms.DEGREE + 1)
    missed = np.abs(first(LINE) - exact.chebval(LINE, exact.chebfit(NODES, first(NODES), 24))).max()
    ellipse = np.cos(np.linspace(0, np.pi, 9) + 1j * np.log(terms.ELLIPSE))

    class Unseen:
        def ceiling(self, centres, halves):
            return np.ones(1)

        def envelope(self, centres, real, imaginary):
            assert np.abs(ellipse.real).max() <= real[0, 0] * (1 + 1e-12)
            assert np.abs(ellipse.imag).max() <= imaginary[0, 0] * (1 + 1e-12)
            return np.abs(first(ellipse)).max() * np.eye(1, len(centres))[0]

    for dim in (1, 2):  # a second axis interpolates the first one's error
        patches = terms.Seamless(Unseen()).on(-np.ones((1, dim)), np.ones((1, dim)))
        assert patches.remainders(np.array([0]), 0).sum() >= missed * MAGNIFIED ** (dim - 1)


def test_a_frame_covers_its_cell_in_exact_arithmetic():
    ends = np.sort(np.random.default_rng(0).normal(size=(2, 200)) ** 5, axis=0)
    for row in zip(*ends, *terms.frame(*ends), strict=True):
        low, high, centre, half = map(Fraction, row)
        assert centre - half <= low and high <= centre + half


def bernstein_upper(polynomial, degrees, level, tolerance, error=0.0):
    values = polynomial(*mesh_of([bernstein.nodes(degree) for degree in degrees]).T)
    return bernstein.bound(values.reshape(1, *np.add(degrees, 1)), error, level, tolerance).upper


def test_a_face_that_stands_for_its_cell_is_lifted_by_what_the_cell_has_more():
    def ridge(x, y, z):
        return 5e-6 * 4 * x * (1 - x) - (y - 0.5) ** 2

    assert bernstein_upper(ridge, [2, 2, 2], -1e-9, 1e-2) >= 5e-6


def test_the_lift_of_a_face_may_be_rounded_down():
    low, high = -(2.0**-20), 2.0**-80  # their difference is no double
    table = np.array([[1, low], [1, high], [1, low]])[..., None]
    proof = bernstein._Proof(2, 0.0, 1e-2)
    proof._without_faces(bernstein._Cells(table, np.zeros((1, 3, 3))), 0)
    (face,) = proof.faces[2,]
    assert face.coefficients[1, 0] + face.drift >= high


def test_a_cell_that_closes_within_the_slack_counts_with_its_own_bound():
    assert bernstein_upper(lambda x: 1e-5 * 4 * x * (1 - x), [2], 0, 1e-2) >= 1e-5


def test_errors_in_a_polynomials_values_are_magnified():
    # True values of 1e-4·(1, 1, −1) hide a parabola that reaches 1.25e-4.
    assert bernstein_upper(lambda x: 0 * x, [2], 0, 1e-8, error=1e-4) >= 1.25e-4


@pytest.mark.parametrize("name", ["_from_values", "_evenly"])
def test_each_change_of_basis_may_lose_its_rounding_allowance(monkeypatch, name):
    step = getattr(bernstein, name)
    true = step(*(7, 3)[: 1 + (name == "_evenly")])
    off = max(abs(sum(map(Fraction, row)) - 1) for row in true.maps.reshape(-1, true.maps.shape[2]))
    assert off <= true.rounding  # a constant keeps its coefficients

    def lossy(*sizes):
        return step(*sizes)._replace(maps=step(*sizes).maps * (1 - 1e-6), rounding=1.01e-6)

    monkeypatch.setattr(bernstein, name, lossy)
    assert bernstein_upper(lambda x: 1 - 0.1 * (x - 0.5) ** 2, [2], 0.99, 1e-9) >= 1
