"""Processors round differently. No status and no random number may hang on that."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import fwcli
from fwcli.cli.main import main
from fwcli.problems.custom import Custom, hidden_atoms

SQUARE = [[0, 1], [0, 1]]
# J is a difference of terms of about one, so this is a unit of its rounding however small it is.
UNIT = 2.0**-54


def nudged(rng):
    return lambda atoms, weights: hidden_atoms(atoms, weights) + UNIT * rng.integers(-3, 4)


@pytest.mark.parametrize("seed", range(2))
def test_a_j_that_differs_in_its_last_bits_from_call_to_call_converges(seed):
    rng = np.random.default_rng(seed)
    start = np.linspace([0.1, 0.9], [0.9, 0.2], 5) * (1 + 4 * UNIT * rng.integers(-3, 4, (5, 2)))
    result = fwcli.minimize(nudged(rng), SQUARE, start=fwcli.Measure(start))
    assert result.status == "converged" and abs(result.objective) < 1e-12
    assert not any("random" in note for note in result.notes)


def test_a_run_resumes_on_a_processor_that_rounds_otherwise(tmp_path, monkeypatch):
    shutil.copytree(
        Path(__file__).parents[1] / "fixtures/release-0.1.0/derivative-free", tmp_path / "old"
    )
    objectives = Custom.objectives
    monkeypatch.setattr(Custom, "objectives", lambda *given: objectives(*given) + 3 * UNIT)
    monkeypatch.setattr(Custom, "replicate", lambda self, m, n, rng: self.objectives([m] * n))
    assert main(["resume", str(tmp_path / "old"), "stop.iterations=500"]) == 0
    assert fwcli.load(tmp_path / "old").status == "converged"


def test_noise_far_above_rounding_is_still_found_where_j_is_near_zero():
    rng = np.random.default_rng(0)
    result = fwcli.minimize(
        lambda atoms, weights: hidden_atoms(atoms, weights) + 1e-10 * rng.standard_normal(),
        SQUARE,
        stop={"objective_calls": 300},
    )
    assert any("J is random" in note for note in result.notes)


# Adding and taking away 1 leaves J fewer last bits, and so the same along a short line.
@pytest.mark.parametrize(
    "objective",
    [hidden_atoms, nudged(np.random.default_rng(0)), lambda *given: hidden_atoms(*given) + 1 - 1],
    ids=["exact", "nudged", "rounded"],
)
def test_the_papers_estimator_keeps_the_numbers_of_the_first_release(objective):
    run = fwcli.minimize(objective, SQUARE, estimator="paper", stop={"iterations": 3}, seed=1)
    objectives = [0.2299376777, 0.0508905815, 0.0296782811, 0.0242810483]
    gaps = [0.8835749, 0.2361452, 0.0802491, 0.0729016]
    assert [row["objective"] for row in run.trace] == pytest.approx(objectives, rel=1e-5)
    assert [row["gap"] for row in run.trace] == pytest.approx(gaps, rel=1e-4)
