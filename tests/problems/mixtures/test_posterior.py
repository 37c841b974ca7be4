import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from fwcli import BinomialMixture, Deconvolution, InputError, Measure, PoissonMixture

PRIOR = Measure([0.7, 0.1, 0.4], [0.2, 0.5, 0.3])
COUNTS, SIZES = np.array([0, 3, 7, 10]), np.array([4, 9, 12, 10])
CASES = [
    (Deconvolution(COUNTS / 10, se=1 / SIZES), stats.norm.pdf(COUNTS / 10, PRIOR.atoms, 1 / SIZES)),
    (PoissonMixture(COUNTS, SIZES), stats.poisson.pmf(COUNTS, PRIOR.atoms * SIZES)),
    (BinomialMixture(COUNTS, SIZES), stats.binom.pmf(COUNTS, SIZES, PRIOR.atoms)),
]


@pytest.mark.parametrize(("problem", "likelihoods"), CASES)
def test_posteriors_and_likelihood_match_direct_summation(problem, likelihoods):
    joint = PRIOR.weights[:, None] * likelihoods
    assert problem.log_likelihood(PRIOR) == pytest.approx(np.log(joint.sum(axis=0)).sum())
    table = problem.posterior(PRIOR, level=0.8, null_value=0.3)
    for row, shares in enumerate((joint / joint.sum(axis=0)).T):
        law = stats.rv_discrete(values=([7, 1, 4], shares))
        expected = law.mean(), law.std(), law.median(), law.ppf(0.1), law.ppf(0.9)
        found = [column[row] for column in table.values()]
        assert found[:5] == pytest.approx(np.array(expected) / 10, abs=1e-7)
        assert found[5] == pytest.approx(min(law.cdf(3), law.sf(3)))


@given(st.floats(-6, 6), st.floats(0.3, 3))
def test_the_posterior_mean_follows_tweedies_formula(y, sigma):
    prior, nudge = Measure([-2, 0, 3], [1, 5, 2]), 1e-5

    def log_marginal(at):
        return np.log(prior.weights @ stats.norm.pdf(at, prior.atoms[:, 0], sigma))

    score = (log_marginal(y + nudge) - log_marginal(y - nudge)) / (2 * nudge)
    mean = Deconvolution([y], sigma).posterior(prior)["posterior_mean"][0]
    assert mean == pytest.approx(y + sigma**2 * score, abs=1e-6)


def test_a_new_row_far_from_every_atom_goes_to_the_nearest():
    far = Deconvolution([1e4])
    assert far.posterior(PRIOR)["posterior_mean"] == pytest.approx([0.7])
    assert far.log_likelihood(PRIOR) == pytest.approx(np.log(0.2) + stats.norm.logpdf(1e4, 0.7))


def test_each_coordinate_has_its_own_columns():
    table = Deconvolution([[0, 5]]).posterior(Measure([[-1, 5], [1, 5]]))
    assert table["posterior_mean_x1"] == pytest.approx([0])
    assert table["posterior_sd_x1"] == pytest.approx([1])
    assert table["posterior_sd_x2"] == pytest.approx([0])


def test_a_prior_of_another_dimension_is_refused():
    with pytest.raises(InputError, match="coordinates"):
        Deconvolution([[0, 5]]).posterior(PRIOR)
