"""The proved bound against h computed from SciPy's densities, which share no code with it."""

import functools
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import fwcli
from fwcli import Measure
from fwcli.core import clock
from fwcli.core.domain import lattice
from fwcli.engine.proof.prover import Bound
from fwcli.engine.rows import compress, proof
from fwcli.engine.rows.cells import Cells
from fwcli.engine.rows.ratio import Ratio
from fwcli.problems.mixtures import summary
from fwcli.problems.mixtures.gaussian import Gaussian
from fwcli.problems.mixtures.likelihood import Likelihood

seeds = st.integers(0, 10**6)


def gaussian(rng, n, dim=1):
    se = 10 ** rng.uniform(-rng.uniform(0, 1), 0, (n, dim))
    y = rng.normal(size=(n, dim)) * rng.uniform(0.1, 3)
    build = functools.partial(fwcli.Deconvolution, y, se=se)
    return build, lambda x: stats.norm.logpdf(y, x[:, None], se).sum(axis=2), [[-14, 14]] * dim


def poisson(rng, n):
    exposure = 10 ** rng.uniform(-1, rng.uniform(0, 2), n)
    y = rng.poisson(exposure * rng.gamma(1, 1, n))
    build = functools.partial(fwcli.PoissonMixture, y, exposure)
    return build, lambda x: stats.poisson.logpmf(y, x * exposure), [[0, 40]]


def binomial(rng, n):
    trials = rng.integers(1, rng.choice([3, 30, 200]), n)
    y = rng.binomial(trials, rng.beta(0.5, 0.5, n))
    build = functools.partial(fwcli.BinomialMixture, y, trials)
    return build, lambda x: stats.binom.logpmf(y, trials, x), [[0, 1]]


def planar(rng, n):
    return gaussian(rng, n, 2)


def correlated(rng, n):
    y, root = rng.normal(size=(n, 2)), rng.normal(size=(n, 2, 2))
    covariance = root @ root.transpose(0, 2, 1) + 0.3 * np.eye(2)
    rows = [stats.multivariate_normal(*row) for row in zip(y, covariance, strict=True)]
    build = functools.partial(fwcli.Deconvolution, y, covariance=covariance)
    return build, lambda x: np.column_stack([row.logpdf(x) for row in rows]), [[-25, 25]] * 2


def drawn(family, rng, n, sides):
    """A problem with random bounds, its log-likelihoods, and a box of the test's own.

    The box is the bounds, with an open side closed far beyond all the rows.
    """
    build, logs, far = family(rng, n)
    box = np.array(far, dtype=float)
    if sides == "none":
        return build(), logs, fwcli.Box(*box.T)
    limits = np.sort(rng.uniform(*np.clip(box, -4, 4).T, (2, len(box))).T)
    given = np.array([sides != "upper", sides != "lower"]) & (rng.random((len(box), 1)) < 0.8)
    natural = np.where(np.abs(box) <= 1, box, np.sign(box - 0.5) * np.inf)
    problem = build(bounds=np.where(given, limits, natural))
    return problem, logs, fwcli.Box(*np.where(given, limits, box).T)


def deepest(box, logs, measure):
    """−min h, from a fine scan and a descent from its best point."""
    mixed = special.logsumexp(logs(measure.atoms), axis=0, b=measure.weights[:, None])

    def depth(points):
        return np.exp(logs(box.project(points)) - mixed).mean(axis=1) - 1

    scan = np.vstack([lattice(box, 4001 if box.dim == 1 else 150), measure.atoms])
    start = scan[depth(scan).argmax()]
    return -optimize.minimize(lambda x: -depth(x[None])[0], start, method="Nelder-Mead").fun


SIDES = st.sampled_from(["none", "both", "lower", "upper"])


