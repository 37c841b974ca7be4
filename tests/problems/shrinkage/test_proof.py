import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import fwcli
from fwcli import Measure, Shrinkage
from fwcli.problems.shrinkage.kernels import Scales, Symmetric, Uniforms

PRIORS = ["adaptive", "smooth", "scale_mixture", "unimodal", "symmetric_unimodal"]
NODES, WEIGHTS = np.polynomial.legendre.leggauss(200)


def densities(prior, atoms, y, se):
    """Each row's density under each component, from the closed forms."""
    location, scale = atoms[:, :1], atoms[:, 1:]
    if prior in PRIORS[:3]:
        return stats.norm.pdf(y, location, np.hypot(se, scale))
    ends = location + scale * np.array([-(prior != "unimodal"), 1])
    low, high = ((end[:, None] - y) / se for end in np.sort(ends, axis=1).T)
    mass = np.where(
        low > 0, special.ndtr(-low) - special.ndtr(-high), special.ndtr(high) - special.ndtr(low)
    )
    length = np.ptp(ends, axis=1, keepdims=True)
    return np.where(length > 0, mass / (length + (length == 0)), stats.norm.pdf(y, location, se))


def true_gap(prior, measure, y, se, null, pull):
    """−min h on a fine mesh that reaches far beyond the product's own domain."""
    far = 50 * np.abs(y - null).max()
    sizes = np.append(np.geomspace(se.min() / 20, far, 120), np.linspace(far / 1e4, far / 20, 120))
    x = np.append(sizes, -sizes) if prior in ("smooth", "unimodal") else sizes
    if prior == "smooth":
        atoms = np.column_stack([null + x, 0 * x + np.sort(se)[(len(se) - 1) // 2]])
    else:
        atoms = np.column_stack([null + 0 * x, x])
    if prior == "adaptive":  # beside normals of every scale about the null
        places, tenth = np.append(y, null + np.append(x, -x)), np.sort(se)[(len(se) - 1) // 10]
        atoms = np.vstack(
            [atoms, np.column_stack([places[-600:], np.full(len(places), tenth)[:600]])]
        )
    fitted = measure.weights @ densities(prior, measure.atoms, y, se)
    heights = densities(prior, np.vstack([[null, 0], atoms]), y, se) @ (1 / fitted)
    heights[0] += pull and pull / measure.weights[measure.atoms[:, 1] == 0].sum()
    return heights.max() / (len(y) + pull) - 1


@pytest.mark.parametrize("prior", PRIORS)
@settings(max_examples=6, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.sampled_from([1, 5, 60]), st.sampled_from([0, 9]), st.integers(0, 3))
def test_the_proved_gap_bounds_the_true_one_and_reaches_1e_8(prior, seed, count, pull, decades):
    rng = np.random.default_rng(seed)
    se, null = 10 ** rng.uniform(-decades, 0, count), rng.normal()
    y = null + rng.normal((rng.random(count) < 0.5) * rng.standard_t(2, count), se)
    problem = Shrinkage(y, se=se, prior=prior, null_value=null, null_rows=pull)
    result = fwcli.solve(problem, stop={"gap": 1e-8})
    assert (result.status, result.gap_kind) == ("converged", "proved")
    assert true_gap(prior, result.measure, y, se, null, pull) <= result.gap <= 1e-8
    rough = result.measure.mix(problem.start(rng), 0.2)
    assert true_gap(prior, rough, y, se, null, pull) <= problem.prove(rough, 1e-8).gap


@pytest.mark.parametrize("prior", PRIORS)
def test_the_proof_holds_for_rows_that_are_compressed_and_summarised(prior):
    rng = np.random.default_rng(0)
    se = rng.uniform(0.9, 1.2, 5000)
    y = rng.normal((rng.random(5000) < 0.2) * rng.gamma(3, size=5000), se)
    problem = Shrinkage(y, se=se, prior=prior)
    result = fwcli.solve(problem, stop={"gap": 1e-8})
    assert (result.status, result.gap_kind) == ("converged", "proved")
    assert true_gap(prior, result.measure, y, se, 0, 9) <= result.gap <= 1e-8


def test_too_little_mass_at_the_null_shows_in_the_gap():
    y, measure = np.array([0.0, 0.1]), Measure([[0, 0], [0, 0.01]], [1e-3, 1 - 1e-3])
    gap = Shrinkage(y, prior="scale_mixture").prove(measure, 1e-8).gap
    assert gap == pytest.approx(true_gap("scale_mixture", measure, y, np.ones(2), 0, 9))


def on_complex(kernel, y, z):
    if kernel is Scales:
        return np.exp(-(y**2) / (2 + 2 * z**2)) / np.sqrt(1 + z**2)
    nodes = (NODES + 1) / 2 if kernel is Uniforms else NODES
    return np.exp(-0.5 * (y - z[:, None] * nodes) ** 2) @ WEIGHTS / 2


@pytest.mark.parametrize("kernel", [Scales, Uniforms, Symmetric])
@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.floats(-8, 8), st.floats(-12, 12), st.floats(0, 3), st.floats(0, 3))
def test_the_envelope_bounds_the_likelihood_on_a_complex_box(kernel, y, centre, real, imaginary):
    family = kernel(np.array([[y]]), np.ones((1, 1)))
    bound = family.log_envelope(*(np.array([[value]]) for value in (centre, real, imaginary)))
    unit = np.linspace(-1, 1, 7)
    z = (centre + real * unit[:, None] + 1j * imaginary * unit).ravel()
    if np.isfinite(bound):
        assert np.abs(on_complex(kernel, y, z)).max() <= np.exp(bound.item()) * (1 + 1e-9)


@pytest.mark.parametrize("kernel", [Scales, Uniforms, Symmetric])
@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.floats(-20, 20), st.floats(-9, 1), st.sampled_from([-1, 1]))
def test_a_kernel_keeps_its_digits_down_to_the_null(kernel, y, power, sign):
    family, x = kernel(np.array([[y]]), np.ones((1, 1))), sign * 10**power
    ratio, score, bend = (part.item() for part in family.derivatives(np.array([[x]])))
    assert ratio == pytest.approx(
        on_complex(kernel, y, np.array([x]))[0], rel=family.rounding * 2e-16, abs=0
    )
    logs = np.log(on_complex(kernel, y, x + np.array([-1e-4, 0, 1e-4])))
    assert score == pytest.approx((logs[2] - logs[0]) / 2e-4, rel=1e-4, abs=1e-5)
    assert bend == pytest.approx(np.diff(logs, 2)[0] / 1e-8, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize(("centre", "spread"), [(0, 0.5), (6, 0)], ids=["narrow", "far"])
def test_a_missing_component_of_either_kind_shows_in_the_defaults_gap(centre, spread):
    y = centre + np.hypot(1, spread) * stats.norm.ppf((np.arange(200) + 0.5) / 200)
    y = np.append(y, np.zeros(int(centre)))
    measure = Measure([[0, 0], [centre / 2, 1]], [0.9, 0.1])
    gap = Shrinkage(y, null_rows=0).prove(measure, 1e-8).gap
    assert (
        0 < true_gap("adaptive", measure, y, np.ones(len(y)), 0, 0) == pytest.approx(gap, rel=0.01)
    )


def test_the_proof_holds_for_raw_variances():
    rng = np.random.default_rng(0)
    true = rng.choice([0.2, 2], 100)
    y, raw = rng.normal(rng.choice([0, 3], 100), true), true * np.sqrt(rng.chisquare(3, 100) / 3)
    problem = Shrinkage(y, se=raw, variance_df=3, prior="scale_mixture", null_rows=0)
    measure = Measure([[0, 0], [0, 1]])
    variances, weights = np.array(problem.summary(measure)["fitted"]["variances"])[..., None]
    shares = weights * stats.gamma.pdf(raw**2, 1.5, scale=variances / 1.5)
    scales = np.append(1, np.linspace(0, 10, 2001))[:, None, None]
    each = (shares * stats.norm.pdf(y, 0, np.sqrt(variances + scales**2))).sum(axis=1)
    true_gap = (each / each[:2].mean(axis=0)).mean(axis=1).max() - 1
    assert true_gap <= problem.prove(measure, 1e-8).gap <= 1.01 * true_gap
