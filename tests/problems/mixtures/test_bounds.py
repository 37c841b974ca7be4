"""Bounds that are open on a side, or that leave rows far outside."""

import numpy as np
import pytest
from scipy import special, stats

import fwcli
from fwcli import BinomialMixture, Deconvolution, PoissonMixture

INF = np.inf


def proved(problem, **options):
    result = fwcli.solve(problem, **options)
    assert (result.status, result.gap_kind) == ("converged", "proved")
    return result


def judged(log_likelihoods, result, points):
    """J and −min h over the points, from log-likelihoods of shape (points, rows)."""
    mixed = special.logsumexp(log_likelihoods(result.atoms), axis=0, b=result.weights[:, None])
    return -mixed.mean(), np.exp(log_likelihoods(points) - mixed).mean(axis=1).max() - 1


def test_an_open_side_reaches_where_correlation_pushes_a_confined_atom():
    y, covariance = [[-1.5, 0.2], [-0.8, 0.5], [-1.1, -0.1]], [[1, 0.8], [0.8, 1]]
    result = proved(Deconvolution(y, covariance=covariance, bounds=[[0, INF], [-INF, INF]]))
    # On the wall x1 = 0, the best x2 is the mean of y2 − 0.8·y1.
    atom = [0, np.mean(np.array(y) @ [-0.8, 1])]
    assert result.atoms == pytest.approx(np.array([atom]), abs=1e-6)
    assert result.objective == pytest.approx(
        -stats.multivariate_normal(atom, covariance).logpdf(y).mean()
    )


@pytest.mark.parametrize("bounds", [[0, 5], [-2, 2], [12, 13], [-INF, -9], [3, 3]])
@pytest.mark.parametrize("n", [1500, 30_000])
def test_bounds_that_exclude_many_rows_are_proved(bounds, n):
    rng = np.random.default_rng(0)
    y = rng.choice([-1.0, 1.0, 10.0], n) + rng.standard_normal(n)
    result = proved(Deconvolution(y, bounds=bounds))
    scan = np.linspace(max(bounds[0], -12), bounds[1], 101)[:, None]
    objective, gap = judged(lambda x: stats.norm.logpdf(y, x), result, scan)
    assert result.objective == pytest.approx(objective, abs=1e-11) and gap <= result.gap


@pytest.mark.parametrize("algo", ["sliding", "fcfw"])
@pytest.mark.parametrize("distance", [28, 200])
def test_a_row_far_outside_the_bounds_gets_the_nearest_end(distance, algo):
    y = np.append(np.linspace(20, 22, 9), -distance)
    result = proved(Deconvolution(y, bounds=[0, INF]), algo=algo)
    assert result.atoms[0, 0] == 0 and result.weights[0] == pytest.approx(0.1)
    assert result.objective == pytest.approx(
        judged(lambda x: stats.norm.logpdf(y, x), result, y[:1, None])[0]
    )


def test_counts_far_outside_the_bounds_get_the_nearest_ends():
    counts = np.array([0, 2, 900, 1000, 9000])
    result = proved(PoissonMixture(counts, bounds=[500, 2000]))
    assert result.atoms[[0, -1], 0].tolist() == [500, 2000]
    scan = np.linspace(500, 2000, 3001)[:, None]
    objective, gap = judged(lambda x: stats.poisson.logpmf(counts, x), result, scan)
    assert result.objective == pytest.approx(objective) and gap <= result.gap
    result = proved(BinomialMixture([0, 4000], 4000, bounds=[0.3, 0.6]))
    assert result.atoms[:, 0].tolist() == [0.3, 0.6]


def test_a_correlated_row_far_outside_is_rescaled_by_its_true_peak_inside():
    covariance = [[1, 0.99], [0.99, 1]]
    result = proved(
        Deconvolution([[-40.0, 0]], covariance=covariance, bounds=[[0, 9], [-INF, INF]])
    )
    assert result.atoms == pytest.approx(np.array([[0, 39.6]]), abs=1e-6)


def test_setting_aside_the_most_precise_row_does_not_spoil_the_sum_of_the_others():
    """The errors 1 and 1.2 are in two octaves counted from 0.8, and in one counted from 1."""
    rng = np.random.default_rng(0)
    y = np.append(rng.choice([-2, 2], 12_000) + rng.standard_normal(12_000), 30)
    se = np.append(rng.choice([1, 1.2], 12_000), 0.8)
    result = proved(Deconvolution(y, se=se, bounds=[-5, 5]))
    scan = np.linspace(-5, 5, 201)[:, None]
    assert judged(lambda x: stats.norm.logpdf(y, x, se), result, scan)[1] <= result.gap