@pytest.mark.parametrize("family", [gaussian, poisson, binomial, planar, correlated])
@settings(max_examples=20)
@given(seeds, st.integers(1, 25), st.sampled_from([0, 1e-6, 1e-2, 0.999]), SIDES)
def test_no_point_has_h_below_the_proved_bound(family, seed, n, spoil, sides):
    rng = np.random.default_rng(seed)
    problem, logs, box = drawn(family, rng, n, sides)
    poor = Measure(problem.domain.sample(2, rng))
    measure = fwcli.solve(problem).measure.mix(poor, spoil).pruned()
    certificate = problem.prove(measure, 1e-9)
    found = deepest(box, logs, measure)
    assert certificate.kind == "proved" and certificate.gap >= found
    assert certificate.gap <= 1.1 * found + 1e-8  # and the bound is not idle


@pytest.mark.parametrize("family", [gaussian, poisson, binomial])
@given(seeds, SIDES)
def test_the_bound_holds_for_a_random_measure(family, seed, sides):
    rng = np.random.default_rng(seed)
    problem, logs, box = drawn(family, rng, 10, sides)
    measure = Measure(problem.domain.sample(4, rng), rng.random(4) ** 6)
    gap = problem.prove(measure, 1e-9).gap
    assert gap == np.inf or gap >= deepest(box, logs, measure)


@settings(max_examples=3)
@given(seeds, st.sampled_from([1e-7, 0.3]))
def test_the_bound_holds_where_blocks_meet_few_atoms(seed, spoil):
    rng = np.random.default_rng(seed)
    se = 10 ** rng.uniform(-2.3, 0, 400)
    y = rng.normal(size=400) + se * rng.normal(size=400)
    problem = fwcli.Deconvolution(y, se=se)
    assert len({block.band for block in problem.family.blocks}) > 2
    measure = fwcli.solve(problem).measure.mix(Measure([rng.normal()]), spoil)
    found = deepest(fwcli.Box(-5, 5), lambda x: stats.norm.logpdf(y, x, se), measure)
    assert found <= problem.prove(measure, 1e-9).gap <= 1.1 * found + 1e-8


@pytest.mark.parametrize("seed", range(4))
def test_a_crude_short_sum_still_gives_a_true_bound(seed, monkeypatch):
    y = np.random.default_rng(seed).normal(size=1200) * 2
    measure = fwcli.solve(fwcli.Deconvolution(y)).measure
    monkeypatch.setattr(summary, "Y_NODES", 5)
    problem = fwcli.Deconvolution(y)
    short = 1 - problem.influence(measure)(np.linspace(-8, 8, 2000)[:, None])
    # The bound must allow for a true sum that lies above the short one by as much as it differs.
    error = np.abs(problem.influence(measure)(measure.atoms)).max()
    assert error > 1e-5 and problem.prove(measure, 1e-9).gap >= short.max() - 1 + error


@dataclass(frozen=True, eq=False)
class Inexact(Gaussian):
    """Its φ errs by as much as it declares: upwards in densities, and downwards in the proof."""

    rounding = 1e-5 / np.finfo(float).eps

    def log_ratio(self, points, origin=None):
        return super().log_ratio(points, origin) + (1e-5 if origin is None else -1e-5)


def test_the_error_of_the_likelihoods_is_allowed_for_on_each_cell():
    rows = Inexact(np.array([[-0.5], [0.5]]), np.ones((1, 1)))
    sizes = np.full(2, 0.5 * np.exp(0.125) * (1 + 2e-5))  # the sum peaks at 0
    assert proof.bound(Ratio(rows, sizes), fwcli.Box(-1, 1), 1e-9, 1e9).upper >= 1 + 2e-5


def test_the_error_of_the_densities_is_allowed_for():
    class Exactly(Likelihood):
        def _bound(self, measure, tolerance, budget):
            ratio = self._ratio(measure)
            return Bound(float(ratio.coefficients[0]), np.empty((0, 1)))  # one row's peak

    problem = Exactly(Inexact(np.zeros((1, 1)), np.ones((1, 1))), np.ones(1), fwcli.Box(-1, 1))
    assert problem.prove(Measure([1.0]), 1e-9).gap >= np.exp(0.5) - 1 - 1e-9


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


