"""The efficiency bound: proved where it says so, and hard to fool where it is searched."""

import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fwcli import Measure
from fwcli.core import clock
from fwcli.problems.design import search
from fwcli.problems.design.bound.proof import prove

SPIKE = {
    "model": "b0 + A*exp(-(x-m)^2/800) + 0.5*A*exp(-(x-m-611.7)^2/2)",
    "parameters": {"b0": 0, "A": 1, "m": 1733.3},
    "factors": {"x": [400, 4000]},
}
SOURCE = """
from numpy import exp

def spike(x, b0, A, m):
    return b0 + A*exp(-(x-m)**2/800) + 0.5*A*exp(-(x-m-611.7)**2/2)
"""
PROVABLE = {
    "far quintic": {"degree": 5, "factors": {"x": [1e6, 1e6 + 2]}, "criterion": "I"},
    "cubic surface": {"degree": 3, "factors": ["a", "b"], "criterion": "A"},
    "quadratic in four": {"factors": list("abcd")},
    "some linear": {"regressors": ["1", "a", "a^2", "b", "c", "a*b*c"], "criterion": "E"},
    "words": {"factors": ["a"], "levels": {"m": list("uvw"), "n": [1, 2, 5]}},
    "mixture": {"region": "simplex", "factors": list("abcd"), "model": "special_cubic"},
    "cut": {"factors": ["a", "b"], "levels": {"on": [0, 1]}, "constraints": ["a + b <= on"]},
    "spike": SPIKE,
    "two responses": {
        "model": ["exp(-k*t)", "V*t/(k + t)"],
        "variance": "1 + mean",
        "parameters": {"k": 0.3, "V": 2},
        "factors": {"t": [0, 20]},
    },
    "formula and words": {
        "regressors": ["1", "log(x)", "m*abs(x - 3)"],
        "factors": {"x": [1, 9]},
        "levels": {"m": list("uvw")},
    },
    "triangle": {"regressors": ["exp(a)", "b", "c"], "region": "simplex"},
}


@pytest.fixture(scope="module")
def problems(build):
    return {name: build(**given) for name, given in PROVABLE.items()}


@pytest.mark.parametrize("name", PROVABLE)
@settings(max_examples=3)
@given(seed=st.integers(0, 10**6))
def test_no_point_beats_a_proved_ceiling_and_some_point_nears_it(problems, name, seed):
    rng, basis = np.random.default_rng(seed), problems[name].basis
    start = basis.start(rng)
    root = problems[name].local(Measure(start.atoms, rng.uniform(0.1, 1, len(start)))).root
    proof = prove(basis, root, float(basis.heights(start.atoms, root).min()), 1e-8)
    points = np.vstack([basis.survey.points, basis.region.sample(3000, rng), proof.peaks])
    highest = points[np.argsort(-basis.heights(points, root))[:20]]
    assert search.climb(basis, root, highest)[1][0] <= proof.ceiling
    assert search.climb(basis, root, highest)[1][0] >= proof.ceiling * (1 - 3e-3)


def test_a_climb_reaches_a_peak_that_is_barely_above_its_start(build):
    problem = build(degree=3)
    root = problem.local(Measure([-1, -(5**-0.5), 5**-0.5, 1])).root
    tops = search.climb(problem.basis, root, np.array([[5**-0.5 + 1e-4]]))[1]
    assert tops[0] == pytest.approx(4, abs=1e-12)


def test_the_proof_finds_the_spike_that_the_survey_misses(solve):
    result = solve(**SPIKE)
    assert (result.status, result.gap_kind) == ("converged", "proved")
    assert result.details["criterion_value"] >= -5.225


def test_scans_find_the_spike_in_a_function_and_among_more_factors(solve, tmp_path):
    (tmp_path / "spike.py").write_text(SOURCE)
    function = solve(**SPIKE | {"model": None, "function": f"{tmp_path}/spike.py:spike"})
    assert function.status == "converged" and function.details["criterion_value"] >= -5.225
    wider = solve(
        model=SPIKE["model"] + " + c*y + d*z",
        parameters=SPIKE["parameters"] | {"c": 1, "d": 1},
        factors=SPIKE["factors"] | {"y": [-1, 1], "z": [-1, 1]},
    )
    # The product with a factorial is optimal, and its orthogonal columns add nothing to log det M.
    assert wider.objective == pytest.approx(function.objective, abs=1e-6)


def test_four_saturating_factors_need_doses_on_a_log_scale(solve):
    halves = {f"K{j}": half for j, half in enumerate([0.01, 0.02, 0.05, 0.01])}
    result = solve(
        model="e0 + " + " + ".join(f"E{j}*x{j}/(K{j} + x{j})" for j in range(4)),
        parameters={"e0": 0} | {f"E{j}": 1 for j in range(4)} | halves,
        factors={f"x{j}": [0, 100] for j in range(4)},
    )
    assert result.details["criterion_value"] == pytest.approx(7.957090, abs=1e-6)
    assert result.gap_kind == result.details["efficiency_bound_kind"] == "searched"
    assert "searched, not proved" in result.notes[0] and "at most 2 factors" in result.notes[0]


def test_a_mean_that_is_a_polynomial_is_proved_in_three_factors(solve):
    settings = {"parameters": {"a": 1, "b": 3, "c": 1}, "factors": dict.fromkeys("xyz", (-1, 1))}
    result = solve(model="a + b^2*x*y + c*z^2", **settings)
    # The regressors are 1, 6xy and z², and xy = ±1 is crossed with z² = 0 and 1.
    assert result.details["criterion_value"] == pytest.approx(np.log(36 / 4))
    assert result.gap_kind == "proved"


def test_a_tolerance_below_rounding_is_not_called_proved(solve):
    result = solve(degree=12, stop={"gap": 1e-12})
    assert result.gap_kind == "searched" and "rounding" in result.notes[0]


def test_a_proof_that_runs_out_of_time_says_so(build):
    problem, optimum = build(), Measure([-1, 0, 1])
    with clock.until(time.perf_counter() - 1):
        certificate = problem.certify(optimum, {}, 1e-8, np.random.default_rng(0))
    assert certificate.kind == "searched" and "stop.seconds" in certificate.notes[0]
    assert not certificate.feasible  # so the run is not called converged


def test_a_scored_design_that_beats_the_start_replaces_it(solve, table):
    details = solve("dfw", {"iterations": 0}, score=table(x=[-1, 0.1, 1])).details
    assert details["criterion_value"] == pytest.approx(details["scored_criterion_value"])
    assert details["scored_efficiency"] <= details["efficiency_bound"] + 1e-12 < 1


def test_a_scored_point_on_a_peak_that_no_scan_can_see_joins_the_design(solve, table):
    needle = "1 + 9*exp(-((a - 0.31)^2 + (b - 0.47)^2 + (c + 0.59)^2)*1e8)"
    plan = table(a=[0.31, *[0] * 200], b=[0.47, *[0] * 200], c=[-0.59, *[0] * 200])
    result = solve(regressors=[needle, "a"], score=plan)
    assert result.details["criterion_value"] > np.log(20)
    assert result.details["scored_efficiency"] == pytest.approx(0.0, abs=0.02)
