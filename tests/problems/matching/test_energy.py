import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fwcli import Box, Measure
from fwcli.problems.matching.energy import Energy, Kernel


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.integers(1, 3), st.booleans())
def test_the_expansion_has_the_second_derivative_of_j_along_any_path(seed, dim, targeted):
    """On a path where each weight w and each w·x change linearly."""
    rng = np.random.default_rng(seed)
    kernels = [Kernel(strength, rng.uniform(0.5, 2, dim)) for strength in (1.0, -0.6)]
    target = Measure(rng.normal(3, 1, (6, dim))) if targeted else None
    problem = Energy(kernels, Box.everywhere(dim), target)
    measure = Measure(rng.normal(3, 1, (4, dim)), rng.uniform(1, 2, 4))
    step = 0.1 * rng.normal(size=(4, 1 + dim))
    step[:, 0] -= step[:, 0].mean()

    def height(t):
        weights = measure.weights + t * step[:, 0]
        atoms = measure.atoms + t * step[:, 1:] / weights[:, None]
        return problem.objective(Measure(atoms, weights))

    local, shift = problem.expand(measure), step[:, 1:]
    own = np.einsum("ja,jab,jb,j", shift, local.taylor.hessians, shift, 1 / measure.weights)
    differenced = (height(1e-3) - 2 * height(0) + height(-1e-3)) / 1e-6
    assert step.ravel() @ local.gram @ step.ravel() + own == pytest.approx(differenced, abs=1e-5)