@pytest.mark.parametrize("dim", [1, 2])
def test_so_it_is_where_most_rows_are_too_large_to_tell_the_others_apart(dim):
    rng = np.random.default_rng(0)
    y = np.vstack([rng.normal(0, 2, (3000, dim)), 1e17 + 64 * np.mgrid[:4000, :dim][0]])
    rows, sizes = Gaussian(y, np.ones((1, dim))).pooled(np.full(7000, 1e-3))
    fewer, signed, error = rows.summarised(sizes)
    x = rng.normal(0, 3, (30, dim))
    assert np.abs(rows.ratio(x) @ sizes - fewer.ratio(x) @ signed).max() <= error


@given(seeds, st.sampled_from([0, 1e9]))
@settings(max_examples=6)
def test_so_is_one_in_the_plane(seed, shift):
    rng = np.random.default_rng(seed)
    se = rng.uniform(0.1, 10, (1, 2))
    rows = Gaussian(shift + se * rng.normal(size=(20_000, 2)), se)
    fewer, signed, error = rows.summarised(sizes := rng.random(20_000) / 1e4)
    x = shift + se * rng.uniform(-5, 5, (30, 1, 2))
    long, short = (np.exp(-0.5 * np.square((x - r.y) / se).sum(axis=2)) for r in (rows, fewer))
    assert len(fewer) < len(rows) / 2
    assert np.abs(long @ sizes - short @ signed).max() <= error < 1e-10


@given(seeds, st.sampled_from([50, 5000, 40_000]), st.integers(2, 20), st.booleans())
@settings(max_examples=12)
def test_the_moments_of_cells_are_their_direct_sums(seed, count, size, both):
    rng = np.random.default_rng(seed)
    edges = np.unique(np.append((count * rng.random(12) ** 3).astype(int), [0, count]))
    kept = np.append(True, rng.random(len(edges) - 2) < 0.7)
    starts, ends = edges[:-1][kept], edges[1:][kept]
    (u, v), weights = rng.uniform(-1, 1, (2, count)), rng.normal(size=count)
    box = np.full((2, len(starts)), 3.0), np.full((2, len(starts)), 2.0)
    found = Cells(starts, ends, [3 + 2 * u, 3 + 2 * v], *box).moments(
        weights, {0: size, 1: 3} if both else {0: size}
    )
    left = np.cos(np.arange(size)[:, None] * np.arccos(u)) * weights
    right = np.cos(np.arange(3 if both else 1)[:, None] * np.arccos(v))
    direct = [left[:, a:b] @ right[:, a:b].T for a, b in zip(starts, ends, strict=True)]
    np.testing.assert_allclose(found.reshape(np.shape(direct)), direct, atol=1e-9)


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


def test_a_proof_out_of_time_names_the_clock_and_keeps_the_searched_gap():
    problem, measure = fwcli.Deconvolution([0.0, 3.0]), Measure([1.0])
    gap = -problem.search(measure, np.random.default_rng(0))[1].min()
    with clock.until(-np.inf):
        certificate = problem.prove(measure, 1e-8)
    assert (certificate.kind, certificate.gap) == ("searched", pytest.approx(gap))
    assert "stop.seconds" in certificate.notes[0] and "proof_budget" not in certificate.notes[0]


@given(seeds)
def test_gauss_rules_in_the_plane_keep_the_mixed_moments_with_positive_weights(seed):
    rng = np.random.default_rng(seed)
    u, v, weights = *rng.normal(size=(2, 4000)), rng.dirichlet(np.ones(4000))
    cells = compress.cell_keys(np.floor(u), np.floor(v))
    (a, b), shares, raw = compress.gauss_rules(cells, [u, v], weights)
    a, b, shares = np.append(a, u[raw]), np.append(b, v[raw]), np.append(shares, weights[raw])
    assert shares.min() > 0 and len(shares) < 500
    for p, q in ((0, 0), (1, 1), (3, 0), (0, 3)):
        assert (a**p * b**q) @ shares == pytest.approx((u**p * v**q) @ weights, abs=1e-8)
