"""The Wasserstein ball, the two flows and the update that moves the particles."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq, linear_sum_assignment
from scipy.spatial.distance import cdist

import fwcli
from fwcli import Box, Measure, Problem
from fwcli.core.parts import Step
from fwcli.influence.exact import estimate_of
from fwcli.inputs.sources import Files
from fwcli.lmo.flows import SobolevCritic
from fwcli.lmo.wasserstein import REACH, WassersteinBall
from fwcli.registry.job import assemble
from fwcli.solver import Observer, Solver

ALGOS = ["wfw", "mmd_flow", "sobolev_descent"]
TINY_NETWORKS = {"name": "student_teacher", "n": 40, "dim": 3}


class Bowl(Problem):
    """J(μ) = ∫½ Σ_j stiffness_j x_j² dμ, whose proximal map is x·λ/(λ + stiffness)."""

    def __init__(self, stiffness, domain=None):
        self.stiffness = np.array(stiffness, dtype=float)
        self.domain = domain or Box.everywhere(len(stiffness))
        self.calls = 0

    def objective(self, measure):
        return float(measure.weights @ np.square(measure.atoms) @ self.stiffness / 2)

    def influence(self, measure):
        return lambda points: np.square(points) @ self.stiffness / 2 - self.objective(measure)

    def gradient(self, measure):
        def evaluate(points):
            self.calls += 1
            return self.influence(measure)(points), points * self.stiffness

        return evaluate


class States(Observer):
    def __init__(self):
        self.seen = []

    def reached(self, state, trace):
        self.seen.append(state)


def solver(problem, algo, iterations, observer=None):
    job = assemble({"problem": problem, "algo": algo, "stop": {"iterations": iterations}}, Files)
    return Solver(job.problem, job.algorithm, job.stop, observer=observer)


def proposal(oracle, problem, measure, **memory):
    step = Step(problem, 0, np.random.default_rng(0), memory=memory)
    return oracle.minimize(step, measure, estimate_of(problem, measure, "searched")).points


@pytest.mark.parametrize("radius", [0.05, 1.0, None])
@pytest.mark.parametrize(
    "problem", ["entropic_deconv", {"name": "mmd", "n": 50}, "divergence", TINY_NETWORKS]
)
def test_each_bisection_step_stays_within_its_wasserstein_radius_and_lowers_j(problem, radius):
    algo = {"name": "wfw", "particles": 25, "radius": radius, "spread": 1}
    result = solver(problem, algo, 12, states := States()).run()
    assert result.iterations == 12
    for before, after, row in zip(states.seen, states.seen[1:], result.trace, strict=False):
        cost = cdist(before.measure.atoms, after.measure.atoms, "sqeuclidean")
        distance = np.sqrt(cost[linear_sum_assignment(cost)].mean())
        assert 0 < distance <= row["radius"] * (1 + 1e-12)
        assert row["radius"] <= (radius or np.inf)
        assert after.objective < before.objective


@given(seed=st.integers(0, 10**6), share=st.floats(0.01, 0.95))
def test_bisection_finds_the_best_measure_in_the_ball(seed, share):
    rng = np.random.default_rng(seed)
    bowl, measure = Bowl([1, 5, 30]), Measure(rng.standard_normal((9, 3)), rng.random(9))

    def best(penalty):
        return measure.atoms * penalty / (penalty + bowl.stiffness)

    def moved(points):
        return np.sqrt(measure.weights @ np.square(points - measure.atoms).sum(axis=1))

    radius = share * moved(0)
    exact = best(brentq(lambda penalty: moved(best(penalty)) - radius, 0, 1e6))
    oracle = WassersteinBall(radius=radius, tolerance=1e-5, inner_steps=200)
    points = proposal(oracle, bowl, measure, **{REACH: np.array(np.inf)})
    assert moved(points) <= radius
    found, least = (bowl.objective(Measure(x, measure.weights)) for x in (points, exact))
    assert found - least <= 1e-4 * (bowl.objective(measure) - least)


@pytest.mark.parametrize("exponent", [0.5, 1.0])
def test_the_uniform_strategy_takes_the_proximal_step_of_its_lambda(exponent):
    bowl, measure = Bowl([1, 4]), Measure([[1.0, 2.0], [-3.0, 0.5]])
    oracle = WassersteinBall("uniform", 0.25, 0.3, exponent, 1e-10, 200)
    penalty = 0.3 / 0.25**exponent
    exact = measure.atoms * penalty / (penalty + bowl.stiffness)
    assert proposal(oracle, bowl, measure) == pytest.approx(exact, abs=1e-8)


def test_the_proximal_oracle_is_accelerated():
    """Plain descent shrinks the flat direction's error by 1 − 1/100 a step: 0.37 in 100 steps."""
    bowl, measure = Bowl([0.5, 99.5]), Measure([[1.0, 1.0]])
    oracle = WassersteinBall("uniform", 1.0, 0.5, 1.0, 1e-12, 100)
    assert proposal(oracle, bowl, measure)[0, 0] == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("algo", ALGOS)
