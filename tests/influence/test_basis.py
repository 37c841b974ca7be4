import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fwcli.core.domain import Box
from fwcli.influence.basis import Basis

NAMES = ["cosine", "fourier", "legendre"]


@given(st.sampled_from(NAMES), st.integers(1, 3), st.integers(1, 12), st.floats(0.01, 100))
def test_bases_are_orthonormal_on_any_box(name, dim, count, side):
    box = Box(np.full(dim, -3.0), -3 + side * np.arange(1, dim + 1))
    nodes, weights = np.polynomial.legendre.leggauss(40 // dim + 8)
    index = np.indices((len(nodes),) * dim).reshape(dim, -1).T
    table = Basis(name, box, count)(box.lower + (box.upper - box.lower) * (nodes[index] + 1) / 2)
    gram = table.T @ ((weights / 2)[index].prod(axis=1)[:, None] * table)
    assert gram == pytest.approx(np.eye(count), abs=1e-9)


@pytest.mark.parametrize(
    ("name", "counts"),
    [("cosine", [1, 2, 3, 4]), ("legendre", [1, 2, 3, 4]), ("fourier", [1, 4, 8])],
)
def test_functions_come_in_order_of_total_degree(name, counts):
    orders = Basis(name, Box([0, 0], [1, 1]), sum(counts)).orders
    degrees = (orders + 1) // 2 if name == "fourier" else orders
    assert degrees.sum(axis=1).tolist() == np.repeat(range(len(counts)), counts).tolist()
    assert len(np.unique(orders, axis=0)) == sum(counts)


def test_a_fixed_coordinate_gets_no_functions():
    assert Basis("cosine", Box([0, 2], [1, 2]), 3).orders.tolist() == [[0, 0], [1, 0], [2, 0]]
    assert len(Basis("cosine", Box([2], [2]), 3)) == 1


@given(st.sampled_from(NAMES), st.integers(1, 4), st.integers(1, 40))
def test_an_expansions_gradient_matches_central_differences(name, dim, count):
    rng, box = np.random.default_rng(count), Box(np.zeros(dim), np.arange(1, dim + 1))
    basis, coefficients = Basis(name, box, count), rng.standard_normal(count)
    points, expansion = box.sample(5, rng), basis.expansion(coefficients)
    values, slopes = basis.gradient(coefficients)(points)
    rises = [expansion(points + shift) - expansion(points - shift) for shift in 1e-7 * np.eye(dim)]
    assert values == pytest.approx(expansion(points))
    assert slopes == pytest.approx(np.transpose(rises) / 2e-7, rel=1e-4, abs=1e-5)
