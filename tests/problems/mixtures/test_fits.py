import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import pdist

import fwcli
from fwcli import Deconvolution

REFERENCE_FITS = 9


@pytest.mark.parametrize("index", range(REFERENCE_FITS))
def test_a_public_data_set_has_the_likelihood_that_nspmix_finds(index, shared, reference):
    fits = reference("mixtures.json")["fits"]
    assert len(fits) == REFERENCE_FITS
    fit = fits[index]
    settings = dict(fit["settings"], data=shared / "data" / fit["data"])
    settings["name"] = settings.pop("problem")
    result = fwcli.solve(settings, stop={"gap": 1e-9})
    assert (result.status, result.gap_kind) == ("converged", "proved")
    assert result.details["log_likelihood"] == pytest.approx(fit["log_likelihood"], abs=1e-5)
    assert result.atoms[:, 0] == pytest.approx(fit["atoms"], abs=1e-2)


def test_the_bivariate_meta_analysis_is_proved(shared):
    settings = {"data": shared / "data" / "ct_2d.csv", "se_columns": ["se1", "se2"]}
    result = fwcli.solve({"name": "deconv", "columns": ["y1", "y2"], **settings})
    assert result.details["log_likelihood"] > -241.4525
    assert result.gap_kind == "proved" and result.gap <= 1e-6
    assert pdist(result.atoms).min() > 1e-2


@pytest.mark.parametrize("algo", ["sliding", "fcfw"])
@pytest.mark.parametrize("seed", range(5))
def test_the_default_problem_is_solved_to_1e_8(algo, seed):
    result = fwcli.solve("deconv", algo, seed=seed)
    assert (result.status, result.gap_kind) == ("converged", "proved")
    assert result.gap <= 1e-8


@pytest.mark.parametrize("half", [0.5, 1.5, 3.0])
def test_two_rows_give_atoms_at_the_fixed_points_of_tanh(half):
    """For rows at ±a the atoms are ±x with x = a·tanh(a·x), which has a positive root if a > 1."""
    x = half
    for _ in range(500):
        x = half * np.tanh(half * x)
    result = fwcli.solve(Deconvolution([-half, half]), stop={"gap": 1e-10})
    assert result.atoms[:, 0] == pytest.approx([-x, x] if half > 1 else [0], abs=1e-6)


def gap_by_direct_sums(y, se, result, points):
    def densities(x):
        return stats.norm.pdf(y, x, se).prod(axis=1)

    mixed = sum(w * densities(x) for x, w in zip(result.atoms, result.weights, strict=True))
    return np.log(mixed).sum(), max(np.mean(densities(x) / mixed) for x in points) - 1


@pytest.mark.parametrize(("dim", "per_row"), [(1, False), (1, True), (2, False)])
def test_compressed_data_is_reported_on_in_full(dim, per_row):
    rng = np.random.default_rng(0)
    se = rng.uniform(0.8, 1.2, (60_000, 1)) if per_row else np.ones((60_000, dim))
    y = rng.choice([-1.0, 2.0], (len(se), 1)) + se * rng.standard_normal(se.shape)
    problem = Deconvolution(y, se=se) if per_row else Deconvolution(y)
    assert problem.coarse().width < len(y) / 3
    result = fwcli.solve(problem)
    points = np.vstack([result.atoms, problem.domain.sample(40, rng)])
    likelihood, gap = gap_by_direct_sums(y, se, result, points)
    assert result.details["log_likelihood"] == pytest.approx(likelihood, abs=1e-7)
    assert gap <= result.gap <= 1e-8 and result.gap_kind == "proved"


@pytest.mark.parametrize(
    ("dim", "n", "per_row"), [(10, 400, False), (3, 200, False), (4, 60, True)]
)
def test_many_dimensions_reach_a_searched_gap(dim, n, per_row):
    rng = np.random.default_rng(0)
    se = rng.uniform(0.7, 1.3, (n, dim)) if per_row else np.ones((n, dim))
    y = rng.standard_normal((n, dim)) + se * rng.standard_normal((n, dim))
    problem = Deconvolution(y, se=se) if per_row else Deconvolution(y)
    result = fwcli.solve(problem, stop={"gap": 1e-6})
    assert (result.status, result.gap_kind) == ("converged", "searched")
    likelihood, gap = gap_by_direct_sums(y, se, result, np.vstack([result.atoms, y]))
    assert gap <= 1e-6 and result.details["log_likelihood"] == pytest.approx(likelihood)


def test_a_common_covariance_is_a_change_of_coordinates():
    y = np.random.default_rng(0).normal(size=(60, 2)) * 2
    root = np.array([[2.0, 0.0], [1.2, 0.5]])
    plain = fwcli.solve(Deconvolution(y))
    sheared = fwcli.solve(Deconvolution(y @ root.T, covariance=root @ root.T))
    assert sheared.gap_kind == "proved" and sheared.status == "converged"
    assert sheared.objective == pytest.approx(plain.objective + np.log(2.0 * 0.5), abs=1e-8)


def test_correlated_errors_can_put_the_atom_outside_the_rows_bounding_box():
    y = np.array([[-0.5, 0.0], [0.5, 0.0]])
    covariance = np.array([[[1, 0.9], [0.9, 1]], [[1, -0.9], [-0.9, 1]]])
    precision = np.linalg.inv(covariance)
    pooled = np.linalg.solve(precision.sum(axis=0), np.einsum("nij,nj->i", precision, y))
    result = fwcli.solve(Deconvolution(y, covariance=covariance))
    assert pooled[1] > 0.4 and result.atoms == pytest.approx(pooled[None], abs=1e-6)


def test_row_weights_are_repeated_rows():
    counts, repeats = np.array([0, 1, 4, 9, 12]), np.array([5, 3, 2, 4, 1])
    weighted = fwcli.solve(fwcli.PoissonMixture(counts, weights=repeats))
    repeated = fwcli.solve(fwcli.PoissonMixture(np.repeat(counts, repeats)))
    assert weighted.details["log_likelihood"] == pytest.approx(repeated.details["log_likelihood"])


def test_bounds_confine_the_atoms():
    result = fwcli.solve(Deconvolution([-3.0, -2.0, -1.0], bounds=[0, np.inf]))
    assert result.atoms.tolist() == [[0.0]] and result.status == "converged"
