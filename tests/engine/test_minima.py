"""The one search for min h, and the quasi-Newton pieces under it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fwcli import Box
from fwcli.core.expansion import Taylor
from fwcli.engine.quasi_newton import bfgs, lbfgs, line_search
from fwcli.engine.search import probes
from fwcli.engine.search.minima import Cloud, Function, Mesh, distinct, everywhere, minima
from fwcli.engine.search.trust import trust_region

seeds = st.integers(0, 2**32 - 1)


def wells(x):
    """Σ (x² − 1)², which is least at the corners (±1, …, ±1)."""
    hessians = (12 * x**2 - 4)[:, :, None] * np.eye(x.shape[1])
    return Taylor(np.square(x**2 - 1).sum(axis=1), 4 * x * (x**2 - 1), hessians, 0 * x + 0.5)


@pytest.mark.parametrize("known", [{}, {"gradient": lambda x: wells(x)[:2]}, {"taylor": wells}])
@pytest.mark.parametrize("kind", ["mesh", "cloud", "default"])
def test_every_minimum_is_found_once_whatever_is_known_and_proposed(known, kind):
    box, rng = Box([-2, -2], [2, 3]), np.random.default_rng(0)
    proposal = {
        "mesh": Mesh.regular(box, 12),
        "cloud": Cloud(box.sample(300, rng), 12, cell=np.ones(2)),
        "default": everywhere(box, rng),
    }[kind]
    points, values = minima(Function(lambda x: wells(x).values, box, **known), proposal)
    assert sorted(points.round(5).tolist()) == [[-1, -1], [-1, 1], [1, -1], [1, 1]]
    assert (np.diff(values) >= 0).all()


@given(seeds)
def test_a_point_is_dropped_exactly_if_a_lower_one_is_near(seed):
    rng = np.random.default_rng(seed)
    points, values = rng.random((30, 2)), rng.random(30)
    near = np.linalg.norm((points[:, None] - points) / [0.02, 0.4], axis=2) <= 1
    kept = ~(near & (values < values[:, None])).any(axis=1)
    assert distinct(points, values, np.array([0.02, 0.4]))[1].tolist() == sorted(values[kept])


def test_lines_find_a_dip_a_millionth_of_the_range_from_zero():
    box, rng = Box([-1, -1], [1, 1]), np.random.default_rng(0)
    h = Function(lambda x: 1 - np.exp(-np.square(x[:, 0] / 1e-6 - 3)), box)

    def nodes(axis, points):
        return probes.at_all_scales(box, axis, points[:, axis, None], 1000, rng)

    lines = probes.on_lines(h, {0: np.array([[0.5, 0.5]])}, nodes, 1)
    assert lines.points[lines.lowest(lines.values)][0] == pytest.approx([3e-6, 0.5], abs=1e-6)


@given(seeds)
def test_a_trust_region_ends_exactly_on_a_kink_in_few_steps(seed):
    """3|y − 0.3| + (x − y)² + y is least at (0.3, 0.3); the other kinks are not real."""
    box, calls = Box([-9, -9], [9, 9]), []

    def taylor(points):
        calls.append(len(points))
        x, y = points.T
        slopes = np.column_stack([2 * (x - y), np.where(y > 0.3, 4, -2) - 2 * (x - y)])
        hessians = np.tile([[2.0, -2], [-2, 2]], (len(x), 1, 1))
        return Taylor(3 * abs(y - 0.3) + (x - y) ** 2 + y - 1, slopes, hessians, 0 * points + 1)

    start, kinks = box.sample(1, np.random.default_rng(seed)), np.array([-2, 0.1, 0.3, 0.35, 5])
    points, _ = trust_region(taylor, start, box, [kinks[:0], kinks], 1.0, 0.0)
    assert points[0] == pytest.approx([0.3, 0.3], abs=1e-7) and points[0, 1] == 0.3
    assert len(calls) < 40


def test_a_trust_region_leaves_a_saddle():
    box, none = Box([-2, -2], [2, 2]), [np.empty(0)] * 2
    points, _ = trust_region(wells, np.array([[0.0, 1.0]]), box, none, 1.0, 0.0)
    assert np.abs(points) == pytest.approx(np.ones((1, 2)), abs=1e-6)


@given(seeds)
def test_bfgs_meets_the_secant_condition_and_its_limited_form_agrees(seed):
    rng = np.random.default_rng(seed)
    root, steps, gradient = rng.random((4, 4)), rng.standard_normal((3, 4)), rng.random(4)
    pairs, inverse = list(zip(steps, steps @ (root @ root.T + np.eye(4)), strict=True)), np.eye(4)
    for step, change in pairs:
        inverse = bfgs(inverse, step, change)
        assert inverse @ change == pytest.approx(step)
    assert lbfgs(gradient, pairs) == pytest.approx(inverse @ gradient)
    assert (bfgs(inverse, steps[0], -steps[0]) == inverse).all()


def test_a_line_search_backs_off_from_a_wall_and_goes_on_while_it_is_steep():
    assert line_search(lambda t: -t if t < 0.2 else np.nan, 0.0, 1.0) == (0.125, -0.125)
    assert line_search(lambda t: t, 0.0, 1.0) is None
    found = line_search(lambda t: (t - 20) ** 2, 400.0, 40.0, steep=lambda at: at.share < 10)
    assert found == (16, 16)
