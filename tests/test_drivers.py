"""The profile and adversary drivers, on problems written as a plugin would write them."""

import math

import numpy as np
import pytest
import scipy

import fwcli
from fwcli.inputs.sources import Files
from fwcli.plugin import Shared, SmoothLinearLoss
from fwcli.registry.job import assemble
from fwcli.solver import Observer, Solver

RNG = np.random.default_rng(0)
X = RNG.standard_normal((60, 2))
Y = X @ [0.8, -0.3] + RNG.choice([-2.0, 2.0], 60) + RNG.standard_normal(60)


class Regression(fwcli.Problem):
    """y = a + x·θ + N(0, 1), where a has a free distribution."""

    def __init__(self, bounds=(-5, 5), ranges=((-3, 3), (-3, 3))):
        self.domain = fwcli.Box.from_bounds(bounds)
        self.ranges = fwcli.Box.from_bounds(ranges, ["b", "c"])

    def shared(self):
        return Shared(self.ranges, rows=len(Y))

    def at(self, theta):
        return fwcli.Deconvolution(
            Y - X @ theta, 1.0, bounds=[*self.domain.lower, *self.domain.upper]
        )

    def objective(self, measure):
        return self.at(np.zeros(2)).objective(measure)

    def influence(self, measure):
        return self.at(np.zeros(2)).influence(measure)


class Distance(SmoothLinearLoss):
    """The mean over some y's of (∫x dμ − y)² + ∫(x − ½)² dμ."""

    domain, width = fwcli.Box(0, 1), 2

    def __init__(self, mixture):
        self.ys, self.chances = mixture.atoms[:, 0], mixture.weights

    def features(self, points):
        return np.c_[points, (points - 0.5) ** 2]

    def pullback(self, points, slope):
        return self.features(points) @ slope, slope[0] + 2 * slope[1] * (points - 0.5)

    def loss(self, mean):
        return float(self.chances @ (mean[0] - self.ys) ** 2 + mean[1])

    def loss_slope(self, mean):
        return np.array([2 * (mean[0] - self.chances @ self.ys), 1])

    def loss_curvature(self, mean, columns):
        return 2 * np.outer(columns[:, 0], columns[:, 0])


class Robust(Distance):
    """Against y in [0, 0.8], the best μ is a point at 0.4, where J is 0.16 + 0.01."""

    def __init__(self):
        super().__init__(fwcli.Measure([0.4]))

    def adversary(self):
        return fwcli.Box(0, 0.8, ["y"])

    def against(self, mixture):
        return Distance(mixture)

    def losses(self, points, measure):
        mean = self.mean(measure)
        return (mean[0] - points[:, 0]) ** 2 + mean[1]


class Checkpoints(Observer):
    def __init__(self):
        self.saved = []

    def reached(self, state, trace):
        self.saved.append((state, list(trace)))


def solver(problem, observer=None, algo="sliding", **stop):
    job = assemble({"problem": problem, "algo": algo, "stop": stop}, Files)
    return Solver(job.problem, job.algorithm, job.stop, observer=observer)


def assert_same(result, expected):
    assert (result.status, result.iterations) == (expected.status, expected.iterations)
    assert (result.objective, result.gap) == (expected.objective, expected.gap)
    assert result.objective_calls == expected.objective_calls
    np.testing.assert_array_equal(result.atoms, expected.atoms)
    assert [row["iteration"] for row in result.trace] == list(range(result.iterations + 1))


def test_with_one_atom_the_profile_driver_gives_least_squares():
    result = fwcli.solve(Regression(bounds=(0, 0)))
    estimates, errors = np.linalg.lstsq(X, Y)[0], np.sqrt(np.linalg.inv(X.T @ X).diagonal())
    table, reach = result.tables["parameters"], scipy.stats.norm.ppf(0.975) * errors
    assert (result.status, list(table["parameter"])) == ("converged", ["b", "c"])
    np.testing.assert_allclose(table["estimate"], estimates, atol=1e-5)
    np.testing.assert_allclose(table["standard_error"], errors, rtol=1e-4)
    np.testing.assert_allclose(table["lower"], estimates - reach, atol=1e-4)
    np.testing.assert_allclose(table["upper"], estimates + reach, atol=1e-4)


