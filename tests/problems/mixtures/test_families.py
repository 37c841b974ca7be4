"""What each family promises the proof, against its likelihood in complex or many-digit numbers."""

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fwcli
from fwcli.core.rounding import EPSILON
from fwcli.engine.rows.family import Family
from fwcli.problems.mixtures.binomial import Binomial
from fwcli.problems.mixtures.correlated import Correlated
from fwcli.problems.mixtures.gaussian import Gaussian
from fwcli.problems.mixtures.poisson import Poisson

seeds = st.integers(0, 10**6)


def gaussian(rng):
    y, se = rng.normal(size=(6, 2)), rng.uniform(0.1, 2, (6, 2))
    return Gaussian(y, se), lambda z: -0.5 * np.square((z[:, None] - y) / se).sum(axis=2)


def correlated(rng):
    y, root = rng.normal(size=(6, 2)), rng.normal(size=(6, 2, 2))
    covariance = root @ root.mT + 0.05 * np.eye(2)

    def logs(z):
        way = z[:, None] - y
        return -0.5 * np.einsum("mnj,njk,mnk->mn", way, np.linalg.inv(covariance), way)

    return Correlated(y, covariance), logs


def rate_logs(z, y, time):
    return y * np.log(z * time / np.maximum(y, 1e-300) / np.where(y > 0, 1, 1e300)) + y - z * time


def poisson(rng):
    time = 10 ** rng.uniform(0, 3, 6)
    y = rng.poisson(time * rng.random(6)).astype(float)
    return Poisson(y, time), lambda z: rate_logs(z, y, time)


def binomial(rng):
    trials = np.round(10 ** rng.uniform(0, 3, 6))
    y = rng.binomial(trials.astype(int), rng.random(6)).astype(float)
    return Binomial(
        y, trials
    ), lambda z: rate_logs(z, y, trials) + rate_logs(1 - z, trials - y, trials)


FAMILIES = [gaussian, correlated, poisson, binomial]


@pytest.mark.parametrize("draw", FAMILIES)
@given(seed=seeds)
def test_the_envelope_bounds_the_likelihood_on_a_complex_box(draw, seed):
    rng = np.random.default_rng(seed)
    family, logs = draw(rng)
    dim = family.modes.shape[1]
    centre = rng.random((1, dim))
    real, imaginary = 10 ** rng.uniform(-3, 0, (2, 1, dim))
    corners = np.clip(rng.uniform(-2, 2, (2, 200, dim)), -1, 1)
    found = logs(centre + real * corners[0] + 1j * imaginary * corners[1]).real.max(axis=0)
    assert (found <= family.log_envelope(centre, real, imaginary)[0] + 1e-9).all()


@pytest.mark.parametrize("draw", FAMILIES)
@given(seed=seeds, depth=st.floats(0.1, 60))
def test_beyond_its_reach_a_likelihood_is_below_the_depth(draw, seed, depth):
    rng = np.random.default_rng(seed)
    family, logs = draw(rng)
    points = rng.random((400, 1)) if family.modes.shape[1] == 1 else rng.normal(0, 6, (400, 2))
    low, high = family.reach(depth)
    beyond = ((points[:, None] < low) | (points[:, None] > high)).any(axis=2)
    assert (logs(points)[beyond] <= -depth).all()


@pytest.mark.parametrize("draw", FAMILIES)
@given(seed=seeds)
def test_sums_of_derivatives_match_differences(draw, seed):
    rng = np.random.default_rng(seed)
    family, logs = draw(rng)
    dim, sizes = family.modes.shape[1], rng.random(6)
    points = rng.uniform(0.1, 0.9, (5, dim))
    sums = family.derivative_sums(points, sizes)
    assert sums[:, 0] == pytest.approx(np.exp(logs(points)) @ sizes, abs=1e-11)
    for axis, step in enumerate(1e-6 * np.eye(dim)):
        ahead, behind = (family.derivative_sums(points + s * step, sizes) for s in (1, -1))
        change = (ahead - behind)[:, : 1 + dim] / 2e-6
        bends = sums[:, 1 + dim : -dim].reshape(-1, dim, dim)[:, axis]
        assert change == pytest.approx(
            np.column_stack([sums[:, 1 + axis], bends]), rel=1e-5, abs=1e-4
        )


@pytest.mark.parametrize("count", [3, 3e3, 5e6, 1e8, 1e12])
@pytest.mark.parametrize("exposure", [1.0, 0.3])
@pytest.mark.parametrize("company", [0, 0.7])
def test_a_count_has_the_rounding_error_that_it_declares(count, exposure, company):
    """Beside a row of another size, the exponent's terms are larger and cancel more."""
    family = Poisson(np.array([count, np.round(company * count) or count]), np.full(2, exposure))
    rates = (count + np.sqrt(count) * np.linspace(-24, 24, 97)) / exposure
    rates = rates[rates > 0]
    with mpmath.workdps(50):
        means = [mpmath.mpf(rate) * exposure for rate in rates]
        exact = [float(count * mpmath.log(mean / count) + count - mean) for mean in means]
    errors = np.abs(family.log_ratio(rates[:, None])[:, 0] - exact)
    assert errors.max() <= EPSILON * (family.rounding - Family.rounding / 2)


@pytest.mark.parametrize("size", [1e4, 1e8, 1e12])
def test_large_counts_have_their_objective_to_rounding(size):
    counts = np.round(size + np.sqrt(size) * np.array([-3, -0.5, 0, 0.7, 2.5]))
    result = fwcli.solve(fwcli.PoissonMixture(counts))
    with mpmath.workdps(50):
        atoms = list(zip(map(mpmath.mpf, result.atoms[:, 0]), result.weights, strict=True))
        exact = -sum(
            mpmath.log(
                sum(w * x ** int(y) * mpmath.exp(-x) for x, w in atoms) / mpmath.factorial(y)
            )
            for y in counts
        )
    assert (result.status, result.gap_kind) == ("converged", "proved")
    assert result.objective == pytest.approx(float(exact) / len(counts), abs=1e-12)


@settings(max_examples=8)
@given(seeds, st.sampled_from([0.01, 1, 40]), st.sampled_from([1e-9, 1, 1e9]))
def test_a_short_sum_of_counts_is_within_its_error_bound_of_the_long_one(seed, mean, unit):
    rng = np.random.default_rng(seed)
    time = rng.lognormal(0, 0.5, 40_000)
    y, sizes = rng.poisson(mean * time).astype(float), rng.random(40_000) / 1e4
    fewer, signed, error = Poisson(y, unit * time).summarised(sizes)
    rates = np.append(1e-30, rng.gamma(2, (mean + 1) / 2, 20))[:, None] / unit
    long = np.exp(rate_logs(rates, y, unit * time)) @ sizes
    short = np.exp(rate_logs(rates, fewer.counts, fewer.exposure)) @ signed
    assert len(fewer) < len(y) / 2 and np.abs(long - short).max() <= error < 1e-11


@given(seeds, st.sampled_from([0, 1e-4, 0.1, 1, 20]), st.sampled_from([0, 1e9]))
def test_the_density_of_crowded_rows_keeps_its_digits(seed, spread, shift):
    rng = np.random.default_rng(seed)
    y, atoms = shift + np.sort(rng.uniform(0, spread, 9000)), shift + rng.uniform(-14, 14, (6, 1))
    mass = rng.random(6) ** 20
    found = Gaussian(y[:, None], np.ones((1, 1))).mixed(atoms, mass)
    exact = mass @ np.exp(-0.5 * np.square(y - atoms))
    assert np.abs(found / exact - 1).max() <= 1500 * EPSILON
