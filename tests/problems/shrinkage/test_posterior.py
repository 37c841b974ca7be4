import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import fwcli
from fwcli import Measure, Shrinkage

ATOMS = {
    "adaptive": [[1, 0], [1, 0.2], [-2, 0.7], [5, 0.7]],
    "smooth": [[1, 0], [-3, 0.7], [1.5, 0.7], [6, 0.7]],
    "scale_mixture": [[1, 0], [1, 1e-3], [1, 0.8], [1, 4]],
    "unimodal": [[1, 0], [1, -3], [1, 1e-7], [1, 6]],
    "symmetric_unimodal": [[1, 0], [1, 0.01], [1, 2], [1, 6]],
}
each_prior = pytest.mark.parametrize("prior", ATOMS)


@each_prior
@settings(max_examples=12, derandomize=True, deadline=None)
@given(
    st.floats(-5, 9), st.floats(0.4, 30), st.sampled_from([None, 1.0, 4.0, 60.0]), st.floats(0, 3)
)
def test_each_column_is_that_of_direct_quadrature(joint, prior, y, se, df, threshold):
    measure = Measure(ATOMS[prior], [0.4, 0.1, 0.3, 0.2])
    problem = Shrinkage([y], se=[se], df=df, prior=prior)
    row = {name: column[0] for name, column in problem.posterior(measure, 0.9, threshold).items()}
    cuts = [1, 1 - threshold, 1 + threshold, row["lower"], row["posterior_median"], row["upper"]]
    x, (mass,) = joint(prior, measure, np.array([y]), np.array([se]), df, cuts)
    assert problem.log_likelihood(measure) == pytest.approx(np.log(mass.sum()), abs=1e-7)
    mass /= mass.sum()
    expected = {
        "posterior_mean": mass @ x,
        "posterior_sd": np.sqrt(mass @ (x - mass @ x) ** 2),
        "lfsr": min(mass @ (x <= 1 + threshold), mass @ (x >= 1 - threshold)),
        "lfdr": mass @ (x == 1),
        "p_exceeds": mass @ (np.abs(x - 1) > threshold),
    }
    assert {name: row[name] for name in expected} == pytest.approx(expected, abs=1e-6)
    for name, chance in (("lower", 0.05), ("posterior_median", 0.5), ("upper", 0.95)):
        assert mass @ (x < row[name]) - 1e-6 <= chance <= mass @ (x <= row[name]) + 1e-6


def test_a_row_far_beyond_a_uniform_prior_sits_exponentially_at_its_end():
    measure = Measure([[0, 0], [0, 2]])
    table = Shrinkage([52, 2002], prior="unimodal").posterior(measure)
    decay = 1 / np.array([50, 2000])
    np.testing.assert_allclose(2 - table["posterior_mean"], decay, rtol=2e-3)
    np.testing.assert_allclose(table["posterior_sd"], decay, rtol=2e-3)
    np.testing.assert_allclose(2 - table["lower"], -np.log(0.025) * decay, rtol=2e-3)


def test_quantiles_are_found_across_the_void_between_two_modes():
    measure = Measure([[-50, 0.1], [50, 0.1]], [0.01, 0.99])
    table = Shrinkage([0.0], se=[1e6]).posterior(measure)
    assert table["lower"][0] == pytest.approx(stats.norm.ppf(0.015 / 0.99, 50, 0.1), abs=1e-7)


@each_prior
def test_a_row_that_says_nothing_gets_the_prior(joint, prior):
    measure = Measure(ATOMS[prior])
    table = Shrinkage([3.0, 0.0], se=[np.inf, 1], prior=prior).posterior(measure)
    x, (mass,) = joint(prior, measure, np.zeros(1), np.array([1e9]), cuts=table["upper"][:1])
    assert table["posterior_mean"][0] == pytest.approx(mass @ x / mass.sum())
    assert mass @ (x < table["upper"][0]) / mass.sum() == pytest.approx(0.975)
    assert table["lfdr"][0] == pytest.approx(0.25)


def test_an_s_value_is_the_mean_lfsr_of_the_rows_at_least_as_sure():
    counts = np.array([1, 2, 3, 1, 0])
    table = Shrinkage([4, 1, 2, 2, 3], weights=counts).posterior(Measure([[0, 0], [2, 1]]))
    rates = table["lfsr"]
    expected = [np.average(rates, weights=counts * (rates <= own)) for own in rates]
    np.testing.assert_allclose(table["svalue"], expected)


def test_a_fit_of_another_prior_is_refused():
    with pytest.raises(fwcli.InputError, match="not a fit of the prior 'smooth'"):
        Shrinkage([1.0], prior="smooth").posterior(Measure(ATOMS["scale_mixture"]))
    with pytest.raises(fwcli.InputError, match="not a fit of the prior"):
        Shrinkage([1.0]).posterior(Measure([0.0, 1.0]))
