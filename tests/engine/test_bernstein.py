"""Bernstein bounds on polynomials whose maximum is known."""

import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fwcli.core import clock
from fwcli.core.arrays import mesh_of
from fwcli.engine.proof import bernstein


def values_of(polynomials, degrees):
    mesh = mesh_of([bernstein.nodes(degree) for degree in degrees])
    return np.array([p(mesh) for p in polynomials]).reshape(-1, *(d + 1 for d in degrees))


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
@settings(max_examples=10)
@given(seed=st.integers(0, 10**6))
def test_a_tilted_bowl_is_bounded_by_its_top_inside_or_on_a_face(dim, seed):
    rng = np.random.default_rng(seed)
    top, tilt = (
        rng.uniform(-0.4, 1.4, dim).clip(0, 1),
        rng.normal(size=(dim, dim)) + 3 * np.eye(dim),
    )
    outwards = rng.random(dim) * ((top == 1) * 1.0 - (top == 0))

    def bowl(x):
        return 1 + (x - top) @ outwards - np.square((x - top) @ tilt).sum(axis=1)

    found = bernstein.bound(
        values_of([lambda x: bowl(x) - 0.5, bowl], [2] * dim), 0, 1 - 1e-7, 1e-8
    )
    assert 1 <= found.upper <= 1 + 1e-9 and found.limit is None
    assert found.peaks[-1, 0] == 1 and bowl(found.peaks[-1:, 1:]) > 1 - 1e-9


def test_a_chebyshev_polynomial_of_degree_60_is_bounded_by_one():
    values = values_of([lambda x: np.cos(60 * np.arccos(2 * x[:, 0] - 1))], [60])
    assert 1 <= bernstein.bound(values, 0, 0.999999, 1e-8).upper <= 1 + 1e-8


def test_a_ridge_along_an_axis_costs_no_more_than_its_profile():
    values = values_of([lambda x: 1 - (x[:, 2] - 0.3) ** 2], [4] * 5)
    assert 1 <= bernstein.bound(values, 0, 1, 1e-8).upper <= 1 + 1e-9


def test_errors_in_the_values_are_allowed_for_where_interpolation_magnifies_them():
    # True values of 1e-4·(1, 1, −1) hide a parabola that reaches 1.25e-4.
    assert bernstein.bound(np.zeros((1, 3)), 1e-4, 0, 1e-8).upper >= 1.25e-4


def test_a_proof_that_runs_out_of_time_claims_nothing():
    with clock.until(time.perf_counter() - 1):
        found = bernstein.bound(np.zeros((1, 3)), 0, 0, 1e-8)
    assert (found.upper, found.limit) == (np.inf, "time")
