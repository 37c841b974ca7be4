"""The proved bound against h computed from SciPy's densities, which share no code with it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import fwcli
from fwcli import Measure
from fwcli.core.domain import lattice
from fwcli.problems.mixtures import compress
from fwcli.problems.mixtures.gaussian import Gaussian

seeds = st.integers(0, 10**6)


def gaussian(rng, n, dim=1):
    se = 10 ** rng.uniform(-rng.uniform(0, 1), 0, (n, dim))
    y = rng.normal(size=(n, dim)) * rng.uniform(0.1, 3)
    return fwcli.Deconvolution(y, se=se), lambda x: stats.norm.pdf(y, x[:, None], se).prod(axis=2)


def poisson(rng, n):
    exposure = 10 ** rng.uniform(-1, rng.uniform(0, 2), n)
    y = rng.poisson(exposure * rng.gamma(1, 1, n))
    return fwcli.PoissonMixture(y, exposure), lambda x: stats.poisson.pmf(y, x * exposure)


def binomial(rng, n):
    trials = rng.integers(1, rng.choice([3, 30, 200]), n)
    y = rng.binomial(trials, rng.beta(0.5, 0.5, n))
    return fwcli.BinomialMixture(y, trials), lambda x: stats.binom.pmf(y, trials, x)


def planar(rng, n):
    return gaussian(rng, n, 2)


def correlated(rng, n):
    y, root = rng.normal(size=(n, 2)), rng.normal(size=(n, 2, 2))
    covariance = root @ root.transpose(0, 2, 1) + 0.3 * np.eye(2)
    rows = [stats.multivariate_normal(*row) for row in zip(y, covariance, strict=True)]
    problem = fwcli.Deconvolution(y, covariance=covariance)
    return problem, lambda x: np.column_stack([row.pdf(x) for row in rows])


def deepest(problem, likelihoods, measure):
    """−min h, from a fine scan and a descent from its best point."""
    mixed = measure.weights @ likelihoods(measure.atoms)
    box = problem.domain

    def depth(points):
        return (likelihoods(box.project(points)) / mixed).mean(axis=1) - 1

    scan = np.vstack([lattice(box, 3001 if box.dim == 1 else 90), measure.atoms])
    start = scan[depth(scan).argmax()]
    return -optimize.minimize(lambda x: -depth(x[None])[0], start, method="Nelder-Mead").fun


@pytest.mark.parametrize("family", [gaussian, poisson, binomial, planar, correlated])
@settings(max_examples=15)
@given(seed=seeds, n=st.integers(1, 25), spoil=st.sampled_from([0, 1e-6, 1e-2, 0.999]))
def test_no_point_has_h_below_the_proved_bound(family, seed, n, spoil):
    rng = np.random.default_rng(seed)
    problem, likelihoods = family(rng, n)
    poor = Measure(problem.domain.sample(2, rng))
    measure = fwcli.solve(problem).measure.mix(poor, spoil).pruned()
    certificate = problem.prove(measure, 1e-9)
    found = deepest(problem, likelihoods, measure)
    assert certificate.kind == "proved" and certificate.gap >= found
    assert certificate.gap <= 1.1 * found + 1e-8  # and the bound is not idle


@pytest.mark.parametrize("family", [gaussian, poisson, binomial])
@given(seed=seeds)
def test_the_bound_holds_for_a_random_measure(family, seed):
    rng = np.random.default_rng(seed)
    problem, likelihoods = family(rng, 10)
    measure = Measure(problem.domain.sample(4, rng), rng.random(4) ** 6)
    gap = problem.prove(measure, 1e-9).gap
    assert gap == np.inf or gap >= deepest(problem, likelihoods, measure)


@given(seeds, st.booleans(), st.sampled_from([0, 1e9]))
@settings(max_examples=8)
def test_the_short_sum_is_within_its_error_bound_of_the_long_one(seed, shared, shift):
    rng = np.random.default_rng(seed)
    se = np.ones(1) if shared else rng.uniform(0.7, 1.3, 20_000)
    rows = Gaussian(shift + rng.normal(size=(20_000, 1)), se[:, None])
    rows, sizes = rows.pooled(rng.random(20_000) / 1e4)
    fewer, signed, error = rows.summarised(sizes)
    y, se, short_y, short_se = rows.y[:, 0], rows.se[:, 0], fewer.y[:, 0], fewer.se[:, 0]
    x = shift + rng.uniform(-6, 6, (30, 1))
    long = np.exp(-0.5 * np.square((x - y) / se)) @ sizes
    short = np.exp(-0.5 * np.square((x - short_y) / short_se)) @ signed
    assert len(short_y) < len(y) / 2 and np.abs(long - short).max() <= error < 1e-10


@given(seeds)
def test_gauss_rules_keep_nine_moments_with_positive_weights(seed):
    rng = np.random.default_rng(seed)
    y, weights = np.sort(rng.normal(size=3000)), rng.dirichlet(np.ones(3000))
    (nodes,), shares, raw = compress.gauss_rules(np.floor(2 * y), [y], weights)
    nodes, shares = np.append(nodes, y[raw]), np.append(shares, weights[raw])
    powers = np.arange(10)[:, None]
    assert shares.min() > 0 and len(nodes) < 150
    assert nodes**powers @ shares == pytest.approx(y**powers @ weights, abs=1e-8)


def test_a_proof_out_of_budget_says_so_and_reports_a_searched_gap():
    result = fwcli.solve({"name": "deconv", "n": 200, "proof_budget": 100})
    assert result.gap_kind == "searched" and "ran out of its budget" in result.notes[0]
