import numpy as np
import pytest

import fwcli
from fwcli.core.domain import Box
from fwcli.core.parts import Step
from fwcli.influence.sampled import FixedSample
from fwcli.lmo.auto import Auto
from fwcli.problems.response.incidents import Incidents
from fwcli.problems.response.travel import ResponseTime

SMALL = {"name": "deconv", "n": 300}
MESH = {"name": "grid", "points": 65, "refine": False}


def two_towns(share=0.7):
    """J(μ) = E|X − Y| with Y at 0 or 1, so J* = 1 − share, at δ_0."""
    points, shares = np.array([[0.0], [1.0]]), np.array([share, 1 - share])
    return ResponseTime(Incidents(points, shares, Box(0, 1)))


def column(result, name):
    return np.array([row[name] for row in result.trace if name in row])


@pytest.fixture(scope="module")
def optimum():
    return fwcli.solve(SMALL, stop={"gap": 1e-9}).objective


@pytest.mark.parametrize("algo", ["dfw", "sfw"])
def test_the_error_on_deconv_stays_under_a_curve_c_over_k(algo, optimum):
    """Theorems 1 and 2. C comes from the first 30 iterations and must hold for the next 270."""
    result = fwcli.solve(SMALL, algo, stop={"iterations": 300})
    scaled = (column(result, "objective") - optimum) * (column(result, "iteration") + 2)
    assert len(scaled) == 301 and scaled.min() > 0
    assert scaled[30:].max() <= scaled[:30].max()
    assert scaled[150:].max() <= scaled[30:150].max()


def test_fcsfw_beats_sfw_with_far_fewer_atoms(optimum):
    plain, corrected = (fwcli.solve(SMALL, a, stop={"iterations": 60}) for a in ("sfw", "fcsfw"))
    assert 0 < corrected.objective - optimum < plain.objective - optimum
    assert len(corrected.measure) < len(plain.measure) / 4
    assert corrected.gap_kind == "estimated"


def test_sample_sizes_follow_the_schedule_and_are_counted():
    algo = {"name": "sfw", "m": {"scale": 10, "power": 2, "offset": 2, "cap": 300}}
    result = fwcli.solve(SMALL, algo | {"interval_samples": 100}, stop={"iterations": 4})
    assert column(result, "m").tolist() == [40, 90, 160, 250, 300]
    assert column(result, "samples").tolist() == [40, 130, 290, 540, 840]
    assert result.details["samples"] == 940


def test_a_lucky_sample_is_not_convergence():
    """From δ_1, a single draw at 1 shows no gap, though the true one is 0.4."""
    algo, start = {"name": "sfw_fixed", "m": 1, "step": 1.0}, fwcli.Measure([1.0])
    for seed in range(12):
        result = fwcli.solve(two_towns(), algo, stop={"iterations": 0}, seed=seed, start=start)
        assert result.status == "budget" and result.gap > 0.3


def test_a_true_optimum_is_confirmed():
    result = fwcli.solve(two_towns(), {"name": "fcsfw", "m": 200})
    assert result.status == "converged" and result.objective == pytest.approx(0.3)


def test_the_interval_covers_the_optimum_at_its_level():
    algo = {"name": "sfw_fixed", "interval_samples": 400, "confidence": 0.8}
    options = {"lmo": MESH, "stop": {"iterations": 0}, "start": fwcli.Measure([1e-3])}
    runs = [fwcli.solve(two_towns(), algo, seed=seed, **options).details for seed in range(150)]
    covered = np.mean([low <= 0.3 <= high for low, high in (r["objective_interval"] for r in runs)])
    assert covered == pytest.approx(0.8, abs=3 * np.sqrt(0.8 * 0.2 / len(runs)))
    error = np.mean([run["standard_error"] for run in runs])
    assert error == pytest.approx(np.sqrt(0.3 * 0.7 / 400), rel=0.05)