def test_particles_reach_the_minimum_of_an_unbounded_bowl_and_count_every_gradient(algo):
    result = fwcli.solve(bowl := Bowl([1, 3]), {"name": algo, "centre": [20, -5], "particles": 7})
    assert result.status == "converged"
    norm = np.sqrt(result.weights @ np.square(result.atoms * bowl.stiffness).sum(axis=1))
    assert result.details["gradient_norm"] == pytest.approx(norm) and norm <= 1e-5
    assert result.details["gradient_calls"] == bowl.calls
    assert np.isnan(result.gap) and "not that they are optimal" in result.notes[-1]


@pytest.mark.parametrize("algo", ALGOS)
def test_particles_held_by_a_wall_are_stationary(algo):
    result = fwcli.solve(Bowl([1, 3], Box([1, -1], [2, 1])), {"name": algo, "particles": 7})
    assert result.status == "converged"
    assert result.objective == pytest.approx(0.5, abs=1e-6)
    assert result.gap_kind == "searched" and result.gap < 1e-6


def test_a_stationary_measure_that_is_not_optimal_shows_it_in_its_gap():
    problem = {"name": "mmd", "n": 50}
    result = fwcli.solve(problem, {"name": "wfw", "particles": 1})
    assert result.status == "converged"
    assert result.gap >= result.objective > 0.1  # J* = 0


@pytest.mark.parametrize("algo", ALGOS)
def test_deconv_improves_and_gets_its_proved_gap(algo):
    problem = {"name": "deconv", "n": 100}
    result = fwcli.solve(problem, {"name": algo, "particles": 30}, stop={"iterations": 40})
    error = result.objective - fwcli.solve(problem).objective
    assert result.gap_kind == "proved" and 0 < error <= result.gap
    assert result.objective < result.trace[0]["objective"]


@pytest.mark.parametrize(
    "problem, algo",
    [
        ("entropic_deconv", {"name": "wfw"}),
        ({"name": "entropic_deconv", "dim": 16}, {"name": "wfw", "strategy": "uniform"}),
        (TINY_NETWORKS, {"name": "wfw", "batch": 10}),
        ({"name": "mmd", "n": 50}, {"name": "mmd_flow"}),
        ("entropic_deconv", {"name": "sobolev_descent"}),
    ],
)
def test_a_run_resumes_from_any_iteration_to_the_same_atoms(problem, algo):
    algo = algo | {"particles": 30}
    whole = solver(problem, algo, 8, states := States()).run()
    for state in states.seen[:8:3]:
        resumed = solver(problem, algo, 8).resume(state, whole.trace)
        assert np.array_equal(resumed.atoms, whole.atoms)
        assert resumed.details == whole.details


def test_mmd_flow_takes_its_gradient_at_a_point_shaken_by_noise_that_halves():
    algo = {"name": "mmd_flow", "step": 1, "noise": 2, "half_life": 3, "particles": 4000}
    # On this bowl a step of 1 leaves minus the noise, so J is half its variance.
    result = fwcli.solve(Bowl([1]), algo, stop={"iterations": 6})
    heights = [row["objective"] for row in result.trace[1:]]
    assert heights == pytest.approx([2, 2, 2, 0.5, 0.5, 0.5], rel=0.1)


def test_the_direct_sobolev_solve_agrees_with_conjugate_gradients(monkeypatch):
    monkeypatch.setattr("fwcli.lmo.flows.RESIDUAL", 1e-6)
    problem = solver(TINY_NETWORKS, "wfw", 0).problem
    rng = np.random.default_rng(0)
    measure = Measure(problem.domain.sample(6, rng), rng.random(6))
    oracle = SobolevCritic(step=1.0, regularization=0.02)
    direct = proposal(oracle, problem, measure) - measure.atoms
    problem.sobolev = None
    assert proposal(oracle, problem, measure) - measure.atoms == pytest.approx(direct, abs=1e-4)


def test_a_batch_with_no_gradient_does_not_end_the_run(tmp_path):
    path = tmp_path / "rows.csv"
    path.write_text("x\n" + "0\n" * 50 + "1\n")
    algo = {"name": "wfw", "batch": 1}
    problem = {"name": "mmd", "data": path, "bandwidth": 1}
    result = fwcli.solve(problem, algo, stop={"iterations": 3}, start=Measure([0.0]))
    assert result.status == "budget"


def test_steps_that_blow_up_fail_with_advice_and_keep_the_last_measure():
    with pytest.raises(fwcli.RunError, match="shorter steps") as caught:
        fwcli.solve(Bowl([1]), {"name": "mmd_flow", "step": 1e6, "particles": 3})
    assert np.isfinite(caught.value.result.objective)


@pytest.mark.parametrize(
    "algo, words",
    [
        ({"name": "wfw", "radius": 0}, "algo.radius"),
        ({"name": "wfw", "scale": 2}, "strategy=uniform"),
        ({"name": "wfw", "tolerance": 1}, "algo.tolerance"),
        ({"name": "wfw", "particles": 0}, "algo.particles"),
        ({"name": "wfw", "centre": [1, 2, 3]}, "algo.centre"),
        ({"name": "wfw", "batch": 5}, "sampling oracle"),
        ({"name": "mmd_flow", "noise": -1}, "algo.noise"),
        ({"name": "sobolev_descent", "regularization": 0}, "algo.regularization"),
    ],
)
def test_bad_settings_are_refused_by_name(algo, words):
    with pytest.raises(fwcli.InputError, match=words):
        fwcli.solve("entropic_deconv", algo)
