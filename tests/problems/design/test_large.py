"""Many factors, and long lists of candidates."""

import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st

import fwcli
from fwcli.engine.weights.thinning import thinned
from fwcli.problems.regions import candidates


def test_a_quadratic_in_seven_factors_is_the_best_symmetric_design_on_few_points(solve):
    def loss(logits, k=7):  # E x² = u and E x²y² = v fix a symmetric design's M
        u, v = np.cumprod(scipy.special.expit(logits))
        rest = max(u + (k - 1) * v - k * u**2, 1e-300)
        return -np.log([u, v, u - v, rest]) @ [k, k * (k - 1) / 2, k - 1, 1]

    best = scipy.optimize.minimize(loss, [1.0, 2.0], method="Nelder-Mead", tol=1e-12).fun
    result = solve(factors=list("abcdefg"))
    assert result.status == "converged" and result.objective == pytest.approx(best, abs=1e-8)
    assert len(result.atoms) <= 274  # the products of up to four factors, with none cubed


@given(seed=st.integers(0, 10**6), count=st.integers(1, 150), size=st.integers(1, 6))
def test_thinning_keeps_the_information_on_no_more_points_than_it_has_entries(seed, count, size):
    rng = np.random.default_rng(seed)
    rows, weights = rng.integers(-2, 3, (count, size)) / 2, rng.integers(1, 3, count)
    weights = weights / weights.sum()  # with many ties
    fewer = thinned(rows, weights, rng)
    np.testing.assert_allclose(rows.T * fewer @ rows, rows.T * weights @ rows, atol=1e-10)
    assert fewer.min() >= 0 and fewer.sum() == pytest.approx(1)
    assert np.count_nonzero(fewer) <= size * (size + 1) // 2 + 1


@pytest.mark.parametrize("colliding", [False, True])
def test_equal_rows_are_found_even_if_their_keys_collide(monkeypatch, colliding):
    if colliding:
        monkeypatch.setattr(candidates, "SCRAMBLER", np.uint64(0))
    points = np.array([[1, 2], [2, 1], [0, -0.0], [1, 2], [-0.0, 0], [3, 3]])
    assert candidates.first_equal(points).tolist() == [0, 1, 2, 0, 2, 5]


def test_a_long_list_with_one_row_of_a_rare_kind_passes_the_equivalence_theorem(build, table):
    rows = np.column_stack([np.random.default_rng(0).normal(size=(20_000, 2)), np.zeros(20_000)])
    rows[12_345, 2] = 1e-3
    settings = {
        "regressors": list("abc"),
        "candidates": table(**dict(zip("abc", rows.T, strict=True))),
    }
    result = fwcli.solve({"name": "design", **settings})
    inverse = np.linalg.inv(result.atoms.T * result.weights @ result.atoms)
    assert (rows @ inverse * rows).sum(axis=1).max() <= 3 + 1e-8 and result.gap_kind == "proved"
    domain = build(**settings).domain
    np.testing.assert_allclose(domain.project(rows[[7, 3, 7]]), rows[[7, 3, 7]])
    np.testing.assert_allclose(domain.project(rows[:2] + 1e-9), rows[:2])


def test_the_time_limit_holds_while_a_product_of_90_factors_is_set_up(solve):
    model = "*".join(f"(x + p{j})" for j in range(90))
    parameters = {f"p{j}": j + 1 for j in range(90)}
    with pytest.raises(fwcli.InputError, match="stop.seconds"):
        solve(model=model, parameters=parameters, factors={"x": [0, 1]}, stop={"seconds": 0.2})
