"""The prover on sums of cosines, whose envelope and maximum are known."""

import time
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fwcli import Box
from fwcli.core import clock
from fwcli.core.arrays import mesh_of
from fwcli.engine.proof import prover


@dataclass
class Wave:
    """size·cos(rate·(x − peak)), whose computed values are too low by `bias`."""

    size: float
    rate: np.ndarray
    peak: np.ndarray
    bias: float = 0.0
    evaluations: int = 0

    def ceiling(self, centres, halves):
        return np.full(len(centres), self.size)

    def envelope(self, centres, real, imaginary):
        return self.size * np.cosh(imaginary @ np.abs(self.rate))

    def on_meshes(self, centres, halves, nodes):
        dim = centres.shape[1]
        offsets = (centres - self.peak)[:, None] + halves[:, None] * mesh_of([nodes] * dim)
        self.evaluations += offsets.size // dim
        values = self.size * np.cos(offsets @ self.rate) - self.bias
        errors = np.full(len(centres), self.bias + 1e-13 * self.size)
        return values.reshape((-1,) + (len(nodes),) * dim), errors


@pytest.mark.parametrize("dim", [1, 2])
@given(seed=st.integers(0, 10**6), shift=st.sampled_from([0, 1e9]))
def test_waves_that_crest_together_are_bounded_by_their_total(dim, seed, shift):
    rng = np.random.default_rng(seed)
    peak = shift + rng.random(dim)
    waves = [Wave(rng.random(), rng.normal(size=dim) * 3.0**j, peak) for j in range(4)]
    total = sum(wave.size for wave in waves)
    found = prover.bound(waves, Box([shift] * dim, [shift + 1] * dim), total - 1e-7, 1e-9)
    assert total <= found.upper <= total + 1e-9 and found.limit is None


def test_the_error_of_the_values_is_part_of_the_bound():
    low = Wave(1.0, np.array([3.0]), np.array([0.4]), bias=1e-4)
    assert prover.bound([low], Box(0, 1), 0.0, 1e-9).upper >= 1


def test_a_wide_part_is_not_evaluated_on_the_cells_of_a_narrow_one():
    wide, narrow = (Wave(1.0, np.array([rate]), np.array([0.5])) for rate in (1.0, 3000.0))
    found = prover.bound([wide, narrow], Box(0, 1), 1.9, 1e-9)
    assert 2 <= found.upper < 2.001 and wide.evaluations < narrow.evaluations / 100


def test_a_proof_that_is_given_up_claims_nothing_and_names_its_limit():
    wave = Wave(1.0, np.array([1e6]), np.zeros(1))
    found = prover.bound([wave], Box(0, 1), 0.0, 1e-9, most_cells=100)
    assert (found.upper, found.limit) == (np.inf, "cells")
    with clock.until(time.perf_counter() - 1):
        found = prover.bound([wave], Box(0, 1), 0.0, 1e-9)
    assert (found.upper, found.limit) == (np.inf, "time")
