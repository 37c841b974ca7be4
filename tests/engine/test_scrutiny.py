import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fwcli import Box
from fwcli.engine.search.dips import find_dips
from fwcli.engine.search.lines import Accuracy, Span, minimise, together
from fwcli.engine.search.scrutiny import scrutinise

# Each has its infimum, 0, at t = 0.
SHAPES = {
    "smooth": lambda t: math.cosh(3 * t) - 1,
    "kink": lambda t: max(3 * t, -t) + t * t,
    "jump": lambda t: t if t >= 0 else 5 - t,
    "wall": lambda t: t if t >= 0 else math.inf,
    "tail": lambda t: 1 - math.exp(-30 * t * t),
}


@pytest.mark.parametrize("shape", SHAPES)
@settings(max_examples=40)
@given(st.floats(0.01, 0.8), st.floats(1e-3, 3), st.sampled_from([-1, 1]))
def test_a_line_search_reaches_the_minimum_whatever_its_shape(shape, start, step, sign):
    def at(t):
        return (yield start + sign * t), t

    first = SHAPES[shape](start), 0.0
    search = minimise(at, first, Span(step, -4, 4, 1e-15), Accuracy(1e-14, 1e-8))
    [minimum] = together([search], lambda ts: map(SHAPES[shape], ts))
    assert minimum.found[0] < 1e-7


@pytest.mark.parametrize("outside", [np.inf, 7.0])
def test_a_descent_follows_a_curved_edge(outside):
    def function(points):
        return np.where(np.square(points).sum(axis=1) <= 1, 1 - points @ [0.6, 0.8], outside)

    start, box = np.array([[0.1, -0.2]]), Box([-1, -1], [1, 1])
    accuracy = Accuracy(1e-13, 1e-8, 0.03)
    points, _ = find_dips(function, start, function(start), start * 0 + 0.1, box, accuracy, True)
    assert points[0] == pytest.approx([0.6, 0.8], abs=1e-3)


@pytest.mark.parametrize("dim", [2, 3, 6])
def test_a_saddle_that_rises_along_every_axis_is_found_out(dim):
    def function(points):
        x = (points - 400) / 0.01
        squares = np.square(x).sum(axis=1)
        return np.tanh(squares - 1.01 * x.sum(axis=1) ** 2 / dim + squares**2)

    box = Box(np.zeros(dim), np.full(dim, 1000))
    found = scrutinise(function, np.full((1, dim), 400.0), box, np.random.default_rng(0), 1e-7)
    assert -(0.01**2) / 4 <= found.values.min() < -1e-7


@settings(max_examples=10)
@given(st.integers(1, 2), st.integers(0, 1000))
def test_no_dip_as_wide_as_the_stated_width_is_missed(dim, seed):
    rng, box = np.random.default_rng(seed), Box(np.zeros(dim), np.ones(dim))
    atoms, centre = np.zeros((1, dim)), rng.uniform(0.1, 0.9, dim)
    clean = scrutinise(lambda points: points.sum(axis=1), atoms, box, rng, 1e-7)
    assert clean.values.min() == 0 and clean.width < 3 * clean.probes ** (-1 / dim)

    def dipped(points):
        return points.sum(axis=1) - 3 * (np.abs(points - centre).max(axis=1) <= clean.width / 2)

    assert scrutinise(dipped, atoms, box, rng, 1e-7).values.min() < -1
