"""Constraints that are simulated."""

import numpy as np
import pytest

import fwcli

NOISE = 0.01


def cure_rate(atoms, weights):
    """Minus it. With a mean dose of at most 1/2, half the mass at 0 and half at 1 gives −1/4."""
    return -weights @ (atoms[:, 0] ** 2 / (1 + atoms[:, 0] ** 2))


def seeded(atoms, weights, seed):
    return weights @ atoms[:, 0] - 0.5 + NOISE * np.random.default_rng(seed).standard_normal()


def unseeded(rng):
    return lambda atoms, weights: weights @ atoms[:, 0] - 0.5 + NOISE * rng.standard_normal()


@pytest.mark.parametrize(
    "limit", [seeded, unseeded(np.random.default_rng(0))], ids=["seed", "none"]
)
def test_a_noisy_limit_is_met_within_its_stated_error_and_j_is_not_blamed(limit):
    result = fwcli.minimize(cure_rate, [0, 5], constraints=limit, stop={"objective_calls": 3000})
    error = result.details["violation_error"]
    assert error == pytest.approx(NOISE / 400**0.5, rel=0.2)
    assert result.details["feasible"] and result.weights @ result.atoms[:, 0] < 0.5 + 4 * error
    assert result.objective == cure_rate(result.atoms, result.weights) < -0.23
    assert not any("J is random" in note or "not convex" in note for note in result.notes)
    assert any("A constraint is random" in note for note in result.notes)


def test_a_constraint_is_called_on_the_seed_of_each_call_of_the_objective():
    calls = {"objective": set(), "constraint": set()}

    def noting(role):
        def function(atoms, weights, seed):
            calls[role].add((atoms.tobytes(), weights.tobytes(), seed))
            return seeded(atoms, weights, seed) * (1 if role == "constraint" else -1)

        return function

    limits = {"constraints": noting("constraint"), "stop": {"objective_calls": 500}}
    fwcli.minimize(noting("objective"), [0, 5], **limits)
    assert len({seed for *_, seed in calls["objective"]}) > 50
    assert len(calls["objective"] - calls["constraint"]) <= 41  # those that value the answer
