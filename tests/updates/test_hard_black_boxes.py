"""From values alone: wide boxes, narrow dips, kinks, jumps, walls and noise."""

import runpy

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fwcli
from fwcli.problems.custom import hidden_atoms


def mean(atoms, weights):
    return weights @ atoms[:, 0]


def variance(atoms, weights):
    return weights @ atoms[:, 0] ** 2 - mean(atoms, weights) ** 2


def likelihood(rows):
    """With the rows far apart, each gets an atom and J is the log of their number."""

    def objective(atoms, weights):
        logs = -np.square(np.array(rows)[:, None] - atoms).sum(axis=2) / 2
        top = logs.max(axis=1)
        return -(top + np.log(np.exp(logs - top[:, None]) @ weights)).mean()

    return objective


def within(calls):
    return {"objective_calls": calls}


@pytest.mark.parametrize(
    ("name", "calls"),
    [
        ("two_points_2d", 2000),
        ("npag_theoph_wide", 16_000),
        ("cantelli_penalty_wide", 9000),
        ("butterfly_penalty", 9000),
        ("interval_censored", 12_000),
        ("design_disc", 10_000),
        ("barycentre_1d", 3000),
    ],
)
def test_users_hard_objectives_reach_their_minimum(shared, name, calls):
    case = runpy.run_path(str(shared / "objectives" / f"{name}.py"))
    result = fwcli.minimize(case["objective"], case["BOUNDS"], stop=within(calls))
    error = result.objective - case["J_STAR"]
    assert error < 1e-5
    assert result.status != "converged" or error <= 2 * result.gap + 1e-8


@settings(max_examples=6)
@given(st.integers(1, 4), st.floats(50, 1e5), st.sampled_from([0, 1e4]), st.integers(0, 99))
def test_an_atom_midway_between_two_rows_is_split_in_any_box(dim, width, shift, seed):
    direction = np.random.default_rng(seed).standard_normal(dim)
    rows = 7 + np.outer([-5, 5], direction / np.linalg.norm(direction))
    result = fwcli.minimize(
        lambda atoms, weights: likelihood(rows)(atoms, weights) + shift,
        [[-width / 3, width]] * dim,
        start=fwcli.Measure(np.full((1, dim), 7.0)),
        stop=within(1500 * dim),
        seed=seed,
    )
    assert result.objective - shift == pytest.approx(np.log(2), abs=1e-5)


def test_convergence_says_how_narrow_a_dip_it_could_miss_and_is_not_claimed_unconfirmed():
    objective = likelihood([[3.0], [20.0]])
    result = fwcli.minimize(objective, [0, 30])
    assert result.status == "converged"
    assert 1 / 2000 < result.details["unseen_width"] < 1 / 1000
    assert any("a dip narrower than" in note for note in result.notes)
    cut = fwcli.minimize(objective, [0, 30], stop=within(result.objective_calls - 500))
    assert (cut.status, cut.gap < 1e-7) == ("budget", True)
    assert any("the search that confirms it" in note for note in cut.notes)


def test_an_exact_penalty_is_followed_though_j_rises_towards_every_point():
    def objective(atoms, weights):
        return 5 * abs(mean(atoms, weights) - 0.3) - variance(atoms, weights)

    result = fwcli.minimize(objective, [0, 1], start=fwcli.Measure([0.3]), stop=within(6000))
    assert result.objective == pytest.approx(-0.3 * 0.7, abs=1e-5)
    assert result.status != "converged"


@pytest.mark.parametrize("start", [None, fwcli.Measure([0.05])])
def test_a_measure_against_a_wall_of_infinite_values_is_not_converged(start):
    def objective(atoms, weights):
        return -variance(atoms, weights) if mean(atoms, weights) <= 0.05 else np.inf

    result = fwcli.minimize(objective, [0, 1], start=start, stop=within(4000))
    assert result.status != "converged" and not result.gap <= 1e-4


def test_a_stiff_penalty_does_not_loosen_the_tolerance():
    def objective(atoms, weights):
        return 1e10 * (mean(atoms, weights) - 0.3) ** 2 - variance(atoms, weights)

    result = fwcli.minimize(objective, [0, 1], stop=within(3000))
    assert result.status != "converged" or result.objective < -0.3 * 0.7 + 1e-4


def test_a_start_is_found_when_j_needs_many_atoms_and_forbids_most_of_the_box():
    def objective(atoms, weights):
        return 1.0 if len(atoms) > 10 and np.abs(atoms).max() < 0.4 else np.inf

    assert fwcli.minimize(objective, [[-1, 1]] * 5, stop=within(200)).objective == 1


def test_fresh_seeds_minimise_the_expectation_and_better_with_more_budget():
    def objective(atoms, weights, seed):  # the expectation is least with all mass at 1/2
        return weights @ (atoms[:, 0] - np.random.default_rng(seed).random()) ** 2

    def excess(calls):
        runs = [fwcli.minimize(objective, [0, 1], stop=within(calls), seed=s) for s in range(4)]
        assert {run.status for run in runs} == {"budget"}
        return np.mean([run.weights @ (run.atoms[:, 0] - 0.5) ** 2 for run in runs])

    # One seed's optimum has an excess of 1/12 on average, and n seeds' of 1/12n.
    assert excess(3000) < min(excess(300), 1 / 12 / 100)


def test_replications_keep_to_so_many_seeds():
    seeds = []

    def objective(atoms, weights, seed):
        seeds.append(seed)
        return weights @ (atoms[:, 0] - seed / 2**31) ** 2

    result = fwcli.minimize(objective, [0, 1], replications=3, stop=within(1500))
    assert result.atoms[:, 0] == pytest.approx(np.mean(seeds[:3]) / 2**31, abs=1e-5)


def test_a_noisy_run_stays_in_its_region_and_on_whole_numbers():
    def objective(atoms, weights, seed):
        assert (np.square(atoms).sum(axis=1) <= 30).all() and not (atoms[:, 0] % 1).any()
        return weights @ np.square(atoms - np.random.default_rng(seed).normal([3.2, 9])).sum(axis=1)

    settings = {"region": "x1^2 + x2^2 <= 30", "integers": ["x1"], "stop": within(900)}
    result = fwcli.minimize(objective, [[-9, 9]] * 2, **settings)
    # The nearest allowed points to (3.2, 9) are (2, √26), and then (1, √29) at 17.9.
    assert result.weights @ np.square(result.atoms - [3.2, 9]).sum(axis=1) < 17.5


def test_the_papers_estimator_keeps_its_seed_under_noise():
    seeds = []

    def objective(atoms, weights, seed):
        seeds.append(seed)
        return hidden_atoms(atoms, weights) * (1 + seed / 2**31)

    fwcli.minimize(objective, [[0, 1]] * 2, estimator="paper", stop={"iterations": 1})
    assert len(set(seeds[:-40])) == 2  # the other found out that J is random