def test_far_from_the_optimum_only_the_wider_interval_covers_it(optimum):
    details = fwcli.solve(SMALL, "sfw", stop={"iterations": 3}).details
    assert details["optimum_interval"][0] < optimum < details["objective_interval"][0]


def test_a_non_convex_problem_gets_no_interval_for_its_optimum():
    details = fwcli.solve("interaction", "sfw", stop={"iterations": 1}).details
    assert "objective_interval" in details and "optimum_interval" not in details


def test_an_inexact_oracle_stays_within_its_slack_and_keeps_the_gap():
    problem, measure = two_towns(), fwcli.Measure([0.9])
    step = Step(problem, 0, np.random.default_rng(0))
    estimate = FixedSample(m=10**8, slack=0.1).estimate(step, measure)
    exact = Auto().minimize(step, measure, estimate)
    loose = estimate.refine(exact)
    assert 0.09 < loose.values[0] - exact.values[0] <= 0.1
    assert loose.gap == exact.gap == pytest.approx(0.36, abs=1e-3)


def test_a_fixed_step_forgets_its_start_geometrically_down_to_the_slack():
    """Corollary 1 for a linear J: the error is at most (1 − η)^k Δ_0 + ε̃."""
    algo = {"name": "sfw_fixed", "m": 10**9, "step": 0.2, "slack": 0.02}
    result = fwcli.solve(
        two_towns(), algo, lmo=MESH, stop={"iterations": 40}, start=fwcli.Measure([1.0])
    )
    errors = column(result, "objective") - 0.3
    assert (errors <= 0.4 * 0.8 ** np.arange(41) + 0.02 + 1e-5).all()
    assert errors[-1] > 0.015


def test_the_horizon_sets_the_step_and_the_sample_size():
    algo = {"name": "sfw_fixed", "m": "horizon", "step": "horizon", "step_scale": 0.5}
    result = fwcli.solve("interaction", algo, lmo=MESH, stop={"iterations": 16})
    assert set(column(result, "step")) == {0.125} and set(column(result, "m")) == {16}


def test_the_random_iterate_is_uniform_and_comes_with_its_own_value():
    algo = {"name": "sfw_fixed", "iterate": "random", "interval_samples": 0}
    problem, counts = two_towns(), np.zeros(4)
    for seed in range(90):
        result = fwcli.solve(problem, algo, lmo=MESH, stop={"iterations": 3}, seed=seed)
        counts[chosen := result.details["returned_iteration"]] += 1
        assert result.gap == result.trace[chosen]["gap"]
        assert result.objective == pytest.approx(problem.objective(result.measure), abs=1e-12)
    assert counts[3] == 0 and np.abs(counts[:3] - 30).max() < 3 * np.sqrt(90 * 2 / 9)


def test_the_random_iterate_has_its_own_summary():
    algo = {"name": "sfw_fixed", "iterate": "random", "step": 0.3}
    result = fwcli.solve(SMALL, algo, stop={"iterations": 5})
    assert result.details["log_likelihood"] == pytest.approx(-300 * result.objective, rel=1e-12)


@pytest.mark.parametrize(
    ("algo", "stop", "cause"),
    [
        ({"name": "sfw", "m": {"scale": -1}}, {}, "impossible schedule"),
        ({"name": "sfw", "confidence": 95}, {}, "between 0 and 1"),
        ({"name": "fcsfw", "interval_samples": 1}, {}, "algo.interval_samples"),
        ({"name": "sfw_fixed", "m": 0}, {}, "algo.m"),
        ({"name": "sfw_fixed", "step": 2}, {}, "algo.step"),
        ({"name": "sfw_fixed", "step_scale": 2}, {}, "horizon only"),
        ({"name": "sfw_fixed", "slack": -1}, {}, "algo.slack"),
        ({"name": "sfw_fixed", "m": "horizon"}, {"seconds": 5}, "Set stop.iterations"),
    ],
)
def test_bad_settings_are_refused_by_name(algo, stop, cause):
    with pytest.raises(fwcli.InputError, match=cause):
        fwcli.solve(two_towns(), algo, stop=stop)
