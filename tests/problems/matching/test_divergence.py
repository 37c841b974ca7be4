import numpy as np
import pytest

import fwcli
from fwcli import Box, Measure
from fwcli.problems.matching.divergence import Divergence
from fwcli.problems.matching.sample import Sample

# Between two Gaussians of one covariance, as a function of their squared Mahalanobis distance.
CLOSED_FORMS = {
    "kl": lambda square: square / 2,
    "reverse_kl": lambda square: square / 2,
    "hellinger": lambda square: 2 - 2 * np.exp(-square / 8),
    "chi_squared": np.expm1,
}


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("f", CLOSED_FORMS)
def test_two_diracs_give_the_divergence_of_two_gaussians_and_its_gradient(f, dim):
    bandwidth, atom = np.array([0.5, 1.0, 2.0])[:dim], np.array([0.3, -0.4, 0.9])[:dim]
    problem = Divergence(
        Sample(Measure(np.zeros((1, dim))), Box([-1] * dim, [1] * dim)), bandwidth, f
    )

    def exact(point):
        return CLOSED_FORMS[f](np.square(point / bandwidth).sum())

    measure = Measure.dirac(atom)
    assert problem.objective(measure) == pytest.approx(exact(atom), rel=1e-8)
    slope = [(exact(atom + nudge) - exact(atom - nudge)) / 2e-6 for nudge in 1e-6 * np.eye(dim)]
    assert problem.gradient(measure)(measure.atoms)[1][0] == pytest.approx(slope, rel=1e-6)


def test_a_sample_outside_the_bounds_draws_the_mass_to_the_nearest_edge():
    problem = Divergence(Sample(Measure([0.0]), Box(1, 3)), np.ones(1), "reverse_kl")
    result = fwcli.solve(problem)
    assert result.atoms[:, 0] == pytest.approx([1.0])
    assert result.objective == pytest.approx(0.5, abs=1e-9)


def test_the_default_problem_reaches_zero_with_far_fewer_atoms_than_rows():
    result = fwcli.solve("divergence")
    assert result.status == "converged"
    assert 0 <= result.objective <= result.gap
    assert len(result.measure) < 50


@pytest.mark.parametrize(
    "settings, words", [({"dim": 4}, "problem=mmd"), ({"bandwidth": 1e-6}, "problem.bandwidth")]
)
def test_a_mesh_too_large_is_refused_with_the_way_out(settings, words):
    with pytest.raises(fwcli.InputError, match=words):
        fwcli.solve({"name": "divergence", **settings})