@pytest.fixture(scope="module")
def regression():
    watcher = Checkpoints()
    run = solver(Regression(), watcher)
    result = run.run()
    return result, run.reported.tables(result.measure)["parameters"], watcher.saved


def test_no_nearby_value_of_the_shared_parameters_fits_better(regression):
    result, table, _ = regression
    assert (result.status, result.gap_kind) == ("converged", "proved")
    assert "local optimum" in result.notes[0]
    for nudge in 0.01 * np.vstack([np.eye(2), -np.eye(2)]):
        assert fwcli.solve(Regression().at(table["estimate"] + nudge)).objective > result.objective


def test_the_likelihood_ratio_at_an_intervals_end_is_the_quantile_of_chi_squared(regression):
    result, table, _ = regression
    held = fwcli.solve(Regression(ranges=[[table["upper"][0]] * 2, [-3, 3]]))
    assert 2 * len(Y) * (held.objective - result.objective) == pytest.approx(3.841459, abs=2e-3)


@pytest.mark.parametrize("share", [0.05, 0.4, 0.95])
def test_a_profile_run_resumes_to_the_same_numbers(regression, share):
    expected, table, saved = regression
    run = solver(Regression())
    assert_same(run.resume(*saved[int(share * len(saved))]), expected)
    np.testing.assert_equal(run.reported.tables(expected.measure)["parameters"], table)


@pytest.mark.parametrize("stop", [{"iterations": 4}, {"objective_calls": 150}, {"seconds": 0}])
def test_a_search_that_a_budget_cuts_short_says_so_and_can_go_on(regression, stop):
    run = solver(Regression(), **stop)
    cut = run.run()
    assert cut.status == "budget" and "did not finish" in cut.notes[0]
    assert cut.objective_calls <= stop.get("objective_calls", math.inf)
    assert cut.iterations <= stop.get("iterations", math.inf)
    if "seconds" not in stop:  # which leaves nothing to resume
        assert_same(solver(Regression()).resume(run.state, run.trace), regression[0])


def test_an_estimate_at_the_end_of_its_range_has_no_standard_error():
    result = fwcli.solve(Regression(bounds=(0, 0), ranges=[[-3, 0.1], [-3, 3]]))
    first, second = result.tables["parameters"].itertuples()
    assert first.estimate == 0.1 and math.isnan(first.standard_error + first.upper)
    assert second.standard_error == pytest.approx(1 / np.linalg.norm(X[:, 1]), rel=1e-4)
    assert any("b is at the end of its range" in note for note in result.notes)


def test_an_algorithm_under_study_runs_from_its_own_start_at_the_fitted_values(regression):
    problem = Regression()
    problem.shared = lambda: Shared(problem.ranges)
    result = fwcli.solve(problem, "dfw", stop={"iterations": 60})
    assert (result.status, result.iterations) == ("budget", 60)
    assert result.details["shared"] == pytest.approx(regression[0].details["shared"])
    assert 0 < result.objective - regression[0].objective <= result.gap


def test_the_adversary_driver_finds_both_strategies_and_resumes():
    watcher = Checkpoints()
    run = solver(Robust(), watcher)
    result = run.run()
    assert result.status == "converged"
    assert 0.17 - 1e-12 <= result.objective <= 0.17 + result.gap + 1e-12
    np.testing.assert_allclose(result.atoms, [[0.4]], atol=1e-6)
    # The best point against a mean of m is (m + ½)/2, so m is 0.3.
    opponent = run.reported.tables(result.measure)["opponent"]
    np.testing.assert_allclose(
        np.c_[opponent["y"], opponent["weight"]], [[0, 5 / 8], [0.8, 3 / 8]], atol=1e-3
    )
    for checkpoint in watcher.saved[::5]:
        assert_same(solver(Robust()).resume(*checkpoint), result)


@pytest.mark.parametrize("stop", [{"iterations": 2}, {"objective_calls": 30}, {"seconds": 0}])
def test_a_game_that_a_budget_cuts_short_still_brackets_its_value(stop):
    result = solver(Robust(), **stop).run()
    assert result.status == "budget"
    assert result.objective - result.gap - 1e-9 <= 0.17 <= result.objective + 1e-9
