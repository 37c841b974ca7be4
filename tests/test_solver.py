import numpy as np
import pytest

import fwcli
from fwcli.core.problem import Certificate
from fwcli.inputs.sources import Files
from fwcli.registry.job import assemble
from fwcli.solver import Observer, Solver

SMALL = {"name": "deconv", "n": 200}


def solver(algo, observer=None, **stop):
    job = assemble({"problem": SMALL, "algo": algo, "stop": stop}, Files)
    return Solver(job.problem, job.algorithm, job.stop, observer=observer)


@pytest.mark.parametrize("algo", ["dfw", "sfw", "fcfw", "sliding"])
def test_the_same_seed_gives_the_same_numbers_and_another_does_not(algo):
    first, again, other = (
        fwcli.solve(SMALL, algo, seed=seed, stop={"iterations": 8}) for seed in (1, 1, 2)
    )
    assert np.array_equal(first.atoms, again.atoms) and first.objective == again.objective
    assert first.objective != other.objective


@pytest.mark.parametrize("algo", ["dfw", "fcfw", "sliding"])
def test_the_gap_bounds_the_distance_from_the_optimum_at_every_iteration(algo):
    least = fwcli.solve(SMALL, stop={"gap": 1e-10}).objective
    for row in fwcli.solve(SMALL, algo, stop={"iterations": 30}).trace:
        assert row["objective"] - least <= row["gap"] + 1e-9


@pytest.mark.parametrize("stop", [{"iterations": 3}, {"objective_calls": 9}, {"seconds": 0}])
def test_a_budget_stop_is_not_convergence(stop):
    result = fwcli.solve(SMALL, "fcfw", stop=stop)
    assert result.status == "budget" and result.gap > 1e-8
    assert result.objective_calls <= stop.get("objective_calls", np.inf)


def test_a_gap_below_rounding_error_is_never_claimed():
    result = fwcli.solve(SMALL, stop={"gap": 1e-17})
    assert result.status == "stalled" and 1e-17 < result.gap < 1e-9


@pytest.mark.parametrize("algo", ["dfw", "fcfw"])
def test_a_resumed_run_matches_an_unbroken_one_bit_for_bit(algo):
    part = solver(algo, iterations=7).run()
    resumed = solver(algo, iterations=20).resume(part._state, part.trace)
    whole = solver(algo, iterations=20).run()
    assert np.array_equal(resumed.atoms, whole.atoms)
    assert [row["objective"] for row in resumed.trace] == [row["objective"] for row in whole.trace]


def test_an_interruption_returns_the_latest_iterate():
    class Impatient(Observer):
        def recorded(self, row):
            if row["iteration"] == 4:
                raise KeyboardInterrupt

    result = solver("fcfw", Impatient()).run()
    assert (result.status, result.iterations) == ("interrupted", 4)
    assert result.objective < result.trace[0]["objective"]


@pytest.mark.parametrize("budget", [2, 37, 400])
def test_the_closing_value_of_a_constrained_black_box_is_within_the_budget(budget):
    class Counted(fwcli.Problem):
        domain, calls = fwcli.Box([0], [1]), 0

        def objective(self, measure):
            self.calls += 1
            return measure.expect(lambda x: x[:, 0] ** 3)

    base = Counted()
    result = fwcli.solve({"name": "moments", "base": base}, stop={"objective_calls": budget})
    assert base.calls == result.objective_calls <= budget


def test_a_searched_certificate_does_not_erase_a_dip_that_the_oracle_found():
    class Blinkered(fwcli.Problem):
        """h shows a dip that no step can profit from, and the closing search overlooks it."""

        domain = fwcli.Box(0, 1)

        def objective(self, measure):
            return 1.0

        def influence(self, measure):
            return lambda points: -1.0 * ~np.isin(points[:, 0], measure.atoms)

        def certify(self, measure, state, tolerance, rng):
            return Certificate(1.0, 0.0, "searched")

    result = fwcli.solve(Blinkered(), "fcfw")
    assert (result.status, result.gap) == ("stalled", 1)
